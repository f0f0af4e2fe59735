"""pandas and xarray objects, whose index may give the step and the gaps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import InputError, listed, plain, quoted
from . import names
from .arrivals import as_sampled
from .beside import are_even, at_times
from .chunks import Samples
from .containers import as_float, from_array, is_instance, require_one_axis, vector
from .packed import Stated
from .packed_index import as_stamps
from .spacing import Axis, Piece, counter_step, falls, find_step, flipped, on_grid

_IGNORE = "pass data.to_numpy() and dt to take the rows as they stand"
_UNEVEN = "Series(data, times=data.index)"


def from_times(values: Sequence[Any], times: Sequence[Any], stated: Stated) -> Samples:
    """Tracks, each with its times. Times on a grid give a series like any other."""
    name, unit = getattr(values[0], "name", None), None
    tracks, clocks, origins = [as_float(vector(track)) for track in values], [], []
    notes: list[str] = []
    times = as_stamps(times, "the times", stated, None, notes)
    for number, (track, stamps) in enumerate(zip(tracks, times, strict=True)):
        where = f" of track {number}" * (len(tracks) > 1)
        if np.ndim(stamps) != 1 or len(stamps) != len(track) or not len(stamps):
            raise InputError(
                f"there are {len(track):,} values{where}, and {np.size(stamps):,} times"
            )
        if (
            isinstance(stamps, np.ndarray)
            and stamps.dtype.kind == "f"
            and np.isfinite(stamps).all()
        ):
            # For many tracks this is far faster than an index.
            origin = float(stamps[0])
            elapsed = stamps.astype(np.float64) - float(stamps[0])
        else:
            origin, elapsed = _elapsed(index := pd.Index(stamps))
            unit = None if index.dtype.kind in "iuf" else "s"
        if (spans := np.diff(elapsed)).min(initial=1) <= 0:
            raise InputError(
                f"the time at position {np.argmax(spans <= 0) + 1}{where} is not later than the "
                "one before; sort the samples if they are out of order, or give dt and no times if "
                "they were evenly sampled"
            )
        clocks.append(elapsed)
        origins.append(origin)
    series = at_times(tracks, clocks, None if name is None else str(name))
    if are_even(clocks):
        pieces = [[Piece(x.view, t.view, str)] for x, t in zip(tracks, clocks, strict=True)]
        step = find_step(pieces, None, Axis("the times", unit, ""))[0]
        chunks = [chunk for k, track in enumerate(pieces) for chunk in on_grid(track, step, k)]
        series = Samples(lambda: chunks, step, series.name)
    series._starts, series.time_unit = np.array(origins), unit
    series.notes = (*notes, *series.notes)
    return series


def from_labelled(data: Any, dt: float | None, stated: Stated) -> Samples:
    values, index, name = _unpack(data)
    if index is None or not len(index):
        return from_array(values, dt, name)
    notes: list[str] = []
    [index] = as_stamps([index], "the index", stated, dt, notes)
    label = "" if index.name is None else str(index.name)
    is_counter = index.dtype.kind in "iuf" and _counts_rows(index, label)
    if is_counter and dt is None:
        raise InputError(
            "dt is needed, as the index holds row numbers, not times: pass the step, as in "
            'dt=0.1, or name the index "time" if it is one'
        )
    if is_counter and isinstance(index, pd.RangeIndex) and abs(index.step) == 1:
        return from_array(values, dt, name)
    if names.undirected(label) and index.dtype.kind in "iuf":
        raise InputError(
            f"the index {quoted(label)} does not say which way time runs; put the earliest row "
            'first and pass data.to_numpy() and dt, or give it a rising index named "time"'
        )
    origin, times = _elapsed(index)
    track = [
        Piece(
            lambda: as_float(vector(values)),
            lambda: times,
            lambda at: f"position {at} ({plain(index[at])})",
        )
    ]
    descends = falls([track])
    if descends:
        track = [track[0].negated()]
    # Row numbers fall where the caller has turned the rows round on purpose.
    backwards = not is_counter and descends != names.counts_back(label)
    if backwards:
        track = flipped([track[0].negated()])
        notes.append("By the index the last row is the earliest, so the rows were reversed.")
    unit = "s" if index.dtype.kind not in "iuf" else None if is_counter else names.unit_of(label)
    axis = Axis("the index", unit, _IGNORE, _UNEVEN, "pass a list of them")
    if not is_counter and (even := as_sampled(track, dt, axis, notes)):
        track = even
    step, found = find_step([track], counter_step([track]) if is_counter else dt, axis)
    dt = dt or step
    unbroken = np.diff(track[0].times()).max(initial=0) < 1.5 * step
    if is_counter and step > 1:
        notes.append(f"The index counts in strides of {step:g}; dt was taken as one such stride.")
    if is_counter and not unbroken:
        notes.append("Row numbers absent from the index, as after dropna(), were taken as gaps.")
    if not unbroken:
        chunks = list(on_grid(track, step, 0))
        series = Samples(lambda: chunks, dt, name)
    else:
        series = from_array(values[::-1] if backwards else values, dt, name)
    series.notes, series.time_unit = (*notes, *found), unit
    if not is_counter:
        sign = -1 if names.counts_back(label) else 1
        series._starts = np.array([sign * (origin + times[-1 if backwards else 0])])
    return series


def _unpack(data: Any) -> tuple[Any, pd.Index | None, str | None]:
    """The values, the index if there is one, and the name."""
    if isinstance(data, pd.DataFrame) or is_instance(data, "xarray", "Dataset"):
        columns = list(data)
        if len(columns) != 1:
            raise InputError(
                f"the table has {len(columns)} columns ({listed(columns)}); pass one, as in "
                "data[name], with the times as its index"
            )
        data = data[columns[0]]
    name = None if data.name is None else str(data.name)
    if isinstance(data, pd.Series):
        if isinstance(data.index, pd.MultiIndex):
            raise InputError(
                "the index has several levels; pass a list of tracks, each indexed by time alone"
            )
        if not isinstance(data.dtype, np.dtype) and data.dtype.kind in "fiu":
            return data.to_numpy(dtype=np.float64, na_value=np.nan), data.index, name
        return data.to_numpy(), data.index, name
    require_one_axis(data.shape)
    data = data.squeeze() if data.size > 1 else data
    return data.data, data.indexes.get(data.dims[0]) if data.dims else None, name


def _counts_rows(index: pd.Index, label: str) -> bool:
    if index.dtype.kind == "f":
        return bool(label) and names.is_counter(label) and bool((index % 1 == 0).all())
    return not names.maybe_time(label)


def _elapsed(index: pd.Index) -> tuple[float, np.ndarray]:
    """Its first entry, and the index less that: in seconds, or for plain numbers in their unit."""
    if index.hasnans:
        raise InputError(
            f"the index has no time at position {index.isna().argmax()}; drop that row"
        )
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("date", "datetime"):
        index = pd.to_datetime(index, utc=True)
    if is_instance(index, "xarray", "CFTimeIndex") or index.dtype.kind in "mM":
        elapsed = np.asarray((index - index[0]) / pd.Timedelta(seconds=1), dtype=np.float64)
        if index.dtype.kind == "O":  # a model's calendar
            midnight = dict.fromkeys(("hour", "minute", "second", "microsecond"), 0)
            epoch = index[0].replace(year=1970, month=1, day=1, **midnight)
            return (index[0] - epoch).total_seconds(), elapsed
        first = index[0].timestamp() if index.dtype.kind == "M" else index[0].total_seconds()
        return first, elapsed
    if index.dtype.kind not in "iuf":
        raise InputError(
            f"the index holds labels such as {quoted(index[0])}, not times; convert it with "
            f"pandas.to_datetime, or {_IGNORE}"
        )
    numbers = index.to_numpy(dtype=np.float64 if index.dtype.kind == "f" else np.int64)
    if not math.isfinite(numbers.min() - numbers.max()):
        raise InputError(f"the index is infinite at position {np.isinf(numbers).argmax()}")
    return float(numbers[0]), (numbers - numbers[0]).astype(np.float64)
