"""What is added to a likelihood: roughness, free of the data's units and of θ; and soft walls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, jit_briefly, namespace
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

Bends = tuple[Float[Array, " K-2"], Float[Array, " K-3"]]


def _drift_scale(splines: Splines, occupancy: Occupancy) -> Scalar:
    """The spread of the drift's spline; at least that of a relaxation as slow as the record.

    Its RMS would not do: a large constant in u, offset by one in Y, would void the penalty.
    """
    of_u = occupancy.variance(occupancy.u @ splines.velocity)
    return (of_u + occupancy.variance() / occupancy.count**2) ** 0.5


def _bends(splines: Splines, occupancy: Occupancy, scale: Scalar) -> Bends:
    basis = occupancy.basis
    return basis.bend_u @ splines.velocity / scale, basis.bend_h @ splines.log_h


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
        bends = _bends(
            moved.splines, occupancy, scale * jnp.exp(level - moved.splines.log_h.mean())
        )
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


def prior(parts: Parts, weights: Float[Array, "2"], occupancy: Occupancy) -> Scalar:
    """The roughness of drift and diffusion, weighted, and the walls."""
    walls = WALL * jnp.sum(_trespass(parts, occupancy) ** 2)
    return weights @ roughness_parts(parts.splines, occupancy) + walls


def prior_curvature(
    parts: Parts, weights: Float[Array, "2"], occupancy: Occupancy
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
    of_u, of_h = _bend_slopes(parts, occupancy)[0]
    return 2 * (weights[0] * of_u.T @ of_u + weights[1] * of_h.T @ of_h) + jnp.diag(diagonal)


class LocalPrior(NamedTuple):
    """The prior around one point, in the flat parameters."""

    value: Scalar
    gradient: Float[Array, " N"]
    pull: Float[Array, " N"]  # the part of the gradient that is due to the roughness
    stretch: Float[Array, " N"]  # the part of the pull that would only enlarge the drift's spread
    curvature: Float[Array, "N N"]
    bends: Bends
    bend_slopes: tuple[Float[Array, "K-2 N"], Float[Array, "K-3 N"]]


@jit_briefly
def _local_prior(parts: Parts, weights: Float[Array, "2"], occupancy: Occupancy) -> LocalPrior:
    flatten = layout_of(parts).flatten
    value, gradient = jax.value_and_grad(prior)(parts, weights, occupancy)
    pull = jax.grad(lambda p: weights @ roughness_parts(p.splines, occupancy))(parts)
    slopes, bends = _bend_slopes(parts, occupancy)
    curvature = prior_curvature(parts, weights, occupancy)
    spread = jax.grad(lambda p: jnp.log(_drift_scale(p.splines, occupancy)))(parts)
    stretch = -2 * weights[0] * (bends[0] @ bends[0]) * flatten(spread)
    return LocalPrior(value, flatten(gradient), flatten(pull), stretch, curvature, bends, slopes)


def local_prior(parts: Parts, weights: Float[Array, "2"], occupancy: Occupancy) -> LocalPrior:
    """For the host, from one small compiled program."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _local_prior(parts, weights, occupancy))
