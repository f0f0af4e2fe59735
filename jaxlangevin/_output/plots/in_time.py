"""Results against time: the series, moving windows, and forecasts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._analysis.forecasts import Forecast
from ..._api.windows import Windows
from ..._base.errors import InputError
from ..._base.units import readable
from ..._series.chunks import Samples
from ..._series.series import at_own_step
from ..._series.views import excerpt
from ..curve_columns import spread_of
from .canvas import (
    DATA,
    MODEL,
    as_rate,
    draw_band,
    in_time,
    label,
    legend,
    mark_cuts,
    panels,
    rate_label,
)


def record(series: Samples, axes: Any) -> None:
    """The whole series, as the range of each short stretch; then a piece from its middle."""
    shown = excerpt(series)
    x, is_one = shown.values, series.tracks == 1
    times = shown.times - shown.times[0] if is_one else series.dt * np.arange(len(x))
    size, name = in_time("time" if is_one else "tracks end to end", times[-1] / 2, series.time_unit)
    stretches = np.fmax.accumulate(times) // (times[-1] / 1500)
    firsts = np.flatnonzero(np.diff(stretches, prepend=-1))
    ranges = np.full((2, int(stretches[-1]) + 1), np.nan)
    ranges[:, stretches[firsts].astype(int)] = [f.reduceat(x, firsts) for f in (np.fmin, np.fmax)]
    places = np.linspace(0, times[-1] / size, ranges.shape[1])
    if len(x) < 15_000:
        axes[0].plot(times / size, x, color=DATA, lw=0.4)
    else:
        axes[0].fill_between(places, *ranges, color=DATA, lw=0.6)
    low, high = np.nanquantile(x, [0.005, 0.995])
    if high > low:  # a few wild samples must not flatten the rest
        room = 2 * (high - low)
        axes[0].set_ylim(np.clip(axes[0].get_ylim(), low - room, high + room))
        mark_cuts(axes[0], places, ranges, DATA, len(places))
    label(axes[0], name, series.name or "x")
    known = np.flatnonzero(~np.isnan(x))
    piece = slice(first := known[len(known) // 2], first + 500)
    size, name = in_time("time within a piece", 250 * series.dt, series.time_unit)
    axes[1].plot((times[piece] - times[first]) / size, x[piece], ".-", color=DATA, lw=0.6, ms=1.5)
    label(axes[1], name, series.name or "x")


def _by_window(
    ax: Axes, result: Windows, values: np.ndarray, ends: Any, reach: float
) -> tuple[np.ndarray, str]:
    """Dots with bars between their `ends`, on an axis that goes no further than `reach` times the
    largest of the `values`. Returns the times as drawn, and their label."""
    size, name = in_time("time", result.times[-1], result.overall.source.time_unit)
    times, good = result.times / size, result.status == "converged"
    ax.set_ylim(0, 1.1 * min(np.nanmax([values, ends[1]]), reach * np.nanmax(values)))
    draw_band(ax, times, ends, DATA, bars=True)
    ax.plot(times, np.where(good, values, np.nan), ".-", color=DATA)
    ax.plot(times[~good], values[~good], "x", color=DATA)
    return times, name


def _cut_ends(mesh: Any) -> str:
    """The ends of its colour scale beyond which a map has values, as `colorbar` names them."""
    values, (low, high) = mesh.get_array(), mesh.get_clim()
    if values.min() < low:
        return "both" if values.max() > high else "min"
    return "max" if values.max() > high else "neither"


def windows(result: Windows, axes: Any = None) -> Any:
    """θ with its 95% interval, then D1 and D2 as colour maps over time and x, on three axes.

    Blank cells had no data. A cross is a window that did not converge. If the whole record does
    not resolve θ, that has no intervals, and the intensity takes the place of D2.

    Args:
        result: Of `fit_windows`.
        axes: Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(result, Windows):
        raise InputError("this plot takes the result of fit_windows")
    axes, unit = panels(axes, 3), result.overall.source.time_unit
    scale, theta_name = in_time("θ", result.overall.theta, unit)
    theta = result.theta / scale
    ends = np.array([result.theta_low, result.theta_high]) / scale
    if is_white := result.overall._is_white:
        ends, theta_name = np.array([theta, theta]), f"{theta_name}, not resolved"
    times, time_name = _by_window(axes[0], result, theta, ends, reach=3)
    label(axes[0], time_name, theta_name)

    x = np.linspace(*result.overall.source.bulk(), 101)
    drift, spread = result.drift(x), result._intensity(x) if is_white else result.diffusion(x)
    # The rare values at the edge of a window's range must not take up the colour scale.
    reach, top = (np.nanquantile(np.abs(values), 0.98) for values in (drift, spread))
    maps = (
        ("drift", drift, {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}),
        (spread_of(result.overall)[0], spread, {"cmap": "viridis", "vmin": 0, "vmax": top}),
    )
    half = np.diff(times).min() / 2 if len(times) > 1 else abs(times[0]) or 0.5
    columns = np.append(times - half, times[-1] + half)
    rows = np.append(x, 2 * x[-1] - x[-2]) - (x[1] - x[0]) / 2
    for ax, (name, values, colours) in zip(axes[1:], maps, strict=True):
        mesh = ax.pcolormesh(columns, rows, values.T, rasterized=True, **colours)
        ax.figure.colorbar(
            mesh, ax=ax, label=rate_label(result.overall, name), extend=_cut_ends(mesh)
        )
        label(ax, time_name, result.overall.source.name or "x")
    return axes


