"""An index or times in memory whose numbers are packed, such as 240131, become stamps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import InputError
from . import names, packed
from .dates import unwrapped


def as_stamps(
    times: Sequence[Any], title: str, stated: packed.Stated, dt: float | None, notes: list[str]
) -> Sequence[Any]:
    """The times of each track as stamps or time spans if they are packed, and else as they are."""
    layout = stated.time_format
    if isinstance(times[0], pd.RangeIndex) and not layout:
        return times
    name = str(getattr(times[0], "name", None) or "")
    arrays = [np.asarray(track_times) for track_times in times if _are_numbers(track_times)]
    if layout and (len(arrays) < len(times) or not packed.is_layout(layout)):
        raise InputError(
            'time_format is for times that are numbers, as 93000 is in "%H%M%S"; convert text '
            "with pandas.to_datetime or pandas.to_timedelta"
        )
    if len(arrays) < len(times) or (not layout and names.surely_counter(name)):
        return times
    numbers = np.concatenate(arrays)
    numbers = numbers.astype(np.float64 if numbers.dtype.kind == "f" else np.int64, copy=False)
    if not layout and np.isfinite(numbers).all():
        tracks = np.repeat(np.arange(len(arrays)), [len(array) for array in arrays])
        layouts = packed.likely_layouts(numbers, name, tracks)
        unit = stated.time_unit or packed.plain_unit(names.unit_of(name))
        layout = packed.chosen_layout(layouts, numbers, title, unit, dt, notes)
    if not layout:
        return times
    seconds = packed.unpacked(numbers, layout)
    if np.isnan(seconds).any():
        wrong = numbers[np.isnan(seconds).argmax()]
        raise InputError(f"{wrong} in {title} is no time of the form {packed.spelling(layout)}")
    kind = "timedelta64[us]" if packed.is_clock(layout) else "datetime64[us]"
    return [
        pd.Index(np.rint(1e6 * unwrapped(part, packed.period_of(layout))).astype(kind))
        for part in np.split(seconds, np.cumsum([len(part) for part in arrays[:-1]], dtype=int))
    ]


def _are_numbers(times: Any) -> bool:
    dtype = times.dtype if hasattr(times, "dtype") else np.asarray(times).dtype
    return np.ndim(times) == 1 and getattr(dtype, "kind", "O") in "iuf"
