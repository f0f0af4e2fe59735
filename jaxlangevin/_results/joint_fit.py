"""The `JointFit` that `fit_joint` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from .._analysis.components import HiddenPart, parts_of
from .._analysis.findings import Finding
from .._analysis.validation import JointValidation, joint_validation
from .._base.archive import Node, finite_at, save_as, size_at, typed_at
from .._base.errors import InputError, whole
from .._base.tracing import require_numbers
from .._base.trees import stack, unstack
from .._implied.flow import (
    Circulation,
    Coupling,
    FixedPoint,
    Occupancy,
    circulation_of,
    coupling_of,
    fixed_points_of,
)
from .._likelihoods.likelihood import trapezoid_bias
from .._model.equation import MOST_VALUES
from .._model.noise import Noise, White
from .._model.pair import DRIVER
from .._model.plane_simulation import Fields, simulate_pair
from .._model.shocks import HeavyShocks
from .._search.decisions import Decision
from .._search.pair_choices import is_ito
from .._series.pairs import named_series, paired
from .._series.source import Source
from .._series.views import thinned
from .._uncertainty.fields import (
    JointUncertainty,
    drift_at,
    intensity_at,
    jacobian_at,
    log_intensity_at,
)
from .._uncertainty.hypothesis import NO_HYPOTHESIS, Hypothesis
from .._uncertainty.posterior import Function, normal_quantile
from .._uncertainty.variants import Band
from .field_rows import joint_rows
from .result import Result
from .rows import Row
from .saved import findings_from, findings_node


def _points(points: Any) -> np.ndarray:
    require_numbers(points, what="a fit of two variables")
    try:
        x = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.shape[-1:] != (2,):
        raise InputError(
            "points must be numbers with the two variables on their last axis, as in [[x, y]]; "
            f"got the shape {x.shape}"
        )
    return x


@dataclass(frozen=True, repr=False, eq=False)
class JointFit(Result):
    """A fitted model of two variables, dX/dt = D1(X) + B(X) Y, with what is known of its errors.

    Everything is in the units of the data. `points` have the two variables on their last axis, in
    the order of the `names`. Read the `verdict` and the `findings` before the numbers.

    Attributes:
        names: Of the two variables.
        dt: The step that was fitted; of uneven times, the mean step.
        findings: What limits the result, each a `Finding`.
        sources: By name, what was read: as `Fit.source`.
        options: The arguments of the call.
        decisions: What was compared, and by how much each choice was made.
    """

    names: tuple[str, str]
    dt: float
    findings: tuple[Finding, ...]
    sources: Mapping[str, Source]
    options: Mapping[str, Any]
    decisions: tuple[Decision, ...]
    _errors: JointUncertainty
    _occupancy: Occupancy
    _u: np.ndarray  # the coefficients of each h·D1, in Stratonovich's sense
    _rate: float  # how far the drift turns or relaxes in a step
    _hypothesis: Hypothesis = NO_HYPOTHESIS
    _shocks: HeavyShocks | None = None  # with a row for each variable, unless they are normal
    _is_uneven: bool = False

    @property
    def _source(self) -> Source:
        notes = dict.fromkeys(note for source in self.sources.values() for note in source.notes)
        return replace(self.sources[self.names[0]], name=" and ".join(self.names), notes=(*notes,))

    def _rows(self) -> list[Row]:
        return joint_rows(self)

    @property
    def _is_ito(self) -> bool:
        return is_ito(self.options.get("hidden"), self.names)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """By name, the range that was fitted. `has_data` tells where within it there were any."""
        return {name: (float(s.edges[0]), float(s.edges[-1])) for name, s in self.sources.items()}

    @property
    def _fullest(self) -> np.ndarray:
        """The place that the record visits most."""
        return self._errors.plane.box.points(self._occupancy.places)[
            self._occupancy.counts.argmax()
        ]

    def _grid(self, count: int) -> np.ndarray:
        """The middles of so many cells along each variable; the second runs down the first axis."""
        places = (np.arange(count) + 0.5) / count
        sides = (low + (high - low) * places for low, high in self.bounds.values())
        return np.stack(np.meshgrid(*sides), axis=-1)

    def _at(self, field: Function, points: Any) -> np.ndarray:
        values = self._errors.value(field, (x := _points(points)).reshape(-1, 2))
        return values.reshape(x.shape[:-1] + values.shape[1:])

    def _band(self, field: Function, points: Any, level: float) -> Band:
        x = _points(points)
        low, high = self._errors.band(field, x.reshape(-1, 2), normal_quantile(level))
        return low.reshape(shape := x.shape[:-1] + low.shape[1:]), high.reshape(shape)

    def drift(self, points: Any) -> np.ndarray:
        """The drift D1: the velocity that X would have without noise.

        It is Stratonovich's, unless `hidden="white"` has asked for Itô's.

        Args:
            points: Of the shape (..., 2).

        Returns:
            An array of the shape (..., 2).
        """
        return self._at(drift_at, points)

    def jacobian(self, points: Any) -> np.ndarray:
        """The derivatives of the drift.

        Args:
            points: Of the shape (..., 2).

        Returns:
            An array of the shape (..., 2, 2), whose entry [k, l] is ∂D1_k/∂x_l.
        """
        return self._at(jacobian_at, points)

    def intensity(self, points: Any) -> np.ndarray:
        """The covariance a unit of time of the white noise that acts alike over long times.

        Args:
            points: Of the shape (..., 2).

        Returns:
            An array of the shape (..., 2, 2). Off its diagonal are the shared kicks.
        """
        return self._at(intensity_at, points)

    def drift_band(self, points: Any, level: float = 0.95) -> Band:
        """The band of the `drift`, the uncertainty of the noise included.

        Args:
            points: Of the shape (..., 2).
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped as the drift is. The band holds for each entry alone.
        """
        return self._band(drift_at, points, level)

    def jacobian_band(self, points: Any, level: float = 0.95) -> Band:
        """The band of the `jacobian`.

        Args:
            points: Of the shape (..., 2).
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped as the Jacobian is. The band holds for each entry alone.
        """
        return self._band(jacobian_at, points, level)

    def intensity_band(self, points: Any, level: float = 0.95) -> Band:
        """The band of the `intensity`.

        Args:
            points: Of the shape (..., 2).
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped as the intensity is. The band holds for each entry alone.
        """
        ends = np.array(self._band(log_intensity_at, points, level))
        with np.errstate(over="ignore"):
            low, high = np.where(np.eye(2, dtype=bool), np.exp(ends), ends)
        return low, high

    def has_data(self, points: Any) -> np.ndarray:
        """Where the record went. Elsewhere the fields are extrapolated, and bands need not hold.

        Args:
            points: Of the shape (..., 2).

        Returns:
            An array of flags, of the shape (...).
        """
        t = self._errors.plane.box.to_spans((x := _points(points)).reshape(-1, 2))
        return self._occupancy.holds(t).reshape(x.shape[:-1])[()]

    @property
    def _noises(self) -> list[Noise]:
        """In the unit of dt."""
        return [
            component
            if isinstance(component, White)
            else replace(component, log_theta=component.log_theta + np.log(self.dt))
            for component in self._errors.params.noise.components()
        ]

    @cached_property
    def _parts(self) -> list[tuple[HiddenPart, ...]]:
        return [parts_of(noise, self._errors.of_noise(k)) for k, noise in enumerate(self._noises)]

    @property
    def hidden(self) -> dict[str, tuple[HiddenPart, ...]]:
        """By name, the parts of each variable's own Y, as in `Fit.hidden`."""
        return dict(zip(self.names, self._parts[:DRIVER], strict=True))

    @property
    def driver(self) -> HiddenPart | None:
        """A hidden OU noise that pushes both variables, if the data show one."""
        return self._parts[DRIVER][0] if len(self._parts) > DRIVER else None

    @property
    def delay(self) -> float:
        """The time by which the second variable is read after the first; 0 if none was fitted."""
        return float(self._errors.params.noise.delay * self.dt)

    @property
    def theta(self) -> dict[str, float]:
        """By name, the correlation time of the largest coloured part; 0 under white noise."""
        each = (noise.ordered().terms()[0].theta for noise in self._noises[:DRIVER])
        return dict(zip(self.names, each, strict=True))

    @property
    def noise_sd(self) -> dict[str, float]:
        """By name, the standard deviation of the measurement noise; 0 if none was fitted."""
        sizes = np.abs(self._errors.params.sensor.sd) * self._errors.plane.box.span
        return dict(zip(self.names, sizes.tolist(), strict=True))

    @cached_property
    def fixed_points(self) -> tuple[FixedPoint, ...]:
        """The zeros of the drift among the data, each a `FixedPoint`."""
        return fixed_points_of(self._errors, self._occupancy)

    @cached_property
    def circulation(self) -> Circulation:
        """Whether the flow goes round, and how fast: see `Circulation`."""
        return circulation_of(self._errors, self._occupancy)

    @cached_property
    def coupling(self) -> dict[str, Coupling]:
        """By name, whether that variable's drift depends on the other: see `Coupling`."""
        given, bias = (self._errors, self._occupancy), trapezoid_bias(self._rate)
        return {name: coupling_of(*given, k, bias) for k, name in enumerate(self.names)}

    def simulate(
        self, n: int, seed: int = 0, *, paths: int | None = None, progress: bool | None = None
    ) -> np.ndarray:
        """A record as the sensor would give it: with its noise, its exposure and its delay.

        Args:
            n: The samples in a path, at the step `dt`.
            seed: Of the random numbers.
            paths: The number of independent paths.
            progress: Show a progress bar. By default, only for long work on a terminal.

        Returns:
            An array of the shape (n, 2), or (paths, n, 2).
        """
        count = 1 if paths is None else whole("paths", paths, 1, MOST_VALUES)
        n = whole("n", n, 1, MOST_VALUES // count)
        x = self._recorded(n, whole("seed", seed, 0), None, count, progress)
        return x[0] if paths is None else x

    def _recorded(
        self,
        n: int,
        seed: int,
        times: np.ndarray | None,
        paths: int = 1,
        progress: bool | None = None,
    ) -> np.ndarray:
        """Of the shape (paths, n, 2): one step apart, or at these `times` in steps."""
        params, occupancy, rng = self._errors.params, self._occupancy, np.random.default_rng(seed)
        starts = rng.choice(occupancy.places, paths, p=occupancy.weights)
        exposure = min((self.options.get("exposure") or 0.0) / self.dt, 1.0)
        fields = Fields(np.exp(params.splines.log_h), self._u, max(self._rate, 1e-3))
        times = np.arange(n) if times is None else times
        t = simulate_pair(params, fields, self._shocks, exposure, starts, times, rng, progress)
        return self._errors.plane.box.points(t)

    def validate(
        self, data: Any, dt: Any = None, *, lags: Any = (1,), seed: int = 0
    ) -> JointValidation:
        """The statistics of `data`, beside those of a simulation of this fit.

        Args:
            data: Two series, as for `fit_joint`. They are thinned by the `stride` of the fit.
            dt: Their step. Bare arrays have that of the series that were given to `fit_joint`.
            lags: The steps over which increments are taken.
            seed: Of the simulation.

        Returns:
            A `Validation` of each variable, their cross-correlation, and the `distances`.
        """
        stride = self.options.get("stride", 1)
        each = named_series(data, dt, self.dt / stride)
        each = each[::-1] if (each[1].name, each[0].name) == self.names else each
        if (series := thinned(paired(*each), stride)).uneven:
            series.dt = self.dt
        if not np.isclose(series.dt, self.dt, 1e-6, 0):
            raise InputError(f"the data have a step of {each[0].dt:g}, not {self.dt / stride:g}")
        return joint_validation(series, self.names, self._recorded, lags, seed)

    def _to_node(self) -> Node:
        return {
            "names": list(self.names),
            "findings": findings_node(self.findings),
            "sources": [source._to_node() for source in self.sources.values()],
            "options": dict(self.options),
            "decisions": [decision._to_node() for decision in self.decisions],
            "fields": self._errors._to_node(),
            "occupancy": self._occupancy._to_node(),
            "u": self._u,
            "rate": self._rate,
            "shocks": self._shocks and [shocks._to_node() for shocks in unstack(self._shocks)],
            "uneven": self._is_uneven,
            "formulas": None if self._hypothesis is NO_HYPOTHESIS else self._hypothesis._to_node(),
        }

    @classmethod
    def _from_node(cls, node: Node) -> "JointFit":
        first, second = map(str, typed_at(node, "names", list))
        errors, sources = JointUncertainty._from_node(node["fields"]), node["sources"]
        shocks = [HeavyShocks._from_node(node["shocks"][k]) for k in (0, 1) if node.get("shocks")]
        return cls(
            (first, second),
            errors.dt,
            findings_from(node["findings"]),
            dict(zip((first, second), map(Source._from_node, sources), strict=True)),
            typed_at(node, "options", dict),
            tuple(map(Decision._from_node, node["decisions"])),
            errors,
            Occupancy._from_node(node["occupancy"]),
            finite_at(node, "u", 2, errors.plane.sizes[1]),
            min(size_at(node, "rate"), 100.0),
            Hypothesis._from_node(node["formulas"]) if node["formulas"] else NO_HYPOTHESIS,
            stack(shocks) if shocks else None,
            node.get("uneven") is True,
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to a file, which `load` opens again in any later release.

        Args:
            path: The file. One that is there is replaced.
        """
        save_as("joint", self._to_node, self._from_node, path)
