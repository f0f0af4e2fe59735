"""What a fit keeps of its series."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from .._base.archive import Node, rising_at, size_at, sizes_at, typed_at
from .._base.arrays import Array
from .._base.units import SECONDS
from .chunks import Samples

FEW = 10
"""Samples in a twentieth of the range, below which it has next to no data."""


@dataclass(frozen=True, eq=False)
class Source:
    """What was read, and how its values are spread over the fitted range."""

    name: str | None
    samples: int
    gaps: int | None  # unknown for a fit to moments
    tracks: int | None
    notes: tuple[str, ...]
    edges: Float[Array, " B+1"]  # of a histogram over the fitted range
    counts: Float[Array, " B"]
    time_unit: str | None = None

    @property
    def median(self) -> float:
        return float(self.quantiles(0.5))

    def quantiles(self, levels: Array) -> Array:
        """Of the data within the fitted range."""
        return np.interp(levels, np.cumsum([0, *self.counts]) / self.counts.sum(), self.edges)

    def counts_near(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The samples within a fortieth of the range on either side of each x."""
        half, below = np.ptp(self.edges) / 40, np.cumsum([0, *self.counts])
        near = np.interp(x + half, self.edges, below) - np.interp(x - half, self.edges, below)
        return np.where((x < self.edges[0]) | (x > self.edges[-1]), 0, near)

    def lacks_data(self, x: Float[Array, " n"]) -> Array:
        return self.counts_near(x) < min(FEW, self.counts_near(self.edges).max())

    def bulk(self) -> tuple[float, float]:
        """The fitted range, less any long tails. Those of a normal distribution are not long."""
        low, high = self.quantiles([0.005, 0.995])
        room = (high - low) / 4
        return float(max(low - room, self.edges[0])), float(min(high + room, self.edges[-1]))

    def without_comb(self, values: Float[Array, " n"]) -> "Source":
        """If these `values` of it are rounded, with each level spread over what it stands for."""
        values = values[~np.isnan(values)]
        most = min(len(values) / 4, 16 * len(self.counts))
        if len(np.unique(values[: 64 * len(self.counts)])) > most:
            return self
        levels, counts = np.unique(values, return_counts=True)
        if not 1 < len(levels) <= most:
            return self
        gaps = np.diff(levels)
        half = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]) / 2
        ends = np.c_[levels - half, levels + half]
        below = np.c_[counts.cumsum() - counts, counts.cumsum()]
        spread = np.diff(np.interp(self.edges, np.maximum.accumulate(ends.ravel()), below.ravel()))
        return replace(self, counts=spread * self.counts.sum() / spread.sum())

    def rms_slope(self, values: Float[Array, " B+1"]) -> float:
        """Over the data, of a curve that has these `values` at the edges."""
        slopes = np.diff(values) / np.diff(self.edges)
        return float(np.sqrt(np.average(slopes**2, weights=self.counts)))

    def _to_node(self) -> Node:
        return {
            "name": self.name,
            "samples": self.samples,
            "gaps": self.gaps,
            "tracks": self.tracks,
            "notes": list(self.notes),
            "edges": self.edges,
            "counts": self.counts,
            "time_unit": self.time_unit,
        }

    @classmethod
    def _from_node(cls, node: Node) -> "Source":
        edges, unit = rising_at(node, "edges"), node.get("time_unit")
        if unit is not None and unit not in SECONDS:
            raise ValueError(f"the unit of time {unit!r} is unknown")
        return cls(
            name=typed_at(node, "name", str | None),
            samples=int(size_at(node, "samples")),
            gaps=None if node["gaps"] is None else int(size_at(node, "gaps")),
            tracks=None if node["tracks"] is None else int(size_at(node, "tracks")),
            notes=tuple(map(str, typed_at(node, "notes", list))),
            edges=edges,
            counts=sizes_at(node, "counts", len(edges) - 1),
            time_unit=unit,
        )


def source_of(
    series: Samples | None,
    samples: int,
    edges: Float[Array, " B+1"],
    counts: Float[Array, " B"],
    notes: tuple[str, ...] = (),
) -> Source:
    """Of a `series`, or of the moments of so many `samples`. `notes` follow the reader's own."""
    if series is None:
        return Source(None, samples, None, None, notes, edges, counts)
    sizes = series.samples, series.gaps, series.tracks
    return Source(series.name, *sizes, series.notes + notes, edges, counts, series.time_unit)
