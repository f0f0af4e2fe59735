"""A sheet of an xlsx workbook as a `Table`. It is laid out as text is, and is read as text."""

import warnings
from contextlib import ExitStack
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from ..._base.errors import InputError, listed, option
from ..cells import kind_of
from ..options import Options
from ..table import Table, find
from .dialect import trimmed
from .text import text_table


def open_excel(path: Path, options: Options, stack: ExitStack) -> Table:
    import openpyxl

    # openpyxl warns of styles and extensions that it leaves out, none of which is data.
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        stack.callback(book.close)
        for sheet in book.worksheets:
            # Some programs write a wrong size, and rows past it would be lost.
            sheet.reset_dimensions()
        rows = [trimmed([*map(_text, row)]) for row in _choose(book.worksheets, options).values]
    width = max(map(len, rows), default=0)
    text = "".join("\t".join(row + [""] * (width - len(row))) + "\n" for row in rows)
    table = text_table(lambda: iter([text]), options, tab=True)
    table.unit = "row"
    return table


def _choose(sheets: list[Any], options: Options) -> Any:
    if options.sheet is not None:
        return sheets[find(options.sheet, [sheet.title for sheet in sheets], "sheet")]
    filled = [sheet for sheet in sheets if _rows_with_numbers(sheet) >= 5]
    filled = filled or [sheet for sheet in sheets if _rows_with_numbers(sheet)]
    if len(filled) > 1:
        raise InputError(
            f"several sheets hold numbers ({listed([sheet.title for sheet in filled])}); "
            f"choose one with {option('sheet')}"
        )
    return (filled or sheets)[0]


def _rows_with_numbers(sheet: Any) -> int:
    rows = islice(sheet.values, 200)
    return sum(any(kind_of(_text(cell)) == "number" for cell in row) for row in rows)


def _text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        return f"{cell.days} days {cell - timedelta(days=cell.days)}"
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())
