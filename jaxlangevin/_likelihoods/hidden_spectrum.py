"""The spectrum of the hidden noise, as the data show it. Time is counted in steps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._model.noise import Term
from .._model.sensor import SensorResponse


class Spectrum(NamedTuple):
    """That of the hidden noise over a step, as the data show it under some curves."""

    omega: Float[Array, " B"]
    counts: Float[Array, " B"]  # of the frequencies in each band
    levels: Float[Array, " B"]
    response: SensorResponse
    of_sensor: Float[Array, " B"]  # what measurement noise of unit variance adds

    def of_part(self, term: Term) -> Float[Array, " B"]:
        """What it adds for each unit of its weight."""
        hidden = term._replace(weight=1.0).spectrum(self.response.aliases)
        return (self.response.weights * hidden).sum(axis=0)

    def cost(self, model: Float[Array, " B"]) -> float:
        """Whittle's negative log-likelihood of the spectrum `model`."""
        return float(self.counts @ (self.levels / model + np.log(model)) / 2)

    def smoothed(self) -> Float[Array, " B"]:
        window = np.array([1, 2, 3, 2, 1])
        weights = np.convolve(self.counts, window)[2:-2]
        return np.exp(np.convolve(self.counts * np.log(self.levels), window)[2:-2] / weights)
