"""The linear-Gaussian steps that both Kalman filters take, on X and the noise's state S.

Products are sums of elementwise terms. For many small matrices side by side XLA fuses those, and
calls a slow routine for each `@`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, namespace
from .._model.noise import Noise, StepLaw


def inner(a: Float[Array, "*n d"], b: Float[Array, "*n d"]) -> Float[Array, "*n"]:
    """A matrix or a vector, times a vector."""
    return jnp.multiply(*jnp.broadcast_arrays(a, b)).sum(axis=-1)


class Belief(NamedTuple):
    """The normal law of (X, S), in blocks."""

    x: Scalar
    s: Float[Array, " d"]
    xx: Scalar
    xs: Float[Array, " d"]
    ss: Float[Array, "d d"]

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

    shift: Scalar
    of_x: Scalar
    of_mean: Scalar
    of_tilt: Scalar


def _moved(b: Belief, law: StepLaw, move: Move) -> tuple[Array, ...]:
    """For the end of a `move`: its weights on S, and its covariances with X, S, Ȳ and the fresh
    part of the last S.
    """
    of_rise = move.of_tilt * law.tilt
    of_s = move.of_mean * law.mean_gain + inner(law.change.T, of_rise)
    with_x = move.of_x * b.xx + inner(of_s, b.xs)
    with_s = move.of_x * b.xs + inner(b.ss, of_s)
    with_mean = move.of_mean * law.mean_variance + inner(of_rise, law.covariance)
    fresh = move.of_mean * law.covariance + inner(law.end_covariance, of_rise)
    return of_s, with_x, with_s, with_mean, fresh


def covariance_of(b: Belief, law: StepLaw, first: Move, second: Move) -> Scalar:
    """Of the ends of two moves over the same step."""
    of_s, (_, with_x, with_s, with_mean, fresh) = _moved(b, law, first)[0], _moved(b, law, second)
    carried = first.of_x * with_x + inner(of_s, with_s)
    return carried + first.of_mean * with_mean + first.of_tilt * inner(law.tilt, fresh)


def propagate(b: Belief, law: StepLaw, move: Move) -> Belief:
    """The belief one step on."""
    (of_s, _, with_s, _, fresh), transition = _moved(b, law, move), jnp.eye(len(b.s)) + law.change
    return Belief(
        x=b.x + move.shift + inner(of_s, b.s),
        s=inner(transition, b.s),
        xx=covariance_of(b, law, move, move),
        xs=inner(transition, with_s) + fresh,
        ss=inner(inner(transition[:, None], b.ss)[:, None], transition) + law.end_covariance,
    )


def observe(
    b: Belief, value: Scalar, noise: Scalar, seen: Bool[Array, ""]
) -> tuple[Belief, Scalar, Scalar]:
    """The belief after `value`, which is X plus white noise of variance `noise`, if `seen`.

    With it come the error of the prediction, and the variance foreseen for that.
    """
    error, variance = jnp.where(seen, value - b.x, 0), b.xx + noise
    gain = jnp.where(seen, 1 / variance, 0)
    left = jnp.where(seen, noise * gain, 1)
    x, s = b.x + b.xx * gain * error, b.s + b.xs * gain * error
    after = Belief(x, s, b.xx * left, b.xs * left, b.ss - jnp.outer(b.xs, b.xs) * gain)
    return after, error, variance


def observe_other(
    b: Belief, other: Belief, together: Scalar, value: Scalar, noise: Scalar, seen: Bool[Array, ""]
) -> tuple[Belief, Scalar, Scalar]:
    """`observe` for a `value` of some `other` quantity than X, with a covariance `together`."""
    after, error, variance = observe(other, value, noise, seen)
    gain = jnp.where(seen, together / variance, 0)
    own = b.x + gain * error, after.s, b.xx - gain * together, b.xs - gain * other.xs, after.ss
    return Belief(*own), error, variance


def first_belief(noise: Noise, rate: Scalar, value: Scalar, u: Scalar, variance: Scalar) -> Belief:
    """The belief where a track begins, with u = D1/sqrt(D2) there.

    In a stationary state E[dH/dt | X] = 0, which makes E[Y | X] = −u. The parts of Y share that as
    they would under a linear drift of this `rate`. The clip keeps a wild first sample from spoiling
    the rest.
    """
    with_x, zero = noise.with_response(rate), jnp.zeros_like(value)
    with_y = inner(with_x, noise.readout()) + noise.white() / 2
    spread = noise.stationary() - jnp.outer(with_x, with_x) * rate / with_y
    mean = jnp.clip(-u * with_x / with_y, -3, 3)
    return Belief(value, mean, zero + variance, zero * with_x, zero + spread)
