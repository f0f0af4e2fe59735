"""LabVIEW's TDMS files, scaled by npTDMS. A channel is named "group/channel"."""

from collections import Counter, defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from ..._base.errors import InputError
from ..._base.units import SECONDS, unit_named
from ..options import Options
from ..table import Facts, SteppedRows, Table
from .conventions import step_of, text_of
from .variables import Variable, variables_table

_TIMING = ("wf_increment", "wf_start_offset", "wf_start_time")


@dataclass(frozen=True)
class _Clock:
    """A channel's timing after a segment that sets any of it. A property holds until it is set."""

    row: int  # how many samples precede that segment
    has_samples: bool
    step: float | None
    offset: float | None
    stamp: Fraction | None  # in seconds


def open_tdms(path: Path, options: Options, stack: ExitStack) -> Table:
    import nptdms

    file = stack.enter_context(nptdms.TdmsFile.open(stack.enter_context(path.open("rb"))))
    clocks, end = _clocks(path)
    variables = {
        f"{group.name}/{channel.name}": _channel(channel, clocks[channel.path])
        for group in file.groups()
        for channel in group.channels()
        if len(channel)
    }
    is_cut = file.file_status.incomplete_final_segment or end < path.stat().st_size
    if is_cut and not variables:
        raise InputError("the file is cut short before its first samples")
    table = variables_table(variables, options)
    for k, facts in table.facts.items():
        if table.time is not None or len(facts.segments) < 2:  # its times, or its step, say it all
            table.facts[k] = facts._replace(segments=())
    if is_cut:
        table.notes.append(
            "The file's last segment is cut short; the samples before the cut count."
        )
    return table


def _clocks(path: Path) -> tuple[dict[str, list[_Clock]], int]:
    """Each channel's clocks, in the order in which they were written; and the last segment's end.

    npTDMS gives only a property's last value, so its reader is watched as it passes the segments.
    """
    from nptdms.reader import TdmsReader

    clocks: dict[str, list[_Clock]] = defaultdict(list)
    counts: Counter[str] = Counter()

    class Watched(TdmsReader):  # type: ignore[misc]
        def _update_object_properties(self, written: Any, *others: Any) -> None:
            super()._update_object_properties(written, *others)
            for name, channel in self.object_metadata.items():
                if any(key in _TIMING for key, _ in (written or {}).get(name, ())):
                    step, offset, stamp = map(channel.properties.get, _TIMING)
                    clock = _Clock(
                        row=counts[name],
                        has_samples=channel.num_values > counts[name],
                        step=step_of({"dt": step or ()}),
                        offset=None if offset is None else float(offset),
                        stamp=_seconds(stamp),
                    )
                    clocks[name].append(clock)
                counts[name] = channel.num_values

    with path.open("rb") as file:
        (reader := Watched(file)).read_metadata()
    if not counts:
        raise NotImplementedError("this release of npTDMS does not show the segments")
    return clocks, reader._segments[-1].next_segment_pos


def _seconds(stamp: Any) -> Fraction | None:
    """A TDMS timestamp counts whole seconds, and 2⁶⁴ parts of one."""
    if not hasattr(stamp, "second_fractions"):
        return None
    return int(stamp.seconds) + Fraction(int(stamp.second_fractions), 2**64)


def _channel(channel: Any, clocks: list[_Clock]) -> Variable:
    unit = unit_named(text_of(channel.properties, "wf_xunit_string") or "s")
    segments = _segments(_by_first_sample(clocks, len(channel)), len(channel), unit)
    facts = Facts(
        stated_unit=unit_named(text_of(channel.properties, "unit_string")),
        dt=segments[0].step if segments else None,
        dt_unit=unit,
        segments=segments,
    )
    return Variable((len(channel),), channel.dtype, lambda index: channel[index[0]], facts)


def _by_first_sample(clocks: list[_Clock], length: int) -> dict[int, _Clock]:
    """The clocks, by the first sample that each times.

    A segment without samples times those after it, unless the writer sets each start after its
    samples, as the first start shows.
    """
    if not clocks:
        return {}
    with_start = [clock for clock in clocks if clock.stamp is not None]
    if len({clock.stamp for clock in with_start}) < 2:
        with_start = [clock for clock in clocks if clock.offset is not None]
    first = (with_start or clocks)[0]
    is_retrospective = first.row > 0 and not first.has_samples
    placed: dict[int, _Clock] = {}
    begin = end = 0
    for clock in clocks:
        if is_retrospective and not clock.has_samples:
            if clock.row > end:
                begin, end = end, clock.row
            placed[begin] = clock
        else:
            placed[clock.row] = clock
    closing = placed.pop(length, None)
    if closing is None:
        return placed
    # After the last sample, a new step corrects the one in force. Beside a further start, it is
    # that of samples which never came.
    starts = [(clock.stamp, clock.offset) for clock in placed.values()]
    if (closing.stamp, closing.offset) not in starts and starts[0] != starts[-1]:
        return placed
    wrong = placed[max(placed)].step
    return {
        row: replace(clock, step=closing.step) if clock.step == wrong else clock
        for row, clock in placed.items()
    }


def _segments(clocks: dict[int, _Clock], length: int, unit: str | None) -> list[SteppedRows]:
    """A segment for each new start or step. Offsets and steps are in `unit`, stamps in seconds."""
    segments: list[SteppedRows] = []
    origin = next((clock.stamp for clock in clocks.values() if clock.stamp is not None), None)
    # Samples that were written before any step have the first one.
    step, last = next((clock.step for clock in clocks.values() if clock.step), None), None
    for row, clock in sorted(clocks.items()):
        start, step = clock.offset or 0.0, clock.step or step
        if origin is not None and clock.stamp is not None:
            start += float((clock.stamp - origin) / SECONDS[unit or "s"])
        if step and not segments:
            segments.append(SteppedRows(0, 0, step, start - row * step))
        elif step and (start != last or step != segments[-1].step):
            segments.append(SteppedRows(row, 0, step, None if start == last else start))
        last = start
    ends = [*(segment.row for segment in segments[1:]), length]
    return [s._replace(count=end - s.row) for s, end in zip(segments, ends, strict=False)]
