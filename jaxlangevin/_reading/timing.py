"""Which columns of a table hold the time, and in what form."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.errors import InputError, listed, option, quoted
from .._series import names, packed
from .cells import as_numbers, as_text, column_kind, exact_numbers
from .options import Options
from .split_dates import BY_YEARDAY, CALENDAR, bare_parts, hour_part, named_parts
from .table import Table
from .two_fields import two_fields

_JUDGED_ROWS = 2000


class Timing(NamedTuple):
    """`kind` is "dated", "clock" (time of day), "elapsed", "number" or "counter" (of rows).

    `parts` names what each of the columns holds, where the kind does not say it all. `layout` is
    that of the first column, if it holds packed numbers or times such as 12:45.
    """

    kind: str
    columns: tuple[int, ...]
    parts: tuple[str, ...] = ()
    layout: str | None = None


def _of_parts(kind: str, parts: dict[str, int]) -> Timing:
    return Timing(kind, tuple(parts.values()), tuple(parts))


class Survey:
    """How the columns behave in a table's first rows, taken track by track and frame by frame."""

    def __init__(self, table: Table, track: int | None, options: Options) -> None:
        self.table, self.names, head = table, table.names, table.head
        self.kinds = [column_kind(cells) for _, cells in head.items()]
        self.frame = next(filter(self._numbers_frames, range(len(self.kinds))), None)
        ids = np.zeros(len(head)) if track is None else pd.factorize(head[track])[0]
        order = np.argsort(ids, kind="stable")
        if track is not None and self.frame is not None:
            order = np.lexsort([head[self.frame].to_numpy(np.float64, na_value=np.nan), ids])
        self.rows, self._order, self._ids = head.iloc[order[:_JUDGED_ROWS]], order, ids[order]
        self._options = options
        self._steps, self._layouts = cache(self._steps_of), cache(self._layouts_of)

    def _numbers_frames(self, k: int) -> bool:
        if (
            not names.is_frame(self.names[k])
            or (cells := self.table.head[k]).dtype.kind not in "fiu"
        ):
            return False
        return cells.nunique() > 1 and not (cells.dropna() % 1).any()

    def _steps_of(self, k: int, ranked: bool = False) -> np.ndarray:
        try:
            numbers = as_numbers(self.rows[k], self.table.decimal, Options(), str)
        except InputError:
            return np.empty(0)
        numbers, ids = numbers[np.isfinite(numbers)], self._ids[:_JUDGED_ROWS][np.isfinite(numbers)]
        return np.diff(numbers[np.lexsort([numbers, ids])] if ranked else numbers)[
            np.diff(ids) == 0
        ]

    def one_way(self, k: int) -> bool:
        signs = np.sign(self._steps(k))
        return bool(signs.any() and abs(signs.sum()) >= 0.6 * np.count_nonzero(signs))

    def even(self, k: int, ranked: bool = False) -> bool:
        """Whether most steps are alike. Faults among the rest are for the grid to report."""
        steps = self._steps(k, ranked)
        if len(steps) < 4 or not (usual := np.median(steps)):
            return False
        return bool(np.mean(np.abs(steps / usual - 1) < 0.4) >= 0.8)

    def straight(self, k: int) -> bool:
        """Whether a column scatters closely about a line, as stamps of arrival do."""
        steps = self._steps(k)
        if len(steps) < 64 or steps.sum() <= 0:
            return False
        return bool(np.cumsum(steps - steps.mean()).std() < 0.02 * steps.sum())

    def counts(self, k: int) -> bool:
        """Whether a column numbers the rows or frames, and so shows gaps but not the step."""
        if k == self.frame or not names.is_counter(self.names[k]):
            return k == self.frame
        steps = self._steps(k)
        if not len(steps) or (steps % 1).any() or not self.one_way(k):
            return False
        if self.names[k] or self.frame is not None:
            return bool(np.median(steps) != 0)
        # The index that pandas writes counts the rows of all tracks.
        in_file = pd.to_numeric(self.table.head[k], errors="coerce").diff().abs() == 1
        return bool(max(np.mean(np.abs(steps) == 1), in_file.mean()) >= 0.5)

    def _numbers(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of all the first block, track by track; and their tracks."""
        try:
            numbers = exact_numbers(self.table.head[k], self.table.decimal, str)[self._order]
        except InputError:
            return np.empty(0), np.empty(0)
        return numbers[np.isfinite(numbers)], self._ids[np.isfinite(numbers)]

    def _layouts_of(self, k: int) -> list[str]:
        """The ways in which the numbers may be packed times, such as 202401311230 or 93000."""
        name, given = self.names[k], self._options.time_format
        if self.kinds[k] != "number" or (names.surely_counter(name) and not given):
            return []
        numbers, ids = self._numbers(k)
        if not given:
            return packed.likely_layouts(numbers, name, ids)
        is_usable = packed.is_layout(given) and len(numbers)
        return packed.valid_layouts(numbers[:_JUDGED_ROWS], [given]) if is_usable else []

    def is_packed(self, k: int) -> bool:
        """Whether a column shows itself to be packed times: by its name, or else by a leap."""
        if self.kinds[k] != "number" or self.table.facts[k].epoch:
            return False
        if names.maybe_time(self.names[k]):
            return bool(self._layouts(k))
        if not packed.are_ordered(self._steps(k)):
            return False
        return packed.has_leaps(np.diff(self._numbers(k)[0])) and bool(self._layouts(k))

    def layout(self, k: int) -> str | None:
        """The layout by which to read a column of times, if they are packed."""
        options, table = self._options, self.table
        if options.time_format:
            is_packed = self.kinds[k] == "number" and packed.is_layout(options.time_format)
            return options.time_format if is_packed else None
        if not (layouts := self._layouts(k)):
            return None
        stated = table.facts[k].stated_unit or names.unit_of(self.names[k])
        unit = options.time_unit or packed.plain_unit(stated)
        numbers = self._numbers(k)[0]
        return packed.chosen_layout(layouts, numbers, table.title(k), unit, options.dt, table.notes)

    def two_fields(self, k: int) -> str | None:
        """The layout of times such as 12:45, if the column has any."""
        return two_fields(self.table, k, self._order, self._ids, self._options)

    def is_date(self, k: int) -> bool:
        if self.is_packed(k):
            return not packed.is_clock(self._layouts(k)[0])
        return self.kinds[k] == "date" and not self._options.time_format

    def is_bookkeeping(self, k: int) -> bool:
        """Whether a column of numbers is a time, a counter or a flag, and so no measurement."""
        name = self.names[k]
        if names.surely_time(name) or names.is_flag(name) or names.is_track_id(name):
            return True
        is_time = names.maybe_time(name) and self.one_way(k) and self.even(k)
        return is_time or self.counts(k) or k in self.table.aside


def find_timing(survey: Survey, taken: set[int], options: Options) -> Timing | None:
    """The time that `options` name, or else the likeliest among the columns not `taken`."""
    table, kinds = survey.table, survey.kinds
    if options.time is not None:
        columns = [table.find(key, "time column") for key in options.time]
        return _named(survey, columns, options) if columns else None
    if table.timeless:
        return None
    if table.time is not None and table.time not in taken:
        return _named(survey, [table.time], options)
    free = [k for k in range(len(kinds)) if k not in taken]
    return _dated(survey, free, options) or _guessed(survey, free, options)


def own_time(survey: Survey, timing: Timing, values: list[int]) -> Timing:
    """Where each channel follows a time of its own, as in t1, a, t2, b: that of the values."""
    first, labels, head = timing.columns[0], survey.names, survey.table.head

    def root(k: int) -> list[str]:
        """A name without its number or its channel's name. Case tells t from a temperature."""
        words, following = (
            re.findall(r"[^\W\d_]+", names.without_unit(n)) for n in labels[k : k + 2]
        )
        return [word for word in words if word not in following]

    if len(timing.columns) > 1 or first >= max(values) or not (shared := root(first)):
        return timing

    def is_alike(k: int) -> bool:
        if survey.kinds[first] != "number":
            return root(k) == shared
        is_named = any(names.surely_time(word) for word in root(k) if word in shared)
        is_pair = root(k) == shared or (is_named and len(root(k)) == len(shared))  # t_fast, t_slow
        return is_pair and survey.one_way(k)

    later = (k for k in range(first + 2, max(values)) if survey.kinds[k] == survey.kinds[first])
    times = [first, *filter(is_alike, later)]
    nearest, *others = {max((k for k in times if k < column), default=first) for column in values}
    pairs = (head[[nearest, k]].dropna() for k in others)
    if any((pair.iloc[:, 0] != pair.iloc[:, 1]).any() for pair in pairs):
        raise InputError(f"the columns have different clocks; read one with {option('column')}")
    return timing._replace(columns=(nearest,))


def unused_times(survey: Survey, columns: list[int], counter: Timing | None) -> list[str]:
    """A note on the first of these that is named like a time, and is no copy of the `counter`."""
    head = survey.table.head
    for k in columns:
        if counter and (head[k] == head[counter.columns[0]])[head[k].notna()].all():
            continue
        name = survey.names[k]
        is_named = names.maybe_time(name) or names.is_frame(name) or names.stem(name) == "month"
        if is_named and head[k].astype(str).nunique() > 1:
            return [
                f"By its name, {survey.table.title(k)} may be a time, but it could not be used as "
                "one. Check that the rows are in order, and that none is absent."
            ]
    return []


def _dated(survey: Survey, free: list[int], options: Options) -> Timing | None:
    table, kinds = survey.table, survey.kinds
    dates = sorted(filter(survey.is_date, free), key=lambda k: kinds[k] != "date")
    if dates:
        date = min(dates, key=lambda k: "utc" not in names.words(table.names[k]))
        timing = _with_time_of_day(survey, date, free)
        # Numbers that only give the day may stand beside a better time.
        is_coarse = len(timing.columns) == 1 and survey.rows[date].duplicated().any()
        if kinds[date] == "date" or timing.kind == "number":
            return timing
        if not is_coarse and (layout := survey.layout(date)):
            return timing._replace(layout=layout)
    numeric = [k for k in free if kinds[k] == "number"]
    parts = named_parts(table.names, table.head, numeric)
    if "year" not in parts or not parts.keys() & {"month", "yearday"}:
        unnamed = [k for k in numeric if not table.names[k] or "year" in parts]
        if not (parts := bare_parts(survey.rows, unnamed)):
            return None
        table.notes.append(
            f"Columns {listed([table.label(k) for k in parts.values()])} were taken as "
            f"{listed(list(parts)).replace('yearday', 'day of the year')}."
        )
    if clocks := [k for k in free if kinds[k] == "clock" and "hour" not in parts]:
        parts["clock"] = clocks[0]
    return _of_parts("dated", parts)


def _guessed(survey: Survey, free: list[int], options: Options) -> Timing | None:
    labels, kinds = survey.names, survey.kinds
    present = [k for k in free if kinds[k] != "missing"]
    numeric = [k for k in free if kinds[k] == "number"]

    def runs_as_time(k: int) -> bool:
        return names.maybe_time(labels[k]) and (
            survey.one_way(k) or survey.even(k, ranked=True) or survey.straight(k)
        )

    # Lazily, and in this order: a wide table has too many columns to examine each in full.
    tests = [
        (present, lambda k: kinds[k] in ("date", "clock")),
        (numeric + present, lambda k: names.surely_time(labels[k]) and not survey.is_date(k)),
        (numeric, survey.is_packed),
        (numeric, runs_as_time),
        (
            numeric[:2] + [k for k in numeric[-1:] if not labels[k]],
            lambda k: not survey.counts(k) and survey.even(k),
        ),
        (numeric, lambda k: k == survey.frame),
        (numeric, survey.counts),
    ]
    for candidates, test in tests:
        for k in filter(test, candidates):
            # The only column of numbers holds the values, unless they may have been taken for text.
            if numeric == [k] and not options.columns and "text" not in kinds:
                continue
            parts = named_parts(labels, survey.table.head, numeric)
            if k in parts.values() and (timing := _undated(parts)):
                return timing
            timing = _single(survey, k, options)
            is_counter = not timing.layout and survey.counts(k)
            return timing._replace(kind="counter") if is_counter else timing
    return None


def _undated(parts: dict[str, int]) -> Timing | None:
    """Such as day and hour, or hour, minute and second."""
    if len(parts) < 2 or parts.keys() & {"year", "month"} or not parts.keys() & {"hour", "hhmm"}:
        return None
    return _of_parts("elapsed" if "yearday" in parts else "clock", parts)


def _named(survey: Survey, columns: list[int], options: Options) -> Timing:
    first, kinds = columns[0], survey.kinds
    if len(columns) == 1:
        # Frames beside a dt are counted, not timed; so is an index that the file has named.
        is_stated = options.dt is not None or (options.time is None and not survey.table.runs)
        is_counter = is_stated and survey.counts(first) and not survey.is_packed(first)
        return Timing("counter", (first,)) if is_counter else _single(survey, first, options)
    by_name = named_parts(survey.names, survey.table.head, columns)
    if len(by_name) == len(columns) and "year" in by_name:
        return _of_parts("dated", by_name)
    if len(by_name) == len(columns) and (timing := _undated(by_name)):
        return timing
    packing = survey.layout(first)
    if kinds[first] == "number" and not packing:
        second = pd.to_numeric(survey.table.head[columns[1]], errors="coerce")
        layout: tuple[str, ...] = BY_YEARDAY if second.max() > 12 else CALENDAR
    elif kinds[columns[1]] == "number":
        layout = ("date", *CALENDAR[3:])
    else:
        layout = ("date", "clock", "half")
    if len(columns) > len(layout):
        raise InputError(f"time has too many columns; they are taken as {listed(layout)}")
    parts = dict(zip(layout, columns, strict=False))
    if parts.get("hour") == columns[-1]:
        last = columns[-1]
        parts[hour_part(survey.table.head[last], survey.names[last])] = parts.pop("hour")
    return _of_parts("dated", parts)._replace(layout=packing)


def _single(survey: Survey, k: int, options: Options) -> Timing:
    table, kind = survey.table, survey.kinds[k]
    if table.head[k].dtype.kind == "m":
        return Timing("elapsed", (k,))
    if epoch := table.facts[k].epoch:
        return Timing("dated", (k,), ("since",)) if epoch.calendar else Timing("number", (k,))
    layout = survey.two_fields(k) if kind == "clock" else survey.layout(k)
    if layout and packed.is_clock(layout):
        return Timing("clock", (k,), layout=layout)
    if layout or options.time_format or kind == "date":
        return Timing("dated", (k,), ("date",), layout)
    if kind == "text":
        raise InputError(
            f"{table.title(k)} holds times such as {quoted(table.head[k].dropna().iloc[0])} in no "
            f"known layout; give it with {option('time_format')}, or ignore them with "
            f"{option('time', False)} and dt"
        )
    return Timing("clock" if kind == "clock" else "number", (k,))


def _with_time_of_day(survey: Survey, date: int, free: list[int]) -> Timing:
    parts, rows, head, kinds = {"date": date}, survey.rows, survey.table.head, survey.kinds
    text = as_text(rows[date])
    midnight = text.str.contains(r"[ T]0?0:00(?::00)?$")
    has_clock = (text.str.contains(r"[ T_]\d+:\d\d") & ~midnight).any()
    clocks = [k for k in free if kinds[k] == "clock"]
    numeric = [k for k in free if kinds[k] == "number" and k != date]
    named = named_parts(survey.names, head, numeric)
    repeats = rows[date].duplicated().any()
    if clocks and not has_clock and (repeats or abs(clocks[0] - date) == 1):
        parts["clock"] = clock = min(clocks, key=lambda k: (k < date, abs(k - date)))
        if clock + 1 in free and str(rows[clock + 1].iloc[0]).upper() in ("AM", "PM"):
            parts["half"] = clock + 1
    elif repeats and not has_clock:
        after = date + 1
        is_time = after in numeric and (
            not survey.names[after] or names.surely_time(survey.names[after])
        )
        hour = next((named[part] for part in ("hour", "hhmm", "hhmmss") if part in named), None)
        if hour is None:
            hour = next((k for k in numeric if survey.is_packed(k) and not survey.is_date(k)), None)
        if hour is None and is_time and survey.one_way(after):
            if _is_elapsed(head[after]):
                return Timing("number", (after,))
            hour = after
        if hour is not None:
            parts[_part_of_day(survey, hour)] = hour
        parts |= {part: named[part] for part in ("minute", "second") if part in named}
    if repeats and "millisecond" in named:
        parts["millisecond"] = named["millisecond"]
    return _of_parts("dated", parts)


def _is_elapsed(cells: pd.Series) -> bool:
    """Whether numbers beside a date never start anew, and are not the whole hours of one day."""
    numbers = pd.to_numeric(cells, errors="coerce").dropna()
    return numbers.is_monotonic_increasing and not numbers.isin(range(25)).all()


def _part_of_day(survey: Survey, k: int) -> str:
    """What a column of numbers beside a date holds: packed times, or a count of some unit."""
    cells, name = survey.table.head[k], survey.names[k]
    part, unit = hour_part(cells, name), survey.table.facts[k].stated_unit or names.unit_of(name)
    counted = {"min": "minute", "s": "second", "ms": "millisecond"}.get(unit or "")
    if counted and (part == "hour" or not survey.is_packed(k)) and "hhmm" not in names.folded(name):
        return counted
    if part == "hour" and unit != "h" and pd.to_numeric(cells, errors="coerce").max() > 24:
        raise InputError(
            f"{survey.table.title(k)} counts beyond 24, so it holds no hour of the date; state its "
            f'unit in the header, as in "time (s)", or take it alone with {option("time")}'
        )
    return part
