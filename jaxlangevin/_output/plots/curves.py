"""Drift and diffusion, of X and of the hidden Y."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._base.errors import InputError
from ..._base.units import duration
from ..._model.equation import Model
from ..._model.simulation import values_of
from ..._published.bins import BinnedCurves
from ..._results.curve_rows import cycle_range, is_resolved, known_interval
from ..._results.fit import Fit
from ..._series.source import Source
from ..._uncertainty.posterior import normal_quantile
from ..curve_columns import curve_names
from .canvas import (
    DIFFUSION,
    DRIFT,
    FRICTION,
    TRUTH,
    as_rate,
    band_name,
    draw_band,
    in_time,
    label,
    legend,
    padded,
    panels,
    rate_label,
)


def _require(fit: Any, truth: Any) -> None:
    if not isinstance(fit, Fit) or not isinstance(truth, Model | None):
        raise InputError("this plot takes a Fit, and as `truth` a Model")


def _spectrum(model: Model) -> float:
    """Of its noise, at zero."""
    if model._noise and model.theta:
        ratio = model.theta / np.exp(model._noise.log_theta)
        return float(model._noise.spectrum(np.zeros(())) * ratio)
    return model.theta or 1.0


def _shown(fit: Fit) -> tuple[float, float]:
    return fit.bounds if fit._setting.is_circle else fit.source.bulk()


def _mark_data(ax: Axes, source: Source, x: np.ndarray, empty: np.ndarray) -> None:
    """The data's histogram along the foot, and hatching where there are none."""
    across, height = ax.get_xaxis_transform(), source.counts_near(x)
    ax.fill_between(x, 0, 0.1 * height / height.max(), transform=across, color="0.85", lw=0)
    style: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.8", "hatch": "///", "lw": 0}
    ax.fill_between(x, 0, 1, where=empty.tolist(), transform=across, label="no data", **style)


def _limits(values: np.ndarray, band: np.ndarray, positive: bool) -> tuple[float, float]:
    """Room for the curves, and for as much of the band as does not flatten them."""
    room = np.ptp(values) + (np.abs(values).max() if positive else 0)
    shown = np.clip(band, values.min() - room / 2, values.max() + room / 2)
    low, high = padded(np.concatenate([values, shown, [0.0] * positive]), 0.12)
    return 0.0 if positive else low, high


def curves(fit: Fit, truth: Model | None = None, axes: Any = None, *, level: float = 0.95) -> Any:
    """D1 and D2 on two axes, with bands at `level` if the method has them, and dots for bins.

    With inertia the friction has a third. If θ is not resolved, the intensity takes the place of
    D2. The data's histogram runs along the foot, and the axes leave out long tails. Hatching marks
    where there are next to no data.

    Args:
        fit: The result of `fit` or `load`.
        truth: A `Model`, to be drawn in dashed lines.
        axes: Matplotlib axes to draw on; by default, those of a new figure.
        level: Of the bands.

    Returns:
        The axes.
    """
    _require(fit, truth)
    x = np.linspace(*padded(np.array(_shown(fit)), 0 if fit._setting.is_circle else 0.04), 401)
    binned, bands = fit._curves if isinstance(fit._curves, BinnedCurves) else None, None
    names = curve_names(fit)
    if fit._answers.subject.has_errors:
        bands = [getattr(fit, f"{name}_band")(x, level) for name in names]
    axes, empty = panels(axes, len(names)), fit.source.lacks_data(x)
    for k, (name, colour) in enumerate(zip(names, (DRIFT, DIFFUSION, FRICTION), strict=False)):
        ax, values = axes[k], getattr(fit, name)(x)
        _mark_data(ax, fit.source, x, empty)
        ax.plot(x, values, color=colour, lw=1 if binned else 1.5, label="estimate")
        shown = [values[~empty]]
        if binned:
            ax.plot(binned.centres, getattr(fit, name)(binned.centres), "o", color=colour, ms=3.5)
        if truth is not None and k < len(truth._functions):
            true = values_of(truth._functions[k], x)
            true *= _spectrum(truth) if name == "intensity" else 1
            ax.plot(x, true, "--", color=TRUTH, lw=1, label="truth")
            shown.append(true[~empty & np.isfinite(true)])
        if name == "friction":
            shown.append(np.zeros(1))
        band = np.array(bands[k]) if bands else np.empty((0, len(x)))
        within = band[:, ~empty]
        low, high = _limits(np.concatenate(shown), within[np.isfinite(within)], k == 1)
        ax.set(xlim=(x[0], x[-1]), ylim=(low, high))
        if bands:
            # A band of D2 that reaches below zero, as that of a bin may, ends there.
            draw_band(ax, x, np.maximum(band, 0) if k == 1 else band, colour, band_name(level))
        ax.locator_params(axis="x", nbins=5)  # labels such as 49.975 need the room
        label(ax, fit.source.name or "x", rate_label(fit, name))
    legend(axes[0])
    return axes


