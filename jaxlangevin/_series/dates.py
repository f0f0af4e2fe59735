"""The arithmetic of calendars and clocks on arrays of numbers."""

import numpy as np

Numbers = dict[str, np.ndarray]
"""Columns, by the part of a time that each holds."""

HOUR, DAY = 3600.0, 86_400.0
CENTURY = 36_525 * DAY


def days_of(numbers: Numbers) -> np.ndarray:
    """The day that year, month and day name; NaT if there is none."""
    year = numbers["year"]
    year = year + np.where(year < 69, 2000, np.where(year < 100, 1900, 0))
    month, day = (numbers.get(part, np.ones(len(year))) for part in ("month", "day"))
    months = 12 * (year - 1970) + month - 1
    is_whole = (months % 1 == 0) & (day % 1 == 0) & (month >= 1) & (month <= 12) & (year < 1e4)
    first = np.where(is_whole, months, 0).astype(np.int64).astype("datetime64[M]")
    days = first.astype("datetime64[D]") + np.where(is_whole, day - 1, 0).astype(np.int64)
    return np.where(
        is_whole & (days.astype("datetime64[M]") == first), days, np.datetime64("NaT", "D")
    )


def unwrapped(seconds: np.ndarray, period: float | None, last: float | None = None) -> np.ndarray:
    """The readings of a clock that starts anew after each `period`, carried on from `last`.

    Only a jump of nearly a whole period is a new start; any other is a gap or a fault.
    """
    present = ~np.isnan(seconds)
    if period is None or not present.any():
        return seconds
    known = seconds[present]
    steps = np.diff(known, prepend=known[0] if last is None else last)
    turns = np.rint(steps / period)
    if turns.any():
        rests = np.abs(steps - turns * period)
        turns[rests > max(period / 8, np.median(rests))] = 0
    carried = seconds.copy()
    carried[present] = known - period * np.cumsum(turns)
    return carried
