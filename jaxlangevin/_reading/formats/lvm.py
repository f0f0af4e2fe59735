"""LabVIEW's measurement files: a header, then segments, each with its start and its step."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.errors import InputError
from ..._series.spacing import DT_TOLERANCE, simplest
from ..options import Options
from ..table import Facts, SteppedRows, Table, find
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
    headers: dict[int, _Header] = {}  # by the first line of their rows
    segments: dict[int, SteppedRows] = {}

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
                is_filled = [any(line.split(separator)[k : k + 1]) for line in lines]
                text, numbers = "\n".join(lines[is_filled]), numbers[is_filled]
            if not len(numbers):
                continue
            if is_new or header is None:
                x = text.partition("\n")[0].split(separator)[_time_before(names, k) :][:1]
                header = headers[numbers[0]] = _header(tags, k, x_columns, "".join(x), header)
            for rows in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1):
                first = header.x0 + header.shift if is_new else None
                segments[rows[0]] = SteppedRows(
                    rows[0], len(rows), header.step, first, header.rounding
                )
                is_new = False
            yield Rows(names, 0, text, numbers)

    table = runs_table(walk, options, notes, separator, decimal)
    channel, first = _channel_of(table.names, options), next(iter(headers.values()))
    unit = None if re.search(r"^X_Dimension.(?!Time)\w", start, re.M) else "s"
    table.time = _time_before(table.names, channel)
    table.facts[table.time] = Facts(unit)
    table.aside = [k for k, name in enumerate(table.names) if name in ("X_Value", "Comment")]
    for k in set(range(len(table.names))).difference(table.aside):
        step = _number(first.tags, "Delta_X", k)
        table.facts[k] = Facts(dt=step if step > 0 else None, dt_unit=unit)
    has_steps = all(segment.step > 0 for segment in segments.values())
    if first.is_written:
        if not has_steps or (np.diff([header.x0 for header in headers.values()]) > 0).all():
            return table
        written = pd.to_numeric(table.head[table.time], errors="coerce").to_numpy()
        times = written[: np.argmin(np.diff(written, append=-np.inf) > 0) + 1]
        if len(times) > 1:  # they hold more digits of the step than the header does
            step = simplest(np.ptp(times) / (len(times) - 1), 1e-6 / (len(times) - 1))
            if abs(step - first.step) > 1e-6 + DT_TOLERANCE * step:
                return table
            for row, segment in segments.items():
                if segment.step == first.step:
                    segments[row] = segment._replace(step=step, rounding=0.0)
    if has_steps:
        low, high = options.rows or (0, math.inf)
        overlapping = [s for s in segments.values() if low < s.row + s.count and s.row <= high]
        for k, facts in table.facts.items():
            if facts.dt == table.facts[channel].dt:
                table.facts[k] = facts._replace(segments=overlapping)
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
    origin: pd.Timestamp  # of the file's first segment
    shift: float  # of the times, if they start anew where the clock has gone on


def _header(
    tags: dict[str, list[str]], k: int, x_columns: str, x: str, last: _Header | None
) -> _Header:
    """`x` is the time in the segment's first row, which counts for more than X0."""
    x0, step = np.nan_to_num(_number(tags, "X0", k)), _number(tags, "Delta_X", k)
    # A single column of times is the first channel's.
    is_like_first = all(_tag(tags, key, k) in ("", _tag(tags, key, 1)) for key in ("X0", "Delta_X"))
    written = float(pd.to_numeric(x.replace(",", "."), errors="coerce"))
    is_own = x_columns == "Multi" or (x_columns != "No" and is_like_first)
    is_written = is_own and math.isfinite(written)
    x0 = written if is_written else x0
    clock, _, fraction = _tag(tags, "Time", k).strip().partition(".")  # of up to 19 digits
    stamp = pd.to_datetime(f"{_tag(tags, 'Date', k)} {clock}", errors="coerce")
    stamp += pd.Timedelta(round(1e9 * float(f"0.{fraction}")) if fraction.isdecimal() else 0)
    origin, shift = (last.origin, last.shift) if last else (stamp, 0.0)
    if last and x0 <= last.x0:
        shift = np.nan_to_num((stamp - origin) / pd.Timedelta(seconds=1))
    rounding = 5e-7 * bool(re.fullmatch(r"\d+\.\d{6}", _tag(tags, "Delta_X", k)))
    return _Header(dict(tags), x0, step, rounding, is_written, origin, shift)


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
