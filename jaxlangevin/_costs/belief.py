"""The linear-Gaussian steps that all Kalman filters take, on X and the noise's state S.

Lanes lie on a last axis, and products are sums of elementwise terms over the first. XLA then runs
each operation across the lanes, where it would call a slow routine for each small `@`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, namespace
from .._model.noise import Noise, StepLaw

Each = Float[Array, "*lanes"]


def inner(a: Float[Array, "d *n"], b: Float[Array, "d *n"]) -> Float[Array, "*n"]:
    """Aᵀ b, for a matrix or a vector."""
    return jnp.multiply(*jnp.broadcast_arrays(a, b[:, None] if a.ndim > b.ndim else b)).sum(axis=0)


class Belief(NamedTuple):
    """The normal law of (X, S), in blocks. Outside a filter, any other axes come first."""

    x: Each
    s: Float[Array, "d *lanes"]
    xx: Each
    xs: Float[Array, "d *lanes"]
    ss: Float[Array, "d d *lanes"]

    @property
    def mean(self) -> Float[Array, "*n 1+d"]:
        return namespace(self).concatenate([self.x[..., None], self.s], axis=-1)

    @property
    def covariance(self) -> Float[Array, "*n 1+d 1+d"]:
        join = namespace(self).concatenate
        top = join([self.xx[..., None], self.xs], axis=-1)[..., None, :]
        return join([top, join([self.xs[..., None], self.ss], axis=-1)], axis=-2)


class Move(NamedTuple):
    """X_end = X + shift + (of_x − 1)(X − E[X]) + of_mean Ȳ + of_tilt · tilt · (S_end − S)."""

    shift: Each
    of_x: Each
    of_mean: Each
    of_tilt: Each


class Transition(NamedTuple):
    """A `StepLaw` as the filters read it, with R = tilt · (S_end − S). The last six are of the
    kicks within the step, and scale with their strength.
    """

    keeps: Float[Array, "d d *lanes"]  # E[S_end] = keepsᵀ S
    mean_gain: Float[Array, "d *lanes"]
    tilt_gain: Float[Array, "d *lanes"]  # E[R] = tilt_gain · S
    end_end: Float[Array, "d d *lanes"]
    mean_end: Float[Array, "d *lanes"]
    tilt_end: Float[Array, "d *lanes"]
    mean_mean: Each
    mean_tilt: Each
    tilt_tilt: Each

    def stronger(self, power: Each) -> "Transition":
        return Transition(*self[:3], *(power * part for part in self[3:]))


def transition_of(law: StepLaw) -> Transition:
    """Each entry of the `law` may have further axes."""
    tilt_end, size = inner(law.end_covariance, law.tilt), len(law.tilt)
    identity = jnp.eye(size).reshape(size, size, *[1] * (law.tilt.ndim - 1))
    return Transition(
        identity + law.change.swapaxes(0, 1),
        law.mean_gain,
        inner(law.change, law.tilt),
        law.end_covariance,
        law.covariance,
        tilt_end,
        law.mean_variance,
        inner(law.covariance, law.tilt),
        inner(tilt_end, law.tilt),
    )


def _of_s(law: Transition, move: Move) -> Float[Array, "d *lanes"]:
    return move.of_mean * law.mean_gain + move.of_tilt * law.tilt_gain


def _with_s(b: Belief, law: Transition, move: Move) -> Float[Array, "d *lanes"]:
    """The covariance of a move's end with S at its start."""
    return move.of_x * b.xs + inner(b.ss, _of_s(law, move))


def covariance_of(b: Belief, law: Transition, one: Move, other: Move) -> Each:
    """Of the ends of two moves over the same step."""
    with_x = other.of_x * b.xx + inner(_of_s(law, other), b.xs)
    with_mean = other.of_mean * law.mean_mean + other.of_tilt * law.mean_tilt
    with_tilt = other.of_mean * law.mean_tilt + other.of_tilt * law.tilt_tilt
    carried = one.of_x * with_x + inner(_of_s(law, one), _with_s(b, law, other))
    return carried + one.of_mean * with_mean + one.of_tilt * with_tilt


def propagate(b: Belief, law: Transition, move: Move) -> Belief:
    """The belief one step on."""
    fresh = move.of_mean * law.mean_end + move.of_tilt * law.tilt_end
    half = inner(b.ss[:, :, None], law.keeps[:, None])
    return Belief(
        x=b.x + move.shift + inner(_of_s(law, move), b.s),
        s=inner(law.keeps, b.s),
        xx=covariance_of(b, law, move, move),
        xs=inner(law.keeps, _with_s(b, law, move)) + fresh,
        ss=inner(law.keeps[:, :, None], half[:, None]) + law.end_end,
    )


def observe(
    b: Belief, value: Each, noise: Each, seen: Bool[Array, "*lanes"]
) -> tuple[Belief, Each, Each]:
    """The belief after `value`, which is X plus white noise of variance `noise`, if `seen`.

    With it come the error of the prediction, and the variance foreseen for that.
    """
    error, variance = jnp.where(seen, value - b.x, 0), b.xx + noise
    gain = jnp.where(seen, 1 / variance, 0)
    left = jnp.where(seen, noise * gain, 1)
    x, s = b.x + b.xx * gain * error, b.s + b.xs * gain * error
    after = Belief(x, s, b.xx * left, b.xs * left, b.ss - b.xs[:, None] * b.xs[None] * gain)
    return after, error, variance


def observe_other(
    b: Belief, other: Belief, together: Each, value: Each, noise: Each, seen: Bool[Array, "*lanes"]
) -> tuple[Belief, Each, Each]:
    """`observe` for a `value` of some `other` quantity than X, with a covariance `together`."""
    after, error, variance = observe(other, value, noise, seen)
    gain = jnp.where(seen, together / variance, 0)
    own = b.x + gain * error, after.s, b.xx - gain * together, b.xs - gain * other.xs, after.ss
    return Belief(*own), error, variance


def given_x(noise: Noise, rate: Scalar) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """In a stationary state, S given X: its mean for each unit of u, and its covariance.

    There E[dH/dt | X] = 0, which makes E[Y | X] = −u. The parts of Y share that as they would under
    a linear drift of this `rate`.
    """
    with_x = noise.with_response(rate)
    with_y = inner(with_x, noise.readout()) + noise.white() / 2
    return -with_x / with_y, noise.stationary() - jnp.outer(with_x, with_x) * rate / with_y
