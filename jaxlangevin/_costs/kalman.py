"""A Kalman filter along lanes of samples: its errors with their gradient, and its smoother."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, select
from .._base.trees import pick
from .._model.drive import Held, step_ends
from .._model.inertia import Swing, tilt_variance
from .._model.noise import Noise
from .._model.params import Params
from .._model.sensor import Sensor
from .._model.shocks import VOLATILITIES, HeavyShocks
from .._series.lanes import Batch
from .._tuning import COARSE_RATE
from .filters import (
    CLOSED,
    OPEN,
    PARTLY_OPEN,
    Constants,
    Filtered,
    Guided,
    Laws,
    Predictive,
    Shifts,
    Step,
)
from .gaussian import Gaussian, applied, discrete_noise, transposed
from .inertial_filter import FullyExposed, Inertial, PartlyExposed
from .plane_filter import Planar
from .plane_quadrature import PlaneQuadrature
from .quadrature import Quadrature

SUBSTEPS = (1, 2, 4, 10)
"""In a sample; each number is a program. A drift that needs more has forgotten the last sample."""


class Stepping(NamedTuple):
    """Which filter runs, and in how many substeps a sample. It is static under `jit`."""

    substeps: int = 1
    guided: bool = False
    order: int = 1  # of the equation
    shutter: tuple[bool, ...] = CLOSED  # with inertia; the other filters take an exposure as data
    variables: int = 1

    @property
    def kind(self) -> Any:
        if self.order > 1:
            return {CLOSED: Inertial, PARTLY_OPEN: PartlyExposed, OPEN: FullyExposed}[self.shutter]
        if self.variables > 1:
            return Planar
        return Guided if self.guided else Predictive


def shutter_of(exposure: float, is_even: bool) -> tuple[bool, ...]:
    """For an exposure of so many steps."""
    if not exposure:
        return CLOSED
    return OPEN if exposure >= 1 and is_even else PARTLY_OPEN


def stepping_for(
    rate: float,
    noise_share: float,
    euler: bool,
    shutter: tuple[bool, ...],
    order: int,
    variables: int = 1,
) -> Stepping:
    """Short substeps for a drift of this |D1′|·dt, guided by the samples if they show X itself."""
    needed = 1 if euler else max(np.ceil(rate / COARSE_RATE), 1)
    if order == 1 and shutter != CLOSED:  # the exposure is one substep
        needed = 1 if shutter == OPEN else needed + 1
    substeps = next((count for count in SUBSTEPS if count >= needed), SUBSTEPS[-1])
    if order > 1:
        return Stepping(substeps, False, int(order), shutter)
    if variables > 1:
        return Stepping(substeps, variables=variables)
    return Stepping(substeps, bool(substeps > 1 and noise_share < 0.5 and shutter == CLOSED))


class System(NamedTuple):
    """A model as the filters read it, in any one set of units."""

    curves: Any  # a pytree with `drift` and `diffusion`; `SplineCurves` for the guided filter
    noise: Noise
    sensor: Sensor
    dt: Scalar
    euler: Bool[Array, ""]
    rate: Scalar  # a typical |D1′|
    shocks: HeavyShocks | None = None  # whose strength scales the noise, but not the sensor's
    flow: Scalar = 0.0  # the mean of dH/dt round a circle
    held: Held = None
    swing: Swing | None = None  # with inertia
    exposure: Scalar = 0.0  # in steps


def system_of(params: Params, euler: Bool[Array, ""], quadrature: Quadrature) -> System:
    """With time in steps, and x as the knots of the `quadrature` count it."""
    if isinstance(quadrature, PlaneQuadrature):
        curves, steps = quadrature.curves(params.splines), quadrature.square_steps
        return System(curves, params.noise, params.sensor, 1.0, euler, 0.0, swing=steps)
    curves, rate = params.splines.curves(quadrature.basis, 1.0), quadrature.recovery(params.splines)
    shocks, flow = params.shocks or None, quadrature.flow(params.splines)  # normal ones are empty
    rest = rate, shocks, flow, quadrature.basis.held, quadrature.swing(params)
    return System(curves, params.noise, params.sensor, 1.0, euler, *rest)  # type: ignore[arg-type]


class Lane(NamedTuple):
    """Samples, NaN where one is missing; the filter begins anew where `restart` is set."""

    values: Float[Array, "lanes n *variables"]
    restart: Bool[Array, "lanes n"]
    spans: Float[Array, "lanes n"] | None = None  # since the sample before, in steps; None if 1
    drive: Float[Array, "lanes n F"] | None = None


def lane_of(batch: Batch) -> Lane:
    return Lane(batch.values, batch.restart, batch.spans, batch.drive)


class _Run(NamedTuple):
    """All that the loop reads, with the lanes on a last axis and any steps on the first."""

    constants: Constants
    even: Laws
    uneven: Laws | None
    steps: Step
    restart: Bool[Array, "n lanes"]
    shocks: tuple[HeavyShocks, Float[Array, " lanes"]] | None  # with their offset


def laws_of(system: System, stepping: Stepping, span: Scalar) -> Laws:
    """For a step of this `span`, which is a plain number if the steps are even."""
    noise, length, count = system.noise, system.dt * span, stepping.substeps
    exposure = jnp.minimum(system.dt * system.exposure, length)

    def before(last: Scalar) -> Scalar:
        return jnp.maximum(length - last, 1e-6 * length)

    if stepping.guided:
        return Laws(length, length / count, noise.law(length / count))  # type: ignore[arg-type]
    if stepping.order > 1:  # both stretches have all the substeps
        times = [before(exposure) / count, exposure / count][: 1 + (stepping.shutter != CLOSED)]
        (first, *others), unseen = map(noise.law, times), tilt_variance(noise, jnp.stack(times))
        if not others:
            return Laws(length, times[0], first, unseen=unseen)  # type: ignore[arg-type]
        return Laws(length, times[0], first, exposure, others[0], unseen)  # type: ignore[arg-type]
    last = jnp.where(exposure > 0, exposure, length / count)
    law, unseen = noise.law(last), tilt_variance(noise, last)[None]
    if isinstance(span, float) and stepping.variables == 1:
        law = select(system.euler, noise.euler_law(last), law)
    if count == 1:
        return Laws(length, last, None, last, law, unseen)  # type: ignore[arg-type]
    substep = before(last) / (count - 1)
    unseen = jnp.concatenate([unseen, tilt_variance(noise, substep)[None]])
    return Laws(length, substep, noise.law(substep), last, law, unseen)  # type: ignore[arg-type]


def in_transitions(laws: Any) -> Laws:
    """The same `laws_of`, once their lanes lie last."""
    return laws._replace(
        of_substep=laws.of_substep and discrete_noise(laws.of_substep),
        of_last=laws.of_last and discrete_noise(laws.of_last),
    )


def _laws_along(copies: System, spans: Float[Array, "lanes n"], stepping: Stepping) -> Laws:
    along = jax.vmap(lambda system, span: laws_of(system, stepping, span), (None, 0), -1)
    laws = in_transitions(jax.vmap(along, out_axes=-1)(copies, spans))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -2, 0), laws)


def _prepared(copies: System, curves: Any, lanes: Lane, stepping: Stepping) -> _Run:
    """Each lane has its own of the `copies`, but all read the same `curves`."""

    def of_lane(system: System) -> Any:
        noise, shocks = system.noise, system.shocks
        scalars = system.sensor.variance(), system.flow, 1.0 * (system.exposure > 0)
        hidden = stepping.kind.hidden(noise, system.rate, system.swing)
        heavy = shocks and (shocks, shocks.offset())
        return (*scalars, *hidden), laws_of(system, stepping, 1.0), heavy

    constants, even, shocks = jax.vmap(of_lane, out_axes=-1)(copies)
    given, restart = jnp.moveaxis(lanes.values, 0, -1), lanes.restart.T
    values = jnp.nan_to_num(given)
    drives = None if lanes.drive is None else lanes.drive.swapaxes(0, 1)
    if drives is not None:
        earlier = jnp.where(restart[..., None], drives, jnp.roll(drives, 1, axis=0))
        drives = jnp.stack(step_ends(earlier, drives, copies.held), axis=1)
    before = jax.vmap(jnp.where)(restart, values, jnp.roll(values, 1, axis=0))
    steps = Step(before, values, ~jnp.isnan(given), drives)
    uneven = None if lanes.spans is None else _laws_along(copies, lanes.spans, stepping)
    return _Run(
        Constants(curves, copies.euler[0], *constants),
        in_transitions(even),
        uneven,
        steps,
        restart,
        shocks,
    )


def _filtered(
    stepping: Stepping,
    run: _Run,
    shifts: tuple[Shifts, ...] = (None, None),
    nudges: Float[Array, "n 1+d lanes"] | None = None,
) -> tuple[Filtered, Gaussian, Array]:
    """What each sample shows, the belief after it, and where the curves were read on the way.

    `shifts` are for the curves at the samples, and on the way; `nudges` shift the belief's mean.
    Under heavy shocks the filter follows their strength to set its gain, and leaves it in the
    residuals: the shocks then score those of all lanes together.
    """
    make = partial(stepping.kind, run.constants, substeps=stepping.substeps)
    rule = run.shocks and run.shocks[0].rule()

    @jax.checkpoint  # type: ignore[attr-defined]
    def sample(carried: tuple[Gaussian, list[Array]], given: Any) -> tuple[Any, Any]:
        (b, log_volatilities), (to, restart, laws, (at_sample, on_way), nudge) = carried, given
        if run.shocks is None or rule is None:
            b, filtered, points = make(laws or run.even).sample(b, to, on_way)
        else:
            size = jnp.exp((sum(log_volatilities) + run.shocks[1]) / 2)
            size = size if nudge is None else jax.lax.stop_gradient(size)
            b, filtered, points = make((laws or run.even).stronger(size**2)).sample(b, to, on_way)
            after = rule(log_volatilities, filtered.residual**2, to.seen)
            log_volatilities = [jnp.where(restart, 0, s) for s in after]
            filtered = Filtered(size * filtered.residual, size * filtered.derivative, *filtered[2:])
        b = select(restart, make(run.even).first(to, at_sample), b)
        if nudge is not None:
            b = b._replace(x=b.x + nudge[: len(b.x)], s=b.s + nudge[len(b.x) :])
        return (b, log_volatilities), (filtered, b, points)

    flow, given = run.constants.flow, (run.steps, run.restart, run.uneven, shifts, nudges)
    # Every lane begins with a restart.
    start = make(run.even).start(run.steps.value[0], flow, 0 * flow)
    zero = 0 * flow
    return jax.lax.scan(
        sample, jax.lax.stop_gradient((start, [zero] * VOLATILITIES * bool(rule))), given
    )[1]


def _with_rank_promotion(function: Any) -> Any:
    """The filters broadcast over the lanes, whatever the user's setting."""
    return jax.numpy_rank_promotion("allow")(function)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _errors(stepping: Stepping, tables: Float[Array, "lanes C columns"], run: _Run) -> Any:
    """The residuals and their derivatives. Each lane's `tables` hold the curves of the `run`.

    Their gradient is collected where the curves are read, and summed by cell once the loop is over.
    Within the loop, that sum would take most of the time.
    """
    return _filtered(stepping, run)[0][:2]


