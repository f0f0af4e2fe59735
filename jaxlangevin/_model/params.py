"""All that a fit adjusts, as one pytree."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.trees import filled, layout_of
from .basis import Basis
from .mixture import padded
from .noise import Noise, White
from .sensor import FILTER_TERMS, Sensor
from .shocks import HeavyShocks, Shocks
from .splines import ItoCurves, SplineCurves, Splines, ito_curves


class Params(NamedTuple):
    """A model on a `Basis`, with time in steps and x in spans of the knots.

    Only a search under a `Constraint` has the last: the parameters of the formulas that give the
    splines.
    """

    noise: Noise
    sensor: Sensor
    splines: Splines
    shocks: Shocks | HeavyShocks = Shocks()
    formula: Float[Array, " P"] = None

    @property
    def log_theta(self) -> Scalar:
        return self.noise.log_theta

    def at_log_theta(self, log_theta: Scalar) -> "Params":
        return self._replace(noise=replace(self.noise, log_theta=log_theta))

    def by_theta(self) -> list["Params"]:
        """The same model once for each θ that a result names, with that as its `log_theta`."""
        return [self]

    def in_slots(self) -> "Params":
        """The same normal model in the layout that all forms share, and so their programs too."""
        terms = np.zeros(FILTER_TERMS) if self.sensor.filter is None else self.sensor.filter
        return Params(padded(self.noise), Sensor(self.sensor.sd, terms), self.splines)

    def retimed(self, theta: float, drift: float, amplitude: float) -> "Params":
        """With θ, D1 and sqrt(D2) multiplied by these factors."""
        splines = jax.tree.map(lambda part: part * drift, self.splines)
        splines = splines._replace(log_h=self.splines.log_h - np.log(amplitude))
        return self.at_log_theta(self.log_theta + np.log(theta))._replace(splines=splines)

    def free(self, theta: bool, sensor: bool) -> "Params":
        """A mark on each parameter that may move."""
        noise, terms = self.noise.free_mask(), jax.tree.map(lambda a: a != 0, self.sensor.filter)
        free_mask = self.of_curves()._replace(
            noise=noise, sensor=Sensor(sensor, terms), shocks=self.shocks.free_mask()
        )
        return free_mask.at_log_theta(theta and noise.log_theta)

    def of_curves(self) -> "Params":
        """A mark on each parameter of the curves."""
        splines, formula = filled((self.splines, self.formula), True)
        return filled(self, False)._replace(splines=splines, formula=formula)

    def curves(self, basis: Basis, dt: Scalar, returning: bool = True) -> SplineCurves | ItoCurves:
        """D1 and D2 at sampling step `dt`; under white noise alone, those of the Markov model."""
        curves = self.splines.curves(basis, dt, returning)
        return (
            ito_curves(curves, self.noise.white() * dt) if isinstance(self.noise, White) else curves
        )

    def max_step(self) -> "Params":
        """The longest move in one step: logarithms by about one, so that no start leaps a basin."""
        sensor = Sensor(np.inf, filled(self.sensor.filter, 0.7))
        splines = filled(self.splines, np.inf)._replace(log_h=2.0)
        formula = filled(self.formula, np.inf)
        return filled(self, 0.7)._replace(sensor=sensor, splines=splines, formula=formula)

    def level_axis(self) -> Float[Array, " N"]:
        """The flat move that multiplies D2 by e, and leaves D1."""
        return layout_of(self).flatten(filled(self, 0.0)._replace(splines=Splines(-0.5, 0.0)))

    def theta_axis(self) -> Float[Array, " N"]:
        """The flat vector that picks log θ from another."""
        return layout_of(self).flatten(filled(self, 0.0).at_log_theta(1.0))
