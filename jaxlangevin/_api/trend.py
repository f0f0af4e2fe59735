"""`fit_trend`: whether a system recovers more slowly than it did."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._analysis.trend_checks import FEWEST_SAMPLES, doubts_of, trend_findings, unfit_status
from .._base.errors import InputError, positive
from .._base.progress import progress_bar
from .._base.tracing import require_numbers
from .._base.trees import pick, put
from .._estimate.trend import PLACES, Trends, design_of, trends_of
from .._moments.setting import read_periods
from .._results.trend import Trend
from .._search.choices import read_noise
from .._series.records import Records
from .._solve.lbfgs import Status
from .._uncertainty.hypothesis import normal_parameter

GROUP = 2**20
"""The samples that are fitted at once."""


def _places(records: Records, control: Any) -> np.ndarray:
    places = records.times if control is None else records.beside(control, "control")
    if len(places) < FEWEST_SAMPLES:
        raise InputError(
            f"a trend needs {FEWEST_SAMPLES} samples, and a record has {len(places)}"
            + "; time is the last axis of an array" * bool(records.axes.shape)
        )
    if not np.ptp(places):
        raise InputError("the control is constant")
    return places


def fit_trend(
    data: Any,
    dt: Any = None,
    *,
    control: Any = None,
    cycle: Any = None,
    noise: bool | float | None = None,
    theta_start: float | None = None,
    progress: bool | None = None,
) -> Trend:
    """The level, the recovery rate, θ and the intensity as smooth curves, from one likelihood.

    Args:
        data: One record, in any form that `fit` takes. Or many: a list, a table's columns, an array
            with time as its last axis, or an xarray field, also in Dask chunks.
        dt: The step, unless the data carry their own times.
        control: A measured cause, with a value for each time. It takes the place of the time.
        cycle: The period of a season of unknown shape, or several.
        noise: Whether to fit white measurement noise, or its known standard deviation.
        theta_start: About θ at the start. By default θ is the shorter of the two time scales there.
        progress: Show a progress bar. By default, only for long work on a terminal.

    Returns:
        The curves with their bands, and the test of the rate's change.

    Raises:
        InputError: The data or an option cannot be used. Of many records, one that cannot be
            fitted only gets a status.
    """
    require_numbers(dt, cycle, noise, theta_start, what="fit_trend")
    records, noise = Records(data, dt), read_noise(noise)
    places, count = _places(records, control), math.prod(records.axes.shape)
    step = np.ptp(records.times) / (len(places) - 1)  # the mean one, which is the unit of the fit
    periods = [period / step for period in read_periods(cycle, records.axis)]
    theta = None if theta_start is None else positive("theta_start", theta_start) / step
    s = 2 * (places - places.min()) / np.ptp(places) - 1
    design = design_of(records.times / step, s, periods)

    curves, numbers = np.full((2, count, 4, len(PLACES)), np.nan), np.full((5, count), np.nan)
    found = Trends(*curves, *numbers, None)  # type: ignore[call-arg]
    status, samples, doubts = np.full(count, "", "U20"), np.zeros(count, int), []
    with progress_bar("trend", progress, count, "records") as bar:
        done = 0
        for values in records.groups(GROUP):
            rows, done = done + np.arange(len(values)), done + len(values)
            status[rows], samples[rows] = [*map(unfit_status, values)], np.isfinite(values).sum(1)
            if (is_fit := status[rows] == "").any():
                some = trends_of(values[is_fit], *design, noise, theta)
                put(found, rows[is_fit], some._replace(residuals=None))
                for k, row in enumerate(np.flatnonzero(is_fit)):
                    one = pick(some, k)
                    rates, converged = np.exp(one.curves[0]), one.status == Status.CONVERGED
                    doubts.append(doubts_of(values[row], one.residuals, rates, converged))
                    status[rows[row]] = [*doubts[-1], "converged"][0]
            bar.update(len(values))
    if not doubts:
        raise InputError(f"no record can be fitted; their status is {', '.join(np.unique(status))}")

    found.curves[:, :3] += np.log(step) * np.array([[-1], [1], [-1]])
    shaped, is_single = records.axes.shaped, not records.axes.shape
    return Trend(
        change=normal_parameter(shaped(found.change), shaped(found.change_error)),
        p_value=shaped(ndtr(found.root)),
        status=shaped(status),
        noise_sd=shaped(found.noise_sd),
        samples=shaped(samples),
        span=(float(places.min()), float(places.max())),
        dt=records.axis.dt,
        findings=trend_findings(doubts, is_single),
        _curves=shaped(found.curves),
        _errors=shaped(found.errors),
        _axes=records.axes,
        _along="time" if control is None else "control",
        _name=None if records.name is None else str(records.name),
        _time_unit=records.axis.time_unit,
        _notes=records.axis.notes,
        _record=(places, values[0]) if is_single else None,
    )
