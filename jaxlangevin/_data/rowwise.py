"""A table with one track in each row."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .arrays import rises_evenly
from .cells import kind_of
from .extract import checked_values
from .options import Options
from .pieces import Piece, Track
from .spool import Spool, Stored
from .table import Table
from .wording import option


def rows_as_tracks(table: Table, options: Options, spool: Spool) -> list[Track]:
    """The rows less any labels. A first row of times sets `table.dt`."""
    if options.time or options.drop or (options.columns and table.rows is None):
        raise InputError(f"with {option('tracks', 'rows')} no column can be chosen")
    rows = []
    for number, cells in table.rows() if table.rows else _rows_of_blocks(table):

        def place(at: int, number: int = number) -> str:
            return f"{table.unit} {number}, column {at}"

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
        table.dt, rows = float(f"{steps.mean():.9g}") if steps[0] != 1 else None, rows[1:]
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
