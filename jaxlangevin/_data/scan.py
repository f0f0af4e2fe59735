"""The one pass that counts a series' samples and gaps and finds its extremes."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._errors import InputError


class Tally(NamedTuple):
    """What one chunk holds. A run is an unbroken stretch of samples."""

    length: int
    samples: int = 0
    runs: int = 0
    starts_present: bool = False
    ends_present: bool = False
    low: float = math.inf
    high: float = -math.inf
    infinite_at: int | None = None


def tally(values: np.ndarray) -> Tally:
    length = len(values)
    if not length:
        return Tally(0)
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
            return Tally(length)
        first, last = not absent[0], not absent[-1]
        runs = first + int(np.count_nonzero(absent[:-1] > absent[1:]))
        low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    infinite_at = int(np.isinf(values).argmax()) if math.isinf(low) or math.isinf(high) else None
    return Tally(length, samples, runs, first, last, low, high, infinite_at)


def combine(tallies: Iterable[tuple[Tally, int, int]]) -> tuple[int, int, int, float, float]:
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
