"""The estimator of two variables. A screen proposes, and the whole likelihood decides."""

from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.trees import layout_of
from .._likelihoods.constrained import constrained
from .._likelihoods.joint_likelihood import JointLikelihood
from .._likelihoods.screen import Screen
from .._model.pair import JointParams
from .._model.params import Params
from .._search.candidates import Basins, Candidate
from .._search.decisions import Decision
from .._search.joint_choices import JointChoices
from .._search.joint_moves import JointMoves
from .._search.on_moments import require_noise, required
from .._search.ranking import contenders, ranked, score
from .._search.residuals import departs
from .._search.select import Selection, common_weights, decided, minima, select
from .._tuning import MOST_SCREENS
from .._uncertainty.common_cause import try_common_cause
from .._uncertainty.dilution import dilution, undiluted
from .._uncertainty.hypothesis import NO_HYPOTHESIS, Hypothesis
from .._uncertainty.parameters import hypothesis_of
from .._uncertainty.profiles import ThetaProfile, allowing_for, profile_of
from .._uncertainty.rejection import score_tests
from .conclusion import Rival, rivals_of

MOST_ROUNDS = 12
"""More than the parts and the measurement noises of both variables together."""


class JointEstimate(NamedTuple):
    """The `profiles` begin with those of the `best`: one along each θ that it has. Their `velocity`
    weights the B-splines, as does `u`.
    """

    best: Candidate
    rivals: list[Rival]
    decisions: list[Decision]
    profiles: list[ThetaProfile]
    hypothesis: Hypothesis
    u: Float[Array, "2 U"]
    assumes_no_driver: bool  # whether a shared driver in the place of a coupling fits as well


def _decided(screen: Screen, proposed: list[Candidate], choices: Any) -> Selection:
    """A sensor's noise is taken as the same everywhere. If it is far from that, no minimum holds,
    and it is taken as proportional to the hidden noise.
    """
    starts, whole = [screen.lifted(c.params) for c in proposed], screen.whole
    if (shares := screen.terms.sensor_shares(proposed[0].params)).any():
        found = select(whole.on(whole.terms._replace(sensed=shares)), starts, choices)
        if found.candidates and found.candidates[0].converged:
            return found
    return required(select(whole.on(whole.terms), starts, choices))


def _explored(screen: Screen, starts: list[Params], moves: JointMoves, choices: Any) -> Selection:
    """From the `starts`, and then from the neighbours of the best, for as long as that gains."""
    weights = common_weights(screen, choices)
    pool = ranked(minima(screen, starts, weights, choices, moves.admits), choices)
    for _ in range(MOST_ROUNDS if pool else 0):
        best = pool[0]
        more = minima(screen, moves.everywhere(best), weights, choices, moves.admits)
        pool = ranked(pool + more, choices)
        if pool[0].spec == best.spec and score(pool[0]) < score(best) + 1:
            break
    return decided(pool, choices)


def _search(likelihood: JointLikelihood, choices: Any, advance: Callable[[], Any]) -> Selection:
    """Each round screens around the best so far, until that proposes nothing new."""
    screen, tried = Screen(likelihood), Basins()
    for k in (0, 1):
        require_noise(screen.quadrature.along(k))
    unnamed = choices._replace(each=[own._replace(hidden=None) for own in choices.each])
    moves = JointMoves(screen, choices)
    firsts = required(select(screen, moves.firsts(), unnamed, moves.admits)).candidates
    mixed = moves.with_mixings(firsts)
    pilot = required(select(screen, mixed, unnamed, moves.admits)).candidates[0]
    found = _decided(screen, [pilot], unnamed)
    if not np.any(pilot.params.sensor.sd):  # whose share a flat h has only roughly
        tried.add(pilot.spec, found.candidates[0].params)
    for _ in range(MOST_SCREENS):
        advance()
        best = found.candidates[0]
        moves = JointMoves(screen := Screen(likelihood, best.params.splines), choices)
        starts = [screen.lowered(c.params) for c in found.candidates]
        proposed = required(_explored(screen, starts, moves, choices))
        near = contenders(proposed.candidates, choices)
        if any([tried.add(c.spec, c.params) for c in near]):
            found = _decided(screen, near, choices)
        if not Basins([best]).add(found.candidates[0].spec, found.candidates[0].params):
            break
    pairs = zip_longest(proposed.decisions, proposed.candidates[1:])
    return found._replace(decisions=found.decisions + [d for d, c in pairs if c not in near])


