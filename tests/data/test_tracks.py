import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxlangevin import InputError, read
from jaxlangevin._reading.formats import decoding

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


@pytest.mark.parametrize("header", ["TRACK_ID,FRAME,x", "particle,frame,x"])
@pytest.mark.parametrize("mark", ["ø", "None", "-1", "", "NaN"])
def test_spots_of_no_track(write, x, header, mark):
    lines = [f"{k // 20},{k % 20},{v}" for k, v in enumerate(x)]
    series = read(write([header, *lines, *(f"{mark},{k},9" for k in range(5))]), "x", dt=1)
    assert (series.tracks, series.samples) == (2, 40)
    assert "5 rows of no track" in series.notes[0]


def test_two_spellings_of_an_accent_are_one_track(write, x):
    names = ["Z\u00fcrich", "Zu\u0308rich"]
    path = write(["station,t,v", *(f"{names[k // 20]},{k},{v}" for k, v in enumerate(x))])
    for options in ({}, {"tracks": "station"}):
        assert_array_equal(read(path, **options).values, x)


def test_an_empty_row_of_a_sheet_is_no_track(tmp_path, x):
    book = pytest.importorskip("openpyxl").Workbook()
    rows = [["North", k, v] for k, v in enumerate(x.tolist())]
    for row in [["station", "t", "v"], *rows[:20], [None] * 3, *rows[20:]]:
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    for options in ({}, {"tracks": "station"}):
        assert_array_equal(read(path, **options).values, x)


def test_no_step_joins_the_branches_of_a_track(write, x):
    spots = [*enumerate(x), *((k, 100 + k) for k in range(20, 25))]
    series = read(write(["TRACK_ID,FRAME,x", *(f"7,{k},{v}" for k, v in spots)]), "x", dt=1)
    assert_array_equal(series.values, np.r_[x[:20], [np.nan] * 5, x[25:]])
    assert "10 rows (the first at line 22)" in series.notes[-1]


@pytest.mark.parametrize("name", ["individual-local-identifier", "Animal ID", "tag_id"])
def test_animals_that_follow_each_other(write, x, name):
    path = write([f"station,t,v,{name}", *(f"1,{k},{v},{11 + k // 20}" for k, v in enumerate(x))])
    with pytest.raises(InputError, match=f'"{name}" seems to tell tracks apart.*line 22'):
        read(path, "v")
    assert read(path, "v", tracks=name).tracks == 2


@pytest.mark.parametrize("by_particle", [False, True])
def test_the_index_of_pandas_is_no_time(write, x, by_particle):
    order = sorted(range(39), key=lambda k: k % 3 * by_particle)
    path = write([",x,frame,particle", *(f"{k},{x[k]},{k // 3},{k % 3}" for k in order)])
    assert (read(path, "x", dt=0.1).dt, read(path, "x", dt=0.1).gaps) == (0.1, 0)
    with pytest.raises(InputError, match='"frame" only counts'):
        read(path, "x")


def test_spots_without_an_id_in_a_named_column(write, x):
    lines = ["track,t,v", *(f"{k // 20},{k % 20},{v}" for k, v in enumerate(x)), ",3,9"]
    series = read(write(lines), tracks="track")
    assert (series.samples, series.notes[0]) == (40, "1 row of no track did not count.")


@pytest.mark.parametrize("name", ["track", "animal"])
def test_an_id_that_is_written_once_loses_no_rows(write, x, name):
    ids = {0: "a", 20: "b"}
    path = write([f"{name},t,v", *(f"{ids.get(k, '')},{k},{v}" for k, v in enumerate(x))])
    with pytest.raises(InputError, match="seems to tell tracks apart"):
        read(path)
    with pytest.raises(InputError, match=r"line 3, .* has no entry"):
        read(path, tracks=name)


def test_words_name_a_fish_and_numbers_count_them(write, x):
    def path(first, second):
        cells = [first] * 20 + [second] * 20
        return write(["fish,t,v", *(f"{cells[k]},{k},{v}" for k, v in enumerate(x))])

    assert read(path(3, 4), "v").samples == 40
    with pytest.raises(InputError, match="seems to tell tracks apart"):
        read(path("pike", "perch"), "v")


def test_the_rows_between_two_branchings_count(write, x):
    spots = [*enumerate(x), *((k, 100 + k) for k in (5, 7, 30))]
    series = read(write(["TRACK_ID,FRAME,x", *(f"7,{k},{v}" for k, v in spots)]), "x", dt=1)
    assert_array_equal(series.values, np.where(np.isin(range(40), [5, 6, 7, 30]), NAN, x))


def test_a_repeat_within_a_track_asks_for_no_second_column(write, x):
    path = write(["who,t,v", *(f"{k // 20},{k % 10},{v}" for k, v in enumerate(x))])
    with pytest.raises(InputError, match="give each an id of its own"):
        read(path, tracks="who")


def stepping(write, x, *steps):
    """A long track, and then short ones."""
    lines = [f"{n},{k * dt:g},{x[k]}" for n, dt in enumerate(steps) for k in range(12 if n else 40)]
    return write(["who,t,v", *lines])


def test_a_short_track_with_a_step_of_its_own(write, x):
    with pytest.raises(InputError, match=r"line 42: this track has a step of 1.2, .*uneven"):
        read(path := stepping(write, x, 1, 1.2), tracks="who")
    assert read(path, tracks="who", uneven=True).samples == 52


def test_tracks_whose_steps_are_multiples_of_one(write, x):
    for steps, dt in (((1, 2), None), ((2, 1, 3), 1)):
        series = read(stepping(write, x, *steps), tracks="who", dt=dt)
        assert series.dt == 1
        assert any("this track has a step of 2" in note for note in series.notes)


def test_a_second_column_of_frames_gets_a_note_only_if_it_differs(write, x):
    for shift, notes in ((0, 0), (5, 1)):
        lines = [f"{k // 2},{v},{k // 2 + shift * (k > 9)},{k % 2}" for k, v in enumerate(x)]
        series = read(write(["frame,x,frame,particle", *lines]), "x", dt=0.04)
        assert (series.tracks, len(series.notes)) == (2, notes)


def test_tracks_in_the_order_of_frames_are_not_cut_at_each_block(write, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 1000)
    values = np.random.default_rng(0).normal(size=(30, 50)).round(3)
    lines = [f"{frame},{who},{v}" for (frame, who), v in np.ndenumerate(values)]
    series = read(write(["frame,particle,x", *lines]), dt=1)
    assert_array_equal([chunk.values for chunk in series._chunks()], values.T)
