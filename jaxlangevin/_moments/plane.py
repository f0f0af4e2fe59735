"""The spectral moments of two variables.

With h_k = 1/sqrt(D2_kk) and u_k = h_k D1_k, the push on variable k over a step is

    z_k = mean(h_k) δx_k − mean(u_k)

where the means are over the step's two ends. So the features are the B-splines of h times each δx,
and those of u. Their products are Hermitian, and held as a `Pair` holds its spectrum.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from .._base.arrays import Array
from .._model.plane import GRADIENT, NODES, Box, Plane, design, monomials, node_of, sides
from .._series.chunks import Samples
from .passes import Pass, summed
from .spectra import BANDS, Runs, Spectra, add_spectra

PIECE = 2**16
"""Samples in one transform. There are five times as many features as for one variable."""


class NodeSums(NamedTuple):
    """Over the steps that end at each node of the histogram. A gradient's directions come last."""

    counts: Float[Array, " Q"]
    places: Float[Array, "Q 2"]
    h: Float[Array, "Q H"]  # the mean over both ends
    h_moved: Float[Array, "Q 2 2 H"]  # δx of each variable, times each derivative
    u_prime: Float[Array, "Q 2 U"]
    squares: Float[Array, "Q 4 2"]  # of δx and of the two steps to it; of δ²x, and those squared

    def means(self) -> "NodeSums":
        return NodeSums(*((sums.T / np.maximum(self.counts, 1)).T for sums in self))


class PlaneSegment(Runs):
    """Its rows are places in the box. No gap is bridged, as no later stage would mend that."""

    def __init__(self, box: Box, piece: Float[Array, "m 2"]) -> None:
        near = box.holds(piece, 1)
        super().__init__(np.where(near[:, None], box.to_spans(piece), 0.5), near, 1)

    def moves(self) -> Float[Array, "steps 2"]:
        """Less what the place explains: a flow that goes round is no memory of the noise."""
        steps, cubics = super().moves(), monomials(self.rows[:-1] - 0.5, 3)
        in_sum = cubics[self.terms]
        steps -= cubics @ np.linalg.lstsq(in_sum.T @ in_sum, in_sum.T @ steps[self.terms])[0]
        return steps / (np.sqrt((steps[self.terms] ** 2).sum(axis=0)) + 1e-100)


def plane_features(plane: Plane, t: Float[Array, "n 2"]) -> Float[Array, "n-1 2*H+U"]:
    """Beyond the box h is constant, and u goes on straight."""
    h, u = design(t.clip(0, 1), plane.sizes[0]), design(t, plane.sizes[1])
    h, steps = (h[1:] + h[:-1]) / 2, np.diff(t, axis=0)
    return np.hstack([h * steps[:, :1], h * steps[:, 1:], (u[1:] + u[:-1]) / -2])


def _node_sums(plane: Plane, segment: PlaneSegment, terms: Array) -> NodeSums:
    terms = terms[np.argsort(nodes := node_of(segment.rows[terms + 2]), kind="stable")]
    first, start, end = (segment.rows[terms + k] for k in range(3))
    counts, (of_h, of_u) = np.bincount(nodes, minlength=NODES**2), plane.sizes
    layout = np.arange(len(terms)), np.r_[0, np.cumsum(counts)]

    def total(values: Array, weights: Array = 1.0) -> Array:
        return csr_array((weights * np.ones(len(terms)), *layout), (NODES**2, len(terms))) @ values

    def products(factors: list[Array], weights: Array = 1.0) -> Array:
        return np.hstack([total(factors[1], column * weights) for column in factors[0].T])

    step, second, inside = end - start, end - 2 * start + first, np.abs(end - 0.5) < 0.5
    derivatives = [sides(end.clip(0, 1), of_h, orders) for orders in GRADIENT]
    moved = [[products(derivatives[m], step[:, k] * inside[:, m]) for m in (0, 1)] for k in (0, 1)]
    return NodeSums(
        counts * 1.0,
        total(end),
        sum(products(sides(t.clip(0, 1), of_h)) for t in (start, end)) / 2,
        np.moveaxis(np.array(moved), 2, 0),
        np.stack([products(sides(end, of_u, orders)) for orders in GRADIENT], axis=1),
        np.stack([total(move**2) for move in (step, end - first, second, second**2)], axis=1),
    )


def _hermitian(waves: Array) -> Float[Array, "P P"]:
    return waves.view(float) @ ((1 + 1j) * waves).view(float).T


def piece_spectra(plane: Plane, piece: Float[Array, "m 2"]) -> Spectra:
    """Its `histogram` holds `NodeSums`. The products are too large to be kept positive here."""
    segment, size = PlaneSegment(plane.box, piece), 2 * plane.sizes[0] + plane.sizes[1]
    products, bands = np.zeros((BANDS, size, size)), np.zeros((2, BANDS))
    sizes = products
    if len(segment.terms):
        waves, bands = segment.in_bands(partial(plane_features, plane))
        products = np.array([*map(_hermitian, waves)])
        del waves
        mirrored = products.swapaxes(1, 2)
        real, imaginary = (segment.unbiasing(bands[0], wave) for wave in (np.cos, np.sin))
        sizes = np.tensordot(np.abs(real), products, 1)
        products = np.tensordot((real + imaginary) / 2, products, 1) + np.tensordot(
            (real - imaginary) / 2, mirrored, 1
        )
    sums = _node_sums(plane, segment, segment.terms)
    return Spectra(products, bands, sums, np.array([len(segment.runs), 0.0]), sizes)


def plane_spectra(plane: Plane, series: Samples, progress: bool | None = False) -> Spectra:
    """Of a series that has the second variable beside it."""
    job = Pass(partial(piece_spectra, plane), add_spectra, PIECE, 2, 1, True)
    return summed(job, series, progress)
