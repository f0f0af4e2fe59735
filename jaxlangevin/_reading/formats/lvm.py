"""LabVIEW's measurement files: a header, then segments, each with its start and its step."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.errors import InputError
from ..options import Options
from ..table import Facts, Segment, Table, find
from .dialect import trimmed
from .lines import Blocks
from .runs import Rows, runs_table, stretches


def is_lvm(start: str) -> bool:
    return start.startswith("LabVIEW Measurement")


def open_lvm(source: Blocks, options: Options) -> Table:
    start = next(source())[:65536]
    separator = "," if re.search(r"^Separator.Comma", start, re.M) else "\t"
    has_commas = re.search(r"^(Decimal_Separator\t,|(Delta_X|X0)\t-?\d+,)", start, re.M)
    decimal = "," if has_commas else "."
    x_columns = found[1] if (found := re.search(r"^X_Columns.(\w+)", start, re.M)) else "One"
    notes: list[str] = []
    headers: dict[int, _Header] = {}  # by the first line of each stretch of rows
    segments: dict[int, Segment] = {}

    def walk() -> Iterator[Rows]:
        tags: dict[str, list[str]] = {}
        names: tuple[str, ...] = ()
        is_new, is_special, header = False, False, None
        for text, numbers in stretches(source, notes, "LabVIEW Measurement", separator):
            if numbers is None:
                cells = text.split(separator)
                tags[cells[0]] = cells
                is_special = (
                    is_special or "***Start_Special" in text
                ) and "***End_Special" not in text
                if cells[0] == "X_Value":
                    names, is_new = tuple(trimmed(cells)), True
                continue
            if not names or is_special:
                continue
            k = _channel_of(names, options)
            if len({*trimmed(tags.get("Samples", [""])[1:])} - {""}) > 1:  # a shorter one is padded
                lines = np.array(text.split("\n"), dtype=object)
                own = [any(line.split(separator)[k : k + 1]) for line in lines]
                text, numbers = "\n".join(lines[own]), numbers[own]
            if not len(numbers):
                continue
            if is_new or header is None:
                header = _header(tags, k, x_columns, header)
            for rows in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1):
                first = header.x0 + header.shift if is_new else None
                headers[rows[0]] = header
                segments[rows[0]] = Segment(rows[0], len(rows), header.step, first, header.rounding)
                is_new = False
            header = header._replace(
                end=header.end + len(numbers) * (header.step - header.rounding)
            )
            yield Rows(names, header.run * header.is_written, text, numbers)

    def shifted(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        shifts = np.array([header.shift for header in headers.values()])
        own = shifts[np.searchsorted([*headers], frame.index, "right") - 1]
        if own.any():
            frame[_time_before(names, _channel_of(names, options))] += own
        return frame

    table = runs_table(walk, options, notes, separator, decimal, shifted)
    channel, first = _channel_of(table.names, options), next(iter(headers.values()))
    unit = None if re.search(r"^X_Dimension.(?!Time)\w", start, re.M) else "s"
    table.time = _time_before(table.names, channel)
    table.facts[table.time] = Facts(unit)
    table.aside = [k for k, name in enumerate(table.names) if name in ("X_Value", "Comment")]
    for k in set(range(len(table.names))).difference(table.aside):
        step = _number(first.tags, "Delta_X", k)
        table.facts[k] = Facts(dt=step if step > 0 else None, dt_unit=unit)
    if first.is_written and table.head[table.time].notna().any():
        return table
    if all(segment.step > 0 for segment in segments.values()):
        low, high = options.rows or (0, math.inf)
        own = [s for s in segments.values() if low < s.row + s.count and s.row <= high]
        for k, facts in table.facts.items():
            if facts.dt == table.facts[channel].dt:
                table.facts[k] = facts._replace(segments=own)
    else:
        table.time, table.timeless = None, True
    return table


class _Header(NamedTuple):
    """What a segment's header says of the channel that is read."""

    tags: dict[str, list[str]]
    x0: float
    step: float
    rounding: float
    is_written: bool  # whether a column holds its times
    origin: pd.Timestamp  # of its run
    run: int
    shift: float  # of the times, if they start anew where the clock has gone on
    end: float


def _header(tags: dict[str, list[str]], k: int, x_columns: str, last: _Header | None) -> _Header:
    x0, step = np.nan_to_num(_number(tags, "X0", k)), _number(tags, "Delta_X", k)
    # A single column of times is the first channel's.
    is_like_first = all(_tag(tags, key, k) in ("", _tag(tags, key, 1)) for key in ("X0", "Delta_X"))
    is_written = x_columns == "Multi" or (x_columns != "No" and is_like_first)
    clock, _, fraction = _tag(tags, "Time", k).strip().partition(".")  # of up to 19 digits
    stamp = pd.to_datetime(f"{_tag(tags, 'Date', k)} {clock}", errors="coerce")
    stamp += pd.Timedelta(round(1e9 * float(f"0.{fraction}")) if fraction.isdecimal() else 0)
    origin, run, shift = (last.origin, last.run, 0.0) if last else (stamp, 0, 0.0)
    if last and x0 <= last.x0:
        shift = (stamp - origin) / pd.Timedelta(seconds=1)
        if not x0 + shift > last.end - step / 2:
            origin, run, shift = stamp, run + 1, 0.0
    rounding = 5e-7 * bool(re.fullmatch(r"\d+\.\d{6}", _tag(tags, "Delta_X", k)))
    return _Header(dict(tags), x0, step, rounding, is_written, origin, run, shift, x0 + shift)


def _channel_of(names: Sequence[str], options: Options) -> int:
    """The position of the channel that is asked for, or of the first."""
    with suppress(InputError):
        return find(options.columns[0], names) if options.columns else 1
    return 1


def _time_before(names: Sequence[str], channel: int) -> int:
    return max(k for k, name in enumerate(names[: channel + 1]) if name == "X_Value")


def _tag(tags: dict[str, list[str]], key: str, channel: int) -> str:
    """A channel's entry stands above its own column, or above that of its times."""
    cells = tags.get(key, [])
    return next((cell for cell in cells[channel:0:-1][:2] if cell.strip()), "").replace(",", ".")


def _number(tags: dict[str, list[str]], key: str, channel: int) -> float:
    return float(pd.to_numeric(_tag(tags, key, channel), errors="coerce"))
