"""Which shocks suit some errors: normal ones, or Student's t with up to two log volatilities."""

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._base.trees import layout_of, pick, stack
from .._costs.innovations import Errors
from .._costs.samples import Flags, shock_scores, unrounded
from .._model.mixture import ABSENT
from .._model.shocks import STEADY, VOLATILITIES, HeavyShocks, Shocks
from .._solve.lbfgs import Limits
from .._solve.scoring import Evaluation, Scorer, minimise_by_scoring
from .._tuning import (
    FEWEST_VOLATILITY_TIMES,
    PARAMETER_PENALTY,
    SAMPLE_TOLERANCES,
    TRIFLING_GAIN,
    VOLATILITY_STARTS,
    WALL,
)
from .decisions import Decision, decision

STRETCH, MOST_STRETCHES = 2**13, 4
"""So many errors show well enough which shocks there are. The joint fit reads all."""


def _in_words(shocks: Shocks | HeavyShocks) -> str:
    kinds = "normal", "heavy and steady", "heavy, one log volatility", "heavy, two log volatilities"
    return kinds[(shocks.size + 1) // 2]


def _with_times(shocks: HeavyShocks, times: tuple[float, ...]) -> HeavyShocks:
    spare = (0, VOLATILITIES - len(times))
    log_gains = np.pad(np.log(0.15 / np.sqrt(times)), spare, constant_values=ABSENT)
    return shocks._replace(log_times=np.pad(np.log(times), spare), log_gains=log_gains)


def _fitted(
    start: HeavyShocks, stretches: list[tuple[Errors, Flags]], count: float, slowest: float
) -> tuple[HeavyShocks, float]:
    """With −log p of the errors, at the scale that suits them."""
    layout, information = layout_of((start, 0.0)), []

    def evaluate(flat: Float[Array, " N"]) -> Evaluation:
        point = layout.unflatten(flat)
        each = threaded_map(
            lambda stretch: jax.device_get(shock_scores(point, *stretch)), stretches
        )
        value, gradient, scatter = (sum(parts) / count for parts in zip(*each, strict=True))
        beyond = flat - layout.flatten((point[0].confined(slowest), point[1]))
        information.append(scatter)
        walls = np.diag(2 * WALL * (beyond != 0) + 1 / count)
        return Evaluation(value + WALL * beyond @ beyond, gradient + 2 * WALL * beyond, walls)

    free = layout.flatten((start.free_mask()._replace(carry=False), True))
    limits = Limits(free, np.ones(layout.size), SAMPLE_TOLERANCES[1] / count)
    first = layout.flatten((start.confined(slowest), 0.0))
    end = minimise_by_scoring(Scorer(evaluate, lambda _: information[-1]), first, limits)
    return layout.unflatten(end.parameters)[0], end.value * count


def _ranked_shocks(errors: Errors, flags: Flags) -> list[tuple[Shocks | HeavyShocks, float]]:
    """Each kind with its −log p, the preferred one first. The `errors` lie on one axis."""
    slowest = flags.scored.sum() / FEWEST_VOLATILITY_TIMES
    size = np.flatnonzero(flags.scored)[-1] + 1
    rows = jax.tree.map(
        lambda a: np.pad(a[:size], (0, -size % STRETCH)).reshape(-1, 1, STRETCH), (errors, flags)
    )
    (e, derivatives), flags = rows = pick(
        rows, slice(None, None, -(-len(rows[0][0]) // MOST_STRETCHES))
    )
    stretches, seen = [pick(rows, k) for k in range(len(e))], flags.scored
    count, squares = seen.sum(), unrounded(e[seen], flags.resolution[seen] * derivatives[seen])
    normal = count * (1 + np.log(2 * np.pi * squares.mean())) / 2 - np.log(derivatives[seen]).sum()
    steady = _fitted(STEADY, stretches, count, slowest)
    starts = (_with_times(steady[0], times) for times in VOLATILITY_STARTS)
    costs = [steady, *(_fitted(start, stretches, count, slowest) for start in starts)]
    everything: list[tuple[Shocks | HeavyShocks, float]] = [(Shocks(), normal), *costs]

    def penalised(pair: tuple[Shocks | HeavyShocks, float]) -> float:
        # A long record shows every trifle. The first step away from normal is the dearest.
        trifles = pair[0].is_heavy + pair[0].size // 2 / 3
        return pair[1] + PARAMETER_PENALTY * pair[0].size + TRIFLING_GAIN * count * trifles

    return sorted(everything, key=penalised)


def shocks_for(
    variables: list[tuple[Errors, Flags]], required: bool
) -> tuple[Shocks | HeavyShocks, list[Decision]]:
    """From each variable's errors. All are heavy if one needs that, or if it is `required`."""
    rankings = [_ranked_shocks(*errors) for errors in variables]
    is_heavy = required or any(ranking[0][0].is_heavy for ranking in rankings)
    chosen, decisions = [], []
    for ranking in rankings:
        best, least = next(pair for pair in ranking if pair[0].is_heavy == is_heavy)
        others = (pair for pair in ranking if pair[0] is not best and pair[0].is_heavy >= required)
        said = _in_words(best)
        decisions += [
            decision("shocks", said, _in_words(s), c - least, "samples") for s, c in others
        ]
        chosen.append(best)
    return stack(chosen) if len(chosen) > 1 else chosen[0], decisions
