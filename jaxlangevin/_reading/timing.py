"""Which columns of a table hold the time, and in what form."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.errors import InputError, listed, option, quoted
from .._series import names
from .cells import as_numbers, as_text
from .options import Options
from .table import Table

_CALENDAR = ("year", "month", "day", "hour", "minute", "second", "millisecond")


class Timing(NamedTuple):
    """`kind` is "dated", "clock" (time of day), "elapsed", "number" or "counter" (of rows).

    For "dated", `parts` names what each of the columns holds.
    """

    kind: str
    columns: tuple[int, ...]
    parts: tuple[str, ...] = ()


def find_timing(table: Table, kinds: list[str], taken: set[int], options: Options) -> Timing | None:
    """The time that `options` name, or else the likeliest among the columns not `taken`."""
    if options.time is not None:
        columns = [table.find(key, "time column") for key in options.time]
        return _named(table, kinds, columns, options) if columns else None
    if table.time is not None and table.time not in taken:
        timing = _single(table, kinds, table.time, options)
        return timing._replace(kind="counter") if _counts(table, table.time) else timing
    free = [k for k in range(len(kinds)) if k not in taken]
    dates = [k for k in free if kinds[k] == "date"]
    dates += [k for k in free if names.maybe_time(table.names[k]) and _packed_dates(table.head[k])]
    if dates and not options.time_format:
        date = min(dates, key=lambda k: "utc" not in names.words(table.names[k]))
        return _with_time_of_day(table, kinds, date, free)
    parts = _parts(table, [k for k in free if kinds[k] == "number"])
    if "year" in parts and ("month" in parts or "yearday" in parts):
        if clocks := [k for k in free if kinds[k] == "clock" and "hour" not in parts]:
            parts["clock"] = clocks[0]
        return Timing("dated", tuple(parts.values()), tuple(parts))
    present = [k for k in free if kinds[k] != "missing"]
    numeric = [k for k in free if kinds[k] == "number"]
    # Lazily, and in this order: a wide table has too many columns to examine each in full.
    tests = [
        (present, lambda k: kinds[k] in ("date", "clock")),
        (numeric + present, lambda k: names.surely_time(table.names[k])),
        (numeric, lambda k: names.maybe_time(table.names[k]) and _one_way(table, k)),
        (numeric[:2], lambda k: not _counts(table, k) and _even(table, k)),
        (numeric, lambda k: _counts(table, k)),
    ]
    for candidates, test in tests:
        for k in filter(test, candidates):
            # The only column of numbers holds the values, unless they may have been taken for text.
            if (
                kinds[k] == "number"
                and numeric == [k]
                and not options.columns
                and "text" not in kinds
            ):
                continue
            timing = _single(table, kinds, k, options)
            return timing._replace(kind="counter") if _counts(table, k) else timing
    return None


def _named(table: Table, kinds: list[str], columns: list[int], options: Options) -> Timing:
    if len(columns) == 1:
        timing = _single(table, kinds, columns[0], options)
        # Frames beside a dt are counted, not timed.
        is_counter = options.dt is not None and _counts(table, columns[0])
        return timing._replace(kind="counter") if is_counter else timing
    by_name = _parts(table, columns)
    if len(by_name) == len(columns) and "year" in by_name:
        return Timing("dated", tuple(by_name.values()), tuple(by_name))
    if kinds[columns[0]] == "number" and not _packed_dates(table.head[columns[0]]):
        parts: tuple[str, ...] = _CALENDAR
    elif kinds[columns[1]] == "number":
        parts = ("date", *_CALENDAR[3:])
    else:
        parts = ("date", "clock", "half")
    if len(columns) > len(parts):
        raise InputError(f"time has too many columns; they are taken as {listed(parts)}")
    return Timing("dated", tuple(columns), parts[: len(columns)])


def _single(table: Table, kinds: list[str], k: int, options: Options) -> Timing:
    cells = table.head[k]
    if cells.dtype.kind == "m":
        return Timing("elapsed", (k,))
    if options.time_format or kinds[k] == "date" or _packed_dates(cells):
        return Timing("dated", (k,), ("date",))
    if kinds[k] == "text":
        raise InputError(
            f"{table.title(k)} holds times such as {quoted(cells.dropna().iloc[0])} in no known "
            f"layout; give it with {option('time_format')}, or ignore them with "
            f"{option('time', False)} and dt"
        )
    return Timing("clock" if kinds[k] == "clock" else "number", (k,))


def _with_time_of_day(table: Table, kinds: list[str], date: int, free: list[int]) -> Timing:
    parts = {"date": date}
    text = as_text(table.head[date].iloc[:1000])
    has_clock = text.str.contains(r"[ T_]\d+:\d\d") & ~text.str.contains(r"[ T]0?0:00(?::00)?$")
    clocks = [k for k in free if kinds[k] == "clock"]
    named = _parts(table, [k for k in free if kinds[k] == "number"])
    repeats = text.duplicated().any()
    if clocks and not has_clock.any() and (repeats or abs(clocks[0] - date) == 1):
        parts["clock"] = clock = min(clocks, key=lambda k: (k < date, abs(k - date)))
        if clock + 1 in free and str(table.head[clock + 1].iloc[0]).upper() in ("AM", "PM"):
            parts["half"] = clock + 1
    elif repeats and not has_clock.any():
        parts |= {part: named[part] for part in _CALENDAR[3:] if part in named}
    if repeats and "millisecond" in named:
        parts["millisecond"] = named["millisecond"]
    return Timing("dated", tuple(parts.values()), tuple(parts))


def _parts(table: Table, columns: list[int]) -> dict[str, int]:
    """Columns named as parts of a date. Of two "mm" the first is the month."""
    parts: dict[str, int] = {}
    for k in columns:
        stem = names.stem(table.names[k])
        for part, spellings in names.PARTS.items():
            # Without an hour, "min" is a minimum and "mm" a length.
            is_stray = part == "minute" and "hour" not in parts
            if stem in spellings and part not in parts and not is_stray:
                parts[part] = k
                break
    if "month" in parts and "day" in parts:
        parts.pop("yearday", None)
    elif "yearday" in parts:
        parts = {part: k for part, k in parts.items() if part not in ("month", "day")}
    return parts


def _packed_dates(cells: pd.Series) -> bool:
    """Whether the numbers are dates without separators, such as 202401311230."""
    first = cells.dropna().iloc[:1000]
    if cells.dtype.kind not in "iuf" or first.empty or not 190_001 <= first.iloc[0] < 2.1e13:
        return False
    if not first.between(190_001, 2.1e13).all() or (first % 1 != 0).any():
        return False
    text = first.astype(np.int64).astype(str)
    digits = len(text.iloc[0])
    if digits % 2 or not text.str.fullmatch(rf"(19|20)\d{{{digits - 2}}}").all():
        return False
    layout = "%Y%m%d%H%M%S"[: digits - 2]
    return bool(pd.to_datetime(text, format=layout, errors="coerce").notna().all())


def _steps(table: Table, k: int) -> np.ndarray:
    try:
        numbers = as_numbers(table.head[k].iloc[:2000], table.decimal, Options(), str)
    except InputError:
        return np.empty(0)
    return np.diff(numbers[np.isfinite(numbers)])


def _one_way(table: Table, k: int) -> bool:
    signs = np.sign(_steps(table, k))
    return bool(signs.any() and abs(signs.sum()) >= 0.6 * np.count_nonzero(signs))


def _even(table: Table, k: int) -> bool:
    """Whether most steps are alike. Faults among the rest are for the grid to report."""
    steps = _steps(table, k)
    if len(steps) < 4 or not (usual := np.median(steps)):
        return False
    return bool(np.mean(np.abs(steps / usual - 1) < 0.4) >= 0.8)


def _counts(table: Table, k: int) -> bool:
    """Whether a column numbers the rows or frames, and so shows gaps but not the step."""
    if not names.is_counter(table.names[k]):
        return False
    steps = _steps(table, k)
    if not len(steps) or (steps % 1).any():
        return False
    if table.names[k]:
        return _one_way(table, k) and (np.median(steps) != 0 or "frame" in table.names[k].lower())
    return bool(np.mean(np.abs(steps) == 1) >= 0.5 and _one_way(table, k))


def is_bookkeeping(table: Table, k: int) -> bool:
    """Whether a column of numbers is a time, a counter or a flag, and so not the measurement."""
    name = table.names[k]
    if names.surely_time(name) or names.is_flag(name) or names.is_track_id(name):
        return True
    return _counts(table, k) or (names.maybe_time(name) and _one_way(table, k) and _even(table, k))
