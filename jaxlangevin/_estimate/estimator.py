"""The default estimator: which stages a series or its moments go through."""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from .._base.errors import InputError
from .._base.progress import progress_bar
from .._costs.kalman import COARSE_RATE
from .._model.basis import Basis
from .._moments.compute import moments_on, with_spectra
from .._moments.moments import WINDOW, Moments
from .._series.chunks import Samples
from .basins import Basin
from .comparison import (
    BEYOND_DOUBT,
    are_euler_steps,
    beats,
    choose,
    could_be_euler,
    is_coloured,
    trusted,
)
from .composition import compose
from .conclusion import Estimate, Stages, conclude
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
    settled,
    wants_another_form,
)
from .moment_problem import MomentProblem
from .on_samples import OnSamples, estimate_on_samples
from .refinement import (
    DROWNED,
    is_biased,
    is_broken,
    moment_bias,
    refine,
    refine_composed,
    refining_matters,
)
from .search import Choices, pilot_minima, search
from .spectral_problem import SpectralProblem, filter_edge, has_edge

FEWEST_WINDOWS = 100
"""Some three for each parameter."""


Linear = tuple[list[Basin], list[Basin]]
"""Minima of the moments, and those under heavy shocks that they led to."""


def require_windows(moments: Moments) -> None:
    if moments.count < FEWEST_WINDOWS:
        raise InputError(
            f"the series is too short between its gaps, or outside the bounds: a fit needs "
            f"{FEWEST_WINDOWS} stretches of {WINDOW} consecutive samples from "
            f"{moments.knots[0]:.6g} to {moments.knots[-1]:.6g}, and there are {int(moments.count)}"
        )


def lacks_windows(moments: Moments, samples: Samples) -> bool:
    return samples.uneven or moments.count < FEWEST_WINDOWS


def pilot_fit(seed: int, basis: Basis, samples: Samples) -> Basin:
    """A quick fit with one OU noise."""
    moments, choices = moments_on(basis, samples), Choices("continuous", False, seed=seed)
    if lacks_windows(moments, samples):
        return choose(OnSamples(basis, samples, choices, lambda: None).pilot())
    return choose(trusted(pilot_minima(moments, choices._replace(noise=None))))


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
        if self.series is not None:
            moments = with_spectra(moments, self.series, self.progress)
        if self.choices.hidden is None and setup.highest == np.pi:
            setup = setup._replace(highest=filter_edge(moments))
        return SpectralProblem(moments, setup, self.samples)

    def _compose(self, problem: SpectralProblem) -> list[Basin]:
        """Empty where one OU noise is the form, or the only one for which a start was finite."""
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

    def _reformed(self, first: Linear, samples: Samples, tick: Callable[[], object]) -> Linear:
        """With the form of noise that the moments would choose if the shocks were normal."""
        (source, basins), choices = first, self.choices
        moments = equalised(self.spectral.moments, choose(basins))
        if other := self._compose(SpectralProblem(moments, self.spectral.setup)):
            # Only fits to the same samples compare, and an edge is undone in the samples.
            problem = (
                basins[0].problem
                if has_edge(self.spectral)
                else linear_problem(other, samples, tick)
            )
            assert isinstance(problem, HeavyProblem)
            second = heavy_minima(problem, other, choices)
            if better_form(basins, second, choices) is second:
                source, basins = other, second
        if source is self.found:
            return first
        return source, pruned(basins, Moves(self.spectral, choices), choices)

    def _stepped(self, best: Linear, samples: Samples, tick: Callable[[], object]) -> Linear:
        """Euler steps, if they beat the `best` continuous model. Bursts hide them from moments."""
        choices, rival = self.choices._replace(scheme="euler"), choose(best[1])
        coloured = [term for term in rival.parts.noise.terms() if term.theta]
        if len(coloured) > 1 or has_edge(best[0][0].problem) or not could_be_euler(rival, samples):
            return best
        source = search(self.moments, choices._replace(noise=False), samples)
        steps = heavy_minima(linear_problem(source, samples, tick), source, choices)
        return (source, steps) if are_euler_steps(steps, rival, samples) else best

    def _linear(self, samples: Samples, tick: Callable[[], object]) -> Linear | None:
        """Heavy shocks with one OU noise, or with the given parts; then whatever that leaves."""
        choices, source = self.choices, self.found
        # Bands that are left out are filled with normal noise, which would hide heavy shocks.
        first = source or ([] if has_edge(self.spectral) else self.wider)
        if first and not (choices.shocks or seems_heavy(choose(trusted(first)))):
            return None
        is_continuous = not source or source[0].problem.scheme == "continuous"
        is_open = choices.hidden is None and is_continuous
        if not source or (is_open and has_edge(self.spectral)):
            source = self.wider or source
        problem = linear_problem(source, samples, tick)
        if not (basins := heavy_minima(problem, source, choices, if_needed=not choices.shocks)):
            return None
        best = source, basins
        if source is not self.found or wants_another_form(choose(basins)):
            best = self._reformed(best, samples, tick) if is_open else best
            if self.found and is_continuous and choices.scheme is None and not choices.noise:
                best = self._stepped(best, samples, tick)
        return best

    def heavy(self) -> Stages | None:
        """None if normal shocks are asked for, or will do."""
        if (samples := self.samples) is None or self.choices.shocks == "normal":
            return None
        with progress_bar("heavy shocks", self.progress, unit="passes") as bar:
            if (linear := self._linear(samples, bar.update)) is None:
                if self.choices.shocks:
                    raise InputError("heavy shocks found no finite likelihood, or too few samples")
                return None
            (found, basins), source, best = linear, linear[0][0].problem, choose(linear[1])
            assert isinstance(source, MomentProblem)
            if not is_needed(best, self.choices):
                return None
            if not _wants_kalman(best, source, samples, self.choices):
                basins = settled(basins, self.choices)
                return Stages(found, basins, _unrefined(choose(basins)))
            if not (refined := heavy_kalman(basins, samples, self.choices, bar.update)):
                # Under so much noise, normal shocks with the Kalman stage are the smaller fault.
                if best.noise_share > DROWNED and not self.choices.shocks:
                    return None
                return Stages(found, settled(basins, self.choices), "failed")
        stages = Stages(found, refined, "used", basins[0].parts)
        return stages if is_needed(refined[0], self.choices) else None


def estimate(
    moments: Moments,
    series: Samples | None,
    samples: Samples | None,
    choices: Choices,
    progress: bool | None = False,
) -> Estimate:
    """`samples` are some or all of the `series` behind the moments, in memory."""
    if samples is not None and lacks_windows(moments, samples):
        return estimate_on_samples(moments, samples, choices, progress)
    require_windows(moments)
    estimator = _Estimator(moments, series, samples, choices, progress)
    return conclude(estimator.heavy() or estimator.normal(), moments, samples, choices)
