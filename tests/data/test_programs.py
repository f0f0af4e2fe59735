"""The files of laboratories' programs, each by its own rules."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile

from jaxlangevin import InputError, read

NAN = np.nan


def rows(x, first=0, form="{t:.1f} {v} {w}"):
    return [form.format(t=k / 10, k=10 * k, v=v, w=-v) for k, v in enumerate(x, first)]


XVG = ["# gmx distance", '@    xaxis  label "Time (ps)"', '@    yaxis  label "d (nm)"', "@TYPE xy"]


@pytest.mark.parametrize("legend", ['@ s{} legend "{}"', '@ legend string {} "{}"'])
def test_xvg_columns_go_by_their_legends(write, x, legend):
    legends = [legend.format(0, "near"), legend.format(1, r"d\sfar\N")]
    path = write([*XVG, *legends, *rows(x)], "d.xvg")
    assert_array_equal(read(path, "near").values, x)
    series = read(path, "dfar")
    assert (series.dt, series.time_unit) == (0.1, "ps")
    assert_array_equal(series.values, -x)


def test_xvg_sets_errors_and_a_lone_column(write, x):
    one = "{t:.1f} {v}"
    legends = ['@ s0 legend "a"', '@ s1 legend "b"']
    path = write([*XVG, *legends, *rows(x, 0, one), "&", *rows(2 * x, 0, one), "&"])
    assert_array_equal(read(path, "b").values, 2 * x)
    with pytest.raises(InputError, match="a, b"):
        read(path)
    assert read(write([*XVG, *rows(x, 0, one)])).name == "d (nm)"
    assert_array_equal(read(write([*XVG[:3], "@TYPE xydy", *rows(x)])).values, x)


def test_colvar_restarts_and_periods(write, x):
    head = ["#! FIELDS time phi d", "#! SET min_phi -pi", "#! SET max_phi pi"]
    lost = rows([9.0] * 5, 20)  # written after the checkpoint, and so written again
    again = ["#! FIELDS time d phi", *rows(x[20:], 20, "{t:.1f} {w} {v}")]
    path = write([*head, *rows(x[:20]), *lost, *again], "COLVAR")
    series = read(path, "phi")
    assert (series.dt, series.period, read(path, "d").period) == (0.1, 2 * np.pi, None)
    assert_array_equal(series.values, x)
    assert any("5 rows" in note and "restart" in note for note in series.notes)


def test_a_run_that_starts_anew_is_a_track(write, x):
    run = ["#! FIELDS time a b", *rows(x)]
    assert read(write(run + run), "a").tracks == 2


def test_a_last_line_that_is_still_being_written(write):
    lines = ["#! FIELDS time a", *(f"{k} {k % 7 + 0.125:.3f}" for k in range(40))]
    assert read(write("\n".join(lines))).samples == 40
    for text in ("\n".join(lines)[:-2], "\n".join(lines)[:-6], "\n".join(lines[1:])[:-2]):
        assert read(write(text), 1, dt=1).samples == 39


def log(*runs):
    lines = ["LAMMPS (2 Aug 2023)", "units metal", "  4000 atoms"]
    for command, header, body in runs:
        lines += [command, "Per MPI rank memory allocation (min/avg/max) = 3 | 3 | 3 Mbytes"]
        lines += [header, *body, "Loop time of 1.5 on 1 procs for 9 steps with 4 atoms", "1 2 3"]
    return lines


def test_lammps_runs(write, x):
    form, header = "{k} {v} {w}", "   Step Temp Press"
    second = rows(x[19:], 19, form)
    second[5:5] = ["WARNING: Bond atoms missing (src/ntopo.cpp:1)", "7 8"]
    lines = log(
        ("minimize 0 0 9 9", header, rows([5.0] * 9, 0, form)),
        ("run 190", header, rows(x[:20], 0, form)),
        ("run 200", header, second),
    )
    series = read(path := write(lines, "log.lammps"), "Temp")
    assert (series.dt, read(path, "Temp", dt=0.02).dt) == (10, 0.02)
    assert_array_equal(series.values, x)
    assert_array_equal(read(path, "Press", rows=(lines.index("run 200"), None)).values, -x[19:])
    timed = read(write(log(("run 9", "Step Time Temp", rows(x, 0, "{k} {t:.1f} {v}")))))
    assert (timed.dt, timed.time_unit, timed.name) == (0.1, "ps", "Temp")


def lvm(columns, segments, mark="."):
    lines = ["LabVIEW Measurement\t", "Separator\tTab", f"Decimal_Separator\t{mark}"]
    lines += [f"X_Columns\t{columns}", "***End_of_Header***\t", "\t"]
    between = "\t\t" if columns == "Multi" else "\t"
    for x, x0, clock in segments:
        tags = {"Date": ["2024/05/06"] * 2, "Time": [f"10:00:{clock:04.1f}"] * 2}
        tags |= {"X0": [x0, x0], "Delta_X": [0.1, 0.2]}
        body = [f"{tag}\t{a}{between}{b}" for tag, (a, b) in tags.items()]
        body += [
            "***End_of_Header***",
            "X_Value\ta" + "\tX_Value" * (columns == "Multi") + "\tb\tComment",
        ]
        for k, v in enumerate(x):
            own = f"\t{x0 + k / 5:.6f}" * (columns == "Multi")
            body.append(
                f"{x0 + k / 10:.6f}" * (columns != "No") + f"\t{v}{own}\t{-v}" + "\tgo" * (k == 0)
            )
        lines += [line.replace(".", mark) for line in body] + ["\t"]
    return lines


@pytest.mark.parametrize("columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("mark", ".,")
def test_lvm(write, x, columns, mark):
    series = read(write(lvm(columns, [(x, 0.0, 0)], mark), "a.lvm"), "b")
    assert (series.dt, series.time_unit) == (0.2, "s")
    assert_array_equal(series.values, -x)
    for x0, clock, tracks, gaps in [(2.0, 2, 1, 0), (0.0, 2, 1, 0), (0.0, 5, 1, 1), (0.0, 0, 2, 0)]:
        series = read(write(lvm(columns, [(x[:20], 0.0, 0), (x[20:], x0, clock)], mark)), "a")
        assert (series.dt, series.tracks, series.gaps) == (0.1, tracks, gaps)
        assert_array_equal(series.values[~np.isnan(series.values)], x)


def test_tdms(tmp_path, x):
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(str(path := tmp_path / "a.tdms")) as file:
        for part in np.split(x, 2):
            file.write_segment(
                [
                    nptdms.ChannelObject("rig", "a", part, {"wf_increment": 0.25}),
                    nptdms.ChannelObject("rig", "b", -part, {"wf_increment": 0.5}),
                    nptdms.ChannelObject("log", "said", np.array(["on", "off"])),
                ]
            )
    series = read(path, "b")
    assert (series.dt, series.time_unit, read(path, "rig/a").dt) == (0.5, "s", 0.25)
    assert_array_equal(series.values, -x)
    assert read(path, "a", time=False, dt=3).dt == 3


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab(tmp_path, x, version):
    scipy.io.savemat(path := tmp_path / "a.mat", {"x": x, "dt": 0.1, "by": "me"}, format=version)
    series = read(path)
    assert series.dt == 0.1
    assert_array_equal(series.values, x)


def test_matlab_structs_and_cells(tmp_path, x):
    cells = np.empty(2, object)
    cells[:] = x[:30], x[30:]
    content = {"run": {"t": np.arange(40) / 4, "v": x[:, None]}, "tracks": cells}
    scipy.io.savemat(path := tmp_path / "a.mat", content, do_compression=True)
    assert read(path, "run.v").dt == 0.25
    series = read(path, "tracks", tracks="columns", dt=1)
    assert (series.tracks, series.samples) == (2, 40)


def test_matlab_7_3(tmp_path, x):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, array in {"m": np.c_[x, -x].T, "dt": [[0.1]], "#refs#/a": x[None]}.items():
            file[name] = array
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
        file["by"] = np.arange(40, dtype=np.uint16)[:, None]
        file["by"].attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("c", data=[[file["#refs#/a"].ref]] * 2, dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    series = read(path, "m[1]")
    assert series.dt == 0.1
    assert_array_equal(series.values, -x)
    assert read(path, "c", tracks="columns").samples == 80


@pytest.mark.parametrize(
    ("kind", "zero", "full"), [("i2", 0, 2**15), ("u1", 128, 128), ("f4", 0, 1)]
)
def test_wav(tmp_path, x, kind, zero, full):
    ramp = np.arange(40) / 50  # a channel, however much it looks like a time
    wavfile.write(
        path := tmp_path / "a.wav", 8000, (zero + full * np.c_[ramp, x / 10]).astype(kind)
    )
    series = read(path, 1)
    assert (series.dt, series.time_unit) == (1 / 8000, "s")
    assert_allclose(series.values, x / 10, atol=1.01 / max(full, 128))


def test_trackmate_in_any_order(write, x):
    head = ["LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_T,FRAME"]
    head += ["Label,Spot ID,Track ID,Quality,X,T,Frame"] * 2 + [",,,(quality),(micron),(min),"]
    spots = [f"ID{k},{k},{k // 20},5.5,{v},{k % 20 / 2},{k % 20}" for k, v in enumerate(x)]
    spots = [spots[0], *np.random.default_rng(0).permutation(spots[1:]), "ID99,99,,5.5,1.5,0.0,0"]
    series = read(path := write(head + spots), "POSITION_X")
    assert (series.dt, series.time_unit) == (0.5, "min")
    assert_array_equal(series.values, [*x[:20], NAN, *x[20:]])
    assert any("sorted" in note for note in series.notes)
    assert_array_equal(read(path, "POSITION_X", time="FRAME", dt=2).values, series.values)


def test_trackpy_goes_by_frames(write, x):
    spots = [f"{3.0 * (k % 8)},{v},{k // 8},{k % 8}" for k, v in enumerate(x)]
    series = read(write(["y,x,frame,particle", *spots]), "x", dt=0.1)
    assert (series.dt, series.tracks) == (0.1, 8)
    assert_array_equal(series.values[:5], x[::8])


@pytest.mark.parametrize("micro", [r"\xm\f{}", r"\8m\4", r"\f{Symbol}m\0", r"\#{b5}", r"\c5\C"])
def test_xvg_labels_in_the_greek_font(write, x, micro):
    header = [f'@ xaxis label "Time ({micro}s)"', r'@ s0 legend "dH/d\xl\f{}"', '@ s1 legend "b"']
    path = write([*header, *rows(x)])
    assert (read(path, "b").time_unit, read(path, "dH/dλ").name) == ("µs", "dH/dλ")
    assert_array_equal(read(path, "dH/dl").values, x)


def test_xvg_graphs_share_the_last_axis(write, x):
    lines = []
    for k in range(3):
        lines += [f"@ with g{k}", *['@ xaxis  label "Time (ps)"'] * (k == 2)]
        lines += [f'@ yaxis  label "vec {k + 1}"', *rows(x + k, form="{k} {v}"), "&"]
    for k in range(3):
        series = read(write(lines), f"vec {k + 1}")
        assert (series.dt, series.time_unit) == (10, "ps")
        assert_array_equal(series.values, x + k)


@pytest.mark.parametrize(
    ("low", "high", "period"),
    [
        ("-pi/2", "+PI/2", np.pi),
        ("0", "2pi", 2 * np.pi),
        ("-(2*pi)/3", "0.5*pi", 7 * np.pi / 6),
        ("1e-1", "sqrt(2)^2", 1.9),
        ("-ln2", "ln10", np.log(20)),
        ("0", "__import__('os')", None),
        ("0", "9^9^9", None),
    ],
)
def test_colvar_ends_are_expressions(write, x, low, high, period):
    header = ["#! FIELDS time a b", f"#! SET min_a {low}", f"#! SET max_a {high}"]
    series = read(write([*header, *rows(x)]), "a")
    assert series.period == (period and pytest.approx(period))
    assert ("not understood" in series.notes[0]) == (period is None)
