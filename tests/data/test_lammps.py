"""All that LAMMPS prints in and between its tables, and which of it are samples."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxlangevin import InputError, read
from jaxlangevin._reading.formats import decoding

TEMPERATURES = np.round(300 + np.random.default_rng(0).normal(size=2000), 4)
FORMATS = {"2020": ("{:8d}", "{:12.8g}"), "2023": ("{:10d} ", "{:< 14.8g}"), "bare": ("{}", "{}")}


def table(first, last, every=10, columns="Step Temp Press", version="2020", aside=None, shift=0):
    """A run's output. `aside(step)` gives the lines that fixes print."""
    whole, real = FORMATS[version]
    lines = ["Per MPI rank memory allocation (min/avg/max) = 3 | 3 | 3 Mbytes", columns]
    for step in range(first, last + 1):
        if aside and step > first:
            lines += aside(step)
        if step in (first, last) or step % every == 0:
            numbers = {"Time": step / 4, "Temp": TEMPERATURES[step + shift], "Press": 1.5}
            cells = {"Step": whole.format(step)} | {k: real.format(v) for k, v in numbers.items()}
            lines.append(" ".join(cells[name] for name in columns.split()))
    return [*lines, f"Loop time of 1.5 on 1 procs for {last - first} steps with 4 atoms", ""]


def minimisation(first, last):
    return [*table(first, last), "Minimization stats:", "  Energy initial, final =", "  1 2 3"]


@pytest.fixture
def log(write):
    return lambda *parts: write(["LAMMPS (2 Aug 2023)", *(line for part in parts for line in part)])


@pytest.mark.parametrize("columns", ["Step Temp Press", "Time Temp Press", "Temp Step Time"])
@pytest.mark.parametrize(
    "ends",
    [
        [0, 400],
        [0, 205, 400],
        [0, 207, 207, 209, 212, 409],
        [0, 391, 401],
        range(0, 406, 15),
        range(0, 403, 3),
    ],
)
def test_first_and_last_steps_off_the_grid(log, columns, ends):
    runs = [table(ends[k], ends[k + 1], columns=columns) for k in range(len(ends) - 1)]
    series = read(log(*runs), "Temp")
    assert series.dt == (2.5 if "Time" in columns else 10)
    assert_array_equal(series.values, TEMPERATURES[:401:10])


def test_a_loop_of_runs_that_print_only_their_ends(log):
    runs = [table(first, first + 5, every=1000) for first in range(40, 240, 5)]
    assert_array_equal(read(log(table(0, 40), *runs), "Temp").values[-41:], TEMPERATURES[40:241:5])


def test_uneven_keeps_the_steps_off_the_grid(log):
    assert read(log(table(0, 205), table(205, 400)), "Temp", uneven=True).samples == 42


FIXES = {
    "shake": lambda k: [f"SHAKE stats (type/ave/delta) on step {k}", "  1 0.96 4e-05", "  2 1 0"],
    "rattle": lambda k: ["RATTLE stats (type/ave/delta/count)", "Bond:  1   0.96   4e-05   12"],
    "warning": lambda k: ["WARNING: Bond atoms missing (src/ntopo.cpp:1)"],
    "print": lambda k: [f"{k} -7.5 2.25"],
    "print without step": lambda k: ["0.5 -7.5 2.25", "64 1 1"],
    "words": lambda k: [f"Step {k} done", f"{k} steps done", f"timestep {k}", "run is going"],
}


@pytest.mark.parametrize("fix", FIXES)
@pytest.mark.parametrize(
    ("version", "columns", "every"),
    [
        ("2020", "Step Temp Press", 5),
        ("2020", "Time Temp Press", 10),
        ("2023", "Step Temp Press", 50),
        ("bare", "Step Temp Press", 25),
    ],
)
def test_lines_of_fixes_are_no_rows(log, fix, version, columns, every):
    def aside(step):
        return [] if step % every else FIXES[fix](step)

    runs = [table(k, k + 200, 10, columns, version, aside) for k in (0, 200)]
    assert_array_equal(read(log(*runs), "Temp").values, TEMPERATURES[:401:10])


def test_blocks_and_a_warning_above_the_header_change_nothing(log, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 150)
    lines = table(3, 405, 10, "Time Temp Press", "2023", FIXES["print"])
    lines.insert(1, "WARNING: Inconsistent image flags (src/domain.cpp:1)")
    assert_array_equal(read(log(lines), "Temp").values, TEMPERATURES[10:401:10])


@pytest.mark.parametrize("echo", [[], ["minimize 0 0 99 99"]])
def test_a_minimisation_is_known_without_its_command(log, echo):
    series = read(log(echo, minimisation(0, 37), table(37, 237), table(237, 437)), "Temp")
    assert series.dt == 10
    assert_array_equal(series.values, TEMPERATURES[40:431:10])


@pytest.mark.parametrize(
    ("between", "start", "tracks", "samples"),
    [
        (minimisation(200, 203), 203, 2, 41),
        (["reset_timestep 0", "run 200"], 0, 2, 42),
        (["reset_timestep 100", "run 200"], 100, 2, 42),
        ([], 100, 2, 42),
        (["read_restart a.100", "run 200"], 100, 1, 31),
        (["Reading restart file ..."], 100, 1, 31),
        (["LAMMPS (2 Aug 2023)", "reset_timestep 100", "run 200"], 100, 1, 31),
    ],
)
def test_only_a_restart_replaces_rows(log, between, start, tracks, samples):
    later = table(start, start + 100, shift=500), table(start + 100, start + 200, shift=500)
    series = read(log(table(0, 200), between, *later), "Temp")
    assert (series.dt, series.tracks, series.samples, series.gaps) == (10, tracks, samples, 0)


def test_a_changed_style(log):
    path = log(table(0, 205, columns="Step Temp"), table(205, 400, columns="Step Time Press Temp"))
    assert_array_equal(read(path, "Temp").values, TEMPERATURES[:401:10])
    assert (read(path, "Temp").dt, read(path, "Press").dt) == (10, 2.5)


def test_a_changed_interval(log):
    series = read(log(table(0, 255, 50), table(255, 700)), "Temp")
    assert (series.dt, series.samples, series.gaps) == (10, 51, 5)


@pytest.mark.parametrize("columns", ["Step Temp", "Time Temp"])
@pytest.mark.parametrize("last", [540, 1000])
def test_an_interval_that_is_no_multiple_is_no_jitter(log, columns, last):
    path = log(table(0, 500, 10, columns), table(500, last, 12, columns))
    with pytest.raises(InputError, match=r"interval changes.*rows=\(4, 54\).*uneven"):
        read(path, "Temp")
    assert_array_equal(read(path, "Temp", rows=(4, 54)).values, TEMPERATURES[:501:10])
    assert read(path, "Temp", uneven=True).values[-1] == TEMPERATURES[last]
