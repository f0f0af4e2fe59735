"""The moments Δ^mn of the published method, and the pass that sums them."""

from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base.archive import Node, array_at, number_at, rising_at, save_as, size_at, sizes_at
from .._base.arrays import Array, Scalar, namespace
from .._base.errors import InputError, positive
from .._moments.passes import Pass, summed
from .._series.chunks import Samples
from .bins import FEWEST_IN_BIN, bin_of

BINNED_PIECE = 2**16
POWERS = np.add.outer(np.arange(3), np.arange(3))
"""Of x, in each of the sums."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class BinnedMoments:
    """Sums over the i for which x[i] and x[i+1] lie in one bin. A pytree; they add with `+`.

    `sums[k, m, n]` is Σ (x[i+2] − x[i+1])^m (x[i+1] − x[i])^n in bin k, for m and n up to 2.
    It is held with x counted in a `_unit` near the bins' span, or float32 could not hold it.
    """

    edges: Float[Array, " B+1"]
    dt: Scalar
    samples: Scalar  # valid samples in the series
    _unit: Scalar
    _scaled_sums: Float[Array, "B 3 3"]
    offsets: Float[Array, " B"]  # Σ of (x[i] + x[i+1])/2 less the bin's lower edge
    histogram: Float[Array, " B"]  # all samples in each bin, whether they stay or not

    @property
    def sums(self) -> Float[Array, "B 3 3"]:
        return self._scaled_sums * self._unit ** POWERS[None]

    @property
    def counts(self) -> Float[Array, " B"]:
        """The number of terms in each bin."""
        return self._scaled_sums[..., 0, 0]

    @property
    def delta(self) -> Float[Array, "B 3 3"]:
        """Δ^mn as `delta[k, m, n]`; zero in an empty bin."""
        return self._scaled_delta * self._unit ** POWERS[None]

    @property
    def _scaled_delta(self) -> Float[Array, "B 3 3"]:
        return self._scaled_sums / namespace(self).maximum(self.counts, 1)[..., None, None]

    @property
    def centres(self) -> Float[Array, " B"]:
        """The mean x in each bin, which is where its values belong; the middle of an empty one."""
        xp, low = namespace(self), self.edges[..., :-1]
        mean = self.offsets / xp.maximum(self.counts, 1)
        return low + xp.where(self.counts > 0, mean, (self.edges[..., 1:] - low) / 2)

    @property
    def used(self) -> Bool[Array, " B"]:
        """The bins that enter the cost: those with 100 terms or more, which are not all alike."""
        d = self._scaled_delta
        bend = d[..., 1, 0] - d[..., 0, 1]
        spread = d[..., 2, 0] - 2 * d[..., 1, 1] + d[..., 0, 2] - bend**2
        return (self.counts >= FEWEST_IN_BIN) & (spread > 1e-12 * d[..., 2, 0])

    def __add__(self, other: "BinnedMoments") -> "BinnedMoments":
        if not isinstance(other, BinnedMoments):
            return NotImplemented
        if not np.array_equal(self.edges, other.edges):
            raise InputError(
                "these moments are on different bins; compute both with the same `bounds`, "
                "or the second with `bins=first.edges`"
            )
        if not np.isclose(self.dt, other.dt, rtol=1e-9, atol=0):
            raise InputError(f"these moments have different steps: {self.dt:g} and {other.dt:g}")
        names = ("samples", "_scaled_sums", "offsets", "histogram")
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in names})

    def __radd__(self, other: Any) -> "BinnedMoments":
        """Lets `sum` start from its 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def save(self, path: str | PathLike[str]) -> None:
        """Write the moments to `path`, which `load` opens again."""
        save_as("moments", self._to_node, self._from_node, path)

    def _to_node(self) -> Node:
        return {
            "kind": "direct",
            "dt": np.asarray(self.dt)[()],
            "samples": np.asarray(self.samples)[()],
            "edges": self.edges,
            "sums": self.sums,
            "offsets": self.offsets,
            "histogram": self.histogram,
        }

    @classmethod
    def _from_node(cls, node: Node) -> "BinnedMoments":
        edges = rising_at(node, "edges")
        bins = len(edges) - 1
        return _of_sums(
            edges=edges,
            dt=np.float64(positive("dt", number_at(node, "dt"))),
            samples=np.float64(size_at(node, "samples")),
            sums=array_at(node, "sums", bins, 3, 3),
            offsets=array_at(node, "offsets", bins),
            histogram=sizes_at(node, "histogram", bins),
        )

    def __repr__(self) -> str:
        if not isinstance(self.dt, float):
            return f"BinnedMoments(dt={self.dt!r}, edges={self.edges!r})"
        return (
            f"BinnedMoments({int(self.samples):,} samples, dt={self.dt:g}, "
            f"{len(self.edges) - 1} bins from {self.edges[0]:.4g} to {self.edges[-1]:.4g})"
        )


def _of_sums(
    edges: Array, dt: Scalar, samples: Scalar, sums: Array, offsets: Array, histogram: Array
) -> BinnedMoments:
    unit = 2.0 ** np.round(np.log2(np.ptp(edges)))  # a power of two costs no digit
    return BinnedMoments(edges, dt, samples, unit, sums / unit**POWERS, offsets, histogram)


def _piece_sums(edges: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """(11, B): the nine sums, the offsets and the histogram. Two old samples lead `piece`."""
    bins, where = len(edges) - 1, bin_of(edges, piece)
    stays = (where[:-2] == where[1:-1]) & (where[:-2] < bins) & ~np.isnan(piece[2:])
    first, second, third = (part[stays] for part in (piece[:-2], piece[1:-1], piece[2:]))
    k, new, old = where[:-2][stays], third - second, second - first
    terms = [new**m * old**n for m in range(3) for n in range(3)] + [first - edges[k] + old / 2]
    histogram = np.bincount(where[2:], minlength=bins + 1)[:bins]
    return np.array([*(np.bincount(k, term, bins) for term in terms), histogram], dtype=float)


def binned_moments(
    edges: np.ndarray, series: Samples, progress: bool | None = False
) -> BinnedMoments:
    """The moments of `series` in the bins between `edges`."""
    total = summed(Pass(partial(_piece_sums, edges), np.add, BINNED_PIECE, 2), series, progress)
    sums = np.ascontiguousarray(total[:9].T).reshape(-1, 3, 3)
    dt, samples = np.float64(series.dt), np.float64(series.samples)
    return _of_sums(edges, dt, samples, sums, total[9], total[10])
