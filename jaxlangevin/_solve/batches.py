"""Many starts at once: one vmapped program, fed in batches of a fixed size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int, PyTree

from .._base.arrays import Array, Scalar, absolute
from .._base.programs import Program
from .._base.progress import progress_bar
from .._base.threads import serial_map, threaded_map
from .._base.tracing import Fingerprint
from .._base.trees import Layout, joined, layout_of, pick
from .lbfgs import ROUNDING, Limits, Status, iterate, position

ROUND = 16
"""Evaluations between two whitenings. Then finished starts also give up their places."""
ROUNDS = 24
CPU_BATCHES, ACCELERATOR_BATCHES = (4, 32), (8, 512)
"""Starts side by side: for fewer than MANY_STARTS, and for more."""
MANY_STARTS = 64
CPU_SETS, ACCELERATOR_SETS = 64, 512
MOST_HESSIANS = 2048
"""In memory at once."""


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


def _flat_cost(objective: Objective, layout: Layout, arguments: Any, shared: Any) -> Callable:
    return lambda flat: objective.cost(layout.unflatten(flat), arguments, shared).astype(flat.dtype)


def descent(
    objective: Objective, layout: Layout, row: tuple[Array, Any, Limits, Any], common: Any
) -> tuple[Solution, Local]:
    """Whiten a start, then run L-BFGS for at most a budget of evaluations.

    The row ends with a curvature, if the objective has none. `Local` holds the objective's at the
    start, and the value and gradient of the last evaluation.
    """
    (start, arguments, limits, given), (shared, budget) = row, common
    cost = _flat_cost(objective, layout, arguments, shared)
    curvature = given
    if objective.curvature is not None:
        curvature = objective.curvature(layout.unflatten(start), arguments, shared)
    state, count, value, gradient = iterate(cost, start, curvature, limits, budget)
    ended = Solution(position(state), state.value, state.status, count)
    return ended, Local(value, gradient, curvature if given is None else None)


def hessian(
    objective: Objective, layout: Layout, row: tuple[Array, Any, Array], common: Any
) -> tuple[Float[Array, "N N"]]:
    """In the free parameters, and made positive."""
    point, arguments, free = row
    whole = jax.hessian(_flat_cost(objective, layout, arguments, common[0]))(point)
    return (absolute(jnp.where(free[:, None] & free[None], whole, 0)),)


def output(objective: Objective, layout: Layout, row: tuple[Array, Any], common: Any) -> tuple[Any]:
    return (objective.cost(layout.unflatten(row[0]), row[1], common[0]),)


def _batch(work: Callable, objective: Objective, layout: Layout, rows: Any, common: Any) -> Any:
    return jax.vmap(partial(work, objective, layout, common=common))(rows)


run_batch = Program(_batch, static=(0, 1, 2))


@partial(Program, static=(0, 1, 2, 3))
def run_sharded(
    mesh: Mesh, work: Callable, objective: Objective, layout: Layout, rows: Any, common: Any
) -> Any:
    """`run_batch` with the rows split over `mesh`. No device ever waits for another's loop."""
    split, run = PartitionSpec("starts"), partial(_batch, work, objective, layout)
    specs: dict[str, Any] = {"in_specs": (split, PartitionSpec()), "out_specs": split}
    return jax.shard_map(run, mesh=mesh, check_vma=False, **specs)(rows, common)


def _devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def sets_at_once() -> int:
    """Data sets whose moments are on the devices together, at 0.7 MB each."""
    return CPU_SETS if _devices()[0].platform == "cpu" else ACCELERATOR_SETS


class _Batches:
    """Sends the rows of chosen starts through some `work`, split over all devices."""

    def __init__(
        self,
        work: Callable,
        objective: Objective,
        layout: Layout,
        count: int,
        shared: Any,
        once: bool = False,
        narrow: bool = False,
    ) -> None:
        devices = _devices()
        self.map: Callable = threaded_map
        if objective.fingerprint and objective.fingerprint.calls_lapack:
            # Two programs that call LAPACK at once can deadlock XLA's pool of threads.
            devices, self.map = devices[:1], serial_map
        if devices[0].platform == "cpu":  # where one Hessian is wide enough
            is_wide = count >= MANY_STARTS and work is not hessian and not narrow
            self.size = CPU_BATCHES[is_wide] * len(devices)
        else:
            self.size = ACCELERATOR_BATCHES[count >= MANY_STARTS] * len(devices)
        self.program, placement = partial(run_batch, work, objective, layout), None
        if len(devices) > 1:
            mesh = Mesh(np.array(devices), ("starts",))
            self.program = partial(run_sharded, mesh, work, objective, layout)
            placement = NamedSharding(mesh, PartitionSpec())
        is_once = once and count <= self.size and len(devices) == 1
        # One call moves its arguments to the device faster by itself.
        with jax.enable_x64(True):
            self.shared = shared if is_once else jax.device_put(shared, placement)

    def run(self, rows: Any, chosen: np.ndarray, budget: int = 0, part: int = 0) -> Any:
        """That `part` of the work's result, for the `chosen` ones of the `rows`."""

        def one(index: np.ndarray) -> Any:
            batch = pick(rows, np.resize(index, self.size))
            result = self.program(batch, (self.shared, budget))[part]
            return jax.tree.map(lambda a: np.asarray(a)[: len(index)], result)

        groups = [chosen[i : i + self.size] for i in range(0, len(chosen), self.size)]
        return joined(self.map(one, groups))


