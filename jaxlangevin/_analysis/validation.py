"""The statistics of a series beside those of a series simulated from a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .._base.errors import InputError, whole
from .._model.drive import Drive, between
from .._model.equation import Model
from .._model.sensor import SHARP, Blur, Sensor
from .._series.angles import on_turn, projected
from .._series.chunks import Samples
from .._series.lanes import with_beside
from .._series.pairs import apart
from .._series.series import as_series
from .._series.views import excerpt, in_one_array, joined, pieces, require_variation, thinned
from .series_checks import measure_memory
from .states import Fitted
from .statistics import autocorrelation, choose_kernel, density, resolution, total_variation

SHORTEST, LONGEST = 2**17, 2**20
"""The limits of a simulated series' length."""
MOST_INCREMENTS, LONGEST_LAG = 16, 2**15
ACF_MEMORIES = 5
FINER = 6
"""Simulated steps in a usual interval of uneven times."""
SEED_OFFSET = 2**80
"""Simulated data often have the default seed too, and shared random numbers would flatter a fit."""


class Agreement(NamedTuple):
    """One statistic on a grid `x`, of the data and of the model, and how far apart the two are."""

    x: np.ndarray
    data: np.ndarray
    model: np.ndarray
    distance: float


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """The one-point pdf, the increment pdfs by their lag in steps of `dt`, and the ACF.

    The distance of two pdfs is the share of probability that is misplaced, ½ ∫|p − q|. That of the
    ACFs is their largest difference. Chance alone leaves a distance, the more so in a short series.
    """

    pdf: Agreement
    increments: dict[int, Agreement]
    acf: Agreement
    dt: float
    name: str | None
    time_unit: str | None

    @property
    def distances(self) -> dict[str, float]:
        """Every distance, by name."""
        steps = {f"increments at lag {lag}": c.distance for lag, c in self.increments.items()}
        return {"pdf": self.pdf.distance, **steps, "acf": self.acf.distance}

    def __repr__(self) -> str:
        return f"Validation({', '.join(f'{k}: {v:.3f}' for k, v in self.distances.items())})"


def _values(series: Samples, lag: int) -> np.ndarray:
    """The increments over `lag` steps within a track; for lag 0, the samples."""
    parts = (p[lag:] - p[:-lag] for p in pieces(series, 2**17, lag, lag)) if lag else joined(series)
    return np.concatenate([part[~np.isnan(part)] for part in parts])


