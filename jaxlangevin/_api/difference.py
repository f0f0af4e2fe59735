"""`difference`: whether two records have the same drift, intensity and friction."""

import textwrap
import warnings
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh
from scipy.special import chdtrc

from .._analysis.formula_checks import p_words
from .._base.arrays import Array
from .._base.errors import InputError
from .._base.spelling import printable
from .._base.tracing import require_numbers
from .._model.equation import Model
from .._results.fit import Fit
from .._uncertainty.curves import ProfileUncertainty
from .._uncertainty.variants import Band
from .comparison import are_of_one_record, require_fits

PLACES, OUTER = 40, 0.005
"""Curves are compared at so many places, without this share of each record on each side."""
MEASURED = 0.8
"""Of an error, the share that must be scatter, and no allowance for bias."""
SIGNIFICANT = 0.05
ROWS = {"drift": 0, "intensity": 2, "friction": -1}
"""The numbers of the curves in `ProfileUncertainty.unsmoothed`."""


class _Curve(NamedTuple):
    """At some places, under one minimum, and with its smoothing undone."""

    values: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    of_bias: Float[Array, "n n"]  # the part of that by which other records would not scatter


def _values(equation: Model, name: str, x: Float[Array, " n"]) -> Float[Array, " n"]:
    if name == "intensity":
        return np.log(equation._intensity(x))
    return getattr(equation, name)(x)


def _curves(fit: Fit, x: Float[Array, " n"], name: str) -> list[_Curve]:
    """The "drift", the "friction", or the logarithm of the "intensity"."""
    subject, errors, x = fit._answers.subject, fit._uncertainty, fit._setting.placed(x)
    found, intensity = [], name == "intensity"
    for k, basin in enumerate(subject.basins):
        values = np.array([_values(equation, name, x) for equation in basin.equations])
        moves = np.vstack([basin.moves(values), basin.along(values) / np.sqrt(2)])
        size = (
            np.ones(len(x))
            if intensity
            else np.sqrt((values[0] ** 2 + np.mean(values[0] ** 2)) / 2)
        )
        change, added, settled = 0.0, 0.0, 0.0
        if isinstance(errors, ProfileUncertainty) and "smoothing" in fit.details:
            weights = fit.details["smoothing"] * fit.source.counts.sum()
            change, added, settled = errors.unsmoothed(k, weights, fit.source, x, ROWS[name])
        floor = np.diag((subject.bias * size) ** 2)
        found.append(_Curve(values[0] + change, moves.T @ moves + added + floor, settled + floor))
    return found


