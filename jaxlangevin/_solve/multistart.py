"""The multistart for a cost that a user wrote."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree, Shaped

from .._base.arrays import Array, Scalar
from .._base.errors import InputError, listed, plain, whole
from .._base.tracing import fingerprint, require_numbers
from .._base.trees import layout_of, pick, stack
from .batches import Objective, Solution, inspect, minimise
from .lbfgs import Status

TOLERANCE = 1e-11
"""A gain that is not worth a step: for a cost a sample, 0.001 in log-likelihood at 1e8 samples."""
MOST_STARTS = 1_000_000
NAMES = tuple(status.name.lower().replace("_", "-") for status in Status)


class Ends(NamedTuple):
    """Where each start ended, with the starts on the first axis of every array.

    `status` is "converged", "step-limit", "stalled" or "not-finite". A start that was not finite
    has NaN for its `parameters` and its `cost`.
    """

    parameters: PyTree
    cost: Float[Array, " starts"]
    status: Shaped[Array, " starts"]
    evaluations: Int[Array, " starts"]


def ends_of(solution: Solution) -> Ends:
    failed = solution.status == Status.NOT_FINITE
    parameters, cost = jax.tree.map(
        lambda leaf: np.where(failed, np.nan, leaf.T).T, (solution.parameters, solution.value)
    )
    return Ends(parameters, cost, np.array(NAMES)[solution.status], solution.evaluations)


def _numbers(leaf: Any) -> Float[Array, "..."]:
    if (array := np.asarray(leaf)).dtype.kind not in "fiu":
        raise InputError(f"starts must hold real numbers only; got {plain(repr(leaf))}")
    return array.astype(float)


def read_starts(starts: PyTree) -> PyTree:
    """`starts` in float64; a list of starts becomes one tree, with them on a new first axis."""
    require_numbers(starts)
    starts = jax.tree.map(_numbers, starts)
    if not sum(leaf.size for leaf in jax.tree.leaves(starts)):
        raise InputError("starts must hold at least one start, with at least one parameter")
    if not isinstance(starts, list):
        return starts
    if len(set(map(layout_of, starts))) > 1:
        raise InputError("the starts in a list must all have the same structure and shapes")
    return stack(starts)


def count_starts(starts: PyTree) -> int:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(lengths) > 1 or () in lengths:
        raise InputError(
            "starts must be a list of starts, or one tree whose arrays all have the starts on "
            f"their first axis; its shapes are {listed(layout_of(starts).shapes)}"
        )
    return whole("the number of starts", lengths.pop()[0], 1, MOST_STARTS)


def require_scalar(name: str, function: Any, *arguments: Any, precise: bool = True) -> None:
    """Refuse a `function` that JAX cannot trace, or that does not give one real number."""
    if not callable(function):
        raise InputError(f"{name} must be a function; got {plain(repr(function))}")
    try:
        with jax.enable_x64(precise or jax.enable_x64.value):
            result = jax.eval_shape(lambda *given: function(*given), *arguments)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"JAX cannot trace the {name}: write it with jax.numpy, and with jnp.where in place of "
            f"`if` ({str(error).splitlines()[0]})"
        ) from error
    if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.floating):
        raise InputError(f"the {name} must return one float, such as a sum or a mean; got {result}")


def user_objective(
    cost: Callable[[PyTree, Any, Any], Scalar], starts: PyTree, arguments: Any, shared: Any
) -> tuple[Objective, Float[Array, " starts"]]:
    """`cost`, whitened by its Hessian, and the tolerance for each start.

    A cost may be tiny just because of its units, so one below 1 scales its tolerance.
    """
    with jax.enable_x64(True):
        key = fingerprint(jax.value_and_grad(cost), *pick((starts, arguments), 0), shared)
    objective = Objective(cost, fingerprint=key)
    sizes = np.abs(inspect(objective, starts, arguments, shared).value)
    return objective, TOLERANCE * np.clip(np.nan_to_num(sizes), 1e-290, 1)


def multistart(
    cost: Callable[..., Scalar], starts: PyTree, *data: PyTree, progress: bool | None = None
) -> Ends:
    """Minimise `cost(parameters, *data)` from many starts at once, in float64.

    This is the solver behind `fit` and `sweep`: L-BFGS, whitened again and again by the cost's
    curvature, in batches that are spread over all devices. A start that fails spoils no other.

    Args:
        cost: A function that JAX can differentiate twice, and that returns one number.
        starts: A list of starts, each any pytree of numbers; or one such tree whose arrays all have
            the starts on their first axis.
        *data: Pytrees of arrays, such as moments, that all starts share.
        progress: Show a progress bar. By default, only for long work on a terminal.

    Returns:
        The `parameters`, `cost`, `status` and `evaluations` at which each start ended.

    Examples:
        >>> starts = [{"x": -1.5}, {"x": 3}]
        >>> wells = multistart(lambda p, at: (p["x"] ** 2 - at**2) ** 2, starts, 2.0)
        >>> wells.parameters["x"].round(3), wells.status.tolist()
        (array([-2.,  2.]), ['converged', 'converged'])
    """
    require_numbers(data, what="multistart")
    count_starts(starts := read_starts(starts))
    for leaf in jax.tree.leaves(data):
        if np.asarray(leaf).dtype.kind not in "fiubc":
            raise InputError(f"data must be arrays; let the cost close over {plain(repr(leaf))}")
    require_scalar("cost", cost, pick(starts, 0), *data)
    objective, tolerance = user_objective(lambda p, _, given: cost(p, *given), starts, None, data)
    return ends_of(minimise(objective, starts, None, data, tolerance=tolerance, progress=progress))
