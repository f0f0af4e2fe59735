"""The errors of one minimum: the sandwich, the allowance for bias, and the profile along θ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.archive import Node, array_at, finite_at
from .._base.arrays import Array
from .._base.trees import Layout, filled, in_flat, layout_of, stack
from .._likelihoods.likelihood import Likelihood, scatter
from .._model.mixture import names_its_first
from .._model.noise import LOG_THETA_RANGE
from .._model.params import Params
from .._model.shocks import Shocks
from .._search.candidates import Candidate, covariance_of
from .._solve.profile import BEYOND, trace_profile
from .._tuning import FLAT_ERROR, LONGEST_CORRECTION, SHARP_THETA

ALL = slice(None)


class ThetaProfile(NamedTuple):
    """One basin of the likelihood."""

    points: Params  # the best curves for each of M values of θ, in rising order
    roots: Float[Array, " M"]  # sqrt(2 Δ log-likelihood) at each
    centre: Params
    covariance: Float[Array, "N N"]  # if the model holds
    sandwich: Float[Array, "N N"]  # whether it holds or not, and with the method's bias

    @property
    def has_errors(self) -> bool:
        return bool(np.isfinite(self.covariance).all() and np.isfinite(self.sandwich).all())

    def _to_node(self, order: Int[Array, " N"] | slice = ALL) -> Node:
        """With the flat parameters in this `order`."""
        flatten = layout_of(self.centre).flatten
        return {
            "points": flatten(self.points)[:, order],
            "roots": self.roots,
            "centre": flatten(self.centre)[order],
            "covariance": self.covariance[order][:, order],
            "sandwich": self.sandwich[order][:, order],
        }

    @classmethod
    def _from_node(
        cls, node: Node, layout: Layout, order: Int[Array, " N"] | slice = ALL
    ) -> "ThetaProfile":
        size, back = layout.size, np.argsort(np.arange(layout.size)[order])
        return cls(
            points=layout.unflatten(array_at(node, "points", len(node["roots"]), size)[:, back]),
            roots=array_at(node, "roots", None),
            centre=layout.unflatten(finite_at(node, "centre", size)[back]),
            covariance=array_at(node, "covariance", size, size)[back][:, back],
            sandwich=array_at(node, "sandwich", size, size)[back][:, back],
        )

    def bare(self, shocks: bool = True) -> "ThetaProfile":
        """Without the parameters of any formulas, and perhaps without those of the `shocks`."""
        points, centre = (
            p._replace(formula=None, shocks=p.shocks if shocks else Shocks())
            for p in (self.points, self.centre)
        )
        kept = slice(layout_of(centre).size)
        return ThetaProfile(points, self.roots, centre, *(c[kept, kept] for c in self[3:]))


def widening(
    covariance: Float[Array, "N N"], sandwich: Float[Array, "N N"], gradient: Float[Array, "*n N"]
) -> Float[Array, "*n"]:
    """How many times wider the sandwich makes the error of a quantity; never narrower."""
    plain, robust = (((gradient @ c) * gradient).sum(axis=-1) for c in (covariance, sandwich))
    return np.sqrt(np.maximum(robust / np.where(plain == 0, np.inf, plain), 1))


def sandwich_of(candidate: Candidate) -> Float[Array, "N N"]:
    """The covariance with the scores' measured scatter in place of the one the model expects."""
    measured = scatter(*candidate.likelihood.scores(candidate.params)) + candidate.prior.curvature
    return candidate.covariance @ measured @ candidate.covariance * candidate.likelihood.count


def allowing_for(candidate: Candidate, bias: float, holds: bool) -> Float[Array, "N N"]:
    """The covariance that the model gives if it `holds`, and else the measured one; with what its
    assumptions leave open, and with a relative `bias` in the curves, of at most their whole size.
    """
    likelihood, params, covariance = candidate.likelihood, candidate.params, candidate.covariance
    if candidate.pointwise is None:
        sandwich = covariance * likelihood.dispersion
    else:
        sandwich = covariance if holds else sandwich_of(candidate)
    errors = np.atleast_2d(likelihood.systematic_error(params, covariance))
    for splines in likelihood.quadrature.biased(params.splines):
        move = layout_of(params).flatten(filled(params, 0.0)._replace(splines=splines))
        errors = np.vstack([errors, min(bias, 1.0) * move])
    return sandwich + errors.T @ errors


