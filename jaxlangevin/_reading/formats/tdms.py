"""LabVIEW's TDMS files, scaled by npTDMS. A channel is named "group/channel"."""

from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..._base.errors import InputError
from ..._base.units import unit_named
from ..options import Options
from ..table import Facts, Segment, Table
from .conventions import step_of, text_of
from .variables import Variable, variables_table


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


def _clocks(path: Path) -> tuple[dict[str, dict[int, dict[str, Any]]], int]:
    """Each channel's properties, by the sample from which they hold; and the last segment's end.

    npTDMS gives only the last value of each, so its reader is watched as it passes the segments.
    """
    from nptdms.reader import TdmsReader

    clocks: dict[str, dict[int, dict[str, Any]]] = defaultdict(dict)
    counts: Counter[str] = Counter()

    class Watched(TdmsReader):  # type: ignore[misc]
        def _update_object_properties(self, written: Any, *others: Any) -> None:
            super()._update_object_properties(written, *others)
            for name, own in self.object_metadata.items():
                if (written or {}).get(name):
                    clocks[name][counts[name]] = dict(own.properties)
                counts[name] = own.num_values

    with path.open("rb") as file:
        (reader := Watched(file)).read_metadata()
    if not counts:
        raise NotImplementedError("this release of npTDMS does not show the segments")
    return clocks, reader._segments[-1].next_segment_pos


def _channel(channel: Any, written: dict[int, dict[str, Any]]) -> Variable:
    said, rows = channel.properties, [row for row in written if row < len(channel)]
    if len(channel) in written:  # what is set after the last sample corrects the last segment
        written[rows[-1] if rows else 0] = said
    segments: list[Segment] = []
    origin = last = None
    for row in rows or [0]:
        own = written.get(row, said)
        step, stamp = step_of({"dt": own.get("wf_increment", ())}), own.get("wf_start_time")
        origin = stamp if origin is None else origin
        start = float(own.get("wf_start_offset", 0.0))
        if hasattr(stamp, "as_datetime64"):
            start += stamp.seconds - origin.seconds  # type: ignore[union-attr]
            start += (int(stamp.second_fractions) - int(origin.second_fractions)) / 2**64  # type: ignore[union-attr]
        if step and (not segments or start != last or step != segments[-1].step):
            segments.append(
                Segment(row * bool(segments), 0, step, None if start == last else start)
            )
            last = start
    ends = [*(segment.row for segment in segments[1:]), len(channel)]
    facts = Facts(
        own_unit=unit_named(text_of(said, "unit_string")),
        dt=segments[0].step if segments else None,
        dt_unit=unit_named(text_of(said, "wf_xunit_string") or "s"),
        segments=[s._replace(count=end - s.row) for s, end in zip(segments, ends, strict=False)],
    )
    return Variable((len(channel),), channel.dtype, lambda index: channel[index[0]], facts)
