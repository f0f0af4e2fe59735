"""Many starts at once: one vmapped program, fed in batches of a fixed size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Float, Int, PyTree

from .._base.arrays import Array, Scalar, absolute
from .._base.programs import Program
from .._base.progress import progress_bar
from .._base.threads import serial_map, threaded_map
from .._base.tracing import Fingerprint
from .._base.trees import Layout, layout_of, pick
from .lbfgs import ROUNDING, Limits, State, Status, advance, begin, position, trial

ROUND = 16
"""Evaluations between two whitenings. Then finished starts also give up their places."""
ROUNDS = 24
CPU_BATCHES, ACCELERATOR_BATCHES = (4, 32), (8, 512)
"""Starts side by side: for fewer than MANY_STARTS, and for more."""
MANY_STARTS = 64


@dataclass(frozen=True, eq=False)
class Objective:
    """Pure functions of (a pytree of parameters, this start's own arguments, shared arguments).

    `curvature` is a positive stand-in for the Hessian of `cost` in the flat parameters; without
    it, the Hessian itself is made positive. The compiled program is kept for the `fingerprint` if
    there is one, and otherwise for this very object.
    """

    cost: Callable[[PyTree, Any, Any], Scalar]
    curvature: Callable[[PyTree, Any, Any], Float[Array, "N N"]] | None = None
    fingerprint: Fingerprint | None = None

    def __hash__(self) -> int:
        return hash(self.fingerprint or id(self))

    def __eq__(self, other: Any) -> bool:
        return self is other or bool(self.fingerprint and self.fingerprint == other.fingerprint)


class Solution(NamedTuple):
    """Where each start ended, with the starts on the first axis."""

    parameters: PyTree
    value: Float[Array, " starts"]
    status: Int[Array, " starts"]
    evaluations: Int[Array, " starts"]


class Local(NamedTuple):
    """The cost around each of some points, in the flat parameters."""

    value: Float[Array, " starts"]
    gradient: Float[Array, "starts N"]
    curvature: Float[Array, "starts N N"]


def _batch(
    objective: Objective,
    layout: Layout,
    starts: Float[Array, "starts N"],
    own: Any,
    limits: Limits,
    shared: Any,
    budget: Int[Array, ""],
) -> tuple[Solution, Local]:
    """Whiten every start, then run L-BFGS for at most `budget` evaluations.

    `Local` holds the curvature at the start, and the value and gradient of the last evaluation.
    """

    def run(start: Float[Array, " N"], own: Any, limits: Limits) -> tuple[Solution, Local]:
        def cost(flat: Float[Array, " N"]) -> Scalar:
            return objective.cost(layout.unflatten(flat), own, shared).astype(flat.dtype)

        def unfinished(carry: tuple[State, Array, Array, Array]) -> Bool[Array, ""]:
            return (carry[0].status == Status.STEP_LIMIT.value) & (carry[1] < budget)

        def evaluate(carry: tuple[State, Array, Array, Array]) -> Any:
            value, gradient = jax.value_and_grad(cost)(trial(carry[0]))
            return advance(carry[0], value, gradient, limits), carry[1] + 1, value, gradient

        if objective.curvature is None:
            both_free = limits.free[:, None] & limits.free[None]
            curvature = absolute(jnp.where(both_free, jax.hessian(cost)(start), 0))
        else:
            curvature = objective.curvature(layout.unflatten(start), own, shared)
        first = (begin(start, curvature, limits), 0, start[0], start)
        state, count, value, gradient = jax.lax.while_loop(unfinished, evaluate, first)
        ended = Solution(position(state), state.value, state.status, count)
        return ended, Local(value, gradient, curvature)

    return jax.vmap(run)(starts, own, limits)


run_batch = Program(_batch, static=(0, 1))


@partial(Program, static=(0, 1, 2))
def run_sharded(
    mesh: Mesh, objective: Objective, layout: Layout, *arguments: Any
) -> tuple[Solution, Local]:
    """`run_batch` with the starts split over `mesh`. No device ever waits for another's loop."""
    split, whole = PartitionSpec("starts"), PartitionSpec()
    specs, run = (split, split, split, whole, whole), partial(_batch, objective, layout)
    sharded = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(*arguments)


def _devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


class _Batches:
    """Sends chosen starts through `run_batch`, split over all devices."""

    def __init__(self, objective: Objective, layout: Layout, count: int, shared: Any) -> None:
        devices = _devices()
        self.map: Callable = threaded_map
        if objective.fingerprint and objective.fingerprint.calls_lapack:
            # Two programs that call LAPACK at once can deadlock XLA's pool of threads.
            devices, self.map = devices[:1], serial_map
        sizes = CPU_BATCHES if devices[0].platform == "cpu" else ACCELERATOR_BATCHES
        self.size = sizes[count >= MANY_STARTS] * len(devices)
        self.program, placement = partial(run_batch, objective, layout), None
        if len(devices) > 1:
            mesh = Mesh(np.array(devices), ("starts",))
            self.program = partial(run_sharded, mesh, objective, layout)
            placement = NamedSharding(mesh, PartitionSpec())
        with jax.enable_x64(True):
            self.shared = jax.device_put(shared, placement)

    def run(self, chosen: np.ndarray, arguments: Any, budget: int, part: int) -> Any:
        """Result `part` of `run_batch` for the `chosen` starts."""

        def one(index: np.ndarray) -> Any:
            batch = pick(arguments, np.resize(index, self.size))
            result = self.program(*batch, self.shared, budget)[part]
            return jax.tree.map(lambda a: np.asarray(a)[: len(index)], result)

        groups = [chosen[i : i + self.size] for i in range(0, len(chosen), self.size)]
        results = list(self.map(one, groups))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def make_limits(layout: Layout, count: int, free: Any, reach: Any, tolerance: Any) -> Limits:
    """`free` and `reach` are trees of marks, or None for all and for no limit."""

    def rows(tree: PyTree, default: Any) -> Array:
        flat = np.full(layout.size, default) if tree is None else layout.flatten(tree)
        return np.broadcast_to(flat.astype(type(default)), (count, layout.size))

    return Limits(rows(free, True), rows(reach, np.inf), np.broadcast_to(tolerance, count) * 1.0)


def minimise(
    objective: Objective,
    starts: PyTree,
    own: Any,
    shared: Any,
    *,
    tolerance: Float[Array, "*starts"],
    free: PyTree = None,
    reach: PyTree = None,
    rounds: int = ROUNDS,
    progress: bool | None = False,
) -> Solution:
    """Minimise from each start. The leaves of `starts` and of `own` have one row for each.

    `free`, `reach` and `tolerance` are those of `Limits`; the first two are trees like one start.
    """
    layout = layout_of(starts, batched=True)
    points = layout.flatten(starts).astype(float)
    count = len(points)
    limits = make_limits(layout, count, free, reach, tolerance)
    batches = _Batches(objective, layout, count, shared)
    found = Solution(points, np.empty(count), np.empty(count, int), np.zeros(count, int))
    active, before, farthest = np.arange(count), np.full(count, np.inf), limits.reach
    with progress_bar("sweep", progress, count, "starts") as bar:
        for _ in range(rounds):
            if objective.curvature is None:
                # Where a Hessian is nearly flat, its step can land far away on a plateau.
                limits = limits._replace(reach=np.fmin(farthest, np.fmax(np.abs(points) / 2, 1)))
            ended = batches.run(active, (points, own, limits), ROUND, 0)
            found.evaluations[active] += ended.evaluations
            for whole, part in zip(found[:3], ended[:3], strict=True):
                whole[active] = part
            # A whole round from a fresh whitening that gains nothing ends a start as well.
            stuck = (ended.status == Status.STEP_LIMIT) & (ended.value >= before[active])
            found.status[active[stuck]] = Status.STALLED
            if objective.curvature is None:
                # A Hessian from afar can make a slope look spent, so a fresh one must agree.
                done = active[ended.status == Status.CONVERGED]
                least = np.maximum(limits.tolerance[done], ROUNDING * np.abs(found.value[done]))
                found.status[done[before[done] - found.value[done] > least]] = Status.STEP_LIMIT
            before[active] = ended.value
            remaining = active[found.status[active] == Status.STEP_LIMIT]
            bar.update(len(active) - len(remaining))
            if not len(active := remaining):
                break
    return found._replace(parameters=layout.unflatten(points))


def inspect(objective: Objective, points: PyTree, own: Any, shared: Any) -> Local:
    """The value, gradient and curvature at each of `points`, from the same program."""
    layout = layout_of(points, batched=True)
    count = len(flat := layout.flatten(points).astype(float))
    arguments = (flat, own, make_limits(layout, count, None, None, 0.0))
    return _Batches(objective, layout, count, shared).run(np.arange(count), arguments, 1, 1)
