"""Which of some minima is preferred, and which others may yet win."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._likelihoods.likelihood import FILTERS_BIAS, Likelihood, trapezoid_bias
from .._model.params import Params
from .._model.sensor import SHARP_SENSOR
from .._tuning import (
    CONTENDING,
    FAIR_SHARE,
    LOST_RATE,
    MOST_CONTENDERS,
    OPEN_GAP,
    PARAMETER_PENALTY,
    TIE,
)
from .candidates import Basins, Candidate, log_thetas
from .choices import Choices, Spec


def complexity_penalty(
    likelihood: Likelihood, spec: Spec, params: Params, rivals_error: float = 0
) -> float:
    """The penalty on the log evidence for the parameters of a model's noise and sensor.

    Each costs max(4 φ, N b²/2): more than it gains by chance at the overdispersion φ, and more than
    it could gain by fitting the likelihood's discretisation bias b. That bias grows with the
    drift's rate, so a drift that acts within a step must win by far.
    """
    misfit, rivals = likelihood.count * np.square([likelihood.misfit(params), rivals_error]) / 2
    each = max(PARAMETER_PENALTY * likelihood.dispersion + rivals, misfit)
    return (spec.size - 1) * each  # D2's level is free


def score(candidate: Candidate, rivals_error: float = 0) -> float:
    """A coupling is charged as a parameter, since a noise that both share can stand in for it."""
    penalty = complexity_penalty(
        candidate.likelihood, candidate.spec, candidate.params, rivals_error
    )
    return candidate.evidence - penalty - PARAMETER_PENALTY * candidate.couplings


def step_error(candidate: Candidate) -> float:
    """Its likelihood's own error, without the share that gaps add."""
    return min(candidate.likelihood.misfit(candidate.params), trapezoid_bias(candidate.rate))


def _charged_error(smaller: Candidate) -> float:
    """What larger models pay for of its error. Where the steps are coarse, the samples decide."""
    return min(step_error(smaller), FILTERS_BIAS)


def _simplest(best: Candidate, others: list[Candidate]) -> Candidate:
    """The first smaller model stays if the `best` may have gained by fitting its error.

    A further part can take over some of the drift's rate, and with it some of that error.
    """
    smaller = next((c for c in others if c.spec.size < best.spec.size), None)
    if smaller is None:
        return best
    error = _charged_error(smaller)
    return _simplest(smaller, others) if score(smaller, error) > score(best, error) else best


def _has_no_memory(candidate: Candidate) -> bool:
    """Independent samples look so. No step can err for them, so they owe no penalty for that."""
    return candidate.rate > 2 * LOST_RATE and candidate.steps < 1


def ranked(candidates: Iterable[Candidate], choices: Choices) -> list[Candidate]:
    """The rule of preference: the highest score; and in a tie within its form, the fastest noise.

    Before that come a model that has all the parts asked for, and a search that converged. One that
    did not may be running away along a direction that a handful of samples leave free.
    A model that the likelihood does not see counts only if there is no other.
    """
    everything = [*candidates]
    seen = [c for c in everything if c.likelihood.sees(c.params)]
    order = sorted(
        seen if any(c.converged for c in seen) else everything,
        key=lambda c: (len(choices.lacking(c.spec)), not c.converged, -score(c)),
    )
    basins = Basins()
    if not (kept := [c for c in order if basins.add(c.spec, c.params)]):
        return []
    # The plainest noise, with or without the sensor's, stays unless the data reject it. Behind an
    # exposure or a steep filter the lags were never fitted, so there it has no such claim.
    whole = [c for c in kept if c.converged and not choices.lacking(c.spec)]
    best, is_sharp = _simplest(kept[0], whole), kept[0].likelihood.sensor_spec == SHARP_SENSOR
    top = next((c for c in whole if c.spec.is_plain and is_sharp), best)
    is_close = score(top) > score(best) - 2 * PARAMETER_PENALTY or _has_no_memory(top)
    top = top if is_close and top.evidence > best.evidence - PARAMETER_PENALTY else best
    least = score(top) - TIE * top.likelihood.dispersion
    tied = (c for c in kept if c.spec == top.spec and c.converged and score(c) > least)
    first = min(tied, key=lambda c: log_thetas(c.params.noise).sum(), default=top)
    return [first, *(c for c in kept if c is not first and c.converged >= first.converged)]


def contenders(candidates: Sequence[Candidate], choices: Choices) -> list[Candidate]:
    """Of ranked candidates, those that may yet win.

    A larger one must earn its penalty, not counting the share that gaps add to it; or half of that,
    if one further part gives it another drift.
    """
    best = candidates[0]

    def contends(other: Candidate) -> bool:
        if (more := other.size - best.size) > 0:
            error = max(step_error(other), _charged_error(best))
            penalty = PARAMETER_PENALTY + other.likelihood.count * error**2 / 2
            earned = (other.evidence - best.evidence) / (more * penalty)
            return earned > 1 or (
                earned > 0.5 and more <= 2 and best.errors_from(other) > FAIR_SHARE
            )
        is_near = score(best) - score(other) < CONTENDING * best.likelihood.dispersion
        return is_near and not choices.lacking(other.spec)

    return [best, *filter(contends, candidates[1:])][:MOST_CONTENDERS]


def is_resolved(best: Candidate, other: Candidate) -> bool:
    """Whether the sampling resolves the drift of the `other`, as an alternative to the `best`.

    A mirror image has the rate 1/θ. So a θ that may be zero has one of any rate, which is no news.
    """
    if other.rate <= max(LOST_RATE, best.rate):
        return True
    axis, is_image = best.params.theta_axis(), other.spec == best.spec and not best.spec.is_sum
    lowest = best.steps * np.exp(-OPEN_GAP * np.sqrt(axis @ best.covariance @ axis))
    return is_image and lowest > 1 / (2 * LOST_RATE)
