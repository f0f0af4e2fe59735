"""The lines of a text file that are rows of data, apart from its header, comments and footer."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress

import numpy as np

from ..._base.errors import quoted
from ..cells import kind_of
from ..table import BLANK_LINES
from .dialect import SPACES, is_comment, split
from .layout import TextLayout

_SUMMARY = re.compile(r'[\s",;]*(total|sum|summe|mean|average|count|end)\b', re.I)

Blocks = Callable[[], Iterator[str]]


def data_blocks(
    source: Blocks, layout: TextLayout, notes: list[str], ragged: bool = False
) -> Iterator[tuple[str, np.ndarray]]:
    """Blocks with nothing but rows of data, and the number of each of their lines."""
    blocks, first = source(), 1
    following = next(blocks, None)
    while (block := following) is not None:
        following = next(blocks, None)
        text, count = block.removesuffix("\n"), block.count("\n")
        skip = max(layout.skip + 1 - first, 0)
        start, first = first + skip, first + count
        if skip > text.count("\n"):
            continue
        text = text.split("\n", skip)[-1]
        if following is None:
            text = _without_footer(text, layout, notes, cut=not (block.endswith("\n") or ragged))
        numbers = start + np.arange(text.count("\n") + 1)
        marks = ("#", "%", "!", "//", "\n\n", " \n", "\t\n", *layout.header)
        if text[:1] in "\n" or text.endswith("\n") or any(mark in text for mark in marks):
            text, numbers = _without_asides(text, numbers, layout, notes)
        if len(numbers) and (text or following is not None):
            yield text, numbers


def _without_footer(text: str, layout: TextLayout, notes: list[str], cut: bool) -> str:
    """Without the closing lines that are blank, or prose, or a total, or broken off."""
    if (end := text.find("\n", len(text.rstrip(" \t\n,;")))) >= 0:
        text, cut = text[:end], False
    while text:
        rest, _, line = text.rpartition("\n")
        cells = split(line, layout.separator)
        filled = [cell for cell in cells if cell]
        if filled and not is_comment(line):
            if cut and is_broken_off(
                text.rsplit("\n", 21)[-21:], partial(split, separator=layout.separator)
            ):
                notes.append(broken_off("The last line", line))
            elif _SUMMARY.match(line) or _is_prose(filled, layout):
                notes.append(f"The closing line {quoted(line)} was left out.")
            else:
                break
        text, cut = rest, False
    return text


def broken_off(which: str, line: str) -> str:
    return f"{which}, {quoted(line)}, is incomplete and was left out."


def is_broken_off(
    lines: list[str], cells_of: Callable[[str], list[str]], ends_lines: bool = False
) -> bool:
    """Whether the last of `lines`, which has no line end, is only the beginning of a row.

    `ends_lines` says that the writer ends every line, so that less evidence is needed.
    """
    *before, last = map(cells_of, lines)
    is_open = re.search(r'(^|[,;|\s])"[^"]*$', lines[-1]) and lines[-1].count('"') % 2
    if is_open and not any(line.count('"') % 2 for line in lines[:-1]):
        return True
    if not before or not last or len(last) != len(before[-1]):
        return bool(before and last) and len(last) < len(before[-1])
    cell, above = last[-1], [row[-1] for row in before if len(row) == len(last)]
    if kind_of(cell) == "text" and kind_of(above[-1]) != "text":  # such as 1.5e-
        return bool(re.match(r"[-+.\d]", cell))
    if kind_of(above[-1]) in ("date", "clock"):
        pattern, *shapes = (re.sub(r"\d", "0", stamp) for stamp in (cell, *above[-5:]))
        is_midnight = kind_of(cell) == "date" and ":" not in cell and cell not in above[-1]
        return not is_midnight and all(
            shape.startswith(pattern) and shape != pattern for shape in shapes
        )
    digits, *others = (len(re.sub(r"^[^.,]*", "", number)) for number in (cell, *above))
    if len(others) < (5 if ends_lines else 20):
        return False
    is_telling = ends_lines or len(set(others)) == 1 or digits < 2 < min(others)
    return (is_telling and digits < min(others)) or _is_stump(cell, above)


def _is_stump(cell: str, above: list[str]) -> bool:
    """Whether a number is shorter than most of those above it, and far from them all."""
    try:
        value, *values = (float(number.replace(",", ".")) for number in (cell, *above))
    except ValueError:
        return False
    is_short = len(cell) < np.median([len(number) for number in above])
    return bool(is_short and abs(value - np.median(values)) > 4 * np.ptp(values) > 0)


def _without_asides(
    text: str, numbers: np.ndarray, layout: TextLayout, notes: list[str]
) -> tuple[str, np.ndarray]:
    """Without comments and blank lines. A header that comes again becomes an empty row."""
    lines = text.split("\n")
    keep = np.ones(len(lines), dtype=bool)
    empty = ("NaN " if layout.separator == SPACES else layout.separator) * len(layout.names)
    for k, line in enumerate(lines):
        if line[:1].isdigit():
            continue
        if is_comment(line):
            keep[k] = False
        elif line in layout.header:
            lines[k] = empty
        elif not line.strip(" " if layout.separator == "\t" else None):
            # In a single column, a blank line is how a spreadsheet saves an empty cell.
            keep[k] = len(layout.names) == 1 and not layout.double_spaced
            if keep[k]:
                lines[k] = empty
                notes.append("Blank lines among the values were taken as missing values.")
            elif not layout.double_spaced and 0 < k < len(lines) - 1:
                notes.append(BLANK_LINES)
    return "\n".join(compress(lines, keep)), numbers[keep]


def _is_prose(filled: list[str], layout: TextLayout) -> bool:
    if kind_of(filled[0]) != "text" or len(filled) == len(layout.names) or '"' in filled[0]:
        return False
    if layout.separator == SPACES:
        return sum(kind_of(cell) == "text" for cell in filled) > len(filled) / 2
    return not any(kind_of(cell) == "number" for cell in filled)
