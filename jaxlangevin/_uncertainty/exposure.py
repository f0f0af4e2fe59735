"""An exposure that was not given.

A sensor that averages over its step makes white noise look like an OU noise of under half a step,
with some percent more or less intensity. The data can hardly tell, so the bands span both.
"""

import numpy as np

from .._likelihoods.constrained import constrained
from .._model.mixture import mixture_of
from .._model.noise import Term
from .._model.params import Params
from .._model.sensor import Sensor
from .._search.choices import Choices
from .._search.on_samples import Outcome
from .._search.select import select
from .._search.starts import under_noise
from .._tuning import BLUR_THETAS, TIE
from .profiles import ThetaProfile, held_noise_profile


def _may_be_blur(term: Term) -> bool:
    return term.kind == "ou" and BLUR_THETAS[0] < term.theta < BLUR_THETAS[1]


def if_exposed(outcome: Outcome, choices: Choices) -> ThetaProfile | None:
    """The fit under an exposure of the whole step, unless the data or the caller exclude that."""
    best, spectra = outcome.best, outcome.spectra
    terms = best.params.noise.terms()
    is_open = not choices.knows_exposure and choices.theta_start is None
    if not (is_open and spectra and spectra.is_even and not spectra.sensor_spec.has_edge):
        return None
    if not (best.spec.filter_terms or any(map(_may_be_blur, terms))):
        return None
    # Each such part becomes all but white, at the same intensity.
    short = BLUR_THETAS[0]
    terms = [
        Term(short, np.inf, t.weight * t.theta / short) if _may_be_blur(t) else t for t in terms
    ]
    start: Params = under_noise(spectra, mixture_of(terms, padded=True), best.params)
    start = start._replace(sensor=Sensor(start.sensor.sd))
    fits = [
        select(constrained(each, choices.constraint), [params], choices, like=best).candidates
        for each, params in ((spectra, best.params), (spectra.exposed(), start))
    ]
    if not all(fits):
        return None
    sharp, exposed = (found[0] for found in fits)
    if not exposed.converged or exposed.evidence < sharp.evidence - TIE * spectra.dispersion:
        return None
    return held_noise_profile(exposed.likelihood, exposed.params, exposed.weights)
