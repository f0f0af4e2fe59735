"""What a fit remembers of its data."""

from typing import NamedTuple

import numpy as np

from .._data.series import Series
from .._moments.moments import NODES, Moments


class Source(NamedTuple):
    """What was read, and how its values are spread over the fitted range."""

    name: str | None
    samples: int
    gaps: int | None  # unknown for a fit to moments
    tracks: int | None
    notes: tuple[str, ...]
    edges: np.ndarray  # of a histogram over the fitted range
    counts: np.ndarray

    @property
    def median(self) -> float:
        return float(np.interp(0.5, np.cumsum([0, *self.counts]) / self.counts.sum(), self.edges))


def describe(series: Series, edges: np.ndarray, counts: np.ndarray) -> Source:
    return Source(
        series.name, series.samples, series.gaps, series.tracks, series.notes, edges, counts
    )


def describe_moments(moments: Moments, series: Series | None) -> Source:
    counts = np.array(moments.histogram[0, ..., 0]).ravel()
    cells = np.arange(len(moments.knots))
    edges = np.interp(np.arange(len(counts) + 1) / NODES, cells, moments.knots)
    if series is None:
        return Source(None, int(moments.samples), None, None, (), edges, counts)
    return describe(series, edges, counts)
