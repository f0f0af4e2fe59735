"""The result of an estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from .._arrays import AnyArray
from .._checks.finding import Finding
from .._model.equation import Model
from .forecast import Forecast, forecast
from .source import Source
from .states import States, states
from .summary import as_html, as_text
from .uncertainty import Band, Uncertainty, normal_quantile

if TYPE_CHECKING:
    from .validation import Validation


class Alternative(NamedTuple):
    """Another minimum. `gap` is the log-likelihood by which it is worse; negative, better."""

    theta: float
    gap: float


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, with what is known of its errors. Everything is in the units of the data.

    `theta` is 0 for the Markov method. `noise_sd` is the standard deviation of the measurement
    noise, 0 if none was fitted. `options` are the arguments of the call; `details` are what the
    method chose or measured on the way.
    """

    method: str
    scheme: str
    theta: float
    noise_sd: float
    dt: float
    alternatives: tuple[Alternative, ...]
    findings: tuple[Finding, ...]
    source: Source
    options: Mapping[str, Any]
    details: Mapping[str, Any]
    _curves: Any  # a pytree with `drift` and `diffusion` methods, for NumPy and JAX arrays
    _uncertainty: Uncertainty

    @property
    def samples(self) -> int:
        """The number of valid samples."""
        return self.source.samples

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of x that was fitted. Beyond it the curves are extrapolated."""
        return float(self.source.edges[0]), float(self.source.edges[-1])

    def drift(self, x: Any) -> np.ndarray:
        """D1 at `x`."""
        return np.asarray(self._curves.drift(np.asarray(x, dtype=float)))[()]

    def diffusion(self, x: Any) -> np.ndarray:
        """D2 at `x`."""
        return np.asarray(self._curves.diffusion(np.asarray(x, dtype=float)))[()]

    @cached_property
    def model(self) -> Model:
        """The equation, without the measurement noise, ready to simulate."""
        return model_of(self._curves, self.theta, self.scheme, self.source.median)

    def theta_interval(self, level: float = 0.95) -> tuple[float, float]:
        """(low, high) from the profile likelihood; 0 or inf where the data set no limit."""
        return self._uncertainty.theta_interval(normal_quantile(level))

    def drift_band(self, x: Any, level: float = 0.95) -> Band:
        """(low, high) for D1 at each `x` alone, the uncertainty of θ included."""
        return _band(self._uncertainty.drift_band, x, level)

    def diffusion_band(self, x: Any, level: float = 0.95) -> Band:
        """(low, high) for D2 at each `x` alone, the uncertainty of θ included."""
        return _band(self._uncertainty.diffusion_band, x, level)

    def states(self, data: Any, dt: Any = None) -> States:
        """The denoised X, the hidden Y and the residuals of `data` under this model.

        A bare array is taken to have the step of the series that was fitted, unless `dt` is given.
        """
        return states(self, data, dt)

    def forecast(
        self, data: Any, steps: int, *, dt: Any = None, paths: int = 1000, seed: int = 0
    ) -> Forecast:
        """An ensemble of the next `steps` measurements after the last sample of `data`."""
        return forecast(self, data, dt, steps, paths, seed)

    def validate(
        self, data: Any, dt: Any = None, *, lags: Any = (1,), seed: int = 0
    ) -> "Validation":
        """The pdf, increment pdfs at `lags` steps and ACF of `data`, beside a simulation's."""
        from .validation import validate

        return validate(self, data, dt, lags, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to `path`, which `load` opens again."""
        from .._output.saved import save

        save(self, path)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def model_of(curves: Any, theta: float, scheme: str, start: float) -> Model:
    """Curves go in as arguments, so that all fits of one shape share one compiled simulator."""
    drift, diffusion = (Partial(f, curves) for f in (type(curves).drift, type(curves).diffusion))
    return Model(drift, diffusion, theta, scheme=scheme, start=start)


def _band(band: Callable[[np.ndarray, float], Band], x: AnyArray, level: float) -> Band:
    x = np.asarray(x, dtype=float)
    low, high = band(x.ravel(), normal_quantile(level))
    return low.reshape(x.shape)[()], high.reshape(x.shape)[()]
