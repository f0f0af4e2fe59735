"""A fit in each of a row of moving windows, for a series whose equation changes."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._costs import objective
from .._costs.likelihood import Terms, terms_of
from .._data.series import Chunk, Series
from .._errors import InputError, whole
from .._model.splines import NOISE, THETA, Grid, spline_curves, unflatten
from .._moments.compute import moments_on, prepare
from .._moments.moments import Moments
from .._progress import progress_bar
from .._result.fit import Fit
from .._result.uncertainty import ProfileUncertainty, Ridge, normal_quantile
from .._result.windows import Windows
from .._solve.batches import Objective, Solution, inspect, minimise
from .basins import free_mask
from .errors import covariance_of
from .fit import fit
from .likelihood import FEWEST_WINDOWS
from .problems import TOLERANCE
from .sweep import status_names
from .verdict import bend_kurtosis

MOST_WINDOWS = 1000


def _cost(flat: Any, own: tuple[Any, Terms], _: None) -> Any:
    return objective.cost(flat, *own)


def _curvature(flat: Any, own: tuple[Any, Terms], _: None) -> Any:
    return objective.curvature(flat, *own)


def _cut(series: Series, firsts: np.ndarray, length: int) -> Iterator[np.ndarray]:
    """The values from each of the steps `firsts` on, in one reading of the series."""
    chunks = series._chunks()
    held: list[Chunk] = []
    for first in firsts:
        held = [chunk for chunk in held if chunk.start + len(chunk.values) > first]
        while not held or held[-1].start + len(held[-1].values) < first + length:
            if (chunk := next(chunks, None)) is None:
                break
            held.append(chunk)
        window = np.full(length, np.nan)
        for values, start, _ in held:
            part = values[max(first - start, 0) : max(first + length - start, 0)]
            window[max(start - first, 0) :][: len(part)] = part
        yield window


def _firsts(series: Series, window: int, step: int) -> np.ndarray:
    if series.tracks > 1:
        raise InputError(f"windows move along one record, and these are {series.tracks} tracks")
    spans = [(chunk.start, chunk.start + len(chunk.values)) for chunk in series._chunks()]
    start, end = spans[0][0], spans[-1][1]
    count = (end - start - window) // step + 1
    if count < 1:
        raise InputError(f"window = {window:,} steps is longer than the series, {end - start:,}")
    if count > MOST_WINDOWS:
        raise InputError(f"{count:,} windows pass the limit of {MOST_WINDOWS:,}; raise `step`")
    return start + step * np.arange(count)


def _covered(moments: Moments, edges: np.ndarray) -> tuple[float, float]:
    """The range of a window's values, short of the rarest."""
    share = np.cumsum([0, *moments.histogram[0, ..., 0].ravel()]) / moments.count
    return edges[np.argmax(share > 1e-3) - 1], edges[np.argmax(share >= 1 - 1e-3)]


def _moments_by_window(
    grid: Grid, series: Series, firsts: np.ndarray, window: int, progress: bool | None
) -> dict[int, Moments]:
    """The moments of each window that holds enough samples, by its number."""
    parts = {}
    with progress_bar("windows", progress, len(firsts), "windows") as bar:
        for index, values in enumerate(_cut(series, firsts, window)):
            if np.fmax.reduce(values) > np.fmin.reduce(values):
                moments = moments_on(grid, Series(values, series.dt))
                if moments.count >= max(FEWEST_WINDOWS, window / 20):
                    parts[index] = moments
            bar.update()
    if not parts:
        raise InputError("no window holds enough consecutive samples; use a longer `window`")
    return parts


def _solve(overall: Fit, ridge: Ridge, parts: list[Moments]) -> tuple[Solution, np.ndarray]:
    """Each window's minimum, and half the width of its 95% interval in log θ."""
    terms = jax.tree.map(lambda *a: np.stack(a), *(terms_of(m, overall.scheme) for m in parts))
    weights = np.tile(overall.details["smoothing"], (len(parts), 1))
    if overall.options["smoothing"] is None:
        # The same prior on the curves as for the whole series, whatever a window's length.
        weights = weights * (overall.source.counts.sum() / terms.count)[:, None]
    points, own = np.tile(ridge.centre, (len(parts), 1)), (weights, terms)
    size, noise = len(ridge.centre), bool(ridge.covariance[NOISE, NOISE])
    problem, reach = Objective(_cost, _curvature), objective.reach(size)
    for free in (free_mask(size, False, noise), free_mask(size, True, noise)):
        ends = minimise(problem, points, own, None, tolerance=TOLERANCE, free=free, reach=reach)
        points = ends.parameters
    information = inspect(problem, points, own, None).curvature * terms.count[:, None, None]
    variances = [covariance_of(matrix, noise)[THETA, THETA] for matrix in information]
    tails = [max((bend_kurtosis(moments) - 1) / 2, 1) for moments in parts]
    return ends, normal_quantile(0.95) * np.sqrt(np.multiply(variances, tails))


def fit_windows(
    data: Any,
    dt: Any = None,
    *,
    window: int,
    step: int | None = None,
    stride: int = 1,
    progress: bool | None = None,
    **options: Any,
) -> Windows:
    """θ, D1 and D2 in windows of `window` steps, `step` apart (by default half a window).

    Every window starts from the moment fit to the whole series, and all are solved in one vmapped
    sweep. `options` are those of the default `fit`; there is no Kalman stage.
    """
    window = whole("window", window, 2 * FEWEST_WINDOWS)
    step = window // 2 if step is None else whole("step", step, 1)
    if fixed := options.keys() & {"method", "kalman"}:
        raise InputError(f"fit_windows fits moments by likelihood, and takes no `{fixed.pop()}`")
    series = prepare(data, dt, stride)
    firsts = _firsts(series, window, step)
    overall = fit(series, kalman=False, progress=progress, **options)
    assert isinstance(overall._uncertainty, ProfileUncertainty)
    grid, ridge = overall._uncertainty.grid, overall._uncertainty.ridges[0]

    parts = _moments_by_window(grid, series, firsts, window, progress)
    ends, margin = _solve(overall, ridge, list(parts.values()))
    points = ends.parameters

    filled = list(parts)
    table, status = np.full((4, len(firsts)), np.nan), np.full(len(firsts), "no-data", dtype="U10")
    with np.errstate(over="ignore"):
        table[:3, filled] = np.exp(points[:, THETA] + np.outer([0, -1, 1], margin)) * series.dt
    table[3, filled] = np.abs(points[:, NOISE]) * grid.span
    status[filled] = status_names(ends.status)
    curves = {}
    for (index, moments), point in zip(parts.items(), points, strict=True):
        low, high = _covered(moments, overall.source.edges)
        curves[index] = (spline_curves(grid, unflatten(point), series.dt), low, high)
    times = (firsts - firsts[0] + (window - 1) / 2) * series.dt
    return Windows(times, table[0], table[1], table[2], table[3], status, overall, curves)
