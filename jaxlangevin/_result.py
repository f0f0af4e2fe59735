"""The `Fit` that every method returns: what it holds, how it prints and how it is saved."""

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from html import escape
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ._analysis.findings import Finding
from ._analysis.states import Fitted, Forecast, States, forecast_of, states_of
from ._analysis.validation import Validation, validation_of
from ._base.archive import Node, array_at, number_at, save_as, typed_at
from ._base.arrays import Array
from ._base.errors import InputError, positive
from ._costs.kalman import Stepping
from ._estimate.uncertainty import Band, Uncertainty, normal_quantile
from ._model.equation import Model, model_of
from ._model.sensor import Sensor
from ._series.chunks import Samples


class Source(NamedTuple):
    """What was read, and how its values are spread over the fitted range."""

    name: str | None
    samples: int
    gaps: int | None  # unknown for a fit to moments
    tracks: int | None
    notes: tuple[str, ...]
    edges: Float[Array, " B+1"]  # of a histogram over the fitted range
    counts: Float[Array, " B"]

    @property
    def median(self) -> float:
        return float(np.interp(0.5, np.cumsum([0, *self.counts]) / self.counts.sum(), self.edges))

    def _to_node(self) -> Node:
        return {
            "name": self.name,
            "samples": self.samples,
            "gaps": self.gaps,
            "tracks": self.tracks,
            "notes": list(self.notes),
            "edges": self.edges,
            "counts": self.counts,
        }

    @classmethod
    def _from_node(cls, node: Node) -> "Source":
        edges = array_at(node, "edges", None)
        return cls(
            name=typed_at(node, "name", str | None),
            samples=int(number_at(node, "samples")),
            gaps=None if node["gaps"] is None else int(number_at(node, "gaps")),
            tracks=None if node["tracks"] is None else int(number_at(node, "tracks")),
            notes=tuple(map(str, typed_at(node, "notes", list))),
            edges=edges,
            counts=array_at(node, "counts", len(edges) - 1),
        )


def source_of(
    series: Samples | None,
    samples: int,
    edges: Float[Array, " B+1"],
    counts: Float[Array, " B"],
    notes: tuple[str, ...] = (),
) -> Source:
    """Of a `series`, or of the moments of so many `samples`. `notes` follow the reader's own."""
    if series is None:
        return Source(None, samples, None, None, notes, edges, counts)
    notes = series.notes + notes
    return Source(series.name, samples, series.gaps, series.tracks, notes, edges, counts)


