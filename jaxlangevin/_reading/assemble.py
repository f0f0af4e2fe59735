"""The records of one or more files become one series: in order of time, and on one grid."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base.errors import InputError, option, quoted
from .._base.units import in_seconds
from .._series import names, packed
from .._series.arrivals import as_sampled
from .._series.beside import are_even, at_times
from .._series.chunks import Chunk, ChunkSource, Samples
from .._series.series import code_notes
from .._series.spacing import (
    DT_TOLERANCE,
    Axis,
    Track,
    are_interleaved,
    counter_step,
    falls,
    find_step,
    flipped,
    intervals,
    is_smooth,
    merged_pieces,
    on_grid,
    typical_interval,
)
from .options import Options
from .order import (
    by_time,
    is_coarse,
    may_be_rounded,
    resumed,
    rises,
    unrounded,
    without_branches,
    without_partial_ends,
    without_repeats,
)
from .record import Record
from .spool import Spool


def assemble(records: list[Record], options: Options, unit: str | None, origin: float) -> Samples:
    """The records' times, if they have any, count in this `unit` from this `origin`."""
    first = records[0]
    for record in records:
        _require_alike(first, record, options)
    notes = [note for record in records for note in record.notes]
    if not any(record.tracks or record.source for record in records):
        raise InputError("there are no values to read")
    if first.kind in (None, "counter"):
        unit = first.facts.dt_unit if first.facts.dt and options.time != () else None
        unit = "s" if options.dt_in_seconds else unit
    elif options.time_unit and first.kind != "number" and not options.dt:
        notes.append(f"time_unit was not used: {first.time_title} gives the times in seconds.")
    if options.uneven and first.kind in (None, "counter"):
        raise InputError(f"uneven times need a column of times; name it with {option('time')}")
    series = (
        _timed(records, options, unit, origin, notes)
        if first.kind
        else Samples(*_untimed(records, options, notes))
    )
    series.name = first.name
    notes += code_notes(series, lambda code: f"declare it with {option('missing', code)}")
    if options.log:
        source = series._chunks
        series = Samples(
            lambda: (Chunk(np.log(values), start, track) for values, start, track in source()),
            series.dt,
        )._like(series)
        series.name = f"log {first.name}" if first.name else "log"
    series.notes, series.time_unit = tuple(dict.fromkeys(notes)), unit
    series.period = None if options.log else first.facts.period
    return series


def _require_alike(first: Record, record: Record, options: Options) -> None:
    if record.kind != first.kind or (record.calendar or "standard") != (
        first.calendar or "standard"
    ):
        fault = (
            "do not give time in the same way"
            if record.kind != first.kind
            else "differ in their calendars"
        )
        cures = ["read them one by one", f"ignore their times with {option('time', False)} and dt"]
        layout = first.layout or record.layout
        if layout and "number" in (first.kind, record.kind):
            cures.insert(0, f"give {option('time_format', layout)} if they do")
        raise InputError(f"{first.path.name} and {record.path.name} {fault}; {', or '.join(cures)}")
    if not options.columns and len({names.folded(r.name or "") for r in (first, record)}) > 1:
        raise InputError(
            f"the values are {quoted(first.name)} in {first.path.name} but "
            f"{quoted(record.name)} in {record.path.name}; if they are the same quantity, "
            f"give its position with {option('column')}"
        )


def _stated_step(records: list[Record], options: Options, why: str) -> float:
    if options.dt and options.time == ():
        return options.dt
    dt = options.dt
    for record in records:
        if stated := record.facts.dt:
            if options.dt_in_seconds and (unit := record.facts.dt_unit or options.time_unit):
                stated = in_seconds(stated, unit)
            if not math.isclose(stated, dt := dt or stated, rel_tol=DT_TOLERANCE):
                raise InputError(
                    f"dt = {dt:.9g} contradicts the step of {stated:.9g} in {record.path.name}; to "
                    f"overrule that, give {option('time', False)} and dt"
                )
    if dt is None or not (options.dt or records[0].facts.dt):
        raise InputError(f"dt is needed, as {why}: give the step with {option('dt')}")
    return dt


def _untimed(
    records: list[Record], options: Options, notes: list[str]
) -> tuple[ChunkSource, float]:
    why = "the times are ignored" if options.time == () else "no column of times was found"
    dt = _stated_step(records, options, why)
    if records[0].source:
        return records[0].source, dt
    tracks = [flipped(t) if options.reverse else t for record in records for t in record.tracks]
    if options.tracks == "one":
        tracks = [[piece for track in tracks for piece in track]]
    elif len(records) > 1 and options.tracks is None:
        notes.append(
            "The files have no times, so each is a track of its own; "
            f"{option('tracks', 'one')} joins them end to end."
        )

    def chunks() -> Iterator[Chunk]:
        for number, track in enumerate(tracks):
            start = 0
            for piece in track:
                values = piece.values()
                yield Chunk(values, start, number)
                start += len(values)

    return chunks, dt


