"""The trend of each of some records: two fits, with and without a change in the rate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.interpolate import BSpline
from scipy.linalg import eigh
from scipy.special import log_ndtr, ndtri_exp

from .._base.arrays import Array
from .._base.trees import filled, layout_of, pick, put
from .._costs.scores import Information
from .._costs.trend import (
    Design,
    Dynamics,
    Record,
    TrendParams,
    cubics,
    mode_units,
    prior_precisions,
    trend_cost,
    trend_information,
)
from .._solve.batches import Objective, Solution, for_each, minimise
from .._tuning import TREND_FALL, TREND_HARMONICS, TREND_SENSOR, TREND_TOLERANCE

SPLINES = 24
PLACES = np.linspace(-1, 1, 2 * (SPLINES - 3) + 1)
"""At which the curves are kept: the knots of the level, and their middles."""
KNOTS = -1 + 2 / (SPLINES - 3) * np.arange(-3, SPLINES + 1)
LONGEST_IN_WIDE_BATCH = 2**14
"""Longer records run a few at a time, which bounds the memory."""
COST, INFORMATION = Objective(trend_cost), Objective(trend_information)


class Trends(NamedTuple):
    """For each record, in steps and in its own unit. The four curves are the logarithms of the
    rate, of θ and of the intensity, and then the level.
    """

    curves: Float[Array, "records 4 places"]
    errors: Float[Array, "records 4 places"]
    change: Float[Array, " records"]
    change_error: Float[Array, " records"]
    root: Float[Array, " records"]  # the signed root of the likelihood ratio
    noise_sd: Float[Array, " records"]
    status: Int[Array, " records"]
    residuals: Float[Array, "records n"]


def _splines(s: Float[Array, " n"]) -> Float[Array, "n SPLINES"]:
    return BSpline.design_matrix(s, KNOTS, 3, extrapolate=True).toarray()


def design_of(
    steps: Float[Array, " n"], s: Float[Array, " n"], periods: list[float]
) -> tuple[Design, Float[Array, "places K"]]:
    """For samples at these `steps` and places `s`; with the modes of the level at the PLACES.

    The modes are orthogonal both over the samples and in their roughness (Demmler and Reinsch).
    """
    splines, bends = _splines(s), np.diff(np.eye(SPLINES), 2, axis=0)
    gram = splines.T @ splines / len(s)
    shares, axes = eigh(gram, gram + bends.T @ bends)
    shares, axes = shares[shares > 1e-9], axes[:, shares > 1e-9] / shares[shares > 1e-9] ** 0.5
    stiffness = np.where(shares > 1 - 1e-9, 0, 1 / shares - 1)
    harmonics, firsts = [], []
    for period in periods:
        angles = 2 * np.pi * steps / period
        numbers = range(1, min(int(period / 2 + 0.01), TREND_HARMONICS) + 1)
        waves = [2**0.5 * wave(k * angles) for k in numbers for wave in (np.cos, np.sin)]
        harmonics += [wave for wave in waves if wave.std() > 0.5] + [s * wave for wave in waves[:2]]
        firsts += waves[:2]
    modes = np.column_stack([splines @ axes, *harmonics])
    spans = np.diff(steps)
    omegas = np.sqrt(np.mean((np.diff(modes, axis=0).T / np.maximum(spans, 1)) ** 2, axis=1))
    shapes, more = np.column_stack([cubics(s), *firsts]), (0, len(harmonics))
    design = Design(np.r_[1e12, spans], shapes, modes, np.pad(stiffness, more), omegas)
    return design, np.pad(_splines(PLACES) @ axes, ((0, 0), more))


def _bridged(values: Float[Array, " n"]) -> Float[Array, " n"]:
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


def _starts(
    values: Float[Array, "records n"], design: Design, noise_sd: float
) -> tuple[TrendParams, Record, Float[Array, " records"]]:
    """A system that does not change, with the records in units of their spread about the level."""
    whole = np.array([*map(_bridged, values)])
    modes = np.linalg.lstsq(design.modes, whole.T, rcond=1e-3)[0].T
    z = whole - modes @ design.modes.T
    unit = z.std(axis=1) + 1e-9 * whole.std(axis=1)
    z, modes = z / unit[:, None], modes / unit[:, None]
    first, second = (np.mean(z[:, lag:] * z[:, :-lag], axis=1).clip(0.05) for lag in (1, 2))
    rate = np.log(first / second).clip(10 / z.shape[1], 1.5)
    theta = np.minimum(0.7, 0.3 / rate)
    intensity = 2 * rate * (1 + rate * theta)

    counts = np.sum(~np.isnan(values), axis=1)
    precisions = (rate[:, None] ** 2 + design.omegas**2) * (counts / intensity)[:, None]
    sizes = np.arange(-8.0, 6)[:, None, None]
    variances = 1 / prior_precisions(sizes, design.stiffness) + 1 / precisions
    log_bending = sizes.ravel()[(np.log(variances) + modes**2 / variances).sum(axis=2).argmin(0)]
    record = Record(values / unit[:, None], precisions, np.ones(len(values)))
    level = modes * precisions * mode_units(log_bending[:, None], record, design)

    def constant(value: Array, size: int = 4) -> Float[Array, "records size"]:
        return np.outer(np.log(value), np.eye(size)[0])

    curves = constant(rate), constant(theta), constant(intensity, design.shapes.shape[1])
    return TrendParams(Dynamics(*curves, (noise_sd / unit) ** 2), log_bending, level), record, unit


def _with_rate(params: TrendParams, log_rate: Float[Array, "records 4"]) -> TrendParams:
    """With θ in proportion, so that the product of the two time scales and the variance stay."""
    old, log_theta, log_intensity, sensor = params.dynamics
    move = log_rate - old
    log_intensity = log_intensity + 2 * np.pad(move, ((0, 0), (0, log_intensity.shape[1] - 4)))
    return params._replace(dynamics=Dynamics(log_rate, log_theta + move, log_intensity, sensor))


class _Fits:
    """The best fit so far of each record, and whether it has a sensor's noise."""

    def __init__(self, starts: TrendParams, record: Record, design: Design, noisy: bool) -> None:
        self.record, self.design = record, design
        self.noisy = np.full(len(record.side), noisy)
        self.narrow = len(design.spans) > LONGEST_IN_WIDE_BATCH
        self.best = self.descended(starts, np.ones(len(record.side), bool), True)
        self.information = self._informed(self.best.parameters, record)

    def _informed(self, points: TrendParams, record: Record) -> Information:
        return for_each(INFORMATION, points, record, self.design, self.narrow)

    def descended(self, starts: TrendParams, rows: Bool[Array, " n"], changes: bool) -> Solution:
        """The rate `changes` from its first value to its last, or does not."""
        free, longest = filled(starts, True), filled(starts, 1.0)._replace(level=np.inf)
        of_rate = np.array([True, changes, True, True])
        dynamics = free.dynamics._replace(log_rate=of_rate, sensor=self.noisy[rows])
        return minimise(
            COST,
            pick(starts, rows),
            pick(self.record, rows),
            self.design,
            tolerance=TREND_TOLERANCE,
            free=free._replace(dynamics=dynamics),
            max_step=longest,
            stand_in=lambda *given: self._informed(*given).fisher,
            narrow=self.narrow,
        )

    def again(self, starts: TrendParams, rows: Bool[Array, " n"], bar: float = np.inf) -> Solution:
        """The ends take the places of the best, unless they are worse by the `bar`."""
        ends = self.descended(starts, rows, True)
        if (is_taken := ends.value < self.best.value[rows] + bar).any():
            taken, numbers = pick((ends, np.flatnonzero(rows)), is_taken)
            put(self.best, numbers, taken)
            record = pick(self.record, numbers)
            put(self.information, numbers, self._informed(taken.parameters, record))
        return ends

    def covariances(self, noisy: Bool[Array, "*n"]) -> tuple[Array, Array]:
        """Of the dynamics: if the model holds, and by the scatter of the scores."""
        size = self.information.scatter.shape[1]
        held = np.multiply.outer(1e30 * np.logical_not(noisy), np.diag(np.eye(size)[-1]))
        covariance = np.linalg.inv(self.information.fisher[:, :size, :size] + held)
        return covariance, covariance @ self.information.scatter @ covariance


