"""Pieces of a series → sums that add → `Moments`.

The kernel sums each lag once. The product of lags j and k differs from that of lags 0 and k − j
only where a run of windows begins or ends, so those windows are summed apart and close the account.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._model.splines import Grid
from .kernel import BLOCK, OVERLAP, LagSums, features, lag_sums
from .moments import ORDER, WINDOW, Moments

PIECE = 128 * BLOCK
EDGE_BATCH = 4096


class Sums(NamedTuple):
    """What one piece contributes. Pieces add leaf by leaf."""

    lags: LagSums
    edges: tuple[np.ndarray, ...]  # for each scheme (lag, lag, F, F), in the B-spline basis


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
    heads, tails = _gram(grid, windows[changes[::2]]), _gram(grid, windows[changes[1::2] - 1])
    for head, tail in zip(heads, tails, strict=True):
        head[1:, 1:] -= tail[:-1, :-1]
    return Sums(jax.tree.map(np.asarray, lags), heads)


def _bases(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """For each scheme, the (C, features, F) map from a cell's features to B-splines."""
    cubics, blank = grid.cubics, np.zeros_like(grid.cubics)
    return cubics, np.block([[cubics, blank], [blank, cubics]])


def _gram(grid: Grid, windows: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each scheme, Σ b_j b_kᵀ over `windows`, where b_j holds the B-splines j steps back."""
    shapes = [(lags, b.shape[-1]) for lags, b in zip((WINDOW, 2), _bases(grid), strict=True)]
    grams = [np.zeros((lags * size, lags * size)) for lags, size in shapes]
    for first in range(0, len(windows), EDGE_BATCH):
        both = features(grid.knots, windows[first : first + EDGE_BATCH])
        for gram, (lags, _), basis, (cell, feature) in zip(
            grams, shapes, _bases(grid), both, strict=True
        ):
            cell, feature = cell[:, ::-1][:, :lags], feature[:, ::-1][:, :lags]
            rows = np.empty((*cell.shape, basis.shape[-1]))
            for c in np.unique(cell):
                rows[cell == c] = feature[cell == c] @ basis[c]
            rows = rows.reshape(len(cell), -1)
            gram += rows.T @ rows
    return tuple(g.reshape(s + s).swapaxes(1, 2) for g, s in zip(grams, shapes, strict=True))


def _all_lag_pairs(lags: np.ndarray, edges: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Σ b_j b_kᵀ over all windows, as one square matrix."""
    count, size = len(lags), basis.shape[-1]
    flat = basis.reshape(-1, size)
    first_row = flat.T @ lags.swapaxes(2, 3).reshape(count, len(flat), len(flat)) @ flat
    pairs = np.empty_like(edges)
    pairs[0], pairs[:, 0] = first_row, first_row.swapaxes(1, 2)
    for j in range(1, count):
        pairs[j, 1:] = pairs[j - 1, :-1] + edges[j, 1:]
    return pairs.swapaxes(1, 2).reshape(count * size, count * size)


def _noise_maps(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """For each scheme, the map from the b_j of a window to its v_j (see `Moments`)."""
    size = len(grid.sites)
    big_h = np.vstack([grid.integral.T, np.zeros((size, size))])
    u = np.vstack([np.zeros((size - 1, size)), np.eye(size)])
    new, old = np.eye(ORDER + 1, WINDOW), np.eye(ORDER + 1, WINDOW, 1)
    differences = np.eye(ORDER + 1) - np.eye(ORDER + 1, k=1)
    continuous = np.kron(differences @ (new - old), big_h) - np.kron(
        differences @ (new + old), u / 2
    )
    places = np.zeros((ORDER + 1, 2))
    places[0], places[-1] = (1, -1), (0, 1)
    return continuous, np.kron(places, np.hstack([-u, big_h]))


def _reached(lags: LagSums) -> np.ndarray:
    """For each coefficient, 1 if some window visits or leaps a cell that it shapes, else 0.

    The sums for any other are pure rounding, which an optimiser would blow up into a gain.
    """
    new, old = np.nonzero(lags.continuous[..., 0, 0].sum(axis=0))
    cell = np.arange(lags.continuous.shape[1])[:, None]
    touched = ((cell >= np.minimum(new, old)) & (cell <= np.maximum(new, old))).any(axis=1)
    return np.concatenate([np.convolve(touched, np.ones(width)) > 0 for width in (3, 4)]) * 1.0


def finish(grid: Grid, sums: Sums, dt: float, samples: int) -> Moments:
    """The moments of a series whose pieces add up to `sums`."""
    products = []
    for lags, edges, basis, to_noise in zip(
        sums.lags[:2], sums.edges, _bases(grid), _noise_maps(grid), strict=True
    ):
        to_noise = to_noise * np.tile(_reached(sums.lags), ORDER + 1)[:, None]
        square = to_noise @ _all_lag_pairs(lags, edges, basis) @ to_noise.T
        size = len(square) // (ORDER + 1)
        square = (square + square.T) / 2
        products.append(square.reshape(ORDER + 1, size, ORDER + 1, size).swapaxes(1, 2))
    stacked = np.ascontiguousarray(products)
    return Moments(
        grid, np.float64(dt), np.float64(samples), stacked, np.array(sums.lags.histogram)
    )