def _timed(
    records: list[Record], options: Options, unit: str | None, origin: float, notes: list[str]
) -> Samples:
    first, is_counter = records[0], records[0].kind == "counter"
    axis = _axis(first, options, None if is_counter else unit, len(records) > 1)
    each = [
        _forwards(_in_order(record, options, axis, notes), options, notes) for record in records
    ]
    tracks = [track for of_file in each for track in of_file]
    are_parts = not is_counter and all(len(of_file) < 2 for of_file in each) and not first.has_ids
    if options.tracks == "one" or (options.tracks is None and are_parts):
        # A time of day says nothing of the date, so such files keep the order they were given in.
        if first.kind != "clock":
            tracks.sort(key=lambda track: track[0].times()[0])
        tracks = [[piece for track in tracks for piece in track]]
    if not tracks:
        raise InputError("every track branches from its first row; give each branch its own id")
    if first.kind == "number" and not (options.time_unit or packed.plain_unit(unit)):
        _refuse_packed(tracks[0], first, origin)
    tracks = [_mended_times(track, first, options, axis, notes) for track in tracks]
    if first.kind == "number":
        whose = f", in {unit}" if unit else ", so dt and θ are in its unit"
        notes.append(f"Time is {axis.name}{'' if options.time_unit else whose}.")
    origin *= -1 if first.kind == "number" and names.counts_back(first.time_name) else 1
    starts = origin + np.array([track[0].times()[0] for track in tracks])
    if options.uneven and (series := _at_own_times(tracks, axis)):
        series._starts = starts
        return series
    if is_counter:
        dt = _stated_step(records, options, f"{axis.name} only counts the rows")
        step, found = find_step(tracks, counter_step(tracks), axis)
        if step > 1:
            found.append(f"dt was taken as the time for {axis.name} to advance by {step:g}.")
    else:
        step, found = find_step(tracks, options.dt, axis)
        dt = step
        if first.kind == "dated" and step == 86_400 and _skips_weekends(tracks[0]):
            found.append(
                "There are rows on five days a week, and the others are gaps. "
                f"{option('time', False)} with {option('dt', 1)} joins the trading days."
            )
    notes += found
    spool = Spool()
    stored = [
        (spool.keep(values), start, number)
        for number, track in enumerate(tracks)
        for values, start, _ in on_grid(track, step, number)
    ]
    series = Samples(lambda: (Chunk(values(), start, track) for values, start, track in stored), dt)
    series._starts = starts * dt / step
    return series


def _refuse_packed(track: Track, record: Record, origin: float) -> None:
    """Times may show only after their first block, or from file to file, that they are packed."""
    steps = (np.r_[spans.min(), spans.max()] for _, spans, _ in intervals(track) if len(spans))
    if len(track) < 2 or not packed.has_leaps(np.concatenate([[], *steps])):
        return
    possible = packed.carrying_layouts(origin + track[0].times()[0], origin + track[-1].times()[-1])
    if not all(packed.valid_layouts(origin + piece.times(), possible) for piece in track):
        return
    numbers = origin + merged_pieces(track).times()
    if layouts := packed.likely_layouts(numbers, record.time_name):
        raise packed.refusal(layouts, numbers, record.time_title)


def _at_own_times(tracks: list[Track], axis: Axis) -> Samples | None:
    """None if the times lie on a grid after all."""
    typical_interval(tracks, axis)
    pieces = [merged_pieces(track) for track in tracks]
    times = [piece.times() for piece in pieces]
    return None if are_even(times) else at_times([piece.values() for piece in pieces], times)


def _skips_weekends(track: Track) -> bool:
    weekdays = np.bincount(np.rint(track[0].times() / 86_400).astype(np.int64) % 7, minlength=7)
    return bool(np.count_nonzero(weekdays) == 5 and weekdays.sum() >= 15)


