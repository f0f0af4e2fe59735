"""The straight curves from which the searches of one variable start."""

from itertools import combinations_with_replacement

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, namespace
from .._model.noise import OrnsteinUhlenbeck
from .._model.params import Params
from .._model.sensor import Sensor
from .._model.splines import Splines
from .histogram import Histogram


class StraightCurves:
    """Of the first order."""

    def __init__(self, nodes: Histogram) -> None:
        self.nodes = nodes

    def relaxing(self, rate: float) -> Splines:
        """The plainest curves that have a decay of this rate."""
        none = np.zeros((self.nodes.basis.responses, self.nodes.h.shape[1]))
        return Splines(np.zeros(self.nodes.h.shape[1]), rate * self.restoring(), none)

    def linear_beside(self, splines: Splines, rate: float) -> Splines:
        """With a decay of this rate, and no other drift: u = −rate · H, for the h of `splines`."""
        big_h = self.nodes.basis.integral @ np.exp(splines.log_h - splines.log_h.mean())
        velocity = rate * (self.nodes.weights @ self.nodes.u @ big_h - big_h)
        return self.relaxing(0.0)._replace(log_h=splines.log_h, velocity=velocity)

    def straight(self, rates: Float[Array, " n"]) -> list[Splines]:
        """The plainest curves for a grid of `rates`."""
        curves = [self.relaxing(rate) for rate in rates]
        return curves if self.nodes.basis.responses else [c._replace(gains=None) for c in curves]

    def unswung(self, products: Float[Array, "B P P"]) -> Float[Array, " P"]:
        """Coefficients whose z has the noise's own spectrum at the highest frequencies."""
        return np.concatenate(self.relaxing(0.0).coefficients())

    def ringing(self, omega: float, sensor: Sensor) -> list[Splines]:
        """Straight curves, if it has any, that ring at ω under a noise whose spectrum is 1."""
        return []

    def restoring(self) -> Float[Array, " K"]:
        """The `velocity` of a drift that leads back to the mean at the rate 1."""
        sites, ring = self.nodes.basis.sites, self.nodes.basis.ring
        if ring is None:
            return self.nodes.weights @ self.nodes.x - sites
        mean = np.angle(self.nodes.weights @ np.exp(2j * np.pi * self.nodes.x))
        return np.linalg.lstsq(ring, np.sin(mean - 2 * np.pi * sites), rcond=None)[0] / (2 * np.pi)

    def linear_start(self, steps: Float[Array, "*batch"], noise_share: float = 0.0) -> Params:
        """The linear model with θ = `steps` that roughly has the scales of the series."""
        nodes = self.nodes
        xp, size, forcings = namespace(nodes, steps), nodes.h.shape[1], nodes.basis.forcings
        steps = xp.asarray(steps, dtype=nodes.weights.dtype)
        rate = xp.minimum(steps / nodes.taylor_squared(), 1.5)  # at 2 the trapezoid rule breaks
        diffusion = nodes.mean_square_second * (1 - noise_share) * (1 + steps) ** 2 / steps
        splines = Splines(
            log_h=xp.repeat(-xp.log(diffusion)[..., None] / 2, size, axis=-1),
            velocity=xp.tensordot(rate, self.restoring(), 0),
            gains=xp.zeros((*steps.shape, forcings, size)) if forcings else None,
        )
        sensor = jax.tree.map(lambda a: a * xp.ones_like(steps), nodes.sensor_with(noise_share))
        return Params(OrnsteinUhlenbeck(xp.log(steps)), sensor, splines)


class InertialCurves(StraightCurves):
    def relaxing(self, rate: float) -> Splines:
        return super().relaxing(0.0)._replace(gains=self.nodes.on_friction(rate))

    def linear_beside(self, splines: Splines, rate: float) -> Splines:
        return self.relaxing(rate)

    def straight(self, rates: Float[Array, " n"]) -> list[Splines]:
        """Overdamped, with two of every other rate."""
        pairs = combinations_with_replacement(rates[::2], 2)
        return [self.relaxing(a + b)._replace(velocity=a * b * self.restoring()) for a, b in pairs]

    def unswung(self, products: Float[Array, "B P P"]) -> Float[Array, " P"]:
        """A resonance and its harmonics reach up there, so this is the fit of least squares."""
        c = super().unswung(products)
        total = products.sum(axis=0)
        of_u = slice(self.nodes.h.shape[1], None)
        c[of_u] = np.linalg.lstsq(total[of_u, of_u], -total[of_u] @ c, rcond=1e-12)[0]
        return c

    def ringing(self, omega: float, sensor: Sensor) -> list[Splines]:
        variance = max(self.nodes.variance() - sensor.variance(), self.nodes.variance() / 20)
        log_h, _, gains = self.relaxing(friction := omega / 5)
        log_h = log_h - np.log(2 * friction * omega**2 * variance) / 2
        return [Splines(log_h, omega**2 * self.restoring(), gains)]

    def linear_start(self, steps: Float[Array, "*batch"], noise_share: float = 0.0) -> Params:
        """It is critically damped."""
        xp, start = namespace(self.nodes, steps), super().linear_start(steps, noise_share)
        steps, stiffness = xp.exp(start.log_theta), 1 / self.nodes.taylor_squared()
        diffusion = 2 * self.nodes.mean_square_second * (1 - noise_share) * (1 + 0.75 / steps)
        splines = Splines(
            0 * start.splines.log_h - xp.log(diffusion)[..., None] / 2,
            xp.tensordot(stiffness + 0 * steps, self.restoring(), 0),
            xp.tensordot(2 * stiffness**0.5 + 0 * steps, self.nodes.on_friction(1.0), 0),
        )
        return start._replace(splines=splines)
