"""From the candidates of the last search to an estimate, with its errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._model.params import Params
from .._model.sensor import Blur, SensorSpec
from .._moments.moments import Moments
from .._series.chunks import Samples
from .._tuning import LOST_RATE, OPEN_GAP
from .candidates import Candidate
from .decisions import Decision
from .likelihood import Pointwise
from .periodogram import Periodogram
from .profiles import ThetaProfile, profile_of, sandwich_of
from .proposal import Proposal
from .refinement import Outcome
from .residuals import departs, lead
from .uncertainty import ProfileUncertainty


class Rival(NamedTuple):
    """Another minimum, and by how much it is worse: in log-likelihood, and in standard errors."""

    candidate: Candidate
    gap: float
    lead: float
    trusted: bool  # whether the sampling resolves its drift

    @property
    def is_open(self) -> bool:
        """Whether intervals must span it."""
        return self.trusted and self.lead < OPEN_GAP


class Calibration(NamedTuple):
    """The `move` of the flat parameters, its cost in log-likelihood, and the mismatch it leaves."""

    move: Float[Array, " N"]
    loss: float
    left: float


class Estimate(NamedTuple):
    """`kalman` is as in `Outcome`. The residuals are those of the model that is reported."""

    best: Candidate
    rivals: list[Rival]
    decisions: list[Decision]
    uncertainty: ProfileUncertainty
    kalman: str
    moments: Moments
    samples: Samples | None  # all of the series, or an excerpt
    pointwise: Pointwise | None
    periodogram: Periodogram | None
    sensor_spec: SensorSpec  # with any highest frequency that the data set
    blur: Blur
    filter: Float[Array, " terms"] | None  # the `Sensor.filter` within that blur
    calibration: Calibration | None = None

    @property
    def params(self) -> Params:
        """The model that is reported."""
        return self.uncertainty.profiles[0].centre


def _profile(candidate: Candidate, kalman: str, holds: bool) -> ThetaProfile:
    """With the errors that the model gives if it `holds`, and else with measured ones."""
    likelihood, covariance, (step, *others) = (
        candidate.likelihood,
        candidate.covariance,
        candidate.bias,
    )
    # A Gaussian filter errs by up to half the noise's share of the variance. A bias that called for
    # the Kalman stage in vain is left to a finding, since its estimate is no longer to be trusted.
    bias = candidate.params.sensor.variance() / likelihood.quadrature.variance() / 2
    bias += step + sum(others) * (kalman == "needless")
    if candidate.pointwise is None:
        sandwich = covariance * likelihood.dispersion
    else:
        sandwich = covariance if holds else sandwich_of(candidate)
    doubt = likelihood.doubt(candidate.params, covariance)
    return profile_of(candidate, sandwich + np.outer(doubt, doubt), bias)


def conclude(outcome: Outcome, proposal: Proposal, samples: Samples | None) -> Estimate:
    ((best, *others), decisions, larger), kalman, sensed = outcome
    lost = max(LOST_RATE, best.rate)
    rivals = [
        Rival(c, best.evidence - c.evidence, lead(best, c), c.rate <= lost)
        for c in sorted(others, key=lambda c: -c.evidence)
        if c.spec == best.spec
    ]
    # No record follows the rule for the strength exactly, so heavy shocks get measured errors.
    holds = not (best.params.shocks.is_heavy or departs(best))
    spanned = [best, *(rival.candidate for rival in rivals if rival.is_open), *larger]
    moments, profiles = proposal.moments, tuple(_profile(c, kalman, holds) for c in spanned)
    first = proposal.found.candidates[0] if proposal.found else best
    return Estimate(
        best,
        rivals,
        decisions,
        ProfileUncertainty(moments.grid, float(moments.dt), profiles),
        kalman,
        moments,
        samples,
        best.pointwise,
        best.periodogram,
        first.likelihood.sensor_spec,
        best.likelihood.blur(best.params),
        (sensed or best).params.sensor.filter,
    )
