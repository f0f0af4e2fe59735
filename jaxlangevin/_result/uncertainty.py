"""Intervals and bands from the profile likelihood of θ."""

from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._errors import InputError, positive
from .._model.splines import THETA, Grid, bases, coefficients, spline_curves, unflatten

Band = tuple[np.ndarray, np.ndarray]
SUBDIVISIONS = 12


class Uncertainty(Protocol):
    """What a method knows of its errors. `z` is the normal quantile of the level."""

    def theta_interval(self, z: float) -> tuple[float, float]: ...

    def drift_band(self, x: np.ndarray, z: float) -> Band: ...

    def diffusion_band(self, x: np.ndarray, z: float) -> Band: ...


def normal_quantile(level: Any) -> float:
    """The z within which a standard normal falls with probability `level`."""
    if positive("level", level) >= 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


class Ridge(NamedTuple):
    """One basin of the likelihood, in flat parameters."""

    points: np.ndarray  # (M, N): the best curves for each θ, in rising order of θ
    roots: np.ndarray  # (M,): sqrt(2 Δ log-likelihood) at each
    centre: np.ndarray  # (N,)
    covariance: np.ndarray  # (N, N), if the model holds
    sandwich: np.ndarray  # (N, N), whether it holds or not


def widening(covariance: np.ndarray, sandwich: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """How many times wider the sandwich makes the error of a quantity; never narrower."""
    plain, robust = (((gradient @ c) * gradient).sum(axis=-1) for c in (covariance, sandwich))
    return np.sqrt(np.maximum(robust / plain, 1))


def _between(values: np.ndarray) -> np.ndarray:
    """Straight lines between the rows of `values`."""
    share = (np.arange(SUBDIVISIONS) / SUBDIVISIONS).reshape(-1, *[1] * (values.ndim - 1))
    lines = values[:-1, None] + share * np.diff(values, axis=0)[:, None]
    return np.concatenate([lines.reshape(-1, *values.shape[1:]), values[-1:]])


def _within(roots: np.ndarray, z: float) -> np.ndarray:
    """Fractional indices of `roots`, dense over the stretch in which they are below `z`."""
    inside = np.flatnonzero(roots <= z)
    ends = []
    for index, beyond in ((inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1)):
        closed = 0 <= beyond < len(roots)
        share = (z - roots[index]) / (roots[beyond] - roots[index]) if closed else 0.0
        ends.append(index + share * (beyond - index))
    return _between(np.array([ends[0], *inside, ends[1]]))


def _at(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The rows of `values` at fractional `indices`."""
    below = np.clip(indices.astype(int), 0, max(len(values) - 2, 0))
    share = (indices - below).reshape(-1, *[1] * (values.ndim - 1))
    return values[below] * (1 - share) + values[np.minimum(below + 1, len(values) - 1)] * share


class ProfileUncertainty(NamedTuple):
    """The fitted basin first, then any that fits about as well. Results span them all."""

    grid: Grid
    dt: float
    ridges: tuple[Ridge, ...]

    def theta_interval(self, z: float) -> tuple[float, float]:
        ends = []
        for points, roots, centre, covariance, sandwich in self.ridges:
            limit = z * widening(covariance, sandwich, np.eye(len(centre))[THETA])
            low, high = np.exp(_at(points[:, THETA], _within(roots, limit)[[0, -1]])) * self.dt
            ends += [low if roots[0] > limit else 0.0, high if roots[-1] > limit else np.inf]
        return float(min(ends)), float(max(ends))

    def drift_band(self, x: np.ndarray, z: float) -> Band:
        return self._band(x, z, drift=True)

    def diffusion_band(self, x: np.ndarray, z: float) -> Band:
        with np.errstate(over="ignore"):
            low, high = np.exp(self._band(x, z, drift=False))
        return low, high

    def _value(self, point: np.ndarray, x: np.ndarray, drift: bool) -> np.ndarray:
        curves = spline_curves(self.grid, unflatten(point), self.dt)
        return curves.drift(x) if drift else np.log(curves.diffusion(x))

    def _gradient(self, point: np.ndarray, x: np.ndarray, drift: bool) -> np.ndarray:
        """The derivative of `_value` in the flat parameters."""
        parameters = unflatten(point)
        (h_rows, u_rows), (h, u) = bases(self.grid, x), coefficients(parameters)
        of_log_h = h_rows * h / (h_rows @ h)[:, None]
        if not drift:
            return np.pad(-2 * of_log_h, ((0, 0), (2, len(u))))
        unit = (self.grid.span / self.dt / (h_rows @ h))[:, None]
        shared = unit * (u_rows @ u)[:, None] * (1 / len(h) - of_log_h)
        own = unit * u_rows * np.exp(parameters.log_h.mean())
        return np.pad(np.hstack([shared, own]), ((0, 0), (2, 0)))

    def _band(self, x: np.ndarray, z: float, drift: bool) -> Band:
        """The extremes of a curve's value over the likelihood-ratio region.

        At a θ whose root is ζ, the other parameters have sqrt(z² − ζ²) standard errors to spend.
        """
        lows, highs = [], []
        for points, roots, centre, covariance, sandwich in self.ridges:
            gradient = self._gradient(centre, x, drift)
            with_theta = gradient @ covariance[THETA]
            held = ((gradient @ covariance) * gradient).sum(axis=1)
            error = np.sqrt(np.maximum(held - with_theta**2 / covariance[THETA, THETA], 0))
            indices = _within(roots, z)
            with np.errstate(all="ignore"):
                path = _at(np.array([self._value(p, x, drift) for p in points]), indices)
            room = np.sqrt(np.maximum(z**2 - _at(roots, indices) ** 2, 0))[:, None] * error
            middle, wider = self._value(centre, x, drift), widening(covariance, sandwich, gradient)
            lows.append(middle + wider * (np.fmin.reduce(path - room) - middle))
            highs.append(middle + wider * (np.fmax.reduce(path + room) - middle))
        return np.min(lows, axis=0), np.max(highs, axis=0)
