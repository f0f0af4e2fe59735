"""Conditional moments of the increments over 1 to L steps, with the covariance of their means."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.series import Series
from .bins import bin_of
from .compute import summed
from .distributed import Pass

BLOCKS, BLOCK_STEPS = 2048, 8
"""A piece has BLOCKS blocks, each BLOCK_STEPS times as long as the longest increment."""


class Increments(NamedTuple):
    """By the bin of x[i]: the means of x[i+l] − x[i] for l = 1…L, then those of its square."""

    counts: np.ndarray  # (B,)
    centres: np.ndarray  # (B,): the mean x[i]
    histogram: np.ndarray  # (B,): all samples
    means: np.ndarray  # (B, 2L)
    covariance: np.ndarray  # (B, 2L, 2L)


def _piece_sums(edges: np.ndarray, steps: int, piece: np.ndarray) -> tuple[np.ndarray, ...]:
    """Increments overlap, so their errors are measured from the scatter of sums over blocks."""
    bins, x = len(edges) - 1, piece[:-steps]
    moves = np.array([piece[lag:][: len(x)] - x for lag in range(1, steps + 1)])
    where = bin_of(edges, piece)
    kept = np.flatnonzero((where[:-steps] < bins) & ~np.isnan(moves.sum(axis=0)))
    k, moves = where[kept], moves[:, kept]
    cell = k * BLOCKS + kept // (BLOCK_STEPS * steps)
    terms = [np.ones(len(kept)), *moves, *moves**2]
    blocks = np.array([np.bincount(cell, term, bins * BLOCKS) for term in terms], dtype=float)
    blocks = blocks.reshape(-1, bins, BLOCKS).swapaxes(0, 1)
    return (
        blocks.sum(axis=2),
        blocks @ blocks.swapaxes(1, 2),
        np.count_nonzero(blocks[:, 0], axis=1),
        np.bincount(k, x[kept] - edges[k], bins).astype(float),
        np.bincount(where[steps:], minlength=bins + 1)[:bins].astype(float),
    )


def _add(a: tuple[np.ndarray, ...], b: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    return tuple(map(np.add, a, b))


def increments(edges: np.ndarray, steps: int, series: Series, progress: bool | None) -> Increments:
    """Over the i that have all of their next `steps` samples."""
    job = Pass(partial(_piece_sums, edges, steps), _add, BLOCKS * BLOCK_STEPS * steps, steps)
    sums, products, blocks, offsets, histogram = summed(job, series, progress)
    counts = np.maximum(sums[:, 0], 1)
    means = sums[:, 1:] / counts[:, None]
    # A block's sum less its count times the mean.
    centring = np.concatenate([-means[..., None], np.eye(2 * steps) + 0 * means[..., None]], axis=2)
    scale = blocks / np.maximum(blocks - 1, 1) / counts**2
    covariance = centring @ products @ centring.swapaxes(1, 2) * scale[:, None, None]
    return Increments(sums[:, 0], edges[:-1] + offsets / counts, histogram, means, covariance)
