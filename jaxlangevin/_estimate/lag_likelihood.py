"""The likelihood of one OU noise, over the lagged moments."""

from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._base.trees import joined, stack
from .._costs.likelihood import (
    Terms,
    penalised_cost,
    penalised_curvature,
    terms_of,
    window_residuals,
)
from .._model.params import Params
from .._model.shocks import Shocks
from .._moments.compute import moments_on
from .._moments.kernel import OVERLAP, PIECE, usable_windows
from .._moments.moments import Moments, tail_factor
from .._series.chunks import Samples
from .._series.lanes import BRIDGE
from .._series.views import from_rows, in_one_array, pieces
from .._solve.batches import Objective, Solution, inspect, minimise
from .._tuning import BLOCKS, MOMENT_TOLERANCES
from .likelihood import Likelihood, Pointwise, Tolerances

LIKELIHOOD = Objective(penalised_cost, penalised_curvature)


class LagLikelihood(Likelihood):
    """`samples` are some or all of the series behind the moments. Starts run in vmapped batches."""

    name, tolerances, profile_strides = "moments", Tolerances(*MOMENT_TOLERANCES), (1.2, 3.3)

    def __init__(self, moments: Moments, scheme: str, samples: Samples | None = None) -> None:
        self.moments, self.scheme, self.samples = moments, scheme, samples
        self.terms, self.dispersion = self.terms_of(moments), tail_factor(moments)
        self.quadrature, self.count = self.terms.quadrature, float(self.terms.quadrature.count)

    def under(self, scheme: str) -> Likelihood | None:
        return LagLikelihood(self.moments, scheme, self.samples)

    def adopted(self, params: Params) -> Params:
        return params

    def terms_of(self, moments: Moments) -> Any:
        """What the cost reads of any moments on the same knots."""
        return terms_of(moments, self.scheme)

    def moments_of(self, series: Samples) -> Moments:
        """Those that `terms_of` needs, of another series."""
        return moments_on(self.moments.grid, series)

    def minimise(
        self,
        starts: Params,
        weights: Float[Array, "M W"],
        free: Params,
        tolerance: float,
        bar: float = np.inf,
        progress: bool | None = False,
    ) -> Solution:
        limits: dict = {"tolerance": tolerance, "free": free, "max_step": starts.max_step()}
        return minimise(LIKELIHOOD, starts, weights, self.terms, progress=progress, **limits)

    def curvature(
        self, points: Params, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        return inspect(LIKELIHOOD, points, weights, self.terms).curvature

    def pointwise(self, point: Params) -> Pointwise | None:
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
        params = (from_rows(values[max(first - OVERLAP, 0) : end]) for first, end in spans)
        return [self.terms_of(part) for part in map(self.moments_of, params) if part.count]

    def scores(self, point: Params) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        at_point = partial(
            inspect, LIKELIHOOD, stack([point]), np.zeros((1, self.quadrature.penalties))
        )
        gradients = np.concatenate([at_point(terms).gradient for terms in self._block_terms])
        counts = np.array([terms.quadrature.count for terms in self._block_terms])
        return gradients * counts[:, None], counts
