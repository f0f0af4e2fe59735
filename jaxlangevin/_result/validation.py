"""The statistics of a series beside those of a series simulated from a fit."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._checks.acf import autocorrelation
from .._checks.density import choose_kernel, density, resolution, total_variation
from .._checks.of_series import measure_memory
from .._data.convert import as_series
from .._data.series import Series
from .._data.stream import excerpt, joined, pieces, thinned
from .._errors import InputError, whole
from .._model.equation import Model
from .._moments.compute import EXCERPT, require_variation
from .states import series_for

if TYPE_CHECKING:
    from .fit import Fit

SHORTEST, LONGEST = 2**17, 2**20
"""The limits of a simulated series' length."""
MOST_LAGS, LONGEST_LAG = 16, 2**15
ACF_MEMORIES = 5
OWN_SEEDS = 2**80
"""Simulated data often have the default seed too, and shared random numbers would flatter a fit."""


class Comparison(NamedTuple):
    """One statistic on a grid `x`, of the data and of the model, and how far apart the two are."""

    x: np.ndarray
    data: np.ndarray
    model: np.ndarray
    distance: float


class Validation(NamedTuple):
    """The one-point pdf, the increment pdfs by their lag in steps of `dt`, and the ACF.

    The distance of two pdfs is the share of probability that is misplaced, ½ ∫|p − q|. That of the
    ACFs is their largest difference. Chance alone leaves a distance, the more so in a short series.
    """

    pdf: Comparison
    increments: dict[int, Comparison]
    acf: Comparison
    dt: float
    name: str | None

    @property
    def distances(self) -> dict[str, float]:
        """Every distance, by name."""
        steps = {f"increments at lag {lag}": c.distance for lag, c in self.increments.items()}
        return {"pdf": self.pdf.distance, **steps, "acf": self.acf.distance}

    def __repr__(self) -> str:
        return f"Validation({', '.join(f'{k}: {v:.3f}' for k, v in self.distances.items())})"


def _values(series: Series, lag: int) -> np.ndarray:
    """The increments over `lag` steps within a track; for lag 0, the samples."""
    parts = (p[lag:] - p[:-lag] for p in pieces(series, 2**17, lag, lag)) if lag else joined(series)
    return np.concatenate([part[~np.isnan(part)] for part in parts])


class Reference:
    """The statistics of the data, measured once, against which any simulation can be held."""

    def __init__(self, series: Series, lags: tuple[int, ...]) -> None:
        require_variation(series)
        reach = ACF_MEMORIES * measure_memory(series).time / series.dt
        self.series = series = excerpt(series, EXCERPT, parts=8)
        self.length = int(np.clip(series.samples, SHORTEST, LONGEST))
        self.step = resolution(samples := _values(series, 0))
        self.level, self.densities = samples[len(samples) // 2], {}
        for lag in (0, *lags):
            if len(values := _values(series, lag)) < 2:
                raise InputError(f"the data have too few pairs of samples {lag} step(s) apart")
            kernel = choose_kernel(values, self.step)
            self.densities[lag] = kernel, density(values, kernel)
        acf, pairs = autocorrelation(series, int(np.clip(reach, 10, LONGEST_LAG)))
        # The last lags of a short record, or of its longest track, rest on next to no pairs.
        self.lags = np.flatnonzero((pairs >= pairs[0] / 10) & np.isfinite(acf))
        self.acf = acf[self.lags]

    def simulate(
        self, model: Model, noise_sd: float, seed: int, progress: bool | None = False
    ) -> np.ndarray:
        """A path of `model`, as the data's sensor would have recorded it."""
        path = model.simulate(self.length, self.series.dt, OWN_SEEDS + seed, progress=progress)
        # The fitted noise includes that of the rounding, which is about to be added again.
        if sd := math.sqrt(max(noise_sd**2 - self.step**2 / 12, 0)):
            path = path + sd * np.random.default_rng([seed, 2]).standard_normal(path.shape)
        if self.step:
            path = self.level + self.step * np.rint((path - self.level) / self.step)
        return path

    def compare(self, path: np.ndarray) -> Validation:
        """The data beside `path`, which has their step and no gaps."""
        dt, pdfs = self.series.dt, {}
        for lag, (kernel, data) in self.densities.items():
            model = density(path[lag:] - path[:-lag] if lag else path, kernel)
            distance = total_variation(kernel.grid, data, model)
            pdfs[lag] = Comparison(kernel.grid, data, model, distance)
        acf = np.ones(len(self.lags))
        if np.ptp(path):
            acf = autocorrelation(as_series(path, dt), int(self.lags[-1]))[0][self.lags]
        both = Comparison(self.lags * dt, self.acf, acf, float(np.abs(acf - self.acf).max()))
        return Validation(pdfs.pop(0), pdfs, both, dt, self.series.name)


def _read_lags(lags: Any) -> tuple[int, ...]:
    listed = np.ravel(np.asarray(lags, dtype=object))
    if not 0 < len(listed) <= MOST_LAGS:
        raise InputError(f"lags must be 1 to {MOST_LAGS} numbers of steps; got {len(listed)}")
    return tuple(dict.fromkeys(whole("each of lags", lag, 1, LONGEST_LAG) for lag in listed))


def _as_fitted(fit: "Fit", data: Any, dt: Any) -> Series:
    """`data`, thinned as the fit thinned them if they have the step that its input had."""
    stride = fit.options.get("stride", 1)
    try:
        series = as_series(data, dt)
    except InputError:
        if dt is not None:
            raise
        series = as_series(data, fit.dt / stride)
    if math.isclose(series.dt * stride, fit.dt, rel_tol=1e-6):
        series = thinned(series, stride)
    return series_for(fit, series, None)


def validate(fit: "Fit", data: Any, dt: Any, lags: Any, seed: int) -> Validation:
    """Of a series beyond two million samples, eight stretches of that total are compared."""
    lags, seed = _read_lags(lags), whole("seed", seed, 0)
    reference = Reference(_as_fitted(fit, data, dt), lags)
    return reference.compare(reference.simulate(fit.model, fit.noise_sd, seed, progress=None))
