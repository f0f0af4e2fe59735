"""The Kalman filter of the equation with inertia. Its `Belief` has the velocity before S.

The mean takes the simulator's own steps, and the covariance follows their derivatives. The curves
are read one standard deviation to each side of X, which gives their means and their slopes over
that spread.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import rsqrt
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._model.inertia import nystroem
from .._model.noise import Noise
from .._model.simulation import times_matrix
from .belief import Belief, Each, Transition, inner
from .filters import CLOSED, OPEN, PARTLY_OPEN, Filter, Filtered, Shifts, Step

Row = Float[Array, "d lanes"]


class _Law(NamedTuple):
    """The normal law of the motion m and of S. m is X, its velocity, and any exposure so far.

    Its entries are kept in lists, since XLA is slow to join and to cut small arrays.
    """

    m: list[Each]
    s: Row
    mm: list[list[Each]]
    ms: list[Row]
    ss: Float[Array, "d d lanes"]

    def belief(self) -> Belief:
        s, xs, vs = (
            jnp.concatenate([first[None], rest])
            for first, rest in (
                (self.m[1], self.s),
                (self.mm[0][1], self.ms[0]),
                (self.mm[1][1], self.ms[1]),
            )
        )
        ss = jnp.concatenate([vs[None], jnp.concatenate([self.ms[1][:, None], self.ss], 1)])
        return Belief(self.m[0], s, self.mm[0][0], xs, ss)


def _law_of(b: Belief, is_exposed: bool) -> _Law:
    none, rows = [0 * b.x] * is_exposed, [b.xs[1:], b.ss[0, 1:], 0 * b.s[1:]][: 2 + is_exposed]
    mm = [[b.xx, b.xs[0], *none], [b.xs[0], b.ss[0, 0], *none], *[3 * none] * is_exposed]
    return _Law([b.x, b.s[0], *none], b.s[1:], mm, rows, b.ss[1:, 1:])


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
    def points(cls, substeps: int) -> tuple[int, ...]:
        return len(cls.phases) * substeps, 3, 2

    @staticmethod
    def hidden(noise: Noise, rate: Scalar, swing: Any) -> tuple[Array, tuple[Array, Array]]:
        return jnp.pad(noise.readout(), (1, 0)), swing.start(noise)

    def first(self, to: Step, shifts: Shifts) -> Belief:
        u = self.constants.curves.values(to.value, to.drive(1.0), shifts)[1]
        return self._first(to.value, u, self.constants.variance)

    def _aimed(self, b: Belief, to: Step) -> tuple[Belief, Each]:
        """Where the velocity is unknown, its mean is made to lead to the sample, so that the curves
        are read along the true way. With that comes 0 there and 1 elsewhere, to weigh the spread.
        """
        curves, time = jax.lax.stop_gradient((self.constants.curves, self.laws.length))
        is_new = (b.ss[0, 0] >= self.constants.given_x[1][0, 0]) & to.seen
        speed = (to.value - to.before) / time
        h, u, w = curves.values(to.before + speed * time / 3, to.drive(1 / 3))
        aimed = speed - (u - w * speed) / h * time / 2 / (1 + jnp.tanh(-w / h * time / 6))
        return b._replace(s=b.s + b.ss[0] * jnp.where(is_new, aimed / b.ss[0, 0], 0)), 1.0 - is_new

    def _stepped(self, at: Any, x: Any, v: Any, step: Each) -> list[Each]:
        """X, the velocity, and by Hermite's rule this substep's share of an exposure."""
        end, speed = nystroem(at, x, v, step)
        exposed = ((x + end) / 2 + step * (v - speed) / 12) / self.substeps
        return self.keep([end, speed, exposed][: 2 + any(self.phases)])

    def _mean(
        self, old: _Law, law: Transition, step: Each, drives: list[Any], shifts: Shifts
    ) -> tuple[list[Each], list[_Linear], Array]:
        """With the stages on its way, and the places at which the curves were read."""
        curves, sides = self.constants.curves, jnp.array([-1, 1])[:, None]
        mean, tilt = self.keep((inner(law.mean_gain, old.s), inner(law.tilt_gain, old.s)))
        kick = (
            (law.mean_mean + inner(law.mean_gain, inner(old.ss, law.mean_gain)))
            * step
            * self.is_known
        )
        xx, xv, vv = (own * self.is_known for own in (old.mm[0][0], old.mm[0][1], old.mm[1][1]))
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
            force, friction, size = self.keep([own.sum(axis=0) / 2 for own in both])
            slopes = [(sides * own).sum(axis=0) / (2 * reach) for own in both]

            def acceleration(v: Each) -> Each:
                of_x = self.keep(slopes[0] - slopes[1] * v + slopes[2] * y)
                stages.append(_Linear(of_x, friction, size))
                return self.keep(force - slopes[1] * with_v + size * y - friction * v)

            return acceleration

        return self._stepped(at, old.m[0], old.m[1], step), stages, jnp.stack(places)

    def _slopes(self, stages: list[_Linear], step: Each) -> list[tuple[Each, ...]]:
        """Of each entry of the motion: in X, in the velocity, and in Y's mean and tilt."""

        def moved(x: float, v: float, mean: float, tilt: float) -> list[Each]:
            ahead = iter(stages)

            def at(x: Each, k: int) -> Any:
                return lambda v: _dot(next(ahead), (x, -v, mean + 6 * (k - 1) * tilt))

            return self._stepped(at, x, v, step)

        return [*zip(*(moved(*(float(k == j) for k in range(4))) for j in range(4)), strict=True)]

    def _substep(
        self, old: _Law, is_open: bool, drives: list[Any], shifts: Shifts
    ) -> tuple[_Law, Array]:
        laws = self.laws
        law: Transition = laws.of_last if is_open else laws.of_substep  # type: ignore[assignment]
        step = laws.last / self.substeps if is_open else laws.substep  # type: ignore[operator]
        untilted = laws.unseen[int(is_open)]  # type: ignore[index]
        m, stages, places = self._mean(old, law, step, drives, shifts)
        slopes = self._slopes(stages, step)
        of_m, of_y = [own[:2] for own in slopes], [own[2:] for own in slopes]
        if len(m) > 2:  # the exposure adds up
            m[2], of_y[2] = old.m[2] + is_open * m[2], tuple(is_open * own for own in of_y[2])
            of_m[2] = (*(is_open * own for own in of_m[2]), 1.0)  # type: ignore[assignment]
        of_s = self.keep([_dot(own, (law.mean_gain, law.tilt_gain)) for own in of_y])
        entries = range(len(m))
        with_m = [
            [_dot(of_m[i], old.mm[j]) + inner(of_s[i], old.ms[j]) for j in entries] for i in entries
        ]
        with_s = [_dot(of_m[i], old.ms) + inner(old.ss, of_s[i]) for i in entries]
        with_m, with_s = self.keep((with_m, with_s))
        fresh = (law.mean_mean, law.mean_tilt), (law.mean_tilt, law.tilt_tilt + untilted)
        mm = {
            (i, j): _dot(with_m[i], of_m[j])
            + inner(with_s[i], of_s[j])
            + _dot(times_matrix(fresh, of_y[i]), of_y[j])
            for i, j in combinations_with_replacement(entries, 2)
        }
        if is_open:  # an exposure has a little that no straight Y gives
            mm[2, 2] += untilted * (stages[1].size * step**2 / self.substeps) ** 2 / 60

        def kept(row: Array) -> Array:
            return (law.keeps * row[..., :, None, :]).sum(axis=-3)

        ms = [kept(with_s[i]) + _dot(of_y[i], (law.mean_end, law.tilt_end)) for i in entries]
        ss = kept(kept(old.ss).swapaxes(0, 1)) + law.end_end
        mm, ms, ss = self.keep((mm, ms, ss))
        square = [[mm[min(i, j), max(i, j)] for j in entries] for i in entries]
        return _Law(m, kept(old.s), square, ms, ss), places

    def sample(self, b: Belief, to: Step, shifts: Shifts) -> tuple[Belief, Filtered, Array]:
        b, self.is_known = self._aimed(b, to)
        law, count, read = _law_of(b, any(self.phases)), self.substeps, []
        exposed = 0.0 if self.laws.last is None else self.laws.last / self.laws.length
        for phase, is_open in enumerate(self.phases):
            begin, share = (1 - exposed, exposed / count) if is_open else (0, (1 - exposed) / count)

            def substep(law: _Law, given: Any, own: Any = (is_open, begin, share)) -> Any:
                drives = [to.drive(own[1] + (given[0] + k / 2) * own[2]) for k in range(3)]
                return self._substep(law, own[0], drives, given[1])

            part = None if shifts is None else shifts[phase * count : (phase + 1) * count]
            law, places = jax.lax.scan(substep, law, (jnp.arange(count), part), unroll=count < 2)
            read.append(places)
        k = 2 * any(self.phases)
        error = jnp.where(to.seen, to.value - law.m[k], 0)
        variance = law.mm[k][k] + self.constants.variance
        weight, with_m, with_s = jnp.where(to.seen, 1 / variance, 0), law.mm[k], law.ms[k]
        after = _Law(
            [law.m[i] + with_m[i] * weight * error for i in (0, 1)],
            law.s + with_s * weight * error,
            [[law.mm[i][j] - with_m[i] * with_m[j] * weight for j in (0, 1)] for i in (0, 1)],
            [law.ms[i] - with_m[i] * with_s * weight for i in (0, 1)],
            law.ss - with_s[:, None] * with_s * weight,
        )
        filtered = Filtered(error * rsqrt(variance), rsqrt(variance), error, variance)
        return after.belief(), filtered, jnp.concatenate(read)


class PartlyExposed(Inertial):
    phases = PARTLY_OPEN


class FullyExposed(Inertial):
    phases = OPEN
