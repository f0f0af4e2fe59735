"""The time columns of a record become one number a row: the time since its first row."""

from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from .._base.errors import InputError, option, quoted
from .cells import Place, as_numbers, as_text
from .options import Options
from .stamps import Stamps, time_of_day
from .table import Table
from .timing import Timing

_SECOND = pd.Timedelta(seconds=1)
_DAY = 86_400.0
_PART_SECONDS = {"yearday": _DAY, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}


class Clock:
    """Shared by the blocks and files of one record, so that their times have one origin.

    Times are in seconds, except that a column of plain numbers keeps its own unit.
    """

    def __init__(self, options: Options, dayfirst: bool) -> None:
        self._options = options
        self.stamps = Stamps(options, dayfirst)
        self._origin: Any = None
        self._last: float | None = None
        self._falls: bool | None = None
        self._repeated_hour: dict[Any, tuple[Any, bool]] = {}

    def times(self, block: pd.DataFrame, table: Table, timing: Timing, place: Place) -> np.ndarray:
        """NaN where the time is missing."""
        cells = block[timing.columns[0]]
        if timing.kind in ("number", "counter"):
            return self._since_origin(cells, table, place)
        if timing.kind == "clock":
            spans = time_of_day(cells, place) / _SECOND
            return self._unwrapped(spans.to_numpy(np.float64, na_value=np.nan, copy=True))
        if timing.kind == "elapsed":
            return (cells / _SECOND).to_numpy(np.float64, na_value=np.nan)
        stamps = self._dated(block, table, timing, place)
        if self._options.timezone and not self.stamps.zoned:
            stamps = self._in_utc(stamps, place)
        if stamps.isna().all():
            return np.full(len(stamps), np.nan)
        if self._origin is None:
            self._origin = stamps.dropna().iloc[0]
        return ((stamps - self._origin) / _SECOND).to_numpy(np.float64, na_value=np.nan)

    def _since_origin(self, cells: pd.Series, table: Table, place: Place) -> np.ndarray:
        # Nanoseconds since 1970 are too many for a float, so integers are subtracted as such.
        if cells.dtype.kind in "iu" and not cells.hasnans:
            numbers = cells.to_numpy(np.int64)
        else:
            numbers = as_numbers(
                cells, table.decimal, Options(decimal=self._options.decimal), place
            )
            numbers[np.isinf(numbers)] = np.nan
        if self._origin is None and not np.isnan(numbers).all():
            self._origin = numbers[~np.isnan(numbers)][0]
        return (numbers - (self._origin or 0)).astype(np.float64)

    def _unwrapped(self, seconds: np.ndarray) -> np.ndarray:
        """Times of day, carried on past midnight."""
        present = ~np.isnan(seconds)
        if present.any():
            known = seconds[present]
            before = known[0] if self._last is None else self._last
            turns = np.rint(np.diff(known, prepend=before) / _DAY)
            # Only a jump of nearly a whole day is midnight; any other is a gap or a fault.
            turns[np.abs(np.diff(known, prepend=before) - turns * _DAY) > _DAY / 8] = 0
            seconds[present] = known - _DAY * np.cumsum(turns)
            self._last = float(seconds[present][-1])
        return seconds

    def _dated(self, block: pd.DataFrame, table: Table, timing: Timing, place: Place) -> pd.Series:
        cells = dict(zip(timing.parts, (block[k] for k in timing.columns), strict=True))
        if self._options.time_format and len(cells) > 1:
            texts = [
                as_text(c.astype("Int64") if c.dtype.kind == "f" else c) for c in cells.values()
            ]
            return self.stamps.parse(texts[0].str.cat(texts[1:], sep=" "), place)
        numbers = {
            part: as_numbers(column, table.decimal, Options(), place)
            for part, column in cells.items()
            if part not in ("date", "clock", "half")
        }
        if "date" in cells:
            stamps = self.stamps.parse(cells["date"], place)
        else:
            stamps = _calendar(numbers, block.index, place)
        if "clock" in cells:
            clock = cells["clock"]
            if "half" in cells:
                clock = as_text(clock) + " " + as_text(cells["half"])
            stamps = stamps + time_of_day(clock, place)
        if "yearday" in numbers:
            numbers["yearday"] -= 1
        for part in _PART_SECONDS.keys() & numbers.keys():
            micro = np.rint(numbers[part] * _PART_SECONDS[part] * 1e6)
            stamps = stamps + pd.to_timedelta(micro, unit="us")
        return stamps

    def _in_utc(self, stamps: pd.Series, place: Place) -> pd.Series:
        """Local stamps in UTC. In the hour that comes twice, the order of rows tells which."""
        zone, local = ZoneInfo(str(self._options.timezone)), pd.DatetimeIndex(stamps)
        early, late = (
            local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
            .tz_convert(None)
            .to_numpy(copy=True)
            for summer in (True, False)
        )
        skipped = np.isnat(early) & local.notna()
        if skipped.any():
            at = int(skipped.argmax())
            raise InputError(
                f"{place(at)}: {quoted(local[at])} does not exist in {zone}, whose clocks skip "
                f"that hour; if the logger ignores summer time, leave out {option('timezone')}"
            )
        if self._falls is None:
            self._falls = bool(stamps.diff().median() < pd.Timedelta(0))
        first, second = (late, early) if self._falls else (early, late)
        for at in np.flatnonzero((early != late) & local.notna()).tolist():
            now = local[at]
            last, turned = self._repeated_hour.get(now.date(), (None, False))
            if last is not None:
                turned = turned or (now >= last if self._falls else now <= last)
            self._repeated_hour[now.date()] = now, turned
            first[at] = second[at] if turned else first[at]
        return pd.Series(first, index=stamps.index)


def _calendar(numbers: dict[str, np.ndarray], index: pd.Index, place: Place) -> pd.Series:
    year = numbers["year"]
    year = year + np.where(year < 69, 2000, np.where(year < 100, 1900, 0))
    parts = {"year": year, "month": numbers.get("month", 1), "day": numbers.get("day", 1)}
    frame = pd.DataFrame(parts, index=index)
    whole = frame.dropna()
    stamps = pd.to_datetime(whole, errors="coerce").reindex(index)
    failed = (stamps.isna() & frame.notna().all(axis=1)).to_numpy()
    if failed.any():
        at = int(failed.argmax())
        shown = ", ".join(f"{part} {value:g}" for part, value in frame.iloc[at].items())
        raise InputError(f"{place(at)}: there is no date with {shown}")
    return stamps
