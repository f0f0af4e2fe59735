"""The pass for angles and forcings, whose features the compiled kernel does not have.

It forms every z, and leaves their products to BLAS. It needs a third of the products of `pure.py`,
whose static shapes cannot pick out the ends of runs.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._model.basis import Basis
from .features import node_sums, noise_features
from .kernel import OVERLAP, usable_windows
from .moments import DIFFERENCES, ORDER

DENSE_PIECE = 2**14


def _lagged(z: Float[Array, "steps P"], usable: Bool[Array, " n"], order: int) -> Array:
    """Σ z_{i−j} z_{i−k}ᵀ over the usable windows, for j and k up to `order`.

    One more lag on both sides changes that sum only where a run of windows begins or ends.
    """
    count, size = len(usable), z.shape[1]
    change = np.diff(usable.astype(int), prepend=0, append=0)
    edges, sums = np.flatnonzero(change), np.zeros((order + 1, order + 1, size, size))
    newest = z[ORDER:] * usable[:, None]
    for lag in range(order + 1):
        block = newest.T @ z[ORDER - lag :][:count]
        for j in range(order + 1 - lag):
            if j:
                new, old = z[edges + ORDER - j], z[edges + ORDER - j - lag]
                block = block + (new * change[edges, None]).T @ old
            sums[j, j + lag], sums[j + lag, j] = block, block.T
    return sums


def dense_sums(basis: Basis, piece: Float[Array, "m *columns"]) -> tuple[Array, Array, Array]:
    """Over the windows in `piece`: the `products`, `histogram` and `drive` of `Moments`."""
    rows = piece.reshape(len(piece), -1)
    usable = usable_windows(basis, rows[:, 0])
    rows = np.where(basis.holds(rows[:, :1], 1), rows, basis.knots[0])
    differences, stepped = DIFFERENCES[0], DIFFERENCES[1, :, :2]
    products = [
        np.einsum(
            "aj,bk,jk...->ab...",
            v,
            v,
            _lagged(noise_features(basis, rows, euler), usable, v.shape[1] - 1),
            optimize=True,
        )
        for euler, v in ((False, differences), (True, stepped))
    ]
    squares = (np.diff(rows[:, 0], 2)[-len(usable) :][usable] / basis.span) ** 2
    newest, before = rows[OVERLAP:][usable], rows[OVERLAP - 1 : -1][usable]
    histogram = [node_sums(basis, at[:, 0], squares, squares**2) for at in (newest, before)]
    return np.array(products), np.array(histogram), node_sums(basis, *newest.T)[..., 2:]
