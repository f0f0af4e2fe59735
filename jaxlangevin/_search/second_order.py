"""Whether an equation with inertia describes a record better than the first order does.

The question costs a second pass over the samples, so it is asked only of a record that rings, or
whose residuals depend on its velocity.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._likelihoods.likelihood import Pointwise
from .._likelihoods.plain_spectra import PlainSpectra
from .._likelihoods.spectral_likelihood import SpectralLikelihood
from .._model.basis import FIRST, SECOND
from .._moments.compute import with_spectra
from .._series.chunks import Samples
from .._series.views import excerpt, in_one_array
from .._tuning import CHANCE, CONTENDING, LOST_RATE, PARAMETER_PENALTY, SWING
from .candidates import Candidate
from .choices import Choices
from .decisions import Decision, decision
from .grid import search
from .on_moments import Data, Proposal
from .select import select

GLANCE = 2**17
"""The samples in which a cause to ask is sought."""


class InertiaTest(NamedTuple):
    """`gain` is in log-likelihood, with the degrees of freedom of both allowed for."""

    gain: float = 0.0
    is_better: bool = False
    decisions: tuple[Decision, ...] = ()


def _rings(samples: Samples) -> bool:
    """Whether, over some length, a move tends to be undone by the next but one."""
    x = in_one_array(excerpt(samples, GLANCE))
    for lag in np.unique(np.geomspace(1, max(len(x) / 64, 1), 24).astype(int)):
        moves = np.diff(x[::lag])
        pairs = np.array([moves[:-2], moves[2:]])
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        bound = -SWING - CHANCE / 2 / np.sqrt(pairs.shape[1] + 1)
        if pairs[0] @ pairs[1] < bound * (pairs**2).sum() / 2:
            return True
    return False


def _velocitys_gain(pointwise: Pointwise) -> float:
    """What a friction would gain, by a regression of the residuals on velocities times curves."""
    e, x = pointwise.residuals[:GLANCE], pointwise.values[:GLANCE]
    if len(e) < 64 or not np.isfinite(e).all():
        return 0.0
    place = np.clip((x[16:-1] - x.mean()) / x.std(), -2.5, 2.5) / 2.5
    curves = np.polynomial.legendre.legvander(place, 4).T
    design = np.vstack([curves * (x[16:-1] - x[16 - lag : -1 - lag]) for lag in (1, 4, 16)])
    gradients = design @ e[17:]
    return float(
        gradients @ np.linalg.lstsq(design @ design.T, gradients, rcond=None)[0] / e.var() / 2
    )


def _cost(candidate: Candidate, count: float) -> float:
    """Akaike's, over so many samples."""
    return (candidate.value - candidate.prior.value) * count + candidate.degrees_of_freedom


def _differencing(spectra: SpectralLikelihood) -> Float[Array, ""]:
    """What a further difference adds to a cost, where some frequencies do not count."""
    terms = spectra.terms
    return -(terms.shares * ~terms.counted) @ np.log(2 * np.sin(terms.response.omega / 2 + 1e-9))


def try_inertia(best: Candidate, proposal: Proposal, data: Data, choices: Choices) -> InertiaTest:
    """Both are fitted to the spectra. Inertia is better if it gains by far, or if it does as well
    without the oscillator that the first order has put into its noise.
    """
    basis, samples = data.moments.grid, data.samples
    is_possible = basis.order == FIRST and basis.ring is None and best.likelihood.scheme != "euler"
    if not (is_possible and samples and best.pointwise and proposal.has_windows):
        return InertiaTest()
    if not (_rings(samples) or _velocitys_gain(best.pointwise) > CONTENDING):
        return InertiaTest()
    first = proposal.spectra and proposal.spectra.plain  # both equations must bear the same edges
    if not isinstance(first, PlainSpectra):
        first = PlainSpectra(with_spectra(data.moments, samples), choices.sensor_spec, samples)
    choices = choices._replace(constraint=None, smoothing=None)
    moments = with_spectra(replace(first.moments, grid=basis._replace(order=SECOND)), samples)
    second = PlainSpectra(moments, first.sensor_spec, samples)
    on_samples = select(first, [proposal.best.params], choices).candidates
    if not on_samples or second.count < first.count / 2:
        return InertiaTest()
    is_settled = choices.hidden is not None
    choices = choices._replace(hidden=None, theta_start=None)
    found = search(second, choices.with_inertia()).candidates
    if not (found and found[0].converged):
        return InertiaTest()
    if is_settled:  # or inertia would win by its free noise alone, as beside a level that moves
        freed = search(first, choices).candidates[:1]
        on_samples = sorted([on_samples[0], *freed], key=lambda c: _cost(c, second.count))
    plain, inertial, count = on_samples[0], found[0], second.count
    gain = _cost(plain, count) - _cost(inertial, count) + _differencing(second) * count
    fewer = plain.spec.kinds.count("oscillator") > inertial.spec.kinds.count("oscillator")
    chance = (-2 * PARAMETER_PENALTY if fewer else CONTENDING) * first.dispersion
    # Either may gain by the error of its steps; a friction that acts within one mimics anything.
    misfit = max(first.misfit(plain.params), second.misfit(inertial.params))
    error = 0 if fewer and inertial.rate < LOST_RATE else count * misfit**2 / 2
    said = decision("equation", "the first order", "inertia", -gain, first.name, first.dispersion)
    return InertiaTest(float(gain), bool(gain > chance + error), (said,))
