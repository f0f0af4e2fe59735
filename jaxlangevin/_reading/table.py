"""What every format of file is opened as: named columns, read in blocks of rows."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.errors import InputError, listed, quoted
from .._series import names as naming
from .options import Key

MOST_COLUMNS = 20_000
BLANK_LINES = "Blank lines between the rows were skipped, and not taken as gaps."


class Epoch(NamedTuple):
    """Numbers that count from a date: their unit and that date, both in seconds, from 1970.

    With no `calendar`, the numbers keep their unit, as plain ones do.
    """

    unit: Fraction
    origin: Fraction
    calendar: str | None = None


class SteppedRows(NamedTuple):
    """Successive rows with a step of their own, from `row` on."""

    row: int
    count: int  # type: ignore[assignment]
    step: float
    start: float | None = None  # None if they go on from the rows before
    rounding: float = 0.0  # how far the step may be off, by its digits


class Facts(NamedTuple):
    """What a format declares of one column."""

    stated_unit: str | None = None  # of its numbers, if they are times
    epoch: Epoch | None = None
    dt: float | None = None
    dt_unit: str | None = None
    period: float | None = None
    note: str | None = None  # for a series of this column
    segments: Sequence[SteppedRows] = ()  # its own clock, in `dt_unit`


@dataclass
class Table:
    """`blocks(columns)` yields frames whose columns are positions and whose index numbers rows.

    Cells keep the type that the file gives them. An unnamed column has the name "". The fields
    after `blocks` are what a format may know.
    """

    names: list[str]
    blocks: Callable[[list[int]], Iterator[pd.DataFrame]]
    row_word: str = "row"
    first_row: int = 0
    rows: Callable[[], Iterator[tuple[int, np.ndarray]]] | None = None
    time: int | None = None
    timeless: bool = False  # no column is a time, however it looks
    track: int | None = None
    stacked: bool = False  # the tracks of an array follow each other, and each counts its own rows
    chosen: list[int] | None = None  # stands in for `column`, if that has picked the array
    aside: Collection[int] = ()  # columns that are no measurement
    facts: dict[int, Facts] = field(default_factory=lambda: defaultdict(Facts))
    runs: Sequence[tuple[int, int]] = ()  # the first and last row of each start of a program
    decimal: str = "."
    cheap_rows: int = 0  # how many rows there are, if reading them again costs little
    notes: list[str] = field(default_factory=list)

    @cached_property
    def head(self) -> pd.DataFrame:
        """The first block of every column, from which their roles are judged.

        A column that cannot be read is empty here, so that it fails only if it is asked for.
        """
        require_width(len(self.names))
        columns = list(range(len(self.names)))
        try:
            head = next(self.blocks(columns), None)
        except InputError:
            raise
        except Exception:
            parts = []
            for k in columns:
                with suppress(Exception):
                    parts.append(next(self.blocks([k])))
            if not parts:
                raise
            head = pd.concat(parts, axis=1).reindex(columns=columns)
        if head is None or head.empty:
            raise InputError("there are no rows of data")
        return head

    def label(self, column: int) -> str:
        return self.names[column] or str(column)

    def title(self, column: int) -> str:
        return f"column {quoted(self.names[column]) if self.names[column] else column}"

    def find(self, key: Key, kind: str = "column") -> int:
        return find(key, self.names, kind)


def find(key: Key, names: Sequence[str], kind: str = "column") -> int:
    """The position of the name that matches `key` most strictly, or `key` as a position."""
    if isinstance(key, str):
        found = matches(key, names)
        if len(found) > 1:
            raise InputError(
                f"{kind} {quoted(key)} is ambiguous, as it matches "
                f"{listed([f'{names[k]} (position {k})' for k in found])}; give the position"
            )
        if found:
            return found[0]
    if str(key).strip().isdecimal() and int(key) < len(names):
        return int(key)
    shown = listed([name or str(k) for k, name in enumerate(names)])
    counting = "" if all(names) and isinstance(key, str) else " (positions count from 0)"
    raise InputError(f"{kind} {quoted(key)} is not in the file; it has: {shown}{counting}")


def matches(key: str, names: Sequence[str]) -> list[int]:
    """Names equal to `key`; failing that, but for case and spaces, a unit or a group's path."""
    loose = naming.folded(key).lstrip("/")
    tests: list[Callable[[str], bool]] = [
        lambda name: name == key,
        lambda name: naming.folded(name) == loose,
        lambda name: naming.folded(naming.without_unit(name)) == loose,
        lambda name: naming.folded(name).endswith("/" + loose),
        lambda name: naming.folded(naming.without_unit(name.translate(naming.LATIN))) == loose,
        lambda name: naming.folded(name.translate(naming.LATIN)) == loose,
        lambda name: name != "" and naming.words(name) == naming.words(key) != [],
    ]
    for test in tests:
        if found := [k for k, name in enumerate(names) if test(name)]:
            return found
    return []


def require_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"there are {columns:,} columns, and the limit is {MOST_COLUMNS:,}")
