"""From the minima of the last stage to an estimate: the choice among them, and its errors."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._costs.heavy import VARIANCE_TOLERANCE
from .._costs.kalman import COARSE_RATE
from .._model.parts import Parts
from .._model.sensor import SHARP, Blur, Setup
from .._moments.moments import Moments
from .._series.chunks import Samples
from .basins import Basin
from .calibration import Calibration, calibration_of
from .comparison import BEYOND_DOUBT, choose, departs, lead, tail_factor, trapezoid_bias, trusted
from .heavy_problem import HeavyProblem
from .moment_problem import MomentProblem, Pointwise
from .periodogram import Periodogram, periodogram_of
from .refinement import break_bias, followed, noise_bias
from .search import Choices
from .spectral_problem import SpectralProblem
from .uncertainty import ProfileUncertainty, Ridge, moved_by, reordered, ridge_of, sandwich_of


class Rival(NamedTuple):
    """Another minimum, and by how much it is worse: in log-likelihood, and in standard errors."""

    basin: Basin
    gap: float
    lead: float
    trusted: bool

    @property
    def is_open(self) -> bool:
        """Whether intervals must span it."""
        return self.trusted and self.lead < BEYOND_DOUBT


class Estimate(NamedTuple):
    """`kalman` is "used", "failed", "needless" or, if it would have mattered, "skipped"."""

    best: Basin
    rivals: list[Rival]
    uncertainty: ProfileUncertainty
    kalman: str
    moments: Moments
    samples: Samples | None  # all of the series, or an excerpt
    periodogram: Periodogram | None
    setup: Setup = Setup()
    blur: Blur = SHARP
    filter: Float[Array, " terms"] = np.zeros(0)  # the `Sensor.filter` within that blur
    found_edge: bool = False  # whether the data set the highest frequency of the `setup`
    calibration: Calibration | None = None

    @property
    def parts(self) -> Parts:
        """The model that is reported."""
        return self.uncertainty.ridges[0].centre

    @property
    def pointwise(self) -> Pointwise | None:
        """Of that model, if a calibration has taken it far from the minimum."""
        return self.best.problem.pointwise(self.parts) if self.calibration else self.best.pointwise

    @property
    def has_filter(self) -> bool:
        """Whether the data called for one, beyond what the caller gave."""
        return self.found_edge or bool(self.filter.any())


class Stages(NamedTuple):
    """The minima of the moments' likelihood, and those that a stage on the samples made of them."""

    found: list[Basin]
    refined: list[Basin]
    kalman: str
    sensed: Parts | None = None  # with the filter that a Kalman stage held, if not the moments'

    @property
    def candidates(self) -> list[Basin]:
        return self.refined or trusted(self.found)


def _rivals(best: Basin, others: Iterable[Basin], candidates: list[Basin]) -> list[Rival]:
    others = (b for b in others if b is not best)
    return [Rival(b, best.evidence - b.evidence, lead(best, b), b in candidates) for b in others]


def _ridge(
    basin: Basin, kalman: str, holds: bool, moments: Moments, samples: Samples | None
) -> Ridge:
    """With the errors that the model gives if it `holds`, and else with measured ones."""
    # A Gaussian filter errs by up to half the noise's share of the variance.
    bias = basin.parts.sensor.variance() / basin.problem.occupancy.variance() / 2
    if kalman != "used" and basin.problem.scheme == "continuous":
        left = noise_bias(basin) + break_bias(basin) if kalman == "needless" else 0
        bias += trapezoid_bias(basin.rate) + left
    if samples is None:
        sandwich = basin.covariance * tail_factor(moments)
    else:
        sandwich = basin.covariance if holds else sandwich_of(basin)
    if isinstance(basin.problem, SpectralProblem):
        shift = basin.covariance @ basin.problem.folding_pull(basin.parts)
        sandwich = sandwich + np.outer(shift, shift)
    if isinstance(basin.problem, HeavyProblem):  # D2's level is held only so closely
        sandwich = sandwich + VARIANCE_TOLERANCE**2 * np.outer(*2 * [basin.parts.level_axis()])
    return ridge_of(basin, sandwich, bias)


def conclude(
    stages: Stages, moments: Moments, samples: Samples | None, choices: Choices
) -> Estimate:
    """Choose among the minima of the last stage that held, and measure the errors."""
    (found, refined, kalman, _), given = stages, followed(stages.found)
    best, problem = choose(candidates := stages.candidates), found[0].problem
    moments = problem.moments if isinstance(problem, MomentProblem) else moments
    # No record follows the rule for the strength exactly, so heavy shocks get measured errors.
    is_heavy, departure = isinstance(best.problem, HeavyProblem), departs(best)
    if departure and not isinstance(problem, SpectralProblem):
        # A filter that is not fitted leaves the trace of a fast drift, so a coarse one is suspect.
        best = choose(candidates := trusted(candidates, COARSE_RATE))
    rivals = _rivals(best, refined or found, candidates)
    if refined and not is_heavy and refined is not found:
        # A minimum that the Kalman stage was not given keeps its gap.
        rivals += _rivals(choose(given), (b for b in found if b not in given), [])
    rivals.sort(key=lambda rival: rival.gap)

    spanned, holds = [best, *(r.basin for r in rivals if r.is_open)], not (departure or is_heavy)
    ridges = [_ridge(basin, kalman, holds, moments, samples) for basin in spanned]
    uncertainty = ProfileUncertainty(moments.grid, float(moments.dt), tuple(ridges))
    result = Estimate(best, rivals, uncertainty, kalman, moments, samples, best.periodogram)
    if isinstance(problem, SpectralProblem):
        sensed = best.parts if kalman != "used" else stages.sensed or given[0].parts
        result = result._replace(
            periodogram=best.periodogram or problem.periodogram(sensed),
            setup=problem.setup,
            found_edge=problem.setup != choices.setup,
            blur=(best.problem if isinstance(best.problem, HeavyProblem) else problem).blur(sensed),
            filter=sensed.sensor.filter,
        )
    return _calibrated(result) if is_heavy else result


def _calibrated(found: Estimate) -> Estimate:
    assert found.samples is not None
    if not (calibration := calibration_of(found.best, found.parts, found.samples, found.blur)):
        return found
    first, *others = found.uncertainty.ridges
    uncertainty = found.uncertainty._replace(
        ridges=(reordered(moved_by(first, calibration.move)), *others)
    )
    found = found._replace(uncertainty=uncertainty, calibration=calibration)
    pointwise = found.pointwise
    return found._replace(periodogram=pointwise and periodogram_of(pointwise.residuals))
