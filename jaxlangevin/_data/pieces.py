"""Rows as they were read, with their times and their place in the file, before any check."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .series import CHUNK, Chunk
from .spool import Stored

LONGEST_GAP_IN_CHUNK = 32


class Piece(NamedTuple):
    """Successive rows of one track. `place` words where the row at a position came from."""

    values: Stored
    times: Stored
    place: Callable[[int], str]

    def flipped(self) -> "Piece":
        """The same rows, last first."""
        return Piece(
            lambda: self.values()[::-1],
            lambda: self.times()[::-1],
            lambda at: self.place(len(self.values()) - 1 - at),
        )

    def negated(self) -> "Piece":
        """The same rows, for a column that counts down as time goes on."""
        return self._replace(times=lambda: -self.times())


Track = list[Piece]


def flipped(track: Track) -> Track:
    return [piece.flipped() for piece in reversed(track)]


def intervals(track: Track) -> Iterator[tuple[Piece, np.ndarray, int]]:
    """Each piece, the times from row to row, and the position of the row that ends the first."""
    last = None
    for piece in track:
        times = piece.times()
        yield (
            (piece, np.diff(times), 1) if last is None else (piece, np.diff(times, prepend=last), 0)
        )
        last = times[-1]


def falls(tracks: list[Track]) -> bool:
    """Whether the times go down from row to row more often than up."""
    return sum(np.sign(spans).sum() for track in tracks for _, spans, _ in intervals(track)) < 0


def on_grid(track: Track, step: float, number: int) -> Iterator[Chunk]:
    """The rows at their steps. A short gap is filled with NaN, and a long one ends the chunk."""
    position = 0
    for piece, spans, first in intervals(track):
        values = piece.values()
        # Rounding each interval, not each time, keeps a clock's slow drift from adding up.
        strides = np.concatenate([np.zeros(first), np.rint(spans / step)]).astype(np.int64)
        steps = position + np.cumsum(strides)
        position = int(steps[-1])
        ends = (strides[1:] > LONGEST_GAP_IN_CHUNK) | (np.diff((steps - steps[0]) // CHUNK) > 0)
        edges = [0, *(np.flatnonzero(ends) + 1), len(values)]
        for low, high in pairwise(edges):
            start = int(steps[low])
            filled = np.full(steps[high - 1] - start + 1, np.nan)
            filled[steps[low:high] - start] = values[low:high]
            yield Chunk(filled, start, number)
