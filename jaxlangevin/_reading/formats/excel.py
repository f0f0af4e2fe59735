"""A sheet of an xlsx workbook. It is laid out as a text is, but its cells keep their type."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import InputError, counted, listed, option, quoted
from ..cells import kind_of
from ..options import Options
from ..table import Facts, Table, find
from .dialect import find_decimal
from .lines import data_blocks
from .text import survey_lines, until

_FAR_ROWS, _FAR_COLUMNS = 1000, 50
"""A few cells this far beyond all others are strays."""

Cells = dict[int, dict[int, Any]]
"""The cells that are not empty, by their row from 1 and their column from 0."""


def open_excel(path: Path, options: Options, stack: ExitStack) -> Table:
    notes: list[str] = []
    cells, unsaved = _load(path, options)
    grid = _grid(cells, notes)
    text = "".join("\t".join(map(_text, row)) + "\n" for row in grid)
    source = until(lambda: iter([text]), options)
    layout = survey_lines(source, replace(options, decimal="."), notes, tab=True)
    numbers = np.concatenate([[], *(kept for _, kept in data_blocks(source, layout, notes))])
    frame = pd.DataFrame(grid, range(1, len(grid) + 1), dtype=object).loc[numbers.astype(int)]
    lines = text.split("\n")
    frame.loc[[k for k in frame.index if lines[k - 1] in layout.header]] = None
    frame = frame.reindex(columns=range(len(layout.names))).apply(_typed)

    def rows() -> Iterator[tuple[int, np.ndarray]]:
        return ((k, np.array(grid[k - 1], dtype=object)) for k in frame.index)

    table = Table(
        layout.names, lambda columns: iter([frame[columns]]), "row", layout.skip + 1, rows
    )
    table.notes, table.decimal = notes, options.decimal or _decimal(frame, notes)
    table.facts.update((k, Facts(unit)) for k, unit in enumerate(layout.units) if unit)
    for k, count in Counter(k for row, k in unsaved if row > layout.skip and k in frame).items():
        cause = (
            f"{counted(count, 'formula')} in {table.title(k)} had no saved value; open the "
            "workbook in a spreadsheet program and save it again"
        )
        if frame[k].isna().all() and (not options.columns or k == table.find(options.columns[0])):
            raise InputError(cause)
        table.facts[k] = table.facts[k]._replace(note=f"{cause}. Until then they are gaps.")
    return table


def _load(path: Path, options: Options) -> tuple[Cells, list[tuple[int, int]]]:
    """The chosen sheet, and the places of formulas that have no saved value."""
    import openpyxl

    # openpyxl warns of styles and extensions that it leaves out, none of which is data.
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _sheets(openpyxl.load_workbook(file, read_only=True))
        chosen = _choose(sheets, options)
        cells: Cells = {}
        formulas = defaultdict(list)
        for number, row in enumerate(sheets[chosen].values, 1):
            if filled := {k: cell for k, cell in enumerate(row) if cell is not None and cell != ""}:
                cells[number] = filled
                formulas[number] = [k for k, cell in filled.items() if _is_formula(cell)]
        unsaved, sheet = [], sheets[chosen]
        if any(formulas.values()):
            sheet = _sheets(openpyxl.load_workbook(file, read_only=True, data_only=True))[chosen]
            for number, row in enumerate(sheet.rows, 1):
                for k in formulas.get(number, ()):
                    is_unsaved = row[k].value is None and row[k].data_type == "n"
                    cells[number][k] = np.nan if is_unsaved else row[k].value
                    if is_unsaved:
                        unsaved.append((number, k))
        _restore_spans(cells, sheet)
    return cells, unsaved


def _restore_spans(cells: Cells, sheet: Any) -> None:
    """In a column of times, openpyxl gives those past a day as dates just after Excel's first."""
    timed = {k for row in cells.values() for k, cell in row.items() if isinstance(cell, time)}
    spans = {
        (number, k)
        for number, row in cells.items()
        for k in timed
        if isinstance(row.get(k), datetime) and row[k].year < sheet.parent.epoch.year + 10
    }
    if spans:
        # Counted from 1900, day 60 is a 29 February that never was, and is lost.
        sheet.parent.epoch = epoch = datetime(1904, 1, 1)
        for number, row in enumerate(sheet.values, 1):
            cells.get(number, {}).update({k: row[k] - epoch for k in timed if (number, k) in spans})