def _averages(a: Fit, b: Fit, x: Float[Array, " n"]) -> Float[Array, "n K"]:
    """Orthonormal weights for smooth averages over the samples, one for every two cells.

    A spline misses what is finer than its cells, and on other cells misses it differently. But
    what it misses is orthogonal, over the samples, to all that it can follow, and so to these.
    """
    cells, variance = len(x), np.zeros(len(x))
    for fit in (a, b):
        placed = fit._setting.placed(x)
        variance += 1 / (fit.source.counts_near(placed) + 1)
        if "knots" in fit.details:
            cells = min(cells, len(np.unique(np.searchsorted(fit.details["knots"], placed))))
    across, orders = np.linspace(-1, 1, len(x)), np.arange(cells // 2 + 1)
    if a._setting.is_circle and b._setting.is_circle:
        shapes = np.cos(np.pi * (np.outer(across, (orders + 1) // 2) + orders % 2 / 2))
    else:
        shapes = np.cos(np.outer(np.arccos(across), orders))  # Chebyshev's polynomials
    return np.linalg.qr(shapes / variance[:, None])[0]


def _p_value(a: _Curve, b: _Curve, averages: Float[Array, "n K"]) -> float:
    """Wald's test, along those patterns among the `averages` that both records measure."""
    whole, of_bias = a.covariance + b.covariance, a.of_bias + b.of_bias
    shares, patterns = eigh(
        *(averages.T @ matrix @ averages for matrix in (whole - of_bias, whole))
    )
    if not (kept := shares > MEASURED).any():  # the bias of the method is the larger error
        return float(
            min(chdtrc(1, np.max((a.values - b.values) ** 2 / np.diag(whole))) * len(whole), 1)
        )
    squares = ((a.values - b.values) @ averages @ patterns[:, kept]) ** 2 / shares[kept]
    return float(chdtrc(kept.sum(), squares.sum()))


def _shared_places(a: Fit, b: Fit) -> Float[Array, " n"]:
    """Over the range that both visited."""
    if a._setting.is_circle and b._setting.is_circle:
        return np.linspace(*a.bounds, PLACES)
    ranges = [
        fit.source.quantiles([OUTER, 1 - OUTER]) for fit in (a, b) if not fit._setting.is_circle
    ]
    if a.period and len(ranges) == 2:
        ranges[1] = ranges[1] - a.period * round(np.mean(ranges[1] - ranges[0]) / a.period)
    low, high = max(ends[0] for ends in ranges), min(ends[1] for ends in ranges)
    if not high - low > min(map(np.ptp, ranges)) / 20:
        spans = " and ".join("{:.4g} to {:.4g}".format(*ends) for ends in ranges)
        raise InputError(f"the records share next to no range of x: they cover {spans}")
    return np.linspace(low, high, PLACES)


@dataclass(frozen=True, repr=False, eq=False)
class Difference:
    """The result of `difference`. Its curves are the first fit's less the second's.

    Attributes:
        p_value: The chance of so large a difference between the drifts, if they are equal.
        intensity_p_value: The same of the intensities.
        friction_p_value: The same of the frictions; None without inertia.
        bounds: The range of x that both records visited, and over which they were compared.
        notes: What limits the test.
    """

    p_value: float
    intensity_p_value: float
    friction_p_value: float | None
    bounds: tuple[float, float]
    notes: tuple[str, ...]
    _fits: tuple[Fit, Fit]

    @property
    def _p_values(self) -> dict[str, float]:
        """By the name of each curve that was compared."""
        found = {"drift": self.p_value, "intensity": self.intensity_p_value}
        if self.friction_p_value is not None:
            found["friction"] = self.friction_p_value
        return found

    def _between(self, x: Any, values: Array) -> Array:
        x, (low, high), period = np.asarray(x, dtype=float), self.bounds, self._fits[0].period
        x = low + (x - low) % period if period else x
        return np.where((x >= low) & (x <= high), values, np.nan)[()]

    def _values(self, name: str, x: Any) -> Array:
        require_numbers(x, what="a difference")
        first, second = (getattr(fit, name)(x) for fit in self._fits)
        return self._between(x, first - second)

    def _band(self, name: str, x: Any, level: float) -> Band:
        (down, up), (fall, rise) = (
            np.abs(np.array(getattr(fit, f"{name}_band")(x, level)) - getattr(fit, name)(x))
            for fit in self._fits
        )
        middle = self._values(name, x)
        return middle - np.hypot(down, rise), middle + np.hypot(up, fall)

    def drift(self, x: Any) -> np.ndarray:
        """The difference in D1.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`; NaN outside the `bounds`.
        """
        return self._values("drift", x)

    def intensity(self, x: Any) -> np.ndarray:
        """The difference in the intensity.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`; NaN outside the `bounds`.
        """
        return self._values("intensity", x)

    def friction(self, x: Any) -> np.ndarray:
        """The difference in the friction of two fits with inertia.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`; NaN outside the `bounds`.
        """
        return self._values("friction", x)

    def drift_band(self, x: Any, level: float = 0.95) -> Band:
        """The band of the difference in D1.

        Args:
            x: Values of X: a number, or an array of any shape.
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped like `x`. The band holds for each x alone.
        """
        return self._band("drift", x, level)

    def intensity_band(self, x: Any, level: float = 0.95) -> Band:
        """The band of the difference in the intensity.

        Args:
            x: Values of X: a number, or an array of any shape.
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped like `x`. The band holds for each x alone.
        """
        return self._band("intensity", x, level)

    def friction_band(self, x: Any, level: float = 0.95) -> Band:
        """The band of the difference in the friction.

        Args:
            x: Values of X: a number, or an array of any shape.
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped like `x`. The band holds for each x alone.
        """
        return self._band("friction", x, level)

    def __repr__(self) -> str:
        plurals = {"drift": "drifts", "intensity": "intensities", "friction": "frictions"}
        *first, last = (
            f"the {plurals[name]} {'differ' if p < SIGNIFICANT else 'show no difference'} "
            f"({p_words(p)})"
            for name, p in self._p_values.items()
        )
        span = "From x = {:.6g} to {:.6g}".format(*self.bounds)
        lines = f"{span}, {', '.join(first)}, and {last}.", *self.notes
        return "\n".join(textwrap.fill(line, 99, break_on_hyphens=False) for line in lines)

    def __str__(self) -> str:
        return printable(repr(self))


def _notes(a: Fit, b: Fit) -> tuple[str, ...]:
    notes = []
    for which, fit in (("first", a), ("second", b)):
        if codes := [finding.code for finding in fit.findings if finding._is_warning]:
            notes.append(
                f"The test rests on the {which} fit's bands; read its findings "
                f"({', '.join(codes)})."
            )
    if a.options.get("stride") != b.options.get("stride"):
        notes.append(
            "The fits have different strides. If they are of one record, their errors are not "
            "independent and the p-values mean nothing."
        )
    kinds = [sorted(part.kind for part in fit.hidden) for fit in (a, b)]
    if kinds[0] != kinds[1]:
        notes.append(
            "The noises have different parts ({} and {}), which can itself move the curves. Fit "
            "both with the same `hidden` to be sure.".format(
                *(" + ".join(parts) for parts in kinds)
            )
        )
    return tuple(notes)


def _require_alike(a: Fit, b: Fit) -> None:
    for fit in (a, b):
        fit._answers.subject.require_errors("test of a difference")
    units = a.source.time_unit, b.source.time_unit
    if None not in units and units[0] != units[1]:
        raise InputError("the fits count time in {} and in {}; fit both in one unit".format(*units))
    if not np.isclose(a.period or 0, b.period or 0):
        raise InputError("the fits differ in their period; fit both with the same")
    if a._setting.inertia != b._setting.inertia:
        raise InputError("one fit has inertia and the other does not; fit both with the same")
    if bool(a.theta) != bool(b.theta) and not a._setting.inertia:
        raise InputError(
            "one fit takes the noise as white and the other does not, so their drifts are in "
            "Itô's sense and in Stratonovich's; fit both with the same `hidden` and method"
        )
    if are_of_one_record(a, b):
        warnings.warn(
            "these are fits of one record, so their errors are not independent and the p-values "
            "mean nothing; `compare` is for those",
            stacklevel=3,
        )


def difference(a: Fit, b: Fit) -> Difference:
    """Test whether two conditions differ in their drift, their intensity and any friction.

    Where a fit's bands span several minima, the test takes the pair that differs least.

    Args:
        a: The result of `fit` or `load`.
        b: That of another record, which is independent of the first. Its step may differ.

    Returns:
        The p-values, and the differences with their bands, over the range that both visited.
    """
    require_fits("difference", a, b)
    _require_alike(a, b)
    x = _shared_places(a, b)
    averages = _averages(a, b, x)

    def p_value(name: str) -> float:
        pairs = product(_curves(a, x, name), _curves(b, x, name))
        return max(_p_value(*pair, averages) for pair in pairs)

    friction = p_value("friction") if a._setting.inertia else None
    p_values = p_value("drift"), p_value("intensity"), friction
    return Difference(*p_values, (float(x[0]), float(x[-1])), _notes(a, b), (a, b))
