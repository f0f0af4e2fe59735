"""Named arrays, as npy, npz, HDF5 and NetCDF files hold them, as a `Table`."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.errors import InputError, listed, option, quoted
from ..._series import names as naming
from ..._series.chunks import CHUNK
from ..options import Options
from ..table import Table, find, matches, require_width


class Variable(NamedTuple):
    """`load` takes an index for each axis. `time` names the variable that is its coordinate."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[tuple[Any, ...]], np.ndarray]
    time: str | None = None

    @property
    def axes(self) -> list[int]:
        """Those longer than 1."""
        return [k for k, length in enumerate(self.shape) if length != 1]

    @property
    def length(self) -> int:
        return self.shape[self.axes[0]]

    def part(self, rows: Any) -> np.ndarray:
        index = [slice(None) if k in self.axes else 0 for k in range(len(self.shape))]
        index[self.axes[0]] = rows
        array = np.asarray(self.load(tuple(index)))
        if array.dtype.kind == "S":
            return np.char.decode(array, errors="replace")
        # pandas handles neither the other byte order nor half precision.
        if array.dtype.kind == "f":
            return array.astype(np.float64, copy=False)
        return array.astype(array.dtype.newbyteorder("="), copy=False)


def variables_table(variables: dict[str, Variable], options: Options, dt: Any = None) -> Table:
    """The variable that holds the values, beside all others of its length."""
    for name, variable in variables.items():
        if name == "dt" and not variable.axes:
            dt = variable.load((0,) * len(variable.shape))
    variables = {name: v for name, v in _with_fields(variables) if v.axes}
    if not any(0 not in variable.shape for variable in variables.values()):
        raise InputError("the file holds no array of samples")
    name, by_name = _choose(variables, options)
    main = variables[name]
    if len(main.axes) > 2:
        raise InputError(f"{_title(name)} has shape {main.shape}; save one series or one table")
    width = main.shape[main.axes[1]] if len(main.axes) == 2 else 0
    if width > main.length and options.tracks not in ("rows", "columns"):
        raise InputError(
            f"{_title(name)} of shape {main.shape} is ambiguous; give {option('tracks', 'rows')} "
            f"or {option('tracks', 'columns')}, or save it with one row for each time"
        )
    if options.tracks != "rows":
        require_width(width)
    columns: list[tuple[str, int | None]] = [(name, k) for k in range(width)]
    columns += [
        (other, None)
        for other, variable in variables.items()
        if len(variable.axes) == 1 and variable.length == main.length
        if other in (name, main.time) or _is_companion(other, name, options)
    ]
    step = max(CHUNK // max(width, len(columns) // 4, 1), 1)

    def blocks(wanted: list[int]) -> Iterator[pd.DataFrame]:
        for start in range(0, main.length, step):
            rows = slice(start, min(start + step, main.length))
            parts = {key: variables[key].part(rows) for key in {columns[k][0] for k in wanted}}
            cells = {}
            for k in wanted:
                key, column = columns[k]
                cells[k] = parts[key] if column is None else parts[key][:, column]
            yield pd.DataFrame(cells, index=pd.RangeIndex(rows.start, rows.stop), copy=False)

    names = [key if k is None else f"{key}[{k}]" if key else "" for key, k in columns]
    table = Table(names, blocks, cheap_rows=main.length)
    if width:
        table.rows = lambda: ((k, main.part(k)) for k in range(main.length))
        table.chosen = [] if by_name else None
    elif options.tracks == "rows" and main.axes[0] > 0:  # of shape (1, n): a table of one row
        table.rows = lambda: iter([(0, main.part(slice(None)))])
    elif len(options.columns) < 2 and options.tracks != "columns" and by_name:
        table.chosen = [names.index(name)]
    # The name of a group would hide that of a time within it.
    times = [key for key in names if "/" in key and naming.surely_time(key.rpartition("/")[2])]
    if time := main.time if main.time in names else next(iter(times), None):
        table.time = names.index(time)
    if np.size(dt) == 1 and np.asarray(dt).dtype.kind in "fiu":
        table.dt = float(str(np.ravel(dt)[0]))
    return table


def _title(name: str) -> str:
    return f"the array {quoted(name)}" if name else "the array"


def _with_fields(variables: dict[str, Variable]) -> Iterator[tuple[str, Variable]]:
    def field(whole: Variable, key: str) -> Variable:
        return whole._replace(dtype=whole.dtype[key], load=lambda index: whole.load(index)[key])

    for name, variable in variables.items():
        for key in variable.dtype.names or ():
            yield f"{name}/{key}".lstrip("/"), field(variable, key)
        if not variable.dtype.names:
            yield name, variable


def _is_companion(other: str, name: str, options: Options) -> bool:
    """Whether `other` is in the group of `name` or above it, or is asked for."""
    keys = (*options.columns, *(options.time or ()), *options.drop, options.id_column)
    group = other.rpartition("/")[0]
    asked = any(isinstance(key, str) and matches(key, [other]) for key in keys)
    return asked or not group or name.startswith(group + "/")


def _choose(variables: dict[str, Variable], options: Options) -> tuple[str, bool]:
    """The variable that sets the table's length, and whether `column` names it as a whole."""
    names = list(variables)
    key = options.columns[0] if options.columns else None
    if isinstance(key, str) and not key.isdecimal():
        whole = "[" not in key or bool(matches(key, names))
        return names[find(key if whole else key.rpartition("[")[0], names)], whole
    coordinates = {variable.time for variable in variables.values()}
    numeric = [name for name in names if variables[name].dtype.kind in "fiu"] or names
    plausible = [
        name
        for name in numeric
        if name not in coordinates and not naming.surely_time(name.rpartition("/")[2])
    ] or numeric
    shapes = {tuple(variables[name].shape[k] for k in variables[name].axes) for name in plausible}
    groups = {name.rpartition("/")[0] for name in plausible}
    if len(plausible) > 1 and (len(shapes) > 1 or len(groups) > 1 or len(shapes.pop()) > 1):
        shown = listed([f"{name} {variables[name].shape}" for name in plausible])
        raise InputError(
            f"several arrays could hold the values ({shown}); choose one with {option('column')}"
        )
    return plausible[0], False
