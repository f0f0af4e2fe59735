"""npy, npz, Parquet, HDF5 and NetCDF files, each opened by its own library."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import InputError
from ..._series.chunks import CHUNK
from ..._series.containers import detached
from ..._series.names import surely_time
from ..options import Options
from ..table import Table
from .variables import Variable, variables_table

_PICKLED = "it holds pickled Python objects, which are not safe to load; save an array of numbers"


def open_npy(path: Path, options: Options, stack: ExitStack) -> Table:
    try:
        array = np.load(path, mmap_mode="r")
    except ValueError as error:
        if "Python objects" in str(error):
            raise InputError(_PICKLED) from None
        raise
    variable = Variable(array.shape, array.dtype, lambda index: detached(array[index]))
    return variables_table({"": variable}, options)


def open_npz(path: Path, options: Options, stack: ExitStack) -> Table:
    archive = stack.enter_context(np.load(path))
    variables = {}
    for name in archive.files:
        try:
            array = archive[name]
        except ValueError as error:
            # Settings saved beside the data are often pickled; they are never loaded.
            if "allow_pickle" not in str(error):
                raise
        else:
            variables[name] = Variable(array.shape, array.dtype, array.__getitem__)
    if not variables:
        raise InputError(_PICKLED)
    return variables_table(variables, options)


def open_parquet(path: Path, options: Options, stack: ExitStack) -> Table:
    import pyarrow.parquet

    file = stack.enter_context(
        pyarrow.parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
    )
    names = file.schema_arrow.names
    described = file.schema_arrow.pandas_metadata or {}
    index = [name for name in described.get("index_columns", ()) if name in names]

    def blocks(columns: list[int]) -> Iterator[pd.DataFrame]:
        start, size = 0, CHUNK // (1 + len(columns) // 4)
        for batch in file.iter_batches(size, columns=[names[k] for k in columns]):
            cells = {k: batch.column(names[k]).to_pandas() for k in columns}
            yield pd.DataFrame(cells, copy=False).set_axis(range(start, start + len(batch)))
            start += len(batch)

    table = Table(names, blocks, cheap_rows=file.metadata.num_rows)
    stamped = [n for n in index if pyarrow.types.is_temporal(file.schema_arrow.field(n).type)]
    if stamped:
        table.time = names.index(stamped[0])
    return table


def open_hdf5(path: Path, options: Options, stack: ExitStack) -> Table:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    if "_NCProperties" in file.attrs:
        return open_netcdf(path, options, stack)
    variables = {}

    def visit(name: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise InputError(
                "pandas wrote this HDF5 file in a layout of its own; load it with pandas.read_hdf "
                "and pass the column, or save it as Parquet"
            )
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            variables[name] = Variable(item.shape, item.dtype, lambda at: _unpacked(item, at))

    file.visititems(visit)
    stated = {float(np.ravel(a["dt"])[0]) for a in _attributes(file, variables) if _has_step(a)}
    return variables_table(variables, options, stated.pop() if len(stated) == 1 else None)


def _attributes(file: Any, variables: dict[str, Variable]) -> list[Any]:
    # Among several datasets, the step of one need not be that of another.
    return [file.attrs, *(file[name].attrs for name in variables if len(variables) == 1)]


def _has_step(attributes: Any) -> bool:
    return "dt" in attributes and np.asarray(attributes["dt"]).dtype.kind in "fiu"


def _unpacked(dataset: Any, index: tuple[Any, ...]) -> np.ndarray:
    """A part of a dataset, after the CF conventions for fill values and packed integers."""
    array, attributes = dataset[index], dataset.attrs
    if dataset.dtype.kind == "O":
        return np.asarray(array, dtype=bytes)
    for key in {"_FillValue", "missing_value"}.intersection(attributes):
        array = np.where(np.isin(dataset[index], attributes[key]), np.nan, array)
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        array = np.asarray(array, dtype=np.float64) * scale + offset
    return array


def open_netcdf(path: Path, options: Options, stack: ExitStack) -> Table:
    import netCDF4  # noqa: F401  (so that its absence is reported as a missing extra)
    import xarray

    with path.open("rb") as file:
        is_classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
    # For a classic file that is cut short, the netCDF library returns zeros; SciPy refuses it.
    engine = "scipy" if is_classic else "netcdf4"
    dataset = stack.enter_context(
        xarray.open_dataset(path, engine=engine, decode_timedelta=False, cache=False)
    )
    variables = {}
    for name, variable in dataset.variables.items():
        is_time = variable.dtype.kind == "M" or name in dataset.dims
        if str(name).endswith(("_bnds", "_bounds")) or (name in dataset.coords and not is_time):
            continue
        axes = [dim for dim in variable.dims if dataset.sizes[dim] != 1]
        axes.sort(key=lambda dim: not _is_time(dataset, dim))
        turned = variable.transpose(*axes, ...) if options.tracks != "rows" else variable
        time = str(axes[0]) if axes and axes[0] in dataset.coords else None
        variables[str(name)] = Variable(turned.shape, turned.dtype, _loader(turned), time)
        if isinstance(index := dataset.indexes.get(name), xarray.CFTimeIndex):
            elapsed = (index - index[0]).to_numpy()
            variables[str(name)] = Variable(elapsed.shape, elapsed.dtype, elapsed.__getitem__, time)
    return variables_table(variables, options, dataset.attrs.get("dt"))


def _is_time(dataset: Any, dimension: Any) -> bool:
    return dataset[dimension].dtype.kind == "M" or surely_time(str(dimension))


def _loader(variable: Any) -> Callable[[tuple[Any, ...]], np.ndarray]:
    return lambda index: variable[index].to_numpy()
