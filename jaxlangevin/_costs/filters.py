"""One sample of each Kalman filter of the first order, for all lanes at once.

All move the noise exactly, so no θ is too short for a step. They differ in where they linearise the
equation for X, and in what a sample shows.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import rsqrt
from jaxtyping import Bool, Float, PyTree

from .._base.arrays import Array, Scalar
from .._model.noise import Noise
from .._model.splines import Forcing
from .gaussian import (
    DiscreteNoise,
    Each,
    Gaussian,
    Linearisation,
    applied,
    given_x,
    matrix_of,
    predict,
    product,
    transposed,
    update,
)

STEEPEST_GROWTH = 2.0
"""In e-folds a substep. A trial model that repels faster must not overflow."""

CLOSED, PARTLY_OPEN, OPEN = (False,), (False, True), (True,)
"""The sensor's shutter within a step: for each stretch of it, whether that is exposed."""

Shifts = Float[Array, "*points lanes columns"] | None
"""Zeros on the polynomials of the curves wherever they are read, which collect their gradient."""


class Constants(NamedTuple):
    """What holds all along each lane."""

    curves: Any
    euler: Bool[Array, ""]
    variance: Each  # of the measurement noise
    flow: Each
    exposed: Each  # 1 if a sample is a mean over the last stretch of its step, and else 0
    log_theta: Each
    readout: Float[Array, "d lanes"]
    given_x: tuple[Float[Array, "d lanes"], Float[Array, "d d lanes"]]


class Laws(NamedTuple):
    """Those of a step of one `length`: of each `substep`, and of the `last` stretch, apart."""

    length: Each
    substep: Each
    of_substep: DiscreteNoise | None
    last: Each | None = None
    of_last: DiscreteNoise | None = None
    unseen: Float[Array, "laws lanes"] | None = None  # the `tilt_variance` of each, where it counts

    def stronger(self, power: Each) -> "Laws":
        return self._replace(
            of_substep=self.of_substep and self.of_substep.scaled(power),
            of_last=self.of_last and self.of_last.scaled(power),
            unseen=None if self.unseen is None else self.unseen * power,
        )


class Step(NamedTuple):
    """From one sample to the next: both, whether it was `seen`, and the forcings at both ends."""

    before: Each
    value: Each
    seen: Bool[Array, " lanes"]
    drives: Float[Array, "2 lanes F"] | None

    def drive(self, share: Float[Array, "*n"]) -> Forcing:
        """At these shares of the way."""
        if self.drives is None:
            return None
        return self.drives[0] + jnp.asarray(share)[..., None] * (self.drives[1] - self.drives[0])


class Filtered(NamedTuple):
    """What a filter makes of a sample, whose density is the residual's times the derivative."""

    residual: Float[Array, "*n"]
    derivative: Float[Array, "*n"]  # of the residual in the sample
    error: Float[Array, "*n"]  # of the prediction, in the filter's own coordinate
    variance: Float[Array, "*n"]  # foreseen for that


def _growth(k: Each) -> Each:
    """(e^k − 1)/k."""
    tiny = jnp.abs(k) < 1e-6
    safe = jnp.where(tiny, 1, k)
    return jnp.where(tiny, 1 + k / 2, jnp.expm1(safe) / safe)


def part_of(shifts: Shifts, index: Any) -> Shifts:
    return None if shifts is None else shifts[index]


