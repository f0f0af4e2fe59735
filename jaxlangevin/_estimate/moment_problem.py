"""The likelihood over moment arrays, behind the interface that the Kalman likelihood shares."""

from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._base.trees import joined, stack
from .._costs.kalman import LOST_RATE
from .._costs.likelihood import (
    Terms,
    penalised_cost,
    penalised_curvature,
    terms_of,
    window_residuals,
)
from .._costs.occupancy import Occupancy
from .._model.parts import Parts
from .._model.shocks import Shocks
from .._moments.compute import moments_on
from .._moments.kernel import OVERLAP, PIECE, usable_windows
from .._moments.moments import Moments
from .._series.chunks import Samples
from .._series.lanes import BRIDGE
from .._series.views import from_rows, in_one_array, pieces
from .._solve.batches import Objective, Solution, inspect, minimise
from .._solve.multistart import TOLERANCE

LIKELIHOOD = Objective(penalised_cost, penalised_curvature)
BLOCKS = 48
"""A record is cut into so many to measure a scatter: that gives it to 10%, and leaves them long."""


class Pointwise(NamedTuple):
    """For each sample that a likelihood scores, in order."""

    residuals: Float[Array, " n"]
    costs: Float[Array, " n"]  # −log p, up to a constant of the problem
    values: Float[Array, " n"]
    errors: Float[Array, " n"] | None = None  # the residuals before heavy shocks made them normal


class Problem(Protocol):
    """A penalised negative log-likelihood a sample. Its arguments have a row for each point."""

    scheme: str
    occupancy: Occupancy
    count: float
    profile_strides: tuple[float, float]  # the spacing and the last root that a profile is given
    least_weights: Float[Array, "*W"]  # of the roughness, below which the cost cannot be trusted
    lost_rate: float  # the |D1′|·dt above which a minimum is suspect

    def solve(self, starts: Parts, weights: Float[Array, "M W"], free: Parts) -> Solution: ...

    def curvature(
        self, points: Parts, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        """The information with the prior's curvature; `final` if intervals will rest on it."""

    def pointwise(self, point: Parts) -> Pointwise | None:
        """At a single point; None if the samples are not at hand."""

    def scores(self, point: Parts) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        """The gradient of the summed cost in each of BLOCKS long blocks, and their sizes."""


class MomentProblem:
    """One scheme's likelihood over moment arrays. `samples` are some or all of their series."""

    profile_strides = (1.2, 3.3)
    least_weights: Float[Array, "*W"] = 0.0
    lost_rate = LOST_RATE

    def __init__(self, moments: Moments, scheme: str, samples: Samples | None = None) -> None:
        self.moments, self.scheme, self.samples = moments, scheme, samples
        self.terms = self.terms_of(moments)
        self.occupancy, self.count = self.terms.occupancy, float(self.terms.occupancy.count)

    def terms_of(self, moments: Moments) -> Any:
        """What the cost reads of any moments on the same knots."""
        return terms_of(moments, self.scheme)

    def moments_of(self, series: Samples) -> Moments:
        """Those that `terms_of` needs, of another series."""
        return moments_on(self.moments.grid, series)

    def solve(
        self, starts: Parts, weights: Float[Array, "M W"], free: Parts, **options: Any
    ) -> Solution:
        options = {"tolerance": TOLERANCE, "free": free, "reach": starts.reach(), **options}
        return minimise(LIKELIHOOD, starts, weights, self.terms, **options)

    def curvature(
        self, points: Parts, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        return inspect(LIKELIHOOD, points, weights, self.terms).curvature

    def pointwise(self, point: Parts) -> Pointwise | None:
        if self.samples is None:
            return None

        def of_piece(piece: Float[Array, "n 1+F"]) -> Pointwise:
            usable = usable_windows(self.moments.grid, piece[:, 0])
            residuals, slopes = (
                part[usable] for part in window_residuals(point, self.terms, piece)
            )
            with np.errstate(all="ignore"):
                costs = -Shocks().log_density(residuals) - np.log(slopes)
            return Pointwise(residuals, costs, piece[OVERLAP:, 0][usable])

        return joined(threaded_map(of_piece, pieces(self.samples, PIECE, OVERLAP, rows=True)))

    @cached_property
    def _block_terms(self) -> list[Terms]:
        assert self.samples is not None
        values = in_one_array(self.samples, BRIDGE + 1, rows=True)
        present = np.flatnonzero(~np.isnan(values[:, 0]))
        firsts = present[np.linspace(0, len(present), BLOCKS, endpoint=False, dtype=int)]
        spans = pairwise([*firsts, len(values)])
        parts = (from_rows(values[max(first - OVERLAP, 0) : end]) for first, end in spans)
        return [self.terms_of(part) for part in map(self.moments_of, parts) if part.count]

    def scores(self, point: Parts) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        at_point = partial(
            inspect, LIKELIHOOD, stack([point]), np.zeros((1, self.occupancy.penalties))
        )
        gradients = np.concatenate([at_point(terms).gradient for terms in self._block_terms])
        counts = np.array([terms.occupancy.count for terms in self._block_terms])
        return gradients * counts[:, None], counts


def scatter(sums: Float[Array, "blocks N"], counts: Float[Array, " blocks"]) -> Float[Array, "N N"]:
    """The covariance a sample of a quantity, from its `sums` over blocks of `counts` samples."""
    finite = np.isfinite(sums).all(axis=1)
    sums, counts = sums[finite], counts[finite]
    centred = sums - np.outer(counts / counts.sum(), sums.sum(axis=0))
    return centred.T @ centred * len(counts) / max(len(counts) - 1, 1) / max(counts.sum(), 1)
