"""From the candidates of the last search to an estimate, with its errors."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._likelihoods.likelihood import Pointwise
from .._likelihoods.periodogram import Periodogram
from .._model.constraint import Constraint
from .._model.params import Params
from .._model.sensor import Blur, SensorSpec
from .._moments.moments import Moments
from .._search.candidates import Candidate
from .._search.decisions import Decision
from .._search.on_samples import Outcome
from .._search.ranking import is_resolved
from .._search.residuals import departs, lead
from .._search.second_order import InertiaTest
from .._series.chunks import Samples
from .._tuning import OPEN_GAP, PARAMETER_PENALTY
from .._uncertainty.curves import ProfileUncertainty
from .._uncertainty.hypothesis import Hypothesis
from .._uncertainty.parameters import Miss, hypothesis_of, miss_of
from .._uncertainty.profiles import ThetaProfile, allowing_for, profile_of
from .._uncertainty.rejection import ScoreTest, score_tests


class Rival(NamedTuple):
    """Another minimum, and the log-likelihood by which it is worse."""

    candidate: Candidate
    gap: float
    is_resolved: bool  # whether the sampling resolves its drift
    is_open: bool  # whether it has a fair share of the evidence, so that intervals must span it


class Conclusion(NamedTuple):
    """The `profiles` begin with those of the `best`. `kalman` is as in `Outcome`."""

    best: Candidate
    images: list[Rival]  # the other minima of its form
    decisions: list[Decision]
    profiles: tuple[ThetaProfile, ...]
    kalman: str
    tests: tuple[ScoreTest, ...]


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
    assumes_noise: bool  # whether a faster drift under a slower noise fits as well
    constraint: Constraint | None
    hypothesis: Hypothesis
    calibration: Calibration | None = None
    miss: Miss | None = None
    inertia: InertiaTest = InertiaTest()

    @property
    def params(self) -> Params:
        """The model that is reported."""
        return self.uncertainty.profiles[0].centre


def _bias(candidate: Candidate, kalman: str) -> float:
    """A Gaussian filter errs by up to half the noise's share of the variance. A bias that called
    for the Kalman stage in vain is left to a finding, since its estimate is no longer to be
    trusted.
    """
    step, *others = candidate.bias
    share = np.max(candidate.params.sensor.variance() / candidate.likelihood.quadrature.variance())
    return share / 2 + step + sum(others) * (kalman == "needless")


def _profiles(candidate: Candidate, kalman: str, holds: bool, traced: bool) -> list[ThetaProfile]:
    """One along each θ that a result names."""
    bias = _bias(candidate, kalman)
    sandwich = allowing_for(candidate, bias, holds)
    return [
        profile_of(candidate, centre, sandwich, bias, traced)
        for centre in candidate.params.by_theta()
    ]


def _rivals(candidates: Sequence[Candidate]) -> Iterator[Rival]:
    """One is open if, with the penalties of both counted, chance could have decided against it."""
    for other in sorted(candidates[1:], key=lambda c: -c.evidence):
        best = candidates[0]
        resolved = is_resolved(best, other)
        dearer = PARAMETER_PENALTY * (best.size - other.size)
        is_open = resolved and lead(best, other, dearer) < OPEN_GAP
        yield Rival(other, best.evidence - other.evidence, resolved, is_open)


def conclude(
    outcome: Outcome, further: Iterable[ThetaProfile | None], constraint: Any
) -> Conclusion:
    """Results span the open rivals, and any `further` models that the data do not exclude."""
    best, kalman, rivals = outcome.best, outcome.kalman, [*_rivals(outcome.found.candidates)]
    # No record follows the rule for the strength exactly, so heavy shocks get measured errors.
    holds = not (best.params.shocks.is_heavy or departs(best))
    profiles, others = _profiles(best, kalman, holds, best.converged), []
    for other in (rival.candidate for rival in rivals if rival.is_open):
        # Another form is known by its minimum. Its profile may be flat, and lead to yet other
        # models. So would that of a point which is no minimum.
        others += _profiles(other, kalman, holds, other.spec == best.spec and other.converged)
    profiles += [profile for profile in (*others, *further) if profile and profile.has_errors]
    bias = _bias(best, kalman) + best.likelihood.misfit(best.params) * (kalman == "used")
    tests = (*score_tests(best, constraint, holds, bias),) if constraint else ()
    decisions = [*outcome.found.decisions, *(t.as_decision(best.likelihood.name) for t in tests)]
    images = [rival for rival in rivals if rival.candidate.spec == best.spec]
    return Conclusion(best, images, decisions, (*profiles,), kalman, tests)


def with_parameters(found: Estimate) -> Estimate:
    """With those of any formulas taken out of the profiles, which then hold plain splines."""
    if found.constraint is None:
        return found
    first, *others = found.uncertainty.profiles
    profiles = [first._replace(centre=found.best.likelihood.tied(first.centre)), *others]
    hypothesis = hypothesis_of(found.best, profiles, found.constraint)

    miss, bare = miss_of(found.best, found.constraint), (*(p.bare() for p in profiles),)
    return found._replace(
        uncertainty=replace(found.uncertainty, profiles=bare, slack=miss.slack),
        hypothesis=hypothesis._replace(tests=found.hypothesis.tests),
        miss=miss,
    )
