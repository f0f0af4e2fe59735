"""The Kalman filter of the equation with inertia. Its motion is X and the velocity.

The mean takes the simulator's own steps, and the covariance follows their derivatives. The curves
are read one standard deviation to each side of X, which gives their means and derivatives over
that spread.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import rsqrt

from .._base.arrays import Array, Scalar
from .._model.inertia import nystroem
from .._model.noise import Noise
from .._model.simulation import times_matrix
from .filters import CLOSED, OPEN, PARTLY_OPEN, Filter, Filtered, Shifts, Step
from .gaussian import (
    DiscreteNoise,
    Each,
    Gaussian,
    Linearisation,
    applied,
    matrix_of,
    predict,
    update,
)


def _with_exposure(b: Gaussian) -> Gaussian:
    """With a third entry of the motion, in which the sensor adds up X."""
    more = (0, 1)
    x, xx = jnp.pad(b.x, (more, (0, 0))), jnp.pad(b.xx, (more, more, (0, 0)))
    return b._replace(x=x, xx=xx, xs=jnp.pad(b.xs, (more, (0, 0), (0, 0))))


def _dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    return times_matrix([a], b)[0]


class _Linear(NamedTuple):
    """How the acceleration at one stage of a step answers to X, to the velocity and to Y."""

    of_x: Each
    friction: Each
    size: Each


class Inertial(Filter):
    """`phases` says of each stretch of a step whether it is exposed. Each has all the substeps."""

    phases: tuple[bool, ...] = CLOSED
    is_known: Each

    @staticmethod
    def curves_of(curves: Any) -> Any:
        return curves

    @classmethod
    def points(cls, substeps: int) -> list[tuple[int, ...]]:
        return [(), (len(cls.phases) * substeps, 3, 2)]

    @staticmethod
    def hidden(noise: Noise, rate: Scalar, swing: Any) -> tuple[Any, Any, tuple[Array, Array]]:
        return None, jnp.pad(noise.readout(), (1, 0)), swing.start(noise)

    def start(self, value: Each, u: Each, variance: Each) -> Gaussian:
        """The first entry of `given_x` is the velocity."""
        _, mean, _, _, spread = super().start(value, u, variance)
        xx = matrix_of([[variance, 0.0], [0.0, spread[0, 0]]])
        xs = jnp.stack([0 * spread[0, 1:], spread[0, 1:]])
        return Gaussian(jnp.stack([value, mean[0]]), mean[1:], xx, xs, spread[1:, 1:])

    def first(self, to: Step, shifts: Shifts) -> Gaussian:
        u = self.constants.curves.values(to.value, to.drive(1.0), shifts)[1]
        return self.start(to.value, u, self.constants.variance)

    def _aimed(self, b: Gaussian, to: Step) -> tuple[Gaussian, Each]:
        """Where the velocity is unknown, its mean is made to lead to the sample, so that the curves
        are read along the true way. With that comes 0 there and 1 elsewhere, to weigh the spread.
        """
        curves, time = jax.lax.stop_gradient((self.constants.curves, self.laws.length))
        is_new = (b.xx[1, 1] >= self.constants.given_x[1][0, 0]) & to.seen
        speed = (to.value - to.before) / time
        h, u, w = curves.values(to.before + speed * time / 3, to.drive(1 / 3))
        aimed = speed - (u - w * speed) / h * time / 2 / (1 + jnp.tanh(-w / h * time / 6))
        move = jnp.where(is_new, aimed / b.xx[1, 1], 0)
        x = jnp.stack([b.x[0], b.x[1] + b.xx[1, 1] * move])
        return b._replace(x=x, s=b.s + b.xs[1] * move), 1.0 - is_new

    def _stepped(self, at: Any, x: Any, v: Any, step: Each) -> list[Each]:
        """X, the velocity, and by Hermite's rule this substep's share of an exposure."""
        end, speed = nystroem(at, x, v, step)
        exposed = ((x + end) / 2 + step * (v - speed) / 12) / self.substeps
        return self.keep([end, speed, exposed][: 2 + any(self.phases)])

    def _mean(
        self, old: Gaussian, law: DiscreteNoise, step: Each, drives: list[Any], shifts: Shifts
    ) -> tuple[list[Each], list[_Linear], Array]:
        """With the stages on its way, and the places at which the curves were read."""
        curves, sides = self.constants.curves, jnp.array([-1, 1])[:, None]
        mean, tilt = self.keep(applied(law.gain, old.s))
        mean_yy = law.push_cov[0, 0] + applied(law.gain[:1], applied(old.ss, law.gain[0]))[0]
        kick = mean_yy * step * self.is_known
        (xx, xv), (_, vv) = old.xx[:2, :2] * self.is_known
        least, places = (1e-5 * (curves.knots[-1] - curves.knots[0])) ** 2, []
        stages: list[_Linear] = []

        def at(x: Each, k: int) -> Any:
            time, y = k * step / 2, mean + 6 * (k - 1) * tilt
            gained = kick * (time * stages[-1].size) ** 2 if k else 0.0
            with_v = xv + time * vv + gained / 2
            reach = self.keep(jnp.sqrt(jnp.abs(xx + time * (xv + with_v - gained / 6)) + least))
            places.append(self.keep(x + sides * reach))
            h, u, w = curves.values(places[-1], drives[k], None if shifts is None else shifts[k])
            both = u / h, w / h, 1 / h
            force, friction, size = self.keep([pair.sum(axis=0) / 2 for pair in both])
            derivatives = [(sides * pair).sum(axis=0) / (2 * reach) for pair in both]

            def acceleration(v: Each) -> Each:
                of_x = self.keep(derivatives[0] - derivatives[1] * v + derivatives[2] * y)
                stages.append(_Linear(of_x, friction, size))
                return self.keep(force - derivatives[1] * with_v + size * y - friction * v)

            return acceleration

        return self._stepped(at, old.x[0], old.x[1], step), stages, jnp.stack(places)

    def _derivatives(self, stages: list[_Linear], step: Each) -> list[tuple[Each, ...]]:
        """Of each entry of the motion: in X, in the velocity, and in Y's mean and tilt."""

        def moved(x: float, v: float, mean: float, tilt: float) -> list[Each]:
            ahead = iter(stages)

            def at(x: Each, k: int) -> Any:
                return lambda v: _dot(next(ahead), (x, -v, mean + 6 * (k - 1) * tilt))

            return self._stepped(at, x, v, step)

        return [*zip(*(moved(*(float(k == j) for k in range(4))) for j in range(4)), strict=True)]

    def _substep(
        self, old: Gaussian, is_open: bool, drives: list[Any], shifts: Shifts
    ) -> tuple[Gaussian, Array]:
        laws = self.laws
        law: DiscreteNoise = laws.of_last if is_open else laws.of_substep  # type: ignore[assignment]
        step = laws.last / self.substeps if is_open else laws.substep  # type: ignore[operator]
        untilted = laws.unseen[int(is_open)]  # type: ignore[index]
        m, stages, places = self._mean(old, law, step, drives, shifts)
        derivatives = self._derivatives(stages, step)
        of_x, of_push = [[*row[:2]] for row in derivatives], [[*row[2:]] for row in derivatives]
        if len(m) > 2:  # the exposure adds up
            m[2] = old.x[2] + is_open * m[2]
            of_x[2], of_push[2] = (
                [is_open * entry for entry in rows[2]] for rows in (of_x, of_push)
            )
            of_x = [[*row, float(k == 2)] for k, row in enumerate(of_x)]
        dynamics = self.keep(Linearisation(jnp.stack(m), matrix_of(of_x), matrix_of(of_push)))
        new = predict(old, law.with_free_moments(untilted[None, None]), dynamics)
        if is_open:  # an exposure has a little that no straight Y gives
            further = untilted * (stages[1].size * step**2 / self.substeps) ** 2 / 60
            new = new._replace(xx=new.xx + jnp.pad(further[None, None], ((2, 0), (2, 0), (0, 0))))
        return self.keep(new), places

    def sample(self, b: Gaussian, to: Step, shifts: Shifts) -> tuple[Gaussian, Filtered, Array]:
        b, self.is_known = self._aimed(b, to)
        law, count, read = _with_exposure(b) if any(self.phases) else b, self.substeps, []
        exposed = 0.0 if self.laws.last is None else self.laws.last / self.laws.length
        for phase, is_open in enumerate(self.phases):
            begin, share = (1 - exposed, exposed / count) if is_open else (0, (1 - exposed) / count)

            def substep(law: Gaussian, given: Any, part: Any = (is_open, begin, share)) -> Any:
                drives = [to.drive(part[1] + (given[0] + k / 2) * part[2]) for k in range(3)]
                return self._substep(law, part[0], drives, given[1])

            part = None if shifts is None else shifts[phase * count : (phase + 1) * count]
            law, places = jax.lax.scan(substep, law, (jnp.arange(count), part), unroll=count < 2)
            read.append(places)
        shown = 2 if any(self.phases) else 0
        after, error, variance = update(law, shown, to.value, self.constants.variance, to.seen)
        filtered = Filtered(error * rsqrt(variance), rsqrt(variance), error, variance)
        return after.marginal(2), filtered, jnp.concatenate(read)


class PartlyExposed(Inertial):
    phases = PARTLY_OPEN


class FullyExposed(Inertial):
    phases = OPEN
