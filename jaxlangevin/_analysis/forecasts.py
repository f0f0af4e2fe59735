"""What comes after a series, by a fitted model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import InputError, whole
from .._model.drive import Drive, Driver
from .._model.equation import MOST_VALUES, driving
from .._model.kicks import Bursts
from .._model.sensor import Sensor, bridged
from .._model.simulation import PathState, Simulator
from .._series.beside import places_of, true_times
from .._series.chunks import Samples
from .._series.lanes import BODY, BRIDGE, LANES, split_rows
from .._series.views import joined
from .states import Fitted, sharpened, shocks_of, through_blur

RECENT = LANES * BODY
"""The samples from which a forecast takes its state: as many as the filter reads in one batch."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """`ensemble[k]` is one possible future, at `times` after the last valid sample.

    It includes the measurement noise and the uncertainty of the present state, but not that of
    the fitted curves. An angle goes on from the turn of that sample, and is not wrapped.
    """

    times: Float[Array, " steps"]
    ensemble: Float[Array, "paths steps"]
    time_unit: str | None = None
    _period: float | None = field(default=None, repr=False)

    def quantiles(self, levels: Any = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Quantiles of the ensemble at each of the `times`.

        Args:
            levels: Shares between 0 and 1.

        Returns:
            A row for each level.
        """
        if not np.all((np.asarray(levels) >= 0) & (np.asarray(levels) <= 1)):
            raise InputError(f"levels must lie between 0 and 1; got {levels!r}")
        return np.quantile(self.ensemble, levels, axis=0)


def _recent(series: Samples, stride: int) -> Float[Array, "n _"]:
    """The rows of every `stride`-th step, up to and including the last valid sample."""
    recent, separation = None, (BRIDGE + 1) * stride
    for part in joined(series, separation, rows=True):
        recent = part if recent is None else np.concatenate([recent, part])
        end = np.flatnonzero(~np.isnan(recent[:, 0])).max(initial=0) + 1
        recent = recent[max(end - RECENT * stride, 0) : end + separation]
    assert recent is not None
    return recent[np.flatnonzero(~np.isnan(recent[:, 0]))[-1] :: -stride][::-1]


def _ahead(
    drive: Drive,
    series: Samples,
    measured: Float[Array, "n measured"],
    steps: int,
    stride: int,
    rng: np.random.Generator,
    paths: int,
) -> Driver:
    """The forcings from the last valid sample on."""
    places, tracks, positions = places_of(series)
    last = np.flatnonzero(~np.isnan(series.values[places]))[-1]
    future = measured[places[last] :: stride][: steps + 1]
    if drive.names and not np.isfinite(future).all():
        raise InputError(
            f"the forcing must go on, with no gap, for the {steps:,} steps after the last sample"
        )
    now = true_times(series, drive.origin, tracks[last], positions[last : last + 1])[0]
    step = series.dt * stride
    return drive.drawn(now, steps * step, rng, (paths,), goes_on=True).along(future, step, now)


def forecast_of(
    fitted: Fitted, data: Any, dt: Any, forcing: Any, steps: int, paths: int, seed: int
) -> Forecast:
    steps = whole("steps", steps, 1, MOST_VALUES)
    paths = whole("paths", paths, 1, MOST_VALUES // steps)
    (fitted, given, stride), model, setting = fitted.reading(data, dt), fitted.model, fitted.setting
    measured = setting.measured(given, forcing, steps * stride)
    series = fitted.bound_to(given, measured)
    (recent, beside), step = split_rows(series, _recent(series, stride)), series.dt * stride
    rng = np.random.default_rng([whole("seed", seed, 0), 1])
    driver = setting.drive and _ahead(setting.drive, series, measured, steps, stride, rng, paths)
    state: PathState = (np.full(paths, recent[-1]),)
    bursts, sensor = None, fitted.sensor
    if fitted.noise is not None:
        if np.isnan(sharpened(fitted, recent)[-1]):
            raise InputError("the data end too soon after a gap to undo the sensor's filter")
        found, last = through_blur(fitted, fitted.noise, recent, step, beside)
        # X and S may differ in size by any factor, and X may be known exactly.
        sd = np.sqrt(np.abs(np.diag(last.covariance)))
        unit = np.outer(*2 * [np.where(sd > 0, sd, 1)])
        draws = rng.multivariate_normal(
            0 * sd, last.covariance / unit, paths, "ignore", method="eigh"
        )
        if shocks := fitted.shocks_at(step):  # the filter's own doubts are as heavy as its errors
            log_volatilities, nu = shocks_of(shocks, found, recent).last, shocks.freedom
            bursts = Bursts(shocks, step, log_volatilities)
            # The Kalman stage's filter has followed the strength itself.
            strength = (
                1.0 if fitted.stepping else np.exp((log_volatilities.sum() + shocks.offset()) / 2)
            )
            draws *= strength * np.sqrt((nu - 2) / rng.chisquare(nu, (paths, 1)))
            sensor = Sensor(sensor.sd * strength)
        state = tuple((last.mean + sd * draws).T)
    simulator = Simulator(
        *driving(model, model.scheme), model.scheme == "euler", state, bursts, driver
    )
    substeps = simulator.substeps(state, step)
    future = simulator.run(state, steps + 1, step, substeps, rng, None, hidden=False)
    before = bridged(recent, BRIDGE)[::-1]
    before = before[: np.isnan(before).argmax() or None][::-1]
    samples = fitted.blur.applied(sensor.record(future[0, 1:].T, rng), before)
    if setting.period:  # on the turn of the last sample
        samples = samples + _recent(given, 1)[-1, 0] - recent[-1]
    return Forecast(step * np.arange(1, steps + 1), samples, _period=setting.period)
