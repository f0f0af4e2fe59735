"""Paths as a pure function of a PRNG key, for `jit`, `vmap` and `grad`.

The steps are those of `simulation`. But nothing may depend on a value here, so there is no pilot
path, and the substeps and the warm-up have fixed counts.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.tracing import is_traced
from .kicks import Bursts
from .noise import Noise
from .shocks import VOLATILITIES, HeavyShocks
from .simulation import Functions, PathState, are_splines, as_numbers, stepper, under

WARM_UP, SUBSTEPS = 1000, 8
COARSEST = {False: 0.5, True: 0.05}
"""The RMS of |D1′| times a substep beyond which a path is not believed; second, under white noise.
"""


def is_key(seed: Any) -> bool:
    """Of either of JAX's kinds."""
    if not isinstance(seed, jax.Array):
        return False
    return jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) or (seed.dtype, seed.shape) == (
        "uint32",
        (2,),
    )


def reads_traced(functions: Functions, paths: tuple[int, ...]) -> bool | None:
    """Whether a transformation reaches into them; None if JAX cannot trace them at all."""
    if are_splines(functions):
        return is_traced(functions, jnp.add(0, 0))
    try:
        programs = [jax.make_jaxpr(lambda x, f=f: f(x))(np.zeros(paths)) for f in functions]
    except TypeError:  # which includes JAX's complaints about a traced value
        return None
    return is_traced([program.consts for program in programs], jnp.add(0, 0))


def _heavier(
    shocks: HeavyShocks, effect: Array, key: Array, normal: Array, log_volatilities: list[Array]
) -> tuple[Float[Array, "substeps count *paths"], list[Array]]:
    """The kicks of one step, made Student's t as in `HeavyKicks`; and the strength after them."""
    nu = shocks.freedom
    signal = jnp.tensordot(effect / jnp.linalg.norm(effect), normal.sum(axis=0), 1) ** 2 / len(
        normal
    )
    square = (nu - 2) / jax.random.chisquare(key, nu, signal.shape)
    size = jnp.sqrt(jnp.exp(shocks.offset() + sum(log_volatilities)) * square)
    after = shocks.rule()([*log_volatilities], signal * square, jnp.bool_(True))  # type: ignore[arg-type]
    return normal * size[None, None], after


def _stepper(
    noise: Noise | None, euler: bool, dt: Scalar, inertia: bool
) -> tuple[Callable, Any, Array]:
    """Traced constants come from one program. Op by op, each would be compiled by itself."""
    if noise is None or not is_traced(noise, dt):
        return stepper(noise, euler, dt, inertia)
    steps = []

    def constants(noise: Noise, dt: Scalar) -> tuple[Any, Array]:
        step, *rest = stepper(noise, euler, dt, inertia)
        steps.append(step)
        return rest[0], rest[1]

    numbers, effect = jax.jit(constants)(noise, dt)
    return steps[0], numbers, effect


def traced_paths(
    functions: Functions,
    noise: Noise | None,
    euler: bool,
    state: PathState,
    dt: Scalar,
    key: Array,
    shape: tuple[int, int],
    bursts: Bursts | None = None,
    forcings: Float[Array, "n substeps F"] | None = None,
) -> PathState:
    """The state at each of n times `dt` apart, with `shape` = (n, substeps). The first is `state`.

    Kicks are drawn step by step, and again for a gradient, so the memory is that of the result.
    Any `bursts` must have the step `dt`.
    """
    (n, substeps), paths, dtype = shape, jnp.shape(state[0]), jnp.result_type(float)
    step, constants, effect = _stepper(noise, euler, dt / substeps, len(functions) > 2)
    constants = as_numbers(jax.tree.map(partial(jnp.asarray, dtype=dtype), constants))
    shocks = bursts and jax.tree.map(partial(jnp.asarray, dtype=dtype), bursts.shocks)

    def substep(state: PathState, given: tuple[Array, Array]) -> tuple[PathState, None]:
        moved = step(under(functions, given[1]), constants, state, given[0])
        return tuple(jnp.broadcast_to(part, paths).astype(dtype) for part in moved), None

    @jax.checkpoint  # type: ignore[attr-defined]
    def sample(carried: tuple[PathState, list[Array]], given: tuple[Array, Array]) -> Any:
        (state, log_volatilities), (first, second) = carried, jax.random.split(given[0])
        kicks = jax.random.normal(first, (substeps, len(effect), *paths), dtype)
        if shocks is not None:
            kicks, log_volatilities = _heavier(
                shocks, jnp.asarray(effect, dtype), second, kicks, log_volatilities
            )
        return (jax.lax.scan(substep, state, (kicks, given[1]))[0], log_volatilities), state

    calm = [jnp.zeros(paths, dtype)] * VOLATILITIES * (shocks is not None)
    first = tuple(jnp.asarray(part, dtype) for part in state), calm
    return jax.lax.scan(sample, first, (jax.random.split(key, n), forcings))[1]


def is_too_coarse(
    functions: Functions, x: Float[Array, "n *paths"], substep: Scalar, white: bool
) -> Array:
    drift, _, *frictions = functions
    some = jax.lax.stop_gradient(x[:: math.ceil(len(x) / 256)]).ravel()
    derivatives = jax.vmap(
        lambda x: jax.jvp(lambda x: drift(x) + 0 * x, (x,), (jnp.ones_like(x),))[1]
    )(some)
    for friction in frictions:
        derivatives = jnp.abs(derivatives) ** 0.5 + jnp.abs(
            jax.vmap(lambda x, f=friction: f(x) + 0 * x)(some)
        )
    return jnp.sqrt(jnp.mean((derivatives * substep) ** 2)) > np.float32(COARSEST[white])
