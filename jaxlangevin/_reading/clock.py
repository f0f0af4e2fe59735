"""The time columns of a record become one number a row: the time since its first row."""

from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from .._base.errors import InputError, option, quoted
from .._base.units import SECONDS, unit_named
from .._series import names, packed
from .._series.dates import DAY, HOUR, Numbers, days_of, unwrapped
from .cells import Place, as_numbers, as_text, exact_numbers
from .options import Options
from .split_dates import PART_SECONDS, seconds_of
from .stamps import Stamps, time_of_day
from .table import Epoch, Table
from .timing import Timing

_SECOND = pd.Timedelta(seconds=1)
_EPOCHS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Clock:
    """Shared by the blocks and files of one record, so that their times have one origin and unit.

    That unit is the second, except that a column of plain numbers keeps its own.
    """

    def __init__(self, options: Options, dayfirst: bool) -> None:
        self._options = options
        self.stamps = Stamps(options, dayfirst)
        self.unit: str | None = None
        self.origin: Fraction | None = None
        self._last: float | None = None
        self._is_span = False
        self._falls: bool | None = None
        self._repeated_hour: dict[Any, tuple[Any, bool]] = {}

    def times(self, block: pd.DataFrame, table: Table, timing: Timing, place: Place) -> np.ndarray:
        """NaN where the time is missing."""
        cells = block[timing.columns[0]]
        if timing.kind in ("number", "counter") or timing.parts == ("since",):
            return self._numbered(cells, table, timing, place)
        self.unit = "s"
        if timing.kind == "dated":
            stamps = self._dated(block, table, timing, place)
            if self._options.timezone and not self.stamps.zoned:
                stamps = self._in_utc(stamps, place)
            ticks = pd.Series(stamps.to_numpy().view(np.int64), dtype="Int64")
            tick = SECONDS[str(unit_named(stamps.dt.unit))]
            return self._since_origin(ticks.mask(stamps.isna().to_numpy()), tick, Fraction(0))
        if timing.layout and packed.is_layout(timing.layout):
            return self._unpacked(cells, table, timing.layout, place)
        if timing.parts:
            seconds = seconds_of(_numbers(block, table, timing, place))
        else:
            spans = time_of_day(cells, place, timing.layout)
            seconds = (spans / _SECOND).to_numpy(np.float64, na_value=np.nan)
        if timing.kind != "clock":
            return seconds
        return self._unwrapped(seconds, HOUR if timing.layout == "%M:%S" else DAY)

    def _numbered(self, cells: pd.Series, table: Table, timing: Timing, place: Place) -> np.ndarray:
        if cells.dtype.kind not in "iu":
            plain = Options(decimal=self._options.decimal)
            numbers = as_numbers(cells, table.decimal, plain, place)
            cells = pd.Series(np.where(np.isinf(numbers), np.nan, numbers))
        k, given = timing.columns[0], self._options.time_unit
        facts, scale = table.facts[k], Fraction(1)
        if timing.kind == "counter":
            return self._since_origin(cells, scale, Fraction(0))
        unit = given or facts.stated_unit or names.unit_of(table.names[k])
        if self.origin is None:
            self.unit = "s" if given or timing.kind == "dated" else unit
            if not unit:
                table.notes += _epoch_notes(cells, table.title(k))
        if not (unit and self.unit):
            return self._since_origin(cells, scale, Fraction(0))
        size, origin, _ = facts.epoch or Epoch(SECONDS[unit], Fraction(0))
        return self._since_origin(cells, size / SECONDS[self.unit], origin / SECONDS[self.unit])

    def _since_origin(self, numbers: pd.Series, scale: Fraction, zero: Fraction) -> np.ndarray:
        """The times zero + scale · numbers, less the record's first."""
        if numbers.isna().all():
            return np.full(len(numbers), np.nan)
        if self.origin is None:
            self.origin = zero + scale * Fraction(numbers.dropna().iloc[0].item())
        offset = (self.origin - zero) / scale
        # Nanoseconds since 1970 are too many for a float, so integers are subtracted as such.
        near = float(offset) if numbers.dtype.kind == "f" else round(offset)
        numbers = numbers if numbers.dtype.kind == "f" else numbers.astype("Int64")
        remainder = float(offset - Fraction(near))
        since = (numbers - near).to_numpy(np.float64, na_value=np.nan) - remainder
        return since if scale == 1 else since * float(scale.numerator) / float(scale.denominator)

    def _unwrapped(self, seconds: np.ndarray, period: float | None) -> np.ndarray:
        """Carried on past midnight, or past the end of whatever `period` the clock has."""
        if period in (HOUR, DAY):
            self._is_span |= bool((seconds > period).any())  # 25:00 is no time of day
        if not self._is_span and not np.isnan(seconds).all():
            seconds = unwrapped(seconds, period, self._last)
            self._last = float(seconds[~np.isnan(seconds)][-1])
        return seconds

    def _unpacked(self, cells: pd.Series, table: Table, layout: str, place: Place) -> np.ndarray:
        numbers = exact_numbers(cells, table.decimal, place)
        seconds = packed.unpacked(numbers, layout)
        if (failed := np.isnan(seconds) & ~np.isnan(numbers)).any():
            at = int(failed.argmax())
            raise InputError(
                f"{place(at)}: {quoted(cells.iloc[at])} cannot be read as a time of the form "
                f"{packed.spelling(layout)}; correct the row, or give the layout with "
                f"{option('time_format')}"
            )
        return self._unwrapped(seconds, packed.period_of(layout))

    def _dated(self, block: pd.DataFrame, table: Table, timing: Timing, place: Place) -> pd.Series:
        cells = dict(zip(timing.parts, (block[k] for k in timing.columns), strict=True))
        if self._options.time_format and len(cells) > 1 and not timing.layout:
            return self.stamps.parse(
                _joined(list(cells.values()), self._options.time_format), place
            )
        numbers = _numbers(block, table, timing, place)
        if timing.layout:
            seconds = self._unpacked(cells["date"], table, timing.layout, place)
            stamps = pd.Series(np.rint(1e6 * seconds).astype("datetime64[us]"), block.index)
        elif "date" in cells:
            stamps = self.stamps.parse(cells["date"], place)
        else:
            stamps = _calendar(numbers, block.index, place)
        if "clock" in cells:
            clock = cells["clock"]
            if "half" in cells:
                clock = as_text(clock) + " " + as_text(cells["half"])
            name = table.names[timing.columns[timing.parts.index("clock")]]
            stamps = stamps + time_of_day(clock, place, names.two_fields(name))
        if numbers.keys() & PART_SECONDS.keys():
            stamps = stamps + pd.to_timedelta(np.rint(1e6 * seconds_of(numbers)), unit="us")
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