def make_limits(layout: Layout, count: int, free: Any, max_step: Any, tolerance: Any) -> Limits:
    """`free` and `max_step` are trees, or None for all and for no limit."""

    def rows(tree: PyTree, default: Any) -> Array:
        flat = np.full(layout.size, default) if tree is None else layout.flatten(tree)
        return np.broadcast_to(flat.astype(type(default)), (count, layout.size))

    return Limits(rows(free, True), rows(max_step, np.inf), np.broadcast_to(tolerance, count) * 1.0)


def _whitened_by(
    curvatures: Callable[[Any], Float[Array, "n N N"]],
    descents: _Batches,
    rows: tuple[Float[Array, "n N"], Any, Limits],
) -> Solution:
    """A round for a cost that has no `curvature`."""
    return descents.run((*rows, curvatures(rows)), np.arange(len(rows[0])), ROUND)


def minimise(
    objective: Objective,
    starts: PyTree,
    arguments: Any,
    shared: Any,
    *,
    tolerance: Float[Array, "*starts"],
    free: PyTree = None,
    max_step: PyTree = None,
    rounds: int = ROUNDS,
    stand_in: Callable[[PyTree, Any], Float[Array, "n N N"]] | None = None,
    progress: bool | None = False,
    narrow: bool = False,
) -> Solution:
    """Minimise from each start. The leaves of `starts` and of `arguments` have one row for each.

    `free`, `max_step` and `tolerance` are those of `Limits`; the first two are trees like one
    start. A `stand_in` gives curvatures for some points and their arguments, in place of Hessians.
    If batches are `narrow`, a CPU runs any number of starts with the program of a few.
    """
    layout = layout_of(starts, batched=True)
    points = layout.flatten(starts).astype(float)
    count = len(points)
    limits = make_limits(layout, count, free, max_step, tolerance)
    descents = _Batches(descent, objective, layout, count, shared, narrow=narrow)
    found = Solution(points, np.full(count, np.inf), np.empty(count, int), np.zeros(count, int))
    active, rows = np.arange(count), (points, arguments, limits)
    by_hessians = objective.curvature is None and stand_in is None
    hessians = _Batches(hessian, objective, layout, count, shared) if by_hessians else None

    def curvatures(some: tuple[Array, Any, Limits]) -> Float[Array, "n N N"]:
        if hessians is None:
            return stand_in(layout.unflatten(some[0]), some[1])  # type: ignore[misc]
        return hessians.run((*some[:2], some[2].free), np.arange(len(some[0])))

    with progress_bar("sweep", progress, count, "starts") as bar:
        for _ in range(rounds):
            if by_hessians:  # where one is nearly flat, its step can land far away on a plateau
                longest = np.fmin(limits.max_step, np.fmax(np.abs(points) / 2, 1))
                rows = points, arguments, limits._replace(max_step=longest)
            if objective.curvature is None:
                groups = np.array_split(active, -(-len(active) // MOST_HESSIANS))
                ended = joined(_whitened_by(curvatures, descents, pick(rows, g)) for g in groups)
            else:
                ended = descents.run((*rows, None), active, ROUND)
            # A whole round from a fresh whitening that gains nothing ends a start as well.
            status, before = ended.status, found.value[active]
            status[(status == Status.STEP_LIMIT) & (ended.value >= before)] = Status.STALLED
            if by_hessians:
                # A Hessian from afar can make a descent look finished, so a fresh one must agree.
                done = np.flatnonzero(status == Status.CONVERGED)
                least = np.maximum(limits.tolerance[active], ROUNDING * np.abs(ended.value))[done]
                status[done[before[done] - ended.value[done] > least]] = Status.STEP_LIMIT
            found.evaluations[active] += ended.evaluations
            for whole, part in zip(found[:3], ended[:3], strict=True):
                whole[active] = part
            bar.update(int(np.sum(status != Status.STEP_LIMIT)))
            if not len(active := active[status == Status.STEP_LIMIT]):
                break
    return found._replace(parameters=layout.unflatten(points))


def inspect(objective: Objective, points: PyTree, arguments: Any, shared: Any) -> Local:
    """The value and gradient at each of `points`, and the objective's `curvature` if it has one."""
    layout = layout_of(points, batched=True)
    count, size = (flat := layout.flatten(points).astype(float)).shape
    unit = None if objective.curvature else np.broadcast_to(np.eye(size), (count, size, size))
    rows = flat, arguments, make_limits(layout, count, None, None, 0.0), unit
    return _Batches(descent, objective, layout, count, shared, True).run(
        rows, np.arange(count), 1, 1
    )


def for_each(
    function: Objective, points: PyTree, arguments: Any, shared: Any, narrow: bool = False
) -> PyTree:
    """Whatever its `cost` gives at each of the `points`, in the batches of `minimise`."""
    layout = layout_of(points, batched=True)
    count = len(flat := layout.flatten(points).astype(float))
    batches = _Batches(output, function, layout, count, shared, narrow=narrow)
    return batches.run((flat, arguments), np.arange(count))
