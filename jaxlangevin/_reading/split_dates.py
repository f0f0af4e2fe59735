"""Dates and times of day that are split over columns of numbers: which is which, and their sum."""

import re

import numpy as np
import pandas as pd

from .._series import names
from .._series.dates import Numbers, days_of

CALENDAR = ("year", "month", "day", "hour", "minute", "second", "millisecond")
BY_YEARDAY = ("year", "yearday", *CALENDAR[3:])
PART_SECONDS = {"yearday": 86_400, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
PART_SECONDS |= {"hhmm": 60, "hhmmss": 1}
_RANGES = {"year": (0, 2300), "month": (1, 12), "day": (1, 31), "yearday": (1, 366)}
_RANGES |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 60), "millisecond": (0, 999)}


def seconds_of(numbers: Numbers) -> np.ndarray:
    """The time since the day, or the year, began. Hour 24 is the next day's 0."""
    total = np.zeros(len(next(iter(numbers.values()))))
    for part in filter(numbers.__contains__, PART_SECONDS):
        values = numbers[part] - (part == "yearday")
        if part in ("hhmm", "hhmmss"):
            values = values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100
        total += values * PART_SECONDS[part]
    return total


def hour_part(cells: pd.Series, name: str = "") -> str:
    """What a column holds that counts through the day: 13, 1330 or 133000."""
    if spelled := re.search("hhmm(ss)?", names.folded(name)):
        return spelled[0]
    top = (values := pd.to_numeric(cells, errors="coerce")).max()
    if not top > 24 or (values % 100 >= 60).any():
        return "hour"
    return "hhmm" if top <= 2400 and not (values % 1).any() else "hhmmss"


def named_parts(labels: list[str], head: pd.DataFrame, columns: list[int]) -> dict[str, int]:
    """Columns named as parts of a date. Of two "mm" the first is the month."""
    parts: dict[str, int] = {}
    for k in columns:
        stem = names.stem(labels[k])
        for part, spellings in names.PARTS.items():
            # Without an hour, "min" is a minimum and "mm" a length.
            is_stray = part == "minute" and "hour" not in parts
            if stem in spellings and part not in parts and not is_stray:
                parts[part] = k
                break
    if "month" in parts and "day" in parts:
        parts.pop("yearday", None)
    elif "month" not in parts and "day" in parts:
        parts.setdefault("yearday", parts.pop("day"))
    elif "yearday" in parts:
        parts.pop("month", None)
    if "hour" in parts and "minute" not in parts and len(parts) > 1:
        k = parts.pop("hour")
        parts[hour_part(head[k], labels[k])] = k
    return parts


def bare_parts(head: pd.DataFrame, columns: list[int]) -> dict[str, int]:
    """The fewest neighbouring `columns` that, as a year and its parts, give evenly rising times."""
    best: tuple[float, dict[str, int]] = (0.8, {})
    for first in columns[:3]:
        for layout in (CALENDAR, BY_YEARDAY):
            parts, numbers = {}, {}
            for k, part in enumerate(layout, first):
                if k not in columns or head[k].dtype.kind not in "fiu":
                    break
                values, (low, high) = head[k].to_numpy(np.float64), _RANGES[part]
                if part == "hour" and (part := hour_part(head[k])) != "hour":
                    high = 240_000
                if not ((values >= low) & (values <= high) & (values % 1 == 0)).all():
                    break
                parts[part], numbers[part] = k, values
                if (share := _even_share(numbers)) > best[0]:
                    best = share, dict(parts)
    return best[1]


def _even_share(numbers: Numbers) -> float:
    """Of the steps, if the times run one way, and the parts could hardly be anything else."""
    year, days = numbers["year"], days_of(numbers)
    is_plain = year.min() >= 1600 or (year.max() < 100 and "day" in numbers and len(year) > 40)
    if len(numbers) < 2 or len(year) < 5 or not is_plain or np.isnat(days).any():
        return 0
    steps = np.diff(86_400 * days.astype(np.int64) + seconds_of(numbers))
    if not (usual := np.median(steps)):
        return 0
    return float(np.mean(np.abs(steps / usual - 1) < 0.15))