def _within_limits(
    centre: Params, covariance: Float[Array, "N N"], sandwich: Float[Array, "N N"]
) -> Float[Array, "N N"]:
    """The `sandwich` of the smaller model, without the noise's parameters that are at a limit.

    As a θ or a share nears zero, the likelihood turns flat in its logarithm, and any scatter or
    bias would seem to move it without end. Such a parameter keeps an error of one, which lets the
    profile say how far it may rise.
    """
    of_noise = layout_of(centre).flatten(
        filled(centre, False)._replace(noise=filled(centre.noise, True))
    )
    if not (flat := of_noise & (np.diag(sandwich) > 1) & (np.diag(covariance) > 0)).any():
        return sandwich
    block = covariance[np.ix_(flat, flat)]
    following = covariance[:, flat] @ np.linalg.pinv(block)
    held = np.eye(len(flat)) - following @ np.eye(len(flat))[flat]
    return held @ sandwich @ held.T + following @ block @ following.T / min(np.diag(block).max(), 1)


def is_flat(centre: Params, sandwich: Float[Array, "N N"]) -> bool:
    """Whether a minimum leaves most of D2 so open that a quadratic describes nothing."""
    of_log_d2 = 4 * layout_of(centre).unflatten(np.diag(sandwich)).splines.log_h
    return not (np.isfinite(sandwich).all() and np.median(of_log_d2) < FLAT_ERROR**2)


def profile_of(
    candidate: Candidate, centre: Params, sandwich: Float[Array, "N N"], bias: float, traced: bool
) -> ThetaProfile:
    """Profile the likelihood along θ, at the basin's own penalty weights; or take it as a parabola.

    The `centre` is one of the candidate's `Params.by_theta`.
    `bias` is the scheme's in log θ, which no scatter shows. The penalty adds its own pull on θ, and
    the curves follow θ. Under a noise of several parts, most of that pull is undone instead.
    """
    likelihood, covariance = candidate.likelihood, candidate.covariance
    layout, axis = layout_of(centre), centre.theta_axis()
    centre = layout.unflatten(layout.flatten(centre))  # with the leaves that loading gives
    free = centre.free(False, candidate.spec.fits_noise)
    with_theta = covariance @ axis
    has_parts = len(centre.noise.terms()) > 1
    bias += (
        abs((candidate.prior.penalty_gradient - has_parts * candidate.prior.stretch) @ with_theta)
        * likelihood.count
    )
    move = bias * with_theta / (axis @ with_theta or np.inf)
    sandwich = _within_limits(centre, covariance, sandwich + np.outer(move, move))
    if is_flat(centre, sandwich):
        return ThetaProfile(stack([centre]), np.zeros(1), centre, covariance, np.nan * sandwich)
    if not with_theta.any():  # white noise has no θ to move
        return ThetaProfile(stack([centre]), np.zeros(1), centre, covariance, sandwich)
    # Over a short stretch the profile is a parabola, unless it is a wall that keeps θ there. It
    # bends sooner where θ is near the relaxation time, since there the two mirror images merge.
    apart = min(abs(centre.log_theta + np.log(candidate.rate + 1e-300)), 1)
    variance = max(axis @ covariance @ axis, axis @ sandwich @ axis)
    is_sharp = variance < (SHARP_THETA * apart) ** 2 and centre.log_theta > 0
    if not traced or is_sharp:
        profile = parabolic_profile(centre, covariance, sandwich)
        return _unstretched(profile, candidate) if has_parts and traced else profile

    def solve(starts: Float[Array, "M N"]) -> tuple[Float[Array, "M N"], Float[Array, " M"]]:
        weights = np.tile(candidate.weights, (len(starts), 1))
        tolerance = likelihood.tolerances.search / likelihood.count
        ends = likelihood.minimise(layout.unflatten(starts), weights, free, tolerance)
        return layout.flatten(ends.parameters), (ends.value - candidate.value) * likelihood.count

    spacing, target = np.array(likelihood.profile_strides) * widening(covariance, sandwich, axis)
    # Short of the walls. The likelihood is flat, too, for a θ that outlasts the record.
    limits = (LOG_THETA_RANGE[0] + 1, min(LOG_THETA_RANGE[1] - 1, np.log(likelihood.count) + 1))
    points, roots = trace_profile(
        solve, layout.flatten(centre), axis, covariance, limits, spacing, target
    )
    profile = ThetaProfile(layout.unflatten(points), roots, centre, covariance, sandwich)
    return _unstretched(profile, candidate) if has_parts else profile


