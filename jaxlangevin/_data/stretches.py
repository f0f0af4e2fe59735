"""Stretches of a series, the same wherever its chunks happen to end."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from .lazy import block_starts, on_blocks, on_chunks
from .pieces import LONGEST_GAP_IN_CHUNK
from .series import Chunk, Series


class Picked(NamedTuple):
    """Valid samples of one track, and the step of each."""

    track: int
    steps: np.ndarray
    values: np.ndarray


def whole_of(series: Series) -> list[Chunk]:
    """All chunks, in memory."""
    if series._dask is None:
        return list(series._chunks())
    blocks = zip(on_chunks(series, np.asarray), block_starts(series._dask), strict=True)
    return [Chunk(values, start) for values, start in blocks if len(values)]


def stretches(series: Series, length: int, count: int) -> list[Chunk]:
    """`count` stretches of `length` valid samples, from the start of the series to its end."""
    firsts = np.linspace(0, series.samples - length, count).astype(np.int64)

    def wanted(seen: int, samples: int) -> np.ndarray:
        """The spans to take of the `samples` that follow the first `seen`."""
        spans = np.clip(firsts[:, None] - seen + [0, length], 0, samples)
        return spans[spans[:, 0] < spans[:, 1]]

    picked, seen = [], 0
    if series._dask is None:
        for values, start, track in series._chunks():
            samples = len(values) - int(np.count_nonzero(np.isnan(values)))
            if len(spans := wanted(seen, samples)):
                picked.append(_pick(spans, start, track, values))
            seen += samples
    else:
        jobs = {}
        for number, start in enumerate(block_starts(series._dask)):
            if len(spans := wanted(seen, series._block_samples[number])):
                jobs[number] = partial(_pick, spans, start, 0)
            seen += series._block_samples[number]
        picked = on_blocks(series._dask, jobs)
    return [*_as_chunks(picked)]


def _pick(spans: np.ndarray, start: int, track: int, values: np.ndarray) -> Picked:
    present = np.flatnonzero(~np.isnan(values))
    places = np.concatenate([present[low:high] for low, high in spans])
    return Picked(track, start + places, values[places])


def _as_chunks(picked: list[Picked]) -> Iterator[Chunk]:
    """A short gap is filled with NaN, and a long one ends the chunk."""
    for track, parts in groupby(picked, key=lambda part: part.track):
        steps, values = map(np.concatenate, zip(*(part[1:] for part in parts), strict=True))
        breaks = np.flatnonzero(np.diff(steps) > LONGEST_GAP_IN_CHUNK) + 1
        for low, high in pairwise([0, *breaks, len(steps)]):
            filled = np.full(steps[high - 1] - steps[low] + 1, np.nan)
            filled[steps[low:high] - steps[low]] = values[low:high]
            yield Chunk(filled, int(steps[low]), track)
