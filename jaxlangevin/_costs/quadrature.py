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
from .._model.params import Params
from .._model.sensor import Sensor
from .._model.splines import Splines
from .._moments.features import node_sums
from .._moments.moments import ORDER, Moments
from .._series.lanes import Beside


class Quadrature(NamedTuple):
    """A histogram of Q nodes with the basis laid out at each, and two rough scales of motion."""

    basis: Basis
    count: Scalar
    weights: Float[Array, " Q"]  # they sum to one
    h: Float[Array, "Q K-1"]  # the coefficients of h → its values at the nodes
    u: Float[Array, "Q K"]
    u_slope: Float[Array, "Q P-K+1"]  # also of each w, times its forcing's mean at the node
    x: Float[Array, " Q"]
    bend: Scalar  # the mean square of the second difference
    speed: Scalar  # the mean square of the increment, free of measurement noise

    def in_spans(self) -> "Quadrature":
        """With the knots running from 0 to 1."""
        knots = (self.basis.knots - self.basis.knots[0]) / self.basis.span
        return self._replace(basis=self.basis._replace(knots=knots))

    def variance(self, values: Float[Array, " Q"] | None = None) -> Scalar:
        """Of `values` at the nodes; by default of x, or of its place in the plane of a circle."""
        if values is None and self.basis.ring is not None:
            xp, angles = namespace(self), 2 * np.pi * self.x
            return (self.variance(xp.cos(angles)) + self.variance(xp.sin(angles))) / (
                2 * np.pi
            ) ** 2
        values = self.x if values is None else values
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
        if self.basis.ring is None:
            of_h = self.variance(self.u @ self.basis.integral @ h)
        else:
            of_h = self.variance() * self.square_slope(splines)
        return (self.variance(self.u @ u[: self.u.shape[1]]) / of_h) ** 0.5

    def flow(self, splines: Splines) -> Scalar:
        """The mean of dH/dt, which only a circle lets differ from zero."""
        u = splines.coefficients()[1][: self.u.shape[1]]
        return 0.0 if self.basis.ring is None else self.weights @ self.u @ u

    def restoring(self) -> Float[Array, " K"]:
        """The `velocity` of a drift that leads back to the mean at the rate 1."""
        sites, ring = self.basis.sites, self.basis.ring
        if ring is None:
            return self.weights @ self.x - sites
        mean = np.angle(self.weights @ np.exp(2j * np.pi * self.x))
        return np.linalg.lstsq(ring, np.sin(mean - 2 * np.pi * sites), rcond=None)[0] / (2 * np.pi)

    @property
    def penalties(self) -> int:
        """Of the drift, of the diffusion, and of each response."""
        return 2 + self.basis.forcings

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
    ) -> Params:
        """The linear model with θ = `steps` that roughly has the scales of the series."""
        xp, size = namespace(self, steps), self.h.shape[1]
        steps = xp.asarray(steps, dtype=self.weights.dtype)
        rate = xp.minimum(steps / self.taylor_squared(), 1.5)  # at 2 the trapezoid rule breaks
        diffusion = self.bend * (1 - noise_share) * (1 + steps) ** 2 / steps
        splines = Splines(
            log_h=xp.repeat(-xp.log(diffusion)[..., None] / 2, size, axis=-1),
            velocity=xp.tensordot(rate, self.restoring(), 0),
            gains=xp.zeros((*steps.shape, self.basis.forcings, size))
            if self.basis.forcings
            else None,
        )
        sensor = jax.tree.map(lambda a: a * xp.ones_like(steps), self.sensor_with(noise_share))
        return Params(OrnsteinUhlenbeck(xp.log(steps)), sensor, splines)


def _occupancy(
    basis: Basis,
    sums: Float[Array, "C nodes 2+F"],
    bend: Scalar,
    short: Scalar,
    long: Scalar,
    lag: int = ORDER + 1,
) -> Quadrature:
    """From `node_sums`, and the mean squares of the increments over one step and over `lag`."""
    xp, counts = namespace(basis, sums), sums[..., 0]
    means = sums[..., 1:] / xp.where(counts > 0, counts, 1)[..., None]
    values, slope, curvature = basis.design(means[..., 0])
    forcings = means.reshape(len(values), -1)[:, 1:].T
    of_w = (curvature @ basis.integral * s[:, None] for s in forcings)
    u_slope = xp.concatenate([basis.of_u(slope), *of_w], axis=1)
    # Measurement noise adds the same to both. The floor is for a series that is nothing else.
    speed = xp.maximum((long - short) / (lag**2 - 1), 1e-3 * short / ORDER**2)
    weights, h, x = counts.ravel() / counts.sum(), slope @ basis.integral, values @ basis.sites
    return Quadrature(basis, counts.sum(), weights, h, basis.of_u(values), u_slope, x, bend, speed)


def quadrature_of_moments(
    moments: Moments, scheme: str = "continuous", spectra: bool = False
) -> Quadrature:
    """The histogram is of the samples at which `scheme`, or the `spectra`, take the Jacobian."""
    xp, size = namespace(moments), moments.grid.integral.shape[1]
    histogram = moments.histogram[SCHEMES.index(scheme)]
    if spectra and moments.spectra:
        histogram = moments.spectra.histogram
    # With H(x) = x and u = 0, the hidden noise is the increment itself.
    products = moments.products[0, :, :, :size, :size].sum(axis=(2, 3)) / moments.count
    across = xp.arange(1, ORDER + 2, dtype=products.dtype)
    squares = products[0, 0], products[-1, -1], across @ products @ across
    sums = histogram[..., :2]
    if moments.drive is not None:  # its sums are over the samples of the first histogram
        counts = moments.histogram[0, ..., :1]
        share = histogram[..., :1] / xp.where(counts > 0, counts, 1)
        sums = xp.concatenate([sums, moments.drive * share], axis=-1)
    return _occupancy(moments.grid, sums, *squares)


def quadrature_of_samples(basis: Basis, x: Float[Array, " n"], beside: Beside) -> Quadrature:
    """`x` is in the user's units, and NaN at gaps."""
    known = ~np.isnan(x)
    sums = node_sums(basis, x[known], *([] if beside.drive is None else beside.drive[known].T))
    steps = np.diff(x) / basis.span
    if beside.times is not None:  # the speeds over steps of about the usual length
        spans = np.diff(beside.times)
        steps = np.where((spans > 0.4) & (spans < 2.5), steps / spans, np.nan)

    def square(moves: Float[Array, " m"]) -> float:
        return np.nansum(moves**2) / max(np.count_nonzero(~np.isnan(moves)), 1)

    for lag in range(ORDER + 1, 1, -1):  # the longest that the tracks hold
        if long := square(np.convolve(steps, np.ones(lag), "valid")):
            break
    return _occupancy(basis, sums, square(np.diff(steps)), square(steps), long, lag)
