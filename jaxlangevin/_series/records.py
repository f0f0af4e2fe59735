"""Many records side by side: the cells of a field, the columns of a table, or a list."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .beside import lined_up, places_of
from .chunks import Samples
from .containers import as_float, is_instance
from .series import as_series, series_beside


class Axes(NamedTuple):
    """Those that count records. Each of the `coords` is (dims, values), or has attributes too."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: Mapping[str, tuple]

    def shaped(self, rows: np.ndarray) -> Any:
        """From an array with a row for each record."""
        return rows.reshape(self.shape + rows.shape[1:])[()]


def listed_axis(count: int, names: Any = None) -> Axes:
    labels = np.arange(count) if names is None else np.array([*map(str, names)])
    return Axes(("record",), (count,), {"record": (("record",), labels)})


def in_rows(data: Any) -> tuple[Any, Any, Axes] | None:
    """Of an array with several axes: a row for each record, any index of times, and the axes.

    A Dask array stays lazy.
    """
    if is_instance(data, "xarray", "Dataset") and len(data) == 1:
        data = data[next(iter(data))]
    if getattr(data, "ndim", 1) < 2:
        return None
    is_table = is_instance(data, "pandas", "DataFrame")
    if is_table and data.shape[1] == 1:
        return None
    if other := [
        kind for kind in (data.dtypes if is_table else [data.dtype]) if kind.kind not in "fiu"
    ]:
        raise InputError(
            f"the records must be real numbers, not {other[0]}; put any times in the index"
        )
    if is_table:
        rows = data.to_numpy(dtype=float, na_value=np.nan).T
        return rows, data.index, listed_axis(len(rows), data.columns)
    index, coords = None, {}
    dims = ("record",) if data.ndim == 2 else tuple(f"axis_{k}" for k in range(data.ndim - 1))
    if is_instance(data, "xarray", "DataArray"):
        named = [dim for dim in data.dims if "time" in str(dim).lower()]
        dated = [dim for dim, index in data.indexes.items() if index.dtype.kind == "M"]
        if not (found := ["time"] * ("time" in data.dims) or named + dated):
            raise InputError(f"no axis is named time: {data.dims}; rename the one that is")
        data, index = data.transpose(..., found[0]), data.indexes.get(found[0])
        kept = {str(name): c for name, c in data.coords.items() if found[0] not in c.dims}
        coords = {name: (c.dims, c.to_numpy(), c.attrs) for name, c in kept.items()}
        dims, data = data.dims[:-1], data.data
    shape = data.shape[:-1]
    return data.reshape(math.prod(shape), data.shape[-1]), index, Axes(dims, shape, coords)


def as_tracks(data: Any, dt: Any) -> tuple[Samples, Axes]:
    """With a track for each record."""
    axes = None
    if isinstance(data, Mapping) and not is_instance(data, "xarray", "Dataset"):
        data, axes = [*data.values()], listed_axis(len(data), data)
    elif found := in_rows(data):
        rows, index, axes = found
        data = [_indexed(row, index) for row in as_float(rows)]
    series = as_series(data, dt)
    is_list = isinstance(data, list | tuple) and np.ndim(data[0]) > 0
    count = max(max(chunk.track for chunk in series._chunks()) + 1, len(data) if is_list else 0)
    return series, axes or listed_axis(count)


def _indexed(values: np.ndarray, index: Any) -> Any:
    if index is None:
        return values
    import pandas as pd

    return pd.Series(values, index)


class Records:
    """Records that share their `times`, which count from the first.

    `axis` is a series on those times: it has the step, the unit and the notes.
    """

    def __init__(self, data: Any, dt: Any) -> None:
        self._rows: Any
        self._rows, index, axes = in_rows(data) or (None, None, None)
        self.name = getattr(data, "name", None)
        if axes is not None:  # the numbers of the columns, whose times are then read as any are
            data = _indexed(np.arange(self._rows.shape[1], dtype=float), index)
        self.axis = as_series(data, dt)
        if self.axis.uneven and self.axis.tracks > 1:
            raise InputError("tracks at uneven times share no times; pass them one by one")
        places, tracks, steps = places_of(self.axis)
        is_valid = ~np.isnan(self.axis.values[places])
        columns, first, where = np.unique(steps[is_valid], return_index=True, return_inverse=True)
        times = self.axis._elapsed(0, columns)
        self.times, self._places = times - times[0], places[is_valid][first]
        count = len(data) if isinstance(data, list | tuple) and tracks.any() else tracks[-1] + 1
        table = np.full((count, len(columns)), np.nan)
        table[tracks[is_valid], where] = self.axis.values[places[is_valid]]
        self._columns = np.arange(len(columns)) if axes is None else table[0].astype(int)
        self._rows = table if axes is None else self._rows
        self.axes = axes or (listed_axis(count) if count > 1 else Axes((), (), {}))

    def beside(self, data: Any, name: str) -> np.ndarray:
        """A further series, at the `times`. Those at which it has no value are left out of all."""
        other: Samples = series_beside(data, self.axis.dt)
        values = lined_up(self.axis, other, name)[self._places]
        is_known = ~np.isnan(values)
        self.times, self._columns = self.times[is_known], self._columns[is_known]
        return values[is_known]

    def groups(self, most_samples: int) -> Iterator[np.ndarray]:
        size = max(most_samples // max(len(self.times), 1), 1)
        for first in range(0, len(self._rows), size):
            rows = self._rows[first : first + size]
            yield as_float(rows.compute() if hasattr(rows, "compute") else rows)[:, self._columns]
