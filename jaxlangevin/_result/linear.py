"""The linear model dX/dt = −(X − X*)/α + sqrt(β) Y, and the result of estimating it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial
from scipy.special import exprel

from .._arrays import AnyArray
from .._model.equation import Model


def linear_acf(lag: AnyArray, alpha: float, theta: float) -> np.ndarray:
    """(α e^(−t/α) − θ e^(−t/θ))/(α − θ), in a form that also holds at α = θ."""
    slow, fast, t = max(alpha, theta), min(alpha, theta), np.abs(np.asarray(lag, dtype=float))
    return np.exp(-t / slow) * (1 + t / slow * exprel(t / slow - t / fast))


def _line(slope: float, root: float, level: float, x: AnyArray) -> AnyArray:
    return level + slope * (x - root)


class Branch(NamedTuple):
    """One linear model. Swapping α and θ, with β adjusted, gives the same process."""

    alpha: float
    theta: float
    beta: float
    fixed_point: float

    @property
    def model(self) -> Model:
        """The equation, ready to simulate."""
        drift = Partial(_line, -1 / self.alpha, self.fixed_point, 0.0)
        return Model(drift, Partial(_line, 0.0, 0.0, self.beta), self.theta, start=self.fixed_point)


def time_scales(correlation_length: float, taylor_length: float) -> tuple[float, float]:
    """L/2 ± sqrt(L²/4 − Λ²), the larger first; L/2 for both where the root is not real."""
    half = correlation_length / 2
    if taylor_length >= half:
        return half, half
    slow = half + math.sqrt(half**2 - taylor_length**2)
    return slow, taylor_length**2 / slow


def branches(slow: float, fast: float, variance: float, mean: float) -> tuple[Branch, Branch]:
    """Both models with these time scales, the smaller θ first. β = 2 (α + θ) Var/(α² θ)."""
    first, second = (
        Branch(alpha, theta, 2 * (alpha + theta) * variance / (alpha**2 * theta), mean)
        for alpha, theta in ((slow, fast), (fast, slow))
    )
    return first, second


@dataclass(frozen=True, repr=False, eq=False)
class LinearEstimate:
    """The ACF, its two lengths, and the two linear models that have them.

    `acf` is given at the times `lags`, out to where its integral ends. Λ comes from the parabola
    `taylor_height` · (1 − ½ (t/Λ)²) through lags 1 to `taylor_lags`. `branches` has the smaller θ
    first; the ACF cannot choose between them. `notes` say what not to take at face value.
    """

    correlation_length: float
    taylor_length: float
    variance: float
    mean: float
    branches: tuple[Branch, Branch]
    lags: np.ndarray
    acf: np.ndarray
    taylor_lags: int
    taylor_height: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        head = (
            f"L = {self.correlation_length:.4g}, Λ = {self.taylor_length:.4g} (lags 1 to "
            f"{self.taylor_lags}), variance = {self.variance:.4g}, mean = {self.mean:.4g}"
        )
        models = (f"α = {b.alpha:.4g}, θ = {b.theta:.4g}, β = {b.beta:.4g}" for b in self.branches)
        both = [f"branch {k}: {text}" for k, text in enumerate(models)]
        return "\n".join([head, *both, *(f"note: {note}" for note in self.notes)])
