"""A fit in each of a row of moving windows, for a series whose equation changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._costs import objective
from .._costs.likelihood import Terms, terms_of
from .._data.series import Series
from .._errors import InputError, whole
from .._model.splines import NOISE, THETA, SplineCurves, spline_curves, unflatten
from .._moments.compute import moments_on, prepare
from .._moments.moments import Moments
from .._progress import progress_bar
from .._result.fit import Fit
from .._result.uncertainty import normal_quantile
from .._solve.batches import Objective, inspect, minimise
from .basins import free_mask
from .errors import covariance_of
from .fit import fit
from .likelihood import FEWEST_WINDOWS
from .problems import TOLERANCE
from .sweep import status_names
from .verdict import bend_kurtosis

MOST_WINDOWS = 1000


@dataclass(frozen=True, repr=False, eq=False)
class Windows:
    """One entry for each window, NaN where its `status` is "no-data".

    `times` are the windows' centres, from the first sample. `theta_low` and `theta_high` are a 95%
    interval from the likelihood's curvature. `overall` is the moment fit to the whole series: its
    scheme and basin hold for every window, so read its findings.
    """

    times: np.ndarray
    theta: np.ndarray
    theta_low: np.ndarray
    theta_high: np.ndarray
    noise_sd: np.ndarray
    status: np.ndarray
    overall: Fit
    _curves: dict[int, tuple[SplineCurves, float, float]]  # with the range that the window covers

    @property
    def bounds(self) -> tuple[float, float]:
        return self.overall.bounds

    def drift(self, x: Any) -> np.ndarray:
        """D1 at `x`, a row for each window; NaN outside the values that the window holds."""
        return self._evaluate(SplineCurves.drift, x)

    def diffusion(self, x: Any) -> np.ndarray:
        """D2 at `x`, laid out as `drift` is."""
        return self._evaluate(SplineCurves.diffusion, x)

    def _evaluate(self, function: Any, x: Any) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        values = np.full((len(self.times), *x.shape), np.nan)
        for index, (curves, low, high) in self._curves.items():
            values[index] = np.where((x >= low) & (x <= high), function(curves, x), np.nan)
        return values

    def __repr__(self) -> str:
        low, high = np.nanmin(self.theta), np.nanmax(self.theta)
        return f"Windows({len(self.times)} windows, theta from {low:.4g} to {high:.4g})"


def _cost(flat: Any, own: tuple[Any, Terms], _: None) -> Any:
    return objective.cost(flat, *own)


def _curvature(flat: Any, own: tuple[Any, Terms], _: None) -> Any:
    return objective.curvature(flat, *own)


def _cut(series: Series, firsts: np.ndarray, length: int) -> Iterator[np.ndarray]:
    """The values from each of the steps `firsts` on, in one reading of the series."""
    chunks, held = series._chunks(), []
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
    grid, _, ridges = overall._uncertainty  # type: ignore[misc]

    parts: dict[int, Moments] = {}
    with progress_bar("windows", progress, len(firsts), "windows") as bar:
        for index, values in enumerate(_cut(series, firsts, window)):
            if np.fmax.reduce(values) > np.fmin.reduce(values):
                moments = moments_on(grid, Series(values, series.dt))
                if moments.count >= max(FEWEST_WINDOWS, window / 20):
                    parts[index] = moments
            bar.update()
    if not parts:
        raise InputError("no window holds enough consecutive samples; use a longer `window`")

    terms = jax.tree.map(
        lambda *a: np.stack(a), *(terms_of(m, overall.scheme) for m in parts.values())
    )
    weights = np.tile(overall.details["smoothing"], (len(parts), 1))
    if options.get("smoothing") is None:
        # The same prior on the curves as for the whole series, whatever a window's length.
        weights = weights * (overall.source.counts.sum() / terms.count)[:, None]
    points = np.tile(ridges[0].centre, (len(parts), 1))
    size, noise = points.shape[1], bool(ridges[0].covariance[NOISE, NOISE])
    problem, reach = (Objective(_cost, _curvature), objective.reach(size))
    for free_theta in (False, True):
        free = free_mask(size, free_theta, noise)
        ends = minimise(
            problem, points, (weights, terms), None, tolerance=TOLERANCE, free=free, reach=reach
        )
        points = ends.parameters
    information = (
        inspect(problem, points, (weights, terms), None).curvature * terms.count[:, None, None]
    )
    variances = [covariance_of(matrix, noise)[THETA, THETA] for matrix in information]
    tails = [max((bend_kurtosis(moments) - 1) / 2, 1) for moments in parts.values()]
    margin = normal_quantile(0.95) * np.sqrt(np.multiply(variances, tails))

    table, status = np.full((4, len(firsts)), np.nan), np.full(len(firsts), "no-data", dtype="U10")
    table[:3, list(parts)] = np.exp(points[:, THETA] + np.outer([0, -1, 1], margin)) * series.dt
    table[3, list(parts)], status[list(parts)] = (
        np.abs(points[:, NOISE]) * grid.span,
        status_names(ends.status),
    )
    curves = {
        index: (
            spline_curves(grid, unflatten(point), series.dt),
            *_covered(moments, overall.source.edges),
        )
        for (index, moments), point in zip(parts.items(), points, strict=True)
    }
    times = (firsts - firsts[0] + (window - 1) / 2) * series.dt
    return Windows(times, table[0], table[1], table[2], table[3], status, overall, curves)
