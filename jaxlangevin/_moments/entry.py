"""The public entry to the pass."""

from typing import Any, Literal, overload

from .._errors import InputError, one_of
from .binned import BinnedMoments, binned_moments
from .bins import choose_edges
from .compute import choose_grid, moments_on, prepare
from .moments import Moments


@overload
def compute_moments(
    data: Any, dt: Any = None, *, method: Literal["likelihood"] = ..., **options: Any
) -> Moments: ...


@overload
def compute_moments(
    data: Any, dt: Any = None, *, method: Literal["direct"], **options: Any
) -> BinnedMoments: ...


def compute_moments(  # type: ignore[misc]
    data: Any,
    dt: Any = None,
    *,
    method: str = "likelihood",
    bins: Any = None,
    bounds: tuple[float, float] | None = None,
    spacing: str | None = None,
    stride: int = 1,
    progress: bool | None = None,
) -> Moments | BinnedMoments:
    """Reduce a series to its moment arrays, in one pass.

    `data` is an array (NaN is a gap), a list of tracks, a pandas or xarray object, a Dask array or
    a `Series`; no increment crosses a gap or the end of a track. `bins` is the number of spline
    cells (16), or their edges. With `bounds` the cells have equal widths and do not depend on the
    data, so the moments of different series add. `stride` keeps every so-many-th step.

    `method="direct"` gives the published Δ^mn instead, in 20 bins (at most 200) that have equal
    widths, or equal counts with `spacing="count"`.
    """
    one_of("method", method, ("likelihood", "direct"))
    if method == "likelihood" and spacing is not None:
        raise InputError('`spacing` belongs to method="direct"; here, pass edges as `bins`')
    series = prepare(data, dt, stride)
    if method == "likelihood":
        return moments_on(choose_grid(series, bins, bounds), series, progress)
    edges = choose_edges(series, bins, bounds, "width" if spacing is None else spacing)
    return binned_moments(edges, series, progress)
