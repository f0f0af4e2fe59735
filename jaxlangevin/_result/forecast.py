"""Ensembles of what comes after the last sample."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._data.lanes import BODY, BRIDGE
from .._data.stream import joined
from .._errors import InputError, whole
from .states import filtered, series_for

if TYPE_CHECKING:
    from .fit import Fit


class Forecast(NamedTuple):
    """`ensemble[k]` is one possible future, at `times` after the last valid sample.

    It includes the measurement noise and the uncertainty of the present state, but not that of
    the fitted curves.
    """

    times: np.ndarray
    ensemble: np.ndarray

    def quantiles(self, levels: Any = (0.05, 0.5, 0.95)) -> np.ndarray:
        """One row for each level."""
        if not np.all((np.asarray(levels) >= 0) & (np.asarray(levels) <= 1)):
            raise InputError(f"levels must lie between 0 and 1; got {levels!r}")
        return np.quantile(self.ensemble, levels, axis=0)


def forecast(fit: "Fit", data: Any, dt: Any, steps: int, paths: int, seed: int) -> Forecast:
    steps, paths = whole("steps", steps, 1), whole("paths", paths, 1)
    series, rng = series_for(fit, data, dt), np.random.default_rng([whole("seed", seed, 0), 1])
    recent = np.empty(0)
    for part in joined(series, BRIDGE + 1):
        recent = np.concatenate([recent, part])
        end = np.flatnonzero(~np.isnan(recent)).max(initial=0) + 1
        recent = recent[max(end - BODY, 0) : end + BRIDGE + 1]
    x0, y0 = recent[~np.isnan(recent)][-1], None
    if fit.theta:
        b = filtered(fit, recent, series.dt)[1]
        shared, own = rng.standard_normal((2, paths))
        x_sd = np.sqrt(max(b.xx, 0))
        follows = b.xy / x_sd if x_sd else 0.0
        x0 = b.x + x_sd * shared
        y0 = b.y + follows * shared + np.sqrt(max(b.yy - follows**2, 0)) * own
    future = fit.model.simulate(steps + 1, series.dt, seed, paths=paths, x0=x0, y0=y0)[:, 1:]
    measured = future + fit.noise_sd * rng.standard_normal(future.shape)
    return Forecast(series.dt * np.arange(1, steps + 1), measured)
