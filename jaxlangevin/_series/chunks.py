"""Samples on a grid of steps, held as chunks so that they may be larger than memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError, counted, positive
from .._base.spelling import printable
from .._base.units import with_unit

CHUNK = 2**20
LONGEST_GAP_IN_CHUNK = 32
LONGEST_FILLED_GAP = 100_000


class ChunkCounts(NamedTuple):
    """What one chunk holds. A run is an unbroken stretch of samples."""

    length: int
    samples: int = 0
    runs: int = 0
    starts_present: bool = False
    ends_present: bool = False
    low: float = math.inf
    high: float = -math.inf
    infinite_at: int | None = None


def tally(values: np.ndarray) -> ChunkCounts:
    length = len(values)
    if not length:
        return ChunkCounts(0)
    # The minimum is NaN if any value is, so clean data need no mask. On a short track the
    # call costs more than the work, and that of argmin is the cheaper.
    is_short = length < 1024
    low = float(values[values.argmin()] if is_short else values.min())
    if not math.isnan(low):
        high = float(values[values.argmax()] if is_short else values.max())
        samples, runs, first, last = length, 1, True, True
    else:
        absent = np.isnan(values)
        samples = length - int(np.count_nonzero(absent))
        if not samples:
            return ChunkCounts(length)
        first, last = not absent[0], not absent[-1]
        runs = first + int(np.count_nonzero(absent[:-1] > absent[1:]))
        low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    infinite_at = int(np.isinf(values).argmax()) if math.isinf(low) or math.isinf(high) else None
    return ChunkCounts(length, samples, runs, first, last, low, high, infinite_at)


def _combine(tallies: Iterable[tuple[ChunkCounts, int, int]]) -> tuple[int, int, int, float, float]:
    """Samples, gaps, tracks, low and high, from each chunk's tally, start and track."""
    length = samples = runs = tracks = 0
    low, high = math.inf, -math.inf
    current, open_end = None, None
    for part, start, track in tallies:
        length += part.length
        if part.infinite_at is not None:
            raise InputError(
                f"the value at position {start + part.infinite_at}"
                f"{f' of track {track}' if track else ''} is infinite; "
                "replace it with NaN to make it a gap"
            )
        if not part.samples:
            continue
        if track != current:
            current, open_end, tracks = track, None, tracks + 1
        samples += part.samples
        runs += part.runs - (part.starts_present and start == open_end)
        open_end = start + part.length if part.ends_present else None
        low, high = min(low, part.low), max(high, part.high)
    if not length:
        raise InputError("the series is empty: it has no samples")
    if not samples:
        raise InputError(f"the series has no samples: all {length:,} values are missing (NaN)")
    return samples, runs - tracks, tracks, low, high


class Chunk(NamedTuple):
    """Consecutive float64 samples of one track, NaN where one is missing.

    `start` counts steps from the track's beginning. Steps between two chunks are a gap.
    """

    values: np.ndarray
    start: int = 0
    track: int = 0

    @property
    def steps(self) -> np.ndarray:
        return np.arange(self.start, self.start + len(self.values))


ChunkSource = Callable[[], Iterable[Chunk]]
Lookup = Callable[[int, np.ndarray], np.ndarray]
"""From a track and some of its steps to what is known of each."""


class Samples:
    """What a `Series` is made of. Everything inside the package takes and makes these."""

    dt: float
    name: str | None
    samples: int
    gaps: int
    tracks: int
    low: float
    high: float
    notes: tuple[str, ...]
    time_unit: str | None = None
    period: float | None = None
    _source: ChunkSource
    _starts: np.ndarray | None = None  # the time of step 0 of each track, if the data say it
    _clock: Lookup | None = None  # uneven times since the track began; `dt` is then their median
    _drive: Lookup | None = None  # a row of standardised forcings
    _dask: Any = None  # the Dask array that holds the values, if one does
    _block_samples: tuple[int, ...] = ()  # in each of its blocks
    _client: Any = None  # a Dask client, to which passes send the values

    def __init__(
        self,
        source: ChunkSource,
        dt: float,
        name: str | None = None,
        notes: tuple[str, ...] = (),
        tallies: Iterable[tuple[ChunkCounts, int, int]] | None = None,
    ) -> None:
        """`source` yields the same chunks, in order, at every call.

        `tallies`, each with its chunk's start and track, spare the scan of the source.
        """
        self._source = source
        self.dt, self.name, self.notes = positive("dt", dt), name, tuple(notes)
        if tallies is None:
            tallies = ((tally(values), start, track) for values, start, track in source())
        self.samples, self.gaps, self.tracks, self.low, self.high = _combine(tallies)

    def _like(self, other: "Samples") -> "Samples":
        """Itself, described as `other` is, from which it was made."""
        for key in ("name", "notes", "time_unit", "period", "_starts", "_clock", "_drive"):
            setattr(self, key, getattr(other, key))
        return self

    def _twin(self) -> "Samples":
        """Of the same chunks, to be described otherwise."""
        twin = object.__new__(Samples)
        vars(twin).update(vars(self))
        return twin

    @property
    def uneven(self) -> bool:
        return self._clock is not None

    def _elapsed(self, track: int, steps: np.ndarray) -> np.ndarray:
        return steps * self.dt if self._clock is None else self._clock(track, steps)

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
        for blanks, first, chunk in self._laid_out():
            steps = np.full(blanks, np.nan) if first is None else first + np.arange(blanks)
            parts += [steps * self.dt, self._elapsed(chunk.track, chunk.steps)]
        return _frozen(parts)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __reduce__(self) -> tuple[Any, ...]:
        # The source may be a closure over a temporary file, which no other process can open.
        source = partial(iter, list(self._chunks()))
        state = {key: getattr(self, key) for key in ("time_unit", "period", "_starts", "_clock")}
        return Samples, (source, self.dt, self.name, self.notes), state

    def __repr__(self) -> str:
        name = f' "{self.name}"' if self.name else ""
        tracks = f" in {self.tracks:,} tracks" if self.tracks > 1 else ""
        step = with_unit(f"{self.dt:.6g}", self.time_unit)
        spacing = "uneven steps of about" if self.uneven else "dt ="
        notes = "".join(f"\n  note: {note}" for note in self.notes)
        return (
            f"<Series{name}: {counted(self.samples, 'sample')}{tracks} at {spacing} {step}, "
            f"{counted(self.gaps, 'gap')}, from {self.low:.6g} to {self.high:.6g}{notes}>"
        )

    def __str__(self) -> str:
        return printable(repr(self))


def _frozen(parts: list[np.ndarray]) -> np.ndarray:
    # Estimators read the chunks, so an edit to this copy would be ignored without a word.
    array = np.concatenate(parts)
    array.flags.writeable = False
    return array
