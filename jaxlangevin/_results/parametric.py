"""The results of `fit_many`, and of a fit whose formula holds the time or a forcing."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from .._analysis.findings import Finding, codes_of
from .._base.archive import Node, array_at, save_as, size_at, typed_at
from .._base.errors import InputError, listed, quoted
from .._base.units import duration, durations
from .._series.records import Axes
from .._series.source import Source
from .._uncertainty.hypothesis import QUANTILES, Hypothesis, Parameter, names_in_tree
from .._uncertainty.posterior import normal_quantile
from .result import Result
from .rows import Row, data_rows, formula_rows, parameter_words
from .saved import findings_from, findings_node
from .tables import Table


@dataclass(frozen=True, repr=False, eq=False)
class _Parametric(Table, Result):
    theta: Any
    noise_sd: Any
    hidden: tuple[str, ...]
    dt: float
    findings: tuple[Finding, ...]
    source: Source
    options: Mapping[str, Any]
    _hypothesis: Hypothesis
    _theta_error: Any  # of its logarithm

    @property
    def _source(self) -> Source:
        return self.source

    def theta_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The interval of θ, from the likelihood's curvature.

        Args:
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high).
        """
        factor = np.exp(np.minimum(normal_quantile(level) * self._theta_error, 100))
        return self.theta / factor, self.theta * factor

    def _columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for name, parameter in names_in_tree(self.parameters).items():
            if np.ndim(parameter.value) == np.ndim(self.theta):
                parts = parameter.value, parameter.error, *parameter.interval()
                columns |= dict(
                    zip((name + e for e in ("", "_error", "_low", "_high")), parts, strict=True)
                )
        low, high = self.theta_interval()
        noise = {
            "theta": self.theta,
            "theta_low": low,
            "theta_high": high,
            "noise_sd": self.noise_sd,
        }
        return columns | {name + "_" * (name in columns): values for name, values in noise.items()}

    def _last_rows(self) -> list[Row]:
        sensor = " + measurement noise" if np.any(self.noise_sd > 0) else ""
        return [
            ("noise", " + ".join(self.hidden) + sensor),
            *data_rows(self.source, self.dt, False),
        ]

    def _to_node(self) -> Node:
        return {
            "theta": np.array([self.theta, self._theta_error]),
            "noise_sd": np.array(self.noise_sd),
            "hidden": list(self.hidden),
            "dt": self.dt,
            "findings": findings_node(self.findings),
            "source": self.source._to_node(),
            "options": dict(self.options),
            "formulas": self._hypothesis._to_node(),
        }

    @staticmethod
    def _fields_at(node: Node, *shape: int) -> dict[str, Any]:
        theta, error = array_at(node, "theta", 2, *shape)
        return {
            "theta": theta,
            "noise_sd": array_at(node, "noise_sd", *shape)[()],
            "hidden": tuple(map(str, typed_at(node, "hidden", list))),
            "dt": size_at(node, "dt"),
            "findings": findings_from(node["findings"]),
            "source": Source._from_node(node["source"]),
            "options": typed_at(node, "options", dict),
            "_hypothesis": Hypothesis._from_node(node["formulas"]),
            "_theta_error": error,
        }

    @classmethod
    def _from_node(cls, node: Node) -> Any:
        return cls(**cls._fields_at(node))

    def save(self, path: str | PathLike[str]) -> None:
        """Write it to a file, which `load` opens again in any later release.

        Args:
            path: The file. One that is there is replaced.
        """
        save_as(
            "many" if isinstance(self, Many) else "driven", self._to_node, self._from_node, path
        )


class DrivenFit(_Parametric):
    """A fit whose formula holds the time or a forcing. It has parameters, and no fixed curves.

    Attributes:
        theta: The correlation time of the OU part with the largest variance; 0 for white noise.
        noise_sd: Of the measurement noise; 0 if none was fitted.
        hidden: The kinds of the noise's parts.
    """

    _axes = Axes((), (), {})

    def _rows(self) -> list[Row]:
        unit = self.source.time_unit
        interval = durations(*self.theta_interval(), unit, self.theta)
        theta = (
            [("theta", f"{duration(self.theta, unit)}  (95%: {interval})")] if self.theta else []
        )
        counting = "time", f"t counts from the first sample, in {unit or 'the unit of dt'}"
        of_time = [counting] if "assumed-formula" in codes_of(self.findings) else []
        return [*formula_rows(self._hypothesis), *of_time, *theta, *self._last_rows()]


