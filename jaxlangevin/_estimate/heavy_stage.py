"""The stage for heavy shocks: whether the data call for them, which, and the joint fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base.trees import filled, layout_of, pick, stack, unstack
from .._costs.kalman import BROKEN_RATE, Stepping, stepping_for
from .._costs.prior import FEWEST_WANDERS
from .._model.mixture import ABSENT
from .._model.sensor import FILTER_TERMS, SHARP, Sensor, Setup
from .._model.shocks import STEADY, WANDERS, HeavyShocks
from .._moments.moments import Moments
from .._moments.spectra import EDGES
from .._series.chunks import Samples
from .basins import Basin, basins_at, distinct, smoothed
from .comparison import (
    BEYOND_DOUBT,
    beats,
    block_excess,
    is_coloured,
    least_gap,
    trapezoid_bias,
    trusted,
)
from .forms import FIRST_TERM, LATER_TERM, Moves, form_of
from .heavy_problem import HeavyProblem
from .moment_problem import MomentProblem
from .periodogram import periodogram_of
from .refinement import Start, for_kalman, lead_for, moment_bias
from .search import Choices
from .spectral_problem import SpectralProblem, has_edge

TRIFLING_GAIN = 0.003
"""In log-likelihood a sample: that of a kurtosis of 3.4, or of a strength that wanders by 5%."""
FEWEST_SCORED = 100
FIRST_WANDERS = ((30.0,), (8.0, 300.0))
"""The times, in steps, from which one wander and two are sought."""


def seems_heavy(basin: Basin) -> bool:
    """Whether the squared residuals vary more than normal ones do, singly or in blocks."""
    assert basin.pointwise is not None
    squares = basin.pointwise.residuals**2
    return any(off > 1 for off in block_excess((squares / squares.mean() - 1) / np.sqrt(2), 12))


def _with_times(shocks: HeavyShocks, times: tuple[float, ...]) -> HeavyShocks:
    spare = (0, WANDERS - len(times))
    log_gains = np.pad(np.log(0.15 / np.sqrt(times)), spare, constant_values=ABSENT)
    return HeavyShocks(
        np.clip(shocks.tail, -2, 2), np.pad(np.log(times), spare), log_gains, shocks.carry
    )


def _size(shocks: HeavyShocks) -> int:
    """The number of parameters, but for the carry."""
    return int(layout_of(shocks).flatten(shocks.marks()._replace(carry=False)).sum())


def _least_gain(problem: HeavyProblem) -> float:
    return TRIFLING_GAIN * problem.count + least_gap(BEYOND_DOUBT)


def _best_shocks(problem: HeavyProblem, start: Start) -> tuple[HeavyShocks, float]:
    """The heavy shocks that suit the errors of `start`, and what they gain over normal ones."""
    parts, weights = start
    held = problem.holding(parts._replace(shocks=STEADY))

    def price(shocks: HeavyShocks, of: HeavyProblem) -> float:
        return np.log(of.count) / 2 * _size(shocks)

    def fitted(shocks: HeavyShocks) -> tuple[float, HeavyShocks]:
        first = parts._replace(shocks=shocks.confined(problem.count / FEWEST_WANDERS))
        free = filled(first, False)._replace(shocks=shocks.marks()._replace(carry=False))
        end = pick(held.solve(stack([first]), weights[None], free), 0).parameters
        return held.cost(end) + price(shocks, held), end.shocks

    cost, shocks = fitted(STEADY)
    for times in FIRST_WANDERS:
        if (wider := fitted(_with_times(shocks, times)))[0] < cost - _least_gain(held) / 3:
            cost, shocks = wider
    return shocks, problem.gain(parts._replace(shocks=shocks)) - price(shocks, problem)


def _joint_minima(
    problem: HeavyProblem, starts: list[Start], fits_noise: bool, choices: Choices
) -> list[Basin]:
    points, weights = stack(starts)
    ends = problem.solve(points, weights, starts[0][0].free(True, fits_noise))
    # Far from the model, a drift that acts well within a step can mimic anything.
    rates = [problem.occupancy.rate(point.splines) for point in unstack(ends.parameters)]
    limit = BROKEN_RATE * (problem.stepping or Stepping()).substeps
    ends = ends._replace(
        value=np.where(np.less(rates, limit) | bool(choices.shocks), ends.value, np.nan)
    )
    if not (kept := distinct(ends)):
        return []
    basins = basins_at(problem, pick(ends, kept), weights[kept], fits_noise)
    if problem.stepping and not basins[0].converged:
        return []
    return trusted(smoothed(basins, int(choices.smoothing is None)))


def settled(rough: list[Basin], choices: Choices) -> list[Basin]:
    """With the minima that may be reported followed to their ends. The others stay rough."""
    problem = rough[0].problem
    assert isinstance(problem, HeavyProblem)
    far = [basin for basin in rough if beats(rough[0], basin, 2 * BEYOND_DOUBT)]
    exact = problem.exact()
    near = [replace(basin, problem=exact) for basin in rough if basin not in far]
    near = smoothed(near, 1, choices.smoothing is None)
    return trusted(sorted(near + far, key=lambda basin: -basin.evidence))


def linear_problem(
    found: list[Basin], samples: Samples, tick: Callable[[], object]
) -> HeavyProblem:
    """On the samples behind these minima of the moments.

    No frequency can be left out of a sample, so a filter with an edge is undone first.
    """
    source, setup, blur = found[0].problem, Setup(), SHARP
    assert isinstance(source, MomentProblem)
    if isinstance(source, SpectralProblem):
        setup = setup if has_edge(source) else source.setup
        blur = source.blur(trusted(found)[0].parts) if has_edge(source) else blur
    return HeavyProblem(source, samples, blur, setup, tick)


def heavy_minima(
    problem: HeavyProblem, found: list[Basin], choices: Choices, if_needed: bool = False
) -> list[Basin]:
    """Those of the `linear_problem` that the moments' lead to.

    With `if_needed` there are none if normal shocks will do from the start.
    """
    starts = [(basin.parts, basin.weights) for basin in trusted(found)]
    if has_edge(found[0].problem):  # all terms of a filter may correct what was undone
        terms = np.r_[FIRST_TERM, np.full(FILTER_TERMS - 1, LATER_TERM)]
        starts = [(p._replace(sensor=Sensor(p.sensor.sd, terms)), w) for p, w in starts]
    if problem.count < FEWEST_SCORED:
        return []
    shocks, gain = _best_shocks(problem, starts[0])
    if if_needed and not gain > _least_gain(problem):
        return []
    starts = [(parts._replace(shocks=shocks), weights) for parts, weights in starts]
    return _joint_minima(problem, starts, found[0].fits_noise, choices)


def wants_another_form(basin: Basin) -> bool:
    """Whether the residuals are coloured, or would be but for their carry."""
    problem = basin.problem
    assert isinstance(problem, HeavyProblem)
    correlations = problem.mismatches(basin.parts)[1:]
    return is_coloured(basin, 2 * moment_bias(basin)) or np.abs(correlations).max() > 3


def is_needed(basin: Basin, choices: Choices) -> bool:
    """Whether its heavy shocks were asked for, or still gain now that all else has been fitted."""
    problem = basin.problem
    assert isinstance(problem, HeavyProblem)
    return bool(choices.shocks or problem.gain(basin.parts) > _least_gain(problem))


def equalised(moments: Moments, heavy: Basin) -> Moments:
    """With the spectrum that they would show if the shocks of `heavy` had all been normal.

    Loud stretches rule the moments, and hide a part that the likelihood on the samples would see.
    """
    assert moments.spectra is not None and heavy.pointwise is not None
    even, raw = (
        periodogram_of(e).pooled(4) for e in (heavy.pointwise.residuals, heavy.pointwise.errors)
    )
    factors = np.interp((EDGES[1:] + EDGES[:-1]) / 2, even.omega, even.ratios / raw.ratios)
    spectra = moments.spectra._replace(products=moments.spectra.products * factors[:, None, None])
    # The fourth powers of normal second differences, lest the search allow for heavy ones.
    histogram = np.array(moments.histogram)
    histogram[..., 3] = 3 * histogram[..., 2] ** 2 / np.maximum(histogram[..., 0], 1)
    return replace(moments, spectra=spectra, histogram=histogram)


def better_form(first: list[Basin], second: list[Basin], choices: Choices) -> list[Basin]:
    """Of two sets of minima, the smaller form, unless the larger earns its parameters."""
    if not second:
        return first
    sizes = [form_of(basins[0].parts, choices).size for basins in (first, second)]
    smaller, larger = (first, second) if sizes[0] <= sizes[1] else (second, first)
    price = abs(sizes[0] - sizes[1]) * np.log(first[0].problem.count) / 2
    bias = first[0].problem.count * trapezoid_bias(min(first[0].rate, second[0].rate)) ** 2
    earns = larger[0].evidence - smaller[0].evidence > price + bias
    return larger if earns and beats(larger[0], smaller[0], BEYOND_DOUBT) else smaller


def pruned(basins: list[Basin], moves: Moves, choices: Choices) -> list[Basin]:
    """Without any part that heavy shocks have left idle. One pass for each shows that."""
    best, problem = basins[0], basins[0].problem
    assert isinstance(problem, HeavyProblem)
    limit = problem.cost(best.parts) + np.log(problem.count)
    for smaller in moves.smaller(best.parts):
        start = smaller._replace(shocks=best.parts.shocks)
        if problem.cost(start) < limit:
            fits_noise = form_of(start, choices).fits_noise
            found = _joint_minima(problem, [(start, best.weights)], fits_noise, choices)
            if found and form_of(found[0].parts, choices).size < form_of(best.parts, choices).size:
                return pruned(found, moves, choices)
    return basins


def heavy_kalman(
    linear: list[Basin], samples: Samples, choices: Choices, tick: Callable[[], object]
) -> list[Basin]:
    """The Kalman stage, from the minima of a `linear_problem`. The sensor's filter stays.

    None, unless the likeliest settles where the filter is valid.
    """
    first, before = linear[0], linear[0].problem
    assert isinstance(before, HeavyProblem)
    near = [b for b in linear if not beats(first, b, 2 * BEYOND_DOUBT)]
    starts = [(for_kalman(basin.parts), basin.weights) for basin in near]
    stepping = stepping_for(first.rate, first.noise_share, before.scheme == "euler")
    blur, lead = before.blur(first.parts), lead_for(first)
    problem = HeavyProblem(before.source, samples, blur, stepping, tick, lead)
    basins = _joint_minima(problem, starts, first.fits_noise, choices)
    return basins and settled(basins, choices)
