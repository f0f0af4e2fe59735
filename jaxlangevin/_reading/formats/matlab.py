"""MATLAB's files: by SciPy up to version 7, and version 7.3, which is HDF5, by h5py.

A field of a struct is named "struct/field". Vectors in a cell array or in an array of structs
become the columns of one array, padded with NaN. Matrices give such an array for each of their
columns, "cell[0]" and so on.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..options import Options
from ..table import Table
from .conventions import text_of
from .hdf5 import walk
from .variables import Variable, held, variables_table

_NUMERIC = re.compile(r"double|single|u?int\d+")


def open_matlab(path: Path, options: Options, stack: ExitStack) -> Table:
    from scipy.io import matlab

    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 2:
            variables = dict(_of_hdf5(path, stack))
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of each object that SciPy leaves out
                content = matlab.loadmat(file)
            variables = {
                name: variable
                for key, value in content.items()
                if not key.startswith("__") and not isinstance(value, matlab.MatlabOpaque)
                for name, variable in _arrays(key, value)
            }
    if not any(variable.axes for variable in variables.values()):
        raise InputError(
            "the file holds no array of samples; cells must hold vectors, structs, or matrices of "
            "one width, and objects such as tables and timetables cannot be read, so save plain "
            "arrays"
        )
    return variables_table(variables, options)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if not isinstance(value, np.ndarray) or type(value).__name__ == "MatlabOpaque":
        return
    if value.dtype.kind in "fiuc":
        yield name, held(value)
    elif value.dtype.names:
        for key in value.dtype.names:
            yield from _arrays(f"{name}/{key}", value[key])
    elif value.dtype.kind == "O" and value.size == 1:
        yield from _arrays(name, value.item())
    elif value.dtype.kind == "O":
        yield from _of_cells(name, list(value.ravel("F")))


def _of_cells(name: str, cells: Sequence[Any]) -> Iterator[tuple[str, Variable]]:
    """A track from each cell. Of matrices, a first column that steps like a time is that."""
    if not cells or not all(isinstance(cell, np.ndarray) for cell in cells):
        return
    filled = [cell for cell in cells if cell.size]
    if filled and all(cell.dtype.names and cell.size == 1 for cell in filled):
        for key in filled[0].dtype.names:
            if all(key in cell.dtype.names for cell in filled):
                yield from _of_cells(f"{name}/{key}", [cell[key].item() for cell in filled])
    if not all(cell.dtype.kind in "fiu" for cell in cells):
        return
    if all(cell.size in (0, *cell.shape) for cell in cells):
        yield name, _side_by_side([cell.ravel() for cell in cells])
        return
    shapes = [cell.shape for cell in cells if cell.size]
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


def _of_hdf5(path: Path, stack: ExitStack) -> Iterator[tuple[str, Variable]]:
    import h5py

    def is_numeric(item: Any) -> bool:
        return isinstance(item, h5py.Dataset) and bool(
            _NUMERIC.fullmatch(text_of(item.attrs, "MATLAB_class"))
        )

    def content(item: Any) -> np.ndarray | None:
        if not is_numeric(item):
            return None
        return np.empty(0) if "MATLAB_empty" in item.attrs else item[()].T

    file = stack.enter_context(h5py.File(path, "r"))
    for name, _, item in walk(file):
        if (
            name.startswith("#")
            or not isinstance(item, h5py.Dataset)
            or "MATLAB_empty" in item.attrs
        ):
            continue
        if is_numeric(item):  # MATLAB stores its axes in the other order
            load = partial(lambda dataset, index: np.transpose(dataset[index[::-1]]), item)
            yield name, Variable(item.shape[::-1], item.dtype, load)
        elif h5py.check_ref_dtype(item.dtype):
            yield from _of_cells(name, [content(file[place]) for place in item[()].ravel()])
