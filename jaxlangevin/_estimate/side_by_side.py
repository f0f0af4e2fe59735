"""The minima of many short stretches of one series, solved in one sweep from a fit to the whole."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.trees import in_flat, layout_of, pick, stack, unstack
from .._costs.likelihood import penalised_cost, penalised_curvature
from .._likelihoods.likelihood import trapezoid_bias
from .._likelihoods.projection import nearest
from .._likelihoods.tangent import tangent_at
from .._model.constraint import Constraint
from .._model.params import Params
from .._search.candidates import covariance_of
from .._solve.batches import Objective, inspect, minimise
from .._solve.multistart import TOLERANCE, ends_of
from .._tuning import OPEN_GAP, SAME_BASIN
from .._uncertainty.profiles import ThetaProfile, parabolic_profile

FASTEST = 0.7
"""The |D1′|·dt up to which a mirror image is weighed. Beyond it the moments cannot judge one."""


class StretchMinimum(NamedTuple):
    profile: ThetaProfile
    status: str
    log_likelihood: float  # less the penalty, and over the weight of the tails
    rate: float  # |D1′|·dt


class _Stretch(NamedTuple):
    """The parameters of formulas are sought from their `origin`, along the columns of `moves`.

    Those are whitened, since the parameters themselves may be all but dependent.
    """

    weights: Float[Array, " W"]
    terms: Any
    origin: Float[Array, " P"] | None = None
    moves: Float[Array, "P P"] | None = None

    def unwhitened(self, params: Params) -> Params:
        if self.moves is None:
            return params
        return params._replace(formula=self.origin + self.moves @ params.formula)


def _tied(params: Params, stretch: _Stretch, constraint: Constraint | None) -> Params:
    if not constraint:
        return params
    return constraint.tied(stretch.unwhitened(params))._replace(formula=None)


def _cost(params: Params, stretch: _Stretch, constraint: Constraint | None) -> Scalar:
    return penalised_cost(_tied(params, stretch, constraint), stretch.weights, stretch.terms)


def _curvature(
    params: Params, stretch: _Stretch, constraint: Constraint | None
) -> Float[Array, "N N"]:
    tied = _tied(params, stretch, constraint)
    curvature = penalised_curvature(tied, stretch.weights, stretch.terms)
    if constraint is None:
        return curvature
    function, flat = in_flat(
        lambda p: layout_of(tied).flatten(_tied(p, stretch, constraint)), params
    )
    derivatives = jax.jacfwd(function)(flat)
    return derivatives.T @ curvature @ derivatives


EACH = Objective(_cost, _curvature)


def _unwhitened(
    point: Params, covariance: Float[Array, "N N"], stretch: _Stretch, constraint: Constraint
) -> tuple[Params, Float[Array, "N N"]]:
    """In the formulas' own parameters, and with the splines that they tie."""
    tangent = tangent_at(constraint, stretch.unwhitened(point))
    derivatives = tangent.derivatives.copy()
    if stretch.moves is not None:
        derivatives[:, -constraint.size :] = tangent.of_parameters @ stretch.moves
    return tangent.point, derivatives @ covariance @ derivatives.T


def _descended(
    starts: list[Params],
    noise: bool,
    data: tuple[Any, Any],
    tails: Float[Array, " stretches"],
    constraint: Constraint | None,
) -> list[StretchMinimum]:
    """First with θ held, so that each stays in its basin."""
    like, quadratures, stretches = starts[0], unstack(data[1].quadrature), _Stretch(*data)
    points, moving = stack(starts), None
    if constraint and constraint.size:
        moves = tangent_at(constraint, like).whitening()[0]
        moving = np.arange(constraint.size) < moves.shape[1]
        moves = np.pad(moves, ((0, 0), (0, np.sum(~moving))))
        stretches = _Stretch(*data, points.formula, np.tile(moves, (len(starts), 1, 1)))
        points = points._replace(formula=0 * points.formula)
    for free in (like.free(False, noise), like.free(True, noise)):
        mask = constraint.untied(free)._replace(formula=moving) if constraint else free
        limits: dict[str, Any] = {
            "tolerance": TOLERANCE,
            "free": mask,
            "max_step": like.max_step(),
        }
        ends = minimise(EACH, points, stretches, constraint, **limits)
        points = ends.parameters
    curvatures = inspect(EACH, points, stretches, constraint).curvature
    statuses = ends_of(ends).status
    found, directions = [], np.eye(layout_of(like).size)[:, layout_of(like).flatten(mask)]
    for k, (point, quadrature) in enumerate(zip(unstack(points), quadratures, strict=True)):
        covariance = covariance_of(curvatures[k] * quadrature.count, directions)
        if constraint:
            point, covariance = _unwhitened(point, covariance, pick(stretches, k), constraint)
        profile = parabolic_profile(point, covariance, covariance * tails[k])
        worth = -ends.value[k] * quadrature.count / tails[k]
        found.append(StretchMinimum(profile, statuses[k], worth, quadrature.rate(point.splines)))
    return found


