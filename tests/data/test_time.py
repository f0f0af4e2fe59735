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


HOURS = pd.date_range("2011-12-30", periods=200, freq="h").delete(range(60, 70))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("# STN,YYYYMMDD,HH,v", lambda t: f"7,{t:%Y%m%d},{t.hour + 1}"),
        ("a,b,v", lambda t: f"{t:%Y%m%d%H},7"),
        ("date,time,v", lambda t: f"{t:%Y-%m-%d},{t:%H%M}"),
        ("year,day,hhmm,v", lambda t: f"{t:%Y,%j,%H%M}"),
        ("day,hour,v", lambda t: f"{(t - HOURS[0]).days},{t.hour}"),
        ("Date/Time,v", lambda t: f"{t:%d %m %Y %H:%M}"),
        ("Date/Time,v", lambda t: f"{t:%Y %m %d %H:%M}"),
        (None, lambda t: f"{t:%Y,%j,%H}"),
        (None, lambda t: f"{t:%y,%m,%d,%H}"),
        (None, lambda t: f"46002,{t:%Y,%m,%d,%H,%M}"),
    ],
)
def test_split_dates_show_a_hole(write, header, row):
    lines = table(map(row, HOURS), np.sin(np.arange(190)).round(3), header)[header is None :]
    series = read(write(lines), lines[-1].count(","))
    assert (series.dt, series.samples, len(series.values)) == (3600, 190, 200)


def test_bare_years_and_months(write, x):
    series = read(write(f"{1850 + k // 12};{k % 12 + 1:02};{v}" for k, v in enumerate(x)))
    assert series.dt == pytest.approx(30.44 * 86400, rel=0.01)
    assert_array_equal(series.values, x)


@pytest.mark.parametrize(
    ("dt", "written"),
    [
        (0.004, lambda t: f"{9998 + t:.6g}"),
        (
            0.1,
            lambda t: (
                f"{pd.Timestamp(2024, 1, 20) + pd.Timedelta(t + 0.01, 's'):%Y-%m-%d %H:%M:%S}"
            ),
        ),
        (0.05, lambda t: np.float32(2e6 + t).item()),
        (0.0125, lambda t: f"{t:.2f}"),
    ],
)
def test_times_with_too_few_digits(write, dt, written):
    x = np.sin(np.arange(1200)).round(1)
    lines = table([written(k * dt) for k in range(1200)], x)
    series = read(write(lines), dt=dt)
    assert series.dt == dt
    assert_array_equal(series.values, x)
    assert read(write(lines)).dt == dt
    if dt == 0.0125:
        return
    noise = np.random.default_rng(0).normal(size=1200)  # which could be several tracks
    with pytest.raises(InputError, match=rf"--dt {dt}\)"):
        read(write(table([written(k * dt) for k in range(1200)], noise)))
    with pytest.raises(InputError):  # the absent row cannot be placed
        read(write(lines[:300] + lines[302:]), dt=dt)


def test_absent_rows_are_no_rounding(write):
    times = np.delete(np.arange(900), 2 * np.random.default_rng(0).choice(450, 90) + 1)
    series = read(write(table(times / 100, np.sin(times))))
    assert (series.dt, len(series.values)) == (0.01, times[-1] + 1)


def test_rows_repeated_at_a_restart(write, x):
    lines = table(range(40), x)
    for again in (lines[20:21], lines[15:21]):
        series = read(write(lines[:21] + again + lines[21:]))
        assert_array_equal(series.values, x)
        assert "repeated" in series.notes[0]


@pytest.mark.parametrize("days", [1, 4, 6])
def test_a_partial_last_week(write, x, days):
    weeks = pd.date_range("2001-01-01", periods=39, freq="7D")
    series = read(write(table([*weeks, weeks[-1] + pd.Timedelta(days=days)], x)))
    assert series.dt == 604_800
    assert_array_equal(series.values, x[:-1])
    assert "last row" in series.notes[0]


def test_weekdays(write, x):
    series = read(path := write(table(pd.bdate_range("2024-01-01", periods=40), x)))
    assert (series.dt, series.gaps) == (86_400, 7)
    assert "time=False" in series.notes[0]
    assert_array_equal(read(path, time=False, dt=1).values, x)


def test_units_of_time(write, x):
    path = write(table(1_600_000_020_000 + 60_000 * np.arange(40), x))
    plain, named = read(path), read(path, time_unit="ms")
    assert (plain.dt, plain.time_unit, named.dt, named.time_unit) == (60_000, None, 60, "s")
    assert 'time_unit="ms"' in plain.notes[0]
    assert read(path, dt=60_000, time_unit="milliseconds").dt == 60
    assert read(path, time=False, dt=0.25, time_unit="h").dt == Series(x, 15, time_unit="min").dt
    for header, unit in {"t/ms": "ms", "Time [d]": "day", "time_s": "s", "t (10 s)": None}.items():
        series = read(write(table(range(0, 80, 2), x, header + ",v")))
        assert (series.dt, series.time_unit) == (2, unit)
    with pytest.raises(InputError, match="time_unit must be one of"):
        read(path, time_unit="frames")


def test_a_column_like_a_time_is_used_or_named(write, x):
    shuffled = np.random.default_rng(0).permutation(40)
    for name in ("frame", "sample time"):
        with pytest.raises(InputError, match=f'"{name}"'):
            read(write(table(shuffled, x, f"{name},v")), "v", dt=1)
    series = read(write(table([f"{k}h05" for k in shuffled], x, "logger time,v")), "v", dt=1)
    assert "logger time" in series.notes[0]
    series = read(write(table([f"{k / 2},{k + 5 * (k > 9)}" for k in range(40)], x, "t,frame,v")))
    assert 'line 12 the frames in column "frame" leap' in series.notes[0]


def test_a_step_is_suggested_only_if_it_works(write):
    path = write(table([*range(100), *range(100, 400, 2)], np.sin(np.arange(250))))
    with pytest.raises(InputError, match=r"usual step is 2;.*dt=1 "):
        read(path)
    assert read(path, dt=1).samples == 250
