"""The same L-BFGS, driven from the host, for a cost that reads its data in batches."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.arrays import Array
from .._base.programs import Program
from .._base.trees import layout_of, pick
from .batches import Solution, make_limits
from .lbfgs import State, Status, advance, begin, position, trial

PASS_ROUND, PASS_ROUNDS = 8, 7
PASS_MEMORY = 96
"""Steps that L-BFGS remembers. Beside a pass over the data, they cost nothing."""
HOPE = 4.0
"""Times the gain that L-BFGS foresees. On the paper's systems a search gains under twice that."""

_begin = Program(begin, static=[3], brief=True)
_advance = Program(advance, brief=True)


def _foreseen(state: State) -> float:
    """The gain of the next step, if the cost is a parabola."""
    return -state.gradient @ state.direction / 2


def minimise_streamed(
    value_and_gradient: Callable[[PyTree], tuple[float, Float[Array, " N"]]],
    curvature: Callable[[PyTree], Float[Array, "N N"]],
    start: PyTree,
    *,
    tolerance: float,
    free: PyTree = None,
    reach: PyTree = None,
    each: int = PASS_ROUND,
    is_stale: Callable[[PyTree, PyTree], bool] = lambda *_: True,
    is_lost: Callable[[PyTree, float], bool] = lambda *_: False,
) -> Solution:
    """Minimise from one start, whitening again after `each` so many evaluations.

    That forgets what the steps have taught, so it waits until the curvature at one point `is_stale`
    at the other. After each step, `is_lost` gets the point and the lowest cost that can still be
    hoped for. If so, the search ends there, as stalled. A converged value includes the step that
    was spared.
    """
    layout = layout_of(start)
    limits = pick(make_limits(layout, 1, free, reach, tolerance), 0)
    evaluations, whitened = 0, None
    with jax.enable_x64(True):
        for _ in range(PASS_ROUNDS):
            if whitened is None or is_stale(whitened, start):
                given = layout.flatten(start), curvature(start), limits, PASS_MEMORY
                state, whitened = jax.device_get(_begin(*given)), start
            # A line search that is under way is finished before the next whitening.
            first = evaluations
            while state.status == Status.STEP_LIMIT and (
                evaluations - first < each or state.trials
            ):
                value, gradient = value_and_gradient(layout.unflatten(np.asarray(trial(state))))
                state = jax.device_get(_advance(state, np.float64(value), gradient, limits))
                evaluations += 1
                hope = state.value - HOPE * _foreseen(state)
                if not state.trials and is_lost(layout.unflatten(position(state)), hope):
                    state = state._replace(status=Status.STALLED)
            start = layout.unflatten(np.asarray(position(state)))
            if state.status != Status.STEP_LIMIT:
                break
    left = np.clip(_foreseen(state), 0, tolerance) if state.status == Status.CONVERGED else 0
    return Solution(start, float(state.value - left), int(state.status), evaluations)
