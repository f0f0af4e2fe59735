"""`Series`: whatever a caller hands over as data."""

import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from .._base.errors import InputError, counted, positive, quoted, whole
from .._base.units import SECONDS, as_unit, in_seconds
from .beside import Tabled
from .chunks import Chunk, Samples
from .containers import (
    array_chunks,
    from_array,
    is_instance,
    on_chunks,
    required_step,
    rises_evenly,
    vector,
)
from .packed import Stated
from .spacing import DT_TOLERANCE
from .views import thinned

_NINES = re.compile(r"-?9{2,}(\.9+)?|-9\.99+")
_OTHERS = {-999.25, -8888, -7999, 7999, -6999, 6999, -32768, -32767, 32767, 65535}
_HUGE = 1e20
_UNSTATED = Stated()


class Series(Samples):
    """Samples at an even step or at their own times, with gaps, in one track or several.

    For a file, use `read`.

    Args:
        values: An array, in which NaN or a mask marks a gap; a list of tracks; or a pandas or
            xarray object.
        dt: The step, unless the values carry their own times.
        name: What was measured.
        times: Numbers or stamps, which may be uneven; for tracks, a list with an array for each.
        time_unit: What `dt` or an index of plain numbers counts, such as "ms" or "day". All times
            are then in seconds.
        time_format: The layout of an index or `times` of numbers such as 1130, if they can be read
            in several ways: "%H%M".

    Attributes:
        dt: The step; in seconds if it comes from time stamps or a timedelta.
        uneven: Whether the times are; `dt` is then their median interval.
        time_unit: The unit of `dt`, such as "s" or "ps"; None if it is not known.
        name: What was measured, or None.
        period: That of an angle, if its file declares one.
        samples: How many samples are not missing.
        gaps: How many stretches are missing inside tracks. Padding at their ends is no gap.
        tracks: How many tracks hold a sample.
        notes: Sentences on what was assumed, or looks suspicious, in the input.
        low: The lowest sample.
        high: The highest.

    Examples:
        >>> Series([0.5, 0.7, float("nan"), 0.4], dt=0.1, name="x")
        <Series "x": 3 samples at dt = 0.1, 1 gap, from 0.4 to 0.7>
    """

    def __init__(
        self,
        values: Any,
        dt: Any = None,
        name: str | None = None,
        *,
        times: Any = None,
        time_unit: str | None = None,
        time_format: str | None = None,
    ) -> None:
        if times is not None and dt is not None:
            raise InputError("give either dt or times, not both")
        unit = as_unit(time_unit)
        stated = Stated(time_format, unit)
        series = as_series(values, dt, stated) if times is None else _timed(values, times, stated)
        vars(self).update(vars(series))
        if unit:
            if self.time_unit not in (None, unit):
                raise InputError(
                    f"the times are in {self.time_unit} already; time_unit is for plain numbers"
                )
            self.dt, self.time_unit = in_seconds(self.dt, unit), "s"
            vars(self).pop("times", None)
            seconds = float(SECONDS[unit])
            self._starts = None if self._starts is None else self._starts * seconds
            if isinstance(self._clock, Tabled):
                self._clock = Tabled(self._clock.keys, self._clock.table * seconds)
        if name is not None:
            self.name = str(name)

    def __reduce__(self) -> tuple[Any, ...]:
        make, arguments, state = super().__reduce__()
        return Series, (make(*arguments),), state


def as_series(data: Any, dt: Any = None, stated: Stated = _UNSTATED) -> Samples:
    """The samples of `data`; `dt` is needed unless the data carry their own times."""
    step = as_step(dt)
    if isinstance(data, Samples):
        return _at_step(data, step)
    series = (_from_tracks if _is_tracks(data) else _from_one)(data, step, stated)
    if is_span(dt):
        series.time_unit = "s"
    if not any("code for missing" in note for note in series.notes):
        series.notes += code_notes(series, lambda code: "replace it with NaN")
    return series


def at_own_step(data: Any, otherwise: float) -> Samples:
    """`data` at their own step if they have one."""
    try:
        return as_series(data)
    except InputError:
        return as_series(data, otherwise)


