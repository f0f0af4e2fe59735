"""A series on an even time grid, held as chunks so that it may be larger than memory."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, positive

LONGEST_FILLED_GAP = 4096


class Chunk(NamedTuple):
    """Consecutive float64 samples of one track, NaN where one is missing.

    `start` counts steps from the track's beginning. Steps between two chunks are a gap.
    """

    values: np.ndarray
    start: int = 0
    track: int = 0


class Series:
    """Samples at step `dt`, with gaps, in one track or several."""

    def __init__(self, values: Any, dt: float, name: str | None = None) -> None:
        tracks = values if isinstance(values, list | tuple) and np.ndim(values[0]) else [values]
        chunks = [Chunk(np.asarray(t, dtype=float), 0, k) for k, t in enumerate(tracks)]
        self._attach(lambda: chunks, dt, name, ())

    @classmethod
    def _from_chunks(
        cls,
        source: Callable[[], Iterable[Chunk]],
        dt: float,
        name: str | None = None,
        notes: tuple[str, ...] = (),
    ) -> "Series":
        """A series over `source`, which yields the same chunks, in order, at every call."""
        series = cls.__new__(cls)
        series._attach(source, dt, name, notes)
        return series

    def _attach(
        self,
        source: Callable[[], Iterable[Chunk]],
        dt: float,
        name: str | None,
        notes: tuple[str, ...],
    ) -> None:
        self._source = source
        self.dt = positive("dt", dt)
        self.name = name
        self.notes = notes
        self.samples = sum(int(np.isfinite(chunk.values).sum()) for chunk in source())
        self.gaps = 0
        self.tracks = len({chunk.track for chunk in source()})
        if not self.samples:
            raise InputError("the series has no samples")

    def _chunks(self) -> Iterator[Chunk]:
        return iter(self._source())

    @cached_property
    def values(self) -> np.ndarray:
        """All samples in one array: NaN at gaps, and one NaN between tracks."""
        parts: list[np.ndarray] = []
        end, track = 0, None
        for chunk in self._chunks():
            if track is not None:
                gap = min(chunk.start - end, LONGEST_FILLED_GAP) if chunk.track == track else 1
                parts.append(np.full(gap, np.nan))
            parts.append(chunk.values)
            end, track = chunk.start + len(chunk.values), chunk.track
        return np.concatenate(parts)