def _under_constraint(found: Selection, choices: Any) -> Selection:
    first = found.candidates[0]
    likelihood = constrained(first.likelihood, choices.constraint)
    own = required(select(likelihood, [c.params for c in found.candidates], choices, like=first))
    return own._replace(decisions=[d for d in found.decisions if d.subject != "basin"] + own[1])


def _profiles(
    candidate: Candidate, holds: bool, traced: bool, factor: float = 1.0
) -> list[ThetaProfile]:
    params: Any = candidate.params
    sandwich = allowing_for(candidate, bias := sum(candidate.bias[:2]), holds)
    sandwich = sandwich + (factor - 1) * candidate.covariance
    leads = np.flatnonzero([*params.noise.coloured, params.noise.driver.is_present]).tolist() or [0]
    each = (replace(candidate, params=params.led_by(k)) for k in leads)
    return [undiluted(profile_of(own, sandwich, bias, traced), candidate) for own in each]


def _in_splines(profile: ThetaProfile, modes: Float[Array, "U U"]) -> ThetaProfile:
    def turned(params: Params) -> Params:
        splines = params.splines
        return params._replace(splines=splines._replace(velocity=splines.velocity @ modes))

    points, roots, centre, *covariances = profile
    layout = layout_of(centre)
    change = layout.flatten(turned(layout.unflatten(np.eye(layout.size))))
    covariances = [change.T @ own @ change for own in covariances]
    return ThetaProfile(turned(points), roots, turned(centre), *covariances)


def estimate_joint(
    likelihood: JointLikelihood, choices: JointChoices, advance: Callable[[], Any]
) -> JointEstimate:
    found, hypothesis = _search(likelihood, choices, advance), NO_HYPOTHESIS
    if constraint := choices.constraint:
        found = _under_constraint(found, choices)
    best, rivals = found.candidates[0], [*rivals_of(found.candidates)]
    holds, decisions = not (best.is_broken or departs(best)), found.decisions
    profiles = _profiles(best, holds, best.converged)
    # Measuring the scores takes a pass, so the rivals are widened as the best one's drift was.
    wider = best.drift_error(profiles[0].sandwich) / best.drift_error(best.covariance)
    factor = wider**2 if wider > 1 and not holds else 1.0
    for other in (rival.candidate for rival in rivals if rival.is_open):
        own = _profiles(other, True, other.spec == best.spec and other.converged, factor)
        profiles += [profile for profile in own if profile.has_errors]
    cause = try_common_cause(best, choices)
    if cause.driven:
        profiles.append(cause.driven)
    if constraint:
        pull = dilution(best) @ layout_of(best.params).flatten(best.params)
        tests = (*score_tests(best, constraint, holds, sum(best.bias[:2]), pull),)
        hypothesis = hypothesis_of(best, profiles, constraint)._replace(tests=tests)
        decisions += [test.as_decision(likelihood.name) for test in tests]
        profiles = [profile.bare() for profile in profiles]
    nodes = likelihood.quadrature
    u = nodes.coefficients(cast(JointParams, profiles[0].centre).with_noise(delay=0.0))[1]
    profiles = [_in_splines(profile, nodes.modes) for profile in profiles]
    return JointEstimate(best, rivals, decisions, profiles, hypothesis, u, cause.is_open)
