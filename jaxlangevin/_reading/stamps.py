"""Dates and times of day in text: the format of a cell is worked out here, and pandas parses."""

import re

import numpy as np
import pandas as pd

from .._base.errors import InputError, option, quoted
from .cells import CLOCK, MONTH, Place, as_text
from .options import Options

_NUMERIC_DATE = re.compile(r"(?<![\d:])(\d{1,2})([-/. ])(\d{1,2})\2(\d{4}|\d\d)(?![\d:])")
_SUMMER = r"(?:CEST|EEST|WEST|BST|MESZ|[A-Z]{1,2}DT)$"
_MOST_FORMATS = 12


class MonthFirst(Exception):
    """A date cannot have its day first, so the record must be read again with the month first."""


class Stamps:
    """Parses the blocks of a record, and remembers whether they settled day and month."""

    def __init__(self, options: Options, dayfirst: bool) -> None:
        self._options, self._dayfirst = options, dayfirst
        self._example: tuple[str, str] | None = None
        self._days: set[pd.Timestamp] = set()
        self._settled = False
        self.zoned = False

    def parse(self, cells: pd.Series, place: Place) -> pd.Series:
        """Stamps without a zone, in UTC if the cells state theirs; NaT for an empty cell."""
        if cells.dtype.kind == "M":
            self.zoned = getattr(cells.dtype, "tz", None) is not None
            return pd.to_datetime(cells, utc=True).dt.tz_localize(None)
        text = as_text(cells.astype("Int64") if cells.dtype.kind == "f" else cells)
        present = (text != "").to_numpy()
        stamps = pd.Series(pd.NaT, index=cells.index, dtype="datetime64[us]")
        if not present.any():
            return stamps
        first = text.iloc[int(present.argmax())]
        if self._options.time_format:
            stamps = _strptime(text, self._options.time_format)
            self.zoned = "%z" in self._options.time_format.lower()
        else:
            stamps = self._parse_any(text, first)
            self.zoned = bool(re.search(r":\d\d.*([-+]\d\d:?(\d\d)?|[ZT]|MES?Z)$", first))
        failed = present & stamps.isna().to_numpy()
        ordered = None if self._options.time_format else _NUMERIC_DATE.search(first)
        if failed.any():
            at = int(failed.argmax())
            if ordered and self._dayfirst and self._options.dayfirst is None:
                other = _NUMERIC_DATE.search(text.iloc[at])
                if other and int(other[3]) > 12 >= int(other[1]) and not self._saw_late_day(stamps):
                    raise MonthFirst
            order = f" with the {'day' if self._dayfirst else 'month'} first" if ordered else ""
            raise InputError(
                f"{place(at)}: {quoted(text.iloc[at])} cannot be read as a time{order}; correct "
                f"the row, or give the layout with {option('time_format')}"
            )
        if ordered:
            self._example = self._example or (place(int(present.argmax())), first)
            self._settled = self._saw_late_day(stamps)
            if len(self._days) < 1000:
                self._days.update(stamps.dropna().dt.normalize().unique())
        return stamps

    def _saw_late_day(self, stamps: pd.Series) -> bool:
        # A zone's offset can move the 12th to the 13th, or the 1st to the month before.
        days = stamps.dt.day
        return self._settled or bool((days.between(14, 27) if self.zoned else days > 12).any())

    def _parse_any(self, text: pd.Series, first: str) -> pd.Series:
        shift = pd.Series(pd.Timedelta(0), index=text.index)
        if re.search(r"\d ?[A-Z]{3,4}$", first):
            # Only differences of times matter, so a zone's name counts only for its summer hour.
            shift -= text.str.contains(_SUMMER).astype(int) * pd.Timedelta(hours=1)
            text = text.str.replace(r" ?[A-Z]{3,4}$", "", regex=True)
        stamps = pd.Series(pd.NaT, index=text.index, dtype="datetime64[us]")
        todo = text[text.str.contains(r"\d")]
        # One column may hold several formats: loggers leave out a fraction or a clock of zero.
        for attempt in range(_MOST_FORMATS):
            if todo.empty:
                break
            if attempt == 1:
                late = todo.str.contains(r"[ T]24:00(?::00)?$")
                shift += late.astype(int).reindex(text.index, fill_value=0) * pd.Timedelta(days=1)
                todo = todo.str.replace(r"([ T])24(:00(?::00)?)$", r"\g<1>00\2", regex=True)
                todo = todo.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
            parsed = _strptime(todo, _format_of(todo.iloc[0], self._dayfirst))
            if parsed.notna().any():
                stamps = parsed.reindex(text.index).fillna(stamps)
            elif attempt:
                break
            todo = todo[parsed.isna()]
        return stamps + shift.dt.as_unit("s")  # nanoseconds would not reach back before 1677

    def verdict(self) -> list[str]:
        """Notes on the order of day and month, once every block is parsed; or its refusal."""
        if self._example is None or self._options.dayfirst is not None:
            return []
        place, cell = self._example
        found = _NUMERIC_DATE.search(cell)
        assert found is not None
        days = np.array(sorted(self._days), dtype="datetime64[D]")
        if len(found[4]) == 2 and len(days) > 1 and np.median(np.diff(days).astype(int)) > 300:
            raise InputError(
                f"{place}: in dates such as {quoted(cell)} the year may come first or last; give "
                f"the layout with {option('time_format')}"
            )
        if self._settled or not self._dayfirst or len(days) == 1:
            return []
        if found[2] == ".":
            return [f"Dates such as {quoted(cell)} were read with the day first."]
        raise InputError(
            f"{place}: dates such as {quoted(cell)} may have the day or the month first; say "
            f"which with {option('dayfirst', True)} or {option('dayfirst', False)}"
        )


