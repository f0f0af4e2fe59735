"""Paths of the equation: a compiled loop over one step, fed with shocks block by block."""

import math
import operator
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Int

from .._base.arrays import Array, cholesky, namespace
from .._base.errors import InputError
from .._base.programs import Program
from .._base.progress import progress_bar
from .._base.tracing import Fingerprint, fingerprint
from .drive import Driver
from .inertia import nystroem, tilt_variance
from .kicks import Bursts, kicks_for
from .noise import Noise, StepLaw
from .splines import SplineCurves

Function = Callable[[Float[Array, "*n"]], Float[Array, "*n"]]
PathState = tuple[Float[Array, "*paths"], ...]
"""X, any velocity, then each entry of the noise's state. Kept apart, they stay scalars in the
compiled loop."""
Functions = tuple[Function, ...]
"""D1 and D2; and with inertia, the friction."""

BLOCK_VALUES = 2**15
WIDE = 256
"""The paths from which a simulation runs on an accelerator, if there is one."""
PILOT_STEPS, PILOT_WORK = 2048, 2**19
"""A pilot path's samples, and the most substeps that it may take in all: about a second."""
MANY_SUBSTEPS, MOST_SUBSTEPS = 256, 4096
HOPELESS = 5
"""A substep this many times too long spans a whole relaxation time."""
PURE = Fingerprint(b"", False)
"""That of functions which read nothing but their arguments."""


class DivergenceError(InputError):
    """A simulated path left the finite numbers."""


def times_matrix(matrix: Any, vector: Any) -> list[Any]:
    return [reduce(operator.add, map(operator.mul, row, vector)) for row in matrix]


def curves_behind(function: Function) -> Any:
    """Those of a fit, if it is one of their methods; otherwise None."""
    return function.args[0] if isinstance(function, Partial) and function.args else None


