"""What is added to a likelihood: roughness, free of the data's units and of θ; and soft walls."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, namespace
from .._base.programs import Program
from .._base.trees import filled, in_flat, layout_of
from .._model.parts import Parts
from .._model.sensor import Sensor
from .._model.splines import Splines
from .occupancy import Occupancy

LOG_H_RANGE = 8.0
"""A wall keeps log h this near its mean; in empty cells it would run on until sums cancel."""
WALL = 1e-3
"""Against a cost a sample this stops a start that drifts on a flat, and no other."""
FEWEST_WANDERS = 30
"""Times that the strength must have had to wander. A slower one would not average out."""

Bends = tuple[Float[Array, " _"], ...]
"""Of the drift, of the diffusion, and of each response."""


def _drift_scale(splines: Splines, occupancy: Occupancy) -> Scalar:
    """The spread of the drift's spline; at least that of a relaxation as slow as the record.

    Its RMS would not do: a large constant in u, offset by one in Y, would void the penalty.
    """
    of_u = occupancy.variance(occupancy.u @ splines.velocity)
    return (of_u + occupancy.variance() / occupancy.count**2) ** 0.5


def _bends(splines: Splines, occupancy: Occupancy, scale: Scalar, of_u: Scalar = 1.0) -> Bends:
    """A response is held by its first differences, and so shrinks to a constant."""
    basis, xp = occupancy.basis, namespace(splines)
    own = basis.bend_u @ splines.velocity * of_u / scale, basis.bend_h @ splines.log_h
    gains = () if splines.gains is None else splines.gains
    if basis.ring is None:
        return *own, *(4 * xp.diff(row) / scale for row in gains)
    return *own, *(4 * xp.asarray(_round_steps(len(row))) @ row / scale for row in gains)


def _round_steps(size: int) -> Float[Array, "size-1 size"]:
    """Combinations of the first differences round a circle, with the same sum of squares."""
    _, sizes, axes = np.linalg.svd(np.eye(size) - np.roll(np.eye(size), 1, axis=0))
    return (sizes[:, None] * axes)[:-1]


def roughness_parts(splines: Splines, occupancy: Occupancy) -> Float[Array, "2"]:
    """The squared second differences of u, relative to its spread, and those of log h.

    Exchanging θ for the relaxation time rescales h and u but leaves both parts as they are, so the
    penalty cannot choose between the two.
    """
    bends = _bends(splines, occupancy, _drift_scale(splines, occupancy))
    return namespace(splines, occupancy).stack([bend @ bend for bend in bends])


def _bend_slopes(parts: Parts, occupancy: Occupancy) -> tuple[Any, Bends]:
    """The bends' derivatives in the flat parameters, with the spread of u itself held."""
    scale, level = _drift_scale(parts.splines, occupancy), parts.splines.log_h.mean()

    def held(moved: Parts) -> tuple[Bends, Bends]:
        # `velocity` is u over the geometric mean of h.
        bends = _bends(moved.splines, occupancy, scale, jnp.exp(moved.splines.log_h.mean() - level))
        return bends, bends

    function, flat = in_flat(held, parts)
    return jax.jacfwd(function, has_aux=True)(flat)


def _trespass(parts: Parts, occupancy: Occupancy) -> Float[Array, " N"]:
    """How far each parameter lies beyond its wall. A filter could sink without end under noise."""
    log_h, slowest = parts.splines.log_h, occupancy.count / FEWEST_WANDERS
    relative = log_h - occupancy.weights @ occupancy.h @ log_h
    beyond = filled(parts, 0.0)._replace(
        noise=jax.tree.map(jnp.subtract, parts.noise, parts.noise.confined()),
        sensor=Sensor(0.0, jax.tree.map(lambda t: t - jnp.clip(t, -2, 2), parts.sensor.filter)),
        splines=Splines(relative - jnp.clip(relative, -LOG_H_RANGE, LOG_H_RANGE), 0.0),
        shocks=jax.tree.map(jnp.subtract, parts.shocks, parts.shocks.confined(slowest)),
    )
    return layout_of(parts).flatten(beyond)


def prior(parts: Parts, weights: Float[Array, " W"], occupancy: Occupancy) -> Scalar:
    """The roughness of drift and diffusion, weighted, and the walls."""
    walls = WALL * jnp.sum(_trespass(parts, occupancy) ** 2)
    return weights @ roughness_parts(parts.splines, occupancy) + walls


def prior_curvature(
    parts: Parts, weights: Float[Array, " W"], occupancy: Occupancy
) -> Float[Array, "N N"]:
    """Gauss-Newton for `prior`, with floors where the information about a noise vanishes."""
    floors = filled(parts, 0.0)._replace(
        noise=filled(parts.noise, 1 / occupancy.count),
        shocks=filled(parts.shocks, 1 / occupancy.count),
        sensor=Sensor(
            occupancy.count**-0.5 / occupancy.bend,
            filled(parts.sensor.filter, occupancy.count**-0.5 / 10),
        ),
    )
    diagonal = layout_of(parts).flatten(floors) + 2 * WALL * (_trespass(parts, occupancy) != 0)
    slopes = _bend_slopes(parts, occupancy)[0]
    return 2 * sum(weights[k] * rows.T @ rows for k, rows in enumerate(slopes)) + jnp.diag(diagonal)


class LocalPrior(NamedTuple):
    """The prior around one point, in the flat parameters."""

    value: Scalar
    gradient: Float[Array, " N"]
    pull: Float[Array, " N"]  # the part of the gradient that is due to the roughness
    stretch: Float[Array, " N"]  # the part of the pull that would only enlarge the drift's spread
    curvature: Float[Array, "N N"]
    bends: Bends
    bend_slopes: tuple[Float[Array, "_ N"], ...]


@partial(Program, brief=True)
def _local_prior(parts: Parts, weights: Float[Array, " W"], occupancy: Occupancy) -> LocalPrior:
    flatten = layout_of(parts).flatten
    value, gradient = jax.value_and_grad(prior)(parts, weights, occupancy)
    pull = jax.grad(lambda p: weights @ roughness_parts(p.splines, occupancy))(parts)
    slopes, bends = _bend_slopes(parts, occupancy)
    curvature = prior_curvature(parts, weights, occupancy)
    spread = jax.grad(lambda p: jnp.log(_drift_scale(p.splines, occupancy)))(parts)
    scaled = sum(weights[k] * (bend @ bend) for k, bend in enumerate(bends) if k != 1)
    stretch = -2 * scaled * flatten(spread)
    return LocalPrior(value, flatten(gradient), flatten(pull), stretch, curvature, bends, slopes)


def local_prior(parts: Parts, weights: Float[Array, " W"], occupancy: Occupancy) -> LocalPrior:
    """For the host, from one small compiled program."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _local_prior(parts, weights, occupancy))
