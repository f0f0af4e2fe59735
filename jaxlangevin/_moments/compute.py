"""The pass over a series."""

from functools import partial
from typing import Any

from .._data.convert import as_series
from .._data.series import Series
from .._data.stream import excerpt, pieces, thinned
from .._errors import InputError, whole
from .._model.splines import Grid, make_grid
from .._progress import progress_bar
from .._threads import threaded_map
from .kernel import OVERLAP
from .knots import given_knots, knots_from_data, probe
from .moments import Moments
from .reduce import PIECE, add, finish, piece_sums

EXCERPT = 2**21
"""The most samples that are held in memory: for the knots, the checks and the Kalman stage."""


def prepare(data: Any, dt: Any, stride: int) -> Series:
    """`data` as a series, thinned to every `stride`-th step."""
    return thinned(as_series(data, dt), whole("stride", stride, 1))


def require_variation(series: Series) -> None:
    if series.low == series.high:
        raise InputError(f"the series is constant: every sample equals {series.low:g}")


def choose_grid(series: Series, bins: Any, bounds: Any) -> Grid:
    knots = given_knots(bins, bounds)
    if knots is None:
        require_variation(series)
        knots = knots_from_data(probe(excerpt(series, EXCERPT)), bins)
    return make_grid(knots)


def moments_on(grid: Grid, series: Series, progress: bool | None = False) -> Moments:
    """The moments of `series` on `grid`."""
    total = None
    with progress_bar("moments", progress, series.samples, "samples") as bar:
        for sums in threaded_map(partial(piece_sums, grid), pieces(series, PIECE, OVERLAP)):
            total = sums if total is None else add(total, sums)
            bar.update(min(PIECE, series.samples - bar.n))
    assert total is not None
    return finish(grid, total, series.dt, series.samples)
