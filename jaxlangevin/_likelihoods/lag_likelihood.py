"""The likelihood of one OU noise, over the lagged moments."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.threads import threaded_map
from .._base.trees import joined, layout_of, pick, stack
from .._costs.likelihood import (
    Terms,
    cost_offset,
    penalised_cost,
    penalised_curvature,
    terms_of,
    window_residuals,
)
from .._model.params import Params
from .._model.shocks import Shocks
from .._moments.compute import moments_on
from .._moments.kernel import OVERLAP, PIECE, usable_windows
from .._moments.moments import Moments, difference_kurtosis, tail_factor
from .._series.chunks import Samples
from .._series.lanes import BRIDGE
from .._series.views import from_rows, in_one_array, pieces
from .._solve.batches import Local, Objective, inspect
from .._solve.scoring import Evaluation, Scorer
from .._tuning import CONTENDING, MOMENT_TOLERANCES
from .likelihood import Likelihood, Pointwise, Tolerances, blocks_of

LIKELIHOOD = Objective(penalised_cost, penalised_curvature)


def _whole_cost(weights: Float[Array, " W"], terms: Any, params: Params) -> Scalar:
    return penalised_cost(params, weights, terms) + cost_offset(terms.quadrature.basis)


class LagLikelihood(Likelihood):
    """`samples` are some or all of the series behind the moments."""

    name, tolerances, profile_strides = "moments", Tolerances(*MOMENT_TOLERANCES), (1.2, 3.3)
    objective = LIKELIHOOD

    def __init__(self, moments: Moments, scheme: str, samples: Samples | None = None) -> None:
        self.moments, self.scheme, self.samples = moments, scheme, samples
        self.terms = self.terms_of(moments)
        self.dispersion = tail_factor(difference_kurtosis(moments))
        self.quadrature, self.count = self.terms.quadrature, float(self.terms.quadrature.count)
        self._latest: tuple[Any, Local] | None = None

    def under(self, scheme: str) -> Likelihood | None:
        return LagLikelihood(self.moments, scheme, self.samples)

    def adopted(self, params: Params) -> Params:
        return params._replace(formula=None)

    def terms_of(self, moments: Moments) -> Any:
        """What the cost reads of any moments on the same knots."""
        return terms_of(moments, self.scheme)

    def moments_of(self, series: Samples) -> Moments:
        """Those that `terms_of` needs, of another series."""
        return moments_on(self.moments.grid, series)

    def _around(self, point: Params, weights: Float[Array, " W"]) -> Local:
        """A search from the host begins where the last one ended, so that evaluation is kept."""
        key = layout_of(point).flatten(point).tobytes(), weights.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = (
                key,
                pick(inspect(LIKELIHOOD, stack([point]), weights[None], self.terms), 0),
            )
        return self._latest[1]

    def scorer(self, like: Params, weights: Float[Array, " W"]) -> Scorer:
        """The information is renewed after a long step. After a short one, secants do better."""
        layout, latest = layout_of(like), {}
        known: list[Array] = []
        none = np.zeros((layout.size, layout.size))

        def evaluate(flat: Float[Array, " N"]) -> Evaluation:
            value, gradient, curvature = self._around(layout.unflatten(flat), weights)
            latest[flat.tobytes()] = curvature
            return Evaluation(value, gradient, none)

        def information(flat: Float[Array, " N"]) -> Float[Array, "N N"]:
            if not known or (move := flat - known[0]) @ known[1] @ move * self.count > CONTENDING:
                known[:] = flat, latest[flat.tobytes()]
            return known[1]

        return Scorer(evaluate, information)

    def pure(self, like: Params, weights: Float[Array, " W"]) -> Callable[[Params], Scalar]:
        return partial(_whole_cost, weights, self.terms)

    def curvature(
        self, points: Params, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        if len(weights) == 1:
            return self._around(pick(points, 0), weights[0]).curvature[None]
        return inspect(LIKELIHOOD, points, weights, self.terms).curvature

    def pointwise(self, point: Params) -> Pointwise | None:
        if self.samples is None:
            return None

        def of_piece(piece: Float[Array, "n 1+F"]) -> Pointwise:
            usable = usable_windows(self.moments.grid, piece[:, 0])
            residuals, derivatives = (
                part[usable] for part in window_residuals(point, self.terms, piece)
            )
            with np.errstate(all="ignore"):
                costs = -Shocks().log_density(residuals) - np.log(derivatives)
            return Pointwise(residuals, costs, piece[OVERLAP:, 0][usable])

        return joined(threaded_map(of_piece, pieces(self.samples, PIECE, OVERLAP, rows=True)))

    @cached_property
    def _block_terms(self) -> list[Terms]:
        assert self.samples is not None
        blocks = blocks_of(in_one_array(self.samples, BRIDGE + 1, rows=True), OVERLAP)
        each = (self.moments_of(from_rows(rows)) for rows in blocks)
        return [self.terms_of(moments) for moments in each if moments.count]

    def scores(self, point: Params) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        at_point = partial(
            inspect, LIKELIHOOD, stack([point]), np.zeros((1, self.quadrature.penalties))
        )
        gradients = np.concatenate([at_point(terms).gradient for terms in self._block_terms])
        counts = np.array([terms.quadrature.count for terms in self._block_terms])
        return gradients * counts[:, None], counts
