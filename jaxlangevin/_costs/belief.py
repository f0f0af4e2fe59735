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


def propagate(b: Belief, law: StepLaw, move: Move) -> Belief:
    """The belief one step on."""
    shift, of_x, of_mean, of_tilt = move
    of_rise, transition = of_tilt * law.tilt, jnp.eye(len(b.s)) + law.change
    of_s = of_mean * law.mean_gain + inner(law.change.T, of_rise)
    fresh_xs = of_mean * law.covariance + inner(law.end_covariance, of_rise)
    fresh_xx = of_mean * (of_mean * law.mean_variance + inner(of_rise, law.covariance))
    with_s = of_x * b.xs + inner(b.ss, of_s)
    carried_xx = of_x * (of_x * b.xx + inner(of_s, b.xs)) + inner(of_s, with_s)
    return Belief(
        x=b.x + shift + inner(of_s, b.s),
        s=inner(transition, b.s),
        xx=carried_xx + fresh_xx + inner(of_rise, fresh_xs),
        xs=inner(transition, with_s) + fresh_xs,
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