def _chosen(
    pairs: list[list[StretchMinimum]], counts: Float[Array, " stretches"]
) -> list[list[StretchMinimum]]:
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


def _followed(
    pairs: list[list[StretchMinimum]], log_theta: float | None
) -> list[list[StretchMinimum]]:
    """From the θ that is nearest to this, or else the faster, until the two time scales meet.

    No data say whether they then cross or part again. So both images stay from there on, and first
    the one whose rate is as it was. A θ that passes the relaxation time thus gives no falling rate.
    """
    if log_theta is not None:
        side = np.argmin(
            [abs(minimum.profile.centre.log_theta - log_theta) for minimum in pairs[0]]
        )
    followed, rates, has_met, last = [], list[float](), False, None
    for pair in pairs:
        pair = pair[::-1] if log_theta is not None and side else pair
        *_, centre, _, sandwich = pair[0].profile
        gap, axis = abs(centre.log_theta + np.log(pair[0].rate)), centre.theta_axis()
        doubt = OPEN_GAP * np.sqrt(axis @ sandwich @ axis) + abs(gap - (last or gap))
        has_met, last = has_met or (gap < doubt and bool(rates)), gap
        if has_met:
            pair = sorted(pair, key=lambda minimum: abs(np.log(minimum.rate / np.median(rates))))
        else:
            rates.append(pair[0].rate)
        followed.append(pair if has_met or log_theta is None else pair[:1])
    return followed


def minima_of(
    centre: Params,
    noise: bool,
    constraint: Constraint | None,
    weights: Float[Array, "stretches W"],
    terms: Any,
    tails: Float[Array, " stretches"],
    mirrors: bool,
    log_theta: float | None,
) -> list[list[StretchMinimum]]:
    """For each stretch of the stacked `terms`: its minimum, then any other that fits as well.

    All start from the `centre` of the whole fit, and fit measurement `noise` if that did.

    A series that changes misleads the whole fit in which time scale is the drift's. So with
    `mirrors`, each stretch also tries θ and the relaxation time exchanged. A `log_theta` says
    which of the two holds at the start.
    """
    data = weights, terms
    found = _descended([centre] * len(weights), noise, data, tails, constraint)
    if not mirrors or np.exp(-centre.log_theta) > FASTEST:
        return [[minimum] for minimum in found]
    starts = []
    for minimum, quadrature in zip(found, unstack(terms.quadrature), strict=True):
        params = minimum.profile.centre
        factor = np.exp(-params.log_theta) / max(quadrature.recovery(params.splines), 1e-6)
        start = params.retimed(factor, factor, factor**0.5)
        starts.append(nearest(constraint, start) if constraint else start)
    pairs = []
    for first, other in zip(found, _descended(starts, noise, data, tails, constraint), strict=True):
        apart = other.profile.centre.log_theta - first.profile.centre.log_theta
        is_rival = abs(apart) > SAME_BASIN and other.rate < FASTEST and other.status == "converged"
        pairs.append([first, other][:: 1 if apart > 0 else -1] if is_rival else [first])
    return _followed(
        _chosen(pairs, terms.quadrature.count) if log_theta is None else pairs, log_theta
    )
