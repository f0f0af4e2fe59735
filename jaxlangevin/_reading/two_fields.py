"""Whether times such as 12:45 are hours and minutes, or minutes and seconds."""

import numpy as np
import pandas as pd

from .._base.errors import InputError, option, quoted
from .._series import names, packed
from .._series.dates import unwrapped
from .cells import as_text
from .options import Options
from .stamps import time_of_day
from .table import Table

_LAYOUTS = ("%H:%M", "%M:%S")


def two_fields(
    table: Table, k: int, order: np.ndarray, tracks: np.ndarray, options: Options
) -> str | None:
    """The layout that the caller or the name gives, or else the one in which the times run on.

    They may pass from 23:59 to 00:00, or from 59:59 to 00:00 or to 1:00:00. `order` sorts the
    first rows of the table into these `tracks`.
    """
    if options.time_format:
        layout = options.time_format.removesuffix(".%f")
        return layout if layout in _LAYOUTS else None
    text, title = as_text(table.head[k].iloc[order]), table.title(k)
    if not text.str.fullmatch(r"\d+:\d\d([.,]\d+)?").any():
        return None
    if text.str.fullmatch(r"\d+:\d\d[.,]\d+").any():
        return "%M:%S"
    if named := names.two_fields(table.names[k], table.facts[k].stated_unit):
        return named

    def place(at: int) -> str:
        return f"{table.row_word} {text.index[at]}, {title}"

    faults = {
        layout: _faults(time_of_day(text, place, layout), tracks, layout, options.dt)
        for layout in _LAYOUTS
    }
    if len(set(faults.values())) > 1:
        return min(faults, key=faults.__getitem__)
    raise InputError(
        f"times such as {quoted(text[text != ''].iloc[-1])} in {title} can be read in two ways; "
        f"give {option('time_format', '%H:%M')} for hours and minutes, or "
        f"{option('time_format', '%M:%S')} for minutes and seconds"
    )


def _faults(
    spans: pd.Series, tracks: np.ndarray, layout: str, dt: float | None
) -> tuple[int, bool]:
    """How many steps run against the others, and whether the usual one contradicts `dt`."""
    seconds = (spans / pd.Timedelta(seconds=1)).to_numpy(np.float64, na_value=np.nan)
    period = packed.period_of(layout)
    if period and not (seconds > period).any():
        seconds = unwrapped(seconds, period)
    is_known = ~np.isnan(seconds)
    steps = np.diff(seconds[is_known])[np.diff(tracks[is_known]) == 0]
    against = int(min(np.sum(steps < 0), np.sum(steps > 0)))
    return against, bool(dt and len(steps) and not 0.5 < np.median(np.abs(steps)) / dt < 2)
