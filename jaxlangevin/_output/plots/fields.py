"""The fields of two variables, over the plane."""

from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.transforms import Affine2D

from ..._base.errors import InputError
from ..._model.plane import NODES
from ..._results.joint_fit import JointFit
from .canvas import DIFFUSION, DRIFT, as_rate, label, panels

POINTS = 96
MARKS = {"stable": ("o", "black"), "unstable": ("o", "white"), "saddle": ("X", DIFFUSION)}
SHADES = LinearSegmentedColormap.from_list("density", ["white", DRIFT])


def _plane(joint: Any, axes: Any, count: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """The labelled axes, a grid, and where on it there are data."""
    if not isinstance(joint, JointFit):
        raise InputError("this plot takes the result of fit_joint")
    for ax in (axes := panels(axes, count)):
        label(ax, *joint.names)
        ax.set(**dict(zip(("xlim", "ylim"), joint.bounds.values(), strict=True)))
        ax.locator_params(nbins=5)
    return axes, (grid := joint._grid(POINTS)), joint.has_data(grid)


def portrait(joint: JointFit, ax: Any = None) -> Any:
    """The flow of the drift where there were data, over their density, with its fixed points.

    A point that is not sure is faint.

    Args:
        joint: The result of `fit_joint`.
        ax: Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    (ax,), grid, has_data = _plane(joint, ax, 1)
    counts, edges = joint._occupancy.counts, (s.edges for s in joint.sources.values())
    shades = ax.pcolormesh(*edges, counts.reshape(NODES, NODES).T, cmap=SHADES, norm=PowerNorm(0.5))
    ax.figure.colorbar(shades, ax=ax, label="samples in a cell")
    # Matplotlib wants an even grid to within rounding, which a large offset would spoil.
    box, drift = joint._errors.plane.box, joint.drift(grid) / joint._errors.plane.box.span
    places = (np.arange(POINTS) + 0.5) / POINTS
    flow = (np.ma.array(component, mask=~has_data) for component in np.moveaxis(drift, 2, 0))
    to_data = Affine2D().scale(*box.span).translate(*box.low) + ax.transData
    ax.streamplot(
        places, places, *flow, color="0.15", linewidth=0.6, arrowsize=0.7, transform=to_data
    )
    shown = {}
    for point in joint.fixed_points:
        marker, fill = MARKS[kind := point.kind.split()[0]]
        style = {"mfc": fill, "mec": "black", "ms": 8, "alpha": 1 if point.is_sure else 0.4}
        (shown[kind],) = ax.plot(*point.x, marker, zorder=5, **style)
    if shown:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": len(shown)}
        ax.legend(shown.values(), shown, fontsize="small", frameon=False, **place)
    return ax


def intensities(joint: JointFit, axes: Any = None) -> Any:
    """The intensity of each variable's noise where there were data, on two axes.

    Args:
        joint: The result of `fit_joint`.
        axes: Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    axes, grid, has_data = _plane(joint, axes, 2)
    for k, ax in enumerate(axes):
        values = np.ma.array(joint.intensity(grid)[..., k, k], mask=~has_data)
        shades = ax.pcolormesh(*np.moveaxis(grid, 2, 0), values, cmap="Oranges", vmin=0)
        words = as_rate(f"intensity of {joint.names[k]}", joint._source.time_unit)
        ax.figure.colorbar(shades, ax=ax).set_label(words, parse_math=False, usetex=False)
    return axes
