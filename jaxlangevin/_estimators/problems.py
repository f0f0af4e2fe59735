"""The likelihood over moment arrays, behind the interface that the Kalman likelihood shares."""

from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._costs import objective
from .._costs.likelihood import Terms, terms_of, window_residuals
from .._data.series import Series
from .._data.stream import in_one_array, pieces
from .._model.splines import unflatten
from .._moments.compute import moments_on
from .._moments.kernel import OVERLAP
from .._moments.moments import Moments
from .._moments.reduce import PIECE, usable_windows
from .._solve.batches import ROUNDS, Objective, Solution, inspect, minimise
from .._threads import threaded_map

LIKELIHOOD = Objective(objective.cost, objective.curvature)
TOLERANCE = 1e-11
"""In the cost a sample: a thousandth of a unit of log-likelihood at 1e8 samples."""
BLOCKS = 48


class Blocks(NamedTuple):
    """The summed cost of long, consecutive blocks of samples, its gradient, and their sizes."""

    costs: np.ndarray
    scores: np.ndarray
    counts: np.ndarray


class Problem(Protocol):
    """A penalised negative log-likelihood a sample, of flat parameters and penalty weights."""

    terms: Terms
    count: float
    profile_strides: tuple[float, float]  # the spacing and the last root that a profile is given

    def solve(self, starts: np.ndarray, weights: np.ndarray, free: np.ndarray) -> Solution: ...

    def curvature(self, points: np.ndarray, weights: np.ndarray, final: bool) -> np.ndarray:
        """The information with the penalty's curvature; `final` if intervals will rest on it."""

    def residuals(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standardised residuals in order, and the samples that they belong to."""

    def blocks(self, point: np.ndarray) -> Blocks: ...


class MomentProblem:
    """One scheme's likelihood over moment arrays. `samples` are some or all of their series."""

    profile_strides = (1.2, 3.3)

    def __init__(self, moments: Moments, scheme: str, samples: Series | None = None) -> None:
        self.scheme, self.samples = scheme, samples
        self.terms = terms_of(moments, scheme)
        self.count = float(self.terms.count)

    def solve(
        self,
        starts: np.ndarray,
        weights: np.ndarray,
        free: np.ndarray,
        tolerance: float = TOLERANCE,
        rounds: int = ROUNDS,
        progress: bool | None = False,
    ) -> Solution:
        options: dict[str, Any] = {"tolerance": tolerance, "rounds": rounds, "progress": progress}
        reach = objective.reach(starts.shape[1])
        return minimise(LIKELIHOOD, starts, weights, self.terms, free=free, reach=reach, **options)

    def curvature(self, points: np.ndarray, weights: np.ndarray, final: bool) -> np.ndarray:
        return inspect(LIKELIHOOD, points, weights, self.terms).curvature

    def residuals(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.samples is not None

        def of_piece(piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            usable = usable_windows(self.terms.grid.knots, piece)
            residuals = window_residuals(unflatten(point), self.terms, piece)
            return np.asarray(residuals)[usable], piece[OVERLAP:][usable]

        parts = threaded_map(of_piece, pieces(self.samples, PIECE, OVERLAP))
        residuals, values = map(np.concatenate, zip(*parts, strict=True))
        return residuals, values

    @cached_property
    def _block_terms(self) -> list[Terms]:
        assert self.samples is not None
        values = in_one_array(self.samples)
        present = np.flatnonzero(~np.isnan(values))
        firsts = present[np.linspace(0, len(present), BLOCKS, endpoint=False, dtype=int)]
        spans = pairwise([*firsts, len(values)])
        parts = (Series(values[max(first - OVERLAP, 0) : end], 1.0) for first, end in spans)
        moments = (moments_on(self.terms.grid, part) for part in parts)
        return [terms_of(part, self.scheme) for part in moments if part.count]

    def blocks(self, point: np.ndarray) -> Blocks:
        at_point = partial(inspect, LIKELIHOOD, point[None], np.zeros((1, 2)))
        values, gradients, _ = map(
            np.concatenate, zip(*map(at_point, self._block_terms), strict=True)
        )
        counts = np.array([terms.count for terms in self._block_terms])
        return Blocks(values * counts, gradients * counts[:, None], counts)


def scatter(scores: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The covariance of the sum of `scores`, from blocks of `counts` samples."""
    finite = np.isfinite(scores).all(axis=1)
    scores, counts = scores[finite], counts[finite]
    centred = scores - np.outer(counts / counts.sum(), scores.sum(axis=0))
    return centred.T @ centred * len(counts) / max(len(counts) - 1, 1)
