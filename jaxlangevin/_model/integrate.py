"""Paths of the equation: a compiled loop over one step, fed with normals block by block."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from .._errors import InputError
from .._progress import progress_bar
from .hidden import hidden_step
from .steps import Function, Scheme, State

BLOCK_VALUES = 2**15
MOST_SUBSTEPS = 4096
PILOT_STEPS = 2048


class DivergenceError(InputError):
    """A simulated path left the finite numbers."""


@partial(jax.jit, static_argnums=0)
def _scan(
    step: Callable, drift: Function, diffusion: Function, constants: Any, state: State, normals: Any
) -> tuple[State, State]:
    return jax.lax.scan(lambda s, n: (step(drift, diffusion, constants, s, n), s), state, normals)


def _loop(
    step: Callable, drift: Function, diffusion: Function, constants: Any, state: State, normals: Any
) -> tuple[State, Any]:
    """`_scan` in Python, for functions that JAX cannot trace."""
    if np.ndim(state[0]):
        drift, diffusion = (np.vectorize(f, otypes=[float]) for f in (drift, diffusion))
    visited = np.full((2, len(normals), *np.shape(state[0])), np.nan)
    with np.errstate(all="ignore"):
        for i, n in enumerate(normals):
            visited[:, i] = state
            try:
                state = step(drift, diffusion, constants, state, n)
            except OverflowError:
                state = (state[0] * np.nan, state[1])
    return state, visited


def integrate(
    scheme: Scheme,
    functions: tuple[Function, Function],
    theta: float,
    state: State,
    n: int,
    dt: float,
    substeps: int,
    rng: np.random.Generator,
    progress: bool | None = False,
) -> np.ndarray:
    """X and Y at `n` times `dt` apart, the first being `state`: shape (2, n, *paths)."""
    paths = np.shape(state[0])
    block = max(BLOCK_VALUES // math.prod(paths), 4)
    constants = scheme.constants(dt / substeps, theta)
    traceable = [f if isinstance(f, Partial) else Partial(f) for f in functions]
    advance: Callable = partial(_scan, scheme.step, *traceable, constants)
    out, done = np.empty((2, n, *paths)), 0
    normals = rng.standard_normal((block, scheme.normals, *paths))
    with jax.enable_x64(True), progress_bar("simulating", progress, n, "steps") as bar:
        for first in range(0, (n - 1) * substeps + 1, block):
            try:
                state, visited = advance(state, normals)
            except TypeError:  # which includes JAX's complaints about a traced value
                advance = partial(_loop, scheme.step, *functions, constants)
                state, visited = advance(state, normals)
            # JAX runs the block in the background while the next normals are drawn.
            normals = rng.standard_normal(normals.shape)
            x, y = (np.asarray(v)[-first % substeps :: substeps][: n - done] for v in visited)
            out[0, done : done + len(x)], out[1, done : done + len(x)] = x, y
            if not np.isfinite(x).all():
                raise _divergence(out[0, : done + len(x)], functions[1])
            state = (np.asarray(state[0]), np.asarray(state[1]))
            done += len(x)
            bar.update(len(x))
    return out


def _divergence(x: np.ndarray, diffusion: Function) -> DivergenceError:
    step, *path = np.argwhere(~np.isfinite(x))[0]
    last = x[(max(step - 1, 0), *path)]
    return DivergenceError(
        f"the simulated path diverged after reaching x = {last:.4g}: the drift does not hold it, "
        "the diffusion is negative or undefined there, or dt is too large for the scheme"
    )


def _slope(function: Function, x: np.ndarray, shift: float) -> np.ndarray:
    with jax.enable_x64(True), np.errstate(all="ignore"):
        try:
            values = [np.asarray(function(x + s)) + np.zeros_like(x) for s in (shift, -shift)]
        except (TypeError, ValueError):
            values = [np.vectorize(function, otypes=[float])(x + s) for s in (shift, -shift)]
        return np.nan_to_num((values[0] - values[1]) / (2 * shift))


def choose_substeps(
    scheme: Scheme, functions: tuple[Function, Function], theta: float, state: State, dt: float
) -> int:
    """Substeps short against the fastest rate of change that a pilot path meets."""
    drift, diffusion = functions
    # Euler-Maruyama is of first order, and so is any scheme once the noise is nearly white.
    largest = 0.2 if theta > dt / 4 else 0.02
    variance = 1 / dt
    if theta:
        law = hidden_step(dt / theta)
        variance = law.mean_variance + law.mean_gain**2 / 2
    substeps = 2
    while True:
        steps = max(PILOT_STEPS // np.size(state[0]), 16)
        try:
            rng = np.random.default_rng(0)
            x = integrate(scheme, functions, theta, state, steps, dt, substeps, rng)[0].ravel()
        except DivergenceError:
            if substeps >= MOST_SUBSTEPS:
                raise
            substeps = min(8 * substeps, MOST_SUBSTEPS)
            continue
        shift = 1e-3 * float(np.std(x)) or 1e-6
        noise_slope = _slope(lambda x: diffusion(x) ** 0.5, x, shift)
        rates = np.abs(_slope(drift, x, shift)) * dt + (noise_slope * dt) ** 2 * variance
        needed = min(math.ceil(np.quantile(rates, 0.99) / largest), MOST_SUBSTEPS)
        if needed <= 2 * substeps:
            return max(needed, substeps)
        substeps = min(needed, 8 * substeps)
