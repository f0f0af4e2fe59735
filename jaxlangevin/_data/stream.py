"""Views of a series for the passes that read it: thinned, sampled, or in pieces of one size."""

from collections.abc import Iterable, Iterator

import numpy as np

from .lazy import dask_series, every
from .series import Chunk, Series
from .stretches import stretches, whole_of


def thinned(series: Series, stride: int) -> Series:
    """Every `stride`-th step of each track."""
    if stride == 1:
        return series
    if series._dask is not None:
        return dask_series(
            every(series._dask, stride), series.dt * stride, series.name, series.notes
        )

    def chunks() -> Iterator[Chunk]:
        for values, start, track in series._chunks():
            skip = -start % stride
            if skip < len(values):
                yield Chunk(values[skip::stride], (start + skip) // stride, track)

    thin = Series._from_chunks(chunks, series.dt * stride, series.name, series.notes)
    thin._client = series._client
    return thin


def excerpt(series: Series, limit: int, parts: int = 64) -> Series:
    """At most `limit` samples, in memory: all, or `parts` stretches spread over the series."""
    kept = whole_of(series) if series.samples <= limit else stretches(series, limit // parts, parts)
    return Series._from_chunks(lambda: kept, series.dt, series.name, series.notes)


def joined(series: Series, separation: int = 1) -> Iterator[np.ndarray]:
    """Arrays that, end to end, hold the series with NaN at its gaps.

    Tracks lie `separation` NaN apart, and a gap between chunks is cut to that length. So two
    samples at most `separation` entries apart are of one track, and that many steps apart.
    """
    blank = np.full(separation, np.nan)
    end, previous = 0, None
    for values, start, track in series._chunks():
        if previous is not None and (track != previous or start > end):
            yield blank if track != previous else blank[: start - end]
        yield values
        end, previous = start + len(values), track


def in_one_array(series: Series, separation: int = 1) -> np.ndarray:
    """`joined`, for a series that fits in memory."""
    return np.concatenate([*joined(series, separation)])


def pieces(series: Series, size: int, overlap: int, separation: int = 1) -> Iterator[np.ndarray]:
    """`joined`, cut into arrays of `overlap + size` entries, so that one program reads them all.

    Each begins with the last `overlap` entries of the one before. NaN fills both ends.
    """
    return cut(joined(series, separation), size, np.full(overlap, np.nan))


def cut(arrays: Iterable[np.ndarray], size: int, before: np.ndarray) -> Iterator[np.ndarray]:
    """`arrays` end to end, as pieces that overlap by the length of `before`, which leads them."""
    overlap = filled = len(before)
    piece = np.concatenate([before, np.empty(size)])
    for values in arrays:
        while len(values):
            taken = min(len(values), len(piece) - filled)
            piece[filled : filled + taken] = values[:taken]
            values, filled = values[taken:], filled + taken
            if filled == len(piece):
                tail = piece[size:]
                yield piece
                piece, filled = np.empty_like(piece), overlap
                piece[:overlap] = tail
    if filled > overlap:
        piece[filled:] = np.nan
        yield piece
