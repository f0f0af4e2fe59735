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
from .._model.params import Params
from .._model.sensor import Sensor
from .._model.splines import Splines
from .._tuning import FEWEST_VOLATILITY_TIMES, LOG_H_RANGE, WALL
from .quadrature import Quadrature
from .roughness import Differences


def roughness_parts(splines: Splines, quadrature: Quadrature) -> Float[Array, "2"]:
    """The squared second differences of u, relative to its spread, and those of log h.

    Exchanging θ for the relaxation time rescales h and u but leaves both parts as they are, so the
    penalty cannot choose between the two.
    """
    differences = quadrature.roughness.differences(splines, quadrature.roughness.scales(splines))
    return namespace(splines, quadrature).stack([terms @ terms for terms in differences])


def _difference_jacobians(params: Params, quadrature: Quadrature) -> tuple[Any, Differences]:
    """The differences' derivatives in the flat parameters, with the spread of u itself held."""
    scales = quadrature.roughness.scales(params.splines)

    def held(moved: Params) -> tuple[Differences, Differences]:
        differences = quadrature.roughness.differences(moved.splines, scales, params.splines)
        return differences, differences

    function, flat = in_flat(held, params)
    return jax.jacfwd(function, has_aux=True)(flat)


def bound_violation(params: Params, quadrature: Quadrature) -> Float[Array, " N"]:
    """How far each parameter lies beyond its wall. A filter could sink without end under noise."""
    log_h, slowest = params.splines.log_h, quadrature.count / FEWEST_VOLATILITY_TIMES
    relative = log_h - quadrature.level(log_h)
    beyond = filled(params, 0.0)._replace(
        noise=jax.tree.map(jnp.subtract, params.noise, params.noise.confined()),
        sensor=Sensor(0.0, jax.tree.map(lambda t: t - jnp.clip(t, -2, 2), params.sensor.filter)),
        splines=Splines(relative - jnp.clip(relative, -LOG_H_RANGE, LOG_H_RANGE), 0.0),
        shocks=jax.tree.map(jnp.subtract, params.shocks, params.shocks.confined(slowest)),
    )
    return layout_of(params).flatten(beyond)


def prior(params: Params, weights: Float[Array, " W"], quadrature: Quadrature) -> Scalar:
    """The roughness of drift and diffusion, weighted, and the walls."""
    walls = WALL * jnp.sum(bound_violation(params, quadrature) ** 2)
    return weights @ roughness_parts(params.splines, quadrature) + walls


def prior_curvature(
    params: Params, weights: Float[Array, " W"], quadrature: Quadrature
) -> Float[Array, "N N"]:
    """Gauss-Newton for `prior`, with floors where the information about a noise vanishes."""
    floors = filled(params, 0.0)._replace(
        noise=filled(params.noise, 1 / quadrature.count),
        shocks=filled(params.shocks, 10 / quadrature.count),
        sensor=Sensor(
            quadrature.count**-0.5 / quadrature.mean_square_second,
            filled(params.sensor.filter, quadrature.count**-0.5 / 10),
        ),
    )
    diagonal = layout_of(params).flatten(floors) + 2 * WALL * (
        bound_violation(params, quadrature) != 0
    )
    jacobians = _difference_jacobians(params, quadrature)[0]
    of_roughness = sum(weights[k] * rows.T @ rows for k, rows in enumerate(jacobians))
    return 2 * of_roughness + jnp.diag(diagonal)


class LocalPrior(NamedTuple):
    """The prior around one point, in the flat parameters."""

    value: Scalar
    gradient: Float[Array, " N"]
    penalty_gradient: Float[Array, " N"]  # the part that is due to the roughness
    stretch: Float[Array, " N"]  # the part of that which would only enlarge the curves
    curvature: Float[Array, "N N"]
    differences: Differences
    difference_jacobians: tuple[Float[Array, "_ N"], ...]


@partial(Program, brief=True)
def _local_prior(params: Params, weights: Float[Array, " W"], quadrature: Quadrature) -> LocalPrior:
    flatten = layout_of(params).flatten
    value, gradient = jax.value_and_grad(prior)(params, weights, quadrature)
    penalty_gradient = jax.grad(lambda p: weights @ roughness_parts(p.splines, quadrature))(params)
    derivatives, differences = _difference_jacobians(params, quadrature)
    curvature = prior_curvature(params, weights, quadrature)

    def scaled(moved: Params) -> Scalar:
        pairs = zip(differences, quadrature.roughness.scales(moved.splines), strict=True)
        return weights @ jnp.stack([terms @ terms * jnp.log(scale) for terms, scale in pairs])

    stretch = -2 * flatten(jax.grad(scaled)(params))
    gradients = flatten(gradient), flatten(penalty_gradient), stretch
    return LocalPrior(value, *gradients, curvature, differences, derivatives)


def local_prior(params: Params, weights: Float[Array, " W"], quadrature: Quadrature) -> LocalPrior:
    """For the host, from one small compiled program."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _local_prior(params, weights, quadrature))
