"""The hidden noise Y.

A noise is a linear readout of a normal state S with d entries, plus a white part. Everything else,
from the costs to the filters, the simulator and the search, asks it only for what `Noise` declares,
so a new noise is one subclass. Throughout, Ȳ is the mean of Y over a step.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, namespace
from .._base.trees import filled

LOG_THETA_RANGE = (math.log(0.02), math.log(1e7))
"""Beyond this range of log(θ/dt) the likelihood is flat."""


class StepLaw(NamedTuple):
    """The joint normal law of Ȳ and of S at the end of a step, given S at its start."""

    change: Float[Array, "d d"]  # E[S_end] − S_start = change · S_start; precise for a short step
    mean_gain: Float[Array, " d"]  # E[Ȳ] = mean_gain · S_start
    end_covariance: Float[Array, "d d"]
    mean_variance: Scalar
    covariance: Float[Array, " d"]  # of Ȳ with S_end
    tilt: Float[Array, " d"]  # E[∫ (s − ½) Y ds] = tilt · (S_end − S_start), with s from 0 to 1
    # Of two variables: the covariance of what the tilt leaves of that integral with (S_end, Ȳ).
    moment_covariance: Float[Array, "2 d+2"] | None = None


def part_spectrum(omega: Float[Array, "*n"], theta: Array, turns: Array) -> Float[Array, "*n"]:
    """Of the autocovariance ½ e^(−|t|/θ) cos(turns · t/θ)."""
    return theta / 2 * sum(1 / (1 + (omega * theta + side) ** 2) for side in (turns, -turns))


class Term(NamedTuple):
    """One part of a noise. Its `weight` is its share of the variance; if white, its spectrum."""

    theta: float  # 0 if white
    period: float  # infinite unless it oscillates
    weight: float

    @property
    def kind(self) -> str:
        return "white" if not self.theta else "ou" if math.isinf(self.period) else "oscillator"

    def spectrum(self, omega: Float[Array, "*n"]) -> Float[Array, "*n"]:
        turns = 2 * math.pi * self.theta / self.period
        return self.weight * (part_spectrum(omega, self.theta, turns) if self.theta else omega**0)


class Slots(NamedTuple):
    """In the state of a sum of parts: those for OU parts, and those for parts of either kind."""

    plain: int = 0
    turning: int = 0


@dataclass(frozen=True)
class Noise(ABC):
    """A stationary noise. Subclasses are pytrees of parameters.

    The state is scaled so that its entries are independent, each of variance ½, and the readout has
    unit length. So Var Y = ½.

    `log_theta` sets the scale of time. Any further field is a number of order one that is free of
    units, such as the logarithm of a ratio to θ.
    """

    log_theta: Scalar
    words: ClassVar[str] = "a hidden noise with variance 1/2 and the time scale θ"

    @abstractmethod
    def readout(self) -> Float[Array, " d"]:
        """Y = readout · S."""

    @abstractmethod
    def law(self, step: Scalar) -> StepLaw:
        """The exact law of a step of any length, in the unit of θ."""

    @abstractmethod
    def spectrum(self, omega: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """∫ Cov(Y(t), Y(0)) cos ωt dt over all t."""

    def stationary(self) -> Float[Array, "d d"]:
        """The covariance of S."""
        xp = namespace(self)
        return xp.eye(len(self.readout()), dtype=xp.asarray(self.log_theta).dtype) / 2

    def with_response(self, rate: Scalar) -> Float[Array, " d"]:
        """The covariance of S with the X of dX/dt = −rate · X + Y.

        It is the integral of e^(−rate·t) Cov(S(t), Y(0)). Here that is the midpoint rule in log t.
        """
        xp = namespace(self, rate)
        fast = 1 / (rate + xp.exp(-self.log_theta))
        times = fast * np.exp(np.arange(-9, 5, 0.5))
        change = jax.vmap(lambda t: self.law(t).change)(times) if xp is not np else None
        change = np.array([self.law(t).change for t in times]) if change is None else change
        weights = times * xp.exp(-rate * times) / 2
        return (
            weights.sum() * self.readout() + xp.tensordot(weights, change, 1) @ self.readout()
        ) / 2

    def terms(self) -> list[Term]:
        """Its parts, the one with `log_theta` first. By default it is listed as one."""
        return [Term(math.exp(self.log_theta), math.inf, 1.0)]

    def components(self) -> list["Noise"]:
        """One for each variable."""
        return [self]

    @property
    def slots(self) -> Slots:
        """The smallest of the states that filters are compiled for, which holds it."""
        return Slots()

    def narrowed(self, slots: Slots) -> "Noise":
        """The same noise, with a state of these `slots`."""
        return self

    def white(self) -> Scalar:
        """The spectrum of the white part."""
        return 0.0

    def free_mask(self) -> Self:
        """True for each parameter that a fit may move."""
        return filled(self, True)

    def ordered(self) -> "Noise":
        """The same noise, with `log_theta` that of the part that a fit names as its θ."""
        return self

    def euler_law(self, step: Scalar) -> StepLaw:
        """The law of an Euler step, which only one OU noise takes."""
        return self.law(step)

    def confined(self) -> Self:
        """The nearest noise within the range that a search may visit, with time in steps."""
        return replace(self, log_theta=namespace(self).clip(self.log_theta, *LOG_THETA_RANGE))

    def variogram(self, lags: int) -> Float[Array, " lags+1"]:
        """γ_0, then γ_0 − γ_k for k = 1…`lags`, with γ the autocovariance of Ȳ over unit steps.

        With Φ = I + change, g = mean_gain and P = Cov S: γ_k = g Φ^(k−1) (Φ P g + covariance).
        The differences are summed from small terms, so they stay precise when θ is many steps.
        """
        xp, law = namespace(self), self.law(1.0)
        spread = self.stationary() @ law.mean_gain
        gains = [law.mean_gain]
        for _ in range(lags - 1):
            gains.append(gains[-1] + gains[-1] @ law.change)
        later = xp.stack(gains)
        lost = xp.tri(lags, dtype=later.dtype) @ later @ (law.change @ spread)
        whole = law.mean_gain @ spread
        return law.mean_variance + xp.concatenate([whole[None], -later @ law.covariance - lost])


def _remainder(r: Scalar, order: int) -> Scalar:
    """Σ_k (−r)^k / (k + order)!, which is e^−r less its first terms, free of cancellation."""
    xp = namespace(r)
    small, large = xp.minimum(r, 0.5), xp.maximum(r, 0.5)
    series: Scalar = 0.0
    for k in range(11, -1, -1):
        series = 1 / math.factorial(k + order) - small * series
    closed = xp.exp(-large)
    for k in range(order):
        closed = (1 / math.factorial(k) - closed) / large
    return xp.where(r < 0.5, series, closed)


def _scalar_law(entries: StepLaw) -> StepLaw:
    """The law of a state with one entry."""
    xp = namespace(entries)
    ranks = StepLaw(2, 1, 2, 0, 1, 1)
    return jax.tree.map(lambda entry, rank: xp.reshape(entry, (1,) * rank), entries, ranks)


def ou_entries(r: Float[Array, "*parts"]) -> StepLaw:
    """Of OU noises, each over a step of r times its θ. They stay precise as r → 0 and r → ∞."""
    xp = namespace(r)
    change, third = xp.expm1(-r), _remainder(r, 3)
    gain, second = -change / r, 0.5 - r * third
    return StepLaw(
        change=change,
        mean_gain=gain,
        end_covariance=-xp.expm1(-2 * r) / 2,
        mean_variance=r * (second * (1 + gain) / 2 - third),
        covariance=r * gain**2 / 2,
        tilt=(second / 2 - third) / gain,
    )


def euler_entries(r: Float[Array, "*parts"]) -> StepLaw:
    """The same for Y ← Y − r Y + sqrt(r) N, where X feels the Y at the start."""
    return StepLaw(-r, 1 + 0 * r, r, 0 * r, 0 * r, 0 * r)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OrnsteinUhlenbeck(Noise):
    """dY = −Y/θ dt + sqrt(1/θ) dW."""

    words = "a hidden Ornstein-Uhlenbeck noise with variance 1/2 and correlation time θ"

    def readout(self) -> Float[Array, "1"]:
        return namespace(self).ones_like(self.log_theta)[None]

    def spectrum(self, omega: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return part_spectrum(omega, namespace(self, omega).exp(self.log_theta), 0.0)

    def with_response(self, rate: Scalar) -> Float[Array, "1"]:
        return self.readout() / (2 * (rate + namespace(self).exp(-self.log_theta)))

    def law(self, step: Scalar) -> StepLaw:
        return _scalar_law(ou_entries(step * namespace(self, step).exp(-self.log_theta)))

    def euler_law(self, step: Scalar) -> StepLaw:
        return _scalar_law(euler_entries(step * namespace(self, step).exp(-self.log_theta)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class White(Noise):
    """White noise in Stratonovich's sense, with no state. Its spectrum is θ, which is held."""

    words = "white noise"

    def readout(self) -> Float[Array, "0"]:
        return namespace(self).zeros(0)

    def white(self) -> Scalar:
        return namespace(self).exp(self.log_theta)

    def spectrum(self, omega: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return self.white() + 0 * omega

    def with_response(self, rate: Scalar) -> Float[Array, "0"]:
        return self.readout()

    def terms(self) -> list[Term]:
        return [Term(0.0, math.inf, float(self.white()))]

    def free_mask(self) -> Self:
        return filled(self, False)

    def law(self, step: Scalar) -> StepLaw:
        row, square = self.readout(), self.stationary()
        return StepLaw(square, row, square, self.white() / step, row, row)
