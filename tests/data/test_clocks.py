"""Channels, segments, stations, runs and tracks, each with its own step and start."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxlangevin import InputError, read

NAN = np.nan


def lvm(x_columns, *segments):
    """A segment is its X0, and the step and values of each channel."""
    lines = ["LabVIEW Measurement\t", "Separator\tTab", f"X_Columns\t{x_columns}", "\t"]
    for x0, channels in segments:
        steps, values = zip(*channels, strict=True)
        tags = {"Samples": map(len, values), "X0": [f"{x0:.16E}"] * len(steps)}
        tags |= {"Delta_X": [f"{step:.6f}" for step in steps], "X_Value": "ab"[: len(steps)]}
        lines += ["\t".join([tag, *map(str, cells)]) for tag, cells in tags.items()]
        for k in range(max(map(len, values))):
            cells = [str(own[k]) if k < len(own) else "" for own in values]
            lines.append("\t".join([f"{x0 + k * steps[0]:.6f}" * (x_columns == "One"), *cells]))
    return lines


@pytest.mark.parametrize("x_columns", ["No", "One"])
def test_lvm_channels_of_two_rates(write, x, x_columns):
    parts = [(k / 50, [(0.001, x[k * 20 :][:20]), (0.01, -x[2 * k :][:2])]) for k in range(2)]
    path = write(lvm(x_columns, *parts))
    for name, dt, values in (("a", 0.001, x), ("b", 0.01, -x[:4])):
        assert read(path, name).dt == dt
        assert_array_equal(read(path, name).values, values)
    with pytest.raises(InputError, match=r"different steps \(0.001, 0.01\)"):
        read(path, tracks="columns")


@pytest.mark.parametrize("rate", [1024, 51200])
def test_lvm_rounds_its_step(write, x, rate):
    parts = [(k * 2000 / rate, [(1 / rate, np.tile(x, 50))]) for k in (0, 1, 3)]
    series = read(write(lvm("No", *parts)))
    assert (series.dt, series.samples, len(series.values)) == (1 / rate, 6000, 8000)
    alone = write(lvm("No", parts[0]))
    assert read(alone, dt=1 / rate).dt == 1 / rate
    assert any("rounds its step" in note for note in read(alone).notes) == (rate == 51200)


def test_lvm_step_that_changes(write, x):
    path = write(lvm("No", (0, [(0.1, x)]), (4, [(0.25, x)])))
    with pytest.raises(InputError, match=r"from line 53 on the timestep is 0.25.*rows"):
        read(path)
    assert (read(path, rows=(53, None)).dt, read(path, uneven=True).samples) == (0.25, 80)


@pytest.fixture
def tdms(tmp_path, x):
    nptdms = pytest.importorskip("nptdms")

    def save(*clocks):
        with nptdms.TdmsWriter(str(path := tmp_path / "a.tdms")) as file:
            for second, step in clocks:
                start = np.datetime64("2024-01-02", "us") + np.timedelta64(int(1e6 * second), "us")
                said = {"wf_start_time": start, "wf_increment": step, "wf_start_offset": 0.0}
                steady = said | {
                    "wf_start_time": np.datetime64("2024-01-02", "us"),
                    "wf_increment": 2,
                }
                file.write_segment(
                    [
                        nptdms.ChannelObject("g", "u", -x, steady),
                        nptdms.ChannelObject("g", "v", x, said),
                    ]
                )
        return path

    return save


@pytest.mark.parametrize(
    ("second", "tracks", "length"),
    [(0, 1, 80), (4, 1, 80), (4.02, 1, 80), (6.5, 1, 105), (1, 2, 81)],
)
def test_tdms_segments_start_when_they_say(tdms, x, second, tracks, length):
    series = read(path := tdms((0, 0.1), (second, 0.1)), "v")
    assert (series.dt, series.tracks, len(series.values)) == (0.1, tracks, length)
    assert_array_equal(series.values[-40:], x)
    assert (read(path, "u").dt, read(path, "u").gaps) == (2, 0)


def test_tdms_step_that_changes(tdms):
    with pytest.raises(InputError, match=r"from row 40 on the timestep is 0.5.*uneven"):
        read(tdms((0, 0.1), (4, 0.5)), "v")


@pytest.mark.parametrize("layout", ["indexed", "contiguous", "station first", "station last"])
def test_netcdf_stations(tmp_path, x, layout):
    netCDF4 = pytest.importorskip("netCDF4")
    hours, owners = np.r_[0:10, 30:45, 3:18], np.repeat([0, 1], [25, 15])
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("station", 2)
        file.createDimension("obs", 25 if "station" in layout else 40)
        axes, times, values = ("obs",), hours, x
        if layout == "indexed":
            order = np.argsort(hours, kind="stable")
            index = file.createVariable("which", "i4", axes)
            index[:], index.instance_dimension = owners[order], "station"
            times, values = hours[order], x[order]
        elif layout == "contiguous":
            counts = file.createVariable("row_size", "i4", ("station",))
            counts[:], counts.sample_dimension = [25, 15], "obs"
        else:
            times, values = (
                np.ma.masked_invalid(np.r_[a, [NAN] * 10].reshape(2, 25)) for a in (hours, x)
            )
            axes = ("station", "obs")
            if layout == "station last":
                axes, times, values = axes[::-1], times.T, values.T
        stamps, temp = (file.createVariable(name, "f8", axes) for name in ("time", "temp"))
        stamps[:], stamps.units = times, "hours since 2024-01-01"
        temp[:], temp.coordinates = values, "time"
    for series in (read(path), read(path, "temp")):
        assert (series.dt, series.tracks, series.gaps) == (3600, 2, 1)
        assert_array_equal(series.values, np.r_[x[:10], [NAN] * 20, x[10:25], NAN, x[25:]])


def cells(*contents):
    array = np.empty(len(contents), object)
    for k, content in enumerate(contents):
        array[k] = content
    return array


def test_matlab_tracks_with_their_own_times(tmp_path, x):
    parts = [(np.r_[0:10, 30:45] / 2, x[:25]), (np.r_[3:18] / 2, x[25:])]
    structs = np.array(
        [(t, v, np.c_[-v, v]) for t, v in parts], [(k, object) for k in ("t", "x", "r")]
    )
    matrices = cells(*(np.c_[t, -v, v] for t, v in parts), np.empty((0, 0)))
    content = {"s": structs, "c": matrices, "turned": cells(*(m.T for m in matrices))}
    scipy.io.savemat(path := tmp_path / "a.mat", content)
    for column in ("s/x", "s/r[1]", "c[2]", "turned[2]"):
        for options in ({}, {"tracks": "columns", "dt": 0.5}):
            series = read(path, column, **options)
            assert (series.dt, series.tracks) == (0.5, 2)
            assert_array_equal(series.values, np.r_[x[:10], [NAN] * 20, x[10:25], NAN, x[25:]])
    assert_array_equal(read(path, "s/x[1]").values, x[25:])
    assert read(path, "s/x", tracks="columns", time=False, dt=3).gaps == 0
    with pytest.raises(InputError, match=r"several arrays.*\(c\[1\] .*, c\[2\] "):
        read(path, "c")


def test_matlab_structs_with_their_own_steps(tmp_path, x):
    for second in (0.1, 0.2):
        structs = np.array([(0.1, x), (second, -x)], [("dt", object), ("x", object)])
        scipy.io.savemat(path := tmp_path / "a.mat", {"s": structs})
        assert read(path, "s/x[1]").dt == second
    with pytest.raises(InputError, match="different steps"):
        read(path, "s/x", tracks="columns")


def lammps(header, *runs):
    lines, step = ["LAMMPS (2 Aug 2023)", "units real"], 0
    for commands, values in runs:
        lines += [*commands, *["Per MPI rank memory allocation"] * ("pre no" not in commands[-1])]
        lines += [header, *(f"{step + 10 * k} {v}" for k, v in enumerate(values)), "Loop time of 1"]
        step += 10 * (len(values) - 1)
    return lines


@pytest.mark.parametrize("header", ["Time Temp", "Step Temp", "v_time Temp"])
def test_lammps_run_without_setup(write, x, header):
    lines = lammps(header, (["run 190"], x[:20]), (["run 200 pre no post no"], x[19:]))
    assert_array_equal(read(write(lines), "Temp").values, x)


@pytest.mark.parametrize(
    ("first", "second"),
    [([], ["timestep ${d}", "timestep 4"]), (["timestep 0.5"], ["timestep 4.0 # fs"])],
)
def test_lammps_timestep_that_changes(write, x, first, second):
    path = write(lammps("Step Temp", ([*first, "run 190"], x[:20]), ([*second, "run 200"], x[19:])))
    with pytest.raises(InputError, match=r"from line \d+ on the timestep is 4, .*rows"):
        read(path, "Temp")
    assert read(path, "Temp", rows=(1, 27)).samples == 20


@pytest.mark.parametrize("epoch", ["CALENDAR_WINDOWS_1900", "CALENDAR_MAC_1904"])
def test_excel_times_past_a_day(tmp_path, epoch):
    openpyxl = pytest.importorskip("openpyxl")
    book, hours = openpyxl.Workbook(), np.r_[0:30, 53:1600]
    book.epoch = getattr(openpyxl.utils.datetime, epoch)
    book.active.append(["time", "v"])
    for row, hour in enumerate(hours.tolist(), 2):
        book.active.append([hour / 24, np.sin(hour).item()])
        book.active.cell(row, 1).number_format = "h:mm:ss"
    book.save(path := tmp_path / "a.xlsx")
    series = read(path)
    assert (series.dt, series.samples, len(series.values)) == (3600, len(hours), 1600)


def test_lvm_segments_that_only_their_stamps_place(write, x):
    lines = lvm("No", *[(0, [(1 / 1024, np.tile(x, 64))])] * 3)
    for at, second in zip((5134, 2569, 4), (10.0, 2.5, 0.0), strict=True):
        lines[at:at] = ["Date\t2024/01/02", f"Time\t10:00:{second + 0.123:022.19f}"]
    series = read(write(lines))
    assert (series.dt, series.tracks, series.gaps, len(series.values)) == (1 / 1024, 1, 1, 12800)


def test_tdms_channels_with_other_clocks_are_no_tracks(tdms):
    with pytest.raises(InputError, match="different"):
        read(tdms((0, 2), (200, 2)), tracks="columns")


def test_matlab_tracks_with_their_own_frames(tmp_path, x):
    parts = [(np.r_[0:10, 12:27], x[:25]), (np.r_[3:18], x[25:])]
    structs = np.array(parts, [("frame", object), ("x", object)])
    scipy.io.savemat(path := tmp_path / "a.mat", {"s": structs})
    series = read(path, "s/x", dt=0.04)
    assert (series.dt, series.tracks, series.gaps, len(series.values)) == (0.04, 2, 1, 43)


@pytest.mark.parametrize(
    "header", ["t1,a,t2,b", "time (s),a,time (s),b", "time_a,a,time_b,b", "t_slow,a,t_fast,b"]
)
def test_columns_that_each_follow_their_own_time(write, x, header):
    def path(step):
        cells = (f"{k},{v}," + (f"{k * step},{-v}" if k < 30 else ",") for k, v in enumerate(x))
        return write([header, *cells])

    assert (read(path(0.25), "a").dt, read(path(0.25), "b").dt) == (1, 0.25)
    assert_array_equal(read(path(0.25), "b").values, -x[:30])
    with pytest.raises(InputError, match="different clocks"):
        read(path(0.25), ["a", "b"], tracks="columns")
    assert read(path(1), ["a", "b"], tracks="columns").samples == 70


def test_a_rising_temperature_is_no_second_time(write, x):
    assert read(write(["t,a,T,b", *(f"{k},{v},{k / 4},{v}" for k, v in enumerate(x))]), "b").dt == 1


def stamped(lines, seconds):
    """Each segment of an lvm file with its time of day."""
    starts = [at for at, line in enumerate(lines) if line.startswith("Samples")]
    for at, second in zip(starts[::-1], seconds[::-1], strict=True):
        lines[at:at] = ["Date\t2024/01/02", f"Time\t10:00:{second:012.9f}"]
    return lines


@pytest.mark.parametrize(("rate", "repeats"), [(3000, 6), (51200, 500)])
def test_lvm_times_that_start_anew_in_each_segment(write, x, rate, repeats):
    values = np.tile(x, repeats)
    lines = lvm("One", *[(0, [(1 / rate, values)])] * 2)
    series = read(write(stamped(lines, [0, len(values) / rate])))
    assert (series.dt, series.tracks, series.gaps) == (pytest.approx(1 / rate), 1, 0)


def test_lvm_times_count_for_more_than_the_header(write, x):
    lines = lvm("One", (0, [(0.5, x)]), (20, [(0.5, x)]))
    lines = ["X0\t0" if line.startswith("X0") else line for line in lines]
    series = read(write([line.replace("Delta_X\t0.5", "Delta_X\t1.0") for line in lines]))
    assert (series.dt, series.tracks, series.gaps) == (0.5, 1, 0)


@pytest.mark.parametrize("x_columns", ["No", "One"])
def test_lvm_single_readings_go_by_their_stamps(write, x, x_columns):
    lines = lvm(x_columns, *((0, [(1, [v])]) for v in x))
    series = read(write(stamped(lines, np.arange(40) / 4)))
    assert series.dt == 0.25
    assert_array_equal(series.values, x)


def test_lammps_timestep_that_a_fix_varies(write, x):
    lines = lammps("Step Temp", (["fix 2 all dt/reset 1 NULL 2.0 0.1", "run 390"], x))
    assert "dt/reset" in read(write(lines), "Temp").notes[0]


@pytest.mark.parametrize("hint", ["cf_role", "name", "turned", None])
def test_netcdf_with_more_tracks_than_times(tmp_path, x, hint):
    netCDF4 = pytest.importorskip("netCDF4")
    axes = ("trajectory" if hint in ("name", "turned") else "n", "obs")
    hours = np.add.outer(10 * np.arange(8), np.arange(5))  # they rise along both axes
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension(axes[0], 8)
        file.createDimension("obs", 5)
        if hint == "cf_role":
            file.createVariable("which", "i4", axes[:1]).cf_role = "trajectory_id"
        stamps = file.createVariable("time", "f8", axes[::-1] if hint == "turned" else axes)
        stamps[:], stamps.units = hours.T if hint == "turned" else hours, "hours since 2024-01-01"
        temp = file.createVariable("temp", "f8", axes)
        temp[:], temp.coordinates = x.reshape(8, 5), "time"
    if hint is None:
        assert "rise along both axes" in read(path, "temp").notes[0]
    series = read(path, "temp", tracks=None if hint else "rows")
    assert (series.dt, series.tracks) == (3600, 8)


def test_matlab_cells_of_structs(tmp_path, x):
    content = cells({"t": np.r_[0:10, 30:45] / 2, "x": x[:25]}, {"t": np.r_[:15] / 2, "x": x[25:]})
    scipy.io.savemat(path := tmp_path / "a.mat", {"s": content})
    series = read(path, "s/x")
    assert (series.dt, series.tracks, series.gaps) == (0.5, 2, 1)
    assert series.time_unit is None  # "s" is the variable


def test_matlab_times_that_their_name_or_the_caller_vouches_for(tmp_path, x):
    days, uneven = np.r_[0:10, 12:42], np.cumsum(1 + np.abs(x))
    content = {
        "s": np.array([(days, x), (days + 3, -x)], [("day", object), ("x", object)]),
        "c": cells(np.c_[days, x], np.c_[days, -x]),
        "frames": cells(np.c_[x, x], np.c_[x, x]),  # of no concern to the other cells
        "uneven": cells(np.c_[uneven, x], np.c_[uneven, -x]),
    }
    scipy.io.savemat(path := tmp_path / "a.mat", content)
    for series, dt in ((read(path, "s/x"), 1), (read(path, "c[1]", dt=0.04), 0.04)):
        assert (series.dt, series.tracks, series.gaps) == (dt, 2, 2)
    assert read(path, "uneven[1]", uneven=True).times[:40] == pytest.approx(uneven - uneven[0])
