"""One file as tracks that are not yet on a grid."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._errors import InputError
from .clock import Clock
from .extract import Extraction
from .formats import open_table
from .options import Options
from .pieces import Track
from .roles import find_roles
from .rowwise import rows_as_tracks
from .series import Chunk, Source
from .spool import Spool
from .table import BLANK_LINES
from .wording import quoted

LONGEST_COPIED = 2**23


@dataclass
class Record:
    """`kind` is that of the file's `Timing`, or None. `source`, if set, stands in for `tracks`."""

    path: Path
    tracks: list[Track] = field(default_factory=list)
    name: str | None = None
    kind: str | None = None
    time_name: str = ""
    time_title: str = ""
    dt: float | None = None
    notes: list[str] = field(default_factory=list)
    source: Source | None = None


def read_record(
    path: Path, options: Options, clock: Clock, spool: Spool, bar: Any, alone: bool
) -> Record:
    with open_table(path, options) as table:
        record = Record(path, dt=table.dt)
        if options.tracks == "rows":
            record.tracks = rows_as_tracks(table, options, spool)
            record.dt, record.notes = table.dt, list(dict.fromkeys(table.notes))
            return record
        roles = find_roles(table, options)
        first = roles.values[0]
        if len(roles.values) == 1:
            record.name = table.names[first] or None
            if len(table.names) > 1 and not table.names[first]:
                record.notes.append(f"The values are those of column {first}, counted from 0.")
        if roles.timing:
            record.kind, columns = roles.timing.kind, roles.timing.columns
            record.time_name = table.names[columns[0]]
            record.time_title = table.title(columns[0])
            if len(columns) > 1:
                record.time_title = "columns " + ", ".join(quoted(table.label(k)) for k in columns)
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


def _reread(path: Path, options: Options) -> Source:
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
