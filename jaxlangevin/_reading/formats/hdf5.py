"""The datasets of an HDF5 file, through its links, and after the CF conventions."""

import math
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import InputError, option
from ..options import Options
from ..table import Table
from .conventions import DATASET_FILL, Attributes, facts_of, step_of, text_of, unpacked
from .netcdf import open_netcdf
from .variables import Variable, variables_table

_USER_DEFINED = 2
_UNWRITTEN = "Parts of {} were never written, and read as 0; {} makes gaps of all zeros."
_OF_PANDAS = (
    "pandas wrote this HDF5 file in a layout of its own; load it with pandas.read_hdf and pass "
    "the column, or save it as Parquet"
)


def open_hdf5(path: Path, options: Options, stack: ExitStack) -> Table:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    if "_NCProperties" in file.attrs:
        return open_netcdf(path, options, stack)
    variables, steps, of_pandas = {}, {"": step_of(_attributes(file))}, False
    for name, home, item in walk(file):
        attributes = _attributes(item)
        if "pandas_type" in attributes:
            of_pandas = True
        elif isinstance(item, h5py.Group):
            steps[name] = step_of(attributes)
        elif name == home or options.columns:  # a link is no second candidate
            with suppress(TypeError, ValueError):  # a type that NumPy lacks
                attributes = _dataset_fill(item) | attributes
                facts, load = facts_of(attributes, dated=False), partial(_load, item, attributes)
                if DATASET_FILL not in attributes and _has_unwritten_chunks(item):
                    facts = facts._replace(note=_UNWRITTEN.format(name, option("missing", 0)))
                coordinates = _coordinates(home, item, attributes)
                variables[name] = Variable(item.shape, item.dtype, load, facts, coordinates, home)
    if of_pandas and not variables:
        raise InputError(_OF_PANDAS)
    return variables_table(variables, options, steps)


def walk(group: Any, path: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, str, Any]]:
    """Each group and dataset: its name, the name that it is a link to, and itself."""
    import h5py

    for key in group:
        try:
            item, link = group[key], group.get(key, getlink=True)
        except (KeyError, OSError, RuntimeError):  # a link that leads nowhere
            continue
        name = home = f"{path}{key}"
        if isinstance(link, h5py.SoftLink):
            home = posixpath.normpath(posixpath.join("/", path, link.path)).lstrip("/")
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            yield name, home, item
        elif isinstance(item, h5py.Group) and item not in (group, *above):
            yield name, home, item
            if "pandas_type" not in item.attrs:
                for inner, source, member in walk(item, f"{name}/", (group, *above)):
                    yield inner, home + source[len(name) :] if source == inner else source, member


def _attributes(item: Any) -> dict[str, Any]:
    attributes = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):
            attributes[key] = item.attrs[key]
    return attributes


def _dataset_fill(dataset: Any) -> dict[str, Any]:
    """What its writer chose for cells that were never written. Zero is also a measurement."""
    is_own = dataset.id.get_create_plist().fill_value_defined() == _USER_DEFINED
    is_mark = is_own and dataset.dtype.kind in "fiu" and dataset.fillvalue != 0
    return {DATASET_FILL: dataset.fillvalue} if is_mark else {}


def _has_unwritten_chunks(dataset: Any) -> bool:
    if not dataset.chunks or dataset.dtype.kind not in "fiu":
        return False
    counts = (-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    return bool(dataset.id.get_num_chunks() < math.prod(counts))


def _coordinates(home: str, dataset: Any, attributes: Attributes) -> tuple[str, ...]:
    """Its dimension scales, and the datasets that its attribute `coordinates` names."""
    named = text_of(attributes, "coordinates").split()
    found = [posixpath.join(posixpath.dirname(home), name) for name in named]
    if "DIMENSION_LIST" in attributes:
        with suppress(OSError, RuntimeError, ValueError):
            found += [scale.name for axis in dataset.dims for scale in axis.values()]
    return tuple(name.lstrip("/") for name in found)


def _load(dataset: Any, attributes: Attributes, index: tuple[Any, ...]) -> np.ndarray:
    import h5py

    if h5py.check_string_dtype(dataset.dtype):
        return np.asarray(dataset[index], dtype=bytes)
    try:
        return unpacked(np.asarray(dataset[index]), attributes)
    except OSError:
        settings = dataset.id.get_create_plist()
        filters = (settings.get_filter(k)[0] for k in range(settings.get_nfilters()))
        if not all(map(h5py.h5z.filter_avail, filters)):
            raise NotImplementedError(
                f"{dataset.name} needs a compression filter; import hdf5plugin first"
            ) from None
        raise
