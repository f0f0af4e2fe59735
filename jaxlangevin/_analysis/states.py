"""A series as a fitted model sees it: the states behind its samples."""

import math
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Array, mean_square
from .._base.errors import InputError
from .._base.programs import Program
from .._base.threads import threaded_map
from .._base.trees import pick, stack
from .._costs.filters import CLOSED, PARTLY_OPEN
from .._costs.gaussian import Gaussian
from .._costs.kalman import (
    Stepping,
    System,
    lane_of,
    run_smoother,
    stepping_for,
)
from .._costs.samples import Flags, Scored, scored_as_heavy
from .._model.drive import UNDRIVEN
from .._model.equation import Model
from .._model.inertia import Swing
from .._model.noise import Noise
from .._model.sensor import SHARP, Blur, Sensor
from .._model.shocks import HeavyShocks, Shocks
from .._moments.setting import PLAIN, Setting
from .._series.chunks import Samples
from .._series.lanes import BRIDGE, Beside, Lanes, rms_span, with_beside
from .._series.series import as_series, at_own_step
from .._series.views import level_gaps, thinned
from .._tuning import LOST_RATE

SEAM = 1e-3
"""In standard deviations: how far two lanes may differ where they meet."""


class Fitted(NamedTuple):
    """What analysis needs of a fit, in the units of the data."""

    model: Model
    curves: Any  # for the filter, so in Stratonovich's sense
    noise: Noise | None  # None for the binned Markov model, which needs no filter
    sensor: Sensor
    blur: Blur
    dt: float
    stride: int
    rate: float  # as from `rate_of`
    stepping: Stepping | None  # of the filter that was fitted, if one was
    setting: Setting = PLAIN
    flow: float = 0.0  # as in `System`
    exposure: float = 0.0  # the `blur` has it, but at uneven times the filter must
    swing: Swing | None = None  # with inertia, and for a record that stands still
    smooths: bool = True  # whether states rest on the later samples too

    @property
    def is_euler(self) -> bool:
        return self.model.scheme == "euler" and bool(self.model.theta)

    def shocks_at(self, dt: float) -> HeavyShocks | None:
        bursts = self.model._bursts
        return bursts and bursts.shocks.in_steps_of(dt / bursts.step)

    def series(self, data: Any, dt: Any) -> tuple[Samples, int]:
        """`data`, and the stride that brings them to the fitted step, or else 1.

        Data without times have the step of the series that was given to the fit.
        """
        series = at_own_step(data, self.dt / self.stride) if dt is None else as_series(data, dt)
        for stride in (self.stride, 1):
            if math.isclose(series.dt * stride, self.dt, rel_tol=1e-6):
                return series, stride
        if self.is_euler:
            raise InputError(
                f"an Euler fit holds only for its own step, {self.dt:g}; "
                f"these data have {series.dt:g}"
            )
        return series, 1

    def bound(self, data: Any, dt: Any, forcing: Any) -> tuple[Samples, Samples]:
        """`data` as they are, and as the model reads them."""
        series = self.series(data, dt)[0]
        return series, self.bound_to(series, self.setting.measured(series, forcing))

    def bound_to(self, series: Samples, measured: Float[Array, "n measured"]) -> Samples:
        if series.uneven and (self.is_euler or self.noise is None or self.setting.inertia):
            raise InputError("a fit with Euler steps, bins or inertia holds for even steps only")
        return self.setting.bound(series, measured)

    def reading(self, data: Any, dt: Any) -> tuple["Fitted", Samples, int]:
        """`series`, with the stride only if the model needs it, and this fit as it holds there."""
        series, stride = self.series(data, dt)
        if series.uneven:
            return self._replace(blur=SHARP), series, 1
        if self.is_euler or self.blur.is_sharp:
            return self, series, stride if self.is_euler else 1
        if math.isclose(series.dt * stride, self.dt, rel_tol=1e-6):
            return self, series, stride
        warnings.warn(
            f"the sensor's exposure or filter belongs to the fitted step, {self.dt:g}; "
            f"these data have {series.dt:g}, and are read without it",
            stacklevel=4,
        )
        return self._replace(blur=SHARP), series, 1


@dataclass(frozen=True, eq=False)
class States:
    """Arrays that line up with the samples, NaN at gaps.

    `x` and `y` are the means of X and of the hidden Y, given the samples on both sides. The others
    look only back, and are also NaN for the first two samples of a track: `predicted` is the
    median of the one-step forecast, `residuals` its error as a standard normal, and `log_density`
    the log-likelihood. `strength` is the size foreseen for that error, over its long-run RMS.
    With inertia, `velocity` is the mean of dX/dt given both sides; without, it is None.
    """

    x: Float[Array, " n"]
    y: Float[Array, " n"]
    predicted: Float[Array, " n"]
    residuals: Float[Array, " n"]
    log_density: Float[Array, " n"]
    strength: Float[Array, " n"]
    velocity: Float[Array, " n"] | None = None