def _steady(fits: _Fits) -> Solution:
    """The best fits whose rate ends as it began. The curvature says where they lie.

    Where they lose, they also start with the rate held at its first value. That leaves its change
    to θ, which may thus pass through it.
    """
    best, covariance = fits.best.parameters, fits.covariances(fits.noisy)[0]
    log_rate, layout = best.dynamics.log_rate, layout_of(best.dynamics, batched=True)
    move = covariance[:, 1] * (log_rate[:, 1] / covariance[:, 1, 1])[:, None]
    move[:, -1] *= fits.noisy
    starts = best._replace(dynamics=layout.unflatten(layout.flatten(best.dynamics) - move))
    steady = fits.descended(starts, np.ones(len(move), bool), False)
    if (loses := ~(steady.value < fits.best.value + 0.5)).any():
        held = np.outer(log_rate @ fits.design.start, np.eye(4)[0])
        other = fits.descended(_with_rate(best, held), loses, False)
        is_better = other.value < steady.value[loses]
        put(steady, np.flatnonzero(loses)[is_better], pick(other, is_better))
    return steady


def _fitted(
    starts: TrendParams,
    record: Record,
    design: Design,
    noise: bool | float | None,
    theta_start: float | None,
) -> tuple[_Fits, Solution, Bool[Array, " records"]]:
    """With the best fits whose rate ends as it began; and whether their two time scales cross."""
    fits = _Fits(starts, record, design, noise is True)
    if noise is None:
        # By a score test. But a fall must stand beside any noise that the sensor may have.
        covariance = fits.covariances(True)[0][:, -1, -1]
        score = -fits.information.gradient[:, -1] * np.sqrt(covariance)
        error = np.sqrt(fits.covariances(False)[0][:, 1, 1])
        falls = fits.best.parameters.dynamics.log_rate[:, 1] < -TREND_FALL * error
        fits.noisy = score > np.where(falls, TREND_SENSOR[0], TREND_SENSOR[1])
        if fits.noisy.any():
            fits.again(starts, fits.noisy)
    if theta_start is not None:
        log_rate, log_theta, *_ = fits.best.parameters.dynamics
        is_slower = np.log(theta_start) > (log_theta - log_rate) @ design.start / 2
        record.side[is_slower] = -1
        if is_slower.any():
            fits.again(_with_rate(fits.best.parameters, -log_theta), is_slower)
    steady = _steady(fits)
    log_rate, log_theta, *_ = steady.parameters.dynamics
    crosses = (record.side * (cubics(PLACES) @ (log_rate + log_theta).T)).max(axis=0) > 0
    before, sign = fits.best.value.copy(), np.sign(fits.best.parameters.dynamics.log_rate[:, 1])
    rows = crosses | (steady.value < before - 0.01)
    if rows.any():
        # An image with a change of the other sign speaks against this one, as a steady rate would.
        image = fits.again(steady.parameters, rows, 0.0)
        is_opposed = image.parameters.dynamics.log_rate[:, 1] * sign[rows] < 0
        rival = np.where(is_opposed, np.maximum(image.value, before[rows]), np.inf)
        steady.value[rows] = np.minimum(steady.value[rows], rival)
    return fits, steady, crosses


