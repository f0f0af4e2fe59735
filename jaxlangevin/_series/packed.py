"""Dates and times of day that are written as one number, such as 240131, 93000 or 2001.12.

Read as plain numbers, they leap wherever a field carries: from 110059 to 110100. A layout is taken
if the numbers are valid in it, and it turns most of those leaps into ordinary steps. The gaps of
true plain times fall elsewhere, and have other lengths.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._base.errors import InputError, option
from .._base.units import SECONDS
from . import names
from .dates import CENTURY, DAY, HOUR, Numbers, days_of, unwrapped


@dataclass(frozen=True)
class Field:
    """What a directive of strptime holds, how a header spells it, and its range."""

    part: str
    letters: str
    low: int
    high: int


@dataclass(frozen=True)
class Stated:
    """What the caller says of times in memory."""

    time_format: str | None = None
    time_unit: str | None = None


_FIELDS = {
    "%Y": Field("year", "yyyy", 1000, 9999),
    "%G": Field("year", "yyyy", 1000, 9999),
    "%y": Field("year", "yy", 0, 99),
    "%q": Field("quarter", "q", 1, 4),
    "%m": Field("month", "mm", 1, 12),
    "%V": Field("week", "ww", 1, 53),
    "%d": Field("day", "dd", 1, 31),
    "%j": Field("yearday", "ddd", 1, 366),
    "%H": Field("hour", "hh", 0, 24),
    "%M": Field("minute", "mm", 0, 59),
    "%S": Field("second", "ss", 0, 59),
    "%3f": Field("millisecond", "fff", 0, 999),
}
_DIRECTIVE = "|".join(_FIELDS)
_SECONDS = {"hour": HOUR, "minute": 60, "second": 1, "millisecond": 1e-3}


def _with_clocks(*dates: str) -> list[str]:
    return [date + clock for date in dates for clock in ("%H", "%H%M", "%H%M%S")]


_CALENDAR = ["%Y%m", "%Y%m%d", *_with_clocks("%Y%m%d")]
_FULL_YEAR = [*_CALENDAR, "%Y%j", "%Y.%m"]
_DAYS = ["%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y"]
_COMMON = [*_DAYS, *_with_clocks(*_DAYS), "%H%M%S", "%H%M", "%H.%M", "%M.%S"]
_RARE = ["%M%S", "%y%j", "%y%m", "%G%V", "%Y.%j", "%Y.%q", "%j%H%M", "%H%M%S%3f"]
_RARE += ["%Y%m%d%H%M%S%3f", *_with_clocks("%Y%j", "%y%j", "%Y%m%d.")]
_LAYOUTS = [*_FULL_YEAR, *_COMMON, *_RARE]
"""Of layouts that explain as many leaps, those of an earlier list are preferred."""
_YEARS = np.array(["1700", "2100"], "datetime64[s]").astype(float)
"""Within these, a year of four digits is itself evidence of a date."""
_ALIKE = 1.2
"""Steps are alike within this factor, as months are."""


def is_layout(time_format: str | None) -> bool:
    """Whether a format of strptime describes one number."""
    fields = f"(?:{_DIRECTIVE})+"
    return bool(re.fullmatch(rf"{fields}(\.{fields}|\.%f)?", time_format or ""))


def is_clock(layout: str) -> bool:
    """Whether the layout has no date."""
    return layout.startswith(("%H", "%M", "%S"))


def period_of(layout: str) -> float | None:
    """The seconds after which its numbers come again."""
    return CENTURY if "%y" in layout else {"%H": DAY, "%M": HOUR}.get(layout[:2])


@cache
def _fields(layout: str) -> list[Field]:
    return [_FIELDS[directive] for directive in re.findall(_DIRECTIVE, layout)]


def digits(layout: str) -> int:
    return sum(len(field.letters) for field in _fields(layout))


def unpacked(numbers: np.ndarray, layout: str) -> np.ndarray:
    """Seconds since 1970, or since midnight; NaN where a number is not valid in the layout.

    Zeros in front may be lost. A last field of seconds or days may have a fraction.
    """
    fields, decimals = _fields(layout), digits(layout.partition(".")[2])
    is_valid = (numbers >= 0) & (numbers < _range(layout)[1])
    numbers = np.where(is_valid, numbers, 0) * 10**decimals
    rest = (np.rint(numbers) if decimals else numbers).astype(np.int64)
    fraction = numbers - rest if numbers.dtype.kind == "f" else 0 * rest
    unit = 0 if decimals else {"second": 1, "day": DAY, "yearday": DAY}.get(fields[-1].part, 0)
    if not unit:
        is_valid &= np.abs(fraction) <= (0.02 if decimals else 0)  # 2001.01 is inexact in float32
    parts: Numbers = {}
    for field in reversed(fields):
        rest, values = np.divmod(rest, 10 ** len(field.letters))
        high = 99 if is_clock(layout) and field is fields[0] else field.high  # of a stopwatch
        is_valid &= (values >= field.low) & (values <= high)
        parts[field.part] = values
    if not is_valid.any():
        return np.full(len(numbers), np.nan)
    seconds = unit * fraction + sum(parts.get(part, 0) * size for part, size in _SECONDS.items())
    if not is_clock(layout):
        seconds = seconds + (_days(parts) - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.where(is_valid, seconds, np.nan)


def _days(parts: Numbers) -> np.ndarray:
    """The first day of what the parts name; NaT if there is none."""
    parts = {"year": 0 * next(iter(parts.values())), **parts}
    if "quarter" in parts:
        parts["month"] = 3 * parts["quarter"] - 2
    first = days = days_of(parts)
    if "yearday" in parts:
        days = first + parts["yearday"] - 1
    elif "week" in parts:  # by ISO 8601, a week is of the year that has its Thursday
        days = first + -first.astype(np.int64) % 7 + 7 * (parts["week"] - 1)
    is_in_year = days.astype("datetime64[Y]") == first.astype("datetime64[Y]")
    return np.where(is_in_year, days - 3 if "week" in parts else days, np.datetime64("NaT", "D"))


def carrying_layouts(low: float, high: float) -> list[str]:
    """Those in which a field may carry between these numbers."""
    return [layout for layout in _LAYOUTS if "." in layout or low // 100 != high // 100]


@cache
def _range(layout: str) -> tuple[float, float]:
    """No number outside it is valid."""
    least = int("".join(f"{field.low:0{len(field.letters)}}" for field in _fields(layout)))
    scale = 10 ** digits(layout.partition(".")[2])
    return least // scale, 10 ** digits(layout) / scale


def valid_layouts(numbers: np.ndarray, layouts: Sequence[str]) -> list[str]:
    """Those in which the numbers are valid, but for one in a hundred that may be a faulty row."""
    few, top = numbers[:: 1 + len(numbers) // 64], float(numbers.max())
    return [
        layout
        for layout in layouts
        if _range(layout)[0] <= top < _range(layout)[1]
        and np.isnan(unpacked(few, layout)).mean() < 0.5  # for speed
        and np.isnan(unpacked(numbers, layout)).mean() <= 0.01
    ]


def likely_layouts(numbers: np.ndarray, name: str, tracks: np.ndarray | None = None) -> list[str]:
    """The layouts that fit best; none for plain numbers, and several if nothing says which.

    The numbers are finite, and stand track by track. `name` is that of their column.
    """
    if len(numbers) < 2 or numbers.min() < 0:
        return []
    if spelled := valid_layouts(numbers, _spelled_layouts(name)):
        return spelled[:1]
    is_step = np.diff(numbers) != 0
    if tracks is not None:
        is_step &= np.diff(tracks) == 0
    steps = np.diff(numbers)[is_step]
    if len(steps) and not are_ordered(steps):
        return likely_layouts(np.unique(numbers), name)
    evident = _evident_layouts(numbers, name)
    candidates = set(evident)
    if has_leaps(steps):
        candidates.update(carrying_layouts(numbers.min(), numbers.max()))
    ranks, readings = {}, {}
    for layout in valid_layouts(numbers, [known for known in _LAYOUTS if known in candidates]):
        if is_clock(layout) and np.mean(numbers >= 0.6 * _range(layout)[1]) > 0.01:
            continue  # only a header or the caller can vouch for 60 hours or minutes
        readings[layout] = seconds = unwrapped(unpacked(numbers, layout), period_of(layout))
        intervals = np.diff(seconds)[is_step]
        leaps, explained = _leaps(steps, intervals)
        # A count from 0 may well have one gap, from 59 to 100.
        is_supported = explained >= max(leaps / 2, 2 if numbers.max() < 200 else 1)
        if layout in _RARE:  # uneven times in bursts would fit one of so many by chance
            is_supported &= _are_mostly_even(intervals)
        has_year = layout in _FULL_YEAR and _YEARS[0] <= np.nanmedian(seconds) < _YEARS[1]
        # The leaps of a record from one season of each year remain, as gaps.
        if is_supported or layout in evident or (has_year and leaps > 1):
            ranks[layout] = explained, has_year, layout not in _RARE
    best = [layout for layout in ranks if ranks[layout] == max(ranks.values())]
    if all(np.array_equal(readings[rival], readings[best[0]], equal_nan=True) for rival in best):
        return best[:1]
    return best


def chosen_layout(
    layouts: list[str],
    numbers: np.ndarray,
    title: str,
    unit: str | None,
    dt: float | None,
    notes: list[str],
) -> str | None:
    """The one of the likely `layouts` to read the numbers by; None if a stated `unit` denies it.

    A given `dt` settles a tie. Without one, that is refused.
    """
    if not layouts:
        return None
    subject = f"Times such as {_example(numbers)} in {title}"
    # A unit of days or more suits a date as well.
    if unit and layouts[0] not in _CALENDAR and (is_clock(layouts[0]) or SECONDS[unit] < DAY):
        notes.append(f"{subject} were taken as plain, in {unit}. If not, give {_cures(layouts)}.")
        return None
    if dt and len(layouts) > 1:
        distinct = np.unique(numbers)
        steps = {
            pattern: np.nanmedian(np.abs(np.diff(unpacked(distinct, pattern))))
            for pattern in layouts
        }
        layouts = [
            pattern for pattern in layouts if dt / _ALIKE < steps[pattern] < dt * _ALIKE
        ] or layouts
    if len(layouts) > 1:
        raise refusal(layouts, numbers, title)
    notes.append(f"{subject} were read as {spelling(layouts[0])}.")
    return layouts[0]


def refusal(layouts: list[str], numbers: np.ndarray, title: str) -> InputError:
    return InputError(
        f"times such as {_example(numbers)} in {title} can be read in several ways; give "
        f"{_cures(layouts)}, or {option('time_unit')} if they are plain numbers"
    )


def _example(numbers: np.ndarray) -> str:
    return str(numbers[len(numbers) // 2].round(3)).removesuffix(".0")


def _cures(layouts: list[str]) -> str:
    return ", or ".join(
        f"{option('time_format', layout)} for {spelling(layout)}" for layout in layouts
    )


def plain_unit(unit: str | None) -> str | None:
    """A unit in a name, if it says that numbers are plain. "year" may stand above 2001.12."""
    return unit if unit and SECONDS[unit] <= 1 else None


def _evident_layouts(numbers: np.ndarray, name: str) -> list[str]:
    """Those that need no leap to be known: of a date with a full year, or one named as a date."""
    if numbers.max() < 10_000 or (numbers % 1).any():
        return []
    has_year = all(re.match("1[789]|2[01]", str(end)) for end in (numbers.min(), numbers.max()))
    if names.says_date(name):
        return [*_CALENDAR, "%Y%j", *_DAYS] if has_year else _DAYS
    return _CALENDAR if has_year else []


def _spelled_layouts(name: str) -> list[str]:
    """Those that a name such as "time (hhmmss)" or "YYYY.MM" spells, the longest first."""
    folded = names.folded(name)
    if not re.search("yy|mm", folded):
        return []

    def is_spelled(layout: str) -> bool:
        letters = r"[\W_]?".join(field.letters for field in _fields(layout))
        return bool(re.search(rf"(?<![a-z]){letters}(?![a-z])", folded))

    return sorted(filter(is_spelled, _LAYOUTS), key=digits, reverse=True)


def are_ordered(steps: np.ndarray) -> bool:
    """Whether steps go mostly one way. Of six-hourly times of day, one in four goes back."""
    signs = np.sign(steps)
    return bool(abs(signs.sum()) > 0.3 * np.count_nonzero(signs))


def has_leaps(steps: np.ndarray) -> bool:
    steps = steps[steps != 0]
    return bool(len(steps) and not _are_alike(steps, steps[:1]).all())


def _are_mostly_even(steps: np.ndarray) -> bool:
    return bool(len(steps) and _are_alike(steps, np.nanmedian(steps, keepdims=True)).mean() > 0.5)


def _are_alike(steps: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each step is like the `others`, apart from their extremes."""
    low, high = np.sort(others)[[len(others) // 10, -1 - len(others) // 10]]
    return (steps >= min(low / _ALIKE, low * _ALIKE)) & (steps <= max(high / _ALIKE, high * _ALIKE))


def _leaps(plain: np.ndarray, seconds: np.ndarray) -> tuple[int, int]:
    """How many steps of the `plain` numbers leap at a carry, and how many are ordinary in time."""
    plain, seconds = plain[~np.isnan(seconds)], seconds[~np.isnan(seconds)]
    if not len(plain):
        return 0, 0
    rates = seconds / plain
    _, firsts, counts = np.unique(rates.astype(np.float32), return_index=True, return_counts=True)
    is_carry = ~_are_alike(rates, rates[firsts[[counts.argmax()]]])  # unlike the commonest
    is_leap = is_carry & ~_are_alike(plain, plain[~is_carry])
    is_explained = is_leap & _are_alike(seconds, seconds[~is_carry])
    # Pauses of the same length between the carries show that those at the carries are true.
    pauses = np.isin(plain[~is_carry].round(4), plain[is_explained].round(4))
    return int(is_leap.sum()), int(is_explained.sum() - pauses.sum())


def spelling(layout: str) -> str:
    """Such as "HHMMSS"."""
    return re.sub(_DIRECTIVE, lambda found: _FIELDS[found[0]].letters.upper(), layout)
