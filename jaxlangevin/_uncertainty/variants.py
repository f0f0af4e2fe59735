"""Equations around a fitted one, which carry its errors to anything that is computed from it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._model.equation import Model
from .._series.source import Source

Band = tuple[np.ndarray, np.ndarray]
REACH = 2.0
"""In standard errors: how far along the profile of θ its two variants lie."""


def rate_of(model: Model, source: Source, drift: Float[Array, " edges"]) -> float:
    """The RMS of |D1′|; with inertia, the radians that X turns or relaxes in a unit of time."""
    slope, middles = source.rms_slope(drift), (source.edges[1:] + source.edges[:-1]) / 2
    if model.friction is None:
        return slope
    return float(np.sqrt(slope + np.average(model.friction(middles) ** 2, weights=source.counts)))


class Variants(NamedTuple):
    """The fitted equation, then one on each side along the profile of θ, then opposite pairs.

    The pairs are sigma points at a fixed θ: the mean square of their half differences is the
    variance of any linear quantity, exactly. A method without errors has only the first equation.
    """

    equations: list[Model]

    def moves(self, values: Float[Array, "M *n"]) -> Float[Array, "K *n"]:
        """From a value under each equation: independent errors of one standard deviation."""
        return (values[3::2] - values[4::2]) / 2 / np.sqrt(len(values[3::2]))

    def along(self, values: Float[Array, "M *n"]) -> Float[Array, "2 *n"]:
        """The change by one standard error of θ, downwards and upwards."""
        return (values[1:3] - values[:1]) / REACH

    def band(self, values: Float[Array, "M *n"], z: float, further: Array = 0.0) -> Band:
        """About the first of the `values`, with a `further` variance."""
        variance, along = (self.moves(values) ** 2).sum(axis=0) + further, self.along(values)
        down, up = (np.maximum(side.max(axis=0), 0) for side in (-along, along))
        return values[0] - z * np.sqrt(down**2 + variance), values[0] + z * np.sqrt(
            up**2 + variance
        )


def sigma_moves(root: Float[Array, "K N"]) -> Float[Array, "2*K N"]:
    """Opposite pairs for the covariance rootᵀ root, each as large as a typical random error."""
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((len(root), len(root))))[0]
    moves = np.sqrt(len(root)) * turn @ root
    return np.stack([moves, -moves], axis=1).reshape(-1, root.shape[1])


def root_of_wider(first: Float[Array, "N N"], second: Float[Array, "N N"]) -> Float[Array, "K N"]:
    """Of a covariance that is in no direction narrower than either of two."""
    scale = np.sqrt(np.maximum(np.diag(first), 0))
    unit = np.outer(*2 * [np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)])
    sizes, axes = np.linalg.eigh(first * unit)
    sizes, axes = sizes[sizes > 1e-12], axes[:, sizes > 1e-12]
    ratios, turn = np.linalg.eigh((axes / sizes**0.5).T @ (second * unit) @ (axes / sizes**0.5))
    return ((axes * sizes**0.5) @ (turn * np.maximum(ratios, 1) ** 0.5)).T * scale


def spanning(bands: Iterable[Band]) -> Band:
    lows, highs = zip(*bands, strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)
