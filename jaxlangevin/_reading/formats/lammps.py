"""The thermodynamic output in a LAMMPS log: a table for each run, among commands and warnings."""

import math
import re
from array import array
from collections.abc import Iterator
from itertools import compress

import numpy as np

from ..._base.errors import InputError, counted, listed, option
from ..options import Options
from ..table import Facts, SteppedRows, Table, matches
from .lines import Blocks
from .runs import Rows, runs_table, stretches
from .thermo import (
    Run,
    as_tracks,
    drop_disordered,
    drop_ends_off_grid,
    is_aligned,
    require_one_grid,
    time_of,
)

_UNITS = {"real": "fs", "electron": "fs", "metal": "ps", "nano": "ns", "micro": "µs"}
_UNITS |= {"si": "s", "cgs": "s"}
_TIMESTEPS = {"lj": 0.005, "real": 1.0, "metal": 0.001, "si": 1e-8, "cgs": 1e-8}
_TIMESTEPS |= {"electron": 0.001, "micro": 2.0, "nano": 0.00045}
"""What the command `units` sets."""
_TIMESTEP = re.compile(r"\s*(?:timestep|Time step\s*:)\s+(\d*\.?\d+\.?(?:[eE][-+]?\d+)?)\s*(?:#|$)")
_MEMORY = ("Per MPI rank memory", "Memory usage per processor")
_BANNER = r"LAMMPS \("
_TABLE_ENDS = ("Loop time of ", "LAMMPS (", "ERROR", *_MEMORY)
_RESTARTS = ("LAMMPS (", "read_restart", "read_dump", "Reading restart file", "Scanning dump file")
_STEP_HEADER = re.compile(r"\s*Step(\s+([A-Z]|[cfv]_)[^\s:=]*)+\s*")
_TRACK = "segment"


def is_lammps(start: str) -> bool:
    return start.startswith("LAMMPS (") or any(
        f"\n{line}" in start for line in ("Loop time of ", *_MEMORY)
    )


def open_lammps(source: Blocks, options: Options) -> Table:
    notes: list[str] = []
    log = _Log(source, notes)
    runs = [run for run in log.runs if not run.is_minimisation]
    of_fixes = log.of_fixes + [line for run in runs for line in drop_disordered(run)]
    off_grid = []
    if not options.uneven:
        off_grid = drop_ends_off_grid(runs, "Step") + drop_ends_off_grid(runs, "Time")
    low, high = options.rows or (1, math.inf)
    for run in runs:
        run.keep((low <= run.lines) & (run.lines <= high))
    runs = [run for run in runs if len(run.lines)]
    if not runs and not options.rows:
        raise InputError("the log has no table of a run; thermo_style must be one or custom")
    if options.tracks in (None, "files"):
        runs = as_tracks(runs)
    table = runs_table(lambda: _rows(source, runs), options, notes)
    keys = [key for key in options.columns if isinstance(key, str)]
    wanted = {table.names[k] for key in keys for k in matches(key, table.names)}
    read = [run for run in runs if not wanted or wanted.intersection(run.names)]
    if not (options.uneven or options.dt or options.time):
        require_one_grid(read)
    _set_time(table, read, log)
    if len(table.runs) > 1:
        notes.append(
            f"The log has {len(table.runs)} runs, on lines "
            f"{listed([f'{first} to {last}' for first, last in table.runs], 6)}. If their settings "
            f"differ, read one with {option('rows')}."
        )
    if runs[-1].track:
        table.track = table.names.index(_TRACK)
        notes.append(
            "The dynamics do not go on through a minimisation or a reset of the steps, so the runs "
            f"were read as {runs[-1].track + 1} tracks."
        )
    if any(run.is_minimisation for run in log.runs):
        notes.append("The steps of a minimisation are no dynamics, and did not count.")
    for dropped, noun, which in (
        (of_fixes, "line", "that a fix printed among the rows"),
        (off_grid, "row", "at the ends of runs, off the grid of the thermo interval"),
    ):
        lines = [line for line in dropped if low <= line <= high]
        if lines:
            notes.append(
                f"{counted(len(lines), noun)} {which} (from line {min(lines)} on) did not count."
            )
    return table


