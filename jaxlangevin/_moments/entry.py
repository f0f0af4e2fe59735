"""The public entry to the pass."""

from typing import Any

from .compute import choose_grid, moments_on, prepare
from .moments import Moments


def compute_moments(
    data: Any,
    dt: Any = None,
    *,
    bins: Any = None,
    bounds: tuple[float, float] | None = None,
    stride: int = 1,
    progress: bool | None = None,
) -> Moments:
    """Reduce a series to its moment arrays, in one pass.

    `data` is an array (NaN is a gap), a list of tracks, a pandas or xarray object, a Dask array or
    a `Series`; no increment crosses a gap or the end of a track. `bins` is the number of spline
    cells (16), or their edges. With `bounds` the cells have equal widths and do not depend on the
    data, so the moments of different series add. `stride` keeps every so-many-th step.
    """
    series = prepare(data, dt, stride)
    return moments_on(choose_grid(series, bins, bounds), series, progress)
