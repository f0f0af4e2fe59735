"""The likelihood over moment arrays, behind the interface that the Kalman likelihood shares."""

from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from .._costs import objective
from .._costs.likelihood import Terms, terms_of, window_residuals
from .._data.series import Series
from .._data.stream import joined, pieces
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


class Problem(Protocol):
    """A penalised negative log-likelihood a sample, of flat parameters and penalty weights."""

    terms: Terms
    count: float
    profile_strides: tuple[float, float]  # the spacing and the last root that a profile is given

    def solve(self, starts: np.ndarray, weights: np.ndarray, free: np.ndarray) -> Solution: ...

    def curvature(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray: ...

    def residuals(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standardised residuals in order, and the samples that they belong to."""

    def score_covariance(self, point: np.ndarray) -> np.ndarray:
        """The covariance of the gradient of the summed cost, measured over long blocks."""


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

    def curvature(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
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

    def score_covariance(self, point: np.ndarray) -> np.ndarray:
        assert self.samples is not None
        values = np.concatenate([*joined(self.samples)])
        present = np.flatnonzero(~np.isnan(values))
        cuts = [
            *present[np.linspace(0, len(present), BLOCKS, endpoint=False, dtype=int)],
            len(values),
        ]

        def of_block(ends: tuple[int, int]) -> tuple[np.ndarray, float]:
            block = Series(values[max(ends[0] - OVERLAP, 0) : ends[1]], 1.0)
            moments = moments_on(self.terms.grid, block)
            if not moments.count:
                return np.zeros_like(point), 0.0
            terms = terms_of(moments, self.scheme)
            gradient = inspect(LIKELIHOOD, point[None], np.zeros((1, 2)), terms).gradient[0]
            return gradient * moments.count, moments.count

        scores, counts = map(np.array, zip(*map(of_block, pairwise(cuts)), strict=True))
        return scatter(scores, counts) * self.count / counts.sum()


def scatter(scores: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The covariance of the sum of `scores`, from blocks of `counts` samples."""
    centred = scores - np.outer(counts / counts.sum(), scores.sum(axis=0))
    return centred.T @ centred * len(counts) / max(len(counts) - 1, 1)