def recovery(result: Windows, ax: Axes | None = None) -> Axes:
    """The recovery rate against time, with its 95% interval. A fall to zero warns of tipping.

    Args:
        result: Of `fit_windows`. A cross is a window that did not converge.
        ax: A matplotlib axis to draw on; by default, that of a new figure.

    Returns:
        The axis.
    """
    if not isinstance(result, Windows):
        raise InputError("this plot takes the result of fit_windows")
    if np.isnan(rate := result.rate).all():
        raise InputError("no window holds a stable state, so there is no recovery rate to plot")
    size, unit = readable(1 / np.nanmedian(rate), result.overall.source.time_unit)
    axis, ends = panels(ax, 1)[0], np.array([result.rate_low, result.rate_high]) * size
    time_name = _by_window(axis, result, rate * size, ends, reach=2)[1]
    label(axis, time_name, as_rate("recovery rate", unit))
    return axis


def _recent(
    history: Any, step: float, count: int, period: float | None
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Times and values of the last `count` forecast steps of the last track, ending at time 0."""
    series = at_own_step(history, step)
    last = np.flatnonzero(~np.isnan(series.values))[-1] + 1
    first = max(last - int(count * step / series.dt) - 1, 0)
    times, values = series.times[first:last], series.values[first:last]
    begin = np.flatnonzero(np.isnan(times)).max(initial=-1) + 1
    values = values[begin:].copy()
    if period:  # a forecast goes on from the turn of the last sample
        known = ~np.isnan(values)
        values[known] = np.unwrap(values[known][::-1], period=period)[::-1]
    return times[begin:] - times[-1], values, series.name


def forecast(forecast: Forecast, history: Any = None, ax: Axes | None = None) -> Axes:
    """The median and the central 50% and 90% of a forecast, after the end of `history`.

    Args:
        forecast: The result of `fit.forecast`.
        history: The series from which it was made.
        ax: A matplotlib axis to draw on; by default, that of a new figure.

    Returns:
        The axis.
    """
    if not isinstance(forecast, Forecast):
        raise InputError("this plot takes the result of fit.forecast(data, steps)")
    times, name = forecast.times, None
    past = (
        None
        if history is None
        else _recent(history, times[0], max(2 * len(times), 20), forecast._period)
    )
    axis = panels(ax, 1)[0]
    size, time_name = in_time("time after the last sample", times[-1], forecast.time_unit)
    times = times / size
    if past:
        axis.plot(past[0] / size, past[1], color=DATA, lw=1, label="data")
        name = past[2]
    outer_low, low, median, high, outer_high = forecast.quantiles((0.05, 0.25, 0.5, 0.75, 0.95))
    axis.fill_between(times, outer_low, outer_high, color=MODEL, alpha=0.2, lw=0, label="90%")
    axis.fill_between(times, low, high, color=MODEL, alpha=0.35, lw=0, label="50%")
    axis.plot(times, median, color=MODEL, marker="o" if len(times) == 1 else None, label="median")
    label(axis, time_name, name or "x")
    legend(axis)
    return axis
