"""Two variables: the spectra propose, and where their bias matters, the samples decide."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.trees import layout_of
from .._likelihoods.constrained import constrained
from .._likelihoods.plane_likelihood import JointLikelihood
from .._likelihoods.reduced_basis import ReducedBasis
from .._model.pair import JointParams
from .._model.params import Params
from .._model.shocks import HeavyShocks
from .._search.candidates import Basins, Candidate
from .._search.decisions import Decision
from .._search.on_moments import Proposal, require_noise, required
from .._search.on_samples import Outcome, refine
from .._search.pair_choices import JointChoices
from .._search.pair_starts import JointMoves, nearest_forms
from .._search.ranking import contenders, ranked, score
from .._search.select import Selection, common_weights, decided, minima, select
from .._series.chunks import Samples
from .._tuning import MOST_PILOTS, UNEVEN_SLACK
from .._uncertainty.common_cause import try_common_cause
from .._uncertainty.hypothesis import NO_HYPOTHESIS, Hypothesis
from .._uncertainty.parameters import hypothesis_of
from .._uncertainty.profiles import ThetaProfile
from .conclusion import Rival, conclude

MOST_ROUNDS = 12
"""More than the parts and the measurement noises of both variables together."""


class JointEstimate(NamedTuple):
    """The `profiles` begin with those of the `best`: one along each θ that it has. Their `velocity`
    weights the B-splines, as does `u`.
    """

    best: Candidate
    rivals: list[Rival]
    decisions: list[Decision]
    profiles: tuple[ThetaProfile, ...]
    hypothesis: Hypothesis
    u: Float[Array, "2 U"]
    shocks: HeavyShocks | None  # with a row for each variable
    kalman: str  # as in `Outcome`
    spectra: JointLikelihood
    assumes_no_driver: bool  # whether a shared driver in the place of a coupling fits as well


def _decided(reduced: ReducedBasis, proposed: list[Candidate], choices: Any) -> Selection:
    return required(select(reduced.whole, [reduced.lifted(c.params) for c in proposed], choices))


def _explored(
    reduced: ReducedBasis, starts: list[Params], moves: JointMoves, choices: Any
) -> Selection:
    """From the `starts`, and then from the neighbours of the best, for as long as that gains."""
    weights = common_weights(reduced, choices)
    pool = ranked(minima(reduced, starts, weights, choices, moves.admits), choices)
    for _ in range(MOST_ROUNDS if pool else 0):
        best = pool[0]
        more = minima(reduced, moves.everywhere(best), weights, choices, moves.admits)
        pool = ranked(pool + more, choices)
        if pool[0].spec == best.spec and score(pool[0]) < score(best) + 1:
            break
    return decided(pool, choices)


def _search(likelihood: JointLikelihood, choices: Any, advance: Callable[[], Any]) -> Selection:
    """Each round searches a reduced basis around the best so far, until nothing new is found."""
    reduced, tried = ReducedBasis(likelihood), Basins()
    for k in (0, 1):
        require_noise(reduced.quadrature.along(k))
    unnamed = choices._replace(each=[settled._replace(hidden=None) for settled in choices.each])
    moves = JointMoves(reduced, choices)
    firsts = required(select(reduced, moves.firsts(), unnamed, moves.admits)).candidates
    mixed = moves.with_mixings(firsts)
    pilot = required(select(reduced, mixed, unnamed, moves.admits)).candidates[0]
    found = _decided(reduced, [pilot], unnamed)
    tried.add(pilot.spec, found.candidates[0].params)
    for _ in range(MOST_PILOTS):
        advance()
        best = found.candidates[0]
        moves = JointMoves(reduced := ReducedBasis(likelihood, best.params.splines), choices)
        starts = [reduced.lowered(c.params) for c in found.candidates]
        proposed = required(_explored(reduced, starts, moves, choices))
        near = contenders(proposed.candidates, choices)
        if any([tried.add(c.spec, c.params) for c in near]):
            found = _decided(reduced, near, choices)
        if not Basins([best]).add(found.candidates[0].spec, found.candidates[0].params):
            break
    pairs = zip_longest(proposed.decisions, proposed.candidates[1:])
    return found._replace(decisions=found.decisions + [d for d, c in pairs if c not in near])


def _under_constraint(found: Selection, choices: Any) -> Selection:
    first = found.candidates[0]
    likelihood = constrained(first.likelihood, choices.constraint)
    tied = required(select(likelihood, [c.params for c in found.candidates], choices, like=first))
    return tied._replace(decisions=[d for d in found.decisions if d.subject != "basin"] + tied[1])


def _in_splines(profile: ThetaProfile, modes: Float[Array, "U U"]) -> ThetaProfile:
    def turned(params: Params) -> Params:
        splines = params.splines
        return params._replace(splines=splines._replace(velocity=splines.velocity @ modes))

    points, roots, centre, *covariances = profile
    layout = layout_of(centre)
    change = layout.flatten(turned(layout.unflatten(np.eye(layout.size))))
    covariances = [change.T @ covariance @ change for covariance in covariances]
    return ThetaProfile(turned(points), roots, turned(centre), *covariances)


def _on_samples(
    found: Selection, samples: Samples, choices: Any, advance: Callable[[], Any]
) -> Outcome:
    """The filter has no delay, and the same sensor everywhere. Other fits stay as they are."""
    best: Any = found.candidates[0]
    is_even = best.likelihood.quadrature.allows(best.params.sensor)
    if best.spec.has_delay or not (is_even or choices.kalman):
        outcome = refine(Proposal(found), None, choices, advance)
        return outcome._replace(kalman="unfit") if outcome.kalman == "skipped" else outcome

    def prompt(candidates: Sequence[Any]) -> list[Candidate]:
        return [candidate for candidate in candidates if not candidate.spec.has_delay]

    found = found._replace(candidates=prompt(found.candidates), others=prompt(found.others))
    if samples.uneven:
        return refine(Proposal(found, None, False, nearest_forms), samples, choices, advance)
    return refine(Proposal(found), samples, choices, advance)


def estimate_joint(
    spectra: JointLikelihood, samples: Samples, choices: JointChoices, advance: Callable[[], Any]
) -> JointEstimate:
    """Uneven samples have the `spectra` of an interpolated copy, which hides a noise's form."""
    on_spectra, hypothesis = choices, NO_HYPOTHESIS
    if samples.uneven:
        on_spectra, spectra.slack = choices.of_one_part(), UNEVEN_SLACK * spectra.count
    proposed = _search(spectra, on_spectra, advance)
    if constraint := choices.constraint:
        proposed = _under_constraint(proposed, on_spectra)
    outcome = _on_samples(proposed, samples, choices, advance)
    cause = try_common_cause(proposed.candidates[0], choices)
    best, rivals, decisions, profiles, kalman, tests = conclude(outcome, [cause.driven], constraint)
    if constraint:
        hypothesis = hypothesis_of(best, profiles, constraint)._replace(tests=tests)
    nodes, shocks = spectra.quadrature, cast(HeavyShocks, profiles[0].centre.shocks) or None
    u = nodes.coefficients(cast(JointParams, profiles[0].centre).with_noise(delay=0.0))[1]
    profiles = (*(_in_splines(profile.bare(shocks=False), nodes.modes) for profile in profiles),)
    return JointEstimate(
        best, rivals, decisions, profiles, hypothesis, u, shocks, kalman, spectra, cause.is_open
    )
