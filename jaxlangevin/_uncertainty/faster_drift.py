"""Whether the data exclude a faster drift under a slower noise.

In a linear system they cannot: a relaxation at the rate r is also one at any faster rate, under a
noise with one more part, of θ = 1/r. A band over all such models would say nothing, so there a
finding says what the band rests on. The bends of a drift do tell its rate, if weakly. So the bands
span a doubled drift that fits clearly better, or about as well as a fitted one that is bent.
"""

from typing import NamedTuple

import numpy as np

from .._likelihoods.constrained import constrained
from .._likelihoods.spectral_likelihood import SpectralLikelihood
from .._model.params import Params
from .._search.candidates import Candidate
from .._search.choices import Choices
from .._search.decisions import Decision, decision
from .._search.grid import regression_at
from .._search.on_samples import Outcome
from .._search.select import minimise_curves
from .._solve.lbfgs import Status
from .._tuning import FASTER_DRIFT, LEVEL, LOST_RATE, OPEN_GAP, TIE
from .profiles import ThetaProfile, held_noise_profile


class FasterDrift(NamedTuple):
    """`is_open` if one fits as well. The bands span the `doubled` one, if there is such."""

    is_open: bool = False
    decisions: tuple[Decision, ...] = ()
    doubled: ThetaProfile | None = None


def _bentness(candidate: Candidate) -> float:
    """By how many standard errors its u departs from a straight line in H, over the samples."""
    nodes, splines = candidate.likelihood.quadrature, candidate.params.splines
    root, big_h = np.sqrt(nodes.weights), nodes.u @ nodes.basis.integral @ splines.coefficients()[0]
    straight, rows = np.c_[root, root * big_h], root[:, None] * nodes.u
    nonlinear = rows - straight @ np.linalg.lstsq(straight, rows, rcond=None)[0]
    variance = (nonlinear @ candidate.of_velocity(candidate.covariance) * nonlinear).sum()
    return float(np.linalg.norm(nonlinear @ splines.velocity) / np.sqrt(abs(variance) + 1e-300))


def _stiffer(weights: np.ndarray) -> np.ndarray:
    """Roughness counts against the drift's spread, so its weight rises with that."""
    return weights * np.r_[FASTER_DRIFT**2, np.ones(len(weights) - 1)]


def _profile_at(
    spectra: SpectralLikelihood, faster: Params, weights: np.ndarray, choices: Choices
) -> ThetaProfile | None:
    """Under the noise that suits these curves."""
    form = regression_at(spectra, faster.splines, choices).richest(rings=True)
    allowed = constrained(spectra, choices.constraint)
    end = minimise_curves(allowed, form.with_curves(faster.splines), weights)
    if (
        end.status != Status.CONVERGED
        or spectra.quadrature.rate(end.parameters.splines) >= LOST_RATE
    ):
        return None
    return held_noise_profile(allowed, end.parameters, weights)


def _best_doubled(
    spectra: SpectralLikelihood, fitted: Params, weights: np.ndarray, choices: Choices
) -> tuple[Params, float] | None:
    """Curves with a faster drift than the `fitted` ones, and the log-likelihood that they gain."""
    recovery = spectra.quadrature.recovery
    baseline = minimise_curves(constrained(spectra, choices.constraint), fitted, weights)
    rate, ends = float(recovery(baseline.parameters.splines)), []
    for added in rate, rate / 2:
        shelved = spectra.shelved(fitted.splines, added, FASTER_DRIFT * added)
        end = minimise_curves(constrained(shelved, choices.constraint), fitted, _stiffer(weights))
        is_faster = recovery(end.parameters.splines) > rate * (1 + FASTER_DRIFT) / 2
        if is_faster and np.isfinite(gain := float(baseline.value - end.value) * spectra.count):
            ends.append((end.parameters, gain))
    return max(ends, key=lambda pair: pair[1], default=None)


@np.errstate(all="ignore")
def try_faster_drift(outcome: Outcome, choices: Choices) -> FasterDrift:
    """A caller who names the noise has settled it. A drift round a circle is never linear."""
    best, spectra = outcome.best, outcome.spectra
    if choices.hidden is not None or spectra is None or spectra.quadrature.basis.ring is not None:
        return FasterDrift()
    fitted = spectra.adopted(outcome.on_spectra)
    # Whitened spectra are exact only near their pilot, and a doubled drift is far from it.
    if spectra.plain:
        spectra = spectra.plain
        if spectra.samples and best.periodogram:
            spectra = spectra.equalised(fitted, best.periodogram)
    fitted = fitted._replace(formula=best.params.formula)
    weights = best.weights * best.likelihood.count / spectra.count
    weights = np.maximum(weights, spectra.least_weights)
    if not (found := _best_doubled(spectra, fitted, weights, choices)):
        return FasterDrift()
    faster, gain = found
    said = "the fitted drift", "a faster drift under a slower noise"
    told = decision("drift", *said, -gain, spectra.name, spectra.dispersion)
    needed = -LEVEL if _bentness(best) > OPEN_GAP else OPEN_GAP**2 / 2
    is_spanned = gain > needed * spectra.dispersion
    doubled = _profile_at(spectra, faster, _stiffer(weights), choices) if is_spanned else None
    return FasterDrift(gain > -TIE * spectra.dispersion, (told,), doubled)