@dataclass(frozen=True, repr=False, eq=False)
class Pooled(Parameter):
    """The mean of a parameter over the population, with its `error` and its `interval`.

    Attributes:
        spread: The standard deviation of the true values, without the errors of the records.
    """

    spread: Any


@dataclass(frozen=True, repr=False, eq=False)
class Many(_Parametric):
    """The result of `fit_many`. Each number has an entry for each record, NaN where it has no fit.

    Attributes:
        theta: The correlation time of the OU part that is the largest in the population.
        noise_sd: Of the measurement noise; 0 if none was fitted.
        hidden: The kinds of the noise's parts, which all records share.
        status: "converged", "no-data", "too-few-samples", "constant", or how else a fit ended.
    """

    status: Any
    _axes: Axes
    _estimates: np.ndarray  # the values of the parameters, and then their errors
    _population: np.ndarray  # the mean, its error and the spread; of log θ, and of each parameter

    @property
    def parameters(self) -> Any:
        """As in `Fit.parameters`, each with an entry for each record. The errors are normal."""
        return self._hypothesis.in_rows(*self._estimates)

    def pooled(self, name: str) -> Pooled:
        """The population's mean and spread, free of the bias of short records.

        Args:
            name: That of a parameter, or "theta".

        Returns:
            A `Parameter` with a `spread`.
        """
        places = {"theta": -1} | names_in_tree(self._hypothesis._places())
        if name not in places:
            raise InputError(
                f"there is no parameter {quoted(name)}; there are: {listed([*places])}"
            )
        mean, error, spread = self._population[:, places[name] + 1]
        freedom = max(np.sum(self.status != "no-data") - 1, 1)
        reaches = np.outer([-1, 1], stdtrit(freedom, ndtr(QUANTILES)) + 1e-300)
        ends = mean + np.multiply.outer(reaches, error)
        if np.any(places[name] < 0):  # θ is lognormal
            mean, ends = (np.exp(np.minimum(v + spread**2 / 2, 700)) for v in (mean, ends))
            error, spread = mean * error, mean * np.sqrt(np.expm1(spread**2))
        return Pooled(mean, error, ends, spread)

    def _pooled(self) -> dict[str, Pooled]:
        names = [*self._hypothesis.by_name(), *(["theta"] if np.nanmax(self.theta) else [])]
        return {name: found for name in names if not np.ndim((found := self.pooled(name)).value)}

    def _rows(self) -> list[Row]:
        pooled = (
            ("pooled", f"{name} = {parameter_words(found)}; spread {found.spread:.2g}")
            for name, found in self._pooled().items()
        )
        formulas = formula_rows(Hypothesis(self._hypothesis.words))
        return [self._status_row(), *formulas, *pooled, *self._last_rows()]

    def _columns(self) -> dict[str, Any]:
        return super()._columns() | {"status": self.status}

    def _to_node(self) -> Node:
        dims, _, coords = self._axes
        labels = {name: [list(c[0]), _storable(c[1])] for name, c in coords.items()}
        records = {"status": self.status, "dims": list(dims), "coordinates": labels}
        numbers = {"parameters": self._estimates, "population": self._population}
        return super()._to_node() | records | numbers

    @classmethod
    def _from_node(cls, node: Node) -> "Many":
        status, size = typed_at(node, "status", np.ndarray), len(node["formulas"]["values"])
        coords = {
            name: (tuple(dims), labels) for name, (dims, labels) in node["coordinates"].items()
        }
        return cls(
            **cls._fields_at(node, *status.shape),
            status=status,
            _axes=Axes(tuple(node["dims"]), status.shape, coords),
            _estimates=array_at(node, "parameters", 2, *status.shape, size),
            _population=array_at(node, "population", 3, size + 1),
        )


def _storable(labels: np.ndarray) -> np.ndarray:
    return labels.astype(str) if labels.dtype.hasobject else labels
