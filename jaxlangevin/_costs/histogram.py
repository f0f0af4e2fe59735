"""Where a series lies on a basis, and how fast it moves.

Time is counted in steps, and each variable in the span of its knots.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, namespace
from .._model.basis import Basis
from .._model.plane import Box
from .._model.sensor import Sensor
from .._model.splines import Splines
from .._moments.plane import NodeSums

Rows = tuple[Float[Array, "m P"], Float[Array, "r P"]]
"""The terms of a surface's two penalties: on its low powers, and on what no polynomial holds."""


class Histogram(NamedTuple):
    """Q nodes with the basis laid out at each, and three rough scales of motion."""

    basis: Basis
    count: Scalar
    weights: Float[Array, " Q"]  # they sum to one
    h: Float[Array, "Q K-1"]  # the coefficients of h → its values at the nodes
    u: Float[Array, "Q K"]
    u_prime: Float[Array, "Q P-K+1"]  # also of each w, times its forcing's mean at the node
    x: Float[Array, " Q"]
    mean_square_second: Scalar  # the mean square of the second difference
    speed: Scalar  # the mean square of the increment, free of measurement noise
    move: Scalar  # the same with that noise, and over one step only

    @property
    def variables(self) -> int:
        return 1

    @property
    def order(self) -> int:
        return int(self.basis.order)

    @property
    def penalties(self) -> int:
        """Of the drift, of the diffusion, and of each response."""
        return 2 + self.basis.responses

    def variance(self, values: Float[Array, " Q"] | None = None) -> Scalar:
        """Of `values` at the nodes; by default of x, or of its place in the plane of a circle."""
        if values is None and self.basis.ring is not None:
            xp, angles = namespace(self), 2 * np.pi * self.x
            return (self.variance(xp.cos(angles)) + self.variance(xp.sin(angles))) / (
                2 * np.pi
            ) ** 2
        values = self.x if values is None else values
        return self.weights @ (values - self.weights @ values) ** 2

    def level(self, log_h: Float[Array, " K-1"]) -> Scalar:
        """About the mean of log h over the samples."""
        return self.weights @ self.h @ log_h

    def mean_square_h(self, splines: Splines) -> Scalar:
        """⟨h²⟩."""
        return self.weights @ (self.h @ splines.coefficients()[0]) ** 2

    def taylor_squared(self) -> Scalar:
        """Λ², which for a linear model is θ times the relaxation time; at least two steps each."""
        return namespace(self).clip(self.variance() / self.speed, 4.0, 1e12)

    def drift_square(self) -> Float[Array, "K K"]:
        """The quadratic form that takes the flat `velocity` to its mean square over the samples."""
        return self.u.T * self.weights @ self.u

    def noise_share(self, sensor: Sensor) -> float:
        """The part of the second differences' variance that is measurement noise."""
        return float(6 * sensor.variance() / self.mean_square_second)

    def sensor_with(self, share: float) -> Sensor:
        """The sensor that has this `noise_share`."""
        return Sensor((share * self.mean_square_second / 6) ** 0.5)

    def in_spans(self) -> Self:
        """With the knots running from 0 to 1."""
        return self._replace(basis=self.basis.in_spans())

    def rms_friction(self, splines: Splines) -> Scalar:
        """With inertia; at least that of a decay as slow as the record."""
        return (self.weights @ (self.h @ splines.friction) ** 2 + self.count**-2.0) ** 0.5

    def on_friction(self, values: Float[Array, "*n"]) -> Array:
        """Gains that are zero for any forcings."""
        return np.outer(np.eye(self.basis.responses)[-1], values * np.ones(self.h.shape[1]))


class PlaneHistogram(NamedTuple):
    """A histogram of Q nodes. The eight penalties are two for each component of the drift, and then
    two for each log h.

    Here the `velocity` weights the `modes` of the roughness, in which its penalty is diagonal.
    Among B-splines a stiff one would swamp the data's information in rounding.
    """

    box: Box
    count: Scalar
    weights: Float[Array, " Q"]
    x: Float[Array, "Q 2"]
    h: Float[Array, "Q H"]
    h_prime: Float[Array, "Q 2 H"]
    u: Float[Array, "Q U"]
    u_prime: Float[Array, "Q 2 U"]
    to_u: Float[Array, "U Q"]  # values at the nodes → the `velocity` that comes nearest
    modes: Float[Array, "U U"]  # a `velocity` times these is the coefficients of the B-splines
    means: NodeSums
    of_u: Rows
    of_h: Rows
    ito: Scalar  # 1 if the `velocity` is Itô's drift, and 0 if Stratonovich's

    @property
    def penalties(self) -> int:
        return 8

    @property
    def order(self) -> int:
        return 1

    @property
    def variables(self) -> int:
        return 2

    @property
    def mean_square_second(self) -> Float[Array, "2"]:
        return self.weights @ self.means.squares[:, 2]

    @property
    def square_steps(self) -> Float[Array, "2"]:
        return self.weights @ self.means.squares[:, 0]

    def variance(self, values: Float[Array, "Q m"] | None = None) -> Float[Array, " m"]:
        values = self.x if values is None else values
        return self.weights @ (values - (self.weights @ values)[None]) ** 2

    def level(self, log_h: Float[Array, "2 H"]) -> Float[Array, "2 1"]:
        return log_h @ (self.weights @ self.h)[:, None]

    def drift_square(self) -> Float[Array, "2*U 2*U"]:
        return np.kron(np.diag(1 / self.variance()), self.u.T * self.weights @ self.u)

    def noise_share(self, sensor: Sensor) -> float:
        """The larger of the two."""
        return float(np.max(6 * sensor.variance() / self.mean_square_second))

    def sensor_with(self, share: float) -> Sensor:
        return Sensor((share * self.mean_square_second / 6) ** 0.5)