class Filter:
    """`sample` gives the belief after a sample, what it showed, and where the curves were read.

    `points` gives the shapes of those places: at a sample, if `first` reads there, and on the way.
    """

    def __init__(self, constants: Constants, laws: Laws, substeps: int) -> None:
        self.constants, self.laws, self.substeps = constants, laws, substeps
        self.one = jnp.where(jnp.isnan(constants.flow), 2.0, 1.0)

    @staticmethod
    def hidden(noise: Noise, rate: Scalar, swing: Any) -> tuple[Any, Any, tuple[Array, Array]]:
        """The last three of its `Constants`."""
        return noise.log_theta, noise.readout(), given_x(noise, rate)

    def predicted(self, b: Gaussian, to: Step, seen: Filtered) -> Each:
        return to.value - seen.error

    def in_x(self, b: Gaussian, value: Each) -> Gaussian:
        return b

    def keep(self, tree: PyTree) -> PyTree:
        """`tree`, computed once and stored.

        XLA recomputes cheap operations in every kernel that uses them, which in the backward pass
        of a long formula halves the speed. It never recomputes a division, here by one.
        """
        return jax.tree.map(lambda leaf: leaf / self.one, tree)

    def start(self, value: Each, u: Each, variance: Each) -> Gaussian:
        """Where a track begins. The clip keeps a wild first sample from spoiling the rest."""
        of_u, spread = self.constants.given_x
        mean = jnp.clip((u - self.constants.flow) * of_u, -3, 3)
        return Gaussian(value[None], mean, variance[None, None], 0 * of_u[None], spread)


def one_variable(b: Gaussian, law: DiscreteNoise, *moves: "Move") -> Linearisation:
    """With an entry of the motion for each of the `moves`."""
    of_push = matrix_of([[move.of_mean, move.of_tilt] for move in moves])
    shifts = matrix_of([[move.shift] for move in moves])[:, 0]
    mean = b.x + shifts + applied(of_push, applied(law.gain, b.s))
    return Linearisation(mean, matrix_of([[move.of_x] for move in moves]), of_push)


class Move(NamedTuple):
    """X_end = X + shift + (of_x − 1)(X − E[X]) + of_mean Ȳ + of_tilt ∫ (s − ½) Y ds."""

    shift: Each
    of_x: Each
    of_mean: Each
    of_tilt: Each


