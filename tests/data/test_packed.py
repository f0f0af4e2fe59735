"""Dates and times that are written as plain numbers, and plain times that only look like them."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxlangevin import InputError, Series, read
from jaxlangevin._reading.formats import decoding

DAY = 86_400
ROWS = np.arange(300)
X = np.random.default_rng(0).normal(size=300).round(3)
KEPT = (ROWS < 103) | (ROWS >= 108)
HOLED = np.where(KEPT, X, np.nan)


def table(times, header="time", values=X):
    rows = [f"{t},{v}" for t, v in zip(times, values, strict=False)]
    return [f"{header},v", *rows] if header else rows


def stamps(start, step, layout):
    return pd.date_range(start, periods=300, freq=step).strftime(layout)


def advice(refusal):
    return re.findall(r'--time-format "(.*?)"', str(refusal.value))


@pytest.mark.parametrize(
    ("layout", "start", "step", "dt"),
    [
        ("%y%m%d", "1999-10-01", "D", DAY),
        ("%y%m%d", "1966-01-01", "7D", 7 * DAY),
        ("%y%m%d", "2020-01-01", "MS", DAY * 365.25 / 12),
        ("%d%m%y", "2019-11-05", "7D", 7 * DAY),
        ("%m%d%y", "2019-11-05", "D", DAY),
        ("%Y%m%d", "2019-11-05", "D", DAY),
        ("%Y%m", "1990-01-01", "MS", DAY * 365.25 / 12),
        ("%Y.%m", "1990-01-01", "MS", DAY * 365.25 / 12),
        ("%Y%j", "2020-11-05", "D", DAY),
        ("%y%j", "1999-11-05", "D", DAY),
        ("%G%V", "2018-01-01", "7D", 7 * DAY),
        ("%Y%m%d%H%M", "2006-11-14", "30min", 1800),
        ("%y%m%d%H%M%S", "2019-12-31 23:50", "5s", 5),
        ("%H%M%S", "2020-01-01 09:58", "s", 1),
        ("%H%M%S", "2020-01-01 23:50", "5s", 5),
        ("%H%M%S", "2020-01-01 00:00", "min", 60),
        ("%H%M%S.%f", "2020-01-01 10:59:50", "250ms", 0.25),
        ("%H%M", "2020-01-01 07:00", "10min", 600),
    ],
)
def test_packed_times_show_their_step_and_their_gap(write, layout, start, step, dt):
    written = stamps(start, step, layout)[KEPT]
    numbers, values = pd.to_numeric(written), X[KEPT]  # which loses zeros at both ends
    for series in (
        read(write(table(written, "time", values))),
        read(write(table(numbers[::-1], None, values[::-1]))),
        read(write(table(numbers, "when", values)), time_format=layout),
        Series(pd.Series(values, numbers)),
    ):
        assert (series.dt, series.time_unit) == (pytest.approx(dt, rel=2e-3), "s")
        assert_array_equal(series.values, HOLED)


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (ROWS + 110_000, 1),
        (ROWS[:120] + 40 * (ROWS[:120] >= 60), 1),
        (100 * (ROWS // 30) + ROWS % 30, 1),
        (50 * (ROWS // 10) + ROWS % 10, 1),
        (1000 * (ROWS // 60) + 10 * (ROWS % 60), 10),
        (200_101 + 100 * ROWS, 100),
        ((2001 + ROWS / 12).round(3), 1 / 12),
        ((2001.01 + ROWS / 100).round(2), 0.01),
        (1_701_010_100 + ROWS + 500 * (ROWS > 23), 1),
    ],
)
def test_plain_times_stay_plain(write, times, dt):
    for series in (read(write(table(times))), Series(pd.Series(X[: len(times)], 1.0 * times))):
        assert (series.dt, series.time_unit) == (pytest.approx(dt), None)
        assert len(series.values) == round(np.ptp(times) / dt) + 1


def test_what_settles_hhmm_against_mmss(write):
    numbers = stamps("2020-01-01 09:30", "min", "%H%M").astype(int)
    with pytest.raises(InputError) as refusal:
        read(path := write(table(numbers)))
    assert [read(path, time_format=layout).dt for layout in advice(refusal)] == [1, 60]
    assert read(path, dt=60).gaps == 0
    assert read(path, time_unit="s").gaps == 5
    assert read(write(table(numbers, "HHMM"))).dt == 60
    assert read(write(table(numbers, "t (s)"))).gaps == 5
    with pytest.raises(InputError, match="%H%M"):
        Series(X, times=numbers)
    assert Series(X, times=numbers, time_format="%H%M").dt == 60
    assert Series([pd.Series(X, numbers)] * 2, time_format="%H%M").dt == 60


def test_frames_are_never_packed_but_an_index_may_be(write):
    numbers = 110_000 + 100 * (ROWS // 60) + ROWS % 60
    assert read(write(table(numbers, "frame")), dt=1).gaps == 4
    assert read(write(table(numbers, "Unnamed: 0")), dt=1).gaps == 0


def test_packed_minutes_beyond_59(write):
    numbers = [time.replace(":", "") for time in minutes(20 * ROWS)]
    assert read(write(table(numbers, "mmss"))).gaps == 0
    assert read(write(table(numbers)), time_format="%M%S").dt == 20


def test_a_date_beside_a_unit_of_days(write):
    path = write(table(stamps("2020-01-01", "D", "%y%m%d")))
    assert read(path, dt=1, time_unit="day").gaps == 0


def test_months_of_one_season(write):
    months = [f"{1950 + k // 6}.{4 + k % 6:02}" for k in ROWS]
    series = read(write(table(months, "year")))
    assert (series.dt, series.gaps) == (pytest.approx(30.5 * DAY, rel=0.01), 49)


def test_a_faulty_row_is_named(write):
    days = list(stamps("2021-01-01", "D", "%y%m%d"))
    days[59] = "210230"
    with pytest.raises(InputError, match=r"line 61.*210230"):
        read(write(table(days)))


def test_a_packed_date_beside_a_packed_clock(write):
    path = write(table(stamps("2020-01-31 23:00", "10min", "%y%m%d,%H%M%S"), "date,time"))
    for options in (
        {},
        {"time_format": "%y%m%d"},
        {"time": [0, 1]},
        {"time": [0, 1], "time_format": "%y%m%d %H%M%S"},
    ):
        series = read(path, **options)
        assert (series.dt, series.gaps) == (600, 0)


def test_seconds_beside_a_date_are_no_hours(write):
    assert read(write(table([f"20200131,{k / 50}" for k in ROWS], "date,time"))).dt == 0.02
    times = [f"{20200130 + k // DAY},{k % DAY}" for k in DAY - 100 + ROWS]
    assert read(write(table(times, "date,time (s)"))).dt == 1
    with pytest.raises(InputError, match="state its unit"):
        read(write(table(times, "date,time")))


def test_tracks_in_no_order(write):
    times = stamps("2020-01-01 11:00", "s", "%H%M%S")[:150]
    rows = np.random.default_rng(0).permutation([f"{who},{t}" for who in "ab" for t in times])
    series = read(write(table(rows, "who,time")), tracks="who")
    assert (series.dt, series.tracks, series.gaps) == (1, 2, 0)


def test_a_carry_that_the_first_block_or_file_does_not_show(write, monkeypatch):
    times = stamps("2020-01-01 11:00", "500ms", "%H%M%S.%f")
    parts = [write(table(times[k : k + 120]), f"{k}.csv") for k in (0, 120)]
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 1000)
    for paths in (parts, write(table(times))):
        with pytest.raises(InputError) as refusal:
            read(paths)
        series = read(paths, time_format=advice(refusal)[0])
        assert (series.dt, series.gaps) == (0.5, 0)


def test_typed_files(tmp_path):
    months = stamps("1990-01-01", "MS", "%Y.%m").astype(float)
    np.save(tmp_path / "months.npy", np.c_[months, X].astype(np.float32))
    assert read(tmp_path / "months.npy").dt == pytest.approx(30.44 * DAY, rel=1e-3)
    digits = stamps("2024-01-01 11:00", "250ms", "%Y%m%d%H%M%S%f").str[:17].astype(np.int64)
    np.savez(tmp_path / "fast.npz", time=digits, v=X)
    assert read(tmp_path / "fast.npz").dt == 0.25


def minutes(seconds):
    return [f"{k // 60:02}:{k % 60:02}" for k in seconds]


@pytest.mark.parametrize(
    ("times", "header", "dt"),
    [
        (minutes(ROWS), "time (mm:ss)", 1),
        (minutes(5900 + ROWS), "Time [min:sec]", 1),
        (minutes(ROWS), "time,v\nmm:ss", 1),
        (minutes(ROWS), "time (hh:mm)", 60),
        (minutes((3500 + ROWS) % 3600), "time", 1),
        (minutes((1300 + ROWS) % 1440), "time", 60),
        ([*minutes(3500 + ROWS[:100]), *(f"1:{t}" for t in minutes(ROWS[:200]))], "time", 1),
        ([t + half for t in minutes(3550 + ROWS[:150]) for half in ("", ".5")], "time", 0.5),
        (stamps("2020-01-01 09:00", "min", "%I:%M %p"), "time", 60),
    ],
)
def test_two_fields(write, times, header, dt):
    series = read(write(table(times, header)))
    assert series.dt == dt
    assert_array_equal(series.values, X)


def test_two_fields_may_be_ambiguous(write):
    with pytest.raises(InputError) as refusal:
        read(path := write(table(minutes(20 * ROWS))))
    assert [read(path, time_format=layout).dt for layout in advice(refusal)] == [1200, 20]
    assert [read(path, dt=dt).samples for dt in (1200, 20)] == [300, 300]
