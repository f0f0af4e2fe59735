"""The spectral moments: cross-periodograms of the hidden noise's features, summed in bands.

This pass runs in NumPy, whose transforms take a fifth of the time of XLA's on a CPU.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import fft

from .._base.archive import Node, array_at
from .._base.arrays import Array
from .._model.basis import Basis
from .._model.sensor import bridged
from .._series.chunks import Samples
from .._series.lanes import BRIDGE
from .features import node_sums, noise_features
from .passes import Pass, summed

SEGMENT = 2**18
"""Samples in one transform. Each cut is an edge, so slower scales than this are not seen."""
BANDS = 144
BLOCK = 2048
"""Steps whose features are formed at once, and stay in the processor's cache."""
LONGEST_LAG = 4096
"""In steps. Up to it, the loss of pairs at edges is made up for."""
LEAST_LEFT = 0.01
"""Of a product, the share that making up for them must leave."""
FEWEST_PAIRS = 0.2
"""The share of pairs below which dividing by it would add more scatter than it takes bias away."""


def _band_edges() -> Float[Array, " bands+1"]:
    """About 9% wide at low frequencies, down to what a segment resolves; 2% of π at high ones."""
    omega = np.r_[0, np.geomspace(1e-6, np.pi, 4096)]
    measure = np.arcsinh(omega / 3e-4) + 1.1 * omega
    return np.interp(np.linspace(0, measure[-1], BANDS + 1), measure, omega)


EDGES = _band_edges()
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2


class Spectra(NamedTuple):
    """Sums that add. With c the spline coefficients, c·z_i is the hidden noise over step i."""

    products: Float[Array, "bands P P"]  # of Re F Fᴴ, with F the unitary transform of z
    bands: Float[Array, "2 bands"]  # the frequencies' number, and their sum in radians a step
    histogram: Float[
        Array, "C nodes 2"
    ]  # where the Jacobian has its h: 1, and the place in the cell
    breaks: Float[Array, "2"]  # the unbroken runs, and the samples that are not `sound`
    sizes: Float[Array, "bands P P"] | None = None  # for `kept_positive`, if that is still to come

    def _to_node(self) -> Node:
        sums = {"products": self.products, "bands": self.bands}
        return sums | {"histogram": self.histogram, "breaks": self.breaks}

    @classmethod
    def _from_node(cls, node: Node, cells: int, size: int) -> "Spectra":
        return cls(
            array_at(node, "products", 144, size, size),
            array_at(node, "bands", 2, 144),
            array_at(node, "histogram", cells, 16, 2),
            array_at(node, "breaks", 2),
        )


def add_spectra(a: Spectra, b: Spectra) -> Spectra:
    return jax.tree.map(lambda x, y: x + y, a, b)


def in_bands(
    waves: Complex[Array, "P F"], length: int, count: int
) -> tuple[list[Complex[Array, "P _"]], Float[Array, "2 bands"]]:
    """Transforms of `count` terms over this `length`, by bands; and their `Spectra.bands`.

    The `waves` are made unitary in place.
    """
    omega = 2 * np.pi * fft.rfftfreq(length)
    weights = np.where((omega > 0) & (omega < np.pi - 1e-9), 2, 1) / length  # with its negative
    waves *= np.sqrt(weights)
    cuts = [*np.searchsorted(omega, EDGES[:-1]), len(omega)]
    bands = [slice(*ends) for ends in pairwise(cuts)]
    sums = [(weights[band].sum(), weights[band] @ omega[band]) for band in bands]
    return [waves[:, band] for band in bands], count * np.transpose(sums)


def real_products(waves: list[Complex[Array, "P _"]]) -> Float[Array, "bands P P"]:
    """Re F Fᴴ, in each band."""
    return np.array([parts @ parts.T for parts in (band.view(float) for band in waves)])


