"""The curves of `fit_trend`."""

from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._results.trend import Trend
from .canvas import DATA, MODEL, draw_band, in_time, label, padded, panels


def trend(result: Trend, axes: Any = None, record: Any = ()) -> Any:
    """The record with its level, then the recovery rate, θ and the intensity, with 95% bands.

    Args:
        result: Of `fit_trend`.
        axes: Four matplotlib axes to draw on; by default, those of a new figure.
        record: Of many records, the position of the one to draw.

    Returns:
        The axes.
    """
    if not isinstance(result, Trend):
        raise InputError("this plot takes the result of fit_trend")
    t, unit = np.linspace(*result.span, 200), result._time_unit
    if np.ndim(result.p_value[record]):
        raise InputError("this trend is of many records; name one, as record=0, or map to_xarray()")
    if np.isnan(result.p_value[record]):
        raise InputError(f"that record has no fit; its status is {result.status[record]}")
    size, along = in_time("time", t[-1], unit) if result._is_in_time else (1.0, "control")
    axes = panels(axes, 4)
    if result._record is not None:
        style = {"lw": 0.3} if result._is_in_time else {"ls": "none", "marker": ".", "ms": 1}
        axes[0].plot(result._record[0] / size, result._record[1], color=DATA, **style)
    names = {"level": result._name or "x", "rate": "recovery rate", "theta": "θ"}
    for ax, name in zip(axes, ("level", "rate", "theta", "intensity"), strict=True):
        curve, *ends = (
            side[record] for side in (result._at(name, t), *result._band(name, t, 0.95))
        )
        factor, words = result._unit_of(name, curve.mean())
        curve, band = curve / factor, np.divide(ends, factor)
        ax.plot(t / size, curve, color=MODEL)
        if name != "level":
            ax.set_ylim(0, 1.1 * min(np.max(band), 3 * curve.max()))
        elif result._record is None:
            ax.set_ylim(padded(np.ravel(band), 0.1))
        draw_band(ax, t / size, band, MODEL)
        ax.locator_params(axis="x", nbins=4)
        label(ax, along, names.get(name, name) + "," * bool(words) + words)
    return axes
