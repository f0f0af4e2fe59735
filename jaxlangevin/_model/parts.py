"""All that a fit adjusts, as one pytree."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.trees import filled, layout_of
from .noise import Noise
from .sensor import Sensor
from .shocks import Shocks
from .splines import Splines


class Parts(NamedTuple):
    """A model on a `Basis`, with time in steps and x in spans of the knots.

    Saved fits hold these leaves flat and in this order.
    """

    noise: Noise
    sensor: Sensor
    splines: Splines
    shocks: Shocks = Shocks()

    @property
    def log_theta(self) -> Scalar:
        return self.noise.log_theta

    def at_log_theta(self, log_theta: Scalar) -> "Parts":
        return self._replace(noise=replace(self.noise, log_theta=log_theta))

    def retimed(self, theta: float, drift: float, amplitude: float) -> "Parts":
        """With θ, D1 and sqrt(D2) multiplied by these factors."""
        splines = Splines(self.splines.log_h - np.log(amplitude), self.splines.velocity * drift)
        return self.at_log_theta(self.log_theta + np.log(theta))._replace(splines=splines)

    def free(self, theta: bool, sensor: bool) -> "Parts":
        """A mark on each parameter that may move."""
        marks = filled(self, True).at_log_theta(theta)
        return marks._replace(sensor=filled(self.sensor, sensor))

    def reach(self) -> "Parts":
        """The longest move in one step: logarithms by about one, so that no start leaps a basin."""
        limits = filled(self, np.inf)
        return limits._replace(noise=filled(self.noise, 0.7), splines=Splines(2.0, np.inf))

    def theta_axis(self) -> Float[Array, " N"]:
        """The flat vector that picks log θ from another."""
        return layout_of(self).flatten(filled(self, 0.0).at_log_theta(1.0))
