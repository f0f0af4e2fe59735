"""Two series as one: the first, with the second beside it, and with a gap where either has one."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.errors import InputError, counted, listed, quoted
from .chunks import Chunk, Samples
from .containers import is_instance
from .lanes import usual_spans, with_beside
from .series import as_series, at_own_step
from .spacing import DT_TOLERANCE
from .views import excerpt, from_rows, mapped

SAME_TIME = 1e-3
"""In steps, by how much the uneven times of two variables may differ."""
LONGEST_STEP = 5.0
"""Among uneven times, a longer one is a pause."""
_HOW = 'pass {"x": x, "y": y}, a DataFrame with two columns, or an array of the shape (n, 2)'


class _Second:
    """A `Lookup` in the chunks of a series, whose tracks begin so many steps late."""

    def __init__(self, series: Samples, shifts: Mapping[int, int]) -> None:
        self.tracks: dict[int, list[Chunk]] = defaultdict(list)
        for chunk in series._chunks():
            start = chunk.start + shifts.get(chunk.track, 0)
            self.tracks[chunk.track].append(chunk._replace(start=start))

    def __call__(self, track: int, steps: np.ndarray) -> np.ndarray:
        found, chunks = np.full((len(steps), 1), np.nan), self.tracks.get(track, [])
        first, end = (bisect_right(chunks, k, key=lambda c: c.start) for k in steps[[0, -1]])
        for values, start, _ in chunks[max(first - 1, 0) : end]:
            inside = slice(*np.searchsorted(steps, [start, start + len(values)]))
            found[inside, 0] = values[steps[inside] - start]
        return found


def _times_of(series: Samples, track: int, steps: np.ndarray) -> np.ndarray:
    start = 0.0 if series._starts is None else np.nan_to_num(series._starts[track])
    return start + series._elapsed(track, steps)


class _SecondByTime:
    """A `Lookup` of the `second` series at the uneven times of the `first`."""

    def __init__(self, first: Samples, second: Samples) -> None:
        self.first, rows = first, defaultdict(list)
        for chunk in second._chunks():
            rows[chunk.track].append(
                np.c_[_times_of(second, chunk.track, chunk.steps), chunk.values]
            )
        self.tracks = {track: np.concatenate(parts).T for track, parts in rows.items()}

    def __call__(self, track: int, steps: np.ndarray) -> np.ndarray:
        times, values = self.tracks.get(track, np.full((2, 1), np.nan))
        wanted, slack = _times_of(self.first, track, steps), SAME_TIME * self.first.dt
        nearest = np.minimum(np.searchsorted(times, wanted - slack), len(times) - 1)
        return np.where(np.abs(times[nearest] - wanted) <= slack, values[nearest], np.nan)[:, None]


def _by_name(data: Any) -> dict[str, Any]:
    if is_instance(data, "pandas", "DataFrame"):
        pairs = [(name, data.iloc[:, k]) for k, name in enumerate(data.columns)]
    elif isinstance(data, Mapping):  # as an xarray Dataset is
        pairs = [*data.items()]
    elif isinstance(data, list | tuple) and len(data) < 4:
        pairs = [
            (getattr(column, "name", None) or "xyz"[k], column) for k, column in enumerate(data)
        ]
    elif getattr(data, "ndim", 0) in (2, 3) and data.shape[-1] < min(data.shape[-2], 20):
        columns = (data[..., k] for k in range(data.shape[-1]))
        pairs = [("xy"[k] if k < 2 else k, column) for k, column in enumerate(columns)]
        pairs = [(name, [*column] if column.ndim > 1 else column) for name, column in pairs]
    else:
        shape = f" of the shape {data.shape}" if hasattr(data, "shape") else ""
        raise InputError(f"fit_joint cannot take a {type(data).__name__}{shape}; {_HOW}")
    if len(pairs) != 2:
        cure = "`fit` takes one" if len(pairs) < 2 else "three or more are not supported; pass two"
        got = f"{counted(len(pairs), 'variable')} ({listed([name for name, _ in pairs], 6)})"
        raise InputError(f"fit_joint takes two variables, and got {got}; {cure}")
    if str(pairs[0][0]) == str(pairs[1][0]):
        raise InputError(f"both variables are named {quoted(pairs[0][0])}; {_HOW}")
    return {str(name): column for name, column in pairs}


def _lengths(data: Any) -> list[int] | None:
    """Of the tracks of plain arrays, which are matched one to one."""
    if isinstance(data, list | tuple) and len(data) and np.ndim(data[0]):
        return [len(track) for track in data]
    is_labelled = isinstance(data, Samples) or hasattr(data, "notnull")
    return None if is_labelled else [len(data)]


def named_series(data: Any, dt: Any, otherwise: float | None = None) -> list[Samples]:
    """Each with its name. Without `dt` or times of their own, they have the step `otherwise`."""
    given, found = _by_name(data), []
    for name, column in given.items():
        try:
            series = (
                at_own_step(column, otherwise)
                if otherwise and dt is None
                else as_series(column, dt)
            )
        except InputError as error:
            raise InputError(f"{quoted(name)}: {error}") from None
        found.append(series._twin())
        found[-1].name = name
    first, second = map(_lengths, given.values())
    if first and second and first != second:
        what = f"{first[0]:,} and {second[0]:,} values"
        what = (
            what if len(first) == len(second) == 1 else "other tracks, or tracks of other lengths"
        )
        raise InputError(f"{listed([*given])} have {what}; mark what is missing with NaN")
    return found


def _shifts(first: Samples, second: Samples) -> dict[int, int]:
    if first._starts is None or second._starts is None:
        return {}
    if len(first._starts) != len(second._starts):
        raise InputError(f"{quoted(first.name)} and {quoted(second.name)} have other tracks")
    shifts = np.nan_to_num((second._starts - first._starts) / first.dt)
    if np.abs(shifts - np.rint(shifts)).max() > 0.1:
        raise InputError(
            f"{quoted(first.name)} and {quoted(second.name)} were not sampled at the same times; a "
            "delay between them would pass for a coupling"
        )
    return dict(enumerate(np.rint(shifts).astype(int).tolist()))


def paired(first: Samples, second: Samples) -> Samples:
    """They are matched by their times if both have any, and otherwise step by step."""
    both = f"{quoted(first.name)} and {quoted(second.name)}"
    is_uneven = first.uneven or second.uneven
    if not (is_uneven or math.isclose(first.dt, second.dt, rel_tol=DT_TOLERANCE)):
        raise InputError(f"{both} have different steps: {first.dt:.9g} and {second.dt:.9g}")
    lookup = _SecondByTime(first, second) if is_uneven else _Second(second, _shifts(first, second))
    try:
        series = mapped(first, lambda c: c.values + 0 * lookup(c.track, c.steps)[:, 0])
    except InputError:
        raise InputError(f"{both} have no sample at the same time") from None
    if is_uneven and 2 * series.samples < min(first.samples, second.samples):
        raise InputError(f"{both} have different uneven times; a fit needs both at the same times")
    series._drive, series.period = lookup, None
    return series


def at_mean_step(series: Samples) -> Samples:
    """With the mean of any uneven steps as its `dt`, in place of their median."""
    if not series.uneven:
        return series
    x, beside = with_beside(excerpt(series))
    twin = series._twin()
    twin.dt *= float(usual_spans(np.diff(beside.times[~np.isnan(x)])).mean())  # type: ignore[index]
    return twin


def interpolated(series: Samples) -> Samples:
    """A `paired` series at its step `dt`, by straight lines between any uneven samples.

    Pauses become gaps, and the tracks follow each other.
    """
    if not series.uneven:
        return series
    x, (times, second) = with_beside(excerpt(series))
    assert times is not None and second is not None
    is_known, track = ~np.isnan(x), np.cumsum(np.isnan(times))
    rows = np.c_[times, x, second][is_known]
    breaks = (np.diff(rows[:, 0]) > LONGEST_STEP) | (np.diff(track[is_known]) > 0)
    runs = []
    for run in np.split(rows, np.flatnonzero(breaks) + 1):
        grid = np.arange(run[0, 0], run[-1, 0])
        runs.append(np.transpose([np.interp(grid, run[:, 0], run[:, k]) for k in (1, 2)]))
        runs.append(np.full((1, 2), np.nan))
    even = from_rows(np.concatenate(runs))
    even.dt = series.dt
    return even


def apart(series: Samples, names: tuple[str, ...]) -> list[Samples]:
    """The two variables of a `paired` series."""
    lookup = series._drive
    assert lookup is not None
    second = mapped(series, lambda c: lookup(c.track, c.steps)[:, 0] + 0 * c.values)
    each = [series._twin(), second]
    for variable, name in zip(each, names, strict=True):
        variable._drive, variable.name = None, name
    return each
