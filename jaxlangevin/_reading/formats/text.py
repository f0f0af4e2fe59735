"""Delimited or space-aligned text as a `Table`. pandas parses it, one block at a time."""

import csv
import io
import math
import re
from collections import deque
from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from ..._base.errors import InputError, option, quoted
from ..options import Options
from ..table import Facts, Table
from .dialect import SPACES, split, trimmed
from .layout import TextLayout, find_layout
from .lines import Blocks, data_blocks

_HEAD_LINES = 3000
# Only the usual spellings, for speed: rarer ones must reach a column of flags as text.
_SPELLINGS = ["", "nan", "NaN", "NAN", "NA", "N/A", "#N/A"]


def survey_lines(
    source: Blocks, options: Options, notes: list[str], tab: bool = False
) -> TextLayout:
    """The layout of the lines that `options` keep. Those above them may still name the columns."""
    first = options.rows[0] if options.rows else (options.header or 0) + 1
    top, near, lines = [], deque[str](maxlen=20), []
    number = 0
    for block in until(source, options)():
        count = block.count("\n") + (not block.endswith("\n"))
        wanted = max(first - 1 - number, 0)
        parts = block.removesuffix("\n").split("\n", wanted + _HEAD_LINES)
        if options.header and 0 < options.header - number <= count:
            top = [parts[options.header - number - 1]]
        elif options.header is None:
            top = top or parts[: min(wanted, 200)]
            near.extend(parts[:wanted])
        lines += parts[wanted : wanted + _HEAD_LINES]
        number += count
        if len(lines) >= _HEAD_LINES or sum(map(len, lines)) > 2**22:
            break
    if not lines and first > 1:
        raise InputError(f"the data would begin on line {first:,}, but the file has {number:,}")
    return find_layout(lines[:_HEAD_LINES], [*top, *near], first - 1, options, notes, tab)


def until(source: Blocks, options: Options) -> Blocks:
    """`source`, up to the last of the `rows`."""

    def blocks() -> Iterator[str]:
        left = options.rows[1] if options.rows else math.inf
        for block in source():
            if (count := block.count("\n")) >= left:
                yield "\n".join(block.split("\n", int(left))[:-1]) + "\n"
                return
            left -= count
            yield block

    return blocks if options.rows else source


def text_table(source: Blocks, options: Options) -> Table:
    notes: list[str] = []
    layout, source = survey_lines(source, options, notes), until(source, options)
    form = layout.separator, layout.decimal, len(layout.names)

    def blocks(columns: list[int]) -> Iterator[pd.DataFrame]:
        for text, numbers in data_blocks(source, layout, notes):
            yield parse_rows(text, numbers, *form)[columns]

    def rows() -> Iterator[tuple[int, np.ndarray]]:
        for text, numbers in data_blocks(source, layout, [], ragged=True):
            for number, line in zip(numbers, text.split("\n"), strict=True):
                cells = split(line, layout.separator)
                try:
                    yield number, np.array(cells, dtype=float if layout.decimal == "." else object)
                except ValueError:
                    yield number, np.array(cells, dtype=object)

    table = Table(layout.names, blocks, "line", layout.skip + 1, rows, notes=notes)
    table.decimal = layout.decimal
    table.facts.update((k, Facts(unit)) for k, unit in enumerate(layout.units) if unit)
    return table


def parse_rows(
    text: str, numbers: np.ndarray, separator: str, decimal: str, width: int
) -> pd.DataFrame:
    """The cells of these lines, and an empty column after them."""
    aligned = separator == SPACES
    # pandas lets a first row that is too long pass, so a row of our own comes first. One spare
    # column allows a separator at the end of a line.
    guard = separator.join(["0"] * (width + 1))
    try:
        frame = pd.read_csv(
            io.BytesIO(f"{guard}\n{text}\n".encode()),
            sep=r"\s+" if aligned else separator,
            header=None,
            decimal=decimal,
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
        return parse_rows(
            _mended(text, numbers, separator, width), numbers, separator, decimal, width
        )
    if len(frame) != len(numbers):
        numbers = _first_lines(text, numbers, separator)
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


def _mended(text: str, numbers: np.ndarray, separator: str, width: int) -> str:
    """`text` less spare separators and closing remarks, if they are all that makes lines long."""
    lines = text.split("\n")
    for k, line in enumerate(lines):
        if line.count('"') % 2:
            raise InputError(f"line {numbers[k]} has a quote that is not closed: {quoted(line)}")
        lines[k] = line = re.sub(r"\s#\s.*", "", line).rstrip(separator + " ")
        if (count := len(trimmed(split(line, separator)))) > width:
            raise _wrong_width(numbers[k], line, count, width)
    if (mended := "\n".join(lines)) == text:
        raise InputError(f"lines {numbers[0]} to {numbers[-1]} cannot be split into cells")
    return mended


def _first_lines(text: str, numbers: np.ndarray, separator: str) -> np.ndarray:
    """The line on which each row begins, where quoted cells hold line breaks."""
    reader = csv.reader(text.split("\n"), delimiter=separator, skipinitialspace=True)
    return numbers[[0, *(reader.line_num for _ in reader)][:-1]]


def _wrong_width(number: int, line: str, count: int, width: int) -> InputError:
    all_numbers = not re.search(r"[^\W\deE]|:", line)
    return InputError(
        f"line {number} has {count} cells where {width} are expected, so they cannot be matched "
        f"to the columns: {quoted(line)}; correct it (write NaN for an empty cell)"
        + f", or give {option('tracks', 'rows')} if each line is a track"
        * all_numbers
    )
