"""From a series to the moments that the estimator starts from: their knots, and any repairs."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.errors import InputError, interval
from .._moments.compute import moments_on
from .._moments.knots import Domain, choose_basis
from .._moments.moments import Moments, difference_kurtosis
from .._moments.setting import Setting
from .._search.on_moments import Data, require_windows
from .._series.chunks import Samples
from .._series.faults import SPIKE, Faults, Repairs, faults_of, repaired
from .._series.views import excerpt
from .._tuning import FEWEST_WINDOWS, HEAVY_KNOTS
from .cycles import shaped_drive, with_cycles
from .estimator import pilot_fit


def _occupied(series: Samples, bounds: Any) -> tuple[float, float] | None:
    """`bounds` less any part beyond the data, where cells would be wasted."""
    if bounds is None:
        return None
    (low, high), margin = interval("bounds", bounds), 1e-3 * (series.high - series.low)
    narrowed = max(low, series.low - margin), min(high, series.high + margin)
    return narrowed if narrowed[0] < narrowed[1] else (low, high)


def is_bounded(options: Mapping[str, Any]) -> bool:
    return options["bounds"] is not None or np.ndim(options["bins"]) > 0


def far_limits(moments: Moments) -> tuple[float, float]:
    """Beyond them, a sample is a gap to every likelihood."""
    room = moments.grid.span if moments.grid.ring is None else np.inf
    return moments.knots[0] - room, moments.knots[-1] + room


def _passed(
    series: Samples,
    samples: Samples,
    options: dict[str, Any],
    domain: Domain,
    progress: bool | None,
) -> Data:
    where = samples, options["bins"], _occupied(series, options["bounds"])
    moments = moments_on(choose_basis(*where, False, domain), series, progress)
    if (
        options["shocks"] != "normal"
        and not (is_bounded(options) or domain.seam is not None)
        and difference_kurtosis(moments) > HEAVY_KNOTS
    ):
        moments = moments_on(choose_basis(*where, True, domain), series, progress)
    return Data(moments, series, samples)


def _beyond_excerpt(faults: Faults, moments: Moments, samples: Samples) -> Faults:
    """With spikes, if the whole series has much heavier tails than the `samples` of it."""
    if samples.samples == moments.samples:
        return faults
    kurtosis = difference_kurtosis(moments_on(moments.grid, samples))
    is_spiked = difference_kurtosis(moments) > 1.2 * kurtosis
    return faults._replace(jump=2 * SPIKE) if is_spiked else faults


def with_shaped_cycles(data: Data, setting: Setting, progress: bool | None) -> tuple[Data, Setting]:
    """Anew, once pilot fits have found the shapes of any cycles."""
    if not setting.drive or not setting.drive.cycles:
        return data, setting
    assert data.series is not None and data.samples is not None
    drive = shaped_drive(setting.drive, data.moments.grid, data.samples, pilot_fit)
    series, samples = with_cycles(data.series, drive), with_cycles(data.samples, drive)
    moments = moments_on(data.moments.grid.under(drive), series, progress)
    return Data(moments, series, samples), setting._replace(drive=drive)


def first_pass(
    series: Samples,
    samples: Samples,
    options: dict[str, Any],
    domain: Domain,
    progress: bool | None,
) -> tuple[Data, Faults, Repairs | None]:
    """`samples` are the excerpt of `series`. Under normal shocks, faults are found and left."""
    passed, faults = _passed(series, samples, options, domain, progress), faults_of(samples)
    moments = passed[0]
    if is_bounded(options) and faults.low < moments.knots[0] and moments.knots[-1] < faults.high:
        faults = faults._replace(low=-np.inf, high=np.inf)  # as gaps they would only bias the fit
    if options["shocks"] != "normal" and (
        faults := faults or _beyond_excerpt(faults, moments, samples)
    ):
        with suppress(InputError):  # too little may be left, as of a series that mostly rests
            limits = (-np.inf, np.inf) if is_bounded(options) else far_limits(moments)
            clean, repairs = repaired(series, faults, *limits)
            again = _passed(clean, excerpt(clean), options, domain, progress)
            if moments.count >= FEWEST_WINDOWS:
                require_windows(again[0])
            return again, faults, repairs
    return passed, faults, None
