"""Whatever a caller hands over as data becomes a `Series`."""

import math
import os
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from .._errors import InputError, positive
from .arrays import array_chunks, is_instance, rises_evenly, vector
from .codes import code_notes
from .grid import DT_TOLERANCE
from .lazy import dask_series
from .series import Chunk, Series
from .wording import quoted


def as_series(data: Any, dt: Any = None) -> Series:
    """`data` as a `Series`; `dt` is needed unless the data carry their own times."""
    step = as_step(dt)
    if isinstance(data, Series):
        return _at_step(data, step)
    series = _from_tracks(data, step) if _is_tracks(data) else _from_one(data, step)
    if not any("code for missing" in note for note in series.notes):
        series.notes += code_notes(series, lambda code: "replace it with NaN")
    return series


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


def from_array(data: Any, dt: float | None, name: str | None = None) -> Series:
    """One track that has no times of its own."""
    if is_instance(data, "dask.array", "Array"):
        return dask_series(data, _required(dt), name)
    array = vector(data)
    return Series._from_chunks(lambda: array_chunks(array), _required(dt), name)


def _required(dt: float | None) -> float:
    if dt is None:
        raise InputError("dt is needed, as the data carry no times: pass the step, as in dt=0.1")
    return dt


def _at_step(series: Series, dt: float | None) -> Series:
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
    return isinstance(data[0], Series | list | tuple | range) or getattr(data[0], "ndim", 0) > 0


def _from_one(data: Any, dt: float | None) -> Series:
    if isinstance(data, Series):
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

        return from_labelled(data, dt)
    return from_array(data, dt)


def _from_tracks(items: Sequence[Any], dt: float | None) -> Series:
    tracks: list[Series | np.ndarray] = []
    for number, item in enumerate(items):
        try:
            tracks.append(_track(item, dt))
        except InputError as error:
            raise InputError(f"track {number}: {error}") from None
    timed = [track for track in tracks if isinstance(track, Series)]
    if dt is None and len(timed) < sum(isinstance(t, Series) or len(t) > 0 for t in tracks):
        _required(dt)
    step = _required(dt or (timed[0].dt if timed else None))
    for series in timed:
        if not math.isclose(series.dt, step, rel_tol=DT_TOLERANCE):
            raise InputError(f"the tracks have different steps: {step:.9g} and {series.dt:.9g}")
    if not timed:
        _refuse_table(tracks)

    def chunks() -> Iterator[Chunk]:
        number = 0
        for track in tracks:
            if isinstance(track, Series):
                for values, start, inner in track._chunks():
                    yield Chunk(values, start, number + inner)
                number += inner + 1
            else:
                yield from array_chunks(track, number)
                number += 1

    names = {series.name for series in timed}
    notes = tuple(dict.fromkeys(note for series in timed for note in series.notes))
    return Series._from_chunks(chunks, step, names.pop() if len(names) == 1 else None, notes)


def _track(item: Any, dt: float | None) -> Series | np.ndarray:
    if isinstance(item, np.ndarray | list | tuple):
        return vector(item)
    if _is_labelled(item) and hasattr(item, "ndim") and not np.asarray(item.notnull()).any():
        return np.empty(0)
    if isinstance(item, Series) or _is_labelled(item) or is_instance(item, "dask.array", "Array"):
        return _from_one(item, dt)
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