def _joined(columns: list[pd.Series], time_format: str) -> pd.Series:
    """One text for each row, in which packed numbers have their zeros in front again."""
    texts = [
        as_text(column.astype("Int64") if column.dtype.kind == "f" else column)
        for column in columns
    ]
    layouts = time_format.split()
    if len(layouts) == len(texts):
        for k, layout in enumerate(layouts):
            if packed.is_layout(layout):
                texts[k] = texts[k].str.zfill(packed.digits(layout)).mask(texts[k] == "", "")
    return texts[0].str.cat(texts[1:], sep=" ")


def _numbers(block: pd.DataFrame, table: Table, timing: Timing, place: Place) -> Numbers:
    return {
        part: as_numbers(block[k], table.decimal, Options(), place)
        for part, k in zip(timing.parts, timing.columns, strict=True)
        if part not in ("date", "clock", "half")
    }


def _calendar(numbers: Numbers, index: pd.Index, place: Place) -> pd.Series:
    days = days_of(numbers)
    named = {part: numbers[part] for part in ("year", "month", "day") if part in numbers}
    if (failed := np.isnat(days) & ~np.isnan([*named.values()]).any(axis=0)).any():
        at = int(failed.argmax())
        shown = ", ".join(f"{part} {values[at]:g}" for part, values in named.items())
        raise InputError(f"{place(at)}: there is no date with {shown}")
    return pd.Series(days.astype("datetime64[us]"), index)


def _epoch_notes(numbers: pd.Series, title: str) -> list[str]:
    """For numbers that, as a time since 1970, fall between 1973 and 2096."""
    first = float(numbers.dropna().iloc[0]) if numbers.notna().any() else 0
    return [
        f"The times in {title} look like {unit} since 1970, from "
        f"{np.datetime64(int(first / ticks), 's').astype('datetime64[D]')} on. If they are, "
        f"{option('time_unit', unit)} gives all times in seconds."
        for unit, ticks in _EPOCHS.items()
        if 1e8 <= first / ticks < 4e9
    ]
