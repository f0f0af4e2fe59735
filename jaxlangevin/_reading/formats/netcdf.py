"""The variables of a NetCDF file, masked and scaled by netCDF4."""

import math
import posixpath
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._series.names import is_track_id
from ..options import Options
from ..table import Table
from .conventions import facts_of, is_time, step_of, text_of, unmasked
from .variables import Variable, held, variables_table

_TRACK_ROLES = ("timeseries_id", "trajectory_id")


def open_netcdf(path: Path, options: Options, stack: ExitStack) -> Table:
    import netCDF4

    # netCDF4 warns of each variable whose type it cannot give, and of each attribute it ignores.
    stack.enter_context(warnings.catch_warnings())
    warnings.simplefilter("ignore")
    root = stack.enter_context(netCDF4.Dataset(path))
    if root.disk_format == "NETCDF3" and (absent := _least_size(root) - path.stat().st_size) > 0:
        raise InputError(f"the file is truncated: it was cut short by {absent:,} bytes or more")
    groups = [root]
    for group in groups:
        groups += group.groups.values()
    found = {_name(v.group(), v.name): v for group in groups for v in group.variables.values()}
    bounds = {
        text_of(_attributes(v), key) for v in found.values() for key in ("bounds", "climatology")
    }
    variables = {
        name: _variable(name, variable, found)
        for name, variable in found.items()
        if variable.name not in bounds and not name.endswith(("_bnds", "_bounds"))
    }
    # The ids of the stations or trajectories lie along the dimension that counts them (CF 9.5).
    ids = [v for v in found.values() if text_of(_attributes(v), "cf_role") in _TRACK_ROLES]
    instances = {dimension for v in ids for dimension in v.dimensions[:1]}
    for name in variables:
        is_track = [d in instances if instances else is_track_id(d) for d in found[name].dimensions]
        if is_track in ([True, False], [False, True]):
            variables[name] = variables[name]._replace(track_axis=is_track.index(True))
        if dimension := text_of(_attributes(found[name]), "sample_dimension"):
            variables[name] = _owners(found[name], dimension)
    steps = {_name(group, "").rstrip("/"): step_of(_attributes(group)) for group in groups}
    return variables_table(variables, options, steps)


def _attributes(item: Any) -> dict[str, Any]:
    attributes = {}
    for key in item.ncattrs():
        with suppress(AttributeError, KeyError):
            attributes[key] = item.getncattr(key)
    return attributes


def _name(group: Any, name: str) -> str:
    return posixpath.join(group.path, name).lstrip("/")


def _variable(name: str, variable: Any, found: dict[str, Any]) -> Variable:
    attributes = _attributes(variable)
    axes = tuple(_name(axis.group(), axis.name) for axis in variable.get_dims())
    coordinates = list(axes)
    listed_names, group = text_of(attributes, "coordinates").split(), variable.group()
    while group is not None:  # a bare name is looked for in the groups above, nearest first
        coordinates += [posixpath.normpath(_name(group, other)) for other in listed_names]
        group = group.parent
    return Variable(
        variable.shape,
        np.dtype(object if variable.dtype is str else variable.dtype),
        lambda index: unmasked(variable[index]),
        facts_of(attributes, dated=True),
        tuple(other for other in coordinates if other in found and other != name),
        dimensions=axes,
        is_time=is_time(name, attributes),
        is_track="instance_dimension" in attributes,
    )


def _owners(counts: Any, dimension: str) -> Variable:
    """Of a contiguous ragged array (CF 9.3.3): the track of each sample, from their counts."""
    group = counts.group()
    while dimension not in group.dimensions:
        group = group.parent
    sizes = np.ma.filled(counts[:], 0).ravel()
    owners = np.full(len(group.dimensions[dimension]), np.nan)
    known = np.repeat(np.arange(len(sizes)), sizes)[: len(owners)]
    owners[: len(known)] = known
    return held(owners)._replace(dimensions=(_name(group, dimension),), is_track=True)


def _least_size(root: Any) -> int:
    """Of a classic file with this header. For bytes that are absent, the library returns zeros."""
    count = 8 if root.data_model.endswith("DATA") else 4
    offset = 4 if root.data_model.endswith("CLASSIC") else 8

    def padded(size: int) -> int:
        return size + -size % 4

    def named(name: str) -> int:
        return count + padded(len(name.encode()))

    def attributes(item: Any) -> int:
        values = {key: item.getncattr(key, "latin-1") for key in item.ncattrs()}
        sizes = (len(v) if isinstance(v, str | bytes) else v.nbytes for v in values.values())
        return 4 + count + sum(named(k) + 4 + count for k in values) + sum(map(padded, sizes))

    size = 12 + 3 * count + attributes(root) + sum(named(name) + count for name in root.dimensions)
    records = []
    for name, v in root.variables.items():
        size += named(name) + count * (2 + v.ndim) + attributes(v) + 4 + offset
        if v.ndim and v.get_dims()[0].isunlimited():
            records.append((v.shape[0], math.prod(v.shape[1:]) * v.dtype.itemsize))
        else:
            size += padded(math.prod(v.shape) * v.dtype.itemsize)
    pad = padded if len(records) > 1 else int
    return size + sum(rows * pad(each) for rows, each in records) - 3  # the last padding may lack
