"""Workbooks, NetCDF, HDF5 and Parquet give what their own libraries and conventions give."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxlangevin import InputError, Series, read

NAN = np.nan


@pytest.fixture
def book(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def save(rows, **cells):
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(row)
        for place, value in cells.items():
            workbook.active[place] = value
        workbook.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


@pytest.mark.parametrize("error", ["#REF!", "#NAME?", "#NULL!", "#DIV/0!", "#BEZUG!"])
def test_error_cells_are_gaps(book, write, error):
    cells = ["v", 1.5, error, error, 2.5, 3.5]
    for path in (book([cell] for cell in cells), write(cells)):
        assert_array_equal(read(path, dt=1).values, [1.5, NAN, NAN, 2.5, 3.5])


@pytest.mark.parametrize("decimal", [None, ","])
def test_numbers_stay_numbers_beside_text(book, decimal):
    path = book([["v"], ["10,131"], [9.871], [10.641], ["9,871"], [10.101]])
    assert_array_equal(
        read(path, dt=1, decimal=decimal).values, [10.131, 9.871, 10.641, 9.871, 10.101]
    )


def test_formulas_without_a_saved_value(book, x):
    rows = [["t", "v"], *([k, v] for k, v in enumerate(x.tolist()))]
    series = read(book(rows, B9="=1+1", B10="=2"))
    assert series.samples == 38
    assert any("2 formulas" in note and "no saved value" in note for note in series.notes)
    with pytest.raises(InputError, match="40 formulas"):
        read(book([rows[0], *([k, "=A1"] for k in range(40))]))


def test_strays_and_a_block_among_others(book, x):
    start = datetime.datetime(2024, 1, 1)
    rows = [
        ["t", "v"],
        *([start + datetime.timedelta(hours=k), v] for k, v in enumerate(x.tolist())),
    ]
    series = read(book(rows, XFD1="note", B200000=7.0))
    assert series.dt == 3600
    assert_array_equal(series.values, x)
    path = book([["a", "b", "c"], *[[1, 2, 3]] * 50, [], *rows, ["mean", 0.5], ["sd", 3.0]])
    assert_array_equal(read(path, header=53, rows=(54, 93)).values, x)


def random_variable(rng):
    """Stored numbers, and attributes that mask and scale them."""
    dtype = np.dtype(rng.choice(["i1", "u1", "i2", "u2", "i4", "i8", "f4", "f8"]))
    stored = rng.integers(1, 120, 60).astype(dtype)
    pool = {
        "_FillValue": stored[3],
        "missing_value": stored[5:7],
        "valid_range": np.array([10, 110], dtype),
        "valid_min": dtype.type(20),
        "valid_max": dtype.type(100),
        "scale_factor": 0.25,
        "add_offset": 7.5,
    }
    attributes = {key: value for key, value in pool.items() if rng.random() < 0.35}
    if dtype.kind == "f":
        stored[9] = pytest.importorskip("netCDF4").default_fillvals[dtype.str[1:]]
    if dtype.kind == "i" and "_FillValue" in attributes and rng.random() < 0.5:
        attributes["_Unsigned"], stored[11] = "true", -5
    return stored, attributes


@pytest.mark.parametrize("seed", range(40))
def test_masks_and_scales_are_those_of_netcdf4(tmp_path, seed):
    netCDF4, h5py = pytest.importorskip("netCDF4"), pytest.importorskip("h5py")
    stored, attributes = random_variable(np.random.default_rng(seed))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = stored
        file["v"].attrs.update(attributes)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("n", len(stored))
        v = file.createVariable(
            "v", stored.dtype, "n", fill_value=attributes.pop("_FillValue", None)
        )
        v[:] = stored
        v.setncatts(attributes)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        expected = file["v"][:].astype(float).filled(NAN)
    for name in ("a.nc", "a.h5"):
        assert_allclose(read(tmp_path / name, dt=1).values, expected, rtol=1e-7)


@pytest.fixture
def netcdf(tmp_path, x):
    netCDF4 = pytest.importorskip("netCDF4")

    def save(units, times=None, name="a.nc", axis="time", form="NETCDF4", group=None, **said):
        with netCDF4.Dataset(tmp_path / name, "w", format=form) as file:
            file.title = "Größe"
            file.createDimension(axis, said.pop("size", 40))
            time = file.createVariable("time", "f8", axis)
            time.setncatts({"units": units, **said})
            time[:] = np.arange(40) if times is None else times
            (file.createGroup(group) if group else file).createVariable("v", "f8", axis)[:] = x
            file.createVariable("lead", "f8").units = "fortnights since then"
            odd = file.createVariable("odd", "i2", axis)
            odd[:] = np.arange(40) % 3
            odd.scale_factor = [1.0, 2.0, 3.0]
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("units", "options", "dt"),
    [
        ("hours since 2020-1-1 0:0:0 +01:00", {"axis": "obs"}, 3600),
        ("days since 0001-01-01", {"calendar": "julian", "group": "site"}, 86400),
        ("seconds since 2000-01-01", {"calendar": "utc"}, 1),
        ("months since 1950-01", {"calendar": "360_day"}, 30 * 86400),
        ("months since 1950-01-01", {}, 365.25 / 12 * 86400),
        ("nanoseconds since the start", {}, 1e-9),
        ("hours", {}, 1),
    ],
)
def test_netcdf_times(netcdf, x, units, options, dt):
    series = read(netcdf(units, np.delete(np.arange(43), [7, 8, 9]), **options), "v")
    assert (series.dt, series.time_unit) == (dt, "h" if units == "hours" else "s")
    assert_array_equal(series.values, [*x[:7], NAN, NAN, NAN, *x[7:]])


def test_calendars_across_files(netcdf):
    early = netcdf("days since 2000-01-25", calendar="noleap")
    late = netcdf("hours since 2000-03-06", 24 * np.arange(40), "b.nc", calendar="365_day")
    series = read([late, early], "v")
    assert (series.dt, series.samples, series.gaps) == (86400, 80, 0)
    with pytest.raises(InputError, match="calendars"):
        read([early, netcdf("days since 2001-01-01", name="b.nc")], "v")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("size", [40, None])
def test_a_classic_file_that_lacks_its_end(netcdf, form, size):
    path = netcdf("days since 2000-01-01", form=form, size=size)
    assert read(path, "v").samples == 40
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match="truncated"):
        read(path, "v")


def test_hdf5_links_steps_and_what_was_not_asked_for(tmp_path, x):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=2048) as file:
        file.attrs["dt"] = 0.001
        file["raw/a"], file["raw/b"], file["top"] = x, x, x.astype("f4")
        file["raw"].attrs["dt"], file["raw/b"].attrs["dt"] = 0.5, np.float32(0.1)
        file["top"].attrs["_FillValue"] = x[3]
        file["v"], file["nowhere"] = h5py.SoftLink("/raw/a"), h5py.SoftLink("/gone")
        file["raw/loop"], file["far"] = file["raw"], h5py.ExternalLink("absent.h5", "/")
        file["table"] = np.zeros(40, [("when", "S4"), ("xyz", "f8", 3), ("in", [("k", "i4")])])
        file.create_dataset("ragged", (40,), h5py.vlen_dtype(float))
        file["scaled/u"], file["scaled/when"] = x, np.arange(40) * 6.0
        file["scaled/when"].attrs["units"] = "hours since 2020-01-01"
        file["scaled/when"].make_scale()
        file["scaled/u"].dims[0].attach_scale(file["scaled/when"])
    assert [read(path, name).dt for name in ("v", "raw/b", "top", "u")] == [0.5, 0.1, 0.001, 6]
    assert_array_equal(read(path, "v").values, x)
    assert (read(path, "top").samples, read(path, "u").time_unit) == (39, "h")


INDEXES = [
    pd.period_range("2020-01-01", periods=40, freq="h"),
    pd.period_range("2020-01-01", periods=40, freq="D", name="day"),
    pd.date_range("2023-10-28 22:00", periods=40, freq="10min", tz="Europe/Berlin"),
    pd.timedelta_range(0, periods=40, freq="100ns"),
    pd.Index(pd.date_range("2024-01-01", periods=40).date),
    pd.Index(0.25 * np.arange(40)),
    pd.RangeIndex(100, 300, 5, name="time"),
]


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("dtype", ["float32", "Float64", "category"])
def test_parquet_is_read_as_from_memory(tmp_path, x, index, dtype):
    pytest.importorskip("pyarrow")
    x[4] = NAN
    frame = pd.DataFrame({"v": pd.array(x).astype(dtype), "tags": [[1, 2]] * 40}, index)
    frame = frame if isinstance(index, pd.RangeIndex) else frame.drop(index[9])
    frame.to_parquet(tmp_path / "a.parquet")
    series, expected = read(tmp_path / "a.parquet"), Series(frame["v"].astype(float))
    assert (series.dt, series.time_unit) == (expected.dt, expected.time_unit)
    assert_array_equal(series.values, expected.values)


@pytest.mark.parametrize(("fill", "samples"), [(None, 100), (0, 100), (7, 60)])
def test_plain_hdf5_has_its_own_fill_value(tmp_path, fill, samples):
    with pytest.importorskip("h5py").File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", (100,), "u2", fillvalue=fill)[:60] = 65535 - np.arange(60) % 5
    assert read(path, dt=1).samples == samples


def test_hdf5_fill_value_beside_an_attribute(tmp_path, x):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("v", (60,), "f8", fillvalue=-1)
        dataset[:41], dataset.attrs["_FillValue"] = [*x, -999], -999.0
    assert read(path, dt=1).samples == 40


def test_hdf5_chunks_that_were_never_written(tmp_path, x):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("part", (100,), "f8", chunks=(20,))[:40] = x
        file.create_dataset("whole", data=x, chunks=(30,))
    assert "never written" in read(path, "part", dt=1).notes[0]
    assert read(path, "part", dt=1, missing=0).samples == 40
    assert not read(path, "whole", dt=1).notes
