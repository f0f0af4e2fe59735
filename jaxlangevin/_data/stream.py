"""Views of a series for the passes that read it: thinned, sampled, or in pieces of one size."""

from collections.abc import Iterator

import numpy as np

from .series import Chunk, Series


def thinned(series: Series, stride: int) -> Series:
    """Every `stride`-th step of each track."""
    if stride == 1:
        return series

    def chunks() -> Iterator[Chunk]:
        for values, start, track in series._chunks():
            skip = -start % stride
            if skip < len(values):
                yield Chunk(values[skip::stride], (start + skip) // stride, track)

    return Series._from_chunks(chunks, series.dt * stride, series.name, series.notes)


def excerpt(series: Series, limit: int, parts: int = 64) -> Series:
    """At most `limit` samples, in memory: all, or `parts` stretches spread over the series."""
    if series.samples <= limit:
        kept = list(series._chunks())
    else:
        length = limit // parts
        firsts = np.linspace(0, series.samples - length, parts).astype(np.int64)
        kept, seen = [], 0
        for values, start, track in series._chunks():
            present = ~np.isnan(values)
            count = int(np.count_nonzero(present))
            wanted = firsts[(firsts < seen + count) & (firsts + length > seen)] - seen
            if count and len(wanted):
                where = np.flatnonzero(present)
                for first in wanted:
                    low, high = where[max(first, 0)], where[min(first + length, count) - 1] + 1
                    kept.append(Chunk(values[low:high].copy(), start + int(low), track))
            seen += count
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


def pieces(series: Series, size: int, overlap: int, separation: int = 1) -> Iterator[np.ndarray]:
    """`joined`, cut into arrays of `overlap + size` entries, so that one program reads them all.

    Each begins with the last `overlap` entries of the one before. NaN fills both ends.
    """
    piece, filled = np.full(overlap + size, np.nan), overlap
    for values in joined(series, separation):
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
