import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxlangevin import InputError, Series, read


def table(times, x, header="time,v"):
    return [header, *(f"{t},{v}" for t, v in zip(times, x, strict=False))]


@pytest.mark.parametrize(
    ("header", "layout"),
    [
        ("time", "%Y-%m-%dT%H:%M:%SZ"),
        ("time", "%Y/%m/%d %H:%M"),
        ("time", "%d.%m.%Y %H:%M:%S.%f"),
        ("time", "%d/%m/%y %H:%M"),
        ("time", "%m/%d/%Y %I:%M:%S %p"),
        ("time", "%d-%b-%Y %H:%M:%S"),
        ("time", '"%a, %d %B %Y %H:%M:%S +0100"'),
        ("time", '"%b %d, %Y %I:%M %p"'),
        ("TIMESTAMP_START", "%Y%m%d%H%M"),
        ("time", "%H:%M:%S"),
        ("date,time", "%d/%m/%Y,%H:%M"),
        ("date,time", "%Y%m%d,%I:%M:%S %p"),
        ("date,hour,minute", "%Y-%m-%d,%H,%M"),
        ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M"),
        ("year,doy,hour,min", "%Y,%j,%H,%M"),
    ],
)
def test_stamps(write, x, header, layout):
    stamps = pd.date_range("2024-02-12 11:00", periods=40, freq="30min").strftime(layout)
    lines = table(stamps, x, header + ",v")
    del lines[8]
    x[7] = np.nan
    for rows in (lines[1:], lines[:0:-1]):
        series = read(write([lines[0], *rows]))
        assert series.dt == 1800
        assert_array_equal(series.values, x)


def test_a_stamp_in_aligned_text(write, x):
    stamps = pd.date_range("2024-02-12", periods=40, freq="s")
    series = read(write(line.replace(",", "  ") for line in table(stamps, x)), "v")
    assert series.dt == 1
    assert_array_equal(series.values, x)


def test_dates_of_old_records(write):
    pytest.importorskip("pandas", "3.0", reason="older pandas has no stamps before 1677")
    assert read(write(table(["1659-01-01", "1659-01-02", "1659-01-03"], [1, 3, 2]))).dt == 86400


def test_mixed_forms_in_one_column(write):
    stamps = ["13.01.2024 23:59:59", "13.01.2024 23:59:59.5", "13.01.2024 24:00:00"]
    series = read(write(table([*stamps, '"14.01.2024 00:00:00,5"'], [1, 3, 2, 4])))
    assert (series.dt, series.samples, series.gaps) == (0.5, 4, 0)


def test_time_by_position_and_by_format(write):
    path = write(["2024 1 31 23 5.5", "2024 2 1 0 6.5", "2024 2 1 1 4.5"])
    assert read(path, time=[0, 1, 2, 3]).dt == 3600
    path = write(table(["2024d031", "2024d032", "2024d033"], [1, 3, 2]))
    with pytest.raises(InputError, match="--time-format"):
        read(path)
    assert read(path, time_format="%Yd%j").dt == 86400


def test_day_or_month_first(write, x):
    path = write(table([f"01/{k:02}/2024" for k in range(1, 13)], x))
    with pytest.raises(InputError, match=r"line 2.*dayfirst=True \(--dayfirst\)"):
        read(path)
    assert read(path, dayfirst=False).dt == 86400
    assert read(path, dayfirst=True).dt == pytest.approx(30.4 * 86400, rel=0.02)
    with pytest.raises(InputError, match="year may come first"):
        read(write(table([f"24-01-{k:02}" for k in range(1, 20)], x)))


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("step", [600, 3600])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("zone", ["%z", " %Z", ""])
def test_summer_time(write, x, day, step, order, zone):
    stamps = pd.date_range(day, periods=40, freq=f"{step}s", tz="Europe/Berlin")
    path = write(table(stamps.strftime("%Y-%m-%d %H:%M" + zone)[::order], x[::order]))
    series = read(path, timezone=None if zone else "Europe/Berlin")
    assert series.dt == step
    assert_array_equal(series.values, x)
    if not zone and day == "2024-10-27":
        with pytest.raises(InputError, match="--timezone"):
            read(path)


@pytest.mark.parametrize(("rate", "decimals"), [(30, 3), (30, 2), (128, 3), (3, 1), (1000, 3)])
@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_rounded_times(write, rate, decimals, origin):
    times = [f"{origin + k / rate:.{decimals}f}" for k in range(900) if k != 50]
    series = read(write(table(times, np.sin(np.arange(900)))))
    assert (series.dt, len(series.values), series.gaps) == (1 / rate, 900, 1)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.sets(st.integers(1, 298), max_size=60), st.sampled_from([1e-6, 0.02, 7.0, 600.0]))
def test_jitter_and_absent_rows(absent, dt):
    rng = np.random.default_rng(1)
    values = rng.normal(size=300)
    values[list(absent)] = np.nan
    times = dt * (np.arange(300) + rng.uniform(-0.05, 0.05, 300))
    series = Series(pd.Series(values, times).dropna())
    assert series.dt == pytest.approx(dt, rel=5e-3)
    assert_array_equal(series.values, values)


def test_a_long_gap_takes_no_memory(write):
    series = read(write(table([0, 1, 2, 10**12, 10**12 + 1], [1, 3, 2, 5, 4])))
    assert sum(len(chunk.values) for chunk in series._chunks()) == 5
    assert (series.gaps, len(series.values), series.times[-1]) == (1, 100_005, 10**12 + 1)


def test_ages(write, x):
    ages = range(100, 500, 10)
    assert_array_equal(read(write(table(ages, x, "Age (yr BP),v"))).values, x[::-1])
    path = write(table(ages, x, "age,v"))
    with pytest.raises(InputError, match=r"which way.*--reverse"):
        read(path)
    assert_array_equal(read(path, reverse=True).values, x[::-1])
    assert_array_equal(read(path, reverse=False).values, x)


def test_frames_show_gaps_but_no_step(write, x):
    path = write(table([0, 1, 2, 4, 5, 6], x, "frame,v"))
    with pytest.raises(InputError, match="dt is needed"):
        read(path)
    series = read(path, dt=0.04)
    assert (series.dt, series.gaps) == (0.04, 1)


def test_a_temperature_is_no_time(write, x):
    assert_array_equal(read(write(table(x[::-1], x, "T,v")), "v", dt=1).values, x)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([0, 1, 2, 2, 3], {}, "line 5.*duplicate"),
        ([0, 1, 3, 2, 4, 5], {}, "line 5.*out of order"),
        ([0, 1, 2, 3.5, 4.5, 5.5], {}, "line 5.*uneven"),
        ([0, 1, "", 3], {}, "line 4.*no entry"),
        ([0, 1, 2], {"dt": 0.5}, "contradicts.*step is 1.*--no-time"),
        ([0, 1, 2], {"dt": 1.05}, "contradicts"),
        ([*range(100), *(100 + 1.2 * np.arange(60))], {}, "uneven"),
        ([*range(100), *range(100, 200, 2)], {}, "line 103.*uneven"),
        (np.random.default_rng(0).exponential(size=200).cumsum(), {}, "uneven"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], {}, 'line 4.*"2024-02-30"'),
        (["2024-02-28", "2024-02-29"], {"reverse": True}, "contradicts"),
    ],
)
def test_refusals(write, times, options, message):
    path = write(table(times, np.sin(np.arange(200))))
    with pytest.raises(InputError, match=message):
        read(path, **options)
    assert read(path, "v", time=False, dt=3).samples == len(times)
