"""The time columns of a record become one number a row: the time since its first row."""

from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from .._base.errors import InputError, option, quoted
from .._base.units import SECONDS, unit_named
from .._series import names
from .cells import Place, as_numbers, as_text
from .options import Options
from .split_dates import PART_SECONDS, Numbers, days_of, seconds_of
from .stamps import Stamps, time_of_day
from .table import Epoch, Table
from .timing import Timing

_SECOND = pd.Timedelta(seconds=1)
_DAY = 86_400.0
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
        if timing.parts:
            seconds = seconds_of(_numbers(block, table, timing, place))
        else:
            seconds = (time_of_day(cells, place) / _SECOND).to_numpy(np.float64, na_value=np.nan)
        return self._unwrapped(seconds.copy()) if timing.kind == "clock" else seconds

    def _numbered(self, cells: pd.Series, table: Table, timing: Timing, place: Place) -> np.ndarray:
        if cells.dtype.kind not in "iu":
            plain = Options(decimal=self._options.decimal)
            numbers = as_numbers(cells, table.decimal, plain, place)
            cells = pd.Series(np.where(np.isinf(numbers), np.nan, numbers))
        k, given = timing.columns[0], self._options.time_unit
        facts, scale = table.facts[k], Fraction(1)
        if timing.kind == "counter":
            return self._since_origin(cells, scale, Fraction(0))
        unit = given or facts.own_unit or names.unit_of(table.names[k])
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
        own = (self.origin - zero) / scale
        # Nanoseconds since 1970 are too many for a float, so integers are subtracted as such.
        near = float(own) if numbers.dtype.kind == "f" else round(own)
        numbers = numbers if numbers.dtype.kind == "f" else numbers.astype("Int64")
        since = (numbers - near).to_numpy(np.float64, na_value=np.nan) - float(own - Fraction(near))
        return since if scale == 1 else since * float(scale.numerator) / float(scale.denominator)

    def _unwrapped(self, seconds: np.ndarray) -> np.ndarray:
        """Times of day, carried on past midnight."""
        present = ~np.isnan(seconds)
        self._is_span |= bool((seconds[present] > _DAY).any())  # 25:00 is no time of day
        if present.any() and not self._is_span:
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
        numbers = _numbers(block, table, timing, place)
        if "date" in cells:
            stamps = self.stamps.parse(cells["date"], place)
        else:
            stamps = _calendar(numbers, block.index, place)
        if "clock" in cells:
            clock = cells["clock"]
            if "half" in cells:
                clock = as_text(clock) + " " + as_text(cells["half"])
            stamps = stamps + time_of_day(clock, place)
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
