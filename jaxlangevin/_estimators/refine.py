"""The Kalman stage: maximum likelihood on the raw samples, started from the moment fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._costs.objective import scales_of
from .._data.lanes import BRIDGE, Lanes
from .._data.series import Series
from .._data.stream import joined, thinned
from .._model.splines import NOISE, THETA, unflatten
from .._moments.compute import moments_on
from .._moments.moments import Moments
from .._solve.batches import Solution
from .basins import Basin, choose, free_mask, rate, smooth_basins, trusted
from .kalman_problem import KalmanProblem, Stepping
from .survey import NOISE_EVIDENCE, Choices, Survey, survey

COARSE_RATE = 0.4
"""The `rate` at which the trapezoid rule's error reaches about 2%. It grows as the square."""
MOST_SUBSTEPS = 8
EULER_EVIDENCE = 10.0


class Refined(NamedTuple):
    problem: KalmanProblem
    scheme: str
    fits_noise: bool
    basins: list[Basin]


def is_coarse(point: np.ndarray, found: Survey) -> bool:
    return found.scheme == "continuous" and rate(point, found.problem.terms) > COARSE_RATE


def _stride_above_noise(values: np.ndarray) -> int:
    """The thinning at which the signal outgrows the noise within a window of the moments."""

    def bend(lag: int) -> float:
        squares = (values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag]) ** 2
        known = squares[~np.isnan(squares)]
        return float(known.mean()) if len(known) > 300 * lag else np.inf

    stride, floor = 1, bend(1)
    while stride < 64 and bend(4 * stride) < 2 * floor and np.isfinite(bend(16 * stride)):
        stride *= 2
    return stride


def _starts(found: Survey, moments: Moments, samples: Series, choices: Choices) -> list[Basin]:
    """The trusted minima; from a thinned series, if noise drowns all that a window can show."""
    stride = _stride_above_noise(np.concatenate([*joined(samples, 2)])) if found.fits_noise else 1
    if stride == 1:
        return trusted(found.basins, found.problem)
    coarse = moments_on(moments.grid, thinned(samples, stride))
    found = survey(coarse, choices._replace(scheme="continuous", noise=True))
    basins = []
    for basin in trusted(found.basins, found.problem):
        parameters = unflatten(point := basin.point.copy())
        point[THETA] += np.log(stride)
        parameters.log_h[:] += np.log(stride)
        parameters.velocity[:] /= stride
        weights = basin.weights / stride if choices.smoothing is None else basin.weights
        basins.append(basin._replace(point=point, weights=weights))
    return basins


def _standardised(samples: Series, moments: Moments) -> np.ndarray:
    """The samples in spans from the first knot, selected as for the moments."""
    x = (np.concatenate([*joined(samples, BRIDGE + 1)]) - moments.knots[0]) / moments.grid.span
    inside = (x >= 0) & (x <= 1)
    first_outside = np.roll(inside, 1) & (x >= -1) & (x <= 2)
    return np.where(inside | first_outside, x, np.nan)


def _stepping(found: Survey, starts: list[Basin], euler: bool) -> Stepping:
    fastest = max(rate(basin.point, found.problem.terms) for basin in starts)
    if euler or fastest <= COARSE_RATE:
        return Stepping(1, guided=False)
    noise_share = 6 * choose(starts).point[NOISE] ** 2 / scales_of(found.problem.terms).bend
    substeps = int(min(np.ceil(fastest / 0.7), MOST_SUBSTEPS))
    return Stepping(substeps, guided=bool(noise_share < 0.5))


def refine(
    found: Survey,
    moments: Moments,
    samples: Series,
    choices: Choices,
    seed: int,
    tick: Callable[[], object],
) -> Refined:
    """Follow each trusted minimum to the maximum of the likelihood of `samples`."""
    starts, scheme = _starts(found, moments, samples, choices), choices.scheme or found.scheme
    stepping = _stepping(found, starts, scheme == "euler")
    lanes = Lanes(_standardised(samples, moments), bridge=0 if stepping.guided else BRIDGE)
    terms = found.problem.terms
    problem = KalmanProblem(lanes, terms, scheme == "euler", stepping, seed, tick)
    points, weights = np.array([b.point for b in starts]), np.array([b.weights for b in starts])
    if choices.smoothing is None:
        weights = weights * found.problem.count / problem.count

    def climb(problem: KalmanProblem, points: np.ndarray, noise: bool) -> Solution:
        return problem.solve(points, weights, free_mask(points.shape[1], True, noise))

    # On coarse samples the moments cannot tell noise from the trapezoid rule's error.
    doubtful = choices.noise is None and stepping.guided
    fits_noise = found.fits_noise and not doubtful
    quiet = points * free_mask(points.shape[1], True, not doubtful)
    ends = climb(problem, quiet, fits_noise)
    if doubtful:
        points = ends.parameters.copy()
        points[:, NOISE] = 0.1 * np.sqrt(scales_of(terms).bend / 6)
        noisy = climb(problem, points, True)
        # The linearisation's own error can pass for a trace of noise, which would change nothing.
        share = 6 * noisy.parameters[np.argmin(noisy.value), NOISE] ** 2 / scales_of(terms).bend
        if (
            ends.value.min() - noisy.value.min()
        ) * problem.count > NOISE_EVIDENCE and share > 0.005:
            ends, fits_noise = noisy, True
    elif fits_noise and choices.scheme is None and choose(starts).point[THETA] > np.log(3):
        # The moments have no noise term for Euler steps, so this comparison is still open.
        other = KalmanProblem(lanes, terms, True, Stepping(1, guided=False), seed, tick)
        best = np.argmin(ends.value)
        tried = other.solve(
            ends.parameters[[best]], weights[[best]], free_mask(points.shape[1], True, True), 0.5
        )
        gain = (ends.value[best] - tried.value[0]) * problem.count
        if gain > EULER_EVIDENCE and gain > EULER_EVIDENCE * _dispersion(
            other, tried.parameters[0]
        ):
            problem, scheme, ends = other, "euler", climb(other, ends.parameters, True)

    order = np.argsort(ends.value)[: max(np.isfinite(ends.value).sum(), 1)]
    ends, weights = Solution(*(part[order] for part in ends)), weights[order]
    rounds = 1 if choices.smoothing is None else 0
    return Refined(
        problem, scheme, fits_noise, smooth_basins(problem, ends, weights, fits_noise, rounds)
    )


def _dispersion(problem: KalmanProblem, point: np.ndarray) -> float:
    """How much more the score for the size of the noise scatters than under the model."""
    level = np.zeros_like(point)
    unflatten(level).log_h[:] = 1
    expected = level @ problem.curvature(point[None], np.zeros((1, 2)))[0] @ level * problem.count
    return float(level @ problem.score_covariance(point) @ level / expected)
