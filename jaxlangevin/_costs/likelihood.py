"""The likelihood of a series, from its moment arrays."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, namespace
from .._errors import one_of
from .._model.equation import SCHEMES
from .._model.splines import (
    Grid,
    Parameters,
    coefficients,
    evaluate,
    flatten,
    polynomials,
    powers,
    slopes,
    unflatten,
)
from .._moments.moments import ORDER, Moments
from .whitening import continuous_filter, euler_filter


class Terms(NamedTuple):
    """One scheme's moments as means, with the splines laid out at the Q histogram nodes.

    Both schemes have the same shapes, so they share one compiled program.
    """

    euler: AnyArray
    grid: Grid
    count: AnyArray
    products: AnyArray  # (ORDER + 1, ORDER + 1, P, P)
    weights: AnyArray  # (Q,)
    h: AnyArray  # (Q, K − 1): coefficients → h at the nodes
    u: AnyArray  # (Q, K)
    u_slope: AnyArray  # (Q, K)


def terms_of(moments: Moments, scheme: str) -> Terms:
    one_of("scheme", scheme, SCHEMES)
    xp, index, grid = namespace(moments), SCHEMES.index(scheme), moments.grid
    counts, sums = moments.histogram[index, ..., 0], moments.histogram[index, ..., 1]
    place = sums / xp.maximum(counts, 1)
    u = (powers(place) @ grid.cubics).reshape(counts.size, -1)
    slope = (slopes(place) @ grid.cubics / grid.widths[:, None, None]).reshape(u.shape)
    count = counts.sum()
    products, weights = moments.products[index] / count, counts.ravel() / count
    euler = xp.asarray(scheme == "euler")
    return Terms(euler, grid, count, products, weights, slope @ grid.integral, u, slope)


def whitened(parameters: Parameters, terms: Terms) -> tuple[Array, Array]:
    """The filter b, and the coefficients c scaled so that Σ_j b_j c·v_j is a standard normal."""
    xp, (h, u) = namespace(parameters, terms), coefficients(parameters)
    r = xp.exp(-parameters.log_theta)
    nu = parameters.noise**2 * (terms.weights @ (terms.h @ h) ** 2)
    pairs = zip(euler_filter(r), continuous_filter(r, nu), strict=True)
    taps, sd = (xp.where(terms.euler, *pair) for pair in pairs)
    return taps, xp.concatenate([h, u]) / sd


def _jacobian_rows(terms: Terms) -> Float[Array, "Q P"]:
    """c → ∂(c·z_i)/∂x_{i+1} at the nodes: h for Euler steps, h − u′/2 for the trapezoid rule."""
    return jnp.concatenate([terms.h, jnp.where(terms.euler, 0, -terms.u_slope / 2)], axis=1)


def mean_cost(parameters: Parameters, terms: Terms) -> Float[Array, ""]:
    """½ Σ_jk b_j b_k cᵀ G_jk c − Σ_q w_q log(c·J_q): the cost a sample, without its constants."""
    taps, c = whitened(parameters, terms)
    pairs = terms.products.reshape(len(taps) ** 2, -1) @ jnp.outer(c, c).ravel()
    jacobian = jnp.where(terms.weights > 0, _jacobian_rows(terms) @ c, 1)
    return jnp.outer(taps, taps).ravel() @ pairs / 2 - terms.weights @ jnp.log(jacobian)


def information(parameters: Parameters, terms: Terms) -> Float[Array, "N N"]:
    """The Fisher information a sample about the flat parameters.

    It is the Hessian of `mean_cost` less the terms that vanish on average under the model. Unlike
    the Hessian it has no negative direction anywhere, so it can whiten any start.
    """

    def inner(flat: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        both = whitened(unflatten(flat), terms)
        return both, both

    (d_taps, d_c), (taps, c) = jax.jacfwd(inner, has_aux=True)(flatten(parameters))
    rows = _jacobian_rows(terms)
    rows = rows * (terms.weights**0.5 / jnp.where(terms.weights > 0, rows @ c, 1))[:, None]
    c_c = jnp.tensordot(jnp.outer(taps, taps), terms.products, 2) + rows.T @ rows
    applied = terms.products @ c  # [j, k] is G_jk c
    cross = d_taps.T @ jnp.tensordot(taps, applied, 1) @ d_c
    return d_c.T @ c_c @ d_c + d_taps.T @ (applied @ c) @ d_taps + cross + cross.T


@partial(jax.jit, static_argnames="euler")
def _filtered_noise(grid: Grid, table: Any, weights: Array, x: Array, euler: bool) -> Array:
    big_h, h, u, _ = evaluate(grid, table, x)
    if euler:
        z = h[:-1] * jnp.diff(x) / grid.span - u[:-1]
    else:
        z = jnp.diff(big_h) - (u[1:] + u[:-1]) / 2
    return jnp.sum(
        jnp.stack([w * z[ORDER - j : len(z) - j] for j, w in enumerate(weights)]), axis=0
    )


def window_residuals(parameters: Parameters, terms: Terms, x: np.ndarray) -> Array:
    """Σ_j b_j c·v_j for each window of `x`: what `mean_cost` holds the mean square of."""
    (taps, c), size = map(np.asarray, whitened(parameters, terms)), terms.h.shape[1]
    # From the weights of the differences v to those of z itself.
    weights = np.r_[1, taps[-1] - 1, taps[1:-1]] if terms.euler else np.diff(taps, prepend=0)
    table = polynomials(terms.grid, c[:size], c[size:])
    return _filtered_noise(terms.grid, table, weights, x, bool(terms.euler))


def likelihood(
    parameters: Parameters, moments: Moments, scheme: str = "continuous"
) -> Float[Array, ""]:
    """The negative log-likelihood a sample: −log p(x_i | the samples before), in the data's units.

    `scheme` is static under `jit`. The Euler scheme ignores `parameters.noise`. The result is NaN
    where the model is impossible: a drift that repels by more than 2/dt where there are data.
    """
    constant = jnp.log(jnp.sqrt(2 * jnp.pi) * moments.grid.span)
    parameters = jax.tree.map(jnp.asarray, parameters)
    return mean_cost(parameters, terms_of(moments, scheme)) + constant