def _errors_forward(stepping: Stepping, tables: Array, run: _Run) -> Any:
    def errors(run: _Run, shifts: tuple[Shifts, ...]) -> Any:
        curves = run.constants.curves
        curves = curves._replace(table=jax.lax.stop_gradient(curves.table))
        steps, constants = jax.lax.stop_gradient(run.steps), run.constants._replace(curves=curves)
        filtered, _, points = _filtered(
            stepping, run._replace(constants=constants, steps=steps), (None, *shifts)[-2:]
        )
        return filtered[:2], [curves.cells(x) for x in (steps.value, points)[-len(shapes) :]]

    (count, lanes), shapes = run.restart.shape, stepping.kind.points(stepping.substeps)
    zeros = tuple(jnp.zeros((count, *shape, lanes, tables.shape[2])) for shape in shapes)
    found, pull_back, cells = jax.vjp(errors, run, zeros, has_aux=True)
    return found, (pull_back, tables, cells)


@_with_rank_promotion
def _errors_backward(stepping: Stepping, kept: Any, weights: Any) -> Any:
    pull_back, tables, cells = kept
    (of_run, of_shifts), sums = pull_back(weights), jnp.zeros_like(tables)
    for cell, rows in zip(cells, of_shifts, strict=True):
        sums = sums.at[jnp.arange(len(tables)), cell].add(rows, mode="promise_in_bounds")
    return sums, of_run


