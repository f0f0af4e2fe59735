"""Where two variables lie and how fast they move: what a `Quadrature` is to one.

Time is counted in steps, and each variable in its span of the box.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag
from scipy.special import chdtri

from .._base.arrays import Array, Scalar, namespace
from .._base.trees import filled, layout_of
from .._model.pair import induced_drift
from .._model.params import Params
from .._model.plane import (
    GRADIENT,
    Box,
    Plane,
    by_region,
    design,
    modes,
    monomials,
    node_centres,
    roughness,
)
from .._model.plane_curves import PlaneCurves, plane_curves
from .._model.sensor import Sensor
from .._model.splines import Splines
from .._moments.plane import NodeSums
from .._tuning import CHANCE, PLANE_DEPARTURES, PLANE_STIFFNESS, REJECTION, TRIFLE
from .quadrature import Differences

Rows = tuple[Float[Array, "m P"], Float[Array, "r P"]]
"""The terms of a surface's two penalties: on its low powers, and on what no polynomial holds."""


def orthonormal(columns: Float[Array, "Q m"], weights: Float[Array, " Q"]) -> Float[Array, "Q m"]:
    """Over the samples, each to those before it."""
    upper: Array = np.linalg.qr(columns * (weights + 1e-14)[:, None] ** 0.5, mode="r")
    return np.linalg.solve(upper.T, columns.T).T