def _in_order(record: Record, options: Options, axis: Axis, notes: list[str]) -> Record:
    """With its runs joined, or with the rows of each of its tracks sorted."""
    tracks = record.tracks
    if (
        len(record.runs) > 1
        and len(tracks) > 1
        and not record.has_ids
        and options.tracks != "columns"
    ):
        return replace(record, tracks=resumed(tracks, notes))
    if not record.has_ids or all(map(rises, tracks)):
        return record
    may_fall = record.kind != "counter" or options.reverse is not None
    if may_fall and all(rises([piece.negated() for piece in track]) for track in tracks):
        return record

    def is_kept(track: Track) -> bool:
        """Whether its rows are in the order in which they were sampled."""
        if all((spans >= 0).all() for _, spans, _ in intervals(track)):
            return True
        return not record.tracker and bool(as_sampled(track, options.dt, axis, []))

    kept = [is_kept(track) for track in tracks]
    if not all(kept):
        notes.append(f"The rows of each track were sorted by {record.time_title}.")
    tracks = [track if keep else by_time(track) for track, keep in zip(tracks, kept, strict=True)]
    return replace(record, tracks=without_branches(tracks, notes) if record.tracker else tracks)


def _mended_times(
    track: Track, record: Record, options: Options, axis: Axis, notes: list[str]
) -> Track:
    is_rising, is_counter = rises(track), record.kind == "counter"
    if options.uneven and is_rising:
        return track
    is_suspect = not (is_counter or options.uneven) and may_be_rounded(track)
    even = unrounded(track, options.dt) if is_suspect else None
    if even and (is_rising or options.dt):
        notes.append(
            f"The times in {axis.name} have too few digits for their step. They were taken "
            "as those of an even grid, which they fit."
        )
        return even[0]
    said: list[str] = []
    mended = track if is_rising else without_repeats(track, said)
    is_mended = mended is not track and rises(mended)
    # Steady repeats may hide several tracks, or absent rows that cannot be placed.
    is_plain = even and is_smooth(merged_pieces(track).values())
    is_settled = is_counter or is_mended or (is_suspect and not is_plain and is_coarse(track))
    if not is_settled and (sampled := as_sampled(track, options.dt, axis, notes)):
        return sampled
    whole = merged_pieces(track) if even else None
    # Two tracks in turn repeat each time too, so the caller must vouch for the step.
    if even and whole and not are_interleaved(whole.times(), whole.values()):
        place = whole.place(int(np.argmin(np.diff(whole.times()))) + 1)
        raise InputError(
            f"{place}: many times in {axis.name} are duplicates; if they have too few digits, give "
            f"the step that fits them, {option('dt', float(f'{even[1]:.6g}'))}"
            + f". If they belong to several tracks, {axis.tracks}"
            * bool(axis.tracks)
        )
    notes += said
    return mended if is_counter or options.uneven else without_partial_ends(mended, notes)


def _forwards(record: Record, options: Options, notes: list[str]) -> list[Track]:
    """The tracks with their earliest row first, and with times that rise."""
    descends, title = falls(record.tracks), record.time_title
    is_number = record.kind in ("number", "counter")
    backwards = descends != (is_number and names.counts_back(record.time_name))
    choice = (
        f"{option('reverse', True)} if the last row is the earliest, or "
        f"{option('reverse', False)} if the first is"
    )
    if options.reverse is None:
        unsure = names.undirected(record.time_name) or (descends and record.kind == "counter")
        if is_number and unsure:
            raise InputError(f"{title} does not say which way time runs; give {choice}")
        if backwards:
            notes.append(f"By {title} the last row is the earliest, so the rows were reversed.")
    elif is_number:
        backwards = options.reverse
    elif options.reverse != backwards:
        raise InputError(
            f"{option('reverse', options.reverse)} contradicts {title}, by which the "
            f"{'last' if backwards else 'first'} row is the earliest; leave it out"
        )
    tracks = [flipped(track) if backwards else track for track in record.tracks]
    if descends != backwards:
        return [[piece.negated() for piece in track] for track in tracks]
    return tracks


def _axis(record: Record, options: Options, unit: str | None, several: bool) -> Axis:
    ignore = f"take the rows as they stand with {option('time', False)} and dt"
    if len(record.runs) > 1 and not several:
        longest = max(record.runs, key=lambda run: run[1] - run[0])
        ignore = f"read one run, such as {option('rows', longest)}"
    tracks = f"name their column with {option('tracks')}"
    if several and options.tracks is None:
        tracks = f"give {option('tracks', 'files')}"
    elif record.has_ids:
        tracks = "give each an id of its own"
    elif options.tracks is not None:
        tracks = ""
    is_local = record.kind == "dated" and not (options.timezone or record.calendar)
    uneven = option("uneven", True) * (record.kind != "counter")
    return Axis(record.time_title, unit, ignore, uneven, tracks, option("timezone") * is_local)