def _amplitude(diffusion: Any, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """sqrt(D2). A fit's curves give it without the square, which may overflow float32."""
    curves = curves_behind(diffusion)
    if hasattr(curves, "amplitude") and diffusion.func is type(curves).diffusion:
        return curves.amplitude(x)
    return namespace(x).sqrt(diffusion(x))


def _velocity(functions: Any, x: Float[Array, "*n"], y: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return functions[0](x) + _amplitude(functions[1], x) * y


def _ito_step(functions: Any, dt: float, state: PathState, shocks: Any) -> PathState:
    """X ← X + D1 τ + sqrt(D2 τ) N."""
    x, *unused = state
    return x + _velocity(functions, x, shocks[0] * dt**-0.5) * dt, *unused


def _euler_step(functions: Any, constants: Any, state: PathState, shocks: Any) -> PathState:
    """X ← X + (D1 + sqrt(D2) Y) τ."""
    (dt, matrix), (x, *start) = constants, state
    *end, y = times_matrix(matrix, [*start, *shocks])
    return x + _velocity(functions, x, y) * dt, *end


def runge_kutta(
    velocity: Callable[[Array, Array], Array], x: Array, mean: Array, half_rise: Array, dt: float
) -> Array:
    """One step of the fourth order, in which Y runs straight with this mean and this rise."""
    a = velocity(x, mean - half_rise) * dt
    b = velocity(x + a / 2, mean) * dt
    c = velocity(x + b / 2, mean) * dt
    d = velocity(x + c, mean + half_rise) * dt
    return x + (a + 2 * (b + c) + d) / 6


def _exact_step(functions: Any, constants: Any, state: PathState, shocks: Any) -> PathState:
    """Draw the noise's end and Y's mean exactly. Its rise is the expected one, given those."""
    (dt, matrix), (x, *start) = constants, state
    *end, mean, half_rise = times_matrix(matrix, [*start, *shocks])
    return runge_kutta(partial(_velocity, functions), x, mean, half_rise, dt), *end


def _inertial_step(functions: Any, constants: Any, state: PathState, shocks: Any) -> PathState:
    """The same with inertia, where X feels the first moment of Y itself, so that is drawn too."""
    (dt, matrix), (x, v, *start) = constants, state
    *end, mean, half_rise = times_matrix(matrix, [*start, *shocks])

    def at(x: Array, k: int) -> Callable[[Array], Array]:
        push, friction = _velocity(functions, x, mean + (k - 1) * half_rise), functions[2](x)
        return lambda v: push - friction * v

    return *nystroem(at, x, v, dt), *end


def step_matrix(
    law: StepLaw, order: Int[Array, " d+v"] | slice = slice(None)
) -> tuple[Float[Array, "d+2*v 2*d+v"], Float[Array, "v d+v"]]:
    """From the noise's state and normal kicks to the state's end, each Ȳ, and half of each rise.

    With it comes how far each kick moves X in this step and the next. The kicks are those of the
    Cholesky factor of (S, Ȳ), taken in this `order`.
    """
    xp, size = namespace(law), len(law.change)
    gain, between, variance, tilt = map(
        xp.atleast_2d, (law.mean_gain, law.covariance, law.mean_variance, law.tilt)
    )
    covariance = xp.block([[law.end_covariance, between.T], [between, variance]])
    back = np.argsort(np.arange(len(covariance))[order])
    factor = cholesky(covariance[order][:, order])[back]
    matrix = xp.hstack([xp.vstack([xp.eye(size) + law.change, gain]), factor])
    half_rises = 6 * tilt @ (matrix[:size] - xp.eye(size, matrix.shape[1]))
    return xp.vstack([matrix, half_rises]), factor[size:] + gain @ factor[:size]


def stepper(
    noise: Noise | None, euler: bool, dt: float, inertia: bool = False
) -> tuple[Callable, Any, Array]:
    """A step, its constants, and how far each of its shocks moves X."""
    if noise is None:
        return _ito_step, dt, np.ones(1)
    law = noise.euler_law(dt) if euler else noise.law(dt)
    size, xp = len(law.change), namespace(noise, dt)
    if euler:
        means = xp.vstack([xp.eye(size) + law.change, law.mean_gain])
        factor = xp.vstack([cholesky(law.end_covariance), xp.zeros(size)])
        return _euler_step, (dt, xp.hstack([means, factor])), np.ones(size)
    matrix, (effect,) = step_matrix(law)
    if not inertia:
        return _exact_step, (dt, matrix), effect
    further = 6 * tilt_variance(noise, dt) ** 0.5 * np.eye(size + 2)[:, -1:]
    return _inertial_step, (dt, xp.hstack([matrix, further])), xp.pad(effect, (0, 1))


def as_numbers(constants: Any) -> Any:
    """With each matrix as lists of scalars, taken apart once and not in every step."""
    return jax.tree.map(lambda a: [list(row) for row in a] if np.ndim(a) else a, constants)


def under(functions: Any, s: Any) -> Any:
    return functions if s is None else (lambda x: functions[0](x, s), *functions[1:])


@partial(Program, static=(0, 1, 2))
def compiled_steps(
    _: Fingerprint,
    step: Callable,
    kept: int,
    functions: Any,
    constants: Any,
    state: PathState,
    shocks: Any,
    forcings: Any = None,
) -> tuple[PathState, PathState]:
    """The state after all steps, and its first `kept` entries before each.

    `functions` are whatever the `step` reads: the curves of one variable or of two, or tables.
    """
    constants = as_numbers(constants)

    def advance(state: PathState, given: Any) -> tuple[PathState, PathState]:
        return step(under(functions, given[1]), constants, state, given[0]), state[:kept]

    return jax.lax.scan(advance, state, (shocks, forcings))


def _loop(
    step: Callable, functions: Any, constants: Any, state: PathState, shocks: Any, forcings: Any
) -> tuple[PathState, Any]:
    """`compiled_steps` in Python, for functions that JAX cannot trace."""
    if forcings is not None:
        raise InputError("a forced model must keep the drift that was fitted")
    if np.ndim(state[0]):
        functions = [np.vectorize(f, otypes=[float]) for f in functions]
    constants = as_numbers(constants)
    visited = np.full((len(state), len(shocks), *np.shape(state[0])), np.nan)
    with np.errstate(all="ignore"):
        for i, n in enumerate(shocks):
            visited[:, i] = state
            try:
                state = step(functions, constants, state, n)
            except OverflowError:
                state = (state[0] * np.nan, *state[1:])
    return state, visited


def values_of(function: Function, x: Float[Array, " n"]) -> Float[Array, " n"]:
    """It may be written for one x at a time."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        try:
            return np.asarray(function(x), dtype=float) + np.zeros_like(x)
        except (TypeError, ValueError):
            return np.vectorize(function, otypes=[float])(x)


def _slope(function: Function, x: Float[Array, " n"], shift: float) -> Float[Array, " n"]:
    """By differences, since the function may be one that JAX cannot trace."""
    with np.errstate(all="ignore"):
        rise = values_of(function, x + shift) - values_of(function, x - shift)
        return np.nan_to_num(rise / (2 * shift))


def are_splines(functions: Any) -> bool:
    """A fit's curves read nothing but their arguments."""
    homes = (getattr(getattr(f, "func", None), "__module__", None) for f in functions)
    return all(home == SplineCurves.__module__ for home in homes)


def _key_of(functions: list[Partial], x: Float[Array, "*paths"]) -> Fingerprint | None:
    """None if JAX cannot trace them."""
    if are_splines(functions):
        return PURE
    try:
        with jax.enable_x64(True):
            return fingerprint(lambda both, x: [f(x) for f in both], functions, x)
    except TypeError:  # which includes JAX's complaints about a traced value
        return None


def block_length(paths: int) -> int:
    """The steps whose kicks are drawn at once."""
    return max(BLOCK_VALUES // paths, 4)


def device_for(paths: int) -> AbstractContextManager:
    """A few paths are one long chain of scalar steps, which any CPU runs faster than a GPU."""
    if paths < WIDE and jax.default_backend() != "cpu":
        with suppress(RuntimeError):  # JAX may have been told to leave the CPU out
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return nullcontext()


class Simulator:
    """Paths that begin at states shaped like `state`. No `noise` is white noise in Itô's sense."""

    def __init__(
        self,
        functions: Functions,
        noise: Noise | None,
        euler: bool,
        state: PathState,
        bursts: Bursts | None = None,
        driver: Driver | None = None,
    ) -> None:
        self.driver, self.has_inertia = driver, len(functions) > 2
        self.functions, self.noise, self.euler, self.bursts = functions, noise, euler, bursts
        self._traceable = [f if isinstance(f, Partial) else Partial(f) for f in functions]
        self._key = _key_of(self._traceable, state[0])

    def _advance(self, step: Callable, kept: int, *arguments: Any) -> tuple[PathState, Any]:
        if self._key is not None:
            with suppress(TypeError):
                return compiled_steps(self._key, step, kept, self._traceable, *arguments)
            self._key = None
        return _loop(step, self.functions, *arguments)

    def run(
        self,
        state: PathState,
        n: int,
        dt: float,
        substeps: int,
        rng: np.random.Generator,
        progress: bool | None = False,
        hidden: bool = True,
        begin: float = 0.0,
    ) -> Float[Array, "1+d n *paths"]:
        """The state at `n` times `dt` apart, the first being `state`; unless `hidden`, X alone.

        The first is at the time `begin` of the driver.
        """
        paths = np.shape(state[0])
        block = block_length(math.prod(paths))
        step, constants, effect = stepper(self.noise, self.euler, dt / substeps, self.has_inertia)
        out, done = np.empty((len(state) if hidden else 1, n, *paths)), 0
        kicks = kicks_for(rng, (block, len(effect), *paths), self.bursts, dt / substeps, effect)
        shocks = kicks.draw()
        device = device_for(math.prod(paths))
        with jax.enable_x64(True), device, progress_bar("simulating", progress, n, "steps") as bar:
            for first in range(0, (n - 1) * substeps + 1, block):
                middles = (first + np.arange(block) + 0.5 * (not self.euler)) * dt / substeps
                forcings = self.driver(begin + middles) if self.driver else None
                state, visited = self._advance(step, len(state), constants, state, shocks, forcings)
                # JAX runs the block in the background while the next shocks are drawn.
                shocks = kicks.draw()
                for whole, part in zip(out, visited, strict=False):
                    kept = np.asarray(part)[-first % substeps :: substeps][: n - done]
                    whole[done : done + len(kept)] = kept
                if not np.isfinite(out[0, done : done + len(kept)]).all():
                    raise _divergence(out[0, : done + len(kept)])
                state, done = tuple(map(np.asarray, state)), done + len(kept)
                bar.update(len(kept))
        return out

    def _demands(self, x: Float[Array, " n"], dt: float) -> Float[Array, " n"]:
        """The substeps that are short against the fastest rate of change at each x."""
        drift, diffusion, *frictions = self.functions
        variance, nearly_white = 1 / dt, True
        if self.noise is not None:
            in_steps = replace(self.noise, log_theta=self.noise.log_theta - np.log(dt))
            variance = in_steps.variogram(1)[0]
            nearly_white = min(term.theta for term in in_steps.terms()) <= 0.25
        # A path round a circle spreads without end, so its steps also limit the shift.
        shift = min(1e-3 * float(np.std(x)), 0.1 * float(np.std(np.diff(x)))) or 1e-6
        for friction in frictions:  # X is then smooth under any noise
            return (
                (np.abs(_slope(drift, x, shift)) ** 0.5 + np.abs(values_of(friction, x))) * dt / 0.2
            )
        noise_slope = _slope(lambda x: diffusion(x) ** 0.5, x, shift)
        rates = np.abs(_slope(drift, x, shift)) * dt + (noise_slope * dt) ** 2 * variance
        # Euler-Maruyama is of first order, and so is any scheme once the noise is nearly white.
        return rates / (0.02 if nearly_white else 0.2)

    def _fewest(self, state: PathState, dt: float) -> int:
        """Heavy shocks throw a path anywhere, so a substep must hold in the straight far tails."""
        if self.bursts is None:
            return 1
        far = 1e6 * (np.abs(state[0]).max() + np.sqrt(self.functions[1](state[0])).max() * dt)
        rate = np.abs(_slope(self.functions[0], np.array([-far, far]), far / 10)).max()
        rate = rate**0.5 if self.has_inertia else rate
        return min(math.ceil(dt * max(rate, 1 / self.bursts.step) - 1e-6), MOST_SUBSTEPS)

    def memory(self, state: PathState, dt: float, substeps: int) -> float:
        """The time in which the noise forgets its start; or the swinging, if that is longer."""
        memory = max(term.theta for term in self.noise.terms()) if self.noise else 0.0
        if not self.has_inertia:
            return memory
        steps = max(PILOT_STEPS // np.size(state[0]), 64)
        x = self.run(state, steps, dt, substeps, np.random.default_rng(0), hidden=False).ravel()
        friction = np.abs(values_of(self.functions[2], x)).mean()
        return max(memory, 0.5 / max(friction, 1e-5 / dt))

    def substeps(self, state: PathState, dt: float) -> int:
        """As many as 99% of a pilot path demand. Warns if that is slow, and refuses if hopeless."""
        if self.euler:
            return 1
        substeps = max(self._fewest(state, dt), 2)
        while True:
            steps = max(min(PILOT_STEPS, PILOT_WORK // substeps) // np.size(state[0]), 16)
            try:
                x = self.run(state, steps, dt, substeps, np.random.default_rng(0))[0].ravel()
            except DivergenceError:
                if substeps >= MOST_SUBSTEPS:
                    raise
                substeps = min(8 * substeps, MOST_SUBSTEPS)
                continue
            demands = self._demands(x, dt)
            needed = min(math.ceil(np.quantile(demands, 0.99)), MOST_SUBSTEPS)
            where = f"D1 or D2 changes very sharply near x = {x[demands.argmax()]:.4g}"
            # A coarse pilot overshoots into places that the path never sees, so it decides nothing.
            # A fine one is still thrown out of the worst places, so there every visit counts.
            is_stiff = 2 * substeps >= MANY_SUBSTEPS and needed > MANY_SUBSTEPS
            if is_stiff and demands.max() > HOPELESS * MOST_SUBSTEPS:
                raise InputError(
                    f"{where}, too sharply for {MOST_SUBSTEPS:,} substeps a sample to follow. In a "
                    "fit that is the mark of clipped data or of spikes: fit again with `bounds` "
                    "well inside the clipped levels, or with spikes set to NaN. For a rough path, "
                    "give `substeps` to the model's `simulate`"
                )
            if needed <= 2 * substeps:
                break
            substeps = min(needed, 8 * substeps)
        if (substeps := max(needed, substeps)) > MANY_SUBSTEPS:
            slow = f"{where}, so each sample takes {substeps:,} substeps, which is slow"
            warnings.warn(f"{slow}; the model's `simulate` takes other `substeps`", stacklevel=3)
        return substeps


def _divergence(x: Float[Array, "n *paths"]) -> DivergenceError:
    step, *path = np.argwhere(~np.isfinite(x))[0]
    last = x[(max(step - 1, 0), *path)]
    return DivergenceError(
        f"the simulated path diverged after reaching x = {last:.4g}: the drift does not hold it, "
        "the diffusion is negative or undefined there, or dt is too large for the scheme"
    )