def _low_powers(t: Array, weights: Array, free: int, degree: int) -> Float[Array, "m Q"]:
    """From values at the nodes, to their terms above the degree `free` and up to this `degree`."""
    powers = orthonormal(monomials(t - weights @ t, degree), weights).T * weights
    return powers[(free + 1) * (free + 2) // 2 :]


def nearest_spline(
    splines: Float[Array, "Q P"], weights: Float[Array, " Q"], rough: Float[Array, "m P"]
) -> Float[Array, "P Q"]:
    """From values at the nodes, to the coefficients that come nearest.

    The root of the `weights` gives rare places a say. Where there are no data, the surface is the
    least `rough`.
    """
    weighted = splines.T * weights**0.5 / (weights**0.5).sum()
    ridge = 1e-9 * rough.T @ rough + 1e-15 * np.eye(len(weighted))
    return np.linalg.solve(weighted @ splines + ridge, weighted)


class PlaneQuadrature(NamedTuple):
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

    penalties, departures = 8, PLANE_DEPARTURES  # type: ignore[misc]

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

    def noise_share(self, sensor: Sensor) -> float:
        """The larger of the two."""
        return float(np.max(6 * sensor.variance() / self.mean_square_second))

    def sensor_with(self, share: float) -> Sensor:
        return Sensor((share * self.mean_square_second / 6) ** 0.5)

    def allows(self, sensor: Sensor) -> bool:
        """Whether each part of the plane is as rough as this sensor's noise alone would make it."""
        counts, differences = (
            by_region(self.weights * self.count * values)
            for values in (1.0, self.means.squares[:, 2].T)
        )
        least = counts - CHANCE * np.sqrt(4 * counts)  # second differences overlap
        return bool(np.all(TRIFLE * differences >= 6 * sensor.variance()[:, None] * least))

    def curves(self, splines: Splines) -> PlaneCurves:
        h = namespace(splines).exp(splines.log_h)
        return plane_curves(splines.velocity @ self.modes, h, self.ito)

    def couplings(self, params: Params, covariance: Callable[[], Float[Array, "N N"]]) -> int:
        """By the entries beside the diagonal of the drift's mean matrix."""
        layout = layout_of(params)
        crossed = Splines(0.0, np.eye(2)[:, :, None] * self.mean_gradients()[::-1])
        rows = layout.flatten(filled(params, 0.0)._replace(splines=crossed))
        variances = ((rows @ covariance()) * rows).sum(axis=1)
        return int(np.sum((rows @ layout.flatten(params)) ** 2 > chdtri(1, REJECTION) * variances))

    def variance(self, values: Float[Array, "Q m"] | None = None) -> Float[Array, " m"]:
        values = self.x if values is None else values
        return self.weights @ (values - (self.weights @ values)[None]) ** 2

    def mean_gradients(self) -> Float[Array, "2 U"]:
        """Its transpose takes the `velocity` to the drift's matrix, as a mean over the samples."""
        return namespace(self).tensordot(self.weights, self.u_prime, 1)

    def as_read(self, params: Any) -> Float[Array, "2 U"]:
        """The `velocity` of the readings, of which the second has moved on by the delay τ.

        To first order that is D1 + τ (PA − AP) D1, with the drift's matrix A and P = diag(0, 1).
        """
        velocity = params.splines.velocity
        commutator = velocity @ self.mean_gradients().T * np.array([[0, -1], [1, 0]])
        return velocity + params.noise.delay * commutator @ velocity

    def coefficients(self, params: Params) -> tuple[Float[Array, "2 H"], Float[Array, "2 U"]]:
        """Of the B-splines in each h, and in each u = h D1."""
        xp, log_h, velocity = namespace(self, params), params.splines.log_h, self.as_read(params)
        h, derivatives = self.h @ xp.exp(log_h).T, (self.h_prime @ xp.exp(log_h).T).swapaxes(1, 2)
        drift = self.u @ velocity.T - self.ito * induced_drift(h, derivatives, params.noise)  # type: ignore[arg-type]
        return xp.exp(log_h), (self.to_u @ (h * drift)).T @ self.modes

    def derivatives(
        self, h: Float[Array, "2 H"], u: Float[Array, "2 U"]
    ) -> tuple[Float[Array, "Q 2"], Float[Array, "Q 2 2"]]:
        """At each node, z moves with the step's end by diag(first) − second/2; and with its start
        by −diag(first) − second/2.
        """
        xp, means = namespace(self, h), self.means
        of_h = (means.h_moved * h[None, :, None]).sum(axis=3)
        return means.h @ h.T, xp.swapaxes(means.u_prime @ u.T, 1, 2) - of_h

    def level(self, log_h: Float[Array, "2 H"]) -> Float[Array, "2 1"]:
        return log_h @ (self.weights @ self.h)[:, None]

    def scales(self, splines: Splines) -> list[Scalar]:
        """As for one variable, a drift's roughness counts against its spread."""
        spreads = self.variance(self.u @ splines.velocity.T) + self.variance() / self.count**2
        return [*(spreads[k] ** 0.5 for k in (0, 0, 1, 1)), *4 * [1.0]]

    def differences(
        self, splines: Splines, scales: list[Scalar], like: Splines | None = None
    ) -> Differences:
        curves = (splines.velocity, self.of_u), (splines.log_h, self.of_h)
        differences = (
            rows @ coefficients[k] for coefficients, both in curves for k in (0, 1) for rows in both
        )
        return tuple(terms / scale for terms, scale in zip(differences, scales, strict=True))

    def difference_rows(self) -> list[Float[Array, "m 2*U"]]:
        return [block_diag(*2 * [np.vstack(rows)]) for rows in (self.of_u, self.of_h)]

    def penalised(self, penalties: Bool[Array, " W"]) -> Splines:
        return Splines(penalties[-1], penalties[0])

    def smoothed(self, old: Splines, move: Splines) -> Splines:
        return Splines(old.log_h + np.clip(move.log_h, -1, 1), old.velocity + move.velocity)

    def drift_square(self) -> Float[Array, "2*U 2*U"]:
        return np.kron(np.diag(1 / self.variance()), self.u.T * self.weights @ self.u)

    def jacobians(self, splines: Splines) -> Float[Array, "Q 2 2"]:
        """Of the drift."""
        return (self.u_prime @ splines.velocity.T).swapaxes(1, 2)

    def rate(self, splines: Splines) -> float:
        """How far the drift relaxes or turns in one step: the RMS of its largest eigenvalue."""
        (a, b), (c, d) = self.jacobians(splines).transpose(1, 2, 0)
        root = np.sqrt((a - d) ** 2 / 4 + b * c + 0j)
        largest = np.maximum(np.abs((a + d) / 2 + root), np.abs((a + d) / 2 - root))
        return float(np.sqrt(self.weights @ largest**2))

    def biased(self, splines: Splines) -> list[Splines]:
        """In the sizes of each drift and each D2."""
        rows = np.eye(2)[:, :, None]
        return [
            Splines(*move) for k in rows for move in ((k / 2, 0.0), (0.0, k * splines.velocity))
        ]

    def blurring(self, params: Params) -> Float[Array, "2 U"]:
        """By how much the path blurs the `velocity`: up to its curvature over 6, times the square
        of a step.
        """
        squares = np.maximum(self.square_steps - 2 * params.sensor.sd**2, 0)
        differences = (design(self.x, len(self.to_u), orders) for orders in ((2, 0), (0, 2)))
        blur: Array = sum(rows * square for rows, square in zip(differences, squares, strict=True))
        return params.splines.velocity @ self.modes @ blur.T @ self.to_u.T / 6


def plane_quadrature(plane: Plane, sums: NodeSums, ito: bool) -> PlaneQuadrature:
    (of_h, of_u), count, is_used = plane.sizes, sums.counts.sum(), sums.counts > 0
    means = sums.means()
    x: Array = np.where(is_used[:, None], means.places, node_centres())
    weights = sums.counts / count
    within, (sizes, axes) = x.clip(0, 1), modes(of_u, 4)
    h, u, rough_u = design(within, of_h), design(x, of_u) @ axes.T, np.eye(len(sizes), of_u)
    h_prime = np.stack([design(within, of_h, orders) for orders in GRADIENT], axis=1)
    to_u = nearest_spline(u, weights, sizes[:, None] * rough_u)
    low, rough = PLANE_STIFFNESS
    rows = (
        (low * _low_powers(x, weights, 1, 3) @ u, rough * sizes[:, None] * rough_u),
        (low * _low_powers(within, weights, 0, 2) @ h, low * roughness(of_h, 3)),
    )
    curves = h, h_prime, u, means.u_prime @ axes.T, to_u, axes
    return PlaneQuadrature(plane.box, count, weights, x, *curves, means, *rows, ito * 1.0)