_errors.defvjp(_with_rank_promotion(_errors_forward), _errors_backward)


@_with_rank_promotion
def filter_errors(copies: System, lanes: Lane, stepping: Stepping) -> tuple[Array, Array]:
    """The residual of each sample, and its derivative. Each lane has its own copy of the system."""
    each = jax.vmap(stepping.kind.curves_of)(copies.curves)
    curves = pick(each, 0).with_ends_of(jax.tree.map(jnp.transpose, each))
    residuals, derivatives = _errors(
        stepping, each.table, _prepared(copies, curves, lanes, stepping)
    )
    return jnp.moveaxis(residuals, -1, 0), jnp.moveaxis(derivatives, -1, 0)


def _run_of(system: System, lanes: Lane, stepping: Stepping) -> _Run:
    """For one system in all lanes."""
    count, bare = len(lanes.values), system._replace(curves=None)
    copies = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *jnp.shape(a))), bare)
    return _prepared(copies, stepping.kind.curves_of(system.curves), lanes, stepping)


@_with_rank_promotion
def plain_errors(system: System, lanes: Lane, stepping: Stepping) -> tuple[Array, Array]:
    """`filter_errors` of any curves that have `values`, and for derivatives in either direction."""
    filtered = _filtered(stepping, _run_of(system, lanes, stepping))[0]
    return filtered.residual.T, filtered.derivative.T


