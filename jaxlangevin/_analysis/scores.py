"""The log-likelihood of a fit, sample by sample: one measure for every method and every model."""

import hashlib
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.archive import Node, finite_at, number_at, size_at, sizes_at, typed_at
from .._base.arrays import Array
from .._series.chunks import Samples
from .._series.views import within
from .states import Fitted, states_of

STRETCHES = 960
"""Of the record, for each of which a saved fit has a sum."""


def _copied(samples: Samples) -> Samples:
    """The caller may change the array after the fit."""
    twin = samples._twin()
    chunks = [chunk._replace(values=chunk.values.copy()) for chunk in samples._chunks()]
    twin._source = partial(iter, chunks)
    return twin


def _places(samples: Samples) -> Int[Array, " n"]:
    """A rising number for each valid sample, from its track and its step."""
    return np.concatenate(
        [(c.steps + (c.track << 40))[~np.isnan(c.values)] for c in samples._chunks()]
    )


class Scores(NamedTuple):
    """Sums over stretches. `record` is a digest of the samples."""

    record: str
    sums: Float[Array, " stretches"]
    counts: Float[Array, " stretches"]
    checksums: Float[Array, " stretches"]  # of the numbers of the scored samples

    def _to_node(self) -> Node:
        return {
            "record": self.record,
            "sums": self.sums,
            "counts": self.counts,
            "marks": self.checksums,
        }

    @classmethod
    def _from_node(cls, node: Node) -> "Scores":
        counts, checksums = (sizes_at(node, key, STRETCHES) for key in ("counts", "marks"))
        return cls(
            typed_at(node, "record", str), finite_at(node, "sums", STRETCHES), counts, checksums
        )


def scores_of(log_densities: Float[Array, " n"], record: str) -> Scores:
    """Of each valid sample; NaN where one is not scored."""
    numbers = np.flatnonzero(np.isfinite(log_densities))
    stretch = numbers * STRETCHES // len(log_densities)
    columns = log_densities[numbers], np.ones(len(numbers)), numbers
    return Scores(record, *(np.bincount(stretch, column, STRETCHES) for column in columns))


class Kept(NamedTuple):
    """The samples of a fit that are in memory: as they were `given`, and as the model `used` them.

    A sample is scored if the one before lies within any `bounds` that the caller set.
    """

    given: Samples
    used: Samples
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def digest(self) -> str:
        """Equal for the same values at the same step, however they were cut into chunks."""
        values = np.concatenate([c.values[~np.isnan(c.values)] for c in self.given._chunks()]) + 0.0
        return hashlib.sha256(f"{self.given.dt:.6g}".encode() + values.tobytes()).hexdigest()

    def log_densities(self, fitted: Fitted, limits: tuple[float, float]) -> Float[Array, " n"]:
        """Of each valid sample, from those before it. One beyond `limits` is a gap."""
        used = self.used
        used = used if limits[0] < used.low and used.high < limits[1] else within(used, *limits)
        with np.errstate(all="ignore"):
            states = states_of(fitted._replace(stride=1, smooths=False), used, used)
        before = np.roll(used.values[valid := ~np.isnan(used.values)], 1)
        densities = np.where(
            (before < self.bounds[0]) | (before > self.bounds[1]), np.nan, states.log_density[valid]
        )
        places = _places(self.given)
        _, among_given, among_used = np.intersect1d(places, _places(used), True, True)
        found = np.full(len(places), np.nan)
        found[among_given] = densities[among_used]
        return found


def kept(given: Samples, used: Samples, bounds: tuple[float, float] | None) -> Kept:
    return Kept(_copied(given), _copied(used), bounds or (-np.inf, np.inf))


class Goodness(NamedTuple):
    """A fit to moments has their `total` log-likelihood. Any other has that of its samples."""

    degrees_of_freedom: float
    total: float | None = None

    def _to_node(self) -> Node:
        return {"degrees_of_freedom": self.degrees_of_freedom, "total": self.total}

    @classmethod
    def _from_node(cls, node: Node) -> "Goodness":
        total = None if node["total"] is None else number_at(node, "total")
        return cls(size_at(node, "degrees_of_freedom"), total)