class _Log:
    """The runs and settings that one pass through a log finds. Commands may not be echoed."""

    def __init__(self, source: Blocks, notes: list[str]) -> None:
        self.runs: list[Run] = []
        self.of_fixes: list[int] = []  # their lines that have a number for each column
        self.units, self.timestep, self.has_varying_timestep = "", _TIMESTEPS["lj"], False
        self._stage = 0
        self._is_header_due = self._is_minimising = self._is_restarted = False
        self._is_echoed = self._is_in_setup = False
        self._open: Run | None = None
        self._finished: Run | None = None  # the run that the statistics are about
        self._first_row, self._lines, self._times = "", array("q"), array("d")
        for text, numbers in stretches(source, notes, _BANNER):
            if numbers is not None:
                self._read_rows(text, numbers)
            elif text.startswith(_TABLE_ENDS) or _STEP_HEADER.fullmatch(text):
                self._close_table()
                self._read_between_tables(text)
            elif not self._first_row:  # within a table, text is a warning or comes from a fix
                self._read_between_tables(text)
        self._close_table()

    def _read_rows(self, text: str, numbers: np.ndarray) -> None:
        self._is_header_due = False
        if self._open is None:
            return
        for number, line in zip(numbers.tolist(), text.split("\n"), strict=True):
            time = time_of(line, self._open)
            if time is None:
                continue
            self._first_row = self._first_row or line
            if is_aligned(line, self._first_row, self._open):
                self._lines.append(number)
                self._times.append(time)
            else:
                self.of_fixes.append(number)

    def _close_table(self) -> None:
        run = self._finished = self._open if self._first_row else None
        if run:
            run.lines, run.times = np.array(self._lines), np.array(self._times)
            falls_back = bool(self.runs) and run.times[0] < self.runs[-1].times[-1]
            if falls_back and not (self._is_echoed or self._is_restarted):  # by reset_timestep
                run.stage = self._stage = self._stage + 1
            self.runs.append(run)
            self._is_minimising = self._is_restarted = False
        self._is_in_setup = False
        self._open, self._first_row, self._lines, self._times = None, "", array("q"), array("d")

    def _read_between_tables(self, text: str) -> None:
        words = tuple(text.split())
        if not words:
            return
        if text.startswith(_MEMORY):
            self._is_header_due = True
        elif words[0] == "units" and len(words) > 1:
            self.units, self.timestep = words[1], _TIMESTEPS.get(words[1], self.timestep)
        elif words[0] == "fix" and "dt/reset" in words:
            self.has_varying_timestep = True
        elif found := _TIMESTEP.match(text):
            if words[0] != "timestep" or not self._is_in_setup:  # in which fixes print, too
                self.timestep = float(found[1])
        elif words[0] == "run":  # without its setup, a run prints no line on memory
            self._is_minimising, self._is_header_due = False, "pre no" in " ".join(words)
            self._is_echoed = self._is_in_setup = True
        elif words[0] == "minimize" or "style minimization" in text:
            self._is_minimising = True
            self._stage += 1
        elif text.startswith("Minimization stats") and self._finished:
            self._finished.is_minimisation = True
            self._stage += 1
        elif text.lstrip().startswith(_RESTARTS):
            self._is_restarted = True
        elif words[0] == "reset_timestep" and not self._is_restarted:
            self._stage += 1
        elif (
            (self._is_header_due and ":" not in text)
            or _STEP_HEADER.fullmatch(text)
            or (self.runs and words == self.runs[-1].names)
        ):
            self._open = Run(words, self.timestep, self._stage, self._is_minimising)
            self._is_header_due = False


def _rows(source: Blocks, runs: list[Run]) -> Iterator[Rows]:
    """The lines that are the rows of `runs`, with a column for the track if there are several."""
    number = 0
    for text, numbers in stretches(source, [], _BANNER):
        if numbers is None:
            continue
        while number < len(runs) and runs[number].lines[-1] < numbers[0]:
            number += 1
        if number == len(runs):
            return
        run = runs[number]
        is_row = run.lines[np.searchsorted(run.lines[:-1], numbers)] == numbers
        names, rows = run.names, list(compress(text.split("\n"), is_row))
        if runs[-1].track:
            names, rows = (*names, _TRACK), [f"{row} {run.track}" for row in rows]
        if rows:
            yield Rows(names, number, "\n".join(rows), numbers[is_row])


def _set_time(table: Table, read: list[Run], log: _Log) -> None:
    """`Time`, or else `Step`; but first the one that all runs with the chosen column have."""
    clocks = [name for name in ("Time", "Step") if name in table.names]
    shared = [name for name in clocks if all(name in run.names for run in read)]
    time = next(iter(shared or clocks), None)
    if time == "Time":
        table.time = table.names.index(time)
        table.facts[table.time] = Facts(_UNITS.get(log.units))
        return
    if time == "Step":
        table.time = table.names.index(time)
        segments = [SteppedRows(int(run.lines[0]), len(run.lines), run.timestep) for run in read]
        table.facts[table.time] = Facts(segments=segments)
    if log.has_varying_timestep:
        table.notes.append(
            "fix dt/reset varies the timestep, so the rows may be unevenly spaced in time; add "
            "time to thermo_style."
        )
