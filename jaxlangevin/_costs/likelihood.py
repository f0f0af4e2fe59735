"""The likelihood of a series, from its moment arrays.

A filter is a pair (b, s): Σ_j b_j c·v_j has standard deviation s and is independent of the past,
with b_0 = 1, and c and v as in `Moments`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, namespace, select, solve_positive
from .._base.errors import one_of
from .._base.programs import Program
from .._base.trees import in_flat
from .._model.basis import Basis
from .._model.equation import SCHEMES
from .._model.noise import StepLaw
from .._model.params import Params
from .._model.splines import Additive
from .._model.steps import FirstOrder
from .._moments.moments import DIFFERENCES, ORDER, Moments
from .prior import prior, prior_curvature
from .quadrature import Quadrature, quadrature_of_moments
from .whittle import SpectralTerms

Filter = tuple[Float[Array, " order+1"], Scalar]


class Terms(NamedTuple):
    """One scheme's moments as means. Both have the same shapes, so they share one program."""

    equation: FirstOrder
    products: Float[Array, "order+1 order+1 P P"]
    quadrature: Quadrature

    def cost(self, params: Params) -> Scalar:
        return mean_cost(params, self)

    def information(self, params: Params) -> Float[Array, "N N"]:
        return information(params, self)


def terms_of(moments: Moments, scheme: str, quadrature: Quadrature | None = None) -> Terms:
    """With the scheme's `quadrature`, if it is at hand."""
    one_of("scheme", scheme, SCHEMES)
    quadrature = quadrature or quadrature_of_moments(moments, scheme)
    products = moments.products[SCHEMES.index(scheme)] / quadrature.count
    equation = FirstOrder(namespace(moments).asarray(scheme == "euler"), moments.grid.held)
    return Terms(equation, products, quadrature)


def _covariance_terms() -> Float[Array, "order+1 order+1 order+1"]:
    """Cov(v) is linear in the entries of a variogram; these are its matrices."""
    distance = np.abs(np.subtract.outer(np.arange(ORDER + 1), np.arange(ORDER + 1)))
    terms = [np.ones(distance.shape)] + [-1.0 * (distance == k) for k in range(1, ORDER + 1)]
    return DIFFERENCES[0] @ np.array(terms) @ DIFFERENCES[0].T


def _continuous_filter(variogram: Float[Array, " order+1"]) -> Filter:
    """The best linear prediction of Y's mean over a step from the ORDER means before it."""
    xp, dtype = namespace(variogram), variogram.dtype
    covariance = xp.tensordot(variogram, xp.asarray(_covariance_terms(), dtype), 1)
    column = solve_positive(covariance, (xp.arange(ORDER + 1) == 0).astype(dtype))
    return column / column[0], column[0] ** -0.5


def _euler_filter(law: StepLaw) -> Filter:
    """(Y_i − Y_{i−1}) − change · Y_{i−1} is the shock of one step."""
    xp, change = namespace(law), law.change[0, :1]
    taps = xp.concatenate([xp.eye(1, ORDER, dtype=change.dtype)[0], -change])
    return taps, law.end_covariance[0, 0] ** 0.5


def _filter(params: Params, terms: Terms) -> Filter:
    sensed = params.sensor.variogram(terms.quadrature.mean_square_h(params.splines), ORDER)
    continuous = _continuous_filter(params.noise.variogram(ORDER) + sensed)
    return select(terms.equation.euler, _euler_filter(params.noise.euler_law(1.0)), continuous)


def _whitened(params: Params, terms: Terms) -> tuple[Float[Array, " order+1"], Float[Array, " P"]]:
    """The filter b, and the coefficients c scaled so that Σ_j b_j c·v_j is a standard normal."""
    taps, sd = _filter(params, terms)
    return taps, jnp.concatenate(params.splines.coefficients()) / sd


def _jacobian_rows(terms: Terms) -> Float[Array, "Q P"]:
    """c → ∂(c·z_i)/∂x_{i+1} at the nodes."""
    jacobian, h, u_prime = terms.equation.jacobian, terms.quadrature.h, terms.quadrature.u_prime
    return jnp.concatenate([jacobian(h, 0 * h), jacobian(0 * u_prime, u_prime)], axis=1)


def mean_cost(params: Params, terms: Terms) -> Scalar:
    """½ Σ_jk b_j b_k cᵀ G_jk c − Σ_q w_q log(c·J_q): the cost a sample, without its constants.

    Only normal shocks reduce to moments.
    """
    (taps, c), weights = _whitened(params, terms), terms.quadrature.weights
    pairs = terms.products.reshape(len(taps) ** 2, -1) @ jnp.outer(c, c).ravel()
    jacobian = jnp.where(weights > 0, _jacobian_rows(terms) @ c, 1)
    return jnp.outer(taps, taps).ravel() @ pairs / 2 - weights @ jnp.log(jacobian)


def cost_offset(basis: Basis) -> Scalar:
    """What `mean_cost` lacks of −log p in the data's units."""
    return namespace(basis).log(math.sqrt(2 * math.pi) * basis.span)


def information(params: Params, terms: Terms) -> Float[Array, "N N"]:
    """The Fisher information a sample about the flat parameters.

    It is the Hessian of `mean_cost` less the terms that vanish on average under the model. Unlike
    the Hessian it has no negative direction anywhere, so it can whiten any start.
    """
    function, flat = in_flat(lambda moved: 2 * (_whitened(moved, terms),), params)
    (d_taps, d_c), (taps, c) = jax.jacfwd(function, has_aux=True)(flat)
    rows, weights = _jacobian_rows(terms), terms.quadrature.weights
    rows = rows * (weights**0.5 / jnp.where(weights > 0, rows @ c, 1))[:, None]
    c_c = jnp.tensordot(jnp.outer(taps, taps), terms.products, 2) + rows.T @ rows
    applied = terms.products @ c  # [j, k] is G_jk c
    cross = d_taps.T @ jnp.tensordot(taps, applied, 1) @ d_c
    return d_c.T @ c_c @ d_c + d_taps.T @ (applied @ c) @ d_taps + cross + cross.T


def penalised_cost(
    params: Params, weights: Float[Array, " W"], terms: Terms | SpectralTerms
) -> Scalar:
    return terms.cost(params) + prior(params, weights, terms.quadrature)


def penalised_curvature(
    params: Params, weights: Float[Array, " W"], terms: Terms | SpectralTerms
) -> Float[Array, "N N"]:
    return terms.information(params) + prior_curvature(params, weights, terms.quadrature)


@Program
def _by_window(
    curves: Additive,
    weights: Float[Array, " order+1"],
    equation: FirstOrder,
    rows: Float[Array, "n+order+1 1+F"],
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    z, jacobian = equation.along(curves, rows[:, 0], rows[:, 1:] if rows.shape[1] > 1 else None)
    residuals = sum(w * z[ORDER - j : len(z) - j] for j, w in enumerate(weights))
    return residuals, weights[0] * jacobian[ORDER:]


def window_residuals(
    params: Params, terms: Terms, rows: Float[Array, "n+order+1 1+F"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """For each window, the residual behind `mean_cost`, and its derivative in the last sample."""
    taps, sd = _filter(params, terms)
    # From the weights of the differences v to those of z itself.
    is_euler = terms.equation.euler
    weights = np.r_[1, taps[-1] - 1, taps[1:-1]] if is_euler else np.diff(taps, prepend=0)
    curves = params.splines.curves(terms.quadrature.basis, 1.0).additive()
    return jax.device_get(_by_window(curves, weights / sd, terms.equation, rows))
