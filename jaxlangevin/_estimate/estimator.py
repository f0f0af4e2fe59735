"""The default estimator, from a series or its moments to θ and the curves with their errors."""

from collections.abc import Iterable
from typing import NamedTuple

from .._base.errors import InputError
from .._base.progress import progress_bar
from .._costs.kalman import COARSE_RATE
from .._moments.moments import WINDOW, Moments
from .._series.chunks import Samples
from .basins import Basin
from .comparison import BEYOND_DOUBT, choose, departs, lead, tail_factor, trusted
from .refinement import is_biased, noise_bias, refine, refining_matters, trapezoid_bias
from .search import Choices, search
from .uncertainty import ProfileUncertainty, Ridge, ridge_of, sandwich_of

FEWEST_WINDOWS = 100
"""Some three for each parameter."""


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


def require_windows(moments: Moments) -> None:
    if moments.count < FEWEST_WINDOWS:
        raise InputError(
            f"the series is too short between its gaps, or outside the bounds: a fit needs "
            f"{FEWEST_WINDOWS} stretches of {WINDOW} consecutive samples from "
            f"{moments.knots[0]:.6g} to {moments.knots[-1]:.6g}, and there are {int(moments.count)}"
        )


def _rivals(best: Basin, others: Iterable[Basin], candidates: list[Basin]) -> list[Rival]:
    others = (b for b in others if b is not best)
    return [Rival(b, best.evidence - b.evidence, lead(best, b), b in candidates) for b in others]


def _conclude(
    found: list[Basin], refined: list[Basin], kalman: str, moments: Moments, samples: Samples | None
) -> Estimate:
    """Choose among the minima of the last stage that held, and measure the errors."""
    given = trusted(found)
    best = choose(candidates := refined or given)
    holds = not departs(best)
    if not holds:
        # A sensor's filter leaves the trace of a fast drift, so now any coarse one is suspect.
        best = choose(candidates := trusted(candidates, COARSE_RATE))
    rivals = _rivals(best, refined or found, candidates)
    if refined:  # a minimum that the Kalman stage was not given keeps its gap in the moments
        rivals += _rivals(choose(given), (b for b in found if b not in given), [])
    rivals.sort(key=lambda rival: rival.gap)

    def ridge(basin: Basin) -> Ridge:
        # A Gaussian filter errs by up to half the noise's share of the variance.
        bias = basin.parts.sensor.variance() / basin.problem.occupancy.variance() / 2
        if not refined and basin.problem.scheme == "continuous":
            bias += trapezoid_bias(basin.rate) + noise_bias(basin) * (kalman == "needless")
        if samples is None:
            return ridge_of(basin, basin.covariance * tail_factor(moments), bias)
        return ridge_of(basin, basin.covariance if holds else sandwich_of(basin), bias)

    ridges = tuple(map(ridge, [best, *(rival.basin for rival in rivals if rival.is_open)]))
    uncertainty = ProfileUncertainty(moments.grid, float(moments.dt), ridges)
    return Estimate(best, rivals, uncertainty, kalman, moments, samples)


def estimate(
    moments: Moments, samples: Samples | None, choices: Choices, progress: bool | None = False
) -> Estimate:
    """`samples` are some or all of the series behind the moments, in memory."""
    require_windows(moments)
    found = search(moments, choices, samples)
    best, wanted = choose(trusted(found)), choices.kalman
    if wanted is None and samples is not None:
        only_by_filter = choices.scheme == "euler" and bool(choices.noise)
        wanted = only_by_filter or refining_matters(best, moments, samples)
    if samples is None or not wanted:
        is_rough = is_biased(best) or (best.rate > COARSE_RATE and best.steps <= 0.5)
        return _conclude(found, [], "skipped" if is_rough else "needless", moments, samples)
    with progress_bar("Kalman stage", progress, unit="passes") as bar:
        refined = refine(found, moments, samples, choices, bar.update)
        return _conclude(found, refined, "used" if refined else "failed", moments, samples)
