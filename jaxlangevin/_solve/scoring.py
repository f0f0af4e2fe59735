"""Fisher scoring from the host, for a cost whose every evaluation passes over the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .batches import Solution
from .lbfgs import SUFFICIENT_DECREASE, Limits, Status
from .smoothing import positive_definite

MOST_EVALUATIONS, MOST_FAILURES = 80, 6
HOPE, PATIENCE = 4.0, 1
"""After so many steps, a search is not expected to gain more than HOPE times what it foresees."""


class Evaluation(NamedTuple):
    value: float
    gradient: Float[Array, " N"]
    curvature: Float[Array, "N N"]  # of the terms that are known in closed form, such as a prior


class Scorer(NamedTuple):
    """A cost, as functions of the flat parameters.

    The `information` may be the same array as at an earlier point. A search ends, as stalled, at a
    point that `is_lost`. A point is `moved` by a step, along a path that may bend.
    """

    evaluate: Callable[[Float[Array, " N"]], Evaluation]
    information: Callable[[Float[Array, " N"]], Float[Array, "N N"]]
    is_lost: Callable[[Float[Array, " N"]], bool] = lambda _: False
    moved: Callable[[Float[Array, " N"], Float[Array, " N"]], Float[Array, " N"]] = np.add


Step = Callable[[float], Float[Array, " N"]]
"""From a share of a whole step, to the move."""


def damping_for(
    curvature: Float[Array, "N N"], gradient: Float[Array, " N"], longest: Float[Array, " N"]
) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    """What holds back each parameter that Newton's step would move too far; and that step."""
    curvature = positive_definite(curvature)
    scale, damping = np.diag(curvature) ** -0.5, np.zeros(len(gradient))
    for _ in range(30):
        inverse = np.linalg.inv((curvature + np.diag(damping)) * np.outer(scale, scale))
        step = -scale * (inverse @ (scale * gradient))
        if (most := (excess := np.abs(step) / longest).max(initial=0)) <= 1.1:
            break
        damping += np.maximum(excess - 1, 0) / (np.diag(inverse) * scale**2)
    return damping, step / max(most / 1.1, 1)


def newton(
    point: Float[Array, " N"],
    curvature: Float[Array, "N N"],
    gradient: Float[Array, " N"],
    limits: Limits,
) -> Step:
    step, free = np.zeros(len(point)), limits.free
    step[free] = damping_for(curvature[np.ix_(free, free)], gradient[free], limits.max_step[free])[
        1
    ]
    return lambda share: share * step


def _secant(
    matrix: Float[Array, "N N"], step: Float[Array, " N"], rise: Float[Array, " N"]
) -> Float[Array, "N N"]:
    """The BFGS update, with Powell's damping, which keeps the `matrix` positive."""
    foreseen = matrix @ step
    expected, seen = step @ foreseen, step @ rise
    if not expected > 0:
        return matrix
    if seen < expected / 5:
        rise = foreseen + (rise - foreseen) * 0.8 * expected / (expected - seen)
    return matrix - np.outer(foreseen, foreseen) / expected + np.outer(rise, rise) / (step @ rise)


def minimise_by_scoring(
    scorer: Scorer,
    start: Float[Array, " N"],
    limits: Limits,
    bar: float = np.inf,
    stepper: Callable[[Array, Array, Array, Limits], Step] = newton,
) -> Solution:
    """Minimise from one start. The last step is taken on trust, without an evaluation.

    For as long as the information is the same array, the steps correct it by their secants. So does
    a step that fails: the information misses the curvature in a parameter near zero that enters
    squared, and a shorter step would hold up all the others.

    A search that has no hope of a cost below `bar` stalls.
    """
    evaluate, information, is_lost, moved = scorer
    point, here, free = start, evaluate(start), np.ix_(limits.free, limits.free)
    evaluations, steps, failures, boldest, measured = 1, 0, 0, np.inf, None

    def is_finite(evaluation: Evaluation) -> bool:
        return bool(np.isfinite(evaluation.value) and np.isfinite(evaluation.gradient).all())

    def ended(status: Status, spared: float = 0.0) -> Solution:
        return Solution(point, float(here.value - spared), int(status), evaluations)

    if not is_finite(here):
        return Solution(point, np.inf, int(Status.NOT_FINITE), evaluations)
    while evaluations < MOST_EVALUATIONS:
        if (latest := information(point)) is not measured:
            measured, matrix = latest, latest[free]
        curvature = np.zeros(measured.shape)
        curvature[free] = matrix + here.curvature[free]
        if not np.isfinite(curvature).all():
            return ended(Status.STALLED)
        step = (shortened := stepper(point, curvature, here.gradient, limits))(1.0)
        foreseen = -here.gradient @ step / 2
        if foreseen < limits.tolerance:
            point = moved(point, step)
            return ended(Status.CONVERGED, max(foreseen, 0))
        if (steps >= PATIENCE and here.value - HOPE * foreseen > bar) or is_lost(point):
            return ended(Status.STALLED)
        step = shortened(boldest / foreseen) if boldest < foreseen else step
        further = moved(point, step)
        there = evaluate(further)
        evaluations = evaluations + 1
        derivative = here.gradient @ step
        rise = there.value - here.value if is_finite(there) else np.inf
        if is_finite(there) and moved is np.add:
            change = there.gradient - here.gradient - there.curvature @ step
            matrix = _secant(matrix, step[limits.free], change[limits.free])
        if rise <= SUFFICIENT_DECREASE * derivative:
            point, here, steps = further, there, steps + 1
            boldest, failures = np.inf, 0
            continue
        boldest = -derivative / (4 if np.isfinite(rise) else 20)
        if (failures := failures + 1) == MOST_FAILURES or boldest < limits.tolerance / 8:
            # A kink can hide the last sliver of a descent that is all but finished.
            return ended(Status.CONVERGED if foreseen < 100 * limits.tolerance else Status.STALLED)
    return ended(Status.STEP_LIMIT)
