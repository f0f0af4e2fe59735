"""One minimisation as a pure function, whose result has derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._base.arrays import Array, Scalar, absolute, inverse_cholesky, unit_scales
from .._base.errors import InputError, plain
from .._base.trees import layout_of
from .batches import ROUND, ROUNDS
from .lbfgs import Limits, Status, iterate, position
from .multistart import NAMES, TOLERANCE, require_scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Ending:
    """How a minimisation ended. It compares with the names, also under `jit`.

    Attributes:
        code: 0 for "converged", 1 for "step-limit", 2 for "stalled" and 3 for "not-finite".
    """

    code: Int[Array, "*n"]

    def __eq__(self, other: Any) -> Bool[Array, "*n"]:  # type: ignore[override]
        if isinstance(other, str) and other not in NAMES:
            raise InputError(f"a status is one of {', '.join(NAMES)}; got {plain(other)}")
        return self.code == (
            NAMES.index(other) if isinstance(other, str) else getattr(other, "code", other)
        )

    def __ne__(self, other: Any) -> Bool[Array, "*n"]:  # type: ignore[override]
        return ~(self == other)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(NAMES)[np.asarray(self.code), ...].astype(dtype or str)

    def __repr__(self) -> str:
        is_known = isinstance(self.code, jax.Array | np.ndarray) and not isinstance(
            self.code, jax.core.Tracer
        )
        return str(np.asarray(self)) if is_known else f"Ending({self.code!r})"


class Minimum(NamedTuple):
    """Where a start ended.

    Attributes:
        parameters: Shaped as the start was.
        cost: The cost there.
        status: An `Ending`: `status == "converged"` says whether the gradient vanishes there. That
            is a minimum, unless a symmetry has held a parameter at its start.
    """

    parameters: PyTree
    cost: Scalar
    status: Ending


class _Round(NamedTuple):
    point: Float[Array, " N"]
    value: Scalar
    status: Int[Array, ""]
    count: Int[Array, ""]


def _inverse_of_absolute(hessian: Float[Array, "N N"]) -> Callable[[Array], Array]:
    """A parameter without any effect gets a large but finite variance, and so stays put.

    The factors act one by one. In their product, the rounding of so large a variance would swamp
    all other directions.
    """
    scale = unit_scales(hessian)
    ridge = 8 * jnp.finfo(hessian.dtype).eps * jnp.eye(len(hessian), dtype=hessian.dtype)
    factor = inverse_cholesky(absolute(hessian) * jnp.outer(scale, scale) + ridge)
    return lambda vector: scale * (factor.T @ (factor @ (scale * vector)))


def _solved(hessian: Float[Array, "N N"], vector: Float[Array, " N"]) -> Float[Array, " N"]:
    """H⁻¹ = |H|⁻¹ H |H|⁻¹, also where a parameter that a symmetry holds at zero curves down."""
    inverse = _inverse_of_absolute(jax.lax.stop_gradient(hessian))
    return jax.lax.custom_linear_solve(
        lambda x: hessian @ x,
        vector,
        lambda _, b: inverse(hessian @ inverse(b)),
        symmetric=True,
    )


def _descend(
    cost: Callable[[Array], Scalar], start: Float[Array, " N"]
) -> tuple[Array, Int[Array, ""]]:
    """Rounds of L-BFGS, each whitened by the Hessian where it begins, as in `minimise`.

    It has converged once a fresh Hessian foresees next to no gain. That last Newton step is taken.
    """
    rounding = 16 * jnp.finfo(start.dtype).eps

    def one(last: _Round) -> _Round:
        def gradient(x: Array) -> tuple[Array, tuple[Scalar, Array]]:
            value, derivative = jax.value_and_grad(cost)(x)
            return derivative, (value, derivative)

        hessian, (value, derivative) = jax.jacfwd(gradient, has_aux=True)(last.point)
        size = jnp.where(last.count == 0, jnp.abs(value), last.value)
        tolerance = jnp.maximum(TOLERANCE * jnp.minimum(size, 1), rounding * jnp.abs(value))
        newton = _inverse_of_absolute(hessian)(derivative)
        is_done = derivative @ newton / 2 <= tolerance + jnp.finfo(start.dtype).tiny
        limits = Limits(
            jnp.ones(len(start), bool), jnp.maximum(jnp.abs(last.point) / 2, 1), tolerance / 4
        )
        budget = jnp.where(is_done, 0, ROUND)
        state = iterate(cost, last.point, absolute(hessian), limits, budget)[0]
        # Where rounding hides any gain, the Hessian may still foresee a few times as much.
        is_stuck = ~(state.value < value)
        is_done |= is_stuck & (derivative @ newton < 200 * tolerance)
        is_done &= ~jnp.any((jnp.diag(hessian) == 0) & (derivative != 0))  # it falls without end
        status = jnp.where(
            is_done,
            Status.CONVERGED.value,
            jnp.where(is_stuck, Status.STALLED.value, Status.STEP_LIMIT.value),
        )
        status = jnp.where(jnp.isfinite(value + derivative.sum()), status, Status.NOT_FINITE.value)
        point = jnp.where(is_done, last.point - newton, position(state))
        return _Round(point, size, status.astype("int32"), last.count + 1)

    def going(last: _Round) -> Bool[Array, ""]:
        return (last.status == Status.STEP_LIMIT.value) & (last.count < ROUNDS)

    first = _Round(start, jnp.ones((), start.dtype), jnp.int32(Status.STEP_LIMIT), jnp.int32(0))
    end = jax.lax.while_loop(going, one, first)
    return jnp.where(end.status == Status.NOT_FINITE.value, jnp.nan, end.point), end.status.astype(
        start.dtype
    )


@jax.custom_jvp
def _with_derivative(x: Array, factor: Scalar) -> Array:
    return x


_with_derivative.defjvp(lambda given, tangents: (_with_derivative(*given), tangents[0] * given[1]))


def minimize(cost: Callable[..., Scalar], start: PyTree, *data: PyTree) -> Minimum:
    """Minimise `cost(parameters, *data)` from one start, as a pure function.

    The minimum has derivatives in the `data`, and in anything that the cost closes over. They come
    from the implicit function theorem, so they cost one Hessian however long the search was. They
    are NaN unless the search has converged. It runs in the precision that JAX is set to.

    Args:
        cost: A function that JAX can differentiate twice, and that returns one number.
        start: Any pytree of numbers. For many starts, use `jax.vmap`.
        *data: Pytrees of arrays, such as moments or a weight.

    Returns:
        The `parameters`, `cost` and `status` at which it ended.

    Examples:
        >>> def least(a):
        ...     return minimize(lambda x, a: jnp.exp(x) - a * x, 0.0, a).parameters  # log a
        >>> round(float(least(2.0)), 3), round(float(jax.grad(least)(2.0)), 3)
        (0.693, 0.5)
    """
    try:
        start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), start)
    except (TypeError, ValueError):
        raise InputError(f"start must hold real numbers only; got {plain(repr(start))}") from None
    if not (layout := layout_of(start)).size:
        raise InputError("start must hold at least one parameter")
    require_scalar("cost", lambda p: cost(p, *data), start, precise=False)

    def flat_cost(flat: Float[Array, " N"]) -> Scalar:
        return cost(layout.unflatten(flat), *data).astype(flat.dtype)

    point, code = jax.lax.custom_root(
        jax.grad(flat_cost),
        layout.flatten(start),
        lambda _, first: _descend(flat_cost, first),
        lambda linear, vector: _solved(jax.jacfwd(linear)(vector), vector),
        has_aux=True,
    )
    code = jax.lax.stop_gradient(code).astype("int32")
    point = _with_derivative(
        point, jnp.where(code == Status.CONVERGED.value, 1, jnp.nan).astype(point.dtype)
    )
    return Minimum(layout.unflatten(point), flat_cost(point), Ending(code))
