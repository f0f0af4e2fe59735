"""The Kalman stage: maximum likelihood on the raw samples, started from the moment fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._costs.objective import scales_of
from .._data.lanes import BRIDGE, Lanes
from .._data.series import Series
from .._data.stream import in_one_array, thinned
from .._model.splines import NOISE, THETA, unflatten
from .._moments.compute import moments_on
from .._moments.moments import Moments
from .._solve.batches import Solution
from .._solve.lbfgs import Status
from .basins import (
    COARSE_RATE,
    TIE,
    UNTRUSTED_RATE,
    Basin,
    Stage,
    choose,
    free_mask,
    rate,
    smooth_basins,
    trusted,
)
from .kalman_problem import KalmanProblem, Stepping
from .problems import Problem, scatter
from .survey import NOISE_EVIDENCE, Choices, survey

SUBSTEP_RATE, MOST_SUBSTEPS = 0.7, 8
LOST_RATE = 1.5
"""A `rate` a substep at which the filter no longer stands for the equation."""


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


def _retimed(basin: Basin, theta: float, drift: float, amplitude: float) -> Basin:
    """`basin` with θ, D1 and sqrt(D2) multiplied by these factors."""
    parameters = unflatten(point := basin.point.copy())
    point[THETA] += np.log(theta)
    parameters.velocity[:] *= drift
    parameters.log_h[:] -= np.log(amplitude)
    return replace(basin, point=point)


def _starts(found: Stage, moments: Moments, samples: Series, choices: Choices) -> list[Basin]:
    """The trusted minima; from a thinned series, if noise drowns all that a window can show."""
    if not found.basins[0].point[NOISE]:
        return trusted(found)
    stride = _stride_above_noise(in_one_array(samples, 2))
    coarse = moments_on(moments.grid, thinned(samples, stride)) if stride > 1 else None
    if coarse is not None and coarse.count >= 1000:
        thin = survey(coarse, choices._replace(scheme="continuous", noise=choices.noise or True))
        basins = [_retimed(basin, stride, 1 / stride, 1 / stride) for basin in thin.basins]
        if choices.smoothing is None:
            basins = [replace(basin, weights=basin.weights / stride) for basin in basins]
        found = found._replace(basins=basins)
    starts = trusted(found)
    if len(starts) == 1 and choices.theta_start is None:
        # Noise can hide the mirror basin from the moments, and it may be the true one.
        steps, relaxation = (
            np.exp(starts[0].point[THETA]),
            rate(starts[0].point, found.problem.terms),
        )
        factor = 1 / (steps * relaxation)
        if steps > 1 / UNTRUSTED_RATE and abs(np.log(factor)) > np.log(4):
            starts.append(_retimed(starts[0], factor, factor, np.sqrt(factor)))
    return starts


def _standardised(samples: Series, moments: Moments) -> np.ndarray:
    """The samples in spans from the first knot, selected as for the moments."""
    x = (in_one_array(samples, BRIDGE + 1) - moments.knots[0]) / moments.grid.span
    inside = (x >= 0) & (x <= 1)
    first_outside = np.roll(inside, 1) & (x >= -1) & (x <= 2)
    return np.where(inside | first_outside, x, np.nan)


def _noise_share(point: np.ndarray, problem: Problem) -> float:
    """The part of the second differences' variance that is measurement noise."""
    return float(6 * point[NOISE] ** 2 / scales_of(problem.terms).bend)


def _stepping(found: Stage, starts: list[Basin], euler: bool) -> Stepping:
    fastest = max(rate(basin.point, found.problem.terms) for basin in starts)
    if euler or fastest <= COARSE_RATE:
        return Stepping(1, guided=False)
    substeps = int(np.clip(np.ceil(fastest / SUBSTEP_RATE), 2, MOST_SUBSTEPS))
    return Stepping(substeps, guided=_noise_share(choose(starts).point, found.problem) < 0.5)


def _climb(
    problem: KalmanProblem, points: np.ndarray, weights: np.ndarray, noise: bool
) -> Solution:
    return problem.solve(points, weights, free_mask(points.shape[1], True, noise))


