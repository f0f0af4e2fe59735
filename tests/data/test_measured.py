"""Public files that are not part of the project, read if they lie beside it."""

from pathlib import Path

import numpy as np
import pytest

from jaxlangevin import read

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the measured series are absent")


@pytest.mark.parametrize(
    ("name", "column", "options", "dt", "samples"),
    [
        ("sonic-1245.dat", "Uz", {}, 0.05, 18_000),
        ("sonic-1300.dat", "h2o", {}, 0.05, 18_000),
        ("buoy-wind.txt", "WSPD", {}, 600, 28_468),
        ("ice-core.csv", "Ca", {"log": True}, 10, 4_972),
        ("cell-tracks.txt", None, {"tracks": "rows", "dt": 0.25}, 0.25, 35_103),
        ("river.parquet", "USGS:01581752:00060:00000", {"log": True}, 300, 305_502),
    ],
)
def test_step_and_count(name, column, options, dt, samples):
    if name.endswith(".parquet"):
        pytest.importorskip("pyarrow")
    series = read(FOLDER / name, column, **options)
    assert (series.dt, series.samples) == (dt, samples)


def test_the_gap_in_the_grid_frequency():
    series = read(FOLDER / "grid-frequency.csv", "frequency")
    assert (series.dt, series.samples) == (1.0, 86_395)
    assert (len(series.values), np.isnan(series.values).sum()) == (86_400, 5)


def test_the_sonic_files_join_without_a_gap():
    series = read([FOLDER / "sonic-1300.dat", FOLDER / "sonic-1245.dat"], "Uz")
    assert (series.samples, series.gaps, series.tracks) == (36_000, 0, 1)


def test_the_buoy_has_gaps_and_codes():
    series = read(FOLDER / "buoy-wind.txt", "GST")
    assert series.gaps == 52
    assert "--missing 99" in series.notes[0]
