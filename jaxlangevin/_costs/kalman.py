"""The likelihood of raw samples: two Kalman filters, and the smoother of either.

Both move the noise exactly, so no θ is too short for a step. They differ in where they linearise
the equation for X.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._base.arrays import Array, Scalar, select
from .._base.trees import pick
from .._model.noise import Noise, StepLaw
from .._model.params import Params
from .._model.sensor import Sensor
from .._model.shocks import VOLATILITIES, HeavyShocks
from .._model.splines import Forcing
from .._series.lanes import Batch
from .._tuning import COARSE_RATE, MOST_FILTER_STEPS
from .belief import (
    Belief,
    Move,
    covariance_of,
    first_belief,
    inner,
    observe,
    observe_other,
    propagate,
)
from .quadrature import Quadrature

STEEPEST_GROWTH = 2.0
"""In e-folds a substep. A trial model that repels faster must not overflow."""


class Stepping(NamedTuple):
    """Which filter runs, and in how many substeps a sample. It is static under `jit`."""

    substeps: int = 1
    guided: bool = False
    exposure: float = 0.0  # in steps


def stepping_for(rate: float, noise_share: float, euler: bool, exposure: float = 0.0) -> Stepping:
    """Short substeps for a drift of this |D1′|·dt, guided by the samples if they show X itself."""
    if euler or rate <= COARSE_RATE:
        return Stepping(exposure=exposure)
    substeps = int(min(np.ceil(rate / COARSE_RATE), MOST_FILTER_STEPS))
    return Stepping(substeps, noise_share < 0.5 and not exposure, exposure)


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


def system_of(params: Params, euler: Bool[Array, ""], quadrature: Quadrature) -> System:
    """With time in steps, and x as the knots of the `quadrature` count it."""
    curves, rate = params.splines.curves(quadrature.basis, 1.0), quadrature.recovery(params.splines)
    shocks, flow = params.shocks or None, quadrature.flow(params.splines)  # normal ones are empty
    return System(curves, params.noise, params.sensor, 1.0, euler, rate, shocks, flow)  # type: ignore[arg-type]


class Lane(NamedTuple):
    """Samples, NaN where one is missing; the filter begins anew where `restart` is set."""

    values: Float[Array, " n"]
    restart: Bool[Array, " n"]
    spans: Float[Array, " n"] | None = None  # since the sample before, in steps; None if all are 1
    drive: Float[Array, "n F"] | None = None


def lane_of(batch: Batch) -> Lane:
    return Lane(batch.values, batch.restart, batch.spans, batch.drive)


class Step(NamedTuple):
    """From one sample to the next: both, its length in steps, and the forcings at both ends."""

    before: Scalar
    value: Scalar
    span: Scalar | None
    drives: Float[Array, "2 F"] | None

    def drive(self, share: Float[Array, "*n"]) -> Float[Array, "*n F"] | None:
        """At these shares of the way."""
        if self.drives is None:
            return None
        share = jnp.asarray(share)[..., None]
        start, end = (jnp.expand_dims(s, range(share.ndim - 1)) for s in self.drives)
        return start + share * (end - start)


class Filtered(NamedTuple):
    """What a filter makes of each sample. Its density is that of the residual, times the slope."""

    residual: Float[Array, " n"]
    slope: Float[Array, " n"]  # of the residual in the sample
    error: Float[Array, " n"]  # of the prediction, in the filter's own coordinate
    variance: Float[Array, " n"]  # foreseen for that


def _kept(tree: PyTree, anchor: Scalar) -> PyTree:
    """`tree`, computed once and stored. `anchor` is any number unknown at compile time, not NaN.

    XLA recomputes cheap operations in every kernel that uses them, which in the backward pass of
    a long formula halves the speed. It never recomputes a division, here by one.
    """
    one = jnp.where(jnp.isnan(anchor), 2.0, 1.0)
    return jax.tree.map(lambda leaf: leaf / one, tree)


def _growth(k: Scalar) -> Scalar:
    """(e^k − 1)/k."""
    tiny = jnp.abs(k) < 1e-6
    safe = jnp.where(tiny, 1, k)
    return jnp.where(tiny, 1 + k / 2, jnp.expm1(safe) / safe)


class _Filter:
    """For steps of one `span`, in those of the system, and for kicks of one `power`."""

    def __init__(self, system: System, stepping: Stepping, span: Scalar = 1.0) -> None:
        self.system, self.substeps, self.power = system, stepping.substeps, None
        self.keep, self.length = partial(_kept, anchor=system.rate), system.dt * span
        self.step = self.length / self.substeps
        self.law = self._law(self.step)

    def _law(self, step: Scalar) -> StepLaw:
        return self.keep(self.system.noise.law(step))

    def scaled(self, law: StepLaw) -> StepLaw:
        if self.power is None:
            return law
        fresh = "end_covariance", "mean_variance", "covariance"
        return law._replace(**{name: self.power * getattr(law, name) for name in fresh})

    def stronger(self, power: Scalar) -> Any:
        (twin := copy(self)).power = power
        return twin


class _Predictive(_Filter):
    """For noisy samples. X moves by the equation linearised over where it is expected to be."""

    def _law(self, step: Scalar) -> StepLaw:
        noise = self.system.noise
        return self.keep(select(self.system.euler, noise.euler_law(step), noise.law(step)))

    def _velocity(self, x: Float[Array, "*n"], s: Forcing) -> tuple[Array, Array]:
        curves = self.system.curves
        return curves.drift(x) if s is None else curves.drift(x, s), jnp.sqrt(curves.diffusion(x))

    def first(self, to: Step) -> Belief:
        system, value = self.system, to.value
        u = jnp.divide(*self._velocity(value, to.drive(1.0))) - system.flow
        return first_belief(system.noise, system.rate, value, u, system.sensor.variance())

    def _linearise(self, b: Belief, s: Forcing, law: StepLaw, step: Scalar) -> tuple[Move, Scalar]:
        """With the mean of sqrt(D2)."""
        keep, euler = self.keep, self.system.euler
        here = keep(self._velocity(b.x, s))
        lead = jnp.where(euler, 0, step)  # an Euler step reads the curves at its start
        mean_y, mean_xy = inner(law.mean_gain, b.s), inner(law.mean_gain, b.xs)
        mean_yy = inner(law.mean_gain, inner(b.ss, law.mean_gain)) + law.mean_variance
        move, push = lead * (here[0] + here[1] * mean_y), lead * here[1]
        centre = b.x + move / 2
        spread = jnp.abs(b.xx + push * mean_xy + push**2 * mean_yy / 3) + move**2 / 12

        # Three-point Gauss-Hermite: the means and slopes of D1 and sqrt(D2) over that spread.
        reach = jnp.sqrt(3 * spread + (1e-4 * step * here[1]) ** 2)
        sampled = keep(self._velocity(keep(jnp.stack([centre - reach, centre, centre + reach])), s))
        f, g = keep([(v[0] + 4 * v[1] + v[2]) / 6 for v in sampled])
        f_slope, g_slope = keep([(v[2] - v[0]) / (2 * reach) for v in sampled])

        k = keep(jnp.minimum(step * (f_slope + g_slope * mean_y), STEEPEST_GROWTH))
        gain = keep(jnp.where(euler, 1, _growth(k)))
        # The covariance of X with Y gives the drift that multiplicative noise induces.
        induced = g_slope * (mean_xy + push * mean_yy / 2)
        move = Move(
            shift=gain * (step * (f + induced) - k * move / 2),
            of_x=1 + k * gain,
            of_mean=gain * step * g,
            of_tilt=gain * step**2 * (g_slope * f - f_slope * g),
        )
        return keep((move, g))

    def _foreseen(self, b: Belief, to: Step) -> Belief:
        """After all substeps."""
        law = self.scaled(self.law)

        def substep(k: int, b: Belief) -> Belief:
            s = to.drive((k + jnp.where(self.system.euler, 0, 0.5)) * self.step / self.length)
            return self.keep(propagate(b, law, self._linearise(b, s, law, self.step)[0]))

        return jax.lax.fori_loop(0, self.substeps, substep, b)

    def _observed(
        self, b: Belief, to: Step, seen: Bool[Array, ""]
    ) -> tuple[Belief, Scalar, Scalar]:
        return observe(self._foreseen(b, to), to.value, self.system.sensor.variance(), seen)

    def sample(self, b: Belief, to: Step, seen: Bool[Array, ""]) -> tuple[Belief, Filtered]:
        b, error, variance = self._observed(b, to, seen)
        return b, Filtered(error * variance**-0.5, variance**-0.5, error, variance)

    def predicted(self, b: Belief, to: Step, seen: Filtered) -> Scalar:
        return to.value - seen.error

    def in_x(self, b: Belief, value: Scalar) -> Belief:
        return b


class _Exposed(_Predictive):
    """For samples that are means of X over the last stretch of each step.

    With s from 0 to 1 over an exposure e, that mean lies about halfway along X's move, less
    e sqrt(D2) ∫ (s − ½) Y ds. The law's `tilt` foresees that integral. What it leaves has the
    variance S(√60/e)/(12 e), which is exact for a θ far below e and for one far above.
    """

    def __init__(self, system: System, stepping: Stepping, span: Scalar = 1.0) -> None:
        whole, dark = isinstance(span, float) and stepping.exposure >= span, stepping.substeps
        lit = jnp.minimum(stepping.exposure, span)
        super().__init__(system, stepping, jnp.maximum(span - lit, 1e-6 * span))
        self.length, self.exposure = system.dt * span, system.dt * lit
        self.substeps, self.lit = 0 if whole else dark, self._law(self.exposure)
        self.unseen = system.noise.spectrum(60**0.5 / self.exposure) * self.exposure / 12

    def first(self, to: Step) -> Belief:
        """X has moved on from its mean, for half an exposure."""
        b, (f, g) = super().first(to), self._velocity(to.value, to.drive(1.0))
        of_s = self.exposure * g * self.lit.mean_gain / 2
        fresh, xs = (self.exposure * g) ** 2 * self.lit.mean_variance / 3, inner(b.ss, of_s)
        x = b.x + self.exposure * f / 2 + inner(of_s, b.s)
        return b._replace(x=x, xx=b.xx + inner(of_s, xs) + fresh, xs=xs)

    def _observed(
        self, b: Belief, to: Step, seen: Bool[Array, ""]
    ) -> tuple[Belief, Scalar, Scalar]:
        b, law = self._foreseen(b, to) if self.substeps else b, self.scaled(self.lit)
        middle = to.drive(1 - self.exposure / self.length / 2)
        end, g = self._linearise(b, middle, law, self.exposure)
        share = 0.5 - (end.of_x - 1) / 12  # the velocity changes with X
        tilt = share * end.of_tilt - self.exposure * g
        mean = self.keep(
            Move(share * end.shift, 1 + share * (end.of_x - 1), share * end.of_mean, tilt)
        )
        ahead = propagate(b, law, end), propagate(b, law, mean), covariance_of(b, law, end, mean)
        unseen = g**2 * self.unseen * (1 if self.power is None else self.power)
        return observe_other(
            *self.keep(ahead), to.value, self.system.sensor.variance() + unseen, seen
        )


def _simpson(values: Float[Array, " 2*substeps+1"]) -> Float[Array, " substeps"]:
    return (values[:-1:2] + 4 * values[1::2] + values[2::2]) / 6


class _Guided(_Filter):
    """For coarse samples without gaps. It works on H(X), along a path that ends on the new sample.

    Over a long step a prediction is too vague to linearise along, and the fit stays biased however
    many substeps are taken. The new sample says much better where X went. The residual is then a
    nonlinear function of that sample, and its density takes the exact derivative of that function:
    with anything less the density is not normalised, and an optimiser will find the excess.
    """

    def __init__(self, system: System, stepping: Stepping, span: Scalar = 1.0) -> None:
        super().__init__(system, stepping, span)
        self.curves = system.curves.additive()

    def first(self, to: Step) -> Belief:
        system, (big_h, h, u, _) = self.system, self.curves.at(to.value, to.drive(1.0))
        return first_belief(
            system.noise, system.rate, big_h, u - system.flow, system.sensor.variance(h)
        )

    def _substep(self, b: Belief, given: Any) -> tuple[Belief, None]:
        k, centre, rest, rest_rise = given
        # Where in the substep, from its middle, the forcing that survives to its end has acted.
        late, gain = -k / jnp.sqrt(144 + 4 * k**2), _growth(k)
        shift = gain * (rest + k * (b.x - centre) + late * rest_rise)
        move = Move(shift, 1 + k * gain, gain * self.step, gain * self.step * 12 * late)
        return propagate(b, self.scaled(self.law), move), None

    def _residual(self, b: Belief, to: Step, value: Scalar) -> tuple[Scalar, Any]:
        noise, dt, step, before = self.system.noise, self.step * self.substeps, self.step, to.before
        s = jnp.linspace(0, 1, 2 * self.substeps + 1)
        _, h, u, u_slope = self.curves.at(before, to.drive(0.0))
        # The velocity at the start bows the path, for as long as it is remembered.
        bow = dt * (u + inner(noise.readout(), b.s)) / h - (value - before)
        forgetting = dt**2 * (jnp.exp(-2 * noise.log_theta) + (u_slope / h) ** 2) / 20
        path = before + (value - before) * s + bow * s * (1 - s) * (1 - s / 2) / (1 + forgetting)
        big_h, h, u, u_slope = self.curves.at(path, to.drive(s))
        k = jnp.minimum(step * _simpson(u_slope / h), STEEPEST_GROWTH)
        rest_rise = step * jnp.diff(u[::2]) - k * jnp.diff(big_h[::2])
        b = jax.lax.scan(self._substep, b, (k, _simpson(big_h), step * _simpson(u), rest_rise))[0]
        b, error, variance = observe(b, big_h[-1], self.system.sensor.variance(h[-1]), True)
        return error * variance**-0.5, (b, error, variance, h[-1])

    def sample(self, b: Belief, to: Step, seen: Bool[Array, ""]) -> tuple[Belief, Filtered]:
        residual, slope, (b, error, variance, h) = jax.jvp(
            partial(self._residual, b, to), (to.value,), (jnp.ones_like(to.value),), has_aux=True
        )
        # A wild sample can fold the map back on itself; it must not end the whole fit.
        return b, Filtered(residual, jnp.maximum(slope, 0.05 * h * variance**-0.5), error, variance)

    def predicted(self, b: Belief, to: Step, seen: Filtered) -> Scalar:
        """The median, whose residual is zero. Newton's method finds it without the sample."""

        def improve(_: int, guess: Scalar) -> Scalar:
            tried = self.sample(b, to._replace(value=guess), True)[1]
            # Steps of a few standard deviations cannot leap out of the range of the curves.
            return guess - jnp.clip(tried.residual, -3, 3) / tried.slope

        return jax.lax.fori_loop(0, 6, improve, to.before)

    def in_x(self, b: Belief, value: Scalar) -> Belief:
        big_h, h, *_ = self.curves.at(value)
        return Belief(value + (b.x - big_h) / h, b.s, b.xx / h**2, b.xs / h, b.ss)


