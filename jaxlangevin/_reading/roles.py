"""Which columns of a table hold the values, the track and the quality flags."""

from typing import NamedTuple

import pandas as pd

from .._base.errors import InputError, listed, option, quoted
from .._series import names
from .._series.containers import require_real
from .cells import as_label
from .options import Options
from .table import Table
from .timing import Survey, Timing, find_timing, own_time, unused_times


class Roles(NamedTuple):
    values: list[int]
    timing: Timing | None
    track: int | None
    drop: dict[int, set[str]]  # flags that the caller declared
    qualifier: int | None  # flags that the file gives for the values
    maybe_tracks: list[int]  # named like an id, but not declared as one
    frame: int | None  # the number of the frame, beside another time

    @property
    def columns(self) -> list[int]:
        timing = self.timing.columns if self.timing else ()
        used = {*self.values, *timing, *self.drop, self.track, self.qualifier, self.frame}
        used.update(self.maybe_tracks)
        return sorted(k for k in used if k is not None)


def find_roles(table: Table, options: Options) -> Roles:
    values = [*map(table.find, options.columns)] if table.chosen is None else table.chosen
    track = table.track if options.tracks in (None, "files") else None
    if options.id_column is not None:
        track = table.find(options.id_column, "track column")
    survey = Survey(table, track, options)
    kinds = survey.kinds
    drop = {
        table.find(key, "flag column"): {as_label(flag) for flag in flags}
        for key, flags in options.drop.items()
    }
    taken = {*values, *drop} | ({track} if track is not None else set())
    timing = find_timing(survey, taken, options)
    if timing and set(values) & set(timing.columns):
        raise InputError(f"{table.title(values[0])} cannot be both the time and the values")
    taken.update(timing.columns if timing else ())
    free = [k for k in range(len(kinds)) if k not in taken]
    if not values:
        numeric = [k for k in free if kinds[k] == "number"]
        plausible = [k for k in numeric if not survey.is_bookkeeping(k)]
        values = _choose(table, plausible if plausible or "text" in kinds else numeric, options)
    for k in values:
        if kinds[k] in ("date", "clock"):
            raise InputError(
                f"{table.title(k)} holds times, not values; choose another with {option('column')}"
            )
    if timing and options.time is None and table.time is None:
        timing = own_time(survey, timing, values)
    free = [k for k in free if k not in values]
    if options.time is None and (timing is None or timing.kind == "counter"):
        table.notes += unused_times(survey, free, timing)
    frame = survey.frame if timing and survey.frame in free else None
    qualifier, ids = None, []
    if len(values) == 1:
        qualifiers = (k for k in free if names.qualifies(table.names[k], table.names[values[0]]))
        qualifier = next(qualifiers, None)
    if options.tracks in (None, "files") and track is None:
        ids = [k for k in free if _may_hold_ids(table.names[k], kinds[k], table.head[k])]
    return Roles(values, timing, track, drop, qualifier, ids, frame)


def _may_hold_ids(name: str, kind: str, cells: pd.Series) -> bool:
    """An id stands in many rows, or only in the first of them."""
    if not (names.is_track_id(name) or (kind == "text" and names.names_bearers(name))):
        return False
    return bool(cells.dropna().duplicated().any() or cells.isna().mean() > 0.5)


def _choose(table: Table, plausible: list[int], options: Options) -> list[int]:
    if not plausible:
        for k, cells in table.head.items():
            if cells.dtype.kind == "c":
                require_real(cells.dtype, table.title(k))
        first = listed([quoted(cell) for cell in table.head.iloc[0]], 5)
        raise InputError(
            f"no column holds numbers to fit; the columns are "
            f"{listed([table.label(k) for k in range(len(table.names))])}, and {table.row_word} "
            f"{table.head.index[0]} has {first}"
        )
    if len(plausible) == 1 or options.tracks == "columns":
        return plausible
    counting = "" if all(table.names[k] for k in plausible) else ", counted from 0"
    raise InputError(
        f"several columns could hold the values ({listed([table.label(k) for k in plausible])}"
        f"{counting}); choose one with {option('column')}, or take a track from each row or "
        f"column with {option('tracks', 'rows')} or {option('tracks', 'columns')}"
    )
