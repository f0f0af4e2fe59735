"""A column that its format times by segments, each with a start and a step, gets its own times."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from .._base.errors import InputError, option
from .._series.spacing import DT_TOLERANCE, simplest
from .options import Options
from .table import Facts, SteppedRows, Table


def with_own_clock(table: Table, options: Options) -> Table:
    """`table`, with the times of the column that is read, and a track for each new beginning."""
    if options.time == () or (options.time and table.find(options.time[0]) != table.time):
        return table
    if table.time is not None and table.facts[table.time].segments:  # it counts their steps
        _require_one_step(table, table.facts[table.time].segments, [])
    if not any(described.segments for described in table.facts.values()):
        return table
    wanted = table.chosen or [*map(table.find, options.columns)] or [*table.facts]
    clocks = [table.facts[k] for k in wanted if table.facts[k].dt]
    if not any(clock.segments for clock in clocks):
        return table
    facts = next(clock for clock in clocks if clock.segments)
    is_several = options.tracks == "columns" or len(options.columns) > 1
    if is_several and any(
        clock.dt == facts.dt and clock.segments != facts.segments for clock in clocks
    ):
        raise InputError(f"the columns have different clocks; read one with {option('column')}")
    segments = _with_exact_step(facts.segments, options.dt, table.notes)
    if not options.uneven:
        cure = f"fit each step with its own length by {option('uneven', True)}"
        _require_one_step(table, segments, [cure])
    rows, steps = (np.array([segment[k] for segment in segments]) for k in (0, 2))
    starts, tracks = _starts(segments)
    added = len(table.names)
    if table.time is None:
        table.time = len(table.names)
        table.names = [*table.names, "time"]
    table.facts[table.time] = Facts(facts.dt_unit)
    if tracks[-1]:
        table.track = len(table.names)
        table.names = [*table.names, "segment"]
        table.notes.append(
            f"The time starts anew, so the file was read as {tracks[-1] + 1} tracks."
        )
    head, read = table.head, table.blocks

    def completed(block: pd.DataFrame) -> pd.DataFrame:
        index, block = np.searchsorted(rows, block.index, "right") - 1, block.copy()
        block[table.time] = starts[index] + (block.index - rows[index]) * steps[index]
        if tracks[-1]:
            block[table.track] = tracks[index]
        return block

    def blocks(columns: list[int]) -> Iterator[pd.DataFrame]:
        return (completed(block)[columns] for block in read([k for k in columns if k < added]))

    table.blocks, table.head = blocks, completed(head)
    return table


def _require_one_step(table: Table, segments: Sequence[SteppedRows], cures: list[str]) -> None:
    for before, segment in pairwise(candidate for candidate in segments if candidate.count > 1):
        if not math.isclose(before.step, segment.step, rel_tol=DT_TOLERANCE):
            if table.row_word == "line":
                first = option("rows", (table.first_row, segment.row - 1))
                cures.append(f"read each part by itself, the first with {first}")
            raise InputError(
                f"from {table.row_word} {segment.row} on the timestep is {segment.step:.9g}, and "
                f"before that it is {before.step:.9g}; {', or '.join(cures)}"
            )


def _with_exact_step(
    segments: Sequence[SteppedRows], dt: float | None, notes: list[str]
) -> list[SteppedRows]:
    """A step that is written with few digits: as `dt` or the starts of the segments give it."""
    first = segments[0]
    found = [dt] if dt else []
    for before, segment in pairwise(segments):
        if segment.start is not None and before.start is not None:
            found.append((segment.start - before.start) / before.count)
    exact = next((step for step in found if abs(step - first.step) <= first.rounding), None)
    exact = exact and simplest(exact, 2 * max(1e-9, math.ulp(first.start or 0)) / first.count)
    if exact is None and first.rounding > DT_TOLERANCE * first.step:
        notes.append(
            f"The file rounds its step to {first.step:.9g}, which may be off by "
            f"{first.rounding / first.step:.1%}; {option('dt')} gives a truer one."
        )
    return [s._replace(step=exact) if exact and s.step == first.step else s for s in segments]


def _starts(segments: Sequence[SteppedRows]) -> tuple[np.ndarray, np.ndarray]:
    """Each start, a whole number of steps after the end before it; and the track of each."""
    if all(segment.count == 1 and segment.start is not None for segment in segments):
        # Single readings have no step of their own; LabVIEW writes 1 for it.
        times = np.array([segment.start for segment in segments])
        if (np.diff(times) > 0).any():
            return times, np.zeros(len(times), int)
    starts, tracks = [segments[0].start or 0.0], [0]
    stated = starts[0]  # what the file's own clock read at the last start
    for before, segment in pairwise(segments):
        length = before.count * before.step
        begun = stated + length if segment.start is None else segment.start
        # Held against the last start, not the first, a drift between the two clocks cannot add up.
        absent = round((begun - stated - length) / segment.step)
        starts.append(starts[-1] + length + absent * segment.step)
        tracks.append(tracks[-1] + (absent < 0))
        stated = begun
    return np.array(starts), np.array(tracks)
