"""The spectrum of a fit's residuals, which is flat if its noise is right."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from .._base.archive import Node, array_at
from .._base.arrays import Array
from .._moments.spectra import EDGES

FEWEST_FREQUENCIES = 12
"""In a band; so many put its level within about 40%."""


class Periodogram(NamedTuple):
    """The data's spectrum over the model's, in bands of rising frequency."""

    omega: Float[Array, " B"]  # in radians a step
    ratios: Float[Array, " B"]
    counts: Float[Array, " B"]  # of the frequencies, with the negative ones

    def pooled(self, width: int) -> "Periodogram":
        """With `width` bands to one, and more where they hold too few frequencies."""
        firsts, held = [0], 0.0
        for band, count in enumerate(self.counts[:-width], start=1):
            held += count
            if band - firsts[-1] >= width and held >= FEWEST_FREQUENCIES:
                firsts, held = [*firsts, band], 0.0
        rows = self.counts * np.stack([self.omega, self.ratios, np.ones_like(self.counts)])
        omega, ratios, counts = np.add.reduceat(rows, firsts, axis=1)
        return Periodogram(omega / counts, ratios / counts, counts)

    def gain(self) -> float:
        """The log-likelihood that a free level for each band would add."""
        ratios = np.maximum(self.ratios * self.counts.sum() / (self.counts @ self.ratios), 1e-300)
        return float(-self.counts @ np.log(ratios) / 2)

    def _to_node(self) -> Node:
        return {"omega": self.omega, "ratios": self.ratios, "counts": self.counts}

    @classmethod
    def _from_node(cls, node: Node) -> "Periodogram":
        omega = array_at(node, "omega", None)
        return cls(omega, *(array_at(node, key, len(omega)) for key in ("ratios", "counts")))


def periodogram_of(residuals: Float[Array, " n"]) -> Periodogram:
    """In the bands of the spectral moments, less the empty ones. `residuals` hold no NaN."""
    length = fft.next_fast_len(len(residuals), real=True)
    waves = fft.rfft(residuals.astype(np.float32), length)[1:]
    firsts = np.unique(np.maximum(np.ceil(EDGES[:-1] * length / (2 * np.pi)).astype(int) - 1, 0))
    firsts = firsts[firsts < len(waves)]
    sizes = np.diff(firsts, append=len(waves))
    sums = np.add.reduceat(waves.real**2 + waves.imag**2, firsts, dtype=float)
    omega, share = np.pi * (2 * firsts + sizes + 1) / length, len(residuals) / length
    return Periodogram(omega, sums / sizes / len(residuals), 2 * sizes * share)