def _errors(rows: Float[Array, "places m"], covariances: Float[Array, "records m m"]) -> Array:
    return np.sqrt(((rows @ covariances) * rows).sum(axis=2))


def trends_of(
    values: Float[Array, "records n"],
    design: Design,
    at_places: Float[Array, "places K"],
    noise: bool | float | None,
    theta_start: float | None,
) -> Trends:
    """`noise` is whether to fit the sensor's, or its known size. `theta_start` is in steps."""
    means, known = np.nanmean(values, axis=1)[:, None], noise if isinstance(noise, float) else 0.0
    starts, record, unit = _starts(values - means, design, known)
    fits, steady, crosses = _fitted(starts, record, design, noise, theta_start)
    params, (covariance, sandwich) = fits.best.parameters, fits.covariances(fits.noisy)
    slope, variance = params.dynamics.log_rate[:, 1], covariance[:, 1, 1]
    dispersion = np.maximum(sandwich[:, 1, 1] / variance, 1)
    root = np.sign(slope) * np.sqrt(2 * np.maximum(steady.value - fits.best.value, 0) / dispersion)
    # Two curves that cross look much like two that part again, so any gain by chance has one sign.
    tail = log_ndtr(-np.abs(root))
    two_sided = ndtri_exp(tail + np.log(2) + log_ndtr(np.abs(root)))
    root = np.where(crosses, -np.sign(root) * two_sided, root)
    # Where the ratio says less than the curvature does, the bands widen along the slope.
    widest = np.maximum(variance * dispersion, slope**2 / np.maximum(root**2, 0.25))
    along = covariance[:, 1] / variance[:, None] * np.sqrt(widest - variance)[:, None]
    wider, rows = covariance + along[:, None] * along[:, :, None], cubics(PLACES)
    blocks = (np.s_[:, k : k + 4, k : k + 4] for k in (0, 4, 8))
    errors = [np.fmax(_errors(rows, wider[k]), _errors(rows, sandwich[k])) for k in blocks]

    units = mode_units(params.log_bending[:, None], record, design) * unit[:, None]
    of_level = np.linalg.inv(fits.information.fisher[:, -units.shape[1] :, -units.shape[1] :])
    errors.append(_errors(at_places, of_level * units[:, None] * units[:, :, None]))
    log_rate, log_theta, log_intensity = (c[:, :4] @ rows.T for c in params.dynamics[:3])
    level = (params.level * units) @ at_places.T + means
    curves = log_rate, log_theta, log_intensity + 2 * np.log(unit)[:, None], level
    return Trends(
        curves=np.stack(curves, axis=1),
        errors=np.stack(errors, axis=1),
        change=2 * slope,
        change_error=2 * np.sqrt(widest),
        root=root,
        noise_sd=np.sqrt(np.maximum(params.dynamics.sensor, 0)) * unit,
        status=np.maximum(fits.best.status, steady.status),
        residuals=fits.information.residuals,
    )
