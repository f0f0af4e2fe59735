"""What all plots share: their axes, their colours and their limits; and figures for files."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..._base.errors import InputError
from ..._base.units import per, readable, with_unit

DRIFT, DIFFUSION, FRICTION, TRUTH = "tab:blue", "tab:orange", "tab:green", "black"
DATA, MODEL = "tab:blue", "tab:orange"
PANEL = (4.0, 3.0)
BAND_MARKS = 24
"""Arrowheads along a band that is cut off across a whole axis."""


def panels(axes: Any, count: int) -> Any:
    """`axes` as a flat array of `count`; without them, a new row of that many."""
    if axes is None:
        import matplotlib.pyplot as plt  # which chooses a backend, so only when it is needed

        size = (PANEL[0] * count + (count == 1), PANEL[1])
        axes = plt.subplots(1, count, figsize=size, layout="constrained")[1]
    flat = np.ravel(np.asarray(axes, dtype=object))
    if len(flat) != count or not all(isinstance(ax, Axes) for ax in flat):
        raise InputError(f"this plot needs {count} matplotlib axes; got {len(flat)} object(s)")
    return flat


def label(ax: Axes, x: str, y: str) -> None:
    """Labels as literal text, since a column's name may hold a `$`."""
    ax.set_xlabel(x, parse_math=False, usetex=False)
    ax.set_ylabel(y, parse_math=False, usetex=False)


def in_time(name: str, typical: float, unit: str | None) -> tuple[float, str]:
    """For an axis of times: what to divide them by, and its label."""
    size, best = readable(typical, unit)
    return size, f"{name} ({with_unit('', best).strip()})" if best else name


def as_rate(name: str, unit: str | None, power: str = "") -> str:
    return f"{name},{per(unit, power)}" if unit else name


def rate_label(fit: Any, name: str) -> str:
    """Of a curve. The noise's memory gives the "diffusion" a further unit of time."""
    order = fit._setting.domain.order
    words, power = {
        "drift": ("drift D1" if order == 1 else "force per mass D1", order),
        "diffusion": ("diffusion D2", 2 * order - (not fit.theta)),
        "intensity": ("intensity", 2 * order - 1),
        "friction": ("friction γ", 1),
    }.get(name, (name, order))
    return as_rate(words, fit.source.time_unit, ("", "²", "³", "⁴")[power - 1])


def band_name(level: float) -> str:
    return f"{100 * level:g}% band"


def legend(ax: Axes) -> None:
    ax.legend(fontsize="small", frameon=False)


def padded(values: np.ndarray, share: float) -> tuple[float, float]:
    """The range of the finite `values`, widened by `share` of itself on both sides."""
    values = values[np.isfinite(values)]
    room = share * (np.ptp(values) or np.abs(values).max() or 1.0)
    return float(values.min() - room), float(values.max() + room)


def mark_cuts(ax: Axes, x: Any, ends: Any, colour: str, most: int) -> None:
    """Arrowheads on the frame, wherever an interval with these `ends` at `x` goes beyond it.

    The limits of `ax` must be set. The whole axis would hold about `most`.
    """
    (low, high), (bottom, top) = ends, ax.get_ylim()
    style: dict[str, Any] = {"color": colour, "ms": 4, "ls": "none", "clip_on": False, "zorder": 4}
    for is_cut, edge, marker in ((low < bottom, 0, "v"), (high > top, 1, "^")):
        cut = np.flatnonzero(is_cut)[:: max(len(x) // most, 1)]
        if len(cut):
            heights, across = np.full(len(cut), edge), ax.get_xaxis_transform()
            ax.plot(x[cut], heights, marker=marker, transform=across, gid="cut", **style)


def draw_band(
    ax: Axes, x: np.ndarray, band: Any, colour: str, name: str | None = None, bars: bool = False
) -> None:
    """A band, or with `bars` an interval at each x, within the limits that `ax` already has."""
    bottom, top = ax.get_ylim()
    ends = np.clip(band, 2 * bottom - top, 2 * top - bottom)  # matplotlib skips what is infinite
    if bars:
        ax.vlines(x, *ends, color=colour, alpha=0.4)
    else:
        ax.fill_between(x, *ends, color=colour, alpha=0.25, lw=0, label=name)
    mark_cuts(ax, x, band, colour, len(x) if bars else BAND_MARKS)


def rendered(
    draw: Callable[[Any], Any],
    panels: int,
    kind: str = "png",
    title: str = "",
    size: tuple[float, float] | None = None,
) -> bytes:
    """The file of a row of axes, after `draw` has been called on them."""
    # A user's own settings may ask for TeX, which would take a column's name for code.
    with matplotlib.rc_context({"text.usetex": False}):
        figure = Figure(figsize=size or (10, 3.8 if panels < 3 else 3.2), layout="constrained")
        FigureCanvasAgg(figure)
        draw(figure.subplots(1, panels))
        if title:
            figure.suptitle(title, parse_math=False)
        figure.savefig(image := io.BytesIO(), format=kind, dpi=150)
    return image.getvalue()
