"""The linear-Gaussian steps that both Kalman filters take, on a state (X, Y) with X observed."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import AnyArray
from .._model.hidden import HiddenStep

Tree = TypeVar("Tree")


class Belief(NamedTuple):
    """The mean and covariance of (X, Y)."""

    x: AnyArray
    y: AnyArray
    xx: AnyArray
    xy: AnyArray
    yy: AnyArray


class Move(NamedTuple):
    """X_end = X + shift + (of_x − 1)(X − E[X]) + of_mean Ȳ + of_rise (Y_end − Y)."""

    shift: AnyArray
    of_x: AnyArray
    of_mean: AnyArray
    of_rise: AnyArray


class Track(NamedTuple):
    """Samples, NaN where one is missing; the filter begins anew where `restart` is set."""

    values: AnyArray
    restart: AnyArray


class Innovations(NamedTuple):
    """Each sample less its prediction, and the variance foreseen for that."""

    error: AnyArray
    variance: AnyArray


def kept(tree: Tree, anchor: Array) -> Tree:
    """`tree`, computed once and stored. `anchor` is any number unknown at compile time, not NaN.

    XLA recomputes cheap operations in every kernel that uses them, which in the backward pass of
    a long formula halves the speed. It never recomputes a division, here by one.
    """
    one = jnp.where(jnp.isnan(anchor), 2.0, 1.0)
    return jax.tree.map(lambda leaf: leaf / one, tree)


def growth(k: Array) -> Array:
    """(e^k − 1)/k."""
    tiny = jnp.abs(k) < 1e-6
    safe = jnp.where(tiny, 1, k)
    return jnp.where(tiny, 1 + k / 2, jnp.expm1(safe) / safe)


def propagate(b: Belief, law: HiddenStep, move: Move) -> Belief:
    """The belief one step on."""
    shift, of_x, of_mean, of_rise = move
    of_y = of_mean * law.mean_gain + of_rise * (law.decay - 1)
    fresh_xy = of_mean * law.covariance + of_rise * law.end_variance
    fresh_xx = of_mean * (of_mean * law.mean_variance + of_rise * law.covariance)
    with_y = of_x * b.xy + of_y * b.yy
    return Belief(
        x=b.x + shift + of_y * b.y,
        y=law.decay * b.y,
        xx=of_x * (of_x * b.xx + of_y * b.xy) + of_y * with_y + fresh_xx + of_rise * fresh_xy,
        xy=law.decay * with_y + fresh_xy,
        yy=law.decay**2 * b.yy + law.end_variance,
    )


def observe(b: Belief, value: Array, noise: Array, seen: Array) -> tuple[Belief, Innovations]:
    """The belief after `value`, which is X plus white noise of variance `noise`, if `seen`."""
    error, variance = jnp.where(seen, value - b.x, 0), b.xx + noise
    gain = jnp.where(seen, 1 / variance, 0)
    left = jnp.where(seen, noise * gain, 1)
    x, y = b.x + b.xx * gain * error, b.y + b.xy * gain * error
    after = Belief(x, y, b.xx * left, b.xy * left, b.yy - b.xy**2 * gain)
    return after, Innovations(error, variance)


def first_belief(value: Array, u: Array, noise: Array, y_variance: Array) -> Belief:
    """The belief where a track begins, with u = D1/sqrt(D2) there.

    In a stationary state E[dH/dt | X] = 0, which makes E[Y | X] = −u.
    """
    zero = jnp.zeros_like(value)
    return Belief(value, jnp.clip(-u, -3, 3), zero + noise, zero, zero + y_variance)


def either(condition: Array, a: Belief, b: Belief) -> Belief:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)
