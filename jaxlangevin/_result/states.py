"""A series as a fitted model sees it."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._costs.gaussian import Belief, Track
from .._costs.kalman import System, smooth
from .._data.convert import as_series
from .._data.lanes import BRIDGE, LEAD, Lanes
from .._data.series import Series
from .._data.stream import in_one_array
from .._errors import InputError
from .._threads import threaded_map

if TYPE_CHECKING:
    from .fit import Fit

MOST_SUBSTEPS = 16


class States(NamedTuple):
    """Arrays that line up with the samples, NaN at gaps.

    `x` and `y` are the means of X and of the hidden Y, given the samples on both sides. The others
    look only back, and are also NaN for the first two samples of a track: `predicted` is the
    one-step forecast, `residuals` its standardised error, and `log_density` the log-likelihood.
    """

    x: np.ndarray
    y: np.ndarray
    predicted: np.ndarray
    residuals: np.ndarray
    log_density: np.ndarray


def series_for(fit: "Fit", data: Any, dt: Any) -> Series:
    """`data` as a series; one without times has the step of the series that was fitted."""
    try:
        series = as_series(data, dt)
    except InputError:
        if dt is not None:
            raise
        series = as_series(data, fit.dt / fit.options.get("stride", 1))
    if fit.scheme == "euler" and fit.theta and not math.isclose(series.dt, fit.dt, rel_tol=1e-6):
        raise InputError(
            f"an Euler fit holds only for its own step, {fit.dt:g}; these data have {series.dt:g}"
        )
    return series


@partial(jax.jit, static_argnames="substeps")
def _smooth_lanes(system: System, tracks: Track, substeps: int) -> Any:
    return jax.vmap(lambda track: smooth(system, track, substeps))(tracks)


def _substeps(fit: "Fit", dt: float) -> int:
    edges, counts = fit.source.edges, fit.source.counts
    slopes = np.diff(fit.drift(edges)) / np.diff(edges)
    rate = dt * np.sqrt(np.average(slopes**2, weights=counts))
    return 1 if fit.scheme == "euler" else int(np.clip(np.ceil(rate / 0.4), 1, MOST_SUBSTEPS))


def filtered(fit: "Fit", values: np.ndarray, dt: float) -> tuple[np.ndarray, Belief]:
    """For each valid sample: X, Y, the innovation and its variance; and the last belief."""
    lanes = Lanes(values, trail=LEAD)
    euler = np.bool_(fit.scheme == "euler")
    system = System(fit._curves, fit.theta, fit.noise_sd**2, dt, euler, 0.5)
    substeps, out = _substeps(fit, dt), np.empty((4, lanes.size))

    def run(group: np.ndarray) -> Belief:
        batch = lanes.batch(group)
        result = _smooth_lanes(system, Track(batch.values, batch.restart), substeps)
        (error, variance), belief, x, y = jax.device_get(result)
        own = batch.place >= 0
        error, variance = (np.where(batch.scored, a, np.nan) for a in (error, variance))
        out[:, batch.place[own]] = np.stack([x, y, error, variance])[:, own]
        return Belief(*(part[own][-1] for part in belief))

    *_, last = threaded_map(run, lanes.groups())
    return out[:, lanes.slots], last


def _markov(fit: "Fit", values: np.ndarray, dt: float) -> np.ndarray:
    before = np.concatenate([[np.nan], values[:-1]])
    error = values - before - fit.drift(before) * dt
    table = np.stack([values, values * np.nan, error, fit.diffusion(before) * dt])
    return table[:, ~np.isnan(values)]


def states(fit: "Fit", data: Any, dt: Any) -> States:
    series = series_for(fit, data, dt)
    values = in_one_array(series, BRIDGE + 1)
    table = filtered(fit, values, series.dt)[0] if fit.theta else _markov(fit, values, series.dt)
    laid_out = np.full((4, len(series.values)), np.nan)
    laid_out[:, ~np.isnan(series.values)] = table
    x, y, error, variance = laid_out
    residuals = error / np.sqrt(variance)
    log_density = -(residuals**2 + np.log(2 * np.pi * variance)) / 2
    return States(x, y, series.values - error, residuals, log_density)
