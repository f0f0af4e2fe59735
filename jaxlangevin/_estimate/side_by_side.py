"""The minima of many short stretches of one series, solved in one sweep from a fit to the whole."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.trees import layout_of, stack, unstack
from .._costs.likelihood import penalised_cost, penalised_curvature
from .._model.params import Params
from .._solve.batches import Objective, inspect, minimise
from .._solve.multistart import TOLERANCE, ends_of
from .._tuning import OPEN_GAP, SAME_BASIN
from .candidates import covariance_of
from .likelihood import trapezoid_bias
from .profiles import ThetaProfile, parabolic_profile

FASTEST = 0.7
"""The |D1′|·dt up to which a mirror image is weighed. Beyond it the moments cannot judge one."""


class Minimum(NamedTuple):
    profile: ThetaProfile
    status: str
    log_likelihood: float  # less the penalty, and over the weight of the tails
    rate: float  # |D1′|·dt


def _cost(params: Params, own: tuple[Any, Any], _: None) -> Scalar:
    return penalised_cost(params, *own)


def _curvature(params: Params, own: tuple[Any, Any], _: None) -> Float[Array, "N N"]:
    return penalised_curvature(params, *own)


EACH = Objective(_cost, _curvature)


def _descended(
    starts: list[Params], noise: bool, own: tuple[Any, Any], tails: Float[Array, " stretches"]
) -> list[Minimum]:
    """First with θ held, so that each stays in its basin."""
    like, points, quadratures = starts[0], stack(starts), unstack(own[1].quadrature)
    for free in (like.free(False, noise), like.free(True, noise)):
        ends = minimise(
            EACH, points, own, None, tolerance=TOLERANCE, free=free, max_step=like.max_step()
        )
        points = ends.parameters
    curvatures, statuses = inspect(EACH, points, own, None).curvature, ends_of(ends).status
    found = []
    for k, (point, quadrature) in enumerate(zip(unstack(points), quadratures, strict=True)):
        covariance = covariance_of(curvatures[k] * quadrature.count, like, noise)
        profile = parabolic_profile(point, covariance, covariance * tails[k])
        worth = -ends.value[k] * quadrature.count / tails[k]
        found.append(Minimum(profile, statuses[k], worth, quadrature.rate(point.splines)))
    return found


def _chosen(pairs: list[list[Minimum]], counts: Float[Array, " stretches"]) -> list[list[Minimum]]:
    """Of each pair, whose faster noise comes first, one that wins beyond doubt.

    Where neither does, the stretches decide together. If they cannot, both stay.
    """
    gaps = np.array([pair[-1].log_likelihood - pair[0].log_likelihood for pair in pairs])
    errors = counts * np.array([trapezoid_bias(pair[-1].rate) for pair in pairs]) ** 2
    is_open = np.abs(gaps) < 2 * OPEN_GAP**2 + errors
    total = gaps[is_open].sum()
    scatter = np.linalg.norm(gaps[is_open] - total / max(is_open.sum(), 1))
    chance = errors[is_open].sum() + 3 * scatter
    is_settled = abs(total) > 2 * OPEN_GAP**2 + chance
    return [
        pair if unsure and not is_settled else [pair[-1 if (total if unsure else gap) > 0 else 0]]
        for pair, gap, unsure in zip(pairs, gaps, is_open, strict=True)
    ]


def minima_of(
    whole: ThetaProfile,
    weights: Float[Array, "stretches W"],
    terms: Any,
    tails: Float[Array, " stretches"],
    mirrors: bool,
) -> list[list[Minimum]]:
    """For each stretch of the stacked `terms`: its minimum, then any other that fits as well.

    A series that changes misleads the whole fit in which time scale is the drift's. So with
    `mirrors`, each stretch also tries θ and the relaxation time exchanged.
    """
    own, centre = (weights, terms), whole.centre
    noise = bool(layout_of(centre).unflatten(np.diag(whole.covariance)).sensor.sd)
    found = _descended([centre] * len(weights), noise, own, tails)
    if not mirrors or np.exp(-centre.log_theta) > FASTEST:
        return [[minimum] for minimum in found]
    starts = []
    for minimum, quadrature in zip(found, unstack(terms.quadrature), strict=True):
        params = minimum.profile.centre
        factor = np.exp(-params.log_theta) / max(quadrature.recovery(params.splines), 1e-6)
        starts.append(params.retimed(factor, factor, factor**0.5))
    pairs = []
    for first, other in zip(found, _descended(starts, noise, own, tails), strict=True):
        apart = other.profile.centre.log_theta - first.profile.centre.log_theta
        is_rival = abs(apart) > SAME_BASIN and other.rate < FASTEST and other.status == "converged"
        pairs.append([first, other][:: 1 if apart > 0 else -1] if is_rival else [first])
    return _chosen(pairs, terms.quadrature.count)
