"""Even samples that were stamped on arrival, and times that only look like them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from jaxlangevin import InputError, Series, read

ROWS = np.arange(2000)


def polled(steps, rng):
    polls = np.cumsum(rng.uniform(1, 4, steps[-1]))
    return polls[np.searchsorted(polls, steps)]


def in_packets(steps, rng):
    return 12 * (steps // 12) + rng.exponential(3, steps[-1])[steps // 12]


def stalled(steps, rng):
    times = steps.astype(float)
    for first in (300, 1500):
        times[first : first + 15] = times[first + 15]
    return times


STAMPS = {
    "polled": polled,
    "packets": in_packets,
    "rising in a packet": lambda steps, rng: in_packets(steps, rng) + 0.01 * (steps % 12),
    "falling in a packet": lambda steps, rng: in_packets(steps, rng) - 0.01 * (steps % 12),
    "backwards": lambda steps, rng: steps + rng.normal(0, 2, len(steps)),
    "a coarse tick": lambda steps, rng: 3.9 * ((steps + rng.exponential(0.5, len(steps))) // 3.9),
    "stalled": stalled,
    "a steady tick": lambda steps, rng: 3.9 * (steps // 3.9),
    "steady packets": lambda steps, rng: 12.0 * (steps // 12),
    "packets on a fine grid": lambda steps, rng: 32 * (steps // 32) + 0.0125 * (steps % 32),
    "counted back from arrival": lambda steps, rng: in_packets(steps, rng) + steps % 12,
}


def smooth(count, seed=0):
    return lfilter([1], [1, -0.9], np.random.default_rng(seed).normal(size=count)).round(3)


def table(times, values):
    return ["time,v", *(f"{t:.6f},{v}" for t, v in zip(times, values, strict=True))]


@pytest.mark.parametrize("kind", STAMPS)
@pytest.mark.parametrize("lost", [0, 250])
def test_rows_are_read_as_they_stand(write, kind, lost):
    steps, x = ROWS + lost * (ROWS >= 700), smooth(len(ROWS))
    times = 1.9e9 + 0.004 * STAMPS[kind](steps, np.random.default_rng(1))
    for series in (read(write(table(times, x))), Series(pd.Series(x, times))):
        assert series.dt == pytest.approx(0.004, rel=2e-3)
        assert (series.gaps, series.samples) == (bool(lost), len(x))
        assert len(series.values) == pytest.approx(len(x) + lost, abs=4)
        assert_array_equal(series.values[:700], x[:700])
        assert_array_equal(series.values[-1300:], x[700:])
        assert any("on arrival" in note for note in series.notes)


def test_regular_dropouts_are_no_bursts(write):
    steps = ROWS + 50 * (ROWS // 200)
    series = read(write(table(polled(steps, np.random.default_rng(0)), smooth(2000))))
    assert (series.dt, series.gaps) == (pytest.approx(1, rel=2e-3), 9)


def test_tracks_are_not_sorted_by_such_stamps(write):
    x, times = smooth(1000), ROWS[:1000] + np.random.default_rng(0).normal(0, 2, 1000)
    lines = [f"{who},{t:.3f},{v}" for t, v in zip(times, x, strict=True) for who in "ab"]
    series = read(write(["who,time,v", *lines]), tracks="who")
    assert_array_equal(series.values, np.r_[x, np.nan, x])


def test_a_given_step_must_agree(write):
    path = write(table(polled(ROWS, np.random.default_rng(0)) / 256, smooth(2000)))
    assert read(path, dt=1 / 256).dt == 1 / 256
    with pytest.raises(InputError, match="contradicts"):
        read(path, dt=0.005)


def test_true_times_are_kept_apart(write):
    rng = np.random.default_rng(0)
    nightly = np.sort(100 * (ROWS // 20) + rng.uniform(0, 30, 2000))
    for times in (
        nightly,
        ROWS + rng.uniform(-0.48, 0.48, 2000),
        rng.exponential(1, 2000).cumsum(),
    ):
        walk = np.cumsum(np.sqrt(np.diff(times, prepend=-1)) * rng.normal(size=2000))
        with pytest.raises(InputError, match=r"line \d+.*are uneven.*uneven=True"):
            read(write(table(times, walk)))


def changed(at, to):
    times = np.arange(400.0)
    times[at] = to
    return times


@pytest.mark.parametrize(
    ("times", "advice"),
    [
        (changed([50, 51], [51, 50]), "line 53: .*; sort the rows by time"),
        (changed(50, 20), "line 52: .*; correct that time"),
        (np.roll(np.arange(400), 150), "line 152: .*, or sort the rows by time"),
        (np.insert(np.arange(399.0), 70, 69), "line 72: .*; correct that time"),
        (np.arange(400) % 200, "line 202: .*; if the rows are of several tracks"),
        (np.arange(400) // 2, "line 3: .*; if the rows are of several tracks"),
    ],
)
def test_the_first_advice_fits_and_loses_nothing(write, times, advice):
    values = smooth(400) + 20 * (np.arange(400) % 2)
    with pytest.raises(InputError, match=advice) as refusal:
        read(write(table(times, values)))
    assert not any(
        word in str(refusal.value).split(";")[1] for word in ("drop", "remove", "delete")
    )


def test_a_harmless_repeat_is_not_blamed(write):
    times, x = changed([100, 300], [99, 299]), smooth(400)
    x[100] = x[99]
    with pytest.raises(InputError, match="line 302:"):
        read(write(table(times, x)))


def test_summer_time_is_named_first(write):
    stamps = pd.date_range("2024-10-26 20:00", periods=60, freq="10min", tz="Europe/Berlin")
    lines = [f"{t:%Y-%m-%d %H:%M},{v}" for t, v in zip(stamps, smooth(60), strict=True)]
    with pytest.raises(InputError, match="; give timezone"):
        read(write(["time,v", *lines]))


def test_such_stamps_are_found_under_any_name_of_a_time(write):
    lines = table(STAMPS["backwards"](ROWS, np.random.default_rng(0)), smooth(2000))
    assert read(write(["host time,v", *lines[1:]])).dt == pytest.approx(1, rel=1e-3)


def test_true_times_in_rows_out_of_order_are_no_arrivals(write):
    rng = np.random.default_rng(0)
    times, order = ROWS + rng.uniform(-0.2, 0.2, 2000), np.argsort(ROWS + rng.uniform(0, 5, 2000))
    with pytest.raises(InputError, match="; sort the rows by time"):
        read(write(table(times[order], smooth(2000)[order])))


def test_too_few_stamps_of_arrival_are_not_to_be_sorted(write):
    times = STAMPS["backwards"](ROWS[:60], np.random.default_rng(0))
    with pytest.raises(InputError, match="; take the rows as they stand"):
        read(write(table(times, np.sin(ROWS[:60] / 5))))


def test_a_clock_that_is_set_back_is_no_arrival(write):
    with pytest.raises(InputError, match="line 1002: "):
        read(write(table(ROWS - 6 * (ROWS >= 1000), smooth(2000))))


def test_packets_on_no_line_are_doubted(write):
    times = np.random.default_rng(0).exponential(100, 100).cumsum().round() + 2 * ROWS[:100]
    times = np.repeat(times, 20) + 0.01 * (ROWS % 20)
    walk = np.cumsum(np.sqrt(np.diff(times, prepend=0)) * smooth(2001, 1)[1:])
    for values, is_doubted in ((smooth(2000), True), (walk, False)):
        notes = read(write(table(times, values))).notes
        assert any("on arrival" in note for note in notes) == is_doubted


def test_a_profile_at_each_time_is_several_tracks(write):
    with pytest.raises(InputError, match="; if the rows are of several tracks"):
        read(write(table(ROWS // 10, 3 * (ROWS % 10) + smooth(200)[ROWS // 10])))


@pytest.mark.parametrize("dt", [0.004, 0.01, 0.014, 0.02, 0.025])
@pytest.mark.parametrize("lost", [0, 200])
def test_a_coarse_clock_that_wanders(write, dt, lost):
    rows, x = np.arange(4000), smooth(4000)
    steps = rows + lost * (rows >= 1500)
    times = (dt * (steps + 6 * np.sin(steps / 450)) * 64 // 1 / 64).round(3)
    for series in (read(write(table(times, x))), Series(pd.Series(x, times))):
        assert series.dt == pytest.approx(dt, rel=6e-3 if lost else 0)
        assert (series.samples, series.gaps) == (4000, bool(lost))
        assert len(series.values) == pytest.approx(4000 + lost, abs=6)
        assert "on arrival" in series.notes[0]


def test_uneven_times_on_a_coarse_clock_do_not_pass_for_its_wander(write):
    rng = np.random.default_rng(0)
    with pytest.raises(InputError):
        read(write(table(rng.gamma(4, 1 / 4, 4000).cumsum() // 1, rng.normal(size=4000))))


def test_a_day_of_rest_is_no_tick_of_a_clock():
    days = np.flatnonzero(ROWS % 7)
    series = Series(pd.Series(smooth(2000)[days], days.astype(float)))
    assert (series.dt, series.gaps) == (1, 285)
