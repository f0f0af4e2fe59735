"""The equation of two variables on their histogram: what a `Quadrature` is to one.

Time is counted in steps, and each variable in its span of the box.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from .._base.arrays import Array, namespace
from .._base.trees import filled, layout_of
from .._model.pair import induced_drift
from .._model.params import Params
from .._model.plane import (
    GRADIENT,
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
from .._tuning import CHANCE, PLANE_STIFFNESS, REJECTION, TRIFLE
from .histogram import PlaneHistogram
from .roughness import PlaneRoughness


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


class PlaneQuadrature(PlaneHistogram):
    @property
    def roughness(self) -> PlaneRoughness:
        return PlaneRoughness(self)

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
