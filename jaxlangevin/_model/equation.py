"""The model, and its simulation."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._base.arrays import namespace
from .._base.errors import InputError, Untraceable, one_of, positive, quoted, whole
from .._base.tracing import is_traced
from .drive import UNDRIVEN, Drive, Driver
from .inertia import has_inertia
from .kicks import Bursts
from .mixture import Mixture
from .noise import Noise, OrnsteinUhlenbeck, White
from .simulation import DivergenceError, Function, Functions, PathState, Simulator, curves_behind
from .splines import ItoCurves
from .traced import SUBSTEPS, WARM_UP, is_key, is_too_coarse, reads_traced, traced_paths

SCHEMES = ("continuous", "euler")
MOST_VALUES = 10**9


@dataclass(frozen=True)
class Model:
    """The equation dX/dt = drift(X) + sqrt(diffusion(X)) Y, ready to simulate.

    Y follows dY = −Y/θ dt + sqrt(1/θ) dW. The model of a fit has all the parts of its hidden noise,
    whose times scale with `theta`, its shocks, and its forcings and cycles. Its `drift` is that
    without them, and an angle is never wrapped.

    Attributes:
        drift: D1, as a function of x. One written with arithmetic and `jax.numpy` is compiled; any
            other runs in a much slower Python loop.
        diffusion: D2, likewise.
        theta: The correlation time θ. With 0, the model is dX = drift dt + sqrt(diffusion) dW in
            Itô's sense.
        scheme: The default of `simulate`.
        start: Where the warm-up of a simulation begins.
        friction: γ, as a function of x. With it the equation has inertia, and reads
            d²X/dt² = drift(X) − friction(X) dX/dt + sqrt(diffusion(X)) Y.
    """

    drift: Function
    diffusion: Function
    theta: float
    _: KW_ONLY
    scheme: str = "continuous"
    start: float = 0.0
    friction: Function | None = None
    _noise: Noise | None = field(default=None, repr=False, compare=False)  # a fit's, if not one OU
    _bursts: Bursts | None = field(default=None, repr=False, compare=False)  # a fit's heavy shocks
    _drive: Drive | None = field(default=None, repr=False, compare=False)  # a fit's forcings

    def __post_init__(self) -> None:
        for name in ("drift", "diffusion", "friction")[: len(self._functions)]:
            if not callable(getattr(self, name)):
                raise InputError(f"{name} must be a function of x, such as `lambda x: 1.0`")
        if not is_traced(self.theta) and self.theta != 0:
            object.__setattr__(self, "theta", positive("theta", self.theta))
        one_of("scheme", self.scheme, SCHEMES)

    @property
    def _functions(self) -> Functions:
        return self.drift, self.diffusion, *(() if self.friction is None else (self.friction,))

    @property
    def _hidden(self) -> Noise | None:
        """In the unit of θ; None for the Markov model."""
        if self._noise is None or _is_markov(self):
            return noise_of(self.theta)
        return replace(self._noise, log_theta=namespace(self.theta).log(self.theta))

    def _friction(self, x: Any) -> Any:
        assert self.friction is not None
        return self.friction(x)

    def _intensity(self, x: Any) -> Any:
        noise = self._hidden
        return self.diffusion(x) * (noise.spectrum(np.zeros(())) if noise else 1)

    def simulate(
        self,
        n: int,
        dt: float,
        seed: Any = 0,
        *,
        scheme: str | None = None,
        paths: int | None = None,
        hidden: bool = False,
        x0: Any = None,
        y0: Any = None,
        v0: Any = None,
        substeps: int | None = None,
        forcing: Any = None,
        progress: bool | None = None,
    ) -> Any:
        """Simulate paths of X.

        With a PRNG key it is a pure function, for `jit`, `vmap` and `grad`: in θ, in whatever the
        curves close over, in `dt`, `x0` and `y0`. It then returns JAX arrays, discards 1,000 steps,
        and takes 8 substeps unless told otherwise; the path is NaN if those are far too few.

        Args:
            n: The samples in a path.
            dt: The time between them.
            seed: Of the random numbers: a whole number, or a JAX PRNG key. Under a transformation,
                a number stands for `jax.random.key(seed)`, and so gives another path than outside.
            scheme: "continuous" samples the process; "euler" takes an Euler-Maruyama step a sample.
            paths: The number of independent paths.
            hidden: Also return Y, without any white part.
            x0: Where X begins: a number, or one for each path. Without it, 1,000 steps plus 20 θ
                are discarded first; with inertia, at least 10/γ.
            y0: Where Y begins; by default it is drawn from its stationary law.
            v0: With inertia, the velocity at `x0`; by default 0.
            substeps: Steps a sample; by default, short against the fastest rate on a pilot path.
            forcing: For a fit with forcings: by name, at least `n` values at the step `dt`.
            progress: Show a progress bar. By default, only for long work on a terminal.

        Returns:
            An array of the shape (n,), or (paths, n). With `hidden`, the pair (X, Y).

        Raises:
            DivergenceError: The path left the finite numbers.
            InputError: An option is wrong, or the curves are too sharp to follow at this step.

        Examples:
            >>> Model(lambda x: -x, lambda x: 1.0, theta=0.5).simulate(100, dt=0.1, paths=3).shape
            (3, 100)
        """
        n, dt = whole("n", n, 1, MOST_VALUES), dt if is_traced(dt) else positive("dt", dt)
        shape = () if paths is None else (whole("paths", paths, 1, MOST_VALUES // n),)
        scheme = self.scheme if scheme is None else scheme
        one_of("scheme", scheme, SCHEMES)
        if hidden and _is_markov(self):
            raise InputError("a Markov model (theta = 0) has no hidden noise")
        if self.friction is not None and scheme == "euler":
            raise InputError('inertia cannot be combined with scheme="euler"')
        if v0 is not None and (self.friction is None or x0 is None):
            raise InputError("v0 is for a model with a friction, and needs an x0 beside it")
        functions, noise = driving(self, scheme)
        motion = [_per_path("x0", self.start if x0 is None else x0, shape)]
        motion += [_per_path("v0", 0.0 if v0 is None else v0, shape)] * (len(functions) - 2)
        if scheme == "euler" and isinstance(noise, Mixture):
            raise InputError('only one OU noise has Euler steps; use scheme="continuous"')
        if scheme == "euler" and not is_traced(self.theta, dt) and 0 < 2 * self.theta <= dt:
            raise InputError(
                f"Euler steps diverge unless dt < 2 θ = {2 * self.theta:.4g}; "
                'use a smaller dt or scheme="continuous"'
            )
        reached = reads_traced(functions, shape)
        if is_key(seed) or reached or is_traced(self.theta, dt, seed, motion, y0, forcing):
            if reached is None:
                raise InputError(
                    "with a PRNG key or under a transformation, JAX must trace the drift and the "
                    "diffusion: write them with jax.numpy, and with jnp.where in place of `if`"
                )
            given = (
                (n, dt, seed, scheme == "euler", shape),
                (motion, y0, x0 is None),
                substeps,
                forcing,
            )
            both = _pure_paths(self, functions, noise, *given)
            return both if hidden else both[0]
        rng = np.random.default_rng(whole("seed", seed, 0))
        readout = np.ones(1) if noise is None else noise.readout()
        entries = rng.standard_normal((len(readout), *shape)) * math.sqrt(0.5)
        if y0 is not None:  # the stationary law, given Y
            drawn = np.multiply.outer(readout, np.tensordot(readout, entries, 1))
            entries = entries - drawn + np.multiply.outer(readout, _per_path("y0", y0, shape))
        state: PathState = (*motion, *entries)
        drive = self._drive and self._drive.drawn(self._drive.origin, n * dt, rng, shape)
        driver = driver_of(drive, forcing, n, dt)
        simulator = Simulator(functions, noise, scheme == "euler", state, self._bursts, driver)
        substeps = simulator.substeps(state, dt) if substeps is None else substeps
        substeps = whole("substeps", substeps, 1)
        if x0 is None:
            memory = simulator.memory(state, dt, substeps)
            steps = 1000 + min(math.ceil(round(20 * memory / dt, 9)), 10**7)
            # Two samples a whole warm-up apart: nothing between them is stored.
            long = steps * dt
            state = tuple(simulator.run(state, 2, long, steps * substeps, rng, begin=-long)[:, -1])
        path = simulator.run(state, n, dt, substeps, rng, progress, hidden)
        if hidden:
            return path[0].T, np.tensordot(readout, path[len(motion) :], 1).T
        return np.ascontiguousarray(path[0].T)


def _pure_paths(
    model: Model,
    functions: Functions,
    noise: Noise | None,
    request: tuple[int, Any, Any, bool, tuple[int, ...]],
    origin: tuple[list[Any], Any, bool],
    substeps: int | None,
    forcing: Any,
) -> tuple[Any, Any]:
    """X and Y, for the arguments of `simulate`."""
    (n, dt, seed, euler, shape), (motion, y0, warms_up), drive = request, origin, model._drive
    if is_traced(forcing, drive and dt) or (drive and any(cycle.swell for cycle in drive.cycles)):
        raise Untraceable("a forcing, its step, or a cycle that swells")
    if model._bursts and (is_traced(dt) or not math.isclose(dt, model._bursts.step, rel_tol=1e-6)):
        raise Untraceable("a model with heavy shocks, at another step than it was fitted at,")
    key = seed
    if not is_key(seed):
        key = jax.random.key(seed if is_traced(seed) else whole("seed", seed, 0))
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim:
        raise InputError("seed must be one key; for several, use jax.vmap")
    first, key = jax.random.split(key)
    readout = jnp.ones(1) if noise is None else jnp.asarray(noise.readout(), float)
    entries = jax.random.normal(first, (len(readout), *shape)) * math.sqrt(0.5)
    if y0 is not None:
        entries += jnp.tensordot(
            readout, _per_path("y0", y0, shape) - jnp.tensordot(readout, entries, 1), 0
        )
    state = (*motion, *entries)
    each = (1 if euler else SUBSTEPS) if substeps is None else whole("substeps", substeps, 1)
    skipped, forcings = WARM_UP * warms_up, None
    if driver := driver_of(drive, forcing, n, dt):
        middles = (np.arange((skipped + n) * each) + 0.5 * (not euler)) / each - skipped
        forcings = driver(middles * dt).reshape(skipped + n, each, -1)
    x, *others = traced_paths(
        functions, noise, euler, state, dt, key, (skipped + n, each), model._bursts, forcings
    )
    if substeps is None and not euler:
        x = x * jnp.where(
            is_too_coarse(functions, x[skipped:], dt / each, noise is None), jnp.nan, 1
        )
    if not is_traced(x) and not jnp.isfinite(x).all():
        raise DivergenceError(
            f"the simulated path diverged, or {each} substeps a sample are too few for its drift; "
            "give more `substeps`"
        )
    hidden = others[len(motion) - 1 :]
    y = sum(weight * entry for weight, entry in zip(readout, hidden, strict=True)) + 0 * x
    return x[skipped:].T, y[skipped:].T


def driver_of(drive: Drive | None, forcing: Any, n: int, dt: float) -> Driver | None:
    """For a simulation of `n` samples, which begins at the phase at which the record did."""
    columns = [np.asarray(s, dtype=float).ravel()[:n] for s in (drive or UNDRIVEN).ordered(forcing)]
    if drive is None:
        return None
    for name, column in zip(drive.names, columns, strict=True):
        if len(column) < n or not np.isfinite(column).all():
            raise InputError(
                f"the forcing {quoted(name)} must have {n:,} values with no gap; it has "
                f"{np.isfinite(column).sum():,}"
            )
    measured = np.reshape(columns, (-1, n)).T
    acting = drive.delayed(measured, dt * np.arange(n))
    # A forcing is taken to have had its first value before it was measured.
    return drive.along(np.where(np.isnan(acting), measured[:1], acting), dt, drive.origin)


def noise_of(theta: float) -> Noise | None:
    """The noise that a public `theta` stands for, in its unit; None for the Markov model."""
    return OrnsteinUhlenbeck(namespace(theta).log(theta)) if is_traced(theta) or theta else None


def _is_markov(model: Model) -> bool:
    return not is_traced(model.theta) and not model.theta


def driving(model: Model, scheme: str) -> tuple[Functions, Noise | None]:
    """The functions and the noise by which a model is simulated.

    A Markov model with heavy shocks was fitted in Stratonovich's sense, in which the drift that the
    noise induces follows the strength.
    """
    functions = model._functions
    held = [curves_behind(function) for function in functions]
    is_fitted = isinstance(held[0], ItoCurves) and held[0] is held[1] and _is_markov(model)
    if model._bursts and is_fitted and scheme != "euler":
        return functions_of(held[0].splines), White(0.0)  # type: ignore[union-attr]
    white = None if model.friction is None else White(0.0)
    return functions, model._hidden or white


def functions_of(curves: Any) -> tuple[Function, Function]:
    """Curves go in as arguments, so that all fits of one shape share one compiled simulator."""
    return Partial(type(curves).drift, curves), Partial(type(curves).diffusion, curves)


def model_of(
    curves: Any,
    theta: float,
    scheme: str = "continuous",
    start: float = 0.0,
    noise: Noise | None = None,
    bursts: Bursts | None = None,
    drive: Drive | None = None,
) -> Model:
    return Model(
        *functions_of(curves),
        theta,
        scheme=scheme,
        start=start,
        friction=Partial(type(curves).friction, curves) if has_inertia(curves) else None,
        _noise=noise,
        _bursts=bursts,
        _drive=drive,
    )


def _per_path(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    xp = jnp if is_traced(value) else np
    array = xp.asarray(value, dtype=float)
    if array.shape not in ((), shape) or (xp is np and not np.isfinite(array).all()):
        raise InputError(f"{name} must be a finite number, or one for each path")
    return xp.broadcast_to(array, shape)