class Predictive(Filter):
    """X moves by the equation, linearised over where it is expected to be.

    A sample shows X itself, or its mean over the last substep. With s from 0 to 1 over that
    exposure e, the mean lies about halfway along X's move, less e sqrt(D2) ∫ (s − ½) Y ds. The
    law's tilt foresees that integral, and leaves what is `unseen`.
    """

    @staticmethod
    def curves_of(curves: Any) -> Any:
        return curves

    @staticmethod
    def points(substeps: int) -> list[tuple[int, ...]]:
        return [(), (substeps, 4)]

    def _velocity(
        self, x: Float[Array, "*n"], s: Forcing, shifts: Shifts = None
    ) -> tuple[Array, Array]:
        """D1 and sqrt(D2)."""
        curves = self.constants.curves
        if hasattr(curves, "values"):
            h, u = curves.values(x, s, shifts)
            return u / h, 1 / h
        return curves.drift(x) if s is None else curves.drift(x, s), jnp.sqrt(curves.diffusion(x))

    def first(self, to: Step, shifts: Shifts) -> Gaussian:
        """X has moved on from its mean, for half of any exposure."""
        f, g = self._velocity(to.value, to.drive(1.0), shifts)
        b, law = self.start(to.value, f / g, self.constants.variance), self.laws.of_last
        assert law is not None
        exposure = self.constants.exposed * self.laws.last
        of_s = exposure * g * law.gain[:1] / 2
        fresh, xs = (exposure * g) ** 2 * law.push_cov[0, 0] / 3, product(of_s, b.ss)
        x = b.x + exposure * f / 2 + applied(of_s, b.s)
        return b._replace(x=x, xx=b.xx + product(xs, transposed(of_s)) + fresh, xs=xs)

    def _linearise(
        self, b: Gaussian, s: Forcing, law: DiscreteNoise, step: Each, shifts: Shifts
    ) -> tuple[Move, Each, Float[Array, "4 lanes"]]:
        """With the mean of sqrt(D2)."""
        keep, euler = self.keep, self.constants.euler
        x, gain_y = b.x[0], law.gain[:1]
        here = keep(self._velocity(x, s, part_of(shifts, 0)))
        lead = jnp.where(euler, 0, step)  # an Euler step reads the curves at its start
        mean_y, mean_xy = keep((applied(gain_y, b.s)[0], applied(gain_y, b.xs[0])[0]))
        mean_yy = keep(applied(gain_y, applied(b.ss, gain_y[0]))[0] + law.push_cov[0, 0])
        move, push = lead * (here[0] + here[1] * mean_y), lead * here[1]
        spread = jnp.abs(b.xx[0, 0] + push * mean_xy + push**2 * mean_yy / 3) + move**2 / 12

        # Three-point Gauss-Hermite: the means and derivatives of D1 and sqrt(D2) over that spread.
        reach = jnp.sqrt(3 * spread + (1e-4 * step * here[1]) ** 2)
        nodes = keep(x + move / 2 + jnp.arange(-1, 2)[:, None] * reach)
        sampled = keep(self._velocity(nodes, s, part_of(shifts, slice(1, None))))
        f, g = keep([(v[0] + 4 * v[1] + v[2]) / 6 for v in sampled])
        f_prime, g_prime = keep([(v[2] - v[0]) / (2 * reach) for v in sampled])

        k = keep(jnp.minimum(step * (f_prime + g_prime * mean_y), STEEPEST_GROWTH))
        gain = keep(jnp.where(euler, 1, _growth(k)))
        # The covariance of X with Y gives the drift that multiplicative noise induces.
        induced = g_prime * (mean_xy + push * mean_yy / 2)
        linear = Move(
            shift=gain * (step * (f + induced) - k * move / 2),
            of_x=1 + k * gain,
            of_mean=gain * step * g,
            of_tilt=gain * step**2 * (g_prime * f - f_prime * g),
        )
        return keep(linear), g, jnp.concatenate([b.x, nodes])

    def _substep(self, b: Gaussian, s: Forcing, shifts: Shifts) -> tuple[Gaussian, Array]:
        _, step, law, *_ = self.laws
        assert law is not None
        move, _, points = self._linearise(b, s, law, step, shifts)
        return predict(b, law, one_variable(b, law, move)), points

    def _foreseen(self, b: Gaussian, to: Step, shifts: Shifts) -> tuple[Gaussian, Array]:
        """After all substeps but the last."""

        def substep(b: Gaussian, given: tuple[Array, Shifts]) -> tuple[Gaussian, Array]:
            s = to.drive((given[0] + 0.5) * self.laws.substep / self.laws.length)
            b, points = self._substep(b, s, given[1])
            return self.keep(b), points

        numbers = jnp.arange(self.substeps - 1)
        return jax.lax.scan(substep, b, (numbers, shifts), unroll=len(numbers) < 2)

    def sample(self, b: Gaussian, to: Step, shifts: Shifts) -> tuple[Gaussian, Filtered, Array]:
        (length, _, _, step, law, unseen), exposed = self.laws, self.constants.exposed
        before: list[Array] = []
        assert step is not None and law is not None and unseen is not None
        if self.substeps > 1:
            b, *before = self._foreseen(b, to, part_of(shifts, slice(-1)))
        s = to.drive(jnp.where(self.constants.euler, 0, 1 - step / length / 2))
        end, g, points = self._linearise(b, s, law, step, part_of(shifts, -1))
        share = 1 - exposed * (0.5 + (end.of_x - 1) / 12)  # the velocity changes with X
        on_the_way = share * end.shift, 1 + share * (end.of_x - 1), share * end.of_mean
        shown = self.keep(Move(*on_the_way, share * end.of_tilt - exposed * step * g))
        ahead = self.keep(predict(b, law, one_variable(b, law, end, shown)))
        noise = self.constants.variance + exposed * (g * step) ** 2 * unseen[0]
        b, error, variance = update(ahead, 1, to.value, noise, to.seen)
        filtered = Filtered(error * rsqrt(variance), rsqrt(variance), error, variance)
        return b.marginal(1), filtered, jnp.concatenate([*before, points[None]])


def _simpson(values: Float[Array, "2*substeps+1 lanes"]) -> Float[Array, "substeps lanes"]:
    return (values[:-1:2] + 4 * values[1::2] + values[2::2]) / 6


