"""Which lines of LAMMPS's runs are samples, and which runs continue each other.

LAMMPS prints a row of thermo output at each multiple of its interval, and also at the first and the
last step of a run. Fixes such as `print` and `shake` put lines of their own among these rows.
"""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from ..._base.errors import InputError, option
from ..._series.spacing import FREE_GAP

_NOT_NUMERIC = re.compile(r"[^-+.\deE\s]")
_NOT_FINITE = re.compile(r"nan(\(\w*\))?|inf", re.I)
_TIME_ROUNDING = 0.01
"""The share of an interval by which the few digits of a `Time` may put it off the grid."""


@dataclass
class Run:
    """One table of thermo output. `times` are its `Step`, or else its `Time`, or else NaN."""

    names: tuple[str, ...]
    timestep: float
    stage: int  # rises with each minimisation and each `reset_timestep`
    is_minimisation: bool
    track: int = 0
    lines: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    times: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def clock(self) -> str | None:
        return next((name for name in ("Step", "Time") if name in self.names), None)

    @property
    def interval(self) -> float:
        """The usual one between its rows; 0 if it has no clock or a single row."""
        return float(np.median(np.diff(self.times))) if self.clock and len(self.times) > 1 else 0

    def keep(self, rows: np.ndarray) -> list[int]:
        """Keeps the rows of this mask, and returns the lines of the others."""
        others = self.lines[~rows].tolist()
        self.lines, self.times = self.lines[rows], self.times[rows]
        return others


def time_of(line: str, run: Run) -> float | None:
    """The time on a line that has a number for each of the run's columns; None for other lines."""
    cells = line.split()
    if len(cells) != len(run.names):
        return None
    if _NOT_NUMERIC.search(line) and _NOT_NUMERIC.search(_NOT_FINITE.sub("", line)):
        return None
    clock = run.clock
    try:
        time = float(cells[run.names.index(clock)]) if clock else np.nan
    except ValueError:
        return None
    return None if clock == "Step" and not time.is_integer() else time


def is_aligned(line: str, first: str, run: Run) -> bool:
    """Whether a line is padded like the `first` row of its run. Fixes pad less, or not at all."""
    if run.names[0] == "Step" or first.startswith("  "):  # the first column is set flush right
        return _end_of_first_cell(line) >= _end_of_first_cell(first)
    return "  " in line or "  " not in first


def _end_of_first_cell(line: str) -> int:
    return len(line) - len(line.lstrip()) + len(line.split(None, 1)[0])


def drop_disordered(run: Run) -> list[int]:
    """Where steps fall or repeat, a fix has printed lines that look like rows. Returns those.

    The rows are then the longest rising sequence among the multiples of the commonest interval.
    """
    if run.clock != "Step" or (np.diff(run.times) > 0).all():
        return []
    intervals, counts = np.unique(np.diff(np.unique(run.times)), return_counts=True)
    is_row = run.times % (intervals[counts.argmax()] if len(counts) else 1) == 0
    is_row[[0, -1]] = True
    return run.keep(is_row) + run.keep(_longest_rise(run.times))


def _longest_rise(steps: np.ndarray) -> np.ndarray:
    """A mask, by patience sorting. Of equal steps it takes the last, as fixes print first."""
    least_ends: list[float] = []
    places = []
    for step in steps.tolist():
        place = bisect_left(least_ends, step)
        least_ends[place : place + 1] = [step]
        places.append(place)
    mask, wanted = np.zeros(len(steps), bool), len(least_ends) - 1
    for row in reversed(range(len(steps))):
        if places[row] == wanted:
            mask[row], wanted = True, wanted - 1
    return mask


def drop_ends_off_grid(runs: list[Run], clock: str) -> list[int]:
    """Drops first and last rows that lie between multiples of the interval, and returns them.

    The rows between the ends show the interval. A run with too few of them goes by all the runs,
    but a loop of equal runs without any is sampled by their ends.
    """
    runs = [run for run in runs if run.clock == clock]
    if not runs:
        return []
    everywhere = np.unique(np.concatenate([run.times[1:-1] for run in runs]))
    lengths = [f"{run.times[-1] - run.times[0]:.4g}" for run in runs]
    counts = defaultdict(list)
    for length, run in zip(lengths, runs, strict=True):
        counts[length].append(len(run.times))
    loops = {length for length, rows in counts.items() if len(rows) > 2 and max(rows) == 2}
    dropped = []
    for length, run in zip(lengths, runs, strict=True):
        grid = np.unique(run.times[1:-1]) if len(run.times) > 3 else everywhere
        if length in loops or len(grid) < 2:
            continue
        interval, is_sample = np.diff(grid).min(), np.ones(len(run.times), bool)
        for end in (0, -1):
            distance = np.abs(grid - run.times[end]).min()
            off = abs(distance - interval * round(distance / interval))
            is_sample[end] = off <= (_TIME_ROUNDING * interval if clock == "Time" else 0)
        dropped += run.keep(is_sample)
    return dropped


def require_one_grid(runs: list[Run]) -> None:
    """Refuses rows off the grid that most rows have. Steps are exact, so that is never jitter."""
    rows: Counter[float] = Counter()
    for run in runs:
        if run.interval > 0:
            rows[run.interval] += len(run.times)
    if not rows:
        return
    usual = max(runs, key=lambda run: (rows[run.interval], len(run.times)))
    tolerance, latest = _TIME_ROUNDING if usual.clock == "Time" else 0, np.inf
    for run in runs:
        if run.clock != usual.clock:
            continue
        pause, latest = run.times[0] - latest, run.times[-1]
        for span in (run.interval, pause if 0 < pause < FREE_GAP * usual.interval else 0):
            if abs(span / usual.interval - round(span / usual.interval)) > tolerance:
                one = option("rows", (int(usual.lines[0]), int(usual.lines[-1])))
                raise InputError(
                    f"the interval changes: at line {run.lines[0]} the rows are {span:.9g} apart "
                    f"in {run.clock}, and most are {usual.interval:.9g}; read one run, such as "
                    f"{one}, or fit each step with its own length by {option('uneven', True)}"
                )


def as_tracks(runs: list[Run]) -> list[Run]:
    """With a `track` each, if a new stage would else pass for a continuation or a restart.

    Within a track, a run then replaces the rows that it overlaps.
    """
    if {run.clock for run in runs} not in ({"Step"}, {"Time"}):
        return runs
    tracks, is_needed = [[replace(runs[0])]], False
    for run in runs[1:]:
        track, start = tracks[-1], run.times[0]
        earliest, latest = track[0].times[0], track[-1].times[-1]
        if start < earliest or start == earliest < latest:
            tracks.append([])
        elif run.stage != track[-1].stage and earliest < start < latest + 1.5 * run.interval:
            tracks.append([])
            is_needed = True
        else:
            while track and track[-1].times[0] >= start:
                track.pop()
            if track:
                track[-1].keep(track[-1].times < start)
        tracks[-1].append(replace(run, track=len(tracks) - 1))
    return [run for track in tracks for run in track] if is_needed else runs
