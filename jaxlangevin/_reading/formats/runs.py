"""Texts in which a program writes a header, then rows, and does so again at each restart.

A format's module walks through the `stretches` of its file, and says which are rows of what.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.errors import InputError
from ..options import Options
from ..table import Table
from .dialect import SPACES, split
from .lines import Blocks, broken_off, is_broken_off
from .text import parse_rows

_SAMPLED = 2**18
"""Characters from the start of each kind of run, by which the columns are judged."""


class Rows(NamedTuple):
    """Successive lines of data. `run` tells one start of the program from another."""

    names: tuple[str, ...]
    run: int
    text: str
    numbers: np.ndarray


def stretches(
    source: Blocks, notes: list[str], restart: str, separator: str = SPACES
) -> Iterator[tuple[str, Any]]:
    """Successive lines that begin as data do, with their numbers; each other line, with None.

    A program writes `restart` first when it starts again, even behind a row that is broken off.
    """
    before = "[ \t]" if separator == SPACES else separator
    begins = rf"{before}*(?:[-+.\d]|(?:NaN|Inf)\b)"
    other, glued, line = re.compile(rf"\n(?!{begins})[^\n]*"), re.compile(restart), 1
    for block in source():
        text, done = "\n" + block.removesuffix("\n"), 0
        for again in reversed([*glued.finditer(text)]):
            start = text.rfind("\n", 0, again.start()) + 1
            if re.match(begins, broken := text[start : again.start()]):
                number = line + text.count("\n", 0, start) - 1
                notes.append(broken_off(f"Line {number}", broken))
                text = text[:start] + text[again.start() :]
        last = text.rsplit("\n", 21)[1:]
        is_open = not block.endswith("\n") and re.match(begins, last[-1])
        if is_open and is_broken_off(last, partial(split, separator=separator), True):
            notes.append(broken_off("The last line", last[-1]))
            text = text.rpartition("\n")[0]
        for found in (*other.finditer(text), None):
            if data := text[done : found.start() if found else None]:
                yield data[1:], line + np.arange(count := data.count("\n"))
                line += count
            if found:
                yield found[0][1:], None
                line, done = line + 1, found.end()


def _keyed(names: Sequence[str]) -> list[tuple[str, int]]:
    """Each name, with how often it came before."""
    return [(name, names[:k].count(name)) for k, name in enumerate(names)]


def _within(parts: Iterator[Rows], options: Options) -> Iterator[Rows]:
    """Those lines that the option `rows` keeps."""
    first, last = options.rows or (1, math.inf)
    for part in parts:
        low, high = np.searchsorted(part.numbers, [first, last + 1])
        if high - low == len(part.numbers):
            yield part
        elif high > low:
            text = "\n".join(part.text.split("\n")[low:high])
            yield part._replace(text=text, numbers=part.numbers[low:high])


def _batches(parts: Iterator[Rows]) -> Iterator[Rows]:
    """Short stretches of the same columns together, as pandas is slow to begin."""
    batch: list[Rows] = []
    size = 0
    for part in chain(parts, [None]):
        if batch and (part is None or part.names != batch[0].names or size > _SAMPLED):
            numbers = np.concatenate([held.numbers for held in batch])
            yield batch[0]._replace(text="\n".join(held.text for held in batch), numbers=numbers)
            batch, size = [], 0
        if part:
            batch.append(part)
            size += len(part.text)


def runs_table(
    walk: Callable[[], Iterator[Rows]],
    options: Options,
    notes: list[str],
    separator: str = SPACES,
    decimal: str = ".",
) -> Table:
    """The columns of all runs, matched by name."""
    runs: dict[int, tuple[int, int]] = {}
    samples: dict[tuple[str, ...], list[Rows]] = {}
    sizes: Counter[tuple[str, ...]] = Counter()
    for part in _within(walk(), options):
        runs[part.run] = int(runs.get(part.run, part.numbers)[0]), int(part.numbers[-1])
        if sizes[part.names] < _SAMPLED:
            samples.setdefault(part.names, []).append(part)
            sizes[part.names] += len(part.text)
    if not runs:
        raise InputError("the file has no rows of data" + " in that range" * bool(options.rows))
    keys = list(dict.fromkeys(key for names in samples for key in _keyed(names)))
    names = [name for name, _ in keys]

    def parsed(part: Rows) -> pd.DataFrame:
        frame = parse_rows(part.text, part.numbers, separator, decimal, len(part.names))
        frame = frame.iloc[:, :-1].set_axis([*map(keys.index, _keyed(part.names))], axis=1)
        return frame.reindex(columns=range(len(keys)))

    def blocks(columns: list[int]) -> Iterator[pd.DataFrame]:
        return (parsed(part)[columns] for part in _batches(_within(walk(), options)))

    table = Table(names, blocks, "line", min(runs.values())[0], runs=sorted(runs.values()))
    table.decimal, table.notes = decimal, notes
    table.head = pd.concat(parsed(next(_batches(iter(parts)))) for parts in samples.values())
    return table
