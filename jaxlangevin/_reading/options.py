"""The options of `read`, checked once and in one form for the steps that use them."""

import codecs
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any
from zoneinfo import ZoneInfo

from .._base.errors import InputError, one_of, option, quoted, whole

Key = str | int

LAYOUTS = ("rows", "columns", "files", "one")


@dataclass(frozen=True)
class Options:
    columns: tuple[Key, ...] = ()
    dt: float | None = None
    time: tuple[Key, ...] | None = None  # empty: use no column as time
    time_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    reverse: bool | None = None
    missing: tuple[Any, ...] = ()
    drop: dict[Key, tuple[Any, ...]] = field(default_factory=dict)
    tracks: Key | None = None
    log: bool = False
    decimal: str | None = None
    encoding: str | None = None
    sheet: Key | None = None
    header: int | None = None  # 0: there is none
    rows: tuple[int, float] | None = None
    time_unit: str | None = None  # of plain numbers; `dt` is in seconds if this is set
    dt_in_seconds: bool = False
    uneven: bool = False

    def __post_init__(self) -> None:
        for name in ("dayfirst", "reverse"):
            one_of(name, getattr(self, name), (True, False, None))
        for name in ("log", "uneven"):
            one_of(name, getattr(self, name), (True, False))
        if self.uneven and (self.dt or self.time == ()):
            raise InputError("uneven times come from the file, so leave out dt and time=False")
        one_of("decimal", self.decimal, (".", ",", None))
        keys = {"column": self.columns, "time": self.time or (), "drop": self.drop}
        keys |= {"tracks": several(self.tracks), "sheet": several(self.sheet)}
        for name, values in keys.items():
            for key in values:
                if isinstance(key, bool) or not isinstance(key, str | Integral):
                    raise InputError(f"{name} must be a name or a position; got {key!r}")
        if not all(isinstance(code, str | Real) for code in self.missing):
            raise InputError(f"missing must be numbers or words; got {self.missing!r}")
        if self.time_format is not None and "%" not in str(self.time_format):
            raise InputError(
                f'time_format must be like "%d.%m.%Y %H:%M:%S"; got {self.time_format!r}'
            )
        if len(self.columns) > 1 and self.tracks != "columns":
            raise InputError(
                f"a series has one column; for several as tracks add "
                f"{option('tracks', 'columns')}. For fit_joint, read each alone"
            )
        if self.header and self.rows and self.header >= self.rows[0]:
            raise InputError(f"the header, line {self.header}, must stand above the rows")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except (LookupError, TypeError):
                raise InputError(
                    f"encoding {quoted(self.encoding)} is unknown; try utf-8, utf-16 or cp1252"
                ) from None
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (KeyError, OSError, TypeError, ValueError):
                raise InputError(
                    f"timezone {quoted(self.timezone)} is unknown; give one like Europe/Berlin"
                ) from None

    @property
    def id_column(self) -> Key | None:
        return None if self.tracks in LAYOUTS else self.tracks


def several(value: Any) -> tuple[Any, ...]:
    """None, one item or many, as a tuple."""
    if value is None:
        return ()
    is_many = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return tuple(value) if is_many else (value,)


def flags_to_drop(drop: Any) -> dict[Key, tuple[Any, ...]]:
    if drop is not None and not isinstance(drop, Mapping):
        raise InputError(f'drop must map a column to its flags, as {{"qc": [2, 3]}}; got {drop!r}')
    return {column: several(flags) for column, flags in (drop or {}).items()}


def as_header(header: Any) -> int | None:
    if header is None or header is False:
        return None if header is None else 0
    return whole("header, the number of a line,", header, 1)


def as_rows(rows: Any) -> tuple[int, float] | None:
    if rows is None:
        return None
    if not isinstance(rows, tuple | list) or len(rows) != 2:
        raise InputError(f"rows must be (first, last), with None for the end; got {rows!r}")
    first = whole("the first of rows, the number of a line,", rows[0], 1)
    return first, math.inf if rows[1] is None else whole("the last of rows", rows[1], first)