class Smoothed(NamedTuple):
    """In the units of x, with the lanes on the first axis and their samples on the second."""

    filtered: Filtered
    predicted: Float[Array, "lanes n"]
    belief: Gaussian  # after each sample
    mean: Float[Array, "lanes n 1+d"]  # of X, any velocity and S, given the whole lane


@_with_rank_promotion
def run_smoother(system: System, lanes: Lane, stepping: Stepping, smooth: bool = True) -> Smoothed:
    """The smoothed mean is the filtered one plus the covariance times the gradient of the later
    samples' log-likelihood in that mean, so reverse-mode differentiation is the backward pass.
    Unless it is to `smooth`, that is left out, and the means are the filtered ones.
    """
    count, run = len(lanes.values), _run_of(system, lanes, stepping)

    def later(nudges: Float[Array, "n 1+d lanes"]) -> tuple[Scalar, tuple[Filtered, Gaussian]]:
        filtered, belief, _ = _filtered(stepping, run, nudges=nudges)
        misfit = filtered.error**2 / jax.lax.stop_gradient(filtered.variance)
        return -jnp.sum(jnp.where(run.restart, 0, misfit)) / 2, (filtered, belief)

    def of_step(
        cotangent: Array, b: Gaussian, earlier: Gaussian, seen: Filtered, to: Step, laws: Any
    ) -> Any:
        kalman = stepping.kind(run.constants, laws or run.even, stepping.substeps)
        of_x, of_s = cotangent[: len(b.x)], cotangent[len(b.x) :]
        x = b.x + applied(b.xx, of_x) + applied(b.xs, of_s)
        s = b.s + applied(transposed(b.xs), of_x) + applied(b.ss, of_s)
        mean = kalman.in_x(b._replace(x=x, s=s), to.value)
        means = jnp.concatenate([mean.x, mean.s])
        return Smoothed(seen, kalman.predicted(earlier, to, seen), kalman.in_x(b, to.value), means)

    still = jnp.zeros((len(run.restart), 1 + len(run.constants.readout), count))
    cotangent, (filtered, belief) = (
        jax.grad(later, has_aux=True)(still) if smooth else (still, later(still)[1])
    )
    earlier = jax.tree.map(lambda a: jnp.roll(a, 1, axis=0), belief)
    found = jax.vmap(of_step)(cotangent, belief, earlier, filtered, run.steps, run.uneven)
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), found)
