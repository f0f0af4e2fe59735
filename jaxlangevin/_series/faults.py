"""Samples that a sensor or a logger made, and not the system: spikes, dropouts, jumps, clipping."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtr

from .chunks import Chunk, Samples
from .containers import dask_series
from .lanes import BRIDGE
from .views import in_one_array, tied_share

SPIKE = 6.0
"""In local standard deviations: normal noise makes no pair of such jumps in any record."""
WIDEST_SPIKE, SHORTEST_STALL, LOCAL = 8, 5, 32
"""In samples: of a spike, of a straight stretch that is no chance, and of a local scale."""
LEAST_JUMP, HEAVIEST_TAIL, FALSE_JUMPS = 3.5, 2.5, 1e-3
"""The size from which jumps are counted, in local standard deviations; the index of the heaviest
tail that shocks may have; and the chance with which such shocks pass for jumps."""


class Faults(NamedTuple):
    """How to tell the faults of one series. A limit is infinite if there are none of its kind."""

    memory: float = 0.0  # the correlation of consecutive increments
    scale: float = 0.0  # the standard deviation of what that leaves
    jump: float = np.inf  # the least size of a spike, in local standard deviations
    straight: float = -np.inf  # the largest second difference within a stall
    low: float = -np.inf  # the levels at which the sensor clips
    high: float = np.inf
    lasting: int = 0  # the jumps that are not undone, if no tail of the shocks explains them

    @property
    def is_clipped(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def __bool__(self) -> bool:
        has_limits = np.isfinite([self.jump, self.straight]).any()
        return bool(self.is_clipped or has_limits or self.lasting)


def _jumps(
    x: np.ndarray, faults: Faults, least: float = SPIKE
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first sample after each jump, its size, and that size in local standard deviations.

    A jump is a step that neither the step before it nor the one after it accounts for.
    """
    steps = np.nan_to_num(np.diff(x, prepend=np.nan, append=np.nan))
    ahead = steps[1:-1] - faults.memory * steps[:-2]
    at = np.flatnonzero(np.abs(ahead) > least * faults.scale)
    both = np.array([ahead[at], steps[at + 1] - faults.memory * steps[at + 2]])
    sizes = np.abs(both).min(axis=0) * np.sign(both).sum(axis=0) / 2
    # The louder side counts, so that a burst is not taken for spikes.
    near = np.abs(ahead)[np.clip(at[:, None] + np.arange(-LOCAL, LOCAL), 0, len(ahead) - 1)]
    local = 1.48 * np.median(near.reshape(len(at), 2, LOCAL), axis=2).max(axis=1)
    scores = np.abs(sizes) / np.maximum(local, faults.scale)
    return at[scores > least] + 1, sizes[scores > least], scores[scores > least]


def _pairs(at: np.ndarray, sizes: np.ndarray, sign: int) -> np.ndarray:
    """Which jumps are soon followed by one of about their size, times this `sign`."""
    ratios = sign * sizes[1:] / sizes[:-1]
    return np.flatnonzero((np.diff(at) <= WIDEST_SPIKE) & (ratios > 0.4) & (ratios < 2.5))


def _straight_runs(x: np.ndarray, tolerance: float) -> np.ndarray:
    """The first and the end of each stretch of samples that lie on a line."""
    is_straight = np.abs(np.diff(x, 2)) <= tolerance
    runs = np.flatnonzero(np.diff(is_straight, prepend=False, append=False)).reshape(-1, 2)
    return runs + np.array([0, 2])


def _blanked(faults: Faults, x: np.ndarray) -> np.ndarray:
    clean = np.where((x <= faults.low) | (x >= faults.high), np.nan, x)
    if len(x) < 3:
        return clean
    runs = _straight_runs(x, faults.straight)
    for first, end in runs[runs[:, 1] - runs[:, 0] >= SHORTEST_STALL]:
        clean[first:end] = np.nan
    if faults.jump < np.inf:
        at, sizes, scores = _jumps(clean, faults)
        at, sizes, done = at[scores > faults.jump], sizes[scores > faults.jump], -1
        for k in _pairs(at, sizes, -1):
            if k > done:  # the way back from one spike is not the way into another
                clean[at[k] : at[k + 1]], done = np.nan, k + 1
    if faults.lasting:
        for first in _jumps(clean, faults, LEAST_JUMP)[0]:
            clean[first : first + BRIDGE + 1] = np.nan  # too long a gap for a fit to bridge
    return clean


def _clipped_at(x: np.ndarray, level: float, scale: float) -> bool:
    """Whether far more samples equal this extreme than any of the levels next to it.

    A code for missing values has none next to it.
    """
    if (count := np.count_nonzero(x == level)) < max(10, 2e-4 * len(x)):
        return False
    distances, counts = np.unique(np.abs(x[x != level] - level), return_counts=True)  # NaN last
    return bool(count > 5 * counts[:4].max() and distances[0] < SPIKE * scale)


def _least_spike(x: np.ndarray, faults: Faults) -> float:
    """The size above which most jumps are soon undone. Those of heavy shocks seldom are."""
    at, sizes, scores = _jumps(x, faults)
    least = SPIKE
    while (kept := scores > least).any():
        back, onward = (len(_pairs(at[kept], sizes[kept], sign)) for sign in (-1, 1))
        if back > 4 * onward + (kept.sum() - 2 * back) / 4:
            return least
        least *= 2
    return np.inf


