"""Where a series lies on a basis and how fast it moves: all that the prior and the starts need.

Time is counted in steps, and x in spans of the knots.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, namespace
from .._model.basis import Basis
from .._model.equation import SCHEMES
from .._model.noise import OrnsteinUhlenbeck
from .._model.parts import Parts
from .._model.sensor import Sensor
from .._model.splines import Splines
from .._moments.moments import ORDER, Moments
from .._moments.spectra import histogram_of


class Occupancy(NamedTuple):
    """A histogram of Q nodes with the basis laid out at each, and two rough scales of motion."""

    basis: Basis
    count: Scalar
    weights: Float[Array, " Q"]  # they sum to one
    h: Float[Array, "Q K-1"]  # the coefficients of h → its values at the nodes
    u: Float[Array, "Q K"]
    u_slope: Float[Array, "Q K"]
    bend: Scalar  # the mean square of the second difference
    speed: Scalar  # the mean square of the increment, free of measurement noise

    def in_spans(self) -> "Occupancy":
        """With the knots running from 0 to 1."""
        knots = (self.basis.knots - self.basis.knots[0]) / self.basis.span
        return self._replace(basis=self.basis._replace(knots=knots))

    def variance(self, values: Float[Array, " Q"] | None = None) -> Scalar:
        """Of `values` at the nodes; by default, of x."""
        values = self.u @ self.basis.sites if values is None else values
        return self.weights @ (values - self.weights @ values) ** 2

    def taylor_squared(self) -> Scalar:
        """Λ², which for a linear model is θ times the relaxation time; at least two steps each."""
        return namespace(self).clip(self.variance() / self.speed, 4.0, 1e12)

    def square_slope(self, splines: Splines) -> Scalar:
        """⟨h²⟩."""
        return self.weights @ (self.h @ splines.coefficients()[0]) ** 2

    def rate(self, splines: Splines) -> float:
        """How far the drift relaxes in one step: the root mean square of u′/h, about |D1′| dt."""
        (h, u), used = splines.coefficients(), self.weights > 0
        return float(np.sqrt(self.weights[used] @ ((self.u_slope @ u) / (self.h @ h))[used] ** 2))

    def recovery(self, splines: Splines) -> Scalar:
        """The rate of the linear drift that is as strong: the spread of u over that of H."""
        h, u = splines.coefficients()
        return (self.variance(self.u @ u) / self.variance(self.u @ self.basis.integral @ h)) ** 0.5

    def noise_share(self, sensor: Sensor) -> float:
        """The part of the second differences' variance that is measurement noise."""
        return float(6 * sensor.variance() / self.bend)

    def sensor_with(self, share: float) -> Sensor:
        """The sensor that has this `noise_share`."""
        return Sensor((share * self.bend / 6) ** 0.5)

    def linear_start(
        self,
        steps: Float[Array, "*batch"],
        noise_share: float = 0.0,
    ) -> Parts:
        """The linear model with θ = `steps` that roughly has the scales of the series."""
        xp, sites = namespace(self, steps), self.basis.sites
        steps = xp.asarray(steps, dtype=self.weights.dtype)
        rate = xp.minimum(steps / self.taylor_squared(), 1.5)  # at 2 the trapezoid rule breaks
        diffusion = self.bend * (1 - noise_share) * (1 + steps) ** 2 / steps
        splines = Splines(
            log_h=xp.repeat(-xp.log(diffusion)[..., None] / 2, self.h.shape[1], axis=-1),
            velocity=xp.tensordot(rate, self.weights @ self.u @ sites - sites, 0),
        )
        sensor = jax.tree.map(lambda a: a * xp.ones_like(steps), self.sensor_with(noise_share))
        return Parts(OrnsteinUhlenbeck(xp.log(steps)), sensor, splines)


def _occupancy(
    basis: Basis,
    counts: Float[Array, "C nodes"],
    places: Float[Array, "C nodes"],
    bend: Scalar,
    short: Scalar,
    long: Scalar,
) -> Occupancy:
    """`short` and `long` are the mean squares of the increments over 1 and ORDER + 1 steps."""
    xp, count = namespace(basis, counts), counts.sum()
    u, slope = basis.design(places / xp.maximum(counts, 1))
    # Measurement noise adds the same to both. The floor is for a series that is nothing else.
    speed = xp.maximum((long - short) / ((ORDER + 1) ** 2 - 1), 1e-3 * short / ORDER**2)
    weights = counts.ravel() / count
    return Occupancy(basis, count, weights, slope @ basis.integral, u, slope, bend, speed)


def occupancy_of_moments(
    moments: Moments, scheme: str = "continuous", spectra: bool = False
) -> Occupancy:
    """The histogram is of the samples at which `scheme`, or the `spectra`, take the Jacobian."""
    xp, size = namespace(moments), moments.grid.integral.shape[1]
    histogram = moments.histogram[SCHEMES.index(scheme)]
    if spectra and moments.spectra:
        histogram = moments.spectra.histogram
    # With H(x) = x and u = 0, the hidden noise is the increment itself.
    products = moments.products[0, :, :, :size, :size].sum(axis=(2, 3)) / moments.count
    across = xp.arange(1, ORDER + 2, dtype=products.dtype)
    squares = products[0, 0], products[-1, -1], across @ products @ across
    return _occupancy(moments.grid, histogram[..., 0], histogram[..., 1], *squares)


def occupancy_of_samples(basis: Basis, x: Float[Array, " n"]) -> Occupancy:
    """`x` is in the user's units, and NaN at gaps."""
    counts, places = np.moveaxis(histogram_of(basis, x[~np.isnan(x)]), -1, 0)
    steps = np.diff(x) / basis.span
    moves = np.diff(steps), steps, np.convolve(steps, np.ones(ORDER + 1), "valid")
    squares = (np.nansum(d**2) / max(np.count_nonzero(~np.isnan(d)), 1) for d in moves)
    return _occupancy(basis, counts, places, *squares)