class Whitened(NamedTuple):
    """`States` before the shocks are asked: each error, and its derivative in its sample."""

    x: Float[Array, " n"]
    y: Float[Array, " n"]
    predicted: Float[Array, " n"]
    errors: Float[Array, " n"]
    derivatives: Float[Array, " n"]
    velocity: Float[Array, " n"]  # NaN without inertia


smooth_lanes = Program(run_smoother, static=[2, 3])


def _stepping(fitted: Fitted, values: Float[Array, " n"], dt: float, beside: Beside) -> Stepping:
    """The filter that was fitted; at another step, the one that a fit would have taken."""
    is_exposed = beside.times is not None and bool(fitted.exposure)
    if fitted.stepping is not None and math.isclose(dt, fitted.dt, rel_tol=1e-6) and not is_exposed:
        return fitted.stepping
    dt *= rms_span(None if beside.times is None else np.diff(beside.times))
    square = mean_square(np.diff(values, 2))
    share = 6 * fitted.sensor.variance() / square if square else float(fitted.sensor.sd > 0)
    shutter = PARTLY_OPEN if is_exposed else CLOSED
    return stepping_for(
        fitted.rate * dt, share, fitted.is_euler, shutter, fitted.setting.domain.order
    )


def _in_lanes(
    system: System, stepping: Stepping, lanes: Lanes, smooth: bool
) -> tuple[Whitened, Gaussian, bool]:
    """The states of the valid samples, the last belief, and whether lanes agree at the seams."""
    table, seam = np.empty((len(Whitened._fields), lanes.size)), lanes.lead + lanes.body

    def run(group: Int[Array, " lane"]) -> tuple[Array, Gaussian]:
        batch = lanes.batch(group)
        filtered, predicted, belief, mean = jax.device_get(
            smooth_lanes(system, lane_of(batch), stepping, smooth)
        )
        with np.errstate(all="ignore"):
            spread = np.sqrt(np.abs(np.diagonal(belief.covariance, axis1=-2, axis2=-1)))
            # A perfect sensor leaves X no spread of its own.
            spread[..., 0] = 1 / filtered.derivative
        looking_back = np.where(batch.scored, [predicted, *filtered[:2]], np.nan)
        is_scored, y = batch.place >= 0, mean[..., stepping.order :] @ system.noise.readout()
        y = y if mean.shape[-1] > stepping.order else y * np.nan  # white noise has no value
        velocity = mean[..., 1] if stepping.order > 1 else y * np.nan
        columns = np.stack([mean[..., 0], y, *looking_back, velocity])
        table[:, batch.place[is_scored]] = columns[:, is_scored]
        ends = np.stack([mean[:, lanes.lead], mean[:, seam], spread[:, seam]], axis=1)
        return ends, pick(belief, tuple(np.argwhere(is_scored)[-1]))

    ends, beliefs = zip(*threaded_map(run, lanes.groups()), strict=True)
    first, past_last, spread = np.concatenate(ends)[: lanes.count].swapaxes(0, 1)
    apart = np.abs(first[1:] - past_last[:-1]) > SEAM * spread[:-1]
    return Whitened(*table[:, lanes.slots]), beliefs[-1], not apart.any()


def _filtered(
    fitted: Fitted, noise: Noise, values: Float[Array, " n"], dt: float, beside: Beside
) -> tuple[Whitened, Gaussian]:
    """Lanes run side by side, and are made longer until they overlap by more than the filter's
    memory, which is many samples where noise drowns a finely sampled series.
    """
    stepping = _stepping(fitted, values, dt, beside)
    system = System(fitted.curves, noise, fitted.sensor, dt, np.bool_(fitted.is_euler), fitted.rate)
    # A fit without the Kalman stage took the filter's gain as fixed.
    system = system._replace(shocks=fitted.stepping and fitted.shocks_at(dt), flow=fitted.flow)
    system = system._replace(held=(fitted.setting.drive or UNDRIVEN).held)
    if beside.times is not None:
        system = system._replace(exposure=fitted.exposure / dt)
    if fitted.swing:
        square = mean_square(np.diff(values)) - 2 * fitted.sensor.variance()
        system = system._replace(swing=fitted.swing._replace(square_speed=max(square, 0) / dt**2))
    longest = max(stepping.substeps * LOST_RATE / max(fitted.rate * dt, 1e-9), 1)
    bridge, scale = 0 if stepping.guided else BRIDGE, 1
    while True:
        lanes = Lanes(values, bridge, trail=True, scale=scale, beside=beside, longest=longest)
        found, last, is_seamless = _in_lanes(system, stepping, lanes, fitted.smooths)
        if is_seamless:
            return found, last
        scale *= 8


