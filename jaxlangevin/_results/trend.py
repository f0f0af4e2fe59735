"""The result of `fit_trend`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from .._analysis.findings import Finding
from .._analysis.formula_checks import p_words
from .._analysis.verdict import Verdict
from .._base.units import duration, per, readable, with_unit
from .._series.records import Axes
from .._uncertainty.hypothesis import Parameter
from .._uncertainty.posterior import normal_quantile
from .._uncertainty.variants import Band
from .rows import Row
from .tables import Table

CURVES = ("rate", "theta", "intensity", "level")
ALARM = 0.05
"""The level of the verdict."""


@dataclass(frozen=True, repr=False, eq=False)
class Trend(Table):
    """How a system changes. Every number has the axes of the records, and is NaN without a fit.

    `rate(t)`, `theta(t)`, `intensity(t)` and `level(t)` give the curves, at times since the first
    sample or at values of the control. They are NaN beyond the record. `rate_band(t, level=0.95)`
    gives (low, high), and so do `theta_band`, `intensity_band` and `level_band`.

    Attributes:
        change: A `Parameter`: the logarithm of the last rate over the first. With a control, it is
            that at its highest value over that at its lowest.
        p_value: One-sided, against a rate that does not fall.
        status: "converged"; or why a record has no fit, or one that is not to be relied on.
        noise_sd: Of the measurement noise; 0 if none was fitted.
        samples: The number of valid samples.
        span: The range of the time, or of the control.
        dt: The step.
        findings: What limits the result, each a `Finding`.
    """

    change: Parameter
    p_value: Any
    status: Any
    noise_sd: Any
    samples: Any
    span: tuple[float, float]
    dt: float
    findings: tuple[Finding, ...]
    _curves: np.ndarray  # the axes of the records, then CURVES, then even places over the span
    _errors: np.ndarray
    _axes: Axes
    _along: str  # "time" or "control"
    _name: str | None
    _time_unit: str | None
    _notes: tuple[str, ...]
    _record: tuple[np.ndarray, np.ndarray] | None  # places and values, if there is only one

    @cached_property
    def q_value(self) -> Any:
        """The false discovery rate over all records whose status is "converged"; NaN for others."""
        from scipy.stats import false_discovery_control  # which takes half a second to import

        q, is_sound = np.full(self._axes.shape, np.nan), np.asarray(self.status) == "converged"
        q[is_sound] = false_discovery_control(np.asarray(self.p_value)[is_sound])
        return q[()]

    @property
    def _places(self) -> np.ndarray:
        return np.linspace(*self.span, self._curves.shape[-1])

    def _at(self, name: str, t: Any, z: float = 0.0) -> Any:
        """So many standard errors off the curve. All but the level are held as logarithms."""
        k, t, room = CURVES.index(name), np.asarray(t, dtype=float), self.dt * self._is_in_time
        room += 1e-9 * np.ptp(self.span)
        t = np.where((t < self.span[0] - room) | (t > self.span[1] + room), np.nan, t)
        weights = CubicSpline(self._places, np.eye(len(self._places)))(t)
        values = np.inner(self._curves[..., k, :] + z * self._errors[..., k, :], weights)
        with np.errstate(over="ignore"):
            return values if name == "level" else np.exp(values)

    def _band(self, name: str, t: Any, level: float) -> Band:
        return self._at(name, t, -normal_quantile(level)), self._at(name, t, normal_quantile(level))

    @property
    def _is_in_time(self) -> bool:
        return self._along == "time"

    def rate(self, t: Any) -> Any:
        return self._at("rate", t)

    def theta(self, t: Any) -> Any:
        return self._at("theta", t)

    def intensity(self, t: Any) -> Any:
        return self._at("intensity", t)

    def level(self, t: Any) -> Any:
        return self._at("level", t)

    def rate_band(self, t: Any, level: float = 0.95) -> Band:
        return self._band("rate", t, level)

    def theta_band(self, t: Any, level: float = 0.95) -> Band:
        return self._band("theta", t, level)

    def intensity_band(self, t: Any, level: float = 0.95) -> Band:
        return self._band("intensity", t, level)

    def level_band(self, t: Any, level: float = 0.95) -> Band:
        return self._band("level", t, level)

    @property
    def verdict(self) -> Verdict:
        """Whether the recovery rate falls, in one sentence. `trusted` says if that can be told."""
        checks, along = super().verdict, "" if self._is_in_time else " as the control rises"
        if self._axes.shape:
            falling, tested = np.sum(self.q_value < ALARM), np.sum(~np.isnan(self.q_value))
            said = f"The recovery rate falls{along} in {falling:,} of the {tested:,} records that "
            said += f"could be tested, at a false discovery rate of {ALARM:.0%}."
        elif not checks.trusted:
            causes = ", ".join(finding.code for finding in self.findings if finding._is_warning)
            said = f"Whether the recovery rate falls cannot be told: read the findings ({causes})."
        elif self.p_value < ALARM:
            share = -np.expm1(self.change.value)
            said = f"The recovery rate falls{along}, by {share:.0%} ({p_words(self.p_value)})."
        else:
            said = f"The data show no fall in the recovery rate{along} ({p_words(self.p_value)})."
        verdict = Verdict(said)
        verdict.trusted = checks.trusted
        return verdict

    def _unit_of(self, name: str, typical: float) -> tuple[float, str]:
        """What to divide a curve by so that it reads well, and the words that then follow it."""
        if name == "theta":
            size, unit = readable(typical, self._time_unit)
            return size, with_unit("", unit)
        if name == "level":
            return 1.0, ""
        size, unit = readable(1 / np.nanmedian(self.rate(self._places)), self._time_unit)
        return 1 / size, per(unit)

    def _rows(self) -> list[Row]:
        unit, notes = self._time_unit, [("note", note) for note in self._notes]
        data = f"{np.max(self.samples):,} samples, dt = {duration(self.dt, unit)}"
        rows = [("data", f"{self._name}: {data}" if self._name else data), *notes]
        if self._axes.shape:
            return [self._status_row(), *rows]

        def ends(name: str) -> Row:
            numbers = np.array([self._at(name, self.span), *self._band(name, self.span, 0.95)])
            size, words = self._unit_of(name, numbers[0].mean())
            each = ("{:.3g} ({:.3g} to {:.3g})".format(*end) for end in numbers.T / size)
            return name, "from {} to {}".format(*each) + words

        ratios = np.exp([self.change.value, *self.change.interval()])
        change = "the last rate is {:.2f} times the first (95%: {:.2f} to {:.2f})".format(*ratios)
        return [("change", change), *map(ends, CURVES), ("noise sd", f"{self.noise_sd:.3g}"), *rows]

    def _columns(self) -> dict[str, Any]:
        low, high = self.change.interval()
        change = {"change": self.change.value, "change_low": low, "change_high": high}
        tests = {"p_value": self.p_value, "q_value": self.q_value, "status": self.status}
        rates = {"rate_first": self.rate(self.span[0]), "rate_last": self.rate(self.span[1])}
        return change | tests | rates | {"noise_sd": self.noise_sd, "samples": self.samples}

    def to_xarray(self) -> Any:
        """The numbers of each record, and its curves with their 95% bands along a further axis.

        Returns:
            A `Dataset`, with the coordinates of the data.
        """
        along, table = "elapsed" if self._is_in_time else "control", super().to_xarray()
        for name in CURVES:
            curves = self._at(name, self._places), *self._band(name, self._places, 0.95)
            for ending, values in zip(("", "_low", "_high"), curves, strict=True):
                # A field may have an axis of that name.
                key = f"{name}{ending or '_fitted' * (name in table.coords)}"
                table[key] = (*self._axes.dims, along), values
        table.attrs["time_unit"] = self._time_unit or "that of dt"
        return table.assign_coords({along: self._places})
