"""MATLAB's files: by SciPy up to version 7, and version 7.3, which is HDF5, by h5py.

A field of a struct is named "struct/field". Vectors in a cell array or in an array of structs
become the columns of one array, padded with NaN. Matrices give such an array for each of their
columns, "cell[0]" and so on. The cells of version 7.3 are first given the form that SciPy gives
those of older files, so that the same content reads alike.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._base.errors import InputError, listed
from ..options import Options
from ..table import Table
from .conventions import text_of
from .variables import Variable, held, variables_table

_NUMERIC = re.compile(r"double|single|u?int\d+|logical")

Found = Iterator[tuple[str, Variable | None]]
"""Arrays by name, and None for what may hold numbers but cannot be read."""


def open_matlab(path: Path, options: Options, stack: ExitStack) -> Table:
    from scipy.io import matlab

    file = stack.enter_context(path.open("rb"))
    if matlab.matfile_version(file)[0] == 2:
        import h5py

        found = dict(_of_hdf5(stack.enter_context(h5py.File(path, "r"))))
    else:
        found = dict(_of_older(file))
    variables = {name: variable for name, variable in found.items() if variable is not None}
    if not any(variable.axes for variable in variables.values()):
        raise InputError(
            "the file holds no array of samples; cells must hold vectors, structs, or matrices of "
            "one width, and objects such as tables and timetables cannot be read, so save plain "
            "arrays"
        )
    table = variables_table(variables, options)
    flags = {name for name, variable in variables.items() if variable.dtype == bool}
    table.aside = [k for k, name in enumerate(table.names) if name in flags]
    unread = [name for name in found if name not in variables]
    if unread and not options.columns:
        table.notes.append(
            f"The file also holds cells or objects that cannot be read ({listed(unread)}). If "
            "the values are among them, save those as plain arrays."
        )
    return table


def _of_older(file: IO[bytes]) -> Found:
    from scipy.io import matlab

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each object that SciPy leaves out
        content = matlab.loadmat(file)
    for name, value in content.items():
        if not name.startswith("__"):
            yield from _arrays("an object" if name == "None" else name, value)


def _is_object(value: Any) -> bool:
    """Such as a table or a datetime, whose numbers only MATLAB can find."""
    return type(value).__name__ == "MatlabOpaque"


def _arrays(name: str, value: Any) -> Found:
    if _is_object(value):
        yield name, None
    elif not isinstance(value, np.ndarray) or not value.size:
        return
    elif value.dtype.kind in "fiuc":
        yield name, held(value)
    elif value.dtype.names:
        for key in value.dtype.names:
            yield from _arrays(f"{name}/{key}", value[key])
    elif value.dtype.kind == "O" and value.size == 1:
        yield from _arrays(name, value.item())
    elif value.dtype.kind == "O":
        tracks = list(_of_cells(name, list(value.ravel("F"))))
        yield from tracks
        if not tracks and any(list(_arrays(name, cell)) for cell in value.flat):
            yield name, None


def _of_cells(name: str, cells: Sequence[Any]) -> Found:
    """A track from each cell. Of matrices, a first column that steps like a time is that."""
    if not all(isinstance(cell, np.ndarray) and not _is_object(cell) for cell in cells):
        return
    filled = [cell for cell in cells if cell.size]
    if filled and all(cell.dtype.names and cell.size == 1 for cell in filled):
        for key in filled[0].dtype.names:
            if all(key in cell.dtype.names for cell in filled):
                yield from _of_cells(f"{name}/{key}", [cell[key].item() for cell in filled])
    if not filled or not all(cell.dtype.kind in "fiu" for cell in filled):
        return
    cells = [cell if cell.size else np.empty(0) for cell in cells]
    if all(cell.size in (0, *cell.shape) for cell in cells):
        yield name, _side_by_side([cell.ravel() for cell in cells])
        return
    shapes = [cell.shape for cell in filled]
    sides = [(shapes[0][k], k) for k in (0, 1) if len({shape[k] for shape in shapes}) == 1]
    if not sides or any(len(shape) != 2 for shape in shapes):
        return
    width, axis = min(sides, key=lambda side: (side[0], -side[1]))
    tables = [np.moveaxis(c, axis, 0) if c.size else np.empty((width, 0)) for c in cells]
    spans = np.concatenate([np.diff(table[0].astype(float)) for table in tables])
    is_timed = (
        spans.min(initial=1) > 0 and np.mean(np.abs(spans / np.median(spans) - 1) < 0.1) > 0.6
    )
    for k in range(width):
        column = _side_by_side([table[k] for table in tables])
        yield f"{name}[{k}]", column._replace(is_time=bool(is_timed) and k == 0)


def _side_by_side(vectors: Sequence[np.ndarray]) -> Variable:
    table = np.full((max(map(len, vectors)), len(vectors)), np.nan)
    for k, vector in enumerate(vectors):
        table[: len(vector), k] = vector
    return held(table)._replace(track_axis=1)


def _of_hdf5(group: Any, prefix: str = "") -> Found:
    """The variables of a file, or the fields of a struct. Plain arrays are read in place."""
    import h5py

    for key, item in group.items():
        name, kind = prefix + key, text_of(item.attrs, "MATLAB_class")
        if key.startswith("#") or "MATLAB_empty" in item.attrs:
            continue
        if isinstance(item, h5py.Group):
            yield from _of_hdf5(item, f"{name}/")
        elif "MATLAB_object_decode" in item.attrs:
            yield name, None
        elif _NUMERIC.fullmatch(kind):  # MATLAB stores its axes in the other order
            load = partial(lambda dataset, index: np.transpose(dataset[index[::-1]]), item)
            dtype = np.dtype(bool) if kind == "logical" else item.dtype
            yield name, Variable(item.shape[::-1], dtype, load)
        elif h5py.check_ref_dtype(item.dtype):
            yield from _arrays(name, _loaded(item, item.file))


def _loaded(item: Any, file: Any) -> np.ndarray | None:
    """An item of version 7.3 as SciPy would load it; None if it holds no numbers."""
    import h5py
    from scipy.io.matlab import MatlabOpaque

    kind = text_of(item.attrs, "MATLAB_class")
    if "MATLAB_empty" in item.attrs:
        return np.empty(0)
    if isinstance(item, h5py.Dataset) and "MATLAB_object_decode" in item.attrs:
        return MatlabOpaque(np.zeros(1))
    if isinstance(item, h5py.Group):
        return _loaded_struct(item, file) if kind == "struct" else None
    if h5py.check_ref_dtype(item.dtype):
        references = item[()].T
        cells = np.empty(references.shape, object)
        for index, reference in np.ndenumerate(references):
            cells[index] = _loaded(file[reference], file)
        return cells
    if not _NUMERIC.fullmatch(kind):
        return None
    array = item[()].T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _loaded_struct(group: Any, file: Any) -> np.ndarray:
    """In an array of structs, a field has no class, and refers to its value in each struct."""
    fields: dict[str, Any] = {key: _loaded(item, file) for key, item in group.items()}
    is_single = all("MATLAB_class" in item.attrs for item in group.values())
    shape = (1, 1) if is_single else next(iter(fields.values())).shape
    structs = np.empty(shape, [(key, object) for key in fields])
    for key, value in fields.items():
        structs[key][(0, 0) if is_single else ...] = value
    return structs
