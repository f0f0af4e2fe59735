"""One file as tracks that are not yet on a grid."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import InputError, listed, option, quoted
from .._series import names
from .._series.chunks import Chunk, ChunkSource
from .._series.containers import rises_evenly
from .._series.spacing import Piece, Stored, Track
from .cells import kind_of
from .clock import Clock
from .extract import Extraction, checked_values
from .formats import open_table
from .options import Options
from .roles import find_roles
from .spool import Spool
from .table import BLANK_LINES, Facts, Table

LONGEST_COPIED = 2**23


@dataclass
class Record:
    """`kind` is that of the file's `Timing`, or None. `source`, if set, stands in for `tracks`."""

    path: Path
    tracks: list[Track] = field(default_factory=list)
    name: str | None = None
    kind: str | None = None
    layout: str | None = None  # that of its `Timing`
    time_name: str = ""
    time_title: str = ""
    facts: Facts = field(default_factory=Facts)  # of the values
    calendar: str | None = None
    has_ids: bool = False
    tracker: bool = False  # its tracks may branch
    runs: Sequence[tuple[int, int]] = ()
    notes: list[str] = field(default_factory=list)
    source: ChunkSource | None = None


def read_record(
    path: Path, options: Options, clock: Clock, spool: Spool, bar: Any, alone: bool
) -> Record:
    with open_table(path, options) as table:
        record = Record(path, runs=table.runs)
        if table.stacked and options.tracks in ("rows", "columns"):
            options = replace(options, tracks=None)
        if options.tracks == "rows":
            record.tracks = rows_as_tracks(table, options, spool)
            record.facts, record.notes = table.facts[0], list(dict.fromkeys(table.notes))
            return record
        roles = find_roles(table, options)
        first, record.has_ids = roles.values[0], roles.track is not None
        record.facts = table.facts[first]
        if len(steps := {table.facts[k].dt for k in roles.values}) > 1:
            raise InputError(
                f"the columns have different steps ({listed(sorted(filter(None, steps)))}), so "
                f"they cannot be tracks of one series; read one with {option('column')}"
            )
        record.notes += filter(None, (table.facts[k].note for k in roles.columns))
        if len(roles.values) == 1:
            record.name = table.names[first] or None
            if len(table.names) > 1 and not table.names[first]:
                record.notes.append(f"The values are those of column {first}, counted from 0.")
        if roles.timing:
            record.kind, columns = roles.timing.kind, roles.timing.columns
            record.layout = roles.timing.layout
            record.time_name = table.names[columns[0]]
            record.time_title = table.title(columns[0])
            if epoch := table.facts[columns[0]].epoch:
                record.calendar = epoch.calendar
            if len(columns) > 1:
                record.time_title = "columns " + ", ".join(quoted(table.label(k)) for k in columns)
        if roles.track is not None and names.is_track_id(table.names[roles.track]):
            has_frames = roles.frame is not None or names.is_frame(record.time_name)
            record.tracker = has_frames or record.time_name == "POSITION_T"
        extraction = Extraction(table, roles, options, "" if alone else f"{path.name}, ")
        in_place = alone and roles.columns == [first] and not options.reverse
        if in_place and table.cheap_rows > LONGEST_COPIED:
            record.source = _reread(path, options)
        else:
            record.tracks = extraction.tracks(clock, spool, bar)
        record.notes += [*dict.fromkeys(table.notes), *extraction.notes()]
        if roles.timing and BLANK_LINES in record.notes:
            record.notes.remove(BLANK_LINES)  # the times show whether a row is absent
        return record


def _reread(path: Path, options: Options) -> ChunkSource:
    """Chunks straight from a long binary file, which a copy would make no faster."""
    absolute = path.absolute()

    def version() -> tuple[int, int] | None:
        status = os.stat(absolute) if absolute.exists() else None
        return (status.st_size, status.st_mtime_ns) if status else None

    original = version()

    def chunks() -> Iterator[Chunk]:
        if version() != original:
            raise InputError(f"{path} has changed or gone since it was opened; read it again")
        with open_table(absolute, options) as table:
            start = 0
            for _, (values,) in Extraction(table, find_roles(table, options), options).blocks():
                yield Chunk(values, start)
                start += len(values)

    return chunks


def rows_as_tracks(table: Table, options: Options, spool: Spool) -> list[Track]:
    """The rows less any labels. A first row of times sets the step of column 0."""
    if options.time or options.drop or (options.columns and table.rows is None):
        raise InputError(f"with {option('tracks', 'rows')} no column can be chosen")
    rows = []
    for number, cells in table.rows() if table.rows else _rows_of_blocks(table):

        def place(at: int, number: int = number) -> str:
            return f"{table.row_word} {number}, column {at}"

        if (
            cells.dtype.kind == "O"
            and str(cells[0])[:1].isalpha()
            and not _is_word(cells[0], options)
        ):
            cells = cells[1:]
            table.notes.append("Text at the start of a row was taken as the name of its track.")
        if len(cells):
            values = checked_values(pd.Series(cells), table, options, place)
            rows.append((spool.keep(values), values[0], place))
    firsts = np.array([first for _, first, _ in rows])
    if len(rows) > 3 and (np.diff(firsts) == 1).all():
        rows = [(_without_first(values), 0.0, place) for values, _, place in rows]
        table.notes.append("The first column counts the rows, and was left out.")
    if len(rows) > 1 and rises_evenly(rows[0][0]()) and not rises_evenly(rows[1][0]()):
        steps = np.diff(rows[0][0]()[:1000])
        table.notes.append("The first row rises evenly; it was taken as times and left out.")
        table.facts[0] = Facts(dt=float(f"{steps.mean():.9g}") if steps[0] != 1 else None)
        rows = rows[1:]
    return [[Piece(values, lambda: np.empty(0), place)] for values, _, place in rows]


def _is_word(cell: Any, options: Options) -> bool:
    """Whether a cell stands for a value, as "NaN" does."""
    return kind_of(str(cell)) != "text" or cell in options.missing


def _without_first(values: Stored) -> Stored:
    return lambda: values()[1:]


def _rows_of_blocks(table: Table) -> Iterator[tuple[int, np.ndarray]]:
    columns = [
        k for k, cells in table.head.items() if cells.dtype.kind in "fiu" and k != table.time
    ]
    for block in table.blocks(columns):
        yield from zip(block.index, block.to_numpy(np.float64, na_value=np.nan), strict=True)
