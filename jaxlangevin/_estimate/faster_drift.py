"""Whether the data exclude a faster drift under a slower noise.

In a linear system they cannot: a relaxation at the rate r is also one at any faster rate, under a
noise with one more part, of θ = 1/r. Only the drift's shape tells the two apart. A band over all
such models would say nothing, so it spans one only if that fits better.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._base.trees import pick, stack
from .._model.constraint import Constraint
from .._model.params import Params
from .._series.chunks import Samples
from .._solve.batches import Solution
from .._solve.lbfgs import Status
from .._tuning import BETTER, FASTER_DRIFTS, LOST_RATE, TIE
from .candidates import Candidate, covariance_of
from .choices import Choices
from .constrained import constrained
from .decisions import Decision, between, decision
from .likelihood import Likelihood
from .moves import Moves
from .profiles import ThetaProfile, parabolic_profile
from .proposal import Proposal
from .select import select
from .spectral_likelihood import SpectralLikelihood


class FasterDrift(NamedTuple):
    """`is_open` if one fits as well. If it fits better, bands span it, as `doubled`; and `pair` has
    the fitted form and the best with a further part, which may have a fair share too.
    """

    is_open: bool = False
    pair: tuple[Candidate, ...] = ()
    decisions: tuple[Decision, ...] = ()
    doubled: tuple[ThetaProfile, ...] = ()


def _with_noise_held(likelihood: Likelihood, start: Params, weights: np.ndarray) -> Solution:
    starts = stack([likelihood.adopted(start)])
    tolerance = likelihood.tolerances.search / likelihood.count
    return pick(likelihood.minimise(starts, weights[None], starts.of_curves(), tolerance), 0)


def _stiffer(weights: np.ndarray) -> np.ndarray:
    """Roughness counts against the drift's spread, so its weight rises with that."""
    return weights * np.r_[FASTER_DRIFTS[0] ** 2, np.ones(len(weights) - 1)]


def _gain(
    spectra: SpectralLikelihood, start: Params, weights: np.ndarray, constraint: Constraint | None
) -> float:
    """Of a drift that is twice as fast, with the noise to match."""
    nodes, factor = spectra.quadrature, FASTER_DRIFTS[0]

    def fitted(likelihood: SpectralLikelihood, weights: np.ndarray) -> tuple[float, float]:
        end = _with_noise_held(constrained(likelihood, constraint), start, weights)
        return float(end.value), float(nodes.recovery(end.parameters.splines))

    (cost, rate), gains = fitted(spectra, weights), []
    for added in (rate, rate / 2):
        other, reached = fitted(spectra.shelved(added, factor * added), _stiffer(weights))
        gains += [(cost - other) * spectra.count] * (reached > rate * (1 + factor) / 2)
    return max(filter(np.isfinite, gains), default=-np.inf)


def _doubled(
    spectra: Likelihood, starts: Iterable[Params], weights: np.ndarray
) -> Iterator[ThetaProfile]:
    """From the first start. Its noise is held, for set free it would run along a flat ridge."""
    for start in islice(starts, 1):
        centre = (end := _with_noise_held(spectra, start, weights)).parameters
        information = spectra.curvature(stack([centre]), weights[None], False)[0] * spectra.count
        is_resolved = spectra.quadrature.rate(centre.splines) < LOST_RATE
        if end.status == Status.CONVERGED and is_resolved and np.isfinite(information).all():
            covariance = covariance_of(information, spectra.directions(centre, centre.of_curves()))
            yield parabolic_profile(centre, covariance, covariance * spectra.dispersion)


def _with_a_part(
    spectra: SpectralLikelihood, start: Params, choices: Choices
) -> tuple[Candidate, Candidate] | None:
    """The fitted form, and the best that has a further OU part and a clearly faster drift."""
    allowed = constrained(spectra, choices.constraint)
    if not (own := select(allowed, [start], choices).candidates):
        return None
    nodes, moves = spectra.quadrature, Moves(spectra, choices)
    least = nodes.recovery(own[0].params.splines) * FASTER_DRIFTS[0] ** (1 / 3)

    def admits(params: Params) -> bool:
        is_resolved = nodes.rate(params.splines) < LOST_RATE
        return is_resolved and nodes.recovery(params.splines) > least and moves.admits(params)

    found = select(allowed, moves.slower_noises(own[0]), choices, admits=admits).candidates
    return next(((own[0], c) for c in found if c.converged and admits(c.params)), None)


def try_faster_drift(
    best: Candidate, proposal: Proposal, samples: Samples | None, choices: Choices
) -> FasterDrift:
    """A caller who names the noise has settled it. A drift round a circle is never linear."""
    is_circle = best.likelihood.quadrature.basis.ring is not None
    if choices.hidden is not None or is_circle or proposal.spectral is None:
        return FasterDrift()
    spectra, start = proposal.spectra_around(best, samples)
    constraint = choices.constraint and choices.constraint.in_steps_of(proposal.stride)
    start = spectra.adopted(start)._replace(formula=start.formula)
    weights = np.maximum(
        best.weights * best.likelihood.count / spectra.count, spectra.least_weights
    )
    with np.errstate(all="ignore"):
        if (gain := _gain(spectra, start, weights, constraint)) == -np.inf:
            return FasterDrift()
    said = "the fitted drift", "a faster drift under a slower noise"
    decisions: tuple[Decision, ...] = (
        decision("drift", *said, -gain, spectra.name, spectra.dispersion),
    )
    is_open = gain > -TIE * spectra.dispersion
    # Errors are in the steps of the spectra, which must be the record's.
    if gain < BETTER * spectra.dispersion or proposal.stride != 1:
        return FasterDrift(is_open, (), decisions)
    starts = Moves(spectra, choices).slower_noises(replace(best, params=start))
    doubled, pair = (
        _doubled(constrained(spectra, constraint), starts, _stiffer(weights)),
        _with_a_part(spectra, start, choices),
    )
    decisions += (between(*pair),) if pair else ()
    return FasterDrift(is_open, pair or (), decisions, tuple(doubled))
