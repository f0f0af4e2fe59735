"""The records of one or more files become one series: in order of time, and on one grid."""

import math
from collections.abc import Iterator

import numpy as np

from .._base.errors import InputError, option, quoted
from .._series import names
from .._series.chunks import Chunk, ChunkSource, Samples
from .._series.series import code_notes
from .._series.spacing import (
    DT_TOLERANCE,
    Axis,
    Track,
    counter_step,
    falls,
    find_step,
    flipped,
    on_grid,
)
from .options import Options
from .record import Record
from .spool import Spool


def assemble(records: list[Record], options: Options) -> Samples:
    first = records[0]
    for record in records:
        if record.kind != first.kind:
            raise InputError(
                f"{first.path.name} and {record.path.name} do not give time in the same way; read "
                f"them one by one, or ignore their times with {option('time', False)} and dt"
            )
        if not options.columns and len({names.folded(r.name or "") for r in (first, record)}) > 1:
            raise InputError(
                f"the values are {quoted(first.name)} in {first.path.name} but "
                f"{quoted(record.name)} in {record.path.name}; if they are the same quantity, "
                f"give its position with {option('column')}"
            )
    notes = [note for record in records for note in record.notes]
    source, dt = (_timed if first.kind else _untimed)(records, options, notes)
    series = Samples(source, dt, first.name)
    notes += code_notes(series, lambda code: f"declare it with {option('missing', code)}")
    series.notes = tuple(dict.fromkeys(notes))
    if not options.log:
        return series
    return Samples(
        lambda: (Chunk(np.log(values), start, track) for values, start, track in source()),
        dt,
        f"log {series.name}" if series.name else "log",
        series.notes,
    )


def _stated_step(records: list[Record], options: Options, why: str) -> float:
    dt = options.dt or records[0].dt
    if dt is None:
        raise InputError(f"dt is needed, as {why}: give the step with {option('dt')}")
    for record in records:
        if record.dt and not math.isclose(record.dt, dt, rel_tol=DT_TOLERANCE):
            raise InputError(
                f"dt = {dt:.9g} contradicts the step of {record.dt:.9g} in {record.path.name}"
            )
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


def _timed(records: list[Record], options: Options, notes: list[str]) -> tuple[ChunkSource, float]:
    first = records[0]
    tracks = [track for record in records for track in _forwards(record, options, notes)]
    if options.tracks in (None, "one") and (first.kind != "counter" or options.tracks):
        # A time of day says nothing of the date, so such files keep the order they were given in.
        if first.kind != "clock":
            tracks.sort(key=lambda track: track[0].times()[0])
        tracks = [[piece for track in tracks for piece in track]]
    axis = _axis(first, options, several=len(records) > 1)
    if first.kind == "counter":
        dt = _stated_step(records, options, f"{axis.name} only counts the rows")
        step, found = find_step(tracks, counter_step(tracks), axis)
        if step > 1:
            found.append(f"dt was taken as the time for {axis.name} to advance by {step:g}.")
    else:
        step, found = find_step(tracks, options.dt, axis)
        dt = step
        if first.kind == "number":
            found.insert(0, f"Time is {axis.name}, so dt and θ are in its unit.")
    notes += found
    spool = Spool()
    stored = [
        (spool.keep(values), start, number)
        for number, track in enumerate(tracks)
        for values, start, _ in on_grid(track, step, number)
    ]
    return lambda: (Chunk(values(), start, track) for values, start, track in stored), dt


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


def _axis(record: Record, options: Options, several: bool) -> Axis:
    def disorder(back: float) -> str:
        cures = ["sort the rows and remove duplicates"]
        if record.kind == "dated" and back <= 3600 and not options.timezone:
            cures.append(f"give {option('timezone')} if summer time ends here")
        if options.tracks is None:
            value = option("tracks", "files") if several else option("tracks")
            cures.append(f"give {value} if a new track begins")
        return ", ".join(cures)

    unit = "" if record.kind in ("number", "counter") else " s"
    ignore = f"take the rows as they stand with {option('time', False)} and dt"
    return Axis(record.time_title, unit, ignore, disorder)
