"""The hidden noise over one step, exactly.

Y obeys dY = −Y/θ dt + sqrt(1/θ) dW, so Var Y = ½. Throughout, r is the step over θ, and Ȳ is the
mean of Y over the step.
"""

import math
from typing import NamedTuple

from .._arrays import AnyArray, namespace


class HiddenStep(NamedTuple):
    """The joint normal law of (Ȳ, Y at the end) given Y at the start."""

    decay: AnyArray  # E[Y_end] / Y_start
    mean_gain: AnyArray  # E[Ȳ] / Y_start
    end_variance: AnyArray
    mean_variance: AnyArray
    covariance: AnyArray
    tilt: AnyArray  # E[∫ (s − ½) Y ds] / (Y_end − Y_start), with s from 0 to 1


def _remainder(r: AnyArray, order: int) -> AnyArray:
    """Σ_k (−r)^k / (k + order)!, which is e^−r less its first terms, free of cancellation."""
    xp = namespace(r)
    small, large = xp.minimum(r, 0.5), xp.maximum(r, 0.5)
    series: AnyArray = 0.0
    for k in range(11, -1, -1):
        series = 1 / math.factorial(k + order) - small * series
    closed = xp.exp(-large)
    for k in range(order):
        closed = (1 / math.factorial(k) - closed) / large
    return xp.where(r < 0.5, series, closed)


def hidden_step(r: AnyArray) -> HiddenStep:
    """The law of one step. Every entry keeps its relative precision as r → 0 and r → ∞."""
    xp = namespace(r)
    gain = -xp.expm1(-r) / r
    third = _remainder(r, 3)
    second = 0.5 - r * third
    return HiddenStep(
        decay=xp.exp(-r),
        mean_gain=gain,
        end_variance=-xp.expm1(-2 * r) / 2,
        mean_variance=r * (second * (1 + gain) / 2 - third),
        covariance=r * gain**2 / 2,
        tilt=(second / 2 - third) / gain,
    )
