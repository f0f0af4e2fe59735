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
from .assemble import finish
from .distributed import Pass, over_blocks, over_workers
from .kernel import OVERLAP
from .knots import given_knots, knots_from_data, probe
from .moments import Moments
from .reduce import PIECE, add, piece_sums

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


def summed(job: Pass, series: Series, progress: bool | None = False) -> Any:
    """The total of `job` over all pieces of `series`: in this process, or spread by Dask."""
    if series._dask is not None:
        return over_blocks(job, series._dask)
    with progress_bar("moments", progress, series.samples, "samples") as bar:

        def advance(samples: int) -> None:
            bar.update(min(samples, series.samples - bar.n))

        stream = pieces(series, job.size, job.overlap)
        if series._client is not None:
            return over_workers(job, stream, series, advance)
        total = None
        for sums in threaded_map(job.sums, stream):
            total = sums if total is None else job.add(total, sums)
            advance(job.size)
        return total


def moments_on(grid: Grid, series: Series, progress: bool | None = False) -> Moments:
    """The moments of `series` on `grid`."""
    total = summed(Pass(partial(piece_sums, grid), add, PIECE, OVERLAP), series, progress)
    return finish(grid, total, series.dt, series.samples)
