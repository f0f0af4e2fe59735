"""Many starts at once: one vmapped program, fed in batches of a fixed size."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._arrays import AnyArray
from .._progress import progress_bar
from .._threads import threaded_map
from .lbfgs import Limits, State, Status, advance, begin, position, trial

ROUND = 16
"""Evaluations between two whitenings. Then finished starts also give up their places."""
ROUNDS = 24
SMALL_BATCH, LARGE_BATCH, ACCELERATOR_BATCH = 8, 32, 512


class Objective(NamedTuple):
    """Pure functions of (flat parameters, this start's own arguments, shared arguments).

    `curvature` is a positive semi-definite stand-in for the Hessian of `cost`. Both must be
    module-level functions, since the compiled program is cached by their identity.
    """

    cost: Callable[[AnyArray, Any, Any], AnyArray]
    curvature: Callable[[AnyArray, Any, Any], AnyArray]


class Solution(NamedTuple):
    """Where each start ended, with the starts on the first axis."""

    parameters: AnyArray
    value: AnyArray
    status: AnyArray
    evaluations: AnyArray


class Local(NamedTuple):
    """The cost around each of some points."""

    value: AnyArray
    gradient: AnyArray
    curvature: AnyArray


@partial(jax.jit, static_argnums=0)
def run_batch(
    objective: Objective, starts: AnyArray, own: Any, limits: Limits, shared: Any, budget: AnyArray
) -> tuple[Solution, Local]:
    """Whiten every start, then run L-BFGS for at most `budget` evaluations.

    `Local` holds the curvature at the start, and the value and gradient of the last evaluation.
    """

    def run(start: AnyArray, own: Any, limits: Limits) -> tuple[Solution, Local]:
        def unfinished(carry: tuple[State, AnyArray, AnyArray, AnyArray]) -> AnyArray:
            return (carry[0].status == Status.STEP_LIMIT.value) & (carry[1] < budget)

        def evaluate(carry: tuple[State, AnyArray, AnyArray, AnyArray]) -> Any:
            value, gradient = jax.value_and_grad(objective.cost)(trial(carry[0]), own, shared)
            return advance(carry[0], value, gradient, limits), carry[1] + 1, value, gradient

        curvature = objective.curvature(start, own, shared)
        first = (begin(start, curvature, limits), 0, start[0], start)
        state, count, value, gradient = jax.lax.while_loop(unfinished, evaluate, first)
        ended = Solution(position(state), state.value, state.status, count)
        return ended, Local(value, gradient, curvature)

    return jax.vmap(run)(starts, own, limits)


@partial(jax.jit, static_argnums=(0, 1))
def run_sharded(mesh: Mesh, objective: Objective, *arguments: Any) -> tuple[Solution, Local]:
    """`run_batch` with the starts split over `mesh`. No device ever waits for another's loop."""
    split, whole = PartitionSpec("starts"), PartitionSpec()
    specs, run = (split, split, split, whole, whole), partial(run_batch, objective)
    sharded = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(*arguments)


def _devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


class _Batches:
    """Sends chosen starts through `run_batch`, split over all devices."""

    def __init__(self, objective: Objective, count: int, shared: Any) -> None:
        devices = _devices()
        large = LARGE_BATCH if devices[0].platform == "cpu" else ACCELERATOR_BATCH
        self.size = (SMALL_BATCH if count < 2 * LARGE_BATCH else large) * len(devices)
        self.program, placement = partial(run_batch, objective), None
        if len(devices) > 1:
            mesh = Mesh(np.array(devices), ("starts",))
            self.program = partial(run_sharded, mesh, objective)
            placement = NamedSharding(mesh, PartitionSpec())
        with jax.enable_x64(True):
            self.shared = jax.device_put(shared, placement)

    def run(self, chosen: np.ndarray, arguments: Any, budget: int, part: int) -> Any:
        """Result `part` of `run_batch` for the `chosen` starts."""

        def one(index: np.ndarray) -> Any:
            batch = jax.tree.map(lambda a: a[np.resize(index, self.size)], arguments)
            result = self.program(*batch, self.shared, budget)[part]
            return jax.tree.map(lambda a: np.asarray(a)[: len(index)], result)

        groups = [chosen[i : i + self.size] for i in range(0, len(chosen), self.size)]
        results = list(threaded_map(one, groups))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def make_limits(starts: np.ndarray, free: Any, reach: Any, tolerance: float) -> Limits:
    return Limits(
        np.broadcast_to(np.asarray(free, dtype=bool), starts.shape),  # type: ignore[arg-type]
        np.broadcast_to(np.asarray(reach, dtype=float), starts.shape),  # type: ignore[arg-type]
        np.full(len(starts), float(tolerance)),  # type: ignore[arg-type]
    )


def minimise(
    objective: Objective,
    starts: np.ndarray,
    own: Any,
    shared: Any,
    *,
    tolerance: float,
    free: Any = True,
    reach: Any = np.inf,
    rounds: int = ROUNDS,
    progress: bool | None = False,
) -> Solution:
    """Minimise from each row of `starts`. The leaves of `own` have one row for each start.

    `free`, `reach` and `tolerance` are those of `Limits`; the first two broadcast against `starts`.
    """
    count, limits = len(starts), make_limits(starts, free, reach, tolerance)
    batches = _Batches(objective, count, shared)
    found = Solution(
        np.array(starts, dtype=float), np.empty(count), np.empty(count, int), np.zeros(count, int)
    )
    active, before = np.arange(count), np.full(count, np.inf)
    with progress_bar("sweep", progress, count, "starts") as bar:
        for _ in range(rounds):
            ended = batches.run(active, (found.parameters, own, limits), ROUND, 0)
            found.evaluations[active] += ended.evaluations
            for whole, part in zip(found[:3], ended[:3], strict=True):
                whole[active] = part
            # A whole round from a fresh whitening that gains nothing ends a start as well.
            stuck = (ended.status == Status.STEP_LIMIT) & (ended.value >= before[active])
            found.status[active[stuck]] = Status.STALLED
            before[active] = ended.value
            remaining = active[found.status[active] == Status.STEP_LIMIT]
            bar.update(len(active) - len(remaining))
            if not len(active := remaining):
                break
    return found


def inspect(objective: Objective, points: np.ndarray, own: Any, shared: Any) -> Local:
    """The value, gradient and curvature at each row of `points`, from the same program."""
    arguments = (np.asarray(points, dtype=float), own, make_limits(points, True, np.inf, 0.0))
    return _Batches(objective, len(points), shared).run(np.arange(len(points)), arguments, 1, 1)
