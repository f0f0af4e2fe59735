"""Numbers such as -9999 that loggers write in place of a missing value."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from .lazy import on_chunks
from .series import Series
from .wording import counted

_NINES = re.compile(r"-?9{2,}(\.9+)?|-9\.99+")
_OTHERS = {-999.25, -8888, -7999, 7999, -6999, 6999, -32768, -32767, 32767, 65535}
_HUGE = 1e20


def code_notes(series: Series, cure: Callable[[float], str]) -> tuple[str, ...]:
    """A sentence on each extreme that looks like such a code and lies apart from the rest."""
    suspects = [value for value in sorted({series.low, series.high}) if _looks_like_code(value)]
    if not suspects:
        return ()
    counts, lows, highs = zip(*on_chunks(series, partial(_census, suspects)), strict=True)
    low, high, notes = min(lows), max(highs), []
    for code, count in zip(suspects, np.sum(counts, axis=0).tolist(), strict=True):
        distance = max(low - code, code - high)
        # Among huge values one more is no surprise, unless it dwarfs them.
        apart = (1e3 if abs(code) >= _HUGE else 0.1) * (high - low)
        if low > high or distance > apart:
            short = float(f"{code:.7g}")
            notes.append(
                f"The value {short:.7g} ({counted(count, 'sample')}) looks like a code for missing "
                f"data, but was taken as measured. If it is one, {cure(short)}."
            )
    return tuple(notes)


def _census(suspects: list[float], values: np.ndarray) -> tuple[list[int], float, float]:
    """How often each suspect occurs, and the extremes of the other values."""
    rest = values[~np.isin(values, suspects)]
    return (
        [int(np.count_nonzero(values == code)) for code in suspects],
        float(np.fmin.reduce(rest, initial=np.inf)),
        float(np.fmax.reduce(rest, initial=-np.inf)),
    )


def _looks_like_code(value: float) -> bool:
    # Seven digits, so that a code stored as float32 is still recognised.
    return bool(_NINES.fullmatch(f"{value:.7g}")) or value in _OTHERS or abs(value) >= _HUGE
