"""Units of time: their names, and times in words. Importing this loads no numerical library."""

import math
from fractions import Fraction
from typing import Any

from .errors import InputError

_DAY = 86_400
_YEAR = Fraction(1461, 4) * _DAY
_UNITS: dict[str, tuple[Any, str]] = {
    "fs": (Fraction(1, 10**15), "femtosecond"),
    "ps": (Fraction(1, 10**12), "picosecond"),
    "ns": (Fraction(1, 10**9), "nanosecond nsec"),
    "µs": (Fraction(1, 10**6), "microsecond us μs usec micros"),
    "ms": (Fraction(1, 10**3), "millisecond msec millis"),
    "s": (1, "second sec sekunde sekunden"),
    "min": (60, "minute minuten"),
    "h": (3600, "hour hr stunde stunden"),
    "day": (_DAY, "d tag tage jd mjd"),
    "week": (7 * _DAY, "wk"),
    "month": (_YEAR / 12, ""),
    "year": (_YEAR, "yr y jahr jahre"),
    "kyr": (1000 * _YEAR, "ka ky"),
    "Myr": (10**6 * _YEAR, "ma myr"),
}
SECONDS = {unit: Fraction(seconds) for unit, (seconds, _) in _UNITS.items()}
_SPELLINGS = {
    spelling + plural: unit
    for unit, (_, others) in _UNITS.items()
    for spelling in [unit, *others.split()]
    for plural in ("", "s" * (len(spelling) > 1))
}


def unit_named(word: str) -> str | None:
    """The unit that `word` spells, if any."""
    return _SPELLINGS.get(word.strip().lower())


def as_unit(word: Any) -> str | None:
    """The option `time_unit`, checked."""
    if word is None or (isinstance(word, str) and (unit := unit_named(word))):
        return word and unit
    raise InputError(f"time_unit must be one of {', '.join(SECONDS)}; got {word!r}")


def in_seconds(time: float, unit: str) -> float:
    return float(SECONDS[unit] * Fraction(repr(float(time))))


def readable(time: float, unit: str | None) -> tuple[float, str | None]:
    """The unit in which `time` reads best, after how many of `unit` make one of it."""
    if unit is None or not 0 < abs(time) < math.inf or 0.01 <= abs(time) < 1000:
        return 1.0, unit
    sizes = {name: float(seconds / SECONDS[unit]) for name, seconds in SECONDS.items()}
    fitting = [n for n, size in sizes.items() if size <= abs(time) and n not in ("week", "month")]
    best = fitting[-1] if fitting else "fs"
    return sizes[best], best


def with_unit(number: str, unit: str | None) -> str:
    plural = unit in ("day", "week", "month", "year") and number != "1"
    return f"{number} {unit}{'s' * plural}" if unit else number


def duration(time: float, unit: str | None, digits: int = 4) -> str:
    """Such as "42 days" for 3.6288e6 s; the bare number if its `unit` is not known."""
    size, best = readable(time, unit)
    return with_unit(f"{time / size:.{digits}g}", best)


def durations(low: float, high: float, unit: str | None, like: float, digits: int = 3) -> str:
    """An interval, in the unit that suits the time `like`."""
    size, best = readable(like, unit)
    return with_unit(f"{low / size:.{digits}g} to {high / size:.{digits}g}", best)


def rate(value: float, unit: str | None, digits: int = 3) -> str:
    """Such as "2 per day" for a rate or a frequency of 2.3e-5 a second."""
    size, best = readable(1 / value if value else 0.0, unit)
    return f"{value * size:.{digits}g}{per(best)}"


def per(unit: str | None, power: str = "") -> str:
    """What follows a rate or a frequency."""
    return f" per {unit}{power}" if unit else ""


def with_error(value: float, error: float, latex: bool) -> str:
    """To the second digit of the error, or of the value if that is smaller."""
    power = math.floor(math.log10(value or 1))
    last = min(math.floor(math.log10(error)) if 0 < error < math.inf else power - 3, power) - 1
    power = 0 if -3 <= power <= 4 and last <= 0 else power
    numbers = (f"{n / 10.0**power:.{max(power - last, 0)}f}" for n in (value, error))
    if latex:
        return "(" + r" \pm ".join(numbers) + ")" + rf" \cdot 10^{{{power}}}" * bool(power)
    return f"({' ± '.join(numbers)})" + f"e{power}" * bool(power)
