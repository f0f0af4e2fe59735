import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxlangevin import InputError
from jaxlangevin._series.series import as_series


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.date_range("2024-01-01", periods=40, freq="50ms"), 0.05),
        (pd.date_range("2024-10-27", periods=40, freq="10min", tz="Europe/Berlin"), 600),
        (pd.timedelta_range(0, periods=40, freq="100ns"), 1e-7),
        (pd.period_range("2024-01-01", periods=40, freq="D"), 86400),
        (pd.Index(pd.date_range("2024-01-01", periods=40).date), 86400),
        (pd.Index(1e6 + 0.1 * np.arange(40)), 0.1),
        (pd.Index(5 * np.arange(40), name="time"), 5),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_index_gives_step_and_gaps(x, index, dt, order):
    whole = as_series(pd.Series(x, index, name="v").iloc[::order])
    assert (whole.dt, whole.name) == (dt, "v")
    assert_array_equal(whole.values, x)
    x[[5, 6]] = np.nan
    holed = as_series(pd.Series(x, index).dropna().iloc[::order].to_frame())
    assert holed.dt == dt
    assert_array_equal(holed.values, x)


def test_row_numbers_are_not_time_but_their_holes_are_gaps(x):
    x[9] = np.nan
    with pytest.raises(InputError, match="row numbers"):
        as_series(pd.Series(x))
    assert_array_equal(as_series(pd.Series(x).dropna(), 0.1).values, x)
    assert_array_equal(as_series(pd.Series(x).dropna().iloc[::-1], 0.1).values, x[::-1])
    thinned = as_series(pd.Series(x).iloc[::2], 0.2)
    assert (thinned.samples, thinned.gaps, thinned.dt) == (20, 0, 0.2)


def test_nullable_values():
    data = pd.Series([1, None, 3], dtype="Int64")
    assert_array_equal(as_series(data, 1).values, [1, np.nan, 3])


def test_tracks_with_times(x):
    track = pd.Series(x, pd.date_range("2024", periods=40, freq="2s"))
    series = as_series([track, track.iloc[:10], track * np.nan])
    assert (series.dt, series.tracks, series.samples) == (2, 2, 50)


def test_xarray(x):
    xarray = pytest.importorskip("xarray")
    times = pd.date_range("2024", periods=40, freq="h")
    array = xarray.DataArray(x[:, None], {"time": times, "height": [10]}, ("time", "height"))
    assert as_series(array).dt == 3600
    assert as_series(array.drop_isel(time=4)).gaps == 1
    assert_array_equal(as_series(xarray.DataArray(x), 2).values, x)


@pytest.mark.parametrize(
    ("data", "dt", "message"),
    [
        (pd.Series([1, 2, 3], [0.0, 0.5, 1.0]), 0.25, "contradicts the index, whose step is 0.5"),
        (pd.Series([1, 2, 3, 4], [0.0, 1.0, 1.0, 2.0]), None, "position 2.*duplicate"),
        (pd.Series([1, 2, 3, 4, 5], [0, 1, 2, 0, 1]), 1, "position 3.*out of order"),
        (pd.Series([1, 2], ["a", "b"]), 1, "labels"),
        (pd.Series([1, 2], pd.to_datetime(["2024", None])), None, "no time at position 1"),
        (pd.Series(["1", "2"]), 1, "text"),
        (pd.DataFrame({"a": [1], "b": [2]}), 1, r"2 columns \(a, b\)"),
    ],
)
def test_refusals(data, dt, message):
    with pytest.raises(InputError, match=message):
        as_series(data, dt)
