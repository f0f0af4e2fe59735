"""Named arrays, as the binary formats hold them, as a `Table`."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.errors import InputError, listed, option, quoted
from ..._series import names as naming
from ..._series.chunks import CHUNK
from ..._series.containers import detached
from ..options import Options
from ..table import Facts, Table, find, matches, require_width
from .conventions import step_of


class Variable(NamedTuple):
    """`load` takes an index for each axis. The fields after it are what a format may know."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[tuple[Any, ...]], np.ndarray]
    facts: Facts = Facts()
    coordinates: tuple[str, ...] = ()  # the variables that label its axes
    home: str | None = None  # the name that this is a link to
    dimensions: tuple[str, ...] | None = None
    is_time: bool = False
    is_track: bool = False  # it says which track each sample belongs to
    track_axis: int | None = None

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
        if array.dtype.kind == "O":
            return array
        # pandas handles neither the other byte order nor half precision.
        if array.dtype.kind == "f":
            return array.astype(np.float64, copy=False)
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def turned(self) -> "Variable":
        """With its axes in the other order."""
        return self._replace(
            shape=self.shape[::-1],
            load=lambda index: np.transpose(self.load(index[::-1])),
            dimensions=self.dimensions and self.dimensions[::-1],
            track_axis=None if self.track_axis is None else 1 - self.track_axis,
        )

    def runs_along(self, other: "Variable") -> bool:
        """Whether this is a vector with an entry for each row of `other`."""
        if len(self.axes) != 1 or self.length != other.length:
            return False
        if self.dimensions is None or other.dimensions is None:
            return True
        return self.dimensions[self.axes[0]] == other.dimensions[other.axes[0]]


def held(array: np.ndarray) -> Variable:
    return Variable(array.shape, array.dtype, lambda index: detached(array[index]))


def variables_table(
    variables: dict[str, Variable], options: Options, steps: Mapping[str, float | None] = {}
) -> Table:
    """The variable that holds the values, beside all others along it. `steps` go by group."""
    fields = dict(_with_fields(variables))
    steps = {**steps, **dict(_stated_steps(fields))}
    variables = {name: v for name, v in fields.items() if v.axes}
    if not any(0 not in variable.shape for variable in variables.values()):
        raise InputError("the file holds no array of samples")
    name, by_name = _choose(variables, options)
    main = variables[name]
    if len(main.axes) > 2:
        raise InputError(f"{_title(name)} has shape {main.shape}; save one series or one table")
    if main.dimensions and len(set(main.dimensions)) == 2:  # a coordinate may list them either way
        for label in variables.keys() & main.coordinates:
            if variables[label].dimensions == main.dimensions[::-1]:
                variables[label] = variables[label].turned()
    if len(main.axes) == 2 and (times := _own_times(name, variables, options)):
        return _stacked(name, times, variables, options, by_name)
    time = _time_of(name, variables)
    if len(main.axes) == 2 and options.tracks != "rows":
        other = _time_of(name, variables | {name: main.turned()})
        if other and (time is None or _is_stamped(variables[other]) > _is_stamped(variables[time])):
            variables[name], time = (main := main.turned()), other
    width = main.shape[main.axes[1]] if len(main.axes) == 2 else 0
    if width > main.length and options.tracks not in ("rows", "columns") and time is None:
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
        if variable.runs_along(main)
        if other in (name, time)
        or variable.is_track
        or _is_companion(other, main.home or name, options)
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

    @cache
    def facts_of(key: str) -> Facts:
        facts = variables[key].facts
        nearest = (steps.get(group) for group in _groups_above(variables[key].home or key))
        return facts._replace(dt=facts.dt or next(filter(None, nearest), None))

    for k, (key, _) in enumerate(columns):
        table.facts[k] = facts_of(key)
        table.track = k if variables[key].is_track else table.track
    each = variables.get(f"{name.rpartition('/')[0]}/dt")  # in an array of structs
    if main.track_axis is not None and each and each.shape == (1, width):
        for k, dt in enumerate(each.part(slice(None))):
            table.facts[k] = table.facts[k]._replace(dt=step_of({"dt": dt}))
    coordinates = _all_coordinates(variables)
    table.aside = [k for k, key in enumerate(names) if key in coordinates]
    if width:
        table.rows = lambda: ((k, main.part(k)) for k in range(main.length))
        table.chosen = [] if by_name else None
    elif options.tracks == "rows" and main.axes[0] > 0:  # of shape (1, n): a table of one row
        table.rows = lambda: iter([(0, main.part(slice(None)))])
    elif len(options.columns) < 2 and options.tracks != "columns" and by_name:
        table.chosen = [names.index(name)]
    table.time = None if time is None else names.index(time)
    return table


