"""What a fit keeps of its series."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.archive import Node, array_at, number_at, typed_at
from .._base.arrays import Array
from .chunks import Samples


class Source(NamedTuple):
    """What was read, and how its values are spread over the fitted range."""

    name: str | None
    samples: int
    gaps: int | None  # unknown for a fit to moments
    tracks: int | None
    notes: tuple[str, ...]
    edges: Float[Array, " B+1"]  # of a histogram over the fitted range
    counts: Float[Array, " B"]

    @property
    def median(self) -> float:
        return float(np.interp(0.5, np.cumsum([0, *self.counts]) / self.counts.sum(), self.edges))

    def _to_node(self) -> Node:
        return {
            "name": self.name,
            "samples": self.samples,
            "gaps": self.gaps,
            "tracks": self.tracks,
            "notes": list(self.notes),
            "edges": self.edges,
            "counts": self.counts,
        }

    @classmethod
    def _from_node(cls, node: Node) -> "Source":
        edges = array_at(node, "edges", None)
        return cls(
            name=typed_at(node, "name", str | None),
            samples=int(number_at(node, "samples")),
            gaps=None if node["gaps"] is None else int(number_at(node, "gaps")),
            tracks=None if node["tracks"] is None else int(number_at(node, "tracks")),
            notes=tuple(map(str, typed_at(node, "notes", list))),
            edges=edges,
            counts=array_at(node, "counts", len(edges) - 1),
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
    notes = series.notes + notes
    return Source(series.name, series.samples, series.gaps, series.tracks, notes, edges, counts)
