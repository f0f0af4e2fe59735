"""A series on a circle: unwrapped, projected onto a line, or found to be wrapped."""

import math
from collections.abc import Iterator

import numpy as np

from .chunks import Chunk, Samples
from .views import in_one_array, mapped

_PERIODS = (2 * math.pi, 360.0, math.pi, 180.0, 24.0, 1.0)


def is_wrapped(series: Samples, period: float) -> bool:
    """Noise that came after the wrapping may carry it a little beyond one turn."""
    return series.high - series.low < 1.5 * period


def unwrapped(series: Samples, period: float) -> Samples:
    """With each step the shorter way round. A series that has been unwrapped keeps its steps."""

    def chunks() -> Iterator[Chunk]:
        last, current = np.empty(0), None
        for values, start, track in series._chunks():
            known = ~np.isnan(values)
            before = last if track == current else last[:0]
            turned, whole = values.copy(), np.r_[before, values[known]]
            turns = np.cumsum(np.rint(np.diff(whole, prepend=whole[:1]) / period))
            turned[known] = (whole := whole - period * turns)[len(before) :]
            last, current = whole[-1:], track
            yield Chunk(turned, start, track)

    source = chunks if is_wrapped(series, period) else series._chunks
    result = Samples(source, series.dt)._like(series)
    result.period, result._client = period, series._client
    return result


def on_turn(x: np.ndarray, cut: float, period: float) -> np.ndarray:
    """The same angles, within the turn that begins at `cut`."""
    return x - period * ((x - cut) // period)


def untouched_angle(samples: Samples, period: float) -> float | None:
    """The middle of the widest arc that angles in memory neither visit nor leap, if it is wide."""
    x = in_one_array(samples)
    turns = np.sort(x[~np.isnan(x)] % period)
    widest = (arcs := np.diff(turns, append=turns[0] + period)).argmax()
    middle = turns[widest] + arcs[widest] / 2
    cut = middle + period * np.floor((np.nanmedian(x) - middle) / period)
    is_leapt = (np.abs(np.diff(on_turn(x, cut, period))) > period / 2).any()
    return None if is_leapt or arcs[widest] < period / 8 else float(cut)


def projected(series: Samples, turn: float = 0.0) -> Samples:
    """Of angles in memory: their place along the axis of most spread, turned by so much."""
    assert series.period is not None
    radius = series.period / (2 * np.pi)
    points = np.exp(1j * in_one_array(series) / radius)
    axis = np.angle(np.nanmean((points - np.nanmean(points)) ** 2)) / 2 + 2 * np.pi * turn
    return mapped(series, lambda chunk: radius * np.cos(chunk.values / radius - axis))


def seeming_period(series: Samples) -> tuple[float, int] | None:
    """If a series in memory leaps from end to end like a wrapped angle: how far, and how often."""
    x, span = in_one_array(series), series.high - series.low
    steps = np.abs(np.diff(x))
    at = np.flatnonzero(steps > 0.7 * span)
    if len(at) < 2 or np.count_nonzero(steps > 0.4 * span) > 1.5 * len(at):
        return None
    # Taken the other way round, a wrap is a step like any other. A code for no value is not.
    ordinary = np.sqrt(np.nanmean(np.minimum(steps, span - steps) ** 2))
    ends = np.sort([x[at], x[at + 1]], axis=0)
    if np.median(span - steps[at]) > 4 * ordinary or min(len(np.unique(end)) for end in ends) < 2:
        return None
    return next((p for p in _PERIODS if abs(span / p - 1) < 0.04), float(f"{span:.4g}")), len(at)
