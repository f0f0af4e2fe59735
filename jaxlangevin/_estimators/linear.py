"""The linear model, from the autocorrelation function and the variance alone."""

from typing import Any

import numpy as np
from scipy.optimize import least_squares

from .._checks.acf import autocorrelation
from .._data.series import Series
from .._data.stream import joined
from .._errors import InputError, one_of, whole
from .._moments.compute import prepare, require_variation
from .._result.linear import LinearEstimate, branches, linear_acf, time_scales

METHODS = ("lengths", "acf", "acf-equal")
FEWEST_SAMPLES = 100
NEARLY_ZERO = 0.01
MOST_LAGS = 2**19
CURVATURE_KEPT = 0.9
"""The Taylor fit reaches as far as the ACF keeps this share of its first curvature."""


def _mean_and_variance(series: Series) -> tuple[float, float]:
    centre = (series.low + series.high) / 2
    mean = centre + sum(np.nansum(part - centre) for part in joined(series)) / series.samples
    squares = sum(np.nansum((part - mean) ** 2) for part in joined(series))
    return float(mean), float(squares / series.samples)


def _acf(series: Series, fewest: int) -> tuple[np.ndarray, int]:
    """The ACF over at least `fewest` lags, and the lag at which it is first nearly zero.

    If the tracks or MOST_LAGS end before that, it is the last lag.
    """
    lags = max(min(2048, series.samples // series.tracks), fewest)
    while True:
        acf, pairs = autocorrelation(series, lags)
        known = np.flatnonzero((pairs >= max(pairs[0] / 100, 2)) & np.isfinite(acf))
        if len(known) <= fewest or known[fewest] != fewest:
            raise InputError(
                f"the series is too short between its gaps: the ACF is needed at lags 1 to {fewest}"
            )
        acf = np.interp(np.arange(known[-1] + 1), known, acf[known])
        if len(fallen := np.flatnonzero(acf <= NEARLY_ZERO)):
            return acf, int(fallen[0])
        if known[-1] < lags / 2 or lags >= MOST_LAGS:
            return acf, int(known[-1])
        lags = min(8 * lags, MOST_LAGS)


def _parabola(acf: np.ndarray, last: int) -> tuple[float, float]:
    """The height and the curvature of c − ½ κ k² through lags 1 to `last`.

    Lag 0 is left out because white measurement noise, and rounding, raise it above all others.
    """
    slope, height = np.polyfit(np.arange(1, last + 1) ** 2 / 2, acf[1 : last + 1], 1)
    return float(height), float(-slope)


def _taylor_lags(acf: np.ndarray) -> int:
    curvature = -np.diff(acf[1:]) / (np.arange(1, len(acf) - 1) + 0.5)
    bent = np.flatnonzero(curvature < CURVATURE_KEPT * curvature[0])
    return max(int(bent[0]) + 1, 2) if len(bent) else len(acf) - 1


def _fitted_scales(acf: np.ndarray, length: float, equal: bool) -> tuple[float, float]:
    """α and θ in steps, the larger first, by least squares on the closed-form ACF."""
    steps = np.arange(len(acf))

    def misfit(logs: np.ndarray) -> np.ndarray:
        return linear_acf(steps, *np.exp(logs[[0, -1]])) - acf

    start = np.log(length * np.array([0.5] if equal else [0.75, 0.25]))
    scales = np.exp(least_squares(misfit, start, bounds=(start - 15, start + 15)).x)
    return float(scales.max()), float(scales.min())


def _notes(acf: np.ndarray, fast: float, fell_back: bool) -> tuple[str, ...]:
    notes = []
    if acf[-1] > 5 * NEARLY_ZERO:
        notes.append(
            f"The ACF is still {acf[-1]:.2f} at the longest lag that could be measured, so L is "
            "too small, and α and θ with it; use longer tracks, or a `stride`."
        )
    if fell_back:
        notes.append("Λ is not below L/2, which no linear model allows; α = θ = L/2 is used.")
    if fast < 3:
        notes.append(
            "The shorter time scale is under three steps, so the ACF's curvature is not resolved: "
            'do not report Λ or that scale. The noise may be white; see method="markov".'
        )
    return tuple(notes)


def estimate(series: Series, method: str, taylor_lags: int | None) -> LinearEstimate:
    if series.samples < FEWEST_SAMPLES:
        raise InputError(
            f"the series is too short: it has {series.samples:,} valid sample(s), "
            f"and its ACF needs at least {FEWEST_SAMPLES}"
        )
    require_variation(series)
    acf, end = _acf(series, taylor_lags or 2)
    acf, dt = acf[: max(end, taylor_lags or 2) + 1], series.dt
    last = taylor_lags or _taylor_lags(acf)
    height, curvature = _parabola(acf, last)
    length = float(np.trapezoid(acf[: end + 1]))
    if curvature <= 0 or end < 2:
        raise InputError(
            f"the ACF does not fall smoothly from lag 1 ({acf[1]:.4g}) to lag {last} "
            f"({acf[last]:.4g}), so it has no Taylor length: the samples are uncorrelated, or "
            "noise hides their changes; if the latter, pass a `stride`"
        )
    taylor, (mean, variance) = (height / curvature) ** 0.5, _mean_and_variance(series)
    if method == "lengths":
        slow, fast = time_scales(length, taylor)
    else:
        slow, fast = _fitted_scales(acf[: end + 1], length, method == "acf-equal")
    return LinearEstimate(
        length * dt,
        taylor * dt,
        variance,
        mean,
        branches(slow * dt, fast * dt, variance, mean),
        np.arange(len(acf)) * dt,
        acf,
        last,
        height,
        _notes(acf[: end + 1], fast, method == "lengths" and slow == fast),
    )


def linear_estimate(
    data: Any,
    dt: Any = None,
    *,
    method: str = "lengths",
    taylor_lags: int | None = None,
    stride: int = 1,
) -> LinearEstimate:
    """Estimate dX/dt = −(X − X*)/α + sqrt(β) Y from the ACF, the mean and the variance.

    `method="lengths"` solves L = α + θ and Λ² = α θ, where L is the ACF's integral and Λ comes from
    a parabola through lags 1 to `taylor_lags` (by default, as far as the ACF is one). `"acf"` fits
    the model's ACF to the measured one, and `"acf-equal"` does so with α = θ.

    >>> import jaxlangevin as jl
    >>> x = jl.examples.multiplicative.simulate(1_000_000, dt=0.1)
    >>> round(jl.linear_estimate(x, dt=0.1).branches[1].theta)
    5
    """
    one_of("method", method, METHODS)
    if taylor_lags is not None:
        taylor_lags = whole("taylor_lags", taylor_lags, 2, MOST_LAGS)
    return estimate(prepare(data, dt, stride), method, taylor_lags)
