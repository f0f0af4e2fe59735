"""A series on an even time grid, held as chunks so that it may be larger than memory."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import positive
from .scan import Tally, combine, tally
from .wording import counted

CHUNK = 2**20
LONGEST_FILLED_GAP = 100_000


class Chunk(NamedTuple):
    """Consecutive float64 samples of one track, NaN where one is missing.

    `start` counts steps from the track's beginning. Steps between two chunks are a gap.
    """

    values: np.ndarray
    start: int = 0
    track: int = 0


Source = Callable[[], Iterable[Chunk]]


class Series:
    """Samples at an even step, with gaps, in one track or several.

    `values` is an array (NaN or a mask marks a gap), a list of tracks, or a pandas or xarray
    object. `dt` is needed unless they carry their own times. For a file, use `read`.

    >>> Series([0.5, 0.7, float("nan"), 0.4], dt=0.1, name="x")
    <Series "x": 3 samples at dt = 0.1, 1 gap, from 0.4 to 0.7>

    Attributes:
        dt: The step; in seconds if it comes from time stamps or a timedelta.
        name: What was measured, or None.
        samples: How many samples are not missing.
        gaps: How many stretches are missing inside tracks. Padding at their ends is no gap.
        tracks: How many tracks hold a sample.
        low, high: The extremes.
        notes: Sentences on what was assumed, or looks suspicious, in the input.
    """

    dt: float
    name: str | None
    samples: int
    gaps: int
    tracks: int
    low: float
    high: float
    notes: tuple[str, ...]
    _source: Source
    _dask: Any = None  # the Dask array that holds the values, if one does
    _block_samples: tuple[int, ...] = ()  # in each of its blocks
    _client: Any = None  # a Dask client, to which passes send the values

    def __init__(self, values: Any, dt: Any = None, name: str | None = None) -> None:
        from .convert import as_series  # which builds on this class

        vars(self).update(vars(as_series(values, dt)))
        if name is not None:
            self.name = str(name)

    @classmethod
    def _from_chunks(
        cls,
        source: Source,
        dt: float,
        name: str | None = None,
        notes: tuple[str, ...] = (),
        tallies: Iterable[tuple[Tally, int, int]] | None = None,
    ) -> "Series":
        """A series over `source`, which yields the same chunks, in order, at every call.

        `tallies`, each with its chunk's start and track, spare the scan of the source.
        """
        series = cls.__new__(cls)
        series._source = source
        series.dt, series.name, series.notes = positive("dt", dt), name, tuple(notes)
        if tallies is None:
            tallies = ((tally(values), start, track) for values, start, track in source())
        series.samples, series.gaps, series.tracks, series.low, series.high = combine(tallies)
        return series

    def _chunks(self) -> Iterator[Chunk]:
        return iter(self._source())

    def _laid_out(self) -> Iterator[tuple[int, int | None, Chunk]]:
        """Each chunk, after the number of NaN before it and their first step (None: no step)."""
        end, track = 0, None
        for chunk in self._chunks():
            if chunk.track == track:
                yield min(chunk.start - end, LONGEST_FILLED_GAP), end, chunk
            else:
                yield int(track is not None), None, chunk
            end, track = chunk.start + len(chunk.values), chunk.track

    @cached_property
    def values(self) -> np.ndarray:
        """All samples in one read-only array in memory, with one NaN between tracks.

        A gap holds a NaN for each absent step, but at most 100,000; `times` stays true past it.
        """
        parts = []
        for blanks, _, chunk in self._laid_out():
            parts += [np.full(blanks, np.nan), chunk.values]
        return _frozen(parts)

    @cached_property
    def times(self) -> np.ndarray:
        """The time of each entry of `values` since its track began; NaN between tracks."""
        parts = []
        for blanks, first, (values, start, _) in self._laid_out():
            steps = np.full(blanks, np.nan) if first is None else first + np.arange(blanks)
            parts += [steps * self.dt, (start + np.arange(len(values))) * self.dt]
        return _frozen(parts)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __reduce__(self) -> tuple[Any, ...]:
        # The source may be a closure over a temporary file, which no other process can open.
        source = partial(iter, list(self._chunks()))
        return Series._from_chunks, (source, self.dt, self.name, self.notes)

    def __repr__(self) -> str:
        name = f' "{self.name}"' if self.name else ""
        tracks = f" in {self.tracks:,} tracks" if self.tracks > 1 else ""
        notes = "".join(f"\n  note: {note}" for note in self.notes)
        return (
            f"<Series{name}: {counted(self.samples, 'sample')}{tracks} at dt = {self.dt:.6g}, "
            f"{counted(self.gaps, 'gap')}, from {self.low:.6g} to {self.high:.6g}{notes}>"
        )


def _frozen(parts: list[np.ndarray]) -> np.ndarray:
    # Estimators read the chunks, so an edit to this copy would be ignored without a word.
    array = np.concatenate(parts)
    array.flags.writeable = False
    return array