class Alternative(NamedTuple):
    """Another minimum. `gap` is the log-likelihood by which it is worse; negative, better."""

    theta: float
    gap: float


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, with what is known of its errors. Everything is in the units of the data.

    `theta` is 0 for the Markov method. `noise_sd` is the standard deviation of the measurement
    noise, 0 if none was fitted. `options` are the arguments of the call; `details` are what the
    method chose or measured on the way.
    """

    method: str
    scheme: str
    theta: float
    noise_sd: float
    dt: float
    alternatives: tuple[Alternative, ...]
    findings: tuple[Finding, ...]
    source: Source
    options: Mapping[str, Any]
    details: Mapping[str, Any]
    _curves: Any  # a pytree with `drift` and `diffusion` methods, for NumPy and JAX arrays
    _uncertainty: Uncertainty

    @property
    def samples(self) -> int:
        """The number of valid samples."""
        return self.source.samples

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of x that was fitted. Beyond it the curves are extrapolated."""
        return float(self.source.edges[0]), float(self.source.edges[-1])

    def drift(self, x: Any) -> np.ndarray:
        """D1 at `x`."""
        return np.asarray(self._curves.drift(np.asarray(x, dtype=float)))[()]

    def diffusion(self, x: Any) -> np.ndarray:
        """D2 at `x`."""
        return np.asarray(self._curves.diffusion(np.asarray(x, dtype=float)))[()]

    @cached_property
    def model(self) -> Model:
        """The equation, without the measurement noise, ready to simulate."""
        return model_of(self._curves, self.theta, self.scheme, self.source.median)

    def theta_interval(self, level: float = 0.95) -> tuple[float, float]:
        """(low, high) from the profile likelihood; 0 or inf where the data set no limit."""
        return self._uncertainty.theta_interval(normal_quantile(level))

    def drift_band(self, x: Any, level: float = 0.95) -> Band:
        """(low, high) for D1 at each `x` alone, the uncertainty of θ included."""
        return _band(self._uncertainty.drift_band, x, level)

    def diffusion_band(self, x: Any, level: float = 0.95) -> Band:
        """(low, high) for D2 at each `x` alone, the uncertainty of θ included."""
        return _band(self._uncertainty.diffusion_band, x, level)

    @property
    def _fitted(self) -> Fitted:
        edges, details = self.source.edges, self.details
        slopes = np.diff(self.drift(edges)) / np.diff(edges)
        rate = float(np.sqrt(np.average(slopes**2, weights=self.source.counts)))
        stepping = None
        if "kalman_substeps" in details:
            stepping = Stepping(int(details["kalman_substeps"]), bool(details["kalman_guided"]))
        sensor, stride = Sensor(self.noise_sd), self.options.get("stride", 1)
        return Fitted(self.model, self._curves, sensor, self.dt, stride, rate, stepping)

    def states(self, data: Any, dt: Any = None) -> States:
        """The denoised X, the hidden Y and the residuals of `data` under this model.

        Args:
            data: Any series, in the forms that `fit` takes. An Euler fit with a `stride` reads
                every so-many-th step of it, and gives NaN for the others.
            dt: Its step. A bare array has that of the series that was given to `fit`.
        """
        return states_of(self._fitted, data, dt)

    def forecast(
        self, data: Any, steps: int, *, dt: Any = None, paths: int = 1000, seed: int = 0
    ) -> Forecast:
        """An ensemble of the next measurements after the last valid sample of `data`.

        Args:
            data, dt: The series so far, as for `states`.
            steps: How far to look ahead: in steps of the data, or of an Euler fit's own.
            paths: The size of the ensemble.
            seed: Of its random numbers.
        """
        return forecast_of(self._fitted, data, dt, steps, paths, seed)

    def validate(self, data: Any, dt: Any = None, *, lags: Any = (1,), seed: int = 0) -> Validation:
        """The pdf, increment pdfs and ACF of `data`, beside those of a simulation of this fit.

        Args:
            data, dt: As for `states`. They are thinned by the `stride` of the fit.
            lags: The steps over which increments are taken.
            seed: Of the simulation.
        """
        return validation_of(self._fitted, data, dt, lags, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to `path`, which `load` opens again."""
        reopen = partial(self._from_node, type(self._curves), type(self._uncertainty))
        # A fit saved again still names the release that computed it.
        save_as("fit", self._to_node, reopen, path, self.details.get("package_version"))

    def _to_node(self) -> Node:
        return {
            "method": self.method,
            "scheme": self.scheme,
            "theta": self.theta,
            "noise_sd": self.noise_sd,
            "dt": self.dt,
            "alternatives": [
                {"theta": other.theta, "gap": other.gap} for other in self.alternatives
            ],
            "findings": [{"code": found.code, "message": found.message} for found in self.findings],
            "source": self.source._to_node(),
            "options": dict(self.options),
            "details": {k: v for k, v in self.details.items() if k != "package_version"},
            "curves": self._curves._to_node(),
            "uncertainty": self._uncertainty._to_node(),
        }

    @classmethod
    def _from_node(cls, curves: Any, uncertainty: Any, node: Node) -> "Fit":
        """`curves` and `uncertainty` are the classes of those parts."""
        return cls(
            method=typed_at(node, "method", str),
            scheme=typed_at(node, "scheme", str),
            theta=number_at(node, "theta"),
            noise_sd=number_at(node, "noise_sd"),
            dt=positive("dt", number_at(node, "dt")),
            alternatives=tuple(
                Alternative(theta=number_at(other, "theta"), gap=number_at(other, "gap"))
                for other in node["alternatives"]
            ),
            findings=tuple(
                Finding(code=typed_at(found, "code", str), message=typed_at(found, "message", str))
                for found in node["findings"]
            ),
            source=Source._from_node(node["source"]),
            options=typed_at(node, "options", dict),
            details=typed_at(node, "details", dict),
            _curves=curves._from_node(node["curves"]),
            _uncertainty=uncertainty._from_node(node["uncertainty"]),
        )

    def __repr__(self) -> str:
        findings = [("finding", f"[{code}] {message}") for code, message in self.findings]
        return "\n".join(
            textwrap.fill(text, 99, initial_indent=f"{label:<15}", subsequent_indent=" " * 15)
            for label, text in summary_rows(self) + (findings or [("findings", "none")])
        )

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left;vertical-align:top"'
        lines = [*summary_rows(self), *(self.findings or [("findings", "none")])]
        body = (
            f"<tr><th {cell}>{escape(a)}</th><td {cell}>{escape(b)}</td></tr>" for a, b in lines
        )
        return f"<table>{''.join(body)}</table>"


def _band(band: Callable[[np.ndarray, float], Band], x: Any, level: float) -> Band:
    x = np.asarray(x, dtype=float)
    low, high = band(x.ravel(), normal_quantile(level))
    return low.reshape(x.shape)[()], high.reshape(x.shape)[()]


def known_interval(fit: Fit) -> tuple[float, float] | None:
    """The 95% interval of θ, if the method has one."""
    try:
        return fit.theta_interval(0.95) if fit.theta else None
    except InputError:
        return None


def _theta(fit: Fit) -> str:
    if not fit.theta:
        return "0 (white noise is assumed)"
    text, interval = f"{fit.theta:.4g}", known_interval(fit)
    if interval:
        text += f"  (95%: {interval[0]:.4g} to {interval[1]:.4g})"
    if any(finding.code == "white-noise" for finding in fit.findings):
        return f"not resolved; best value {text}"
    return text


def _data(fit: Fit) -> str:
    source = fit.source
    parts = [f"{source.samples:,} samples", f"dt = {fit.dt:.6g}"]
    if source.gaps is not None:
        parts.append(f"{source.gaps:,} gap{'s' * (source.gaps != 1)}")
    if (source.tracks or 1) > 1:
        parts.append(f"{source.tracks:,} tracks")
    return (f"{source.name}: " if source.name else "") + ", ".join(parts)


def summary_rows(fit: Fit) -> list[tuple[str, str]]:
    """The summary's labels and values, without the findings."""
    method = f"{fit.method}, {fit.scheme} scheme"
    if used := fit.details.get("kalman_samples"):
        method += f", Kalman stage on {used:,} samples"
    lines = [("data", _data(fit)), *(("note", note) for note in fit.source.notes)]
    lines += [("method", method), ("theta", _theta(fit))]
    if fit.method == "likelihood":
        lines.append(("noise sd", f"{fit.noise_sd:.3g}" if fit.noise_sd else "0 (none fitted)"))
    lines.append(("x range", "{:.6g} to {:.6g}".format(*fit.bounds)))
    for other in fit.alternatives:
        side = "lower" if other.gap >= 0 else "higher"
        lines.append(
            (
                "other minimum",
                f"theta {other.theta:.4g}, log-likelihood {abs(other.gap):.1f} {side}",
            )
        )
    return lines