def _unstretched(profile: ThetaProfile, candidate: Candidate) -> ThetaProfile:
    """The `profile` of a `candidate`, moved back by as much as the penalty has stretched its drift.

    Roughness counts against the drift's spread, so the penalty favours a steeper drift, which a
    slow part of the noise can make up for. A proper prior's normalisation would cancel that. The
    move is a Newton step, so it is kept short, and it must leave the first part the largest.
    """
    layout = layout_of(profile.centre)
    move = candidate.covariance @ candidate.prior.stretch * candidate.likelihood.count
    move /= max(
        np.abs(move / layout.flatten(profile.centre.max_step())).max() / LONGEST_CORRECTION, 1
    )
    moved = moved_by(profile, move)
    return (
        moved if names_its_first(moved.centre.noise) else profile._replace(sandwich=moved.sandwich)
    )


def moved_by(profile: ThetaProfile, move: Float[Array, " N"]) -> ThetaProfile:
    """After a correction, which like any other bias counts towards the errors."""
    layout = layout_of(profile.centre)
    points, centre = (
        layout.unflatten(layout.flatten(p) + move) for p in (profile.points, profile.centre)
    )
    return profile._replace(
        points=points, centre=centre, sandwich=profile.sandwich + np.outer(move, move)
    )


def parabolic_profile(
    centre: Params, covariance: Float[Array, "N N"], sandwich: Float[Array, "N N"]
) -> ThetaProfile:
    """With the profile of θ taken as a parabola."""
    layout, axis = layout_of(centre), centre.theta_axis()
    errors = np.array([-BEYOND, 0, BEYOND]) * widening(covariance, sandwich, axis)
    derivative = covariance @ axis / (np.sqrt(axis @ covariance @ axis) or np.inf)
    points = layout.unflatten(layout.flatten(centre) + np.outer(errors, derivative))
    return ThetaProfile(points, np.abs(errors), centre, covariance, sandwich)


def held_noise_profile(
    likelihood: Likelihood, centre: Params, weights: Float[Array, " W"]
) -> ThetaProfile | None:
    """With the errors of the curves alone. Set free, the noise would run along a flat ridge."""
    information = likelihood.curvature(stack([centre]), weights[None], False)[0] * likelihood.count
    if not np.isfinite(information).all():
        return None
    covariance = covariance_of(information, likelihood.directions(centre, centre.of_curves()))
    return parabolic_profile(centre, covariance, covariance * likelihood.dispersion)


def reordered(profile: ThetaProfile) -> ThetaProfile:
    """With θ that of the largest part again, after a move. Its profile is taken as a parabola."""
    if names_its_first(profile.centre.noise):
        return profile
    layout = layout_of(profile.centre)
    ordered, flat = in_flat(
        lambda p: layout.flatten(p._replace(noise=p.noise.ordered())), profile.centre
    )
    free = layout.flatten(profile.centre.free(True, True))
    change = (
        np.array([ordered(flat + 1e-6 * move) - ordered(flat) for move in np.diag(free)]) / 1e-6
    )
    covariance, sandwich = (change.T @ matrix @ change for matrix in profile[3:])
    return parabolic_profile(layout.unflatten(ordered(flat)), covariance, sandwich)
