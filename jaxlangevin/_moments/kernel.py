"""A piece of a series → sums that add: lagged products of polynomial features, by pair of cells.

The compiled kernel sums each lag once. The product of lags j and k differs from that of lags 0 and
k − j only where a run of windows begins or ends, so those windows are summed apart, on the host.
There matrices are multiplied block by block: a large product would wake the threads of NumPy's
BLAS, which then spin on the cores that the kernel needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from .._base.arrays import Array, namespace
from .._base.programs import Program
from .._model.basis import DERIVATIVE, Basis, locate, powers
from .features import NODES
from .moments import WINDOW

BLOCK = 1024
"""Windows handled at once: their features stay in the processor's cache."""
OVERLAP = WINDOW - 1
VALUE, STEP, SQUARE = 0, 1, 2

PRODUCTS = np.array(
    [(VALUE, 0, VALUE, lag) for lag in range(WINDOW)]
    + [(SQUARE, 1, VALUE, 1), (STEP, 1, VALUE, 2), (VALUE, 1, STEP, 2)],
    dtype=np.int32,
)
"""The kind and the lag of each product's two features. Only Euler steps need the last three."""


PIECE = 256 * BLOCK
EDGE_BATCH = 512
SLOTS = [(VALUE, lag) for lag in range(WINDOW)] + [(STEP, 1), (STEP, 2)]
"""The kind and lag of each vector that a window contributes: the B-splines at a sample, or their
change along the tangent over the step that follows."""


class LagSums(NamedTuple):
    """Sums over windows."""

    products: Float[Array, "products C C 4 4"]  # by the cells of the two features
    histogram: Float[Array, "2 C nodes 4"]


def features(
    knots: Float[Array, " C+1"], x: Float[Array, "*n"]
) -> tuple[Int[Array, "*n"], Float[Array, "3 *n 4"]]:
    """The cell of each sample, and its four features of each kind, on a new first axis.

    With t the place in the cell, and δ the step that follows on the last axis of `x`, in widths of
    that cell: VALUE holds the powers of t, STEP those times δ, and SQUARE δ, δt², δ² and δ²t.
    """
    xp = namespace(knots, x)
    cell, t = locate(knots, x)
    step = xp.diff(x, axis=-1, append=x[..., -1:]) / xp.diff(knots)[cell]
    square = xp.stack([step, step * t * t, step * step, step * step * t], axis=-1)
    return cell, xp.stack([powers(t), powers(t) * step[..., None], square])


def _add_products(
    sums: Float[Array, "products*c*c 4 4"],
    cell: Int[Array, " n"],
    feature: Float[Array, "3 n 4"],
    usable: Bool[Array, " block"],
    cells: int,
) -> Float[Array, "products*c*c 4 4"]:
    def lagged(kind: Array, lag: Array) -> tuple[Array, Array]:
        values = jax.lax.dynamic_slice(feature, (kind, OVERLAP - lag, 0 * lag), (1, BLOCK, 4))
        return jax.lax.dynamic_slice_in_dim(cell, OVERLAP - lag, BLOCK), values[0]

    def add(index: Array, sums: Array) -> Array:
        which = jnp.asarray(PRODUCTS)[index]
        (new_cell, new), (old_cell, old) = lagged(which[0], which[1]), lagged(which[2], which[3])
        # Windows that do not count go to a spare last row.
        row = jnp.where(usable, (index * cells + new_cell) * cells + old_cell, len(sums) - 1)
        return sums.at[row].add(new[:, :, None] * old[:, None, :], mode="promise_in_bounds")

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(PRODUCTS)), add, sums)