def series_beside(data: Any, dt: float) -> Samples:
    """`data` at their own times, which may be uneven; if they have none, at the step `dt`."""
    index = getattr(data, "index", None) if is_instance(data, "pandas", "Series") else None
    if index is not None and index.dtype.kind in "fmM" and index.is_monotonic_increasing:
        return _timed(data, index, _UNSTATED)
    return at_own_step(data, dt)


def prepare(data: Any, dt: Any, stride: int, user: str) -> Samples:
    """`data` on a line and at even times, as this `user` needs them; every `stride`-th step."""
    series = as_series(data, dt)._twin()
    series.period = None
    if series.uneven:
        raise InputError(f"{user} cannot take uneven times; only the default method of `fit` can")
    return thinned(series, whole("stride", stride, 1))


def _timed(values: Any, times: Any, stated: Stated) -> Samples:
    from .labelled import from_times  # which imports pandas

    if not _is_tracks(values):
        series = from_times([values], [times], stated)
    elif _is_tracks(times) and len(times) == len(values):
        series = from_times(values, times, stated)
    else:
        raise InputError(f"times must be a list with an array for each of the {len(values)} tracks")
    series.notes += code_notes(series, lambda code: "replace it with NaN")
    return series


def is_span(dt: Any) -> bool:
    return isinstance(dt, timedelta | np.timedelta64)


def as_step(dt: Any) -> float | None:
    """A number as it is, a timedelta in seconds, and None for None."""
    if isinstance(dt, timedelta):
        # pandas' Timedelta has nanoseconds, which total_seconds() drops.
        dt = dt.to_timedelta64() if hasattr(dt, "to_timedelta64") else np.timedelta64(dt)
    if isinstance(dt, np.timedelta64):
        if np.datetime_data(dt.dtype)[0] in ("Y", "M", "generic"):
            raise InputError(f"dt = {dt!r} has no fixed length in seconds; pass a number")
        dt = dt / np.timedelta64(1, "s")
    return None if dt is None else positive("dt", dt)


def _at_step(series: Samples, dt: float | None) -> Samples:
    if dt is not None and not math.isclose(dt, series.dt, rel_tol=DT_TOLERANCE):
        raise InputError(
            f"dt = {dt:.9g} contradicts the series' own step of {series.dt:.9g}; leave dt out"
        )
    return series


def _is_labelled(data: Any) -> bool:
    return (
        is_instance(data, "pandas", "Series")
        or is_instance(data, "pandas", "DataFrame")
        or is_instance(data, "xarray", "DataArray")
        or is_instance(data, "xarray", "Dataset")
    )


