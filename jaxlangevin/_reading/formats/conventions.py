"""What the CF conventions say of a variable: which of its numbers count, and what time they are."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from fractions import Fraction
from typing import Any

import numpy as np

from ..._base.errors import quoted
from ..._base.units import SECONDS, unit_named
from ..._series import names as naming
from ..._series.containers import as_float
from ..table import Epoch, Facts

Attributes = Mapping[str, Any]

DATASET_FILL = "fill value of the dataset"
_FLOAT_FILL = 9.969209968386869e36
"""What NetCDF leaves in unwritten floats. Its marks for integers are ordinary numbers elsewhere."""
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366}
_SAME_CALENDARS = {"365_day": "noleap", "366_day": "all_leap"}


def text_of(attributes: Attributes, key: str) -> str:
    value = next(iter(np.ravel(attributes.get(key, ""))), "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def numbers_of(attributes: Attributes, key: str) -> np.ndarray:
    value = np.ravel(attributes.get(key, ()))
    return value if value.dtype.kind in "fiu" else np.empty(0)


def step_of(attributes: Attributes) -> float | None:
    """The attribute `dt`. One of single precision stands for the decimal that it prints as."""
    dt = numbers_of(attributes, "dt")
    return float(str(dt[0])) if len(dt) == 1 and 0 < dt[0] < np.inf else None


def unmasked(array: np.ndarray) -> np.ndarray:
    """NaN for what is masked. Integers stay such if they can, as times need all their digits."""
    if np.ma.is_masked(array) and array.dtype.kind in "fiu":
        return as_float(array)
    return np.ma.getdata(array)


def unpacked(stored: np.ndarray, attributes: Attributes) -> np.ndarray:
    """The numbers of an HDF5 dataset, masked and scaled as its own attributes say.

    xarray's `decode_cf` would not do. It ignores a valid range and a missing value of another type,
    scales in single precision, and rounds whole numbers such as times in nanoseconds.
    """
    dtype = stored.dtype
    if dtype.kind not in "fiu":
        return stored
    array = stored
    if dtype.kind == "i" and text_of(attributes, "_Unsigned").lower() == "true":
        array = stored.view(dtype.str.replace("i", "u"))

    def marks(*keys: str) -> np.ndarray:
        """In the dataset's own type: a float64 of −77.7 equals no float32."""
        wanted = np.concatenate([numbers_of(attributes, key).astype(object) for key in keys])
        with np.errstate(all="ignore"):
            if dtype.kind == "f":
                return wanted.astype(dtype)
        return wanted % 256**dtype.itemsize if array is not stored else wanted

    absent = np.zeros(array.shape, bool)
    if dtype.kind == "f" and dtype.itemsize > 2 and "_FillValue" not in attributes:
        absent |= array == dtype.type(_FLOAT_FILL)
    for code in marks("_FillValue", "missing_value", DATASET_FILL):
        absent |= array == code
    limits = marks("valid_range")
    lows, highs = (
        (limits[:1], limits[1:]) if len(limits) == 2 else map(marks, ("valid_min", "valid_max"))
    )
    for low in lows:
        absent |= array < low
    for high in highs:
        absent |= array > high
    scale, offset = (numbers_of(attributes, key) for key in ("scale_factor", "add_offset"))
    if len(scale) or len(offset):
        array = array.astype(np.float64) * [*scale, 1][0] + [*offset, 0][0]
    return unmasked(np.ma.masked_array(array, absent))


def is_time(name: str, attributes: Attributes) -> bool:
    says = text_of(attributes, "axis") == "T" or text_of(attributes, "standard_name") == "time"
    return says or naming.surely_time(name.rpartition("/")[2])


def facts_of(attributes: Attributes, dated: bool) -> Facts:
    """With `dated`, numbers such as "hours since 2020-01-01" are stamps, and not plain numbers."""
    word, *date = re.split(r"\s+since\s+", text_of(attributes, "units"), maxsplit=1, flags=re.I)
    dt, unit = step_of(attributes), unit_named(word)
    if not unit or not date:
        return Facts(dt=dt, stated_unit=unit)
    calendar = text_of(attributes, "calendar").lower()
    calendar = _SAME_CALENDARS.get(calendar, calendar)
    size = SECONDS[unit]
    if unit in ("month", "year") and calendar in _YEAR_DAYS:
        size *= Fraction(4 * _YEAR_DAYS[calendar], 1461)
    real = calendar not in _YEAR_DAYS
    origin = _origin(date[0], calendar)
    epoch = Epoch(
        size, origin or Fraction(0), ("standard" if real else calendar) if dated else None
    )
    note = None
    if origin is None:
        note = f"The date {quoted(date[0])} was not understood, which matters only between files."
    return Facts(epoch=epoch, dt=dt, stated_unit=unit, note=note)


def _origin(date: str, calendar: str) -> Fraction | None:
    """In seconds from 1970. The calendars of the real world differ only in how they name days."""
    if calendar not in (*_YEAR_DAYS, "julian", "proleptic_gregorian"):
        calendar = "standard"
    with warnings.catch_warnings(), suppress(ImportError, ValueError, TypeError, OverflowError):
        import cftime

        warnings.simplefilter("ignore")
        date = re.sub(r"^\d+(-\d+)?$", lambda short: short[0] + "-1" * (2 - bool(short[1])), date)
        zero = cftime.num2date(
            0,
            f"seconds since {date}",
            calendar,
            has_year_zero=True if date.startswith("0000") else None,
        )
        first = cftime.datetime(1970, 1, 1, calendar=calendar, has_year_zero=zero.has_year_zero)
        span = zero - first + timedelta(days=13 * (calendar == "julian"))
        return Fraction(span // timedelta(microseconds=1), 10**6)
    return None