def _add_histogram(
    sums: Float[Array, "2*c*nodes 4"], cell: Array, place: Array, square: Array, usable: Array
) -> Float[Array, "2*c*nodes 4"]:
    """By the window's newest sample for the continuous scheme, by the one before for Euler's."""
    place = jnp.clip(place, 0.0, 1.0)
    node = cell * NODES + jnp.minimum((place * NODES).astype(cell.dtype), NODES - 1)
    for lag in (0, 1):
        part = slice(OVERLAP - lag, OVERLAP - lag + BLOCK)
        row = jnp.where(usable, node[part] + lag * (len(sums) // 2), len(sums) - 1)
        columns = jnp.stack([jnp.ones_like(square), place[part], square, square**2], axis=-1)
        sums = sums.at[row].add(columns, mode="promise_in_bounds")
    return sums


@Program
def lag_sums(
    knots: Float[Array, " knots"],
    x: Float[Array, " overlap+n"],
    usable: Bool[Array, " n"],
    blocks: Int[Array, ""],
) -> LagSums:
    """Sum over the `usable` windows in the first `blocks` blocks of `x`, which must be finite."""
    cells = len(knots) - 1

    def add_block(index: Array, sums: LagSums) -> LagSums:
        values = jax.lax.dynamic_slice_in_dim(x, index * BLOCK, BLOCK + OVERLAP)
        counted = jax.lax.dynamic_slice_in_dim(usable, index * BLOCK, BLOCK)
        cell, feature = features(knots, values)
        square = (jnp.diff(values, 2)[-BLOCK:] / (knots[-1] - knots[0])) ** 2
        return LagSums(
            _add_products(sums.products, cell, feature, counted, cells),
            _add_histogram(sums.histogram, cell, feature[VALUE, :, 1], square, counted),
        )

    shapes = (len(PRODUCTS) * cells**2 + 1, 4, 4), (2 * cells * NODES + 1, 4)
    empty = LagSums(*(jnp.zeros(shape, x.dtype) for shape in shapes))
    products, histogram = jax.lax.fori_loop(0, blocks, add_block, empty)
    return LagSums(
        products[:-1].reshape(-1, cells, cells, 4, 4), histogram[:-1].reshape(2, cells, NODES, 4)
    )


class Sums(NamedTuple):
    """What one piece contributes. Pieces add leaf by leaf."""

    lags: LagSums
    edges: Float[Array, "2 slots slots K K"]  # over the first and over the last windows of runs


def add_sums(a: Sums, b: Sums) -> Sums:
    return jax.tree.map(np.add, a, b)


def usable_windows(basis: Basis, piece: np.ndarray) -> np.ndarray:
    """For each window, whether it enters the likelihood.

    Its past must lie within the knots. Its newest sample need not, since selecting on the outcome
    would bias the fit; only one more than a whole span outside counts as a gap.
    """
    inside, usable = basis.holds(piece), basis.holds(piece[OVERLAP:], 1)
    for lag in range(OVERLAP):
        usable &= inside[lag : lag + len(usable)]
    return usable


def piece_sums(basis: Basis, piece: np.ndarray) -> Sums:
    """The sums over the windows that end in `piece`, an array of OVERLAP + PIECE samples."""
    knots = basis.knots
    usable = usable_windows(basis, piece)
    changes = np.flatnonzero(np.diff(usable, prepend=False, append=False))
    blocks = -(-changes.max(initial=0) // BLOCK)
    finite = np.fmin(np.fmax(piece, knots[0] - basis.span), knots[-1] + basis.span)
    with jax.enable_x64(True):
        lags = lag_sums(knots, finite, usable, blocks)
    windows = sliding_window_view(finite, WINDOW)
    edges = _gram(basis, windows[np.stack([changes[::2], changes[1::2] - 1])])
    return Sums(jax.tree.map(np.asarray, lags), edges)


def _gram(basis: Basis, windows: np.ndarray) -> np.ndarray:
    """Σ b_j b_kᵀ over each row of `windows`, for all pairs of SLOTS."""
    size, (kinds, lags) = len(basis.sites), np.transpose(SLOTS)
    indices = np.arange(len(basis.widths))[:, None] + np.arange(4)  # of each cell's B-splines
    cubics = np.take_along_axis(basis.cubics, indices[:, None], axis=2)
    total = np.zeros((len(windows), len(SLOTS), len(SLOTS), size, size))
    for first in range(0, windows.shape[1], EDGE_BATCH):
        cell, feature = features(basis.knots, windows[:, first : first + EDGE_BATCH])
        cell = np.moveaxis(cell, -1, 0)[OVERLAP - lags]
        feature = feature[kinds, :, :, OVERLAP - lags]
        feature[WINDOW:] = np.einsum("pq,...q->...p", DERIVATIVE, feature[WINDOW:])
        rows = np.zeros((*cell.shape, size))
        np.put_along_axis(
            rows, indices[cell], np.einsum("...p,...pk->...k", feature, cubics[cell]), -1
        )
        rows = rows.swapaxes(0, 1)
        total += rows.swapaxes(2, 3)[:, :, None] @ rows[:, None]
    return total