def _strptime(text: pd.Series, layout: str) -> pd.Series:
    try:
        return pd.to_datetime(text, format=layout, utc=True, errors="coerce").dt.tz_localize(None)
    except (ValueError, re.error) as error:
        raise InputError(f"times cannot be read as {quoted(layout)}: {error}") from None


def _format_of(cell: str, dayfirst: bool) -> str:
    """The strptime format of one cell. What is not recognised stays in it as a literal."""
    twelve = re.search(r"(?<![a-z])[ap]m\b", cell, re.I)
    if re.match(r"\d{4}([-/.]\d|\d{4}(T| |$))", cell) and not twelve:
        return "ISO8601"
    if cell.isdecimal():
        return "%Y%m%d%H%M%S"[: len(cell) - 2]

    def clock(found: re.Match[str]) -> str:
        fields = ["%I" if twelve else "%H", "%M", "%S"][: found[0].count(":") + 1]
        return ":".join(fields) + "".join(f"{mark}%f" for mark in ".," if mark in found[0])

    def date(found: re.Match[str]) -> str:
        order = ["%d", "%m"] if dayfirst else ["%m", "%d"]
        return found[2].join([*order, "%Y" if len(found[4]) == 4 else "%y"])

    layout = re.sub(CLOCK, clock, cell.replace("%", "%%"), count=1)
    layout = re.sub(r"(%[MSf] ?)[ap]m\b", r"\1%p", layout, flags=re.I)
    layout = re.sub(r"(%[MSfp] ?)(Z|[-+]\d\d:?\d\d)$", r"\1%z", layout)
    layout = re.sub(r"^\d{4}([-/. ])\d{1,2}\1\d{1,2}", r"%Y\1%m\1%d", layout)
    layout = _NUMERIC_DATE.sub(date, layout, count=1)
    layout = re.sub(MONTH, lambda name: "%b" if len(name[0]) == 3 else "%B", layout, flags=re.I)
    layout = re.sub(r"^[A-Za-z]{3,9}", lambda name: "%a" if len(name[0]) == 3 else "%A", layout)
    layout = re.sub(r"\d{4}", "%Y", layout, count=1)
    return re.sub(r"\d\d", "%y", re.sub(r"\d{1,2}", "%d", layout, count=1), count=1)


def time_of_day(cells: pd.Series, place: Place, two_fields: str | None = None) -> pd.Series:
    """Spans such as 12:45:00.05, 1:05 PM, 36:00:00 or (minutes and seconds) 45:00.5.

    45:00 is hours and minutes, unless `two_fields` is "%M:%S".
    """
    if cells.dtype.kind == "m":
        return cells
    text = as_text(cells)
    clean = text.str.replace(r"(\d),(\d)", r"\1.\2", regex=True)
    fraction = r"(?:\.\d+)?" if two_fields == "%M:%S" else r"\.\d+"
    clean = clean.str.replace(rf"^(\d+:\d\d{fraction})$", r"0:\1", regex=True)
    clean = clean.str.replace(r"^(\d+:\d\d)( ?[AaPp][Mm])?$", r"\1:00\2", regex=True)
    plain = clean.str.fullmatch(r"(\d+ days?,? )?\d+:\d+:\d\d(\.\d+)?")
    spans = pd.to_timedelta(clean.where(plain), errors="coerce")
    rest = ~plain & (text != "")
    if rest.any():
        dated = Stamps(Options(), True)._parse_any("2000-01-01 " + clean[rest], clean[rest].iloc[0])
        spans = (dated - pd.Timestamp("2000-01-01")).reindex(text.index).fillna(spans)
    failed = ((text != "") & spans.isna()).to_numpy()
    if failed.any():
        at = int(failed.argmax())
        raise InputError(f"{place(at)}: {quoted(text.iloc[at])} cannot be read as a time of day")
    return spans
