"""The penalised likelihood as the solver sees it, and where it starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, namespace
from .._model.splines import NOISE, THETA, Parameters, flatten, spline_curves, unflatten
from .._moments.moments import ORDER, Moments
from .likelihood import Terms, information, mean_cost, terms_of
from .penalty import level_coupling, penalty_matrices, roughness_parts

LOG_THETA_RANGE = (np.log(0.02), np.log(1e7))
"""Beyond this range of log(θ/dt) the likelihood is flat, and a soft wall stops the search."""
LOG_H_RANGE = 8.0
"""A wall also keeps log h this near its mean; in empty cells it would run on until sums cancel."""
WALL = 1e-3


class Scales(NamedTuple):
    """Rough sizes of a series, in steps and spans of the knots."""

    mean: AnyArray
    variance: AnyArray
    bend: AnyArray  # the mean square of the second difference
    taylor_squared: AnyArray  # Λ², which for a linear model is θ times the relaxation time


def scales_of(terms: Terms) -> Scales:
    """From continuous `terms`, by putting H(x) = x and u = 0."""
    xp, size = namespace(terms), terms.h.shape[1]
    x = terms.u @ terms.grid.sites
    mean = terms.weights @ x
    variance = terms.weights @ (x - mean) ** 2
    products = terms.products[:, :, :size, :size].sum(axis=(2, 3))
    # The increment over a whole window, less that over one step, is free of measurement noise.
    across = xp.arange(1, ORDER + 2, dtype=products.dtype)
    growth = (across @ products @ across - products[-1, -1]) / ((ORDER + 1) ** 2 - 1)
    taylor_squared = variance / xp.maximum(growth, 1e-3 * products[-1, -1] / ORDER**2)
    return Scales(mean, variance, products[0, 0], xp.clip(taylor_squared, 4.0, 1e12))


def linear_start(terms: Terms, steps: AnyArray, noise_share: float = 0.0) -> Parameters:
    """The linear model with θ = `steps` · dt that roughly has the scales of the series.

    `noise_share` is the part of the second differences' variance that is put down to noise.
    """
    xp, scales = namespace(terms, steps), scales_of(terms)
    steps = xp.asarray(steps, dtype=terms.products.dtype)
    rate = xp.minimum(steps / scales.taylor_squared, 1.5)
    diffusion = scales.bend * (1 - noise_share) * (1 + steps) ** 2 / steps
    return Parameters(
        log_theta=xp.log(steps),
        noise=xp.sqrt(noise_share * scales.bend / 6) * xp.ones_like(steps),
        log_h=xp.repeat(-xp.log(diffusion)[..., None] / 2, terms.h.shape[1], axis=-1),
        velocity=xp.tensordot(rate, scales.mean - terms.grid.sites, 0),
    )


def initial_parameters(moments: Moments, theta: AnyArray) -> Parameters:
    """A linear model with correlation time `theta` and no noise: a start for an optimiser.

    The cost is even in `noise`, so a gradient never moves it off zero; replace it to fit it.
    """
    return linear_start(terms_of(moments, "continuous"), theta / moments.dt)


def drift(parameters: Parameters, moments: Moments, x: AnyArray) -> AnyArray:
    """D1 at `x`, in the data's units."""
    return spline_curves(moments.grid, parameters, moments.dt).drift(x)


def diffusion(parameters: Parameters, moments: Moments, x: AnyArray) -> AnyArray:
    """D2 at `x`, in the data's units."""
    return spline_curves(moments.grid, parameters, moments.dt).diffusion(x)


def _trespass(flat: AnyArray, terms: Terms) -> AnyArray:
    """How far each flat parameter lies beyond its wall."""
    xp, parameters = namespace(flat, terms), unflatten(flat)
    theta = parameters.log_theta - xp.clip(parameters.log_theta, *LOG_THETA_RANGE)
    relative = parameters.log_h - terms.weights @ terms.h @ parameters.log_h
    log_h = relative - xp.clip(relative, -LOG_H_RANGE, LOG_H_RANGE)
    return flatten(Parameters(theta, 0 * theta, log_h, 0 * parameters.velocity))


def prior(flat: AnyArray, weights: AnyArray, terms: Terms) -> AnyArray:
    """What is added to a likelihood: the roughness of drift and diffusion, weighted; the walls."""
    walls = WALL * (_trespass(flat, terms) ** 2).sum()
    return weights @ roughness_parts(unflatten(flat), terms) + walls


def prior_curvature(flat: AnyArray, weights: AnyArray, terms: Terms) -> AnyArray:
    """The Hessian of `prior`, with floors where the information about θ or the noise vanishes."""
    xp, place, size = namespace(flat, terms), np.arange(len(flat)), terms.h.shape[1]
    bend = terms.products[0, 0, :size, :size].sum()
    floors = 2 * WALL * (_trespass(flat, terms) != 0) + xp.where(place == THETA, 1 / terms.count, 0)
    floors = floors + xp.where(place == NOISE, terms.count**-0.5 / bend, 0)
    to_u = xp.eye(len(flat)) + level_coupling(unflatten(flat))
    smoothness = xp.tensordot(weights, penalty_matrices(unflatten(flat), terms), 1)
    return to_u.T @ smoothness @ to_u + xp.diag(floors)


def cost(flat: Float[Array, " N"], weights: Float[Array, "2"], terms: Terms) -> Float[Array, ""]:
    return mean_cost(unflatten(flat), terms) + prior(flat, weights, terms)


def curvature(flat: Float[Array, " N"], weights: Float[Array, "2"], terms: Terms) -> Array:
    return information(unflatten(flat), terms) + prior_curvature(flat, weights, terms)


def reach(size: int) -> np.ndarray:
    """The longest move in one step: logarithms by about one, so that no start leaps a basin."""
    limit = unflatten(flat := np.full(size, np.inf))
    flat[THETA], limit.log_h[:] = 0.7, 2.0
    return flat
