"""The same content reads alike from MATLAB's version 7.3 and from older files."""

from uuid import uuid4

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxlangevin import InputError, read

h5py = pytest.importorskip("h5py")


def cell(*items):
    cells = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        cells[0, k] = item
    return cells


def structs(**fields):
    rows = list(zip(*fields.values(), strict=True))
    return np.array([rows], [(key, object) for key in fields])


def store(group, name, value):
    """As version 7.3 does: axes reversed, and the content of cells by reference."""
    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for key, field in value.items():
            store(item, key, field)
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.uint16([[*map(ord, value)]]).T), "char"
    elif (value := np.atleast_2d(value)).dtype.names:
        item, kind = group.create_group(name), "struct"
        for key in value.dtype.names:
            del store(item, key, value[key]).attrs["MATLAB_class"]
    elif value.dtype == object:
        pool = group.file.require_group("#refs#")
        references = [[store(pool, uuid4().hex, each).ref] for each in value[0]]
        item, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
    elif value.dtype == bool:
        item, kind = group.create_dataset(name, data=np.uint8(value.T)), "logical"
    elif value.size:
        item, kind = group.create_dataset(name, data=value.T), "double"
    else:
        item, kind = group.create_dataset(name, data=np.uint64([0, 0])), "canonical empty"
        item.attrs["MATLAB_empty"] = 1
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


@pytest.fixture(params=["7", "7.3"])
def save(request, tmp_path):
    def save(**content):
        path = tmp_path / "a.mat"
        if request.param == "7":
            scipy.io.savemat(path, content)
            return path
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in content.items():
                store(file, name, value)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        return path

    return save


NONE = np.empty((0, 0))
TRACKS = {
    "vectors": lambda a, b: cell(a, NONE, b),
    "cell of structs": lambda a, b: cell({"x": a, "by": "me"}, NONE, {"x": b, "by": "you"}),
    "nested structs": lambda a, b: cell({"spot": {"x": a}}, {"spot": {"x": b}}),
    "array of structs": lambda a, b: structs(x=(a, NONE, b), by=("me", "you", "us")),
    "structs in structs": lambda a, b: structs(spot=({"x": a}, {"x": b})),
    "cell in a struct": lambda a, b: {"day": cell({"x": a}, {"x": b})},
    "one cell of cells": lambda a, b: cell(cell(a, b)),
    "one cell of structs": lambda a, b: cell(structs(x=(a, b))),
}


@pytest.mark.parametrize("layout", TRACKS)
def test_tracks(save, x, layout):
    tracks = TRACKS[layout](x[:20], x[20:])
    series = read(save(tracks=tracks, unset=NONE, dt=0.1), tracks="columns")
    assert series.dt == 0.1
    assert_array_equal(series.values[~np.isnan(series.values)], x)
    with pytest.raises(InputError, match=r"several arrays.*background.*tracks"):
        read(save(background=x[:9], tracks=tracks), dt=0.1)


def test_structs_keep_their_times(save, x):
    tracks = cell({"t": np.r_[0:10, 30:45] / 2, "x": x[:25]}, {"t": np.r_[:15] / 2, "x": x[25:]})
    series = read(save(tracks=tracks), "tracks/x")
    assert (series.dt, series.tracks, series.gaps) == (0.5, 2, 1)


def test_a_single_struct_in_a_cell(save, x):
    assert_array_equal(read(save(run=cell({"x": x, "dt": 0.5}))).values, x)


def test_logical_flags(save, x):
    assert read(save(x=x, bad=x > 3), "x", dt=1, drop={"bad": 1}).samples == np.sum(x <= 3)


def test_what_cannot_be_read_is_named(save, x):
    path = save(x=x, mixed=cell(x, "label"), labels=cell("a", "b"))
    assert "cannot be read (mixed)" in read(path, dt=1).notes[0]
    assert not read(path, "x", dt=1).notes