def _filters(system: System, stepping: Stepping) -> Callable[[Step], _Predictive | _Guided]:
    """The filter for each step. Where all are of one length, it is made once."""
    kind = _Guided if stepping.guided else _Exposed if stepping.exposure else _Predictive
    even = kind(system, stepping)
    return lambda to: even if to.span is None else kind(system, stepping, to.span)


def _steps(lane: Lane) -> Step:
    """That to each sample, free of NaN."""
    values, drive = jnp.nan_to_num(lane.values), lane.drive
    drives = None if drive is None else jnp.stack([jnp.roll(drive, 1, axis=0), drive], axis=1)
    return Step(jnp.where(lane.restart, values, jnp.roll(values, 1)), values, lane.spans, drives)


def run_filter(
    system: System, lane: Lane, stepping: Stepping, nudges: Float[Array, "n 1+d"] | None = None
) -> tuple[Filtered, Belief]:
    """What each sample shows, and the belief after it. `nudges` shift that belief's mean.

    Under heavy shocks the filter follows their strength to set its gain, and leaves it in the
    residuals: the shocks then score those of all lanes together.
    """
    over, steps = _filters(system, stepping), _steps(lane)
    firsts, shocks = (
        jax.vmap(lambda to: over(to._replace(span=None)).first(to))(steps),
        system.shocks,
    )
    offset, rule = (shocks.offset(), shocks.rule()) if shocks else (0.0, None)

    @jax.checkpoint  # type: ignore[attr-defined]
    def sample(
        carried: tuple[Belief, list[Scalar]], given: Any
    ) -> tuple[Any, tuple[Filtered, Belief]]:
        (b, log_volatilities), (to, seen, restart, first, nudge) = carried, given
        own = over(to)
        if rule is None:
            b, filtered = own.sample(b, to, seen)
        else:
            size = jnp.exp((sum(log_volatilities) + offset) / 2)
            size = size if nudge is None else jax.lax.stop_gradient(size)
            b, filtered = own.stronger(size**2).sample(b, to, seen)
            log_volatilities = [
                jnp.where(restart, 0, s) for s in rule(log_volatilities, filtered.residual**2, seen)
            ]
            filtered = filtered._replace(
                residual=size * filtered.residual, slope=size * filtered.slope
            )
        b = select(restart, first, b)
        if nudge is not None:
            b = b._replace(x=b.x + nudge[0], s=b.s + nudge[1:])
        return (b, log_volatilities), (filtered, b)

    given = (steps, ~jnp.isnan(lane.values), lane.restart, firsts, nudges)
    calm = [0 * steps.value[0]] * VOLATILITIES if shocks else []
    return jax.lax.scan(sample, (pick(firsts, 0), calm), given)[1]