def _is_tracks(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        if data.dtype.kind != "O" or data.ndim != 1:
            return False
    elif not isinstance(data, list | tuple):
        return False
    if not len(data):
        return False
    return isinstance(data[0], Samples | list | tuple | range) or getattr(data[0], "ndim", 0) > 0


def _from_one(data: Any, dt: float | None, stated: Stated) -> Samples:
    if isinstance(data, Samples):
        return _at_step(data, dt)
    first = data[0] if isinstance(data, list | tuple) and data else None
    if isinstance(data, str | bytes | os.PathLike) or isinstance(first, os.PathLike):
        raise InputError(
            f"{quoted(first or data)} is a path or text, not data; "
            "open a file with jaxlangevin.read(path, column)"
        )
    if isinstance(first, str):
        raise InputError(
            f"the data must be real numbers, not text such as {quoted(first)}; "
            "open files with jaxlangevin.read(paths, column)"
        )
    if _is_labelled(data):
        from .labelled import from_labelled  # which imports pandas

        return from_labelled(data, dt, stated)
    return from_array(data, dt)


def _from_tracks(items: Sequence[Any], dt: float | None, stated: Stated) -> Samples:
    tracks: list[Samples | np.ndarray] = []
    for number, item in enumerate(items):
        try:
            tracks.append(_track(item, dt, stated))
        except InputError as error:
            raise InputError(f"track {number}: {error}") from None
    timed = [track for track in tracks if isinstance(track, Samples)]
    if any(series.uneven for series in timed):
        raise InputError("tracks with uneven times go in as Series([x1, x2], times=[t1, t2])")
    if dt is None and len(timed) < sum(isinstance(t, Samples) or len(t) > 0 for t in tracks):
        required_step(dt)
    step = required_step(dt or (timed[0].dt if timed else None))
    for series in timed:
        if not math.isclose(series.dt, step, rel_tol=DT_TOLERANCE):
            raise InputError(f"the tracks have different steps: {step:.9g} and {series.dt:.9g}")
    if not timed:
        _refuse_table(tracks)

    def chunks() -> Iterator[Chunk]:
        number = 0
        for track in tracks:
            if isinstance(track, Samples):
                for values, start, inner in track._chunks():
                    yield Chunk(values, start, number + inner)
                number += inner + 1
            else:
                yield from array_chunks(track, number)
                number += 1

    notes = tuple(dict.fromkeys(note for series in timed for note in series.notes))
    whole = Samples(chunks, step, None, notes)
    for key in ("name", "time_unit", "period"):
        shared = {getattr(series, key) for series in timed}
        setattr(whole, key, shared.pop() if len(shared) == 1 else None)
    starts = [getattr(track, "_starts", None) for track in tracks]
    if all(start is not None for start in starts):
        whole._starts = np.concatenate(starts)  # type: ignore[arg-type]
    return whole


def _track(item: Any, dt: float | None, stated: Stated) -> Samples | np.ndarray:
    if isinstance(item, np.ndarray | list | tuple):
        return vector(item)
    if _is_labelled(item) and hasattr(item, "ndim") and not np.asarray(item.notnull()).any():
        return np.empty(0)
    if isinstance(item, Samples) or _is_labelled(item) or is_instance(item, "dask.array", "Array"):
        return _from_one(item, dt, stated)
    return vector(item)


def _refuse_table(tracks: list[Any]) -> None:
    """Refuse (times, values) and lists of rows, which would pass for tracks."""
    if len(tracks) > 20 and all(len(track) <= 2 for track in tracks):
        raise InputError(
            f"the data are {len(tracks):,} tracks of at most 2 samples, and look like the rows "
            "of a table; pass one column of it"
        )
    is_pair = len(tracks) == 2 and len(tracks[0]) == len(tracks[1]) >= 20
    if is_pair and rises_evenly(tracks[0]) and not rises_evenly(tracks[1]):
        raise InputError(
            "the first of the two tracks rises evenly, so the data look like (times, values); "
            "pass the values and dt, or pandas.Series(values, index=times)"
        )


def code_notes(series: Samples, cure: Callable[[float], str]) -> tuple[str, ...]:
    """A sentence on each extreme that lies apart, and looks like a logger's code for no value."""
    suspects = [value for value in sorted({series.low, series.high}) if _looks_like_code(value)]
    if not suspects:
        return ()
    counts, lows, highs = zip(*on_chunks(series, partial(_census, suspects)), strict=True)
    low, high, notes = min(lows), max(highs), []
    for code, count in zip(suspects, np.sum(counts, axis=0).tolist(), strict=True):
        distance = max(low - code, code - high)
        # Among huge values one more is no surprise, unless it dwarfs them.
        apart = (1e3 if abs(code) >= _HUGE else 0.1) * (high - low)
        if low > high or distance > apart:
            short = float(f"{code:.7g}")
            notes.append(
                f"The value {short:.7g} ({counted(count, 'sample')}) looks like a code for missing "
                f"data, but was taken as measured. If it is one, {cure(short)}."
            )
    return tuple(notes)


def _census(suspects: list[float], values: np.ndarray) -> tuple[list[int], float, float]:
    """How often each suspect occurs, and the extremes of the other values."""
    rest = values[~np.isin(values, suspects)]
    return (
        [int(np.count_nonzero(values == code)) for code in suspects],
        float(np.fmin.reduce(rest, initial=np.inf)),
        float(np.fmax.reduce(rest, initial=-np.inf)),
    )


def _looks_like_code(value: float) -> bool:
    # Seven digits, so that a code stored as float32 is still recognised.
    return bool(_NINES.fullmatch(f"{value:.7g}")) or value in _OTHERS or abs(value) >= _HUGE
