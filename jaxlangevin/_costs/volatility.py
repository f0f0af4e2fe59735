"""The log volatilities of heavy shocks, without a recursion along the whole record.

They follow a nonlinear recursion whose memory may be thousands of steps. It runs in short lanes
side by side, and Newton's method finds the starts with which each lane goes on from the last.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._base.arrays import Array, select
from .._model.shocks import VOLATILITIES, HeavyShocks

LANE = 32
SEAM, MOST_SWEEPS = 1e-3, 40
"""Newton's method ends with a correction this small, which leaves an error of its square."""

State = Float[Array, "volatilities lanes"]


def _times(matrix: Float[Array, "j *k lanes"], state: State) -> Float[Array, "*k lanes"]:
    """The derivatives in each entry of a state, times a change of it."""
    return sum(by * jnp.broadcast_to(s, by.shape) for by, s in zip(matrix, state, strict=True))


def _corrections(
    derivatives: Float[Array, "j volatilities lanes"], starts: State, ends: State
) -> State:
    """Of the starts: δ_{l+1} = derivatives_l δ_l + ends_l − starts_{l+1}, by recursive doubling."""
    lanes = jnp.arange(starts.shape[1])[None]

    def before(values: Array, shift: Any) -> Array:
        return jnp.roll(values, shift, -1) * jnp.broadcast_to(lanes >= shift, values.shape)

    def double(carry: tuple[Array, State], shift: Array) -> tuple[Any, None]:
        matrix, change = carry
        joined = jnp.stack([_times(matrix, column) for column in before(matrix, shift)])
        return (joined, change + _times(matrix, before(change, shift))), None

    first = before(derivatives, 1), (before(ends, 1) - starts)
    return jax.lax.scan(double, first, 2 ** jnp.arange((lanes.size - 1).bit_length()))[0][1]


def log_volatilities(
    shocks: HeavyShocks,
    squares: Float[Array, "groups n"],
    seen: Bool[Array, "groups n"],
    fresh: Bool[Array, "groups n"],
    real: Bool[Array, "groups n"],
) -> tuple[Float[Array, " volatilities"], Float[Array, "groups n"]]:
    """Those after the last shock, and their sum as each shock meets it.

    The groups follow each other, and each has its own copy of the `shocks`. `squares` are of unit
    variance but for the log volatilities, which begin anew where `fresh` is set. No time passes in
    an entry that is not `real`.
    """
    shocks = jax.tree.map(lambda a: jnp.repeat(a.T, squares.shape[1] // LANE, -1), shocks)
    given = shocks, *(a.reshape(-1, LANE).T for a in (squares, seen, fresh, real))

    def sweep(starts: State, shocks: HeavyShocks, *columns: Array) -> tuple[State, Array]:
        rule = shocks.rule()

        def step(state: list[Array], row: tuple[Array, ...]) -> tuple[list[Array], Array]:
            square, seen, fresh, real = row
            state = [jnp.where(fresh, 0, s) for s in state]
            return select(real, rule(state, square * jnp.exp(-sum(state)), seen), state), sum(state)

        ends, met = jax.lax.scan(step, list(starts), columns)
        return jnp.stack(ends), met

    held = jax.lax.stop_gradient(given)
    zeros = jnp.zeros((VOLATILITIES, squares.size // LANE), squares.dtype)
    units = jnp.eye(VOLATILITIES, dtype=squares.dtype)[..., None] + zeros[None]

    def newton(carry: Any) -> Any:
        starts, _, _, count = carry
        (ends, _), derivatives = jax.vmap(
            lambda unit: jax.jvp(lambda s: sweep(s, *held), (starts,), (unit,)), out_axes=(None, 0)
        )(units)
        change = _corrections(derivatives[0], starts, ends)
        # Where the bounded score saturates, a full step overshoots.
        return starts + jnp.clip(change, -1, 1), derivatives, jnp.abs(change).max(), count + 1

    first = zeros, (units, jnp.zeros((VOLATILITIES, *given[1].shape), zeros.dtype)), jnp.inf, 0
    starts, derivatives, *_ = jax.lax.while_loop(
        lambda carry: (carry[2] > SEAM) & (carry[3] < MOST_SWEEPS), newton, first
    )
    # One more step carries the derivatives across the lanes, as the implicit function has them.
    ends, met = sweep(starts, *given)
    met = met + _times(derivatives[1], _corrections(derivatives[0], starts, ends))
    return ends[:, -1], met.T.reshape(squares.shape)