def _own_times(name: str, variables: dict[str, Variable], options: Options) -> str | None:
    """The array of times that has an entry for each of a 2-D variable's."""
    main, group = variables[name], name.rpartition("/")[0]
    alike = [
        other
        for other, variable in variables.items()
        if other != name and (variable.shape, variable.dimensions) == (main.shape, main.dimensions)
    ]
    cell = name.partition("[")[0] + "["
    if options.time is not None:
        key = options.time[0] if len(options.time) == 1 else None
        return next((alike[k] for k in matches(key, alike)), None) if isinstance(key, str) else None
    shared = _time_of(name, variables) or _time_of(name, variables | {name: main.turned()})
    if shared and main.track_axis is None:
        return None
    near = [other for other in alike if other in main.coordinates]
    near += [other for other in alike if other.rpartition("/")[0] == group]
    near = [other for other in near if "[" not in other or other.startswith(cell)]
    timed = (
        other
        for other in near
        if variables[other].is_time
        or _is_stamped(variables[other])
        or naming.surely_time(other.rpartition("/")[2])
    )
    rising = (
        other
        for other in near
        if naming.maybe_time(other.rpartition("/")[2]) or (options.uneven and other == f"{cell}0]")
        if main.track_axis is not None
        and _rises(variables[other].part(slice(None)), 1 - main.track_axis)
    )
    frames = (other for other in near if naming.is_frame(other.rpartition("/")[2]))
    return next(timed, None) or next(frames, None) or next(rising, None)


def _rises(times: np.ndarray, axis: int) -> bool:
    spans = np.diff(times, axis=axis)
    spans = spans[spans == spans]
    return bool(len(spans) and np.mean(spans > spans.dtype.type(0)) > 0.9)


def _stacked(
    name: str, time: str, variables: dict[str, Variable], options: Options, is_whole: bool
) -> Table:
    """Tracks side by side, each with its own times, as rows of an id, a time and a value."""
    times, values = (variables[key].part(slice(None)) for key in (time, name))
    axis, notes = variables[name].track_axis, []
    if options.tracks in ("rows", "columns") and (axis is None or variables[name].dimensions):
        axis = int(options.tracks == "columns")
    if axis is None:  # time rises within a track, and a track is longer than there are tracks
        axis = min((0, 1), key=lambda k: (_rises(times, k), times.shape[k]))
        if _rises(times, axis):
            taken, other = ("column", "rows") if axis else ("row", "columns")
            notes.append(
                f"The times rise along both axes. Each {taken} was taken as a track; "
                f"{option('tracks', other)} takes the other way."
            )
    times, values = (np.moveaxis(array, axis, 0) for array in (times, values))
    wanted = np.ones(len(values), bool)
    if not is_whole and options.columns:
        labels = [f"{name}[{k}]" for k in range(len(values))]
        wanted = np.isin(np.arange(len(values)), [find(key, labels) for key in options.columns])
    tracks, rows = np.nonzero(wanted[:, None] & ~(pd.isna(times) & pd.isna(values)))
    frame = pd.DataFrame({0: values[tracks, rows], 1: times[tracks, rows], 2: tracks}, rows)
    time_name = last if naming.is_frame(last := time.rpartition("/")[2]) else time
    if time.endswith("[0]") and options.dt and not options.time and not (frame[1] % 1).any():
        time_name = "frame"  # whole numbers with no name, beside a step
    table = Table(
        [name, time_name, "track"], lambda columns: iter([frame[columns]]), time=1, track=2
    )
    table.chosen, table.stacked, table.notes = [0], True, notes
    table.facts.update({0: variables[name].facts, 1: variables[time].facts})
    return table