def potential(fit: Fit, axes: Any = None, *, level: float = 0.95) -> Any:
    """The stationary density over the data's histogram, and the potential, on two axes.

    Args:
        fit: Its stable states are marked by dots; by rings, if they are not sure to exist.
        axes: Matplotlib axes to draw on; by default, those of a new figure.
        level: Of the bands, if the method has them.

    Returns:
        The axes.
    """
    _require(fit, None)
    axes, x, source = panels(axes, 2), np.linspace(*_shown(fit), 401), fit.source
    stationary, empty = fit._answers.stationary, source.lacks_data(x)
    edges = source.edges[:: max(len(source.counts) // 64, 1)]
    shares = np.interp(edges, source.edges, np.cumsum([0, *source.counts])) / source.counts.sum()
    heights, values = np.diff(shares) / np.diff(edges), stationary.potential(x)
    axes[0].stairs(heights, edges, fill=True, color="0.85", label="data")
    _mark_data(axes[1], source, x, empty)
    low, high = padded(values[~empty & (values < values.min() + 8)], 0.15)
    axes[0].set_ylim(0, 1.35 * max(heights.max(), np.exp(-values.min())))
    axes[1].set_ylim(low, high)
    views: list[Callable] = [lambda potential: np.exp(-potential), np.asarray]
    for ax, shown in zip(axes, views, strict=True):
        ax.plot(
            x, shown(values), color=DRIFT, label="model" + ", unforced" * bool(fit._setting.drive)
        )
        if fit._answers.subject.has_errors:
            band = np.clip(
                stationary.potential_band(x, normal_quantile(level)), low - 20, high + 20
            )
            draw_band(ax, x, np.sort(shown(band), axis=0), DRIFT, band_name(level))
        for state in fit._answers.zeros:
            face = DIFFUSION if state.is_sure else "white"
            ax.plot(state.x, shown(stationary.potential(state.x)), "o", color=DIFFUSION, mfc=face)
        ax.set_xlim(_shown(fit))
        ax.locator_params(axis="x", nbins=5)
    label(axes[0], source.name or "x", "stationary density")
    label(axes[1], source.name or "x", "potential, −log density")
    axes[0].legend(fontsize="small", frameon=False, ncols=3, loc="upper center", columnspacing=1)
    return axes


def forcing(fit: Fit, axes: Any = None, *, level: float = 0.95) -> Any:
    """What the forcings and the cycles do, on an axis for each.

    A forcing has its response g with a band. A cycle has what it adds to the drift at the median of
    x.

    Args:
        fit: The result of `fit` or `load`.
        axes: Matplotlib axes to draw on; by default, those of a new figure.
        level: Of the bands.

    Returns:
        The axes.
    """
    _require(fit, None)
    if not (drive := fit._setting.drive):
        raise InputError("this fit has neither a forcing nor a cycle")
    axes, unit = panels(axes, len(drive.names) + len(drive.cycles)), fit.source.time_unit
    x = np.linspace(*_shown(fit), 401)
    empty = fit.source.lacks_data(x)
    for ax, name in zip(axes, drive.names, strict=False):
        values, has_band = fit.response(name, x), fit._answers.subject.has_errors
        band = np.array(fit.response_band(name, x, level) if has_band else (values, values))
        _mark_data(ax, fit.source, x, empty)
        ax.plot(x, values, color=DRIFT)
        ax.set(xlim=_shown(fit), ylim=padded(np.append(band[:, ~empty], 0), 0.12))
        draw_band(ax, x, band, DRIFT)
        label(ax, fit.source.name or "x", rate_label(fit, f"response g to {name}"))
    for k, ax in enumerate(axes[len(drive.names) :]):
        times, push, swell = cycle_range(fit, k)
        size, name = in_time("time after the first sample", times[-1] / 2, unit)
        ax.plot(times / size, push, color=DRIFT, label="on average")
        if swell.any():
            ax.plot(times / size, swell, color=DIFFUSION, lw=1, label="what waxes and wanes")
            legend(ax)
        ax.axhline(0, color="0.8", lw=1, zorder=0)
        label(ax, name, as_rate("the cycle's part of the drift", unit))
    return axes


def hidden(fit: Fit, truth: Model | None = None, ax: Axes | None = None) -> Axes:
    """The drift −y/θ and the diffusion 1/θ of the hidden noise, with θ's 95% interval if resolved.

    Of a noise with several parts, it shows the one that has the fit's θ, scaled to variance ½.

    Args:
        fit: The result of `fit` or `load`.
        truth: A `Model`, to be drawn in dashed lines.
        ax: A matplotlib axis to draw on; by default, that of a new figure.

    Returns:
        The axis.
    """
    _require(fit, truth)
    if not fit.theta:
        raise InputError("a Markov fit has no hidden noise to plot")
    axis, y = panels(ax, 1)[0], np.linspace(-2, 2, 48)
    interval = known_interval(fit) if is_resolved(fit) else None
    thetas = [fit.theta, *(max(end, fit.theta / 3) for end in interval or ())]
    thetas += [truth.theta] if truth is not None and truth.theta else []
    axis.set_ylim(-2.2 / min(thetas), 2.2 / min(thetas))
    for shape, colour, name in ((-y, DRIFT, "drift"), (np.ones_like(y), DIFFUSION, "diffusion")):
        axis.plot(y, shape / fit.theta, color=colour, label=name)
        if interval:
            ends = [shape / max(end, 1e-6 * fit.theta) for end in interval]
            draw_band(axis, y, np.sort(ends, axis=0), colour)
        if truth is not None and truth.theta:
            text = "truth" if name == "diffusion" else None
            axis.plot(y, shape / truth.theta, "--", color=TRUTH, lw=1, label=text)
    label(axis, "y", f"hidden noise, θ = {duration(fit.theta, fit.source.time_unit, 3)}")
    legend(axis)
    return axis