class Guided(Filter):
    """For coarse samples without gaps. It works on H(X), along a path that ends on the new sample.

    Over a long step a prediction is too vague to linearise along, and the fit stays biased however
    many substeps are taken. The new sample says much better where X went. The residual is then a
    nonlinear function of that sample, and its density takes the exact derivative of that function:
    with anything less the density is not normalised, and an optimiser will find the excess.
    """

    @staticmethod
    def curves_of(curves: Any) -> Any:
        return curves.additive()

    @staticmethod
    def points(substeps: int) -> list[tuple[int, ...]]:
        return [(), (2 * substeps + 1,)]

    def first(self, to: Step, shifts: Shifts) -> Gaussian:
        big_h, h, u, _ = self.constants.curves.at(to.value, to.drive(1.0), shifts)
        return self.start(big_h, u, self.constants.variance * h**2)

    def _substep(self, b: Gaussian, given: Any) -> tuple[Gaussian, None]:
        (k, centre, rest, rest_rise), step = given, self.laws.substep
        # Where in the substep, from its middle, the forcing that survives to its end has acted.
        late, gain = -k / jnp.sqrt(144 + 4 * k**2), _growth(k)
        shift = gain * (rest + k * (b.x[0] - centre) + late * rest_rise)
        move = Move(shift, 1 + k * gain, gain * step, gain * step * 12 * late)
        law = self.laws.of_substep
        assert law is not None
        return predict(b, law, one_variable(b, law, move)), None

    def _residual(self, b: Gaussian, to: Step, shifts: Shifts, value: Each) -> tuple[Each, Any]:
        constants, (dt, step, *_), before = self.constants, self.laws, to.before
        s = jnp.linspace(0, 1, 2 * self.substeps + 1)[:, None]
        _, h, u, u_prime = constants.curves.at(before, to.drive(0.0), part_of(shifts, 0))
        # The velocity at the start bows the path, for as long as it is remembered.
        bow = dt * (u + (constants.readout * b.s).sum(axis=0)) / h - (value - before)
        forgetting = dt**2 * (jnp.exp(-2 * constants.log_theta) + (u_prime / h) ** 2) / 20
        path = before + (value - before) * s + bow * s * (1 - s) * (1 - s / 2) / (1 + forgetting)
        big_h, h, u, u_prime = constants.curves.at(path, to.drive(s), shifts)
        k = jnp.minimum(step * _simpson(u_prime / h), STEEPEST_GROWTH)
        rest_rise = step * jnp.diff(u[::2], axis=0) - k * jnp.diff(big_h[::2], axis=0)
        b = jax.lax.scan(self._substep, b, (k, _simpson(big_h), step * _simpson(u), rest_rise))[0]
        b, error, variance = update(b, 0, big_h[-1], constants.variance * h[-1] ** 2, True)
        return error * rsqrt(variance), (b, error, variance, h[-1], path)

    def sample(self, b: Gaussian, to: Step, shifts: Shifts) -> tuple[Gaussian, Filtered, Array]:
        residual, derivative, (b, error, variance, h, path) = jax.jvp(
            partial(self._residual, b, to, shifts),
            (to.value,),
            (jnp.ones_like(to.value),),
            has_aux=True,
        )
        # A wild sample can fold the map back on itself; it must not end the whole fit.
        derivative = jnp.maximum(derivative, 0.05 * h * rsqrt(variance))
        return b, Filtered(residual, derivative, error, variance), path

    def predicted(self, b: Gaussian, to: Step, seen: Filtered) -> Each:
        """The median, whose residual is zero. Newton's method finds it without the sample."""

        def improve(_: int, guess: Each) -> Each:
            tried = self.sample(b, to._replace(value=guess), None)[1]
            # Steps of a few standard deviations cannot leap out of the range of the curves.
            return guess - jnp.clip(tried.residual, -3, 3) / tried.derivative

        return jax.lax.fori_loop(0, 6, improve, to.before)

    def in_x(self, b: Gaussian, value: Each) -> Gaussian:
        big_h, h, *_ = self.constants.curves.at(value)
        return Gaussian(value + (b.x - big_h) / h, b.s, b.xx / h**2, b.xs / h, b.ss)
