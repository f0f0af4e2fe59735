"""The tables of TrackMate and trackpy, in any format: their names say which column is which."""

from ..options import Options
from ..table import Table


def with_tracks(table: Table, options: Options) -> Table:
    names = [name.strip().upper() for name in table.names]
    if {"TRACK_ID", "FRAME"} <= set(names) or {"TRACK_ID", "POSITION_T"} <= set(names):
        table.track = names.index("TRACK_ID")
        table.aside = [k for k, name in enumerate(names) if name in ("POSITION_T", "FRAME")]
        time = names.index("POSITION_T" if "POSITION_T" in names else "FRAME")
        # In an image that was never calibrated, the time only repeats the frame.
        if "FRAME" in names and options.dt:
            frame = names.index("FRAME")
            time = frame if (table.head[time] == table.head[frame]).all() else time
        table.time = time
    elif {"FRAME", "PARTICLE"} <= set(names) and not {"X", "Y"}.isdisjoint(names):
        table.track = names.index("PARTICLE")
    return table