def sharpened(fitted: Fitted, values: Float[Array, " n"]) -> Float[Array, " n"]:
    if np.isnan(sharp := fitted.blur.undone(values, BRIDGE)).all():
        raise InputError(
            f"the data have no run long enough to undo the sensor's filter, which reaches over "
            f"{len(fitted.blur.taps)} samples"
        )
    return sharp


def through_blur(
    fitted: Fitted, noise: Noise, values: Float[Array, " n"], dt: float, beside: Beside
) -> tuple[Whitened, Gaussian]:
    """The filter runs on the samples without the blur; its forecasts are of those with it."""
    sharp, gain = sharpened(fitted, values), fitted.blur.taps[0]
    known, (found, last) = ~np.isnan(sharp), _filtered(fitted, noise, sharp, dt, beside)
    if fitted.blur.is_sharp:
        return found, last
    predicted = values[known] - (sharp[known] - found.predicted) / gain
    table = np.full((len(found), len(values)), np.nan)
    table[:, known] = found._replace(predicted=predicted, derivatives=found.derivatives * gain)
    return Whitened(*table[:, ~np.isnan(values)]), last


def _markov(curves: Any, values: Float[Array, " n"], dt: float) -> Whitened:
    before = np.concatenate([[np.nan], values[:-1]])
    predicted, sd = before + curves.drift(before) * dt, np.sqrt(curves.diffusion(before) * dt)
    found = Whitened(
        values, values * np.nan, predicted, (values - predicted) / sd, 1 / sd, values * np.nan
    )
    return pick(found, ~np.isnan(values))


_score = Program(scored_as_heavy)


def shocks_of(shocks: HeavyShocks, found: Whitened, values: Float[Array, " n"]) -> Scored:
    valid = np.flatnonzero(~np.isnan(values))
    fresh = np.diff(valid, prepend=0) > BRIDGE + 1
    flags = Flags(np.isfinite(found.errors), fresh, level_gaps(values[valid]), valid >= 0)
    given = found[3:5], flags
    # Padded in front, so that series of many lengths share a compiled program.
    padding = 2 ** max(len(valid).bit_length(), 10) - len(valid)
    given = jax.tree.map(lambda column: np.pad(column, (padding, 0))[None], given)
    with jax.enable_x64(True):
        *columns, last = jax.device_get(_score(stack([shocks]), *given))
    return Scored(*(column[..., 0, padding:] for column in columns), last)  # type: ignore[call-arg]


def _columns(fitted: Fitted, found: Whitened, values: Float[Array, " n"], dt: float) -> list[Array]:
    """`predicted`, `residuals`, `log_density` and `strength`."""
    with np.errstate(all="ignore"):
        log_density = Shocks().log_density(found.errors) + np.log(found.derivatives)
    columns = found.predicted, found.errors, log_density, np.ones_like(log_density)
    if shocks := fitted.shocks_at(dt):
        scored = shocks_of(shocks, found, values)
        strength, carried = np.exp(scored.log_variance / 2), scored.errors - scored.shocks
        residuals = shocks.as_normal(scored.shocks / strength)
        columns = found.predicted + carried / scored.derivatives, residuals, -scored.costs, strength
    return [np.where(np.isnan(found.errors), np.nan, column) for column in columns]


def states_of(fitted: Fitted, given: Samples, bound: Samples) -> States:
    """Of the two series from `Fitted.bound`."""
    fitted, series, stride = fitted.reading(bound, None)
    used = thinned(series, stride)
    values, beside = with_beside(used)
    if fitted.noise is None:
        found = _markov(fitted.curves, values, used.dt)
    else:
        found = through_blur(fitted, fitted.noise, values, used.dt, beside)[0]
    known = ~np.isnan(series.values)
    if stride > 1:
        known &= np.rint(series.times / series.dt) % stride == 0
    table = np.full((len(fields(States)), len(known)), np.nan)
    table[:, known] = found.x, found.y, *_columns(fitted, found, values, used.dt), found.velocity
    if fitted.setting.period:  # on the turn of each sample
        table[[0, 2]] += given.values - series.values
    states = States(*table)
    return states if fitted.setting.inertia else replace(states, velocity=None)