class Runs:
    """The unbroken runs among the samples of a piece that are `near`, laid out for a transform.

    A term reads two z, each of `order` steps, and belongs to their `newest` sample.
    """

    def __init__(self, rows: Float[Array, "m k"], near: Bool[Array, " m"], order: int) -> None:
        self.order, reach = order, order + 1
        usable = np.all([near[k : len(near) - reach + k] for k in range(reach + 1)], axis=0)
        first, end = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2).T
        self.rows = rows[: end.max(initial=0) + reach]
        self.terms, self.runs = np.flatnonzero(usable), end - first
        self.newest = self.terms + reach

        new, old = (steps := self.moves())[self.terms + 1], steps[self.terms]
        self.rho = np.clip(2 * np.sum(new * old) / (np.sum(new**2 + old**2) + 1e-300), 0, 1 - 1e-4)
        # Runs are kept apart by zeros, and by signs that leave their products no mean.
        room = np.minimum(self.runs, LONGEST_LAG)
        self.places = np.arange(len(self.terms)) + np.repeat(np.cumsum(room) - room, self.runs)
        self.signs = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], len(room)), self.runs)
        self.length = fft.next_fast_len(max(len(self.terms) + room.sum(), LONGEST_LAG), real=True)
        self.omega = 2 * np.pi * fft.rfftfreq(self.length)
        self._colour = 1 / (1 - self.rho * np.exp(-1j * self.omega))

    def moves(self) -> Float[Array, "steps *k"]:
        """Those whose correlation is the ρ of the `transform`."""
        return np.diff(self.rows, self.order, axis=0)

    def aged(self, lead: int) -> Bool[Array, " terms"]:
        """All terms but the `lead` of each run, or the first half of a shorter one."""
        age = np.arange(len(self.terms)) - np.repeat(np.cumsum(self.runs) - self.runs, self.runs)
        return age >= np.repeat(np.minimum(self.runs // 2, lead), self.runs)

    def transform(self, z: Float[Array, " steps"]) -> Array:
        """Of a quantity for each z along `x`. Past an edge it dies away as ρ^k, which leaks far
        less than a jump: it is filtered by 1 − ρL, laid out among zeros, and filtered back.
        """
        laid_out = np.zeros(self.length)
        laid_out[self.places] = (z[1:] - self.rho * z[:-1])[self.terms] * self.signs
        return fft.rfft(laid_out) * self._colour

    def in_bands(
        self, features: Callable[[Array], Float[Array, "steps P"]]
    ) -> tuple[list[Complex[Array, "P _"]], Float[Array, "2 bands"]]:
        """The unitary transform of the `features` of its rows, by bands; and `Spectra.bands`."""
        frequencies, steps = len(self.omega), len(self.rows) - self.order
        size = features(self.rows[: self.order + 1]).shape[1]
        waves = np.empty((size, max(frequencies, steps // 2 + 1)), complex)
        in_time = waves.view(float)[:, :steps]  # each transform takes its feature's place
        for first in range(0, steps, BLOCK):
            block = self.rows[first : first + BLOCK + self.order]
            in_time[:, first : first + BLOCK] = features(block).T
        for k, feature in enumerate(in_time):
            waves[k, :frequencies] = self.transform(feature)
        return in_bands(waves[:, :frequencies], self.length, len(self.terms))

    def unbiasing(
        self, counts: Float[Array, " bands"], wave: Callable = np.cos
    ) -> Float[Array, "bands bands"]:
        """The mixing of the bands that makes up for the pairs of terms that edges take away.

        At lag τ a share κ of the pairs is left, so products are divided by κ. Where next to none
        are left they are let fall to zero instead. For their imaginary part the `wave` is a sine.
        """
        lags = np.arange(1, LONGEST_LAG)
        lasting = len(self.runs) - np.searchsorted(np.sort(self.runs), lags)
        left = 1 - np.cumsum(lasting) / len(self.terms)  # each run that lasts loses one pair a lag
        rise = (1 - left) * left**2 * (1 + FEWEST_PAIRS**3) / (left**3 + FEWEST_PAIRS**3)
        # The bands as this transform fills them, and the mean of the wave over each.
        edges = np.pi * np.r_[0, np.cumsum(counts)] / counts.sum()
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        means = wave(np.outer(middles, lags)) * np.sinc(np.outer(widths, lags) / (2 * np.pi))
        colour = np.abs(1 - self.rho * np.exp(1j * middles)) ** -2
        mixing = 2 * (widths / np.pi * colour)[:, None] * (means * rise) @ means.T / colour
        return np.eye(BANDS) + mixing


class Segment(Runs):
    """The runs of one variable, with any forcings.

    Short gaps are bridged, and only a sample more than a span beyond the knots is a gap: an edge
    biases the cost, and most of all one at an extreme of x, where the slow noise is large.
    """

    def __init__(self, basis: Basis, piece: Float[Array, "m 1+F"]) -> None:
        is_gap, self.basis = np.isnan(piece[:, :1]), basis
        rows = np.column_stack([bridged(c, BRIDGE) for c in np.where(is_gap, np.nan, piece).T])
        near = basis.holds(rows[:, 0], 1)
        super().__init__(np.where(near[:, None], rows, basis.knots[0]), near, basis.order)
        self.x, self.drive = self.rows[:, 0], self.rows[:, 1:] if basis.forcings else None
        self.sound = basis.holds(piece[:, 0])[self.newest]  # measured, and within

    def moves(self) -> Float[Array, " steps"]:
        steps = np.diff(self.rows[:, 0], self.order) / self.basis.span
        if self.basis.ring is not None and len(self.terms):  # a net rotation is no memory
            steps -= steps[self.terms].mean()
        return steps


def kept_positive(mixed: Complex[Array, "B n n"], sizes: Complex[Array, "B n n"]) -> Array:
    """Hermitian products that were `mixed`, kept positive against the `sizes` of all that went in.

    Where the mixing takes nearly everything away, what is left may be negative by chance, and a
    search would find that.
    """

    def adjoint(matrices: Array) -> Array:
        return matrices.conj().swapaxes(1, 2)

    scale = np.sqrt(np.abs(np.diagonal(sizes, axis1=1, axis2=2)))
    scale = scale[:, :, None] * scale[:, None]
    mixed, sizes = (part / np.where(scale > 0, scale, 1) for part in (mixed, sizes))
    root = np.linalg.cholesky(sizes + 1e-10 * np.eye(sizes.shape[1]))
    inverse = np.linalg.inv(root)
    shares, axes = np.linalg.eigh(inverse @ mixed @ adjoint(inverse))
    # A direction that the samples leave empty stays empty.
    along = adjoint(inverse) @ axes
    filled = np.einsum("bij,bij->bj", along.conj(), sizes @ along).real
    axes, lacking = root @ axes, np.maximum(LEAST_LEFT * filled - shares, 0)
    return (mixed + (axes * lacking[:, None]) @ adjoint(axes)) * scale


def piece_spectra(basis: Basis, piece: Float[Array, " m"] | Float[Array, "m 1+F"]) -> Spectra:
    segment = Segment(basis, piece.reshape(len(piece), -1))
    size = noise_features(basis, segment.rows[: basis.order + 1]).shape[1]
    products, bands = np.zeros((BANDS, size, size)), np.zeros((2, BANDS))
    if len(segment.terms):
        waves, bands = segment.in_bands(partial(noise_features, basis))
        mixing, raw = segment.unbiasing(bands[0]), real_products(waves)
        products = kept_positive(np.tensordot(mixing, raw, 1), np.tensordot(np.abs(mixing), raw, 1))
    histogram = node_sums(basis, segment.x[segment.terms + 2])
    breaks = np.array([len(segment.runs), np.sum(~segment.sound)], dtype=float)
    return Spectra(products, bands, histogram, breaks)


def spectra_on(basis: Basis, series: Samples, progress: bool | None = False) -> Spectra:
    sizes = SEGMENT, basis.order + 1, BRIDGE + 1
    job = Pass(partial(piece_spectra, basis), add_spectra, *sizes, bool(basis.forcings))
    return summed(job, series, progress)
