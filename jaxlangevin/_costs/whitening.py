"""Filters that turn the hidden noise, as the data give it, into independent standard normals.

A filter is a pair (b, s): Σ_j b_j v_j has standard deviation s and is independent of the past, with
b_0 = 1 and v as in `Moments`. Throughout, r = dt/θ.
"""

import numpy as np
from jaxtyping import Array, Float

from .._arrays import namespace
from .._linalg import solve_positive
from .._model.hidden import hidden_step
from .._moments.moments import ORDER

Filter = tuple[Float[Array, " order+1"], Float[Array, ""]]


def _covariance_terms() -> np.ndarray:
    """Cov(v) is linear in γ_0 and in g_k = γ_0 − γ_k; these are its matrices, in that order."""
    differences = np.eye(ORDER + 1) - np.eye(ORDER + 1, k=1)
    distance = np.abs(np.subtract.outer(np.arange(ORDER + 1), np.arange(ORDER + 1)))
    terms = [np.ones(distance.shape)] + [-1.0 * (distance == k) for k in range(1, ORDER + 1)]
    return differences @ np.array(terms) @ differences.T


def euler_filter(r: Float[Array, ""]) -> Filter:
    """Y_i − (1 − r) Y_{i−1} has variance r."""
    xp = namespace(r)
    return xp.concatenate([xp.eye(1, ORDER, dtype=r.dtype)[0], r[None]]), r**0.5


def continuous_filter(r: Float[Array, ""], nu: Float[Array, ""]) -> Filter:
    """The best linear prediction of Y's mean over a step from the ORDER means before it.

    Their autocovariance is γ_0 = (r − 1 + e^−r)/r² and γ_k = ½ ((1 − e^−r)/r)² e^−(k−1)r. White
    measurement noise of variance σ² adds 2ν to γ_0 and −ν to γ_1, with ν = σ²⟨h²⟩.
    """
    xp, law = namespace(r, nu), hidden_step(r)
    lag_one = law.mean_gain**2 / 2
    k = xp.arange(ORDER, dtype=r.dtype)
    drops = law.mean_variance - lag_one * xp.expm1(-k * r) + xp.where(k == 0, 3 * nu, 2 * nu)
    weights = xp.concatenate([(law.mean_variance + lag_one + 2 * nu)[None], drops])
    covariance = xp.tensordot(weights, xp.asarray(_covariance_terms(), r.dtype), 1)
    column = solve_positive(covariance, (xp.arange(ORDER + 1) == 0).astype(r.dtype))
    return column / column[0], column[0] ** -0.5
