"""The options `period`, `forcing`, `cycle` and `inertia`, and a series as their model reads it."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.archive import Node, finite_at, number_at
from .._base.arrays import Array
from .._base.errors import InputError, one_of, option, positive, quoted, whole
from .._base.tracing import is_traced, require_numbers
from .._model.basis import FIRST, SECOND
from .._model.drive import SHAPES, UNDRIVEN, Cycle, Drive, named_forcings
from .._model.sensor import sensor_spec_of
from .._series.angles import is_wrapped, on_turn, untouched_angle, unwrapped
from .._series.beside import lined_up, tabled, true_times
from .._series.chunks import Samples
from .._series.series import as_step, is_span, series_beside
from .._series.views import excerpt, mapped, thinned
from .._tuning import FEWEST_CYCLE_STEPS
from .delays import DelayRegression
from .knots import Domain
from .timing import Impulse, impulses

MOST_FORCINGS = 8


class Setting(NamedTuple):
    """`seam` is where the turn of a wrapped angle begins.

    An angle that never goes round is fitted on a line, `cut` where it never is. Curves that had to
    meet across the empty arc would be bent where the data are.
    """

    period: float | None = None
    seam: float = 0.0
    wrapped: bool = False  # whether the record was
    drive: Drive | None = None
    cut: float | None = None
    inertia: bool = False

    @property
    def is_circle(self) -> bool:
        return self.period is not None and self.cut is None

    def placed(self, x: Any) -> np.ndarray:
        """Where the curves are to be read for `x`."""
        require_numbers(x)
        return self.traced(x)

    def traced(self, x: Any) -> Array:
        """The same of an `x` that JAX may be tracing."""
        x = jnp.asarray(x) * 1.0 if is_traced(x) else np.asarray(x, dtype=float)
        return x if self.cut is None or self.period is None else on_turn(x, self.cut, self.period)

    @property
    def domain(self) -> Domain:
        order = SECOND if self.inertia else FIRST
        return Domain(self.seam if self.is_circle else None, self.drive, order)

    def measured(self, series: Samples, forcing: Any, ahead: int = 0) -> Float[Array, "n measured"]:
        """A row of the forcings that act at each entry of `series.values`, and `ahead`."""
        drive = self.drive or UNDRIVEN
        named = dict(zip(drive.names, drive.ordered(forcing), strict=True))
        return _acting(drive, series, _table(series, named, ahead))

    def bound(self, series: Samples, measured: Float[Array, "n measured"]) -> Samples:
        """`series` unwrapped, with the forcings beside it, and with a gap where one has a gap."""
        drive, lookup = self.drive, tabled(series, measured) if measured.shape[1] else None
        source = series
        if lookup is not None and np.isnan(lookup.table).any():
            if np.isnan(measured[: len(series.values)].sum(axis=1) + series.values).all():
                raise InputError("no sample has a value of every forcing at its time")
            series = mapped(series, lambda c: c.values + 0 * lookup(c.track, c.steps).sum(axis=1))
        if self.cut is not None:
            series = mapped(series, lambda chunk: self.placed(chunk.values))
        series = (
            unwrapped(series, self.period) if self.period and self.is_circle else series._twin()
        )
        series.period = self.period if self.is_circle else None
        if drive is not None:

            def forcings(track: int, steps: np.ndarray) -> np.ndarray:
                rows = np.empty((len(steps), 0)) if lookup is None else lookup(track, steps)
                return drive.at(true_times(source, drive.origin, track, steps), rows)

            series._drive, series._dask = forcings, None
        return series

    def as_recorded(self, x: np.ndarray) -> np.ndarray:
        return on_turn(x, self.seam, self.period) if self.period and self.wrapped else x

    def _to_node(self) -> Node:
        circle = {
            "period": self.period,
            "seam": self.seam,
            "wrapped": self.wrapped,
            "cut": self.cut,
        }
        return circle | {"drive": self.drive and self.drive._to_node(), "inertia": self.inertia}

    @classmethod
    def _from_node(cls, node: Node) -> "Setting":
        period = None if node["period"] is None else positive("period", number_at(node, "period"))
        drive = Drive._from_node(node["drive"]) if node["drive"] else None
        cut = None if node["cut"] is None else float(finite_at(node, "cut"))
        seam, inertia = float(finite_at(node, "seam")), bool(node.get("inertia"))
        return cls(period, seam, bool(node["wrapped"]), drive, cut, inertia)


PLAIN = Setting()


class Held:
    """A `Setting` as a static part of a pytree, which must compare and hash by its content."""

    def __init__(self, setting: Setting) -> None:
        leaves = jax.tree.leaves(setting._replace(wrapped=False)._to_node())
        self.setting, self._key = setting, tuple(np.asarray(leaf).tobytes() for leaf in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _table(series: Samples, forcings: dict[str, Any], ahead: int = 0) -> Float[Array, "n measured"]:
    columns = []
    for name, data in forcings.items():
        try:
            other = series_beside(data, series.dt)
        except InputError as error:
            raise InputError(f"the forcing {quoted(name)}: {error}") from None
        columns.append(lined_up(series, other, name, ahead))
    return np.column_stack(columns) if columns else np.empty((0, 0))


def _acting(
    drive: Drive, series: Samples, measured: Float[Array, "n measured"]
) -> Float[Array, "n measured"]:
    """After their delays. Each track begins with a gap, for as long as those last."""
    if not drive.delays:
        return measured
    times, acting = series.times, np.full_like(measured, np.nan)
    times = np.r_[times, times[-1] + series.dt * np.arange(1, len(measured) - len(times) + 1)]
    for before, end in pairwise([-1, *np.flatnonzero(np.isnan(times)), len(times)]):
        track = slice(before + 1, end)
        acting[track] = drive.delayed(measured[track], times[track])
    return acting


def _timed(
    setting: Setting,
    series: Samples,
    measured: Float[Array, "n measured"],
    stride: int,
    exposure: float,
) -> Drive:
    """The drive of `setting`, with when each measured forcing acts: its hold, and any delay.

    The `exposure` is a share of the step.
    """
    drive, order, step = setting.drive or UNDRIVEN, setting.domain.order, series.dt * stride

    def driven(delays: Any) -> Samples:
        acting = _acting(drive._replace(delays=tuple(step * np.array(delays))), series, measured)
        return thinned(setting.bound(series, acting), stride)

    def holds_of(found: list[Impulse]) -> np.ndarray:
        return np.array([impulse.hold(bool(exposure)) for impulse in found] or [0] * count)

    count = len(drive.names)
    undelayed = driven([])
    first = impulses(undelayed, count, order)
    holds = holds_of(first)
    # A hold delays a forcing by half a step, and an exposure delays x by half its length.
    lags = DelayRegression(undelayed, count, order).lags(holds / 2, exposure / 2)
    delays, leads = np.zeros(count), []
    for k, lag in lags.items():
        if first and first[k].shares_kicks:
            continue
        if lag < 0:
            leads.append((drive.names[k], -lag * step))
        else:
            delays[k] = lag
    if (is_late := delays > 0).any():
        later = holds_of(impulses(driven(np.floor(delays + 0.25)), count, order))
        holds = np.where(is_late, later, holds)
        delays = np.maximum(delays - is_late * holds / 2, 0)
    return drive._replace(
        holds=tuple(holds.tolist()) if holds.any() else (),
        delays=tuple((step * delays).tolist()) if delays.any() else (),
        leads=tuple(leads),
    )


def read_periods(cycle: Any, series: Samples) -> list[float]:
    given = (
        []
        if cycle is None
        else cycle
        if isinstance(cycle, list | tuple) or np.ndim(cycle)
        else [cycle]
    )
    if any(map(is_span, given)) and series.time_unit != "s":
        raise InputError(
            "cycle is a time span, but the series does not count seconds; give a number"
        )
    periods = list(
        dict.fromkeys(as_step(p) or 0.0 if is_span(p) else positive("cycle", p) for p in given)
    )
    for period in periods:
        if period < FEWEST_CYCLE_STEPS * series.dt:
            raise InputError(
                f"cycle = {period:g} is under {FEWEST_CYCLE_STEPS} steps of {series.dt:g}; "
                "give it in the unit of dt"
            )
        if period > series.samples * series.dt / 3:
            raise InputError(
                f"cycle = {period:g} does not come three times in the record; give it as a forcing"
            )
    return periods


def _read_inertia(series: Samples, options: Mapping[str, Any], period: float | None) -> bool:
    one_of("inertia", inertia := options.get("inertia", False), (False, True))
    for what, is_given, cure in (
        ("a period", period, f"{option('period', False)} fits an angle that stays within a turn"),
        ("a cycle", options["cycle"] is not None, "give its sine and its cosine as forcings"),
        ("uneven times", series.uneven, "fit the stretches that are even, as tracks"),
    ):
        if inertia and is_given:
            raise InputError(f"inertia cannot be combined with {what}; {cure}")
    return bool(inertia)


def setting_of(
    series: Samples, options: Mapping[str, Any], stride: int
) -> tuple[Setting, Float[Array, "n measured"]]:
    """With the forcings as they act. Each cycle begins as its first harmonic."""
    period, forcings = options["period"], named_forcings(options["forcing"])
    period = (
        series.period if period is None else None if period is False else positive("period", period)
    )
    setting = Setting(inertia=_read_inertia(series, options, period))
    measured = _table(series, forcings)
    if period:
        if options["bounds"] is not None:
            raise InputError("bounds cannot be combined with a period")
        wrapped = is_wrapped(series, period)
        seam = period / 2 * round((series.low + series.high) / period - 1) if wrapped else 0.0
        if wrapped and series.low >= 0 and series.high <= period:
            seam = 0.0
        if np.ndim(edges := options["bins"]) == 1 and len(edges) > 4:
            if not np.isclose(edges[-1] - edges[0], period, rtol=1e-9):
                raise InputError("with a period, bins must be a count, or edges that span one turn")
            seam, cut = float(edges[0]), None
        else:
            cut = untouched_angle(excerpt(series), period)
        setting = Setting(period, seam + 0.0, wrapped, None, cut)
    periods = read_periods(options["cycle"], thinned(series, stride))
    if not (forcings or periods):
        return setting, measured
    if len(forcings) + SHAPES * len(periods) > MOST_FORCINGS:
        raise InputError(f"a fit takes {MOST_FORCINGS} forcings, and a cycle counts as {SHAPES}")
    known = measured[~np.isnan(measured.sum(axis=1) + series.values)] if forcings else measured
    if forcings and not len(known):
        raise InputError("no sample has a value of every forcing at its time")
    means, scales = (known.mean(axis=0), known.std(axis=0)) if forcings else UNDRIVEN[1:3]
    for k, name in enumerate(forcings):
        if not scales[k] > 1e-12 * abs(means[k]):
            raise InputError(f"the forcing {quoted(name)} is constant, and so a part of the drift")
        others = np.c_[
            series.values[~np.isnan(measured.sum(axis=1) + series.values)], known[:, : k + 1]
        ]
        if np.linalg.eigvalsh(np.corrcoef(others.T))[0] < 1e-10:
            raise InputError(
                f"the forcing {quoted(name)} only repeats the series or another forcing"
            )
    cycles = tuple(Cycle(p, np.sqrt(2) * np.array([[1], [1j]])) for p in periods)
    origin = 0.0 if series._starts is None else float(series._starts[0])
    drive = Drive(tuple(forcings), means, scales, cycles, origin)
    if forcings:
        exposure = sensor_spec_of(options.get("exposure"), None, series.dt * stride).exposure
        drive = _timed(setting._replace(drive=drive), series, measured, stride, exposure)
    return setting._replace(drive=drive), _acting(drive, series, measured)


def even_setting(
    series: Samples, options: Mapping[str, Any], stride: int, user: str
) -> tuple[Setting, Samples]:
    """For a `user` of moments, with the series as that setting reads it.

    A range or edges that the caller has fixed lie on a line, whatever period a file declares.
    """
    if series.uneven:
        raise InputError(f"{user} cannot take uneven times, which have no moments; `fit` can")
    if options["period"] is None and (options["bounds"] is not None or np.ndim(options["bins"])):
        options = {**options, "period": False}
    setting, measured = setting_of(series, options, stride := whole("stride", stride, 1))
    return setting, thinned(setting.bound(series, measured), stride)
