"""The error of a basin: its covariance, the sandwich, and the profile along θ."""

import numpy as np

from .._costs.objective import LOG_THETA_RANGE, prior_curvature, scales_of
from .._costs.penalty import roughness_parts
from .._model.splines import NOISE, THETA, unflatten
from .._result.uncertainty import Ridge, widening
from .._solve.profile import trace_profile
from .._solve.smoothing import steadied
from .basins import Basin, free_mask, rate
from .problems import Problem, scatter


def covariance_of(information: np.ndarray, fits_noise: bool) -> np.ndarray:
    """The inverse of the penalised information, zero for a parameter that was not fitted."""
    free = np.ix_(*2 * [free_mask(len(information), True, fits_noise)])
    curvature = steadied(information[free])
    scale = np.outer(*2 * [np.diag(curvature) ** -0.5])
    covariance = np.zeros_like(information)
    covariance[free] = np.linalg.inv(curvature * scale) * scale
    return covariance


def sandwich_of(basin: Basin, problem: Problem, covariance: np.ndarray) -> np.ndarray:
    """The covariance with the scores' measured scatter in place of the one the model expects."""
    prior = prior_curvature(basin.point, basin.weights, problem.terms) * problem.count
    _, scores, counts = problem.blocks(basin.point)
    measured = scatter(scores, counts) * problem.count / counts.sum()
    return covariance @ (measured + prior) @ covariance


def bias_allowance(
    basin: Basin, problem: Problem, covariance: np.ndarray, trapezoid: bool
) -> np.ndarray:
    """The square of the method's own bias, which the scatter does not show.

    In log θ, the trapezoid rule errs by about a tenth of `rate`², and a Gaussian filter by up to
    half the noise's share of the variance. The penalty moves θ by its own pull along the ridge.
    The curves follow θ.
    """
    ridge = covariance[THETA] / covariance[THETA, THETA]
    ahead, behind = (
        basin.weights @ roughness_parts(unflatten(basin.point + step * ridge), problem.terms)
        for step in (1e-5, -1e-5)
    )
    pull = abs(ahead - behind) / 2e-5 * problem.count * covariance[THETA, THETA]
    size = pull + basin.point[NOISE] ** 2 / scales_of(problem.terms).variance / 2
    size += trapezoid * rate(basin.point, problem.terms) ** 2 / 10
    return size**2 * np.outer(ridge, ridge)


def ridge_of(
    basin: Basin, problem: Problem, fits_noise: bool, covariance: np.ndarray, sandwich: np.ndarray
) -> Ridge:
    """Profile the likelihood along θ, at the basin's own penalty weights."""
    free = free_mask(len(basin.point), False, fits_noise)

    def solve(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = problem.solve(starts, np.tile(basin.weights, (len(starts), 1)), free)
        return ends.parameters, (ends.value - basin.value) * problem.count

    wider = widening(covariance, sandwich, np.eye(len(covariance))[THETA])
    spacing, target = np.array(problem.profile_strides) * wider
    limits = (LOG_THETA_RANGE[0] + 1, LOG_THETA_RANGE[1] - 1)
    points, roots = trace_profile(solve, basin.point, covariance, limits, spacing, target)
    return Ridge(points, roots, basin.point, covariance, sandwich)
