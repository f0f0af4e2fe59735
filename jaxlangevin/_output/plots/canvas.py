"""What all plots share: their axes, their colours and their limits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._errors import InputError

DRIFT, DIFFUSION, TRUTH = "tab:blue", "tab:orange", "black"
DATA, MODEL = "tab:blue", "tab:orange"
PANEL = (4.0, 3.0)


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


def legend(ax: Axes) -> None:
    ax.legend(fontsize="small", frameon=False)


def padded(values: np.ndarray, share: float) -> tuple[float, float]:
    """The range of the finite `values`, widened by `share` of itself on both sides."""
    values = values[np.isfinite(values)]
    room = share * (np.ptp(values) or np.abs(values).max() or 1.0)
    return float(values.min() - room), float(values.max() + room)
