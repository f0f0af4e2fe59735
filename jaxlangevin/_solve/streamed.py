"""The same L-BFGS, driven from the host, for a cost that reads its data in batches."""

from collections.abc import Callable

import jax
import numpy as np

from .batches import Solution, make_limits
from .lbfgs import Status, advance, begin, position, trial

ROUND, ROUNDS = 8, 7

_begin = jax.jit(begin)
_advance = jax.jit(advance)


def minimise_streamed(
    value_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]],
    curvature: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    *,
    tolerance: float,
    free: np.ndarray,
    reach: np.ndarray,
) -> Solution:
    """Minimise from one start, whitening again every few evaluations."""
    limits = jax.tree.map(lambda a: a[0], make_limits(start[None], free, reach, tolerance))
    evaluations = 0
    with jax.enable_x64(True):
        for _ in range(ROUNDS):
            state = jax.device_get(_begin(start, curvature(start), limits))
            # A line search that is under way is finished before the next whitening.
            first = evaluations
            while state.status == Status.STEP_LIMIT and (
                evaluations - first < ROUND or state.trials
            ):
                value, gradient = value_and_gradient(np.asarray(trial(state)))
                state = jax.device_get(_advance(state, np.float64(value), gradient, limits))
                evaluations += 1
            start = np.asarray(position(state))
            if state.status != Status.STEP_LIMIT:
                break
    return Solution(start, float(state.value), int(state.status), evaluations)