def _sheets(book: Any) -> list[Any]:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write a wrong size, and rows past it would be lost
    return book.worksheets


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else "Formula" in type(cell).__name__


def _choose(sheets: list[Any], options: Options) -> int:
    if options.sheet is not None:
        return find(options.sheet, [sheet.title for sheet in sheets], "sheet")
    counts = [
        sum(
            any(_is_formula(c) or kind_of(_text(c)) == "number" for c in row[:1000])
            for row in islice(sheet.values, 200)
        )
        for sheet in sheets
    ]
    filled = [k for k, n in enumerate(counts) if n >= 5] or [k for k, n in enumerate(counts) if n]
    if len(filled) > 1:
        raise InputError(
            f"several sheets hold numbers ({listed([sheets[k].title for k in filled])}); "
            f"choose one with {option('sheet')}"
        )
    return filled[0] if filled else 0


def _end(counts: Counter[int], far: int) -> int:
    """The last row or column, short of strays."""
    places, beyond, total = sorted(counts, reverse=True), 0, counts.total()
    end = places[0] if places else 0
    for place, before in pairwise(places):
        beyond += counts[place]
        if beyond > min(max(8, total / 1000), total / 4):
            break
        end = before if place - before > far else end
    return end


def _grid(cells: Cells, notes: list[str]) -> list[list[Any]]:
    height = _end(Counter({number: len(row) for number, row in cells.items()}), _FAR_ROWS)
    width = 1 + _end(Counter(k for row in cells.values() for k in row), _FAR_COLUMNS)
    strays = [(n, k) for n, row in cells.items() for k in row if n > height or k >= width]
    if strays:
        number, k = strays[0]
        notes.append(
            f"{counted(len(strays), 'stray cell')} far from the table (row {number}, column {k}) "
            "did not count."
        )
    if height * width > 100 * sum(map(len, cells.values())) + 10**6:
        raise InputError("the sheet's cells are scattered too widely; copy the table to a new one")
    empty = [None] * width
    rows = (cells.get(number) for number in range(1, height + 1))
    return [[*map(row.get, range(width))] if row else empty for row in rows]


def _text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        return f"{cell.days} days {cell - timedelta(days=cell.days)}"
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())


def _typed(cells: pd.Series) -> pd.Series:
    """Numbers or stamps if all cells are such. Otherwise numbers stay, and the rest is text."""
    kinds = set(map(type, cells.dropna()))
    if kinds <= {int, float}:
        return pd.to_numeric(cells)
    if kinds == {datetime}:
        return cells.infer_objects()
    return cells.map(lambda cell: cell if type(cell) in (int, float) else _text(cell))


def _decimal(frame: pd.DataFrame, notes: list[str]) -> str:
    """The mark in numbers that were typed as text. True numbers beside them show their size."""
    rows = []
    for _, cells in frame.items():
        if cells.dtype.kind != "O":
            continue
        texts = [c for c in cells if isinstance(c, str) and kind_of(c) == "number"]
        typed = [abs(c) for c in cells if not isinstance(c, str) and abs(c) > 0]
        unclear = [c for c in texts if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", c)]
        if typed and unclear:
            small = np.median([abs(float(cell.replace(",", "."))) for cell in unclear])
            is_decimal = np.median(typed) < small * 1000**0.5
            notes.append(
                f"Text such as {quoted(unclear[0])} was read as a number like those around it."
            )
            return "," if ("," in unclear[0]) == is_decimal else "."
        rows += [[cell] for cell in texts[:3000]]
    return find_decimal(rows, "\t", notes)
