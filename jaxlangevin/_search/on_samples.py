"""The last word: the few best of the moments, on the likelihood of the samples.

It runs under heavy shocks, which have no moments, and where the moments' bias matters.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._likelihoods.blocks import Plan, lanes_within
from .._likelihoods.likelihood import FILTERS_BIAS, trapezoid_bias
from .._likelihoods.spectral_likelihood import SpectralLikelihood
from .._model.noise import OrnsteinUhlenbeck
from .._model.params import Params
from .._model.sensor import Sensor
from .._model.shocks import HeavyShocks, Shocks
from .._series.chunks import Samples
from .._tuning import COARSE_RATE, FAIR_SHARE, LOST_RATE, TIE
from .candidates import Candidate
from .choices import Choices
from .decisions import Decision
from .euler import shows_steps, try_euler
from .filtering import Filtering
from .on_moments import Proposal, at_strength, required
from .ranking import contenders
from .residuals import seems_heavy
from .select import Selection
from .shortlist import shortlist


class Outcome(NamedTuple):
    """`kalman` is "used", "failed", "needless" or, if it would have mattered, "skipped"; or
    "unfit", if it cannot take the model.

    `spectra` are those that were searched last, and `on_spectra` is the best model as they see it.
    """

    found: Selection
    kalman: str
    spectra: SpectralLikelihood | None
    on_spectra: Params

    @property
    def best(self) -> Candidate:
        return self.found.candidates[0]


def _standard_error(candidate: Candidate) -> float:
    """The smaller relative error of θ and of the drift, since the bias falls on both."""
    params, quadrature = candidate.params, candidate.likelihood.quadrature
    of_drift = candidate.drift_error(candidate.covariance) ** 2
    velocity = np.ravel(params.splines.velocity)
    size = velocity @ quadrature.drift_square() @ velocity
    of_theta = params.theta_axis() @ candidate.covariance @ params.theta_axis()
    return float(np.sqrt(min(of_theta or np.inf, of_drift / max(size, 1e-300))))


def is_biased(candidate: Candidate) -> bool:
    """Whether it has a bias that matters, and that the Kalman filter would remove.

    Less than the filter's own never counts, or a long, clean record would always pay for it.
    """
    bias = sum(candidate.bias)
    return bias > FILTERS_BIAS and bias > FAIR_SHARE * _standard_error(candidate)


def _without_kalman(best: Candidate) -> str:
    return "skipped" if is_biased(best) else "needless"


def _as_proposed(proposal: Proposal, decisions: Sequence[Decision] = ()) -> Outcome:
    found = proposal.found._replace(decisions=[*proposal.found.decisions, *decisions])
    return Outcome(found, _without_kalman(proposal.best), proposal.spectra, proposal.best.params)


def _needs_kalman(proposal: Proposal, samples: Samples, choices: Choices) -> bool:
    """A Kalman filter cannot leave out the frequencies that the caller has."""
    if not proposal.has_windows or (choices.scheme == "euler" and choices.noise):
        return True
    if choices.kalman is not None:
        return choices.kalman
    if choices.sensor_spec.has_edge:
        return False
    best, *rivals = shortlist(proposal.found, choices)
    is_contested = any(
        r.rate > COARSE_RATE and abs(r.evidence - best.evidence) > TIE for r in rivals
    )
    if is_contested and not best.likelihood.sensor_spec.has_edge:
        return True  # where a drift acts within a step, the moments cannot rank it
    if 2 * best.likelihood.count < samples.samples:  # gaps may leave few windows
        scored = lanes_within(proposal.space, samples, Plan())[0].scored.sum()
        return 2 * best.likelihood.count < scored or is_biased(best)
    return is_biased(best)


def _as_euler_steps(found: Selection, samples: Samples, choices: Choices) -> Selection:
    """Measurement noise, heavy shocks and gaps hide such steps from the lags."""
    best = found.candidates[0]
    if choices.scheme or best.likelihood.scheme == "euler" or not shows_steps(best):
        return found
    noise, sensor = OrnsteinUhlenbeck(best.params.log_theta), Sensor(best.params.sensor.sd)
    return try_euler(found, [best.params._replace(noise=noise, sensor=sensor)], samples, choices)


def _may_be_heavy(proposal: Proposal, choices: Choices) -> bool:
    """Without windows there are no residuals yet, and behind an edge some of each is made up."""
    if choices.shocks is not None:
        return choices.shocks == "heavy"
    has_edge = proposal.best.likelihood.sensor_spec.has_edge
    return not proposal.has_windows or has_edge or seems_heavy(proposal.best)


def _fitted(filtering: Filtering, proposal: Proposal, shocks: Shocks | HeavyShocks) -> Selection:
    """Heavy shocks make the errors smaller, so a bias may matter only once they are fitted."""
    choices = filtering.choices
    found = filtering.fitted(shortlist(proposal.found, choices), shocks)
    may_run = choices.kalman is None and not choices.sensor_spec.has_edge
    if may_run and not filtering.by_kalman and found.candidates and is_biased(found.candidates[0]):
        filtering.by_kalman = True
        return filtering.fitted(contenders(found.candidates, choices), shocks)
    return found


def refine(
    proposal: Proposal, samples: Samples | None, choices: Choices, tick: Callable[[], object]
) -> Outcome:
    """If a Kalman filter finds no minimum within its range, it is left out."""
    if samples is None:
        return _as_proposed(proposal)
    needs_kalman = _needs_kalman(proposal, samples, choices)
    may_be_heavy = _may_be_heavy(proposal, choices)
    if not (needs_kalman or may_be_heavy):
        return _as_proposed(proposal)
    first = proposal.best
    if (choices.scheme or first.likelihood.scheme) == "euler":
        choices = choices._replace(hidden=("ou",), noise=choices.noise or False)
    filtering = Filtering(proposal, samples, choices, tick, needs_kalman)
    shocks, of_shocks = filtering.shocks_at(first) if may_be_heavy else (Shocks(), [])
    if not (needs_kalman or shocks.is_heavy):
        return _as_proposed(proposal, of_shocks)

    latest, spectra = proposal, proposal.spectra
    if isinstance(shocks, HeavyShocks) and shocks.wanders and spectra and spectra.can_be_whitened:
        latest = at_strength(proposal, filtering.strength_at(first.params, shocks), choices)
    found = _fitted(filtering, latest, shocks)
    if found.candidates and shocks.is_heavy and filtering.by_kalman:
        # The errors of a start that gaps have biased can pass for heavy shocks.
        again, said = filtering.shocks_at(found.candidates[0])
        if not again.is_heavy:
            shocks, of_shocks = again, said
            found = filtering.fitted(contenders(found.candidates, choices), shocks)
    if filtering.by_kalman and proposal.has_windows and not _is_valid(found):
        noise = None if choices.scheme == "euler" else choices.noise
        without = refine(proposal, samples, choices._replace(kalman=False, noise=noise), tick)
        return without._replace(kalman="failed")
    is_noisy = np.any(required(found).candidates[0].params.sensor.sd)
    if is_noisy or shocks.is_heavy or not proposal.has_windows:
        found = _as_euler_steps(found, filtering.samples, choices)

    best = found.candidates[0]
    decisions = dict.fromkeys([*latest.found.decisions, *of_shocks, *found.decisions])
    return Outcome(
        Selection(found.candidates, [*decisions]),
        "used" if filtering.by_kalman else _without_kalman(best),
        latest.spectra,
        (first if first.likelihood.sensor_spec.has_edge else best).params,
    )


def _is_valid(found: Selection) -> bool:
    """On data far from the model, extreme curves can lead a Kalman filter out of its range."""
    if not found.candidates or not (best := found.candidates[0]).converged:
        return False
    return best.likelihood.misfit(best.params) < trapezoid_bias(LOST_RATE)
