"""The kicks that drive the noise: normal, or Student's t of a wandering strength.

Heavy shocks have unit variance over the long run. Time is counted in the steps of the fit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from .._base.archive import Node, array_at, number_at
from .._base.arrays import Array, Scalar, namespace
from .mixture import ABSENT, is_present

FREEDOM = (2.5, 60.0)
"""With fewer degrees a variance means little. With more, one wild sample would raise the strength
for a long time, and the law is as good as normal."""
VOLATILITIES, CARRIED = 2, 2
MOST_GAIN = 0.3
"""Of a log volatility. From 0.5 on, nearly normal shocks would have no variance."""
MOST_CARRY = 0.04
"""About what the heaviest shocks need. More would hide a noise of the wrong form."""


def earlier(values: Float[Array, " n"], lag: int) -> Float[Array, " n"]:
    """For each of the `values`, the one `lag` before it, or zero."""
    return namespace(values).pad(values, (lag, 0))[: len(values)]


class Shocks(NamedTuple):
    """Standard normal shocks, which have no parameter."""

    @property
    def is_heavy(self) -> bool:
        return False

    @property
    def size(self) -> int:
        return 0

    def log_density(self, residuals: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return -(residuals**2 + math.log(2 * math.pi)) / 2

    def as_normal(self, shocks: Float[Array, " n"]) -> Float[Array, " n"]:
        return shocks

    def free_mask(self) -> "Shocks":
        return self

    def confined(self, longest: Scalar) -> "Shocks":
        return self


class HeavyShocks(NamedTuple):
    """Student's t with ν degrees of freedom, whose log variance is a constant plus Σ_k s_k.

    Each log volatility s_k decays, and follows the score of the last shock t, as in Harvey's
    Beta-t-EGARCH:

        s_k ← φ_k s_k + κ_k ((ν + 1) t²/(ν + t²) − 1)

    That score is bounded, so no shock can make the strength run away.

    A large kick shows in two errors, since it falls somewhere within a step. The errors stay
    uncorrelated, but not in the weights that Student's t gives them, and that would bias θ. So a
    `carry` takes it up. It belongs to the errors alone, and has no part in a simulation.
    """

    tail: Scalar  # the logit of where 1/ν lies within its range
    log_times: Float[Array, " volatilities"]  # −1/log φ
    log_gains: Float[Array, " volatilities"]  # κ; ABSENT for one that there is not
    carry: Float[Array, " carried"]  # sets the `shares`

    @property
    def is_heavy(self) -> bool:
        return True

    @property
    def size(self) -> int:
        """The number of parameters, but for the carry."""
        return 1 + 2 * int(is_present(self.log_gains).sum())

    @property
    def wanders(self) -> bool:
        """Whether it has any log volatility."""
        return bool(is_present(self.log_gains).any())

    @property
    def freedom(self) -> Scalar:
        share = 1 / (1 + namespace(self).exp(-self.tail))
        return 1 / (share / FREEDOM[0] + (1 - share) / FREEDOM[1])

    @property
    def decays(self) -> Float[Array, " volatilities"]:
        return namespace(self).exp(-namespace(self).exp(-self.log_times))

    @property
    def gains(self) -> Float[Array, " volatilities"]:
        return namespace(self).exp(self.log_gains)

    @property
    def shares(self) -> Float[Array, " carried"]:
        """Of each of the last errors, in the median of the next."""
        return MOST_CARRY * namespace(self).tanh(self.carry)

    def covariance(self) -> Float[Array, "volatilities volatilities"]:
        """Of the log volatilities."""
        xp, nu = namespace(self), self.freedom
        together = xp.outer(self.gains, self.gains) / (1 - xp.outer(self.decays, self.decays))
        return 2 * nu / (nu + 3) * together

    def offset(self) -> Scalar:
        """The constant that makes the variance one, from three cumulants of the sum of the s_k."""
        xp, nu = namespace(self), self.freedom
        gains, decays = (xp.outer(a, xp.outer(a, a)) for a in (self.gains, self.decays))
        third = 8 * nu * (nu - 1) / ((nu + 3) * (nu + 5)) * (gains / (1 - decays)).sum()
        return -self.covariance().sum() / 2 - third / 6

    def in_steps_of(self, length: float) -> "HeavyShocks":
        """With time counted in steps of this `length`. The s_k keep their times and sizes."""
        moved = self._replace(log_times=self.log_times - math.log(length))
        log_gains = self.log_gains + np.log((1 - moved.decays**2) / (1 - self.decays**2)) / 2
        log_gains = np.minimum(log_gains, np.maximum(self.log_gains, math.log(MOST_GAIN)))
        return moved._replace(log_gains=np.where(is_present(self.log_gains), log_gains, ABSENT))

    def free_mask(self) -> "HeavyShocks":
        """True for each parameter that a fit may move."""
        return HeavyShocks(True, is_present(self.log_gains), is_present(self.log_gains), True)

    def confined(self, longest: Scalar) -> "HeavyShocks":
        """The nearest that a search may visit, with no s_k slower than `longest`."""
        xp = namespace(self, longest)
        gains = xp.clip(self.log_gains, -12, math.log(MOST_GAIN))
        return HeavyShocks(
            xp.clip(self.tail, -4, 4),
            xp.clip(self.log_times, 0, xp.log(longest)),
            xp.where(is_present(self.log_gains), gains, ABSENT),
            xp.clip(self.carry, -2, 2),
        )

    def rule(self) -> Callable[[list[Scalar], Scalar, Scalar], list[Scalar]]:
        """From the s_k, a squared shock of unit variance and whether it was seen, to the next.

        Its constants are scalars, which keeps a compiled loop small and fast.
        """
        xp, nu = namespace(self), self.freedom
        pairs = list(zip(self.decays, self.gains, strict=True))

        def advanced(log_volatilities: list[Scalar], square: Scalar, seen: Scalar) -> list[Scalar]:
            score = xp.where(seen, (nu + 1) * square / (nu - 2 + square) - 1, 0)
            return [
                decay * s + gain * score
                for s, (decay, gain) in zip(log_volatilities, pairs, strict=True)
            ]

        return advanced

    def log_density(
        self, squares: Float[Array, "*n"], log_variance: Float[Array, "*n"]
    ) -> Float[Array, "*n"]:
        xp, nu = namespace(self, squares), self.freedom
        log_gamma = special.gammaln if xp is np else jax.lax.lgamma
        constant = log_gamma((nu + 1) / 2) - log_gamma(nu / 2) - xp.log(math.pi * (nu - 2)) / 2
        tail = (nu + 1) * xp.log1p(squares * xp.exp(-log_variance) / (nu - 2))
        return constant - (log_variance + tail) / 2

    def as_normal(self, shocks: Float[Array, " n"]) -> Float[Array, " n"]:
        """The normal numbers of the same ranks as these `shocks` of unit variance."""
        nu = self.freedom
        beyond = special.stdtr(nu, -np.abs(shocks) * np.sqrt(nu / (nu - 2)))
        return -np.sign(shocks) * special.ndtri(np.maximum(beyond, 1e-300))

    def _to_node(self) -> Node:
        return self._asdict()

    @classmethod
    def _from_node(cls, node: Node) -> "HeavyShocks":
        times, gains = (array_at(node, key, VOLATILITIES) for key in ("log_times", "log_gains"))
        shocks = cls(number_at(node, "tail"), times, gains, array_at(node, "carry", CARRIED))
        if not np.abs(np.r_[shocks.tail, shocks.log_times, shocks.carry]).max() < 30 or not all(
            shocks.gains < 1
        ):
            raise ValueError("its shocks are impossible")
        return shocks


STEADY = HeavyShocks(0.0, np.zeros(VOLATILITIES), np.full(VOLATILITIES, ABSENT), np.zeros(CARRIED))
"""Heavy tails of a strength that does not wander."""
