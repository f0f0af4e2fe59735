"""The default estimator, from a series or its moments to θ and the curves with their errors."""

from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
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
from .calibration import Calibration, calibration_of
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
from .forms import FILTER_ORDERS, Moves, form_of
from .heavy_problem import HeavyProblem
from .heavy_stage import (
    better_form,
    equalised,
    heavy_kalman,
    heavy_minima,
    is_needed,
    linear_problem,
    pruned,
    seems_heavy,
    wants_another_form,
)
from .moment_problem import MomentProblem
from .periodogram import Periodogram
from .refinement import (
    break_bias,
    followed,
    is_biased,
    is_broken,
    moment_bias,
    noise_bias,
    refine,
    refine_composed,
    refining_matters,
)
from .search import Choices, search
from .spectral_problem import SpectralProblem, filter_edge, has_edge
from .uncertainty import ProfileUncertainty, Ridge, moved_by, reordered, ridge_of, sandwich_of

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
    calibration: Calibration | None = None

    @property
    def parts(self) -> Parts:
        """The model that is reported."""
        return self.uncertainty.ridges[0].centre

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
    return ridge_of(basin, sandwich, bias)


def _conclude(stages: Stages, samples: Samples | None, choices: Choices) -> Estimate:
    """Choose among the minima of the last stage that held, and measure the errors."""
    (found, refined, kalman, _), given = stages, followed(stages.found)
    best, problem = choose(candidates := stages.candidates), found[0].problem
    assert isinstance(problem, MomentProblem)
    # No record follows the rule for the strength exactly, so heavy shocks get measured errors.
    moments, is_heavy, departure = (
        problem.moments,
        isinstance(best.problem, HeavyProblem),
        departs(best),
    )
    if departure and not isinstance(problem, SpectralProblem):
        # A filter that is not fitted leaves the trace of a fast drift, so a coarse one is suspect.
        best = choose(candidates := trusted(candidates, COARSE_RATE))
    rivals = _rivals(best, refined or found, candidates)
    if refined and not is_heavy:  # a minimum that the Kalman stage was not given keeps its gap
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
    return found._replace(uncertainty=uncertainty, calibration=calibration)


def _unrefined(best: Basin) -> str:
    is_rough = is_biased(best) or (best.rate > COARSE_RATE and best.steps <= 0.5)
    return "skipped" if is_rough else "needless"


def _staged(
    found: list[Basin], refiner: Callable[..., list[Basin]] | None, progress: bool | None
) -> Stages:
    """`refiner` takes a function that it calls after each pass. Without one, the moments stand."""
    if refiner is None:
        return Stages(found, [], _unrefined(choose(trusted(found))))
    with progress_bar("Kalman stage", progress, unit="passes") as bar:
        refined = refiner(bar.update)
    return Stages(found, refined, "used" if refined else "failed")


def _wants_kalman(best: Basin, source: MomentProblem, samples: Samples, choices: Choices) -> bool:
    """The Kalman stage can neither leave frequencies out nor refit the sensor's filter. So it runs
    with a highest frequency only on request, and with a filter of many terms only for the edges.
    """
    if choices.kalman is not None:
        return choices.kalman
    if choices.scheme == "euler" and choices.noise:  # the moments have no such model
        return True
    is_sharp = form_of(best.parts, choices).filter_terms <= FILTER_ORDERS[0]
    can_help = not has_edge(source) and (is_sharp or is_broken(best))
    return can_help and refining_matters(best, source.moments, samples)


def _composed(
    found: list[Basin], samples: Samples | None, choices: Choices, progress: bool | None
) -> Stages:
    given, problem = trusted(found), found[0].problem
    assert isinstance(problem, SpectralProblem)
    if samples is None or not _wants_kalman(choose(given), problem, samples, choices):
        return _staged(found, None, progress)
    blur = problem.blur(given[0].parts)
    return _staged(found, partial(refine_composed, given, blur, samples, choices), progress)


def _one_ou(
    found: list[Basin], samples: Samples | None, choices: Choices, progress: bool | None
) -> Stages:
    problem = found[0].problem
    assert isinstance(problem, MomentProblem)
    if samples is None or not _wants_kalman(choose(trusted(found)), problem, samples, choices):
        return _staged(found, None, progress)
    return _staged(found, partial(refine, found, problem.moments, samples, choices), progress)


def _suffices(found: list[Basin], refined: Callable[[], Stages], choices: Choices) -> bool:
    """Whether one OU noise is all that the caller wants, or that the data show.

    Within twice the `moment_bias`, the Kalman stage decides; if the caller has ruled that out, one
    OU noise stays.
    """
    best = choose(trusted(found))
    if choices.hidden is not None or best.problem.scheme == "euler":
        return True
    if best.periodogram is None:
        return isinstance(best.problem, MomentProblem) and best.problem.moments.spectra is None
    if not is_coloured(best):
        return True
    if is_coloured(best, 2 * moment_bias(best)):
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


