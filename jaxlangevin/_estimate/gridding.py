"""An even copy of a record that has no good moments of its own. It only has to give starts."""

import numpy as np

from .._series.chunks import Samples
from .._series.lanes import BRIDGE, usual_spans, with_beside
from .._series.views import from_rows


def _times(samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each valid sample: its row with any forcings, the steps since the last, and whether it is
    the first of a track or follows a gap that is not bridged.
    """
    x, beside = with_beside(samples)
    known = np.flatnonzero(~np.isnan(x))
    rows = (x[:, None] if beside.drive is None else np.c_[x, beside.drive])[known]
    spans = np.diff(known, prepend=-2 * BRIDGE)
    if beside.times is None:
        return rows, spans, spans > BRIDGE + 1
    begins = np.diff(np.cumsum(np.isnan(beside.times))[known], prepend=-1) > 0
    return rows, np.diff(beside.times[known], prepend=0), begins


def pace_of(samples: Samples) -> float:
    """The mean number of steps from one sample to the next, but for long pauses."""
    _, spans, begins = _times(samples)
    return float(usual_spans(spans[~begins]).mean())


def gridded(samples: Samples, stride: int) -> Samples:
    """Straight lines between the samples, at every `stride`-th step. Long pauses stay gaps."""
    rows, spans, begins = _times(samples)
    begins |= spans > 8 * (BRIDGE + 1) * stride
    # Each run begins on the grid, and further from the last than any gap that is bridged.
    runs, times = np.cumsum(begins) - 1, np.cumsum(np.where(begins, 0, spans)) / stride
    times -= times[begins][runs]
    lengths = np.floor(times[np.r_[begins[1:], True]]).astype(int) + 1
    firsts = np.cumsum(lengths + BRIDGE + 1) - lengths - BRIDGE - 1
    grid = np.arange(firsts[-1] + lengths[-1])
    copy = np.column_stack([np.interp(grid, times + firsts[runs], column) for column in rows.T])
    run = np.searchsorted(firsts, grid, "right") - 1
    copy[grid >= (firsts + lengths)[run]] = np.nan
    return from_rows(copy)