def _correlation(series: Samples, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """`autocorrelation`; of an angle, that of its place in the plane of the circle."""
    if not series.period:
        return autocorrelation(series, lags)
    sides = [projected(series, turn) for turn in (0.0, 0.25)]
    (first, pairs), (second, _) = (autocorrelation(side, lags) for side in sides)
    return np.average([first, second], 0, [np.nanvar(in_one_array(s)) for s in sides]), pairs


class Reference:
    """The statistics of the data, measured once, against which any simulation can be held."""

    def __init__(self, series: Samples, lags: tuple[int, ...], seam: float = 0.0) -> None:
        require_variation(series)
        self.seam, self.series = seam, excerpt(series, parts=8)
        memory = measure_memory(projected(self.series) if series.period else series)
        reach = ACF_MEMORIES * memory.time / series.dt
        series = self.series
        self.length = int(np.clip(series.samples, SHORTEST, SHORTEST if series.uneven else LONGEST))
        self.step = resolution(samples := self._wrapped(_values(series, 0)))
        self.level, self.densities = samples[len(samples) // 2], {}
        for lag in (0, *lags):
            if len(values := _values(series, lag)) < 2:
                raise InputError(f"the data have too few pairs of samples {lag} step(s) apart")
            values = values if lag else samples
            kernel = choose_kernel(values, self.step)
            self.densities[lag] = kernel, density(values, kernel)
        acf, pairs = _correlation(series, int(np.clip(reach, 10, LONGEST_LAG)))
        # The last lags of a short record, or of its longest track, rest on next to no pairs.
        self.lags = np.flatnonzero((pairs >= pairs[0] / 10) & np.isfinite(acf))
        self.acf = acf[self.lags]

    def _wrapped(self, x: np.ndarray) -> np.ndarray:
        period = self.series.period
        return on_turn(x, self.seam, period) if period else x

    def times(self) -> tuple[np.ndarray, np.ndarray]:
        """The data's samples, repeated for as long as need be: the row and the time of each."""
        x, (times, _) = with_beside(self.series)
        rows = np.resize(np.flatnonzero(~np.isnan(x)), self.length)
        if times is None:
            return rows, np.arange(self.length, dtype=float)
        spans = np.diff(times[rows], prepend=np.nan)
        spans = np.where(spans > 0, np.minimum(spans, 3 * np.nanquantile(spans, 0.99)), 1)
        return rows, np.cumsum(spans) - spans[0]

    def _path(self, model: Model, seed: int, progress: bool | None) -> np.ndarray:
        """At the data's own times and under their own forcings, repeated for as long as need be."""
        dt, drive = self.series.dt, model._drive
        if not self.series.uneven and not (drive and drive.names):
            return model.simulate(self.length, dt, seed, progress=progress)
        (rows, at), forcings = self.times(), with_beside(self.series)[1].drive
        fine = FINER if self.series.uneven else 1
        grid, given = np.arange(int(at[-1] * fine) + 2) / fine, None
        if drive and forcings is not None:  # the cycles too go in as measured, to keep their phases
            places, holds = np.interp(grid, at, np.arange(len(at))), drive.held
            columns = between(forcings[rows], places, holds).T
            given, zeros = {str(k): s for k, s in enumerate(columns)}, np.zeros(len(columns))
            given_drive = Drive(
                tuple(given), zeros, zeros + 1, (), 0.0, () if holds is None else (*holds,)
            )
            model = replace(model, _drive=given_drive)
        path = model.simulate(len(grid), dt / fine, seed, forcing=given, progress=progress)
        return np.interp(at, grid, path)

    def simulate(
        self,
        model: Model,
        noise_sd: float,
        seed: int,
        progress: bool | None = False,
        blur: Blur = SHARP,
    ) -> np.ndarray:
        """A path of `model`, as the data's sensor would have recorded it."""
        path = self._path(model, SEED_OFFSET + seed, progress)
        # The fitted noise includes that of the rounding, which is about to be added again.
        sensor = Sensor(math.sqrt(max(noise_sd**2 - self.step**2 / 12, 0)))
        path = blur.applied(sensor.record(path, np.random.default_rng([seed, 2])))
        if self.step:
            path = self.level + self.step * np.rint((path - self.level) / self.step)
        return path

    def compare(self, path: np.ndarray) -> Validation:
        """The data beside `path`, which has their step and no gaps."""
        dt, pdfs = self.series.dt, {}
        for lag, (kernel, data) in self.densities.items():
            model = density(path[lag:] - path[:-lag] if lag else self._wrapped(path), kernel)
            distance = total_variation(kernel.grid, data, model)
            pdfs[lag] = Agreement(kernel.grid, data, model, distance)
        acf = np.ones(len(self.lags))
        if np.ptp(path):
            twin = as_series(path, dt)
            twin.period = self.series.period
            acf = _correlation(twin, int(self.lags[-1]))[0][self.lags]
        both = Agreement(self.lags * dt, self.acf, acf, float(np.abs(acf - self.acf).max()))
        return Validation(pdfs.pop(0), pdfs, both, dt, self.series.name, self.series.time_unit)


def _read_lags(lags: Any) -> tuple[int, ...]:
    listed = np.ravel(np.asarray(lags, dtype=object))
    if not 0 < len(listed) <= MOST_INCREMENTS:
        raise InputError(f"lags must be 1 to {MOST_INCREMENTS} numbers of steps; got {len(listed)}")
    return tuple(dict.fromkeys(whole("each of lags", lag, 1, LONGEST_LAG) for lag in listed))


def validation_of(fitted: Fitted, series: Samples, lags: Any, seed: int) -> Validation:
    """Of a series beyond two million samples, eight stretches of that total are compared."""
    lags, seed = _read_lags(lags), whole("seed", seed, 0)
    reference = Reference(thinned(*fitted.series(series, None)), lags, fitted.setting.seam)
    fitted = fitted.reading(reference.series, None)[0]
    return reference.compare(
        reference.simulate(fitted.model, fitted.sensor.sd, seed, None, fitted.blur)
    )


class JointValidation(NamedTuple):
    """A `Validation` of `each` of two variables, by name; and their `cross`-correlation.

    That is of the first variable now with the second a time `x` later, and its distance is the
    largest difference.
    """

    each: dict[str, Validation]
    cross: Agreement

    @property
    def distances(self) -> dict[str, float]:
        """Every distance, by name."""
        marginal = {
            f"{name} {k}": d for name, v in self.each.items() for k, d in v.distances.items()
        }
        return marginal | {"cross-correlation": self.cross.distance}

    def __repr__(self) -> str:
        return f"JointValidation({', '.join(f'{k}: {v:.3f}' for k, v in self.distances.items())})"


def _cross_correlation(rows: np.ndarray, lags: int) -> np.ndarray:
    """From −lags to `lags`; NaN where no pair is that far apart."""
    x = (rows - np.nanmean(rows, axis=0)) / np.nanstd(rows, axis=0)
    waves = fft.rfft(
        [np.nan_to_num(x.T), ~np.isnan(x.T)], length := fft.next_fast_len(len(x) + lags)
    )
    products, pairs = fft.irfft(waves[:, 0].conj() * waves[:, 1], length)[
        :, np.arange(-lags, lags + 1)
    ]
    return products / np.where(pairs > 0.5, pairs, np.nan)


def joint_validation(
    series: Samples,
    names: tuple[str, ...],
    simulate: Callable[..., np.ndarray],
    lags: Any,
    seed: int,
) -> JointValidation:
    """`series` has the second variable beside it. `simulate` takes a length, a seed and times."""
    lags, seed, series = _read_lags(lags), whole("seed", seed, 0), excerpt(series, parts=8)
    references = [Reference(variable, lags) for variable in apart(series, names)]
    at = references[0].times()[1] if series.uneven else None
    path = simulate(references[0].length, SEED_OFFSET + seed, at)[0]
    each = (reference.compare(x) for reference, x in zip(references, path.T, strict=True))
    reach = int(max(reference.lags[-1] for reference in references))
    data = _cross_correlation(in_one_array(series, max(reach, 1), rows=True)[:, [0, -1]], reach)
    times, model = np.arange(-reach, reach + 1) * series.dt, _cross_correlation(path, reach)
    cross = Agreement(times, data, model, float(np.nanmax(np.abs(data - model))))
    return JointValidation(dict(zip(names, each, strict=True)), cross)
