"""The default estimator, from a series or its moments to θ and the curves with their errors."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.progress import progress_bar
from .._costs.kalman import COARSE_RATE
from .._model.parts import Parts
from .._model.sensor import SHARP, Blur, Setup
from .._moments.compute import with_spectra
from .._moments.moments import WINDOW, Moments
from .._series.chunks import Samples
from .basins import Basin
from .comparison import (
    BEYOND_DOUBT,
    beats,
    choose,
    could_be_euler,
    departs,
    is_coloured,
    lead,
    tail_factor,
    trapezoid_bias,
    trusted,
)
from .composition import compose
from .forms import FILTER_ORDERS, form_of
from .moment_problem import MomentProblem
from .periodogram import Periodogram
from .refinement import (
    break_bias,
    followed,
    is_biased,
    is_broken,
    noise_bias,
    refine,
    refine_composed,
    refining_matters,
)
from .search import Choices, search
from .spectral_problem import SpectralProblem, filter_edge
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
    periodogram: Periodogram | None
    setup: Setup = Setup()
    blur: Blur = SHARP
    filter: Float[Array, " terms"] = np.zeros(0)  # the `Sensor.filter` within that blur
    found_edge: bool = False  # whether the data set the highest frequency of the `setup`

    @property
    def parts(self) -> Parts:
        """The model that is reported."""
        return self.uncertainty.ridges[0].centre

    @property
    def has_filter(self) -> bool:
        """Whether the data called for one, beyond what the caller gave."""
        return self.found_edge or bool(self.filter.any())


class Stages(NamedTuple):
    """The minima of the moments' likelihood, and those that the Kalman stage made of them."""

    found: list[Basin]
    refined: list[Basin]
    kalman: str

    @property
    def candidates(self) -> list[Basin]:
        return self.refined or trusted(self.found)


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


def _conclude(stages: Stages, samples: Samples | None, choices: Choices) -> Estimate:
    """Choose among the minima of the last stage that held, and measure the errors."""
    (found, refined, kalman), given = stages, followed(stages.found)
    best, problem = choose(candidates := stages.candidates), found[0].problem
    assert isinstance(problem, MomentProblem)
    holds = not departs(best)
    if not holds and not isinstance(problem, SpectralProblem):
        # A filter that is not fitted leaves the trace of a fast drift, so a coarse one is suspect.
        best = choose(candidates := trusted(candidates, COARSE_RATE))
    rivals = _rivals(best, refined or found, candidates)
    if refined:  # a minimum that the Kalman stage was not given keeps its gap in the moments
        rivals += _rivals(choose(given), (b for b in found if b not in given), [])
    rivals.sort(key=lambda rival: rival.gap)

    def ridge(basin: Basin) -> Ridge:
        # A Gaussian filter errs by up to half the noise's share of the variance.
        bias = basin.parts.sensor.variance() / basin.problem.occupancy.variance() / 2
        if not refined and basin.problem.scheme == "continuous":
            left = noise_bias(basin) + break_bias(basin) if kalman == "needless" else 0
            bias += trapezoid_bias(basin.rate) + left
        if samples is None:
            sandwich = basin.covariance * tail_factor(problem.moments)
        else:
            sandwich = basin.covariance if holds else sandwich_of(basin)
        if isinstance(basin.problem, SpectralProblem):
            shift = basin.covariance @ basin.problem.folding_pull(basin.parts)
            sandwich = sandwich + np.outer(shift, shift)
        return ridge_of(basin, sandwich, bias)

    ridges = tuple(map(ridge, [best, *(rival.basin for rival in rivals if rival.is_open)]))
    uncertainty = ProfileUncertainty(problem.moments.grid, float(problem.moments.dt), ridges)
    result = Estimate(best, rivals, uncertainty, kalman, problem.moments, samples, best.periodogram)
    if not isinstance(problem, SpectralProblem):
        return result
    sensed = given[0].parts if refined else best.parts
    return result._replace(
        periodogram=best.periodogram or problem.periodogram(sensed),
        setup=problem.setup,
        found_edge=problem.setup != choices.setup,
        blur=problem.blur(sensed),
        filter=sensed.sensor.filter,
    )


def _staged(
    found: list[Basin], refiner: Callable[..., list[Basin]] | None, progress: bool | None
) -> Stages:
    """`refiner` takes a function that it calls after each pass. Without one, the moments stand."""
    if refiner is None:
        best = choose(trusted(found))
        is_rough = is_biased(best) or (best.rate > COARSE_RATE and best.steps <= 0.5)
        return Stages(found, [], "skipped" if is_rough else "needless")
    with progress_bar("Kalman stage", progress, unit="passes") as bar:
        refined = refiner(bar.update)
    return Stages(found, refined, "used" if refined else "failed")


