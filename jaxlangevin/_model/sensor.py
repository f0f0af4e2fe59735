"""What lies between X and its samples."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, namespace


class Sensor(NamedTuple):
    """White normal noise on each sample. `sd` is in the unit of x, and its sign means nothing."""

    sd: Scalar

    def variance(self, slope: Scalar = 1.0) -> Scalar:
        """What it adds to a measurement of a state that has this `slope` against x."""
        return (self.sd * slope) ** 2

    def variogram(self, square_slope: Scalar, lags: int) -> Float[Array, " lags+1"]:
        """What it adds to `Noise.variogram`: 2ν to γ_0 and −ν to γ_1, with ν = σ²⟨h²⟩."""
        nu = self.variance() * square_slope
        return nu * namespace(nu).asarray([2, 3] + [2] * (lags - 1), dtype=nu.dtype)

    def record(self, x: Float[Array, "*n"], rng: np.random.Generator) -> Float[Array, "*n"]:
        """Samples of the path `x`."""
        return x + self.sd * rng.standard_normal(x.shape) if self.sd else x
