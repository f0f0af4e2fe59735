"""Whitened L-BFGS as a state machine that asks for one value and gradient at a time.

Line search and iteration share one loop. Under `vmap`, a start that is shortening its step then
never holds up the others; the cost is traced once, which keeps compilation short; and a host can
drive the same machine with a cost that streams its data.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Bool, Float, Int

from .._base.arrays import Array, inverse_cholesky, select, unit_scales

MEMORY = 8
MOST_TRIALS = 24
ROUNDING = 1e-12
"""Of a cost: the share below which no gain can be seen, whatever the tolerance."""
SUFFICIENT_DECREASE, SUFFICIENT_CURVATURE = 1e-4, 0.9
"""Wolfe's conditions, with the usual constants of quasi-Newton methods."""


class Status(IntEnum):
    """How a start ended."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2  # no step along the search direction lowered the cost
    NOT_FINITE = 3  # the cost or its gradient was not finite at the start


class Limits(NamedTuple):
    """Which parameters move, how far in one step, and the gain in cost that is not worth a step."""

    free: Bool[Array, " N"]
    max_step: Float[Array, " N"]
    tolerance: Float[Array, ""]


class State(NamedTuple):
    """The accepted point is `origin + basis @ point`."""

    origin: Float[Array, " N"]
    basis: Float[Array, "N N"]
    point: Float[Array, " N"]
    value: Float[Array, ""]
    gradient: Float[Array, " N"]
    direction: Float[Array, " N"]
    step: Float[Array, ""]
    longest: Float[Array, ""]  # the step may grow up to here
    trials: Int[Array, ""]
    memory: Any
    status: Int[Array, ""]


def _preconditioner(size: int) -> optax.GradientTransformation:
    # After whitening the identity is the right first guess at the inverse Hessian.
    return optax.scale_by_lbfgs(size, scale_init_precond=False)


def begin(
    start: Float[Array, " N"], curvature: Float[Array, "N N"], limits: Limits, steps: int = MEMORY
) -> State:
    """The state before the first evaluation, whitened by the Cholesky factor of `curvature`.

    It remembers so many `steps`.
    """
    eye = jnp.eye(len(start), dtype=start.dtype)
    curvature = jnp.where(limits.free[:, None] & limits.free[None], curvature, eye)
    scale = unit_scales(curvature)
    factor = inverse_cholesky(curvature * jnp.outer(scale, scale) + 1e-11 * eye)
    factor = jnp.where(jnp.isfinite(factor).all(), factor, eye)
    basis = factor.T * jnp.where(limits.free, scale, 0)[:, None]
    zeros, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    memory, status = _preconditioner(steps).init(zeros), jnp.int32(Status.STEP_LIMIT)
    return State(
        start, basis, zeros, one * jnp.inf, zeros, zeros, one, one, jnp.int32(0), memory, status
    )


def position(state: State) -> Float[Array, " N"]:
    """The best parameters so far."""
    return state.origin + state.basis @ state.point


def trial(state: State) -> Float[Array, " N"]:
    """The parameters at which `advance` wants the cost."""
    return state.origin + state.basis @ (state.point + state.step * state.direction)


def advance(
    state: State, value: Float[Array, ""], gradient: Float[Array, " N"], limits: Limits
) -> State:
    """Take in the cost at `trial(state)`. The accepted value never rises."""
    gradient = gradient @ state.basis
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    tolerance = jnp.maximum(limits.tolerance, jnp.where(finite, ROUNDING * jnp.abs(value), 0))
    derivative, new_derivative = state.gradient @ state.direction, gradient @ state.direction
    lower = finite & (value <= state.value + SUFFICIENT_DECREASE * state.step * derivative)
    too_short = (
        lower & (new_derivative < SUFFICIENT_CURVATURE * derivative) & (state.step < state.longest)
    )

    # The lowest point of the parabola through what is known, kept within safe shares of the step.
    parabola = -derivative * state.step / (2 * (value - state.value - derivative * state.step))
    shorter = state.step * jnp.where(finite, jnp.clip(parabola, 0.1, 0.5), 0.25)
    # Rounding, or a kink, can hide the last sliver of a descent that is all but finished.
    spent = (state.trials >= MOST_TRIALS) | (~too_short & (-derivative * shorter < tolerance / 10))
    ending = jnp.where(-derivative < 100 * tolerance, Status.CONVERGED.value, Status.STALLED.value)
    status = jnp.where(spent, ending, Status.STEP_LIMIT.value)
    status = jnp.where(jnp.isfinite(state.value), status, Status.NOT_FINITE.value)
    searching = state._replace(
        step=jnp.where(too_short, jnp.minimum(4 * state.step, state.longest), shorter),
        longest=jnp.where(too_short, state.longest, shorter),
        trials=state.trials + 1,
        status=status.astype("int32"),
    )

    point = state.point + state.step * state.direction
    # A step without positive curvature would spoil the inverse Hessian, so it starts afresh.
    preconditioner = _preconditioner(len(state.memory.weights_memory))
    memory = select(new_derivative > derivative, state.memory, preconditioner.init(point))
    ascent, memory = preconditioner.update(gradient, memory, point)
    longest = 1 / jnp.maximum(jnp.max(jnp.abs(state.basis @ ascent) / limits.max_step), 1e-6)
    settled = jnp.abs(gradient @ ascent) < 2 * tolerance
    moved = state._replace(
        point=point,
        value=value,
        gradient=gradient,
        direction=-ascent,
        step=jnp.minimum(1, longest),
        longest=longest,
        trials=jnp.int32(0),
        memory=memory,
        status=jnp.where(settled, Status.CONVERGED.value, Status.STEP_LIMIT.value).astype("int32"),
    )
    return select(lower & ~too_short, moved, searching)


def iterate(
    cost: Callable[[Array], Float[Array, ""]],
    start: Float[Array, " N"],
    curvature: Float[Array, "N N"],
    limits: Limits,
    budget: Int[Array, ""],
) -> tuple[State, Int[Array, ""], Float[Array, ""], Float[Array, " N"]]:
    """Whiten a start, and take at most a `budget` of evaluations.

    It returns the state, their number, and the value and the gradient of the last.
    """

    def unfinished(carry: tuple[State, Array, Array, Array]) -> Bool[Array, ""]:
        return (carry[0].status == Status.STEP_LIMIT.value) & (carry[1] < budget)

    def evaluate(carry: tuple[State, Array, Array, Array]) -> Any:
        value, gradient = jax.value_and_grad(cost)(trial(carry[0]))
        return advance(carry[0], value, gradient, limits), carry[1] + 1, value, gradient

    first = begin(start, curvature, limits), 0, start[0], start
    return jax.lax.while_loop(unfinished, evaluate, first)