def _composed(
    found: list[Basin], samples: Samples | None, choices: Choices, progress: bool | None
) -> Stages:
    """The Kalman stage can neither leave frequencies out nor refit the sensor's filter. So it runs
    with a highest frequency only on request, and with a filter of many terms only for the edges.
    """
    given, wanted = trusted(found), choices.kalman
    best, problem = choose(given), given[0].problem
    assert isinstance(problem, SpectralProblem)
    if wanted is None and samples is not None and problem.setup.highest == np.pi:
        is_sharp = form_of(best.parts, choices).filter_terms <= FILTER_ORDERS[0]
        wanted = (is_sharp or is_broken(best)) and refining_matters(best, problem.moments, samples)
    if samples is None or not wanted:
        return _staged(found, None, progress)
    blur = problem.blur(given[0].parts)
    return _staged(found, partial(refine_composed, given, blur, samples, choices), progress)


def _one_ou(
    found: list[Basin], samples: Samples | None, choices: Choices, progress: bool | None
) -> Stages:
    problem, wanted = found[0].problem, choices.kalman
    assert isinstance(problem, MomentProblem)
    if wanted is None and samples is not None:
        only_by_filter = choices.scheme == "euler" and bool(choices.noise)
        best = choose(trusted(found))
        wanted = only_by_filter or refining_matters(best, problem.moments, samples)
    if samples is None or not wanted:
        return _staged(found, None, progress)
    return _staged(found, partial(refine, found, problem.moments, samples, choices), progress)


def _suffices(found: list[Basin], refined: Callable[[], Stages], choices: Choices) -> bool:
    """Whether one OU noise is all that the caller wants, or that the data show.

    Measurement noise and coarse steps colour the residuals of a moment fit even under the right
    noise: by about the bias in θ for the steps, and by a thirtieth of it for the noise. Within
    twice that, the Kalman stage decides; if the caller has ruled it out, one OU noise stays.
    """
    best = choose(trusted(found))
    if choices.hidden is not None or best.problem.scheme == "euler":
        return True
    if best.periodogram is None:
        return isinstance(best.problem, MomentProblem) and best.problem.moments.spectra is None
    if not is_coloured(best):
        return True
    bias = trapezoid_bias(best.rate) + noise_bias(best) / 30
    if is_coloured(best, 2 * bias):
        return False
    return refined().kalman == "skipped" or not is_coloured(choose(refined().candidates))


def _like_noisy_euler_steps(found: list[Basin], wider: Basin, samples: Samples | None) -> bool:
    """Only the Kalman stage can tell those from one OU noise with a white part or a filter."""
    if not found or not (best := choose(trusted(found))).noise_share:
        return False
    thetas = [term.theta for term in wider.parts.noise.terms() if term.theta]
    is_alike = len(thetas) == 1 and abs(np.log(thetas[0] / best.steps)) < np.log(2)
    return bool(is_alike and could_be_euler(best, samples))


def _gains_nothing(wider: Stages, plain: Stages) -> bool:
    """Whether the Kalman stages show that further parts fitted only the moments' bias."""
    if not wider.refined or not plain.refined:
        return False
    ours, theirs = wider.refined[0], plain.refined[0]
    return ours.problem.count == theirs.problem.count and not beats(ours, theirs, BEYOND_DOUBT)


def estimate(
    moments: Moments,
    series: Samples | None,
    samples: Samples | None,
    choices: Choices,
    progress: bool | None = False,
) -> Estimate:
    """`samples` are some or all of the `series` behind the moments, in memory.

    One OU noise comes first, and only a series that it does not fit pays for the spectral moments.
    """
    require_windows(moments)
    found = [] if choices.needs_spectra else search(moments, choices, samples)
    plain = cache(partial(_one_ou, found, samples, choices, progress))
    if found and _suffices(found, plain, choices):
        return _conclude(plain(), samples, choices)
    moments = moments if series is None else with_spectra(moments, series, progress)
    setup = choices.setup
    if choices.hidden is None and setup.highest == np.pi:
        setup = setup._replace(highest=filter_edge(moments))
    try:
        wider = compose(SpectralProblem(moments, setup, samples), choices)
    except InputError:  # no start was finite; the findings will say what one OU noise misses
        if not found:
            raise
        return _conclude(plain(), samples, choices)
    form = form_of(wider[0].parts, choices)
    if found and (form.kinds, form.filter_terms, setup) == (("ou",), 0, choices.setup):
        return _conclude(plain(), samples, choices)
    may_be_euler = choices.scheme is None and _like_noisy_euler_steps(found, wider[0], samples)
    if may_be_euler and plain().candidates[0].problem.scheme == "euler":
        return _conclude(plain(), samples, choices)
    stages = _composed(wider, samples, choices, progress)
    if plain.cache_info().currsize and not form.filter_terms and _gains_nothing(stages, plain()):
        stages = plain()
    return _conclude(stages, samples, choices)