def _settle_noise(
    problem: KalmanProblem, points: np.ndarray, weights: np.ndarray
) -> tuple[Solution, bool]:
    """Decide on the noise anew: on coarse samples the moments confuse it with their own error."""
    points = points.copy()
    points[:, NOISE] = np.hypot(points[:, NOISE], 0.1 * np.sqrt(scales_of(problem.terms).bend / 6))
    noisy = _climb(problem, points, weights, True)
    share = _noise_share(noisy.parameters[np.argmin(noisy.value)], problem)
    if share > 0.1:
        return noisy, True
    points = noisy.parameters.copy()
    points[:, NOISE] = 0
    quiet = _climb(problem, points, weights, False)
    # The linearisation's error can pass for a trace of noise, which would change nothing.
    real = (
        share > 0.005 and (quiet.value.min() - noisy.value.min()) * problem.count > NOISE_EVIDENCE
    )
    return (noisy, True) if real else (quiet, False)


def _euler_is_likelier(
    continuous: KalmanProblem, euler: KalmanProblem, ends: Solution, weights: np.ndarray
) -> bool:
    """The moments have no noise term for Euler steps, so with noise the filter has to compare."""
    best = [np.argmin(ends.value)]
    start, free = ends.parameters[best], free_mask(ends.parameters.shape[1], True, True)
    if start[0, THETA] < np.log(3):  # nobody integrates with steps as long as θ
        return False
    tried = euler.solve(start, weights[best], free, tolerance=0.2)
    gain = (ends.value[best] - tried.value)[0] * euler.count
    if not gain > TIE:
        return False
    one, other = continuous.blocks(start[0]), euler.blocks(tried.parameters[0])
    # Where the model holds, a gain has a variance of twice its size; more than that discounts it.
    return bool(
        gain > TIE * scatter((one.costs - other.costs)[:, None], one.counts)[0, 0] / (2 * gain)
    )


def refine(
    found: Stage,
    moments: Moments,
    samples: Series,
    choices: Choices,
    seed: int,
    tick: Callable[[], object],
) -> Stage | None:
    """Follow each trusted minimum to the maximum of the likelihood of `samples`.

    None if the likeliest does not settle where the filter is valid. That happens on data far from
    the model, where extreme curves can mimic heavy tails.
    """
    starts, scheme = _starts(found, moments, samples, choices), choices.scheme or found.scheme
    stepping = _stepping(found, starts, scheme == "euler")
    lanes = Lanes(_standardised(samples, moments), bridge=0 if stepping.guided else BRIDGE)
    problem_for = partial(KalmanProblem, lanes, found.problem.terms, seed=seed, tick=tick)
    problem, fits_noise = problem_for(scheme == "euler", stepping), found.fits_noise
    points, weights = np.array([b.point for b in starts]), np.array([b.weights for b in starts])
    if choices.smoothing is None:
        weights = weights * found.problem.count / problem.count

    def valid(point: np.ndarray, status: int) -> bool:
        in_range = scheme == "euler" or rate(point, problem.terms) < LOST_RATE * stepping.substeps
        return in_range and status == Status.CONVERGED

    if stepping.guided and choices.noise is None:
        ends, fits_noise = _settle_noise(problem, points, weights)
    else:
        ends = _climb(problem, points, weights, fits_noise)
    kept = np.array(list(map(valid, ends.parameters, ends.status)))
    if not kept[np.argmin(ends.value)]:
        return None
    ends, weights = Solution(*(part[kept] for part in ends)), weights[kept]
    if ends.parameters[0, NOISE] and choices.scheme is None and not stepping.guided:
        euler = problem_for(True, Stepping(1, guided=False))
        if _euler_is_likelier(problem, euler, ends, weights):
            problem, scheme = euler, "euler"
            ends = _climb(problem, ends.parameters, weights, fits_noise)
    basins = smooth_basins(problem, ends, weights, fits_noise, int(choices.smoothing is None))
    if not valid(basins[0].point, basins[0].status):
        return None
    return Stage(problem, scheme, fits_noise, [b for b in basins if valid(b.point, b.status)])
