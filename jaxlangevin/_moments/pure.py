"""The moment pass as a pure function of the samples. It forms every z, block by block."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import InputError, positive
from .._base.tracing import is_traced
from .._model.basis import Basis, basis_on
from .features import node_sums, noise_features
from .kernel import OVERLAP, usable_windows
from .knots import MOST_CELLS, given_knots
from .moments import DIFFERENCES, ORDER, WINDOW, Moments

BLOCK = 2048


def _products(
    basis: Basis, x: Float[Array, " overlap+n"], usable: Array
) -> Float[Array, "2 order+1 order+1 P P"]:
    found = []
    for euler, differences in enumerate(DIFFERENCES):
        z = noise_features(basis, x[:, None], bool(euler))
        used = np.flatnonzero(differences.any(axis=1))
        lagged = [z[ORDER - j :][: len(usable)] for j in range(ORDER + 1)]
        v = jnp.hstack(
            [
                sum(float(w) * values for w, values in zip(row, lagged, strict=False) if w)
                for row in differences[used]
            ]
        )
        v = jnp.where(usable[:, None], v, 0)
        sums = (v.T @ v).reshape(2 * (len(used), z.shape[1])).swapaxes(1, 2)
        whole = jnp.zeros((ORDER + 1, ORDER + 1, *sums.shape[2:]), x.dtype)
        found.append(whole.at[np.ix_(used, used)].set(sums))
    return jnp.stack(found)


def _histogram(
    basis: Basis, x: Float[Array, " overlap+n"], usable: Array
) -> Float[Array, "2 C nodes 4"]:
    squares = (jnp.diff(x, 2)[-len(usable) :] / basis.span) ** 2
    ends = x[OVERLAP:], x[OVERLAP - 1 : -1]
    return jnp.stack([node_sums(basis, at, squares, squares**2, weights=usable) for at in ends])


@jax.jit
def _sums(basis: Basis, x: Float[Array, " n"]) -> tuple[Array, Array]:
    size = min(BLOCK, len(x) - OVERLAP)
    count = -(-(len(x) - OVERLAP) // size)
    x = jnp.pad(x, (0, OVERLAP + count * size - len(x)), constant_values=jnp.nan)

    @jax.checkpoint  # type: ignore[attr-defined]
    def of_block(first: Array) -> tuple[Array, Array]:
        piece: Array = jax.lax.dynamic_slice_in_dim(x, first, OVERLAP + size)
        usable = usable_windows(basis, piece)
        piece = jnp.where(basis.holds(piece, 1), piece, basis.knots[0])
        return _products(basis, piece, usable), _histogram(basis, piece, usable)

    def add(total: tuple[Array, Array], first: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, of_block(first)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, 0))
    return jax.lax.scan(add, zeros, jnp.arange(count) * size)[0]


def moments(x: Any, dt: Any, knots: Any) -> Moments:
    """`compute_moments` on fixed knots, as a pure function: for `jit`, `vmap` and `grad`.

    It takes one track on a line, and runs in the precision that JAX is set to. It is some ten times
    slower than `compute_moments` on a CPU.

    Args:
        x: The samples, in one dimension. NaN marks a gap. For several series, use `jax.vmap`.
        dt: Their step.
        knots: The rising edges of the cells, such as the `knots` of other moments.

    Returns:
        `Moments`, without spectra.
    """
    x, knots = jnp.asarray(x, float), jnp.asarray(knots) if is_traced(knots) else knots
    if x.ndim != 1 or len(x) < WINDOW:
        raise InputError(
            f"x must be one series of at least {WINDOW} samples, and has the shape {x.shape}; "
            "for several, use jax.vmap"
        )
    if np.ndim(knots) != 1 or not 1 < len(knots) <= MOST_CELLS + 1:
        raise InputError(
            f"knots must be 2 to {MOST_CELLS + 1} rising edges, such as `moments.knots`"
        )
    dt = dt * 1.0 if is_traced(dt) else np.float64(positive("dt", dt))
    basis = basis_on(knots * 1.0 if is_traced(knots) else given_knots(knots, None))
    sums = _sums(jax.tree.map(lambda part: jnp.asarray(part, x.dtype), basis), x)
    return Moments(basis, dt, jnp.sum(~jnp.isnan(x), dtype=x.dtype), *sums)