class Smoothed(NamedTuple):
    """In the units of x."""

    filtered: Filtered
    predicted: Float[Array, " n"]
    belief: Belief  # after each sample
    mean: Float[Array, "n 1+d"]  # of (X, S), given the whole lane


def run_smoother(system: System, lane: Lane, stepping: Stepping) -> Smoothed:
    """The smoothed mean is the filtered one plus the covariance times the gradient of the later
    samples' log-likelihood in that mean, so reverse-mode differentiation is the backward pass.
    """

    def later(nudges: Float[Array, "n 1+d"]) -> tuple[Scalar, tuple[Filtered, Belief]]:
        filtered, belief = run_filter(system, lane, stepping, nudges)
        misfit = filtered.error**2 / jax.lax.stop_gradient(filtered.variance)
        return -jnp.sum(jnp.where(lane.restart, 0, misfit)) / 2, (filtered, belief)

    over, steps = _filters(system, stepping), _steps(lane)
    still = jnp.zeros((len(lane.values), 1 + len(system.noise.readout())))
    pull, (filtered, belief) = jax.grad(later, has_aux=True)(still)
    mean = belief.mean + inner(belief.covariance, pull[:, None])
    earlier = jax.tree.map(lambda a: jnp.roll(a, 1, axis=0), belief)
    in_x = partial(jax.vmap(over(steps._replace(span=None)).in_x), value=steps.value)
    return Smoothed(
        filtered,
        jax.vmap(lambda b, to, seen: over(to).predicted(b, to, seen))(earlier, steps, filtered),
        in_x(belief),
        in_x(belief._replace(x=mean[:, 0], s=mean[:, 1:])).mean,
    )