def _is_wider(basins: list[Basin], choices: Choices) -> bool:
    """Whether minima of the spectral moments have more than one OU noise and a plain sensor."""
    if not basins or not isinstance(problem := basins[0].problem, SpectralProblem):
        return False
    form = form_of(basins[0].parts, choices)
    return (form.kinds, form.filter_terms, problem.setup) != (("ou",), 0, choices.setup)


class _Estimator:
    """One OU noise comes first, and only a series that it does not fit pays for anything else."""

    def __init__(
        self,
        moments: Moments,
        series: Samples | None,
        samples: Samples | None,
        choices: Choices,
        progress: bool | None,
    ) -> None:
        self.moments, self.series, self.samples = moments, series, samples
        self.choices, self.progress = choices, progress
        self.found = [] if choices.needs_spectra else search(moments, choices, samples)
        self.plain = cache(partial(_one_ou, self.found, samples, choices, progress))

    @cached_property
    def spectral(self) -> SpectralProblem:
        moments, setup = self.moments, self.choices.setup
        moments = (
            moments if self.series is None else with_spectra(moments, self.series, self.progress)
        )
        if self.choices.hidden is None and setup.highest == np.pi:
            setup = setup._replace(highest=filter_edge(moments))
        return SpectralProblem(moments, setup, self.samples)

    def _compose(self, problem: SpectralProblem) -> list[Basin]:
        """None where one OU noise is the form, or the only one for which a start was finite."""
        try:
            basins = compose(problem, self.choices)
        except InputError:
            if self.found or problem is not self.spectral:
                return []
            raise
        return basins if not self.found or _is_wider(basins, self.choices) else []

    @cached_property
    def wider(self) -> list[Basin]:
        return self._compose(self.spectral)

    def normal(self) -> Stages:
        found, plain, samples, choices = self.found, self.plain, self.samples, self.choices
        if (found and _suffices(found, plain, choices)) or not self.wider:
            return plain()
        may_be_euler = choices.scheme is None and _like_noisy_euler_steps(
            found, self.wider[0], samples
        )
        if may_be_euler and plain().candidates[0].problem.scheme == "euler":
            return plain()
        stages = _composed(self.wider, samples, choices, self.progress)
        is_sharp = not form_of(self.wider[0].parts, choices).filter_terms
        if plain.cache_info().currsize and is_sharp and _gains_nothing(stages, plain()):
            return plain()
        return stages

    def _linear(self, samples: Samples, tick: Callable[[], object]) -> Stages | None:
        """Heavy shocks on one form, and then on the one that they lead the moments to."""
        choices, source = self.choices, self.found
        if source and not (choices.shocks or seems_heavy(choose(trusted(source)))):
            return None
        is_open = choices.hidden is None and not (source and source[0].problem.scheme == "euler")
        if not source or (is_open and has_edge(self.spectral)):
            source = self.wider or source
        problem = linear_problem(source, samples, tick)
        if not (first := heavy_minima(problem, source, choices)):
            return None
        best = choose(trusted(first))
        if is_open and (source is not self.found or wants_another_form(best)):
            even = SpectralProblem(equalised(self.spectral.moments, best), self.spectral.setup)
            if other := self._compose(even):
                problem = problem if has_edge(even) else linear_problem(other, samples, tick)
                second = heavy_minima(problem, other, choices)
                if better_form(first, second, choices) is second:
                    source, first = other, second
        if is_open and source is not self.found:
            first = pruned(first, Moves(self.spectral, choices), choices)
        return Stages(source, trusted(first), _unrefined(choose(trusted(first))))

    def heavy(self) -> Stages | None:
        """None if normal shocks are asked for, or will do."""
        if (samples := self.samples) is None or self.choices.shocks == "normal":
            return None
        with progress_bar("heavy shocks", self.progress, unit="passes") as bar:
            if (stages := self._linear(samples, bar.update)) is None:
                if self.choices.shocks:
                    raise InputError("heavy shocks found no finite likelihood, or too few samples")
                return None
            best, source = choose(stages.refined), stages.found[0].problem
            assert isinstance(source, MomentProblem)
            if not is_needed(best, self.choices):
                return None
            if not _wants_kalman(best, source, samples, self.choices):
                return stages
            refined = heavy_kalman(stages.refined, samples, self.choices, bar.update)
        if not refined:
            return stages._replace(kalman="failed")
        if not is_needed(refined[0], self.choices):
            return None
        return Stages(stages.found, refined, "used", stages.refined[0].parts)


def estimate(
    moments: Moments,
    series: Samples | None,
    samples: Samples | None,
    choices: Choices,
    progress: bool | None = False,
) -> Estimate:
    """`samples` are some or all of the `series` behind the moments, in memory."""
    require_windows(moments)
    estimator = _Estimator(moments, series, samples, choices, progress)
    return _conclude(estimator.heavy() or estimator.normal(), samples, choices)