def _groups_above(name: str) -> list[str]:
    """Nearest first, and "" for the file itself."""
    steps = name.split("/")
    return ["/".join(steps[:depth]) for depth in reversed(range(len(steps)))]


def _stated_steps(variables: dict[str, Variable]) -> Iterator[tuple[str, float]]:
    """Each single number named dt, by its group."""
    for name, variable in variables.items():
        group, _, last = name.rpartition("/")
        is_step = last == "dt" and not variable.axes
        if is_step and (dt := step_of({"dt": variable.load((0,) * len(variable.shape))})):
            yield group, dt


def _is_stamped(variable: Variable) -> bool:
    return variable.dtype.kind == "M" or variable.facts.epoch is not None


def _all_coordinates(variables: dict[str, Variable]) -> set[str]:
    return {name for variable in variables.values() for name in variable.coordinates}


def _time_of(name: str, variables: dict[str, Variable]) -> str | None:
    """The likeliest time along a variable: its own coordinate, or else the nearest."""
    main = variables[name]
    candidates: list[tuple[Any, int, str]] = []
    groups = _groups_above(main.home or name)
    for other, variable in variables.items():
        group, _, last = other.rpartition("/")
        is_own = other in main.coordinates
        if other == name or not variable.runs_along(main) or not (is_own or group in groups):
            continue
        is_named = variable.is_time or naming.surely_time(last)
        is_axis = is_own and (main.dimensions is None or other in main.dimensions)
        if (
            is_named
            or _is_stamped(variable)
            or (is_axis and main.dimensions and len(main.axes) == 1)
        ):
            rank = (is_named or _is_stamped(variable), is_axis, is_own, is_named, len(group))
            candidates.append((rank, -len(candidates), other))
    return max(candidates)[2] if candidates else None


def _title(name: str) -> str:
    return f"the array {quoted(name)}" if name else "the array"


def _with_fields(variables: dict[str, Variable]) -> Iterator[tuple[str, Variable]]:
    def field(whole: Variable, key: str) -> Variable:
        dtype, axes = whole.dtype[key], len(whole.shape)

        def load(index: tuple[Any, ...]) -> np.ndarray:
            return np.asarray(whole.load(index[:axes])[key])[(..., *index[axes:])]

        return whole._replace(
            shape=whole.shape + dtype.shape, dtype=dtype.base, load=load, home=None
        )

    for name, variable in variables.items():
        keys = variable.dtype.names or ()
        yield from _with_fields({f"{name}/{k}".lstrip("/"): field(variable, k) for k in keys})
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
    if isinstance(key, str) and f"{key}[0]" in variables:  # the matrices of a cell array
        names = [name for name in names if name.startswith(f"{key}[")]
    elif len(keyed := [name for name in names if name.endswith(f"[{key}]")]) == 1:
        return keyed[0], True
    elif isinstance(key, str) and not key.isdecimal():
        whole = "[" not in key or bool(matches(key, names))
        return names[find(key if whole else key.rpartition("[")[0], names)], whole
    coordinates = _all_coordinates(variables)
    numeric = [name for name in names if variables[name].dtype.kind in "fiu"] or names
    plausible = [
        name
        for name in numeric
        if name not in coordinates
        and not (
            _is_stamped(variables[name]) or variables[name].is_track or variables[name].is_time
        )
        and not naming.surely_time(name.rpartition("/")[2])
    ] or numeric
    shapes = {tuple(variables[name].shape[k] for k in variables[name].axes) for name in plausible}
    groups = {name.rpartition("/")[0] for name in plausible}
    if len(plausible) > 1 and (len(shapes) > 1 or len(groups) > 1 or len(shapes.pop()) > 1):
        shown = listed([f"{name} {variables[name].shape}" for name in plausible])
        raise InputError(
            f"several arrays could hold the values ({shown}); choose one with {option('column')}"
        )
    return plausible[0], False
