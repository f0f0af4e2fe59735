"""The thermodynamic output in a LAMMPS log: a table for each run, among commands and warnings."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.errors import InputError, listed, option
from ..options import Options
from ..table import Facts, Segment, Table
from .lines import Blocks
from .runs import Rows, runs_table, stretches

_UNITS = {"real": "fs", "electron": "fs", "metal": "ps", "nano": "ns", "micro": "µs"}
_UNITS |= {"si": "s", "cgs": "s"}
_TIMESTEPS = {"lj": 0.005, "real": 1.0, "metal": 0.001, "si": 1e-8, "cgs": 1e-8}
_TIMESTEPS |= {"electron": 0.001, "micro": 2.0, "nano": 0.00045}
"""What the command `units` sets."""
_TIMESTEP = re.compile(
    r"\s*(?:timestep|Time step\s*:)\s+(\d*\.?\d+\.?(?:e[-+]?\d+)?)(?:\s|$)", re.I
)
_MEMORY = ("Per MPI rank memory", "Memory usage per processor")


def is_lammps(start: str) -> bool:
    return start.startswith("LAMMPS (") or any(
        f"\n{line}" in start for line in ("Loop time of ", *_MEMORY)
    )


def open_lammps(source: Blocks, options: Options) -> Table:
    said: dict[str, Any] = {}
    notes: list[str] = []
    timesteps: dict[int, float] = {}  # by the last line of each stretch of rows

    def walk() -> Iterator[Rows]:
        names: tuple[str, ...] = ()
        run, before, minimising, timestep = 0, "", False, _TIMESTEPS["lj"]
        last, is_bare = names, False
        for text, numbers in stretches(source, notes, r"LAMMPS \("):
            words = text.split() if numbers is None else []
            if numbers is not None:
                timesteps[int(numbers[-1])] = timestep
                # Fixes print lines of their own among the rows.
                lines = np.array(text.split("\n"), dtype=object)
                fits = [len(line.split()) == len(names) for line in lines]
                if any(fits) and minimising:
                    said["minimised"] = True
                elif any(fits):
                    yield Rows(names, run, "\n".join(lines[fits]), numbers[fits])
            elif text.startswith("Loop time of "):
                names, minimising = (), False
            elif words[:1] == ["units"] and len(words) > 1:
                said["units"], timestep = words[1], _TIMESTEPS.get(words[1], timestep)
            elif words[:1] == ["fix"] and "dt/reset" in words:
                said["varies"] = True
            elif found := _TIMESTEP.match(text):
                timestep = float(found[1])
            elif words[:1] in (["minimize"], ["run"]) or "style minimization" in text:
                names, minimising = (), words[0] != "run"
                is_bare = "pre no" in " ".join(words) and "$" not in text  # it prints no setup
            elif words and (
                before.startswith(_MEMORY)
                or words[0] == "Step"
                or last == tuple(words)
                or (is_bare and words[0][0].isupper() and ":" not in text)
            ):
                names = last = tuple(words)
                run, is_bare = run + 1, False
            before = text if numbers is None else ""

    try:
        table = runs_table(walk, options, notes)
    except InputError as error:
        if "no rows" not in str(error) or options.rows:
            raise
        raise InputError(
            "the log has no table of a run; thermo_style must be one or custom"
        ) from None
    time = next((name for name in ("Time", "Step") if name in table.names), None)
    if time:
        table.time = table.names.index(time)
        ends = sorted(timesteps)
        runs = [
            Segment(first, last - first + 1, timesteps[ends[bisect_left(ends, first)]])
            for first, last in table.runs
        ]
        unit = _UNITS.get(said.get("units", ""))
        table.facts[table.time] = Facts(unit) if time == "Time" else Facts(segments=runs)
    if "varies" in said and time != "Time":
        table.notes.append(
            "fix dt/reset varies the timestep, so the rows may be unevenly spaced in time; add "
            "time to thermo_style."
        )
    if len(table.runs) > 1:
        table.notes.append(
            f"The log has {len(table.runs)} runs, on lines "
            f"{listed([f'{first} to {last}' for first, last in table.runs], 6)}. If their settings "
            f"differ, read one with {option('rows')}."
        )
    if "minimised" in said:
        table.notes.append("The steps of a minimisation are no dynamics, and did not count.")
    return table
