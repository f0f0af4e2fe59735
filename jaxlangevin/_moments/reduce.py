"""Pieces of a series → sums that add.

The kernel sums each lag once. The product of lags j and k differs from that of lags 0 and k − j
only where a run of windows begins or ends, so those windows are summed apart and close the account.

Matrices are multiplied block by block. A large product would wake the threads of NumPy's BLAS,
which then spin on the cores that the kernel needs.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._model.splines import Grid
from .kernel import BLOCK, OVERLAP, STEP, VALUE, LagSums, features, lag_sums
from .moments import WINDOW

PIECE = 256 * BLOCK
EDGE_BATCH = 512
SLOTS = [(VALUE, lag) for lag in range(WINDOW)] + [(STEP, 1), (STEP, 2)]
"""The kind and lag of each vector that a window contributes: the B-splines at a sample, or their
change along the tangent over the step that follows."""
DERIVATIVE = np.diag([1.0, 2.0, 3.0], -1)
"""Takes the powers of t to their derivatives."""


class Sums(NamedTuple):
    """What one piece contributes. Pieces add leaf by leaf."""

    lags: LagSums
    edges: np.ndarray  # (2, SLOTS, SLOTS, K, K): over the first and over the last windows of runs


def add(a: Sums, b: Sums) -> Sums:
    return jax.tree.map(np.add, a, b)


def usable_windows(knots: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """For each window, whether it enters the likelihood.

    Its past must lie within the knots. Its newest sample need not, since selecting on the outcome
    would bias the fit; only one more than a whole span outside counts as a gap.
    """
    low, high = knots[0], knots[-1]
    inside = (piece >= low) & (piece <= high)
    usable = (piece[OVERLAP:] >= 2 * low - high) & (piece[OVERLAP:] <= 2 * high - low)
    for lag in range(OVERLAP):
        usable &= inside[lag : lag + len(usable)]
    return usable


def piece_sums(grid: Grid, piece: np.ndarray) -> Sums:
    """The sums over the windows that end in `piece`, an array of OVERLAP + PIECE samples."""
    knots = grid.knots
    usable = usable_windows(knots, piece)
    changes = np.flatnonzero(np.diff(usable, prepend=False, append=False))
    blocks = -(-changes.max(initial=0) // BLOCK)
    finite = np.fmin(np.fmax(piece, knots[0] - grid.span), knots[-1] + grid.span)
    with jax.enable_x64(True):
        lags = lag_sums(knots, finite, usable, blocks)
    windows = sliding_window_view(finite, WINDOW)
    edges = _gram(grid, windows[np.stack([changes[::2], changes[1::2] - 1])])
    return Sums(jax.tree.map(np.asarray, lags), edges)


def _gram(grid: Grid, windows: np.ndarray) -> np.ndarray:
    """Σ b_j b_kᵀ over each row of `windows`, for all pairs of SLOTS."""
    size, (kinds, lags) = len(grid.sites), np.transpose(SLOTS)
    own = np.arange(len(grid.widths))[:, None] + np.arange(4)  # the B-splines that shape each cell
    cubics = np.take_along_axis(grid.cubics, own[:, None], axis=2)
    total = np.zeros((len(windows), len(SLOTS), len(SLOTS), size, size))
    for first in range(0, windows.shape[1], EDGE_BATCH):
        cell, feature = features(grid.knots, windows[:, first : first + EDGE_BATCH])
        cell, feature = (
            np.moveaxis(cell, -1, 0)[OVERLAP - lags],
            feature[kinds, :, :, OVERLAP - lags],
        )
        feature[WINDOW:] = np.einsum("pq,...q->...p", DERIVATIVE, feature[WINDOW:])
        rows = np.zeros((*cell.shape, size))
        np.put_along_axis(rows, own[cell], np.einsum("...p,...pk->...k", feature, cubics[cell]), -1)
        rows = rows.swapaxes(0, 1)
        total += rows.swapaxes(2, 3)[:, :, None] @ rows[:, None]
    return total
