"""Small dense factorisations as plain loops.

Inside a vmapped program these beat calls to LAPACK, whose threads compete with XLA's own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._arrays import namespace


def inverse_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular W with W A Wᵀ = I; NaN unless A is positive definite."""
    size = len(matrix)
    place = jnp.arange(size)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        row = both[k] / jnp.sqrt(both[k, k])
        below = jnp.where(place > k, row[:size, None], 0)
        return jnp.where(place == k, row[None], both - below * row[None])

    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, start)[:, size:]


def solve_positive(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """A⁻¹ b for a positive definite A. Derivatives reuse the factor."""
    if namespace(matrix, vector) is np:
        return np.linalg.solve(matrix, vector)  # type: ignore[return-value]
    factor = inverse_cholesky(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, vector, lambda _, b: (factor @ b) @ factor, symmetric=True
    )
