"""The independent kicks that drive the noise."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array


class Shocks(NamedTuple):
    """Standard normal shocks, which have no parameter."""

    def log_density(self, residuals: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return -(residuals**2 + math.log(2 * math.pi)) / 2

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return rng.standard_normal(shape)
