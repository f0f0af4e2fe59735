"""Delimited or space-aligned text as a `Table`. pandas parses it, one block at a time."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from ..._base.errors import InputError, option, quoted
from ..options import Options
from ..table import Table
from .decoding import find_encoding, text_blocks
from .dialect import SPACES, split, trimmed
from .layout import Layout, find_layout
from .lines import Blocks, data_blocks

_HEAD_LINES = 3000
# Only the usual spellings, for speed: rarer ones must reach a column of flags as text.
_SPELLINGS = ["", "nan", "NaN", "NAN", "NA", "N/A", "#N/A"]


def open_text(path: Path, options: Options, stack: ExitStack) -> Table:
    encoding = find_encoding(path, options.encoding)
    table = text_table(lambda: text_blocks(path, encoding), options)
    if encoding == "cp1252" and not options.encoding and not "".join(table.names).isascii():
        table.notes.append(
            f"The file is not UTF-8, so its names were read as Windows-1252; {option('encoding')} "
            "changes that."
        )
    return table


def text_table(source: Blocks, options: Options, tab: bool = False) -> Table:
    notes: list[str] = []
    lines: list[str] = []
    for block in source():
        lines += block.removesuffix("\n").split("\n", _HEAD_LINES)
        if len(lines) > _HEAD_LINES or sum(map(len, lines)) > 2**22:
            break
    layout = find_layout(lines[:_HEAD_LINES], options, notes, tab)

    def blocks(columns: list[int]) -> Iterator[pd.DataFrame]:
        for text, numbers in data_blocks(source, layout, notes):
            yield _parse(text, numbers, layout)[columns]

    def rows() -> Iterator[tuple[int, np.ndarray]]:
        for text, numbers in data_blocks(source, layout, [], ragged=True):
            for number, line in zip(numbers, text.split("\n"), strict=True):
                cells = split(line, layout.separator)
                try:
                    yield number, np.array(cells, dtype=float if layout.decimal == "." else object)
                except ValueError:
                    yield number, np.array(cells, dtype=object)

    return Table(layout.names, blocks, "line", rows, decimal=layout.decimal, notes=notes)


def _parse(text: str, numbers: np.ndarray, layout: Layout) -> pd.DataFrame:
    width, aligned = len(layout.names), layout.separator == SPACES
    # pandas lets a first row that is too long pass, so a row of our own comes first. One spare
    # column allows a separator at the end of a line.
    guard = layout.separator.join(["0"] * (width + 1))
    try:
        frame = pd.read_csv(
            io.BytesIO(f"{guard}\n{text}\n".encode()),
            sep=r"\s+" if aligned else layout.separator,
            header=None,
            decimal=layout.decimal,
            na_values=_SPELLINGS,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **_exact_floats(),
        ).iloc[1:]
    except pd.errors.ParserError:
        frame = None
    if frame is None or frame[width].notna().any():
        return _parse(_mended(text, numbers, layout), numbers, layout)
    if len(frame) != len(numbers):
        numbers = _first_lines(text, numbers, layout)
    if aligned and (short := np.flatnonzero(frame[width - 1].isna())).size:
        lines = text.split("\n")
        for k in short:
            if (count := len(split(lines[k], SPACES))) < width:
                raise _wrong_width(numbers[k], lines[k], count, width)
    return frame.set_axis(numbers)


@cache
def _exact_floats() -> dict[str, str]:
    """Older pandas drops digits after many zeros unless asked; newer pandas warns if asked."""
    probe = "0.000000000000012345678"
    is_exact = pd.read_csv(io.StringIO(probe), header=None).iloc[0, 0] == float(probe)
    return {} if is_exact else {"float_precision": "round_trip"}


def _mended(text: str, numbers: np.ndarray, layout: Layout) -> str:
    """`text` less spare separators and closing remarks, if they are all that makes lines long."""
    lines, width = text.split("\n"), len(layout.names)
    for k, line in enumerate(lines):
        if line.count('"') % 2:
            raise InputError(f"line {numbers[k]} has a quote that is not closed: {quoted(line)}")
        lines[k] = line = re.sub(r"\s#\s.*", "", line).rstrip(layout.separator + " ")
        if (count := len(trimmed(split(line, layout.separator)))) > width:
            raise _wrong_width(numbers[k], line, count, width)
    if (mended := "\n".join(lines)) == text:
        raise InputError(f"lines {numbers[0]} to {numbers[-1]} cannot be split into cells")
    return mended


def _first_lines(text: str, numbers: np.ndarray, layout: Layout) -> np.ndarray:
    """The line on which each row begins, where quoted cells hold line breaks."""
    reader = csv.reader(text.split("\n"), delimiter=layout.separator, skipinitialspace=True)
    return numbers[[0, *(reader.line_num for _ in reader)][:-1]]


def _wrong_width(number: int, line: str, count: int, width: int) -> InputError:
    return InputError(
        f"line {number} has {count} cells where {width} are expected, so they cannot be matched "
        f"to the columns: {quoted(line)}; correct it (write NaN for an empty cell), or give "
        f"{option('tracks', 'rows')} if each line is a track"
    )
