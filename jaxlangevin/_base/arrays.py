"""One formula for both NumPy and JAX: the host evaluates without compiling, the core traces.

Factorisations are plain loops. Batched calls to LAPACK compete with XLA's threads, and can
deadlock its pool when two programs run at once.
"""

from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

if TYPE_CHECKING:
    Array: TypeAlias = Any  # mypy cannot follow `namespace`
else:
    Array = jax.Array | np.ndarray

Scalar: TypeAlias = Float[Array, ""]


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf of `trees` is a JAX array, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def select(condition: Bool[Array, ""], a: PyTree, b: PyTree) -> PyTree:
    """`a` if `condition` holds, else `b`, leaf by leaf."""
    return jax.tree.map(partial(namespace(condition, a, b).where, condition), a, b)


def mean_square(values: Float[np.ndarray, " n"]) -> float:
    """Of those that are not NaN; 0 if all are."""
    return float(np.nansum(values**2) / max(np.count_nonzero(~np.isnan(values)), 1))


def inverse_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular W with W A Wᵀ = I; NaN unless A is positive definite."""
    place = jnp.arange(len(matrix))
    rows, columns = place[:, None], place[None]

    def eliminate(k: Int[Array, ""], both: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """The columns before k are W's already, and the others are what is left of A."""
        row = jnp.where(place == k, 1, both[k]) / jnp.sqrt(both[k, k])
        below = jnp.where(rows > k, row[:, None], 0)
        return jnp.where(rows == k, row[None], jnp.where(columns == k, 0, both) - below * row[None])

    return jnp.tril(jax.lax.fori_loop(0, len(matrix), eliminate, matrix))


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular L with L Lᵀ = A."""
    if namespace(matrix) is np:
        return np.linalg.cholesky(matrix)
    return jnp.tril(matrix @ inverse_cholesky(matrix).T)


def unit_scales(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The factors on rows and columns that make the diagonal ±1, wherever it is not zero."""
    return jnp.where(jnp.diag(matrix) != 0, jnp.abs(jnp.diag(matrix)), 1) ** -0.5


def absolute(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A symmetric matrix with its negative directions turned round, in its own `unit_scales`.

    That is A times its sign, which the Newton-Schulz iteration finds. Its first 29 steps are
    stretched, so that each multiplies a small eigenvalue by 2.4: that reaches down to 1e-11.
    """

    def sharpen(step: Int[Array, ""], sign: Float[Array, "n n"]) -> Float[Array, "n n"]:
        by = jnp.where(step < 29, 1.6, 1).astype(sign.dtype)
        return 1.5 * by * sign - by**3 / 2 * (sign @ sign @ sign)

    scale = jnp.outer(*2 * [unit_scales(matrix)])
    matrix = matrix * scale
    first = matrix / jnp.maximum(jnp.sqrt(jnp.sum(matrix**2)), 1)
    product = matrix @ jax.lax.fori_loop(0, 37, sharpen, first)
    return (product + product.T) / 2 / scale


def solve_positive(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """A⁻¹ b for a positive definite A. Derivatives reuse the factor."""
    if namespace(matrix, vector) is np:
        return np.linalg.solve(matrix, vector)
    factor = inverse_cholesky(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, vector, lambda _, b: (factor @ b) @ factor, symmetric=True
    )
