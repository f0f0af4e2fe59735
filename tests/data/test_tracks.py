import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxlangevin import InputError, read

NAN = np.nan
TWO_TRACKS = [1.5, 3, 2, NAN, 7, 5, 6.5]


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (["1.5 3 2", "7 5 6.5"], {"tracks": "rows", "dt": 2}),
        (["name,a,b,c", "one,1.5,3,2", "two,7,5,6.5"], {"tracks": "rows", "dt": 2}),
        (["1,5;3;2", "7;5;6,5"], {"tracks": "rows", "dt": 2}),
        (["1.5 7", "3 5", "2 6.5"], {"tracks": "columns", "dt": 2}),
        (["t,a,b", "0,1.5,7", "2,3,5", "4,2,6.5"], {"tracks": "columns"}),
        (["t,a,b,c", "0,1.5,0,7", "2,3,0,5", "4,2,0,6.5"], {"tracks": "columns", "column": [1, 3]}),
        (["id,t,v", "b,0,1.5", "a,0,7", "b,2,3", "a,2,5", "b,4,2", "a,4,6.5"], {"tracks": "id"}),
        (["id,v", "1,1.5", "1,3", "1,2", "2,7", "2,5", "2,6.5"], {"tracks": "id", "dt": 2}),
    ],
)
def test_tracks_in_one_file(write, lines, options):
    series = read(write(lines), **options)
    assert (series.dt, series.tracks) == (2, 2)
    assert_array_equal(series.values, TWO_TRACKS)


def test_rows_of_different_lengths(write):
    series = read(write(["1.5 3 2 4 1", "7", "7 5 NaN 6"]), tracks="rows", dt=1)
    assert_array_equal(series.values, [1.5, 3, 2, 4, 1, NAN, 7, NAN, 7, 5, NAN, 6])


def test_an_undeclared_id_is_not_passed_over(write):
    path = write(["particle,v", "1,1.5", "1,3", "2,7", "2,5"])
    with pytest.raises(InputError, match="--tracks particle"):
        read(path, "v", dt=1)
    assert_array_equal(read(path, "v", dt=1, tracks="one").values, [1.5, 3, 7, 5])


def test_files_with_times_are_one_record_in_any_order(write):
    early = write(["t,v", "0,1.5", "1,3", "2,2"], "a.csv")
    late = write(["v;t", "7;4", "5;5", "6,5;6"], "b.csv")
    series = read([late, early])
    assert (series.tracks, series.gaps) == (1, 1)
    assert_array_equal(series.values, TWO_TRACKS)


def test_overlapping_files_must_be_tracks(write):
    paths = [write(["t,v", "0,1.5", "1,3", "2,2"]), write(["t,v", "0,7", "1,5", "2,6.5"], "b.csv")]
    with pytest.raises(InputError, match=r"b\.csv, line 2.*--tracks files"):
        read(paths)
    assert_array_equal(read(paths, tracks="files").values, TWO_TRACKS)


def test_files_without_times(write):
    paths = [write([1.5, 3, 2]), write([7, 5, 6.5], "b.csv")]
    assert_array_equal(read(paths, dt=1).values, TWO_TRACKS)
    assert_array_equal(read(paths, dt=1, tracks="one").values, [1.5, 3, 2, 7, 5, 6.5])
    with pytest.raises(InputError, match="twice"):
        read([paths[0], paths[0]], dt=1)


def test_files_must_hold_the_same_quantity(write):
    paths = [write(["speed", 1.5, 3]), write(["pressure", 7, 5], "b.csv")]
    with pytest.raises(InputError, match=r'"speed".*"pressure"'):
        read(paths, dt=1)