def _lasting_jumps(series: Samples, x: np.ndarray, faults: Faults) -> int:
    """The count of jumps, if the large ones are too many for any tail that the small ones begin.

    Under a forcing there are none, since it may explain them. Nor are there in a series that
    mostly rests, where any move would be one.
    """
    if series._drive is not None or tied_share(series) > 0.5:
        return 0
    at, sizes, scores = _jumps(x, faults, LEAST_JUMP)
    undone = _pairs(at, sizes, -1)
    is_lasting = ~np.isin(np.arange(len(at)), [undone, undone + 1])
    if series.uneven:  # a long interval may hold a large step
        times = in_one_array(series, rows=True)[:, 1]
        is_lasting &= times[at] - times[at - 1] < 2 * series.dt
    scores = scores[is_lasting]
    limits = SPIKE * 1.5 ** np.arange(8)
    beyond = (scores > limits[:, None]).sum(axis=1)
    normal = int(2 * ndtr(-LEAST_JUMP) * series.samples)  # those that need no heavy tail
    in_tail = max(len(scores) - normal, beyond[0])
    chances = bdtrc(beyond - 1, in_tail, (LEAST_JUMP / limits) ** HEAVIEST_TAIL)
    return int(beyond[0]) if chances.min() < FALSE_JUMPS else 0


def faults_of(series: Samples) -> Faults:
    """Of a series that fits in memory."""
    x = in_one_array(series)
    stride = 1 + len(x) // 2**15
    before, steps = x[1:-1:stride] - x[:-2:stride], x[2::stride] - x[1:-1:stride]
    before, steps = (a[np.abs(before) + np.abs(steps) > 0] for a in (before, steps))
    if len(steps) < LOCAL or not steps.any():
        return Faults()
    tame = np.clip([before, steps], *np.quantile(np.abs(steps), 0.95) * np.array([-1, 1]))
    memory = max(float(tame[0] @ tame[1] / (tame[1] @ tame[1] or 1)), 0.0)
    # Rounded data move by whole levels, however seldom.
    scale = max(1.48 * np.median(np.abs(steps - memory * before)), np.abs(steps[steps != 0]).min())
    low, high = (
        level if _clipped_at(x, level, scale) else beyond
        for level, beyond in ((series.low, -np.inf), (series.high, np.inf))
    )
    faults = Faults(memory, float(scale), low=low, high=high)
    unclipped = _blanked(faults, x) if faults.is_clipped else x
    lengths = np.diff(_straight_runs(unclipped, 1e-6 * scale)).ravel()
    # Rounding makes many short straight stretches, and then a long one is no fault.
    if np.any(lengths >= SHORTEST_STALL) and np.sum(lengths < SHORTEST_STALL) < 0.005 * len(x):
        faults = faults._replace(straight=1e-6 * scale)
    faults = faults._replace(jump=_least_spike(_blanked(faults, x) if faults else x, faults))
    rest = _blanked(faults, x) if faults else x
    return faults._replace(lasting=_lasting_jumps(series, rest, faults))


def _mended(series: Samples, faults: Faults) -> Samples:
    """`series` with a gap for each fault. A spike at the very end of a chunk is not seen."""
    if series._dask is not None:
        array = series._dask.map_blocks(partial(_blanked, faults), meta=np.empty(0))
        return dask_series(array, series.dt)._like(series)

    def chunks() -> Iterator[Chunk]:
        return (chunk._replace(values=_blanked(faults, chunk.values)) for chunk in series._chunks())

    clean = Samples(chunks, series.dt)._like(series)
    clean._client = series._client
    return clean


def clear_of_clipping(faults: Faults, series: Samples) -> tuple[float, float]:
    """The range from which a step seldom ends on a clipped level."""
    x, span = in_one_array(series), series.high - series.low
    ends = [series.low, series.high]
    for side, level in enumerate((faults.low, faults.high)):
        before = x[:-1][(x[1:] == level) & (x[:-1] != level)]
        if len(distances := np.abs(before[~np.isnan(before)] - level)):
            ends[side] += (1 - 2 * side) * min(np.quantile(distances, 0.95), span / 4)
    digits = 2 - int(np.floor(np.log10(span)))
    return round(float(ends[0]), digits), round(float(ends[1]), digits)


class Repairs(NamedTuple):
    """What became gaps, besides clipped samples and those after a jump."""

    far: int  # samples far outside the range of the others
    places: int  # spikes, dropouts and stalls
    samples: int  # in those


def repaired(series: Samples, faults: Faults, low: float, high: float) -> tuple[Samples, Repairs]:
    """`series` without its `faults`, or any sample beyond `low` and `high`."""
    unclipped = (
        _mended(series, Faults(low=faults.low, high=faults.high)) if faults.is_clipped else series
    )
    is_within = low < series.low and series.high < high
    near = unclipped if is_within else _mended(unclipped, Faults(low=low, high=high))
    spikeless = _mended(near, faults._replace(lasting=0))
    lost = near.samples - spikeless.samples
    places = max(spikeless.gaps - near.gaps, lost > 0)
    clean = _mended(near, faults) if faults.lasting else spikeless
    return clean, Repairs(unclipped.samples - near.samples, places, lost)
