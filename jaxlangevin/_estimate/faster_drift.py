"""Whether the data exclude a faster drift under a slower noise.

In a linear system they cannot: a relaxation at the rate r is also one at any faster rate, under a
noise with one more part, of θ = 1/r. Only the drift's shape tells the two apart. A band over all
such models would say nothing, so it spans one only if that fits clearly better.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.trees import pick, stack
from .._model.params import Params
from .._solve.batches import Solution
from .._solve.lbfgs import Status
from .._tuning import BETTER, FASTER_DRIFT, LOST_RATE, OPEN_GAP, TIE
from .candidates import Candidate, covariance_of
from .choices import Choices
from .constrained import constrained
from .decisions import Decision, between, decision
from .grid import regression_at
from .likelihood import Likelihood
from .on_samples import Outcome
from .profiles import ThetaProfile, parabolic_profile
from .select import select
from .spectral_likelihood import SpectralLikelihood
from .whitened_spectra import WhitenedSpectra


class FasterDrift(NamedTuple):
    """`is_open` if one fits as well. If it fits better, `pair` has the fitted form and the grid's
    best with a faster drift, which may have a fair share. If clearly so, the bands span `doubled`.
    """

    is_open: bool = False
    decisions: tuple[Decision, ...] = ()
    doubled: ThetaProfile | None = None
    pair: Sequence[Candidate] = ()


def _with_noise_held(likelihood: Likelihood, start: Params, weights: np.ndarray) -> Solution:
    starts = stack([likelihood.adopted(start)])
    tolerance = likelihood.tolerances.search / likelihood.count
    return pick(likelihood.minimise(starts, weights[None], starts.of_curves(), tolerance), 0)


def _doubled(
    spectra: SpectralLikelihood, faster: Params, weights: np.ndarray, choices: Choices
) -> ThetaProfile | None:
    """Under the noise that suits these curves. Set free, that would run along a flat ridge."""
    form = regression_at(spectra, faster.splines, choices).richest(rings=True)
    allowed = constrained(spectra, choices.constraint)
    centre = (
        end := _with_noise_held(allowed, form.with_curves(faster.splines), weights)
    ).parameters
    information = allowed.curvature(stack([centre]), weights[None], False)[0] * spectra.count
    is_resolved = spectra.quadrature.rate(centre.splines) < LOST_RATE
    if not (end.status == Status.CONVERGED and is_resolved and np.isfinite(information).all()):
        return None
    covariance = covariance_of(information, allowed.directions(centre, centre.of_curves()))
    return parabolic_profile(centre, covariance, covariance * spectra.dispersion)


def _on_grid(best: Candidate, grid: Sequence[Candidate], choices: Choices) -> list[Candidate]:
    """The fitted form, and the best that has one more OU part and a clearly faster drift."""
    recovery = best.likelihood.quadrature.recovery
    least = recovery(best.params.splines) * FASTER_DRIFT ** (1 / 3)
    is_faster = {c: recovery(c.params.splines) > least and c.rate < LOST_RATE for c in grid}
    same = [c for c in grid if c.spec == best.spec and not is_faster[c]]
    larger = [c for c in grid if is_faster[c] and 0 < c.spec.size - best.spec.size <= 2]
    if not (same and larger):
        return []
    allowed = constrained(same[0].likelihood, choices.constraint)
    each = (select(allowed, [c.params], choices, like=c).candidates for c in (same[0], larger[0]))
    pair = [found[0] for found in each if found and found[0].converged]
    return pair if len(pair) == 2 else []


def try_faster_drift(outcome: Outcome, choices: Choices) -> FasterDrift:
    """A caller who names the noise has settled it. A drift round a circle is never linear."""
    best, spectra = outcome.found.candidates[0], outcome.nearby.spectra
    if choices.hidden is not None or spectra is None or spectra.quadrature.basis.ring is not None:
        return FasterDrift()
    # Whitened spectra are exact only near their pilot, and a doubled drift is far from it.
    if isinstance(spectra, WhitenedSpectra):
        spectra = spectra.plain or spectra
    start = spectra.adopted(outcome.sensed)
    if outcome.nearby.has_windows and spectra.samples and best.periodogram:
        spectra = spectra.equalised(start, best.periodogram)
    start = start._replace(formula=best.params.formula)
    weights = best.weights * best.likelihood.count / spectra.count
    weights = np.maximum(weights, spectra.least_weights)
    # Roughness counts against the drift's spread, so its weight rises with that.
    stiffer = weights * np.r_[FASTER_DRIFT**2, np.ones(len(weights) - 1)]
    recovery = spectra.quadrature.recovery
    with np.errstate(all="ignore"):
        fitted = _with_noise_held(constrained(spectra, choices.constraint), start, weights)
        rate = float(recovery(fitted.parameters.splines))
        shelves = (
            spectra.shelved(start.splines, added, FASTER_DRIFT * added)
            for added in (rate, rate / 2)
        )
        ends = [
            _with_noise_held(constrained(s, choices.constraint), start, stiffer) for s in shelves
        ]
        least = rate * (1 + FASTER_DRIFT) / 2
        ends = [e for e in ends if np.isfinite(e.value) and recovery(e.parameters.splines) > least]
        if not ends or not np.isfinite(fitted.value):
            return FasterDrift()
        faster = min(ends, key=lambda end: end.value)
        gain = float(fitted.value - faster.value) * spectra.count
    said = "the fitted drift", "a faster drift under a slower noise"
    told = decision("drift", *said, -gain, spectra.name, spectra.dispersion)
    if gain < BETTER * spectra.dispersion:
        return FasterDrift(gain > -TIE * spectra.dispersion, (told,))
    is_clear = 2 * gain > OPEN_GAP**2 * spectra.dispersion
    with np.errstate(all="ignore"):
        doubled = _doubled(spectra, faster.parameters, stiffer, choices) if is_clear else None
    pair = _on_grid(best, outcome.nearby.grid, choices)
    return FasterDrift(True, (told, between(*pair)) if pair else (told,), doubled, pair)
