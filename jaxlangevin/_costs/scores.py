"""What the errors of a filter tell of its parameters, by forward derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Float

from .._base.arrays import Array, Scalar

Whitened = tuple[Float[Array, " n"], Float[Array, " n"]]
"""Each sample's error over its foreseen size, and the logarithm of that size; 0 if not scored."""


class Information(NamedTuple):
    """Sums over the samples. If the model holds, the `scatter` of their scores equals `fisher`."""

    cost: Scalar
    gradient: Float[Array, " N"]
    fisher: Float[Array, "N N"]
    scatter: Float[Array, "N N"]
    residuals: Float[Array, " n"]


def normal_cost(whitened: Whitened) -> Scalar:
    """−log p, without its constant."""
    residuals, log_sizes = whitened
    return (residuals**2 / 2 + log_sizes).sum()


def with_derivatives(
    whiten: Callable[[Array], Whitened], flat: Float[Array, " N"]
) -> tuple[Whitened, tuple[Float[Array, "n N"], ...]]:
    return jax.jacfwd(lambda flat: 2 * (whiten(flat),), has_aux=True)(flat)[::-1]


def information_of(whitened: Whitened, derivatives: tuple[Float[Array, "n N"], ...]) -> Information:
    """Harvey's (1989, section 3.4), from the derivatives of each error and of its size."""
    d_residuals, d_log_sizes = derivatives
    residuals = whitened[0][:, None]
    d_errors, scores = d_residuals + residuals * d_log_sizes, residuals * d_residuals + d_log_sizes
    fisher = d_errors.T @ d_errors + 2 * d_log_sizes.T @ d_log_sizes
    return Information(
        normal_cost(whitened), scores.sum(axis=0), fisher, scores.T @ scores, whitened[0]
    )
