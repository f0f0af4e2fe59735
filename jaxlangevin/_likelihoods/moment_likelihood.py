"""What all likelihoods over moments share: a pure cost of their `terms`, for any solver."""

from collections.abc import Callable, Hashable
from copy import copy
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.trees import layout_of, pick, stack
from .._costs.likelihood import (
    cost_offset,
    penalised_cost,
    penalised_curvature,
)
from .._model.params import Params
from .._moments.kernel import OVERLAP
from .._series.chunks import Samples
from .._series.lanes import BRIDGE
from .._series.views import from_rows, in_one_array
from .._solve.batches import Local, Objective, inspect
from .._solve.scoring import Evaluation, Scorer
from .._tuning import CONTENDING, MOMENT_TOLERANCES
from .likelihood import Likelihood, Pointwise, Tolerances, blocks_of

T = TypeVar("T")

LIKELIHOOD = Objective(penalised_cost, penalised_curvature)


def _whole_cost(weights: Float[Array, " W"], terms: Any, params: Params) -> Scalar:
    return penalised_cost(params, weights, terms) + cost_offset(terms.quadrature.basis)


class MomentLikelihood(Likelihood):
    """The `terms` have a `cost`, an `information` and a `quadrature`."""

    scheme = "continuous"
    objective: Objective | None = LIKELIHOOD
    tolerances, profile_strides = Tolerances(*MOMENT_TOLERANCES), (1.2, 3.3)
    samples: Samples | None = None

    def __init__(self, terms: Any, dispersion: float) -> None:  # of lags, or of any spectra
        self.terms, self.quadrature, self.dispersion = terms, terms.quadrature, dispersion
        self.count = float(terms.quadrature.count)
        self._memo: dict[str, Any] = {}

    def on(self, terms: Any) -> Self:
        """The same on other terms, with nothing remembered."""
        twin = copy(self)
        MomentLikelihood.__init__(twin, terms, self.dispersion)
        return twin

    def _remembered(self, name: str, key: Hashable, compute: Callable[[], T]) -> T:
        """The latest result under each name is kept."""
        if name not in self._memo or self._memo[name][0] != key:
            self._memo[name] = key, compute()
        return self._memo[name][1]

    def adopted(self, params: Params) -> Params:
        return params.in_slots()

    def _around(self, point: Params, weights: Float[Array, " W"]) -> Local:
        """A search from the host begins where the last one ended, so that evaluation is kept."""
        key = layout_of(point).flatten(point).tobytes(), weights.tobytes()
        evaluate = partial(inspect, LIKELIHOOD, stack([point]), weights[None], self.terms)
        return pick(self._remembered("around", key, evaluate), 0)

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
        return None

    def gradient(self, point: Params, terms: Any) -> Float[Array, " N"]:
        """Of the cost of any such terms, without the roughness."""
        no_weights = np.zeros((1, self.quadrature.penalties))
        return inspect(LIKELIHOOD, stack([point]), no_weights, terms).gradient[0]

    def terms_of(self, series: Samples) -> Any:
        """Those of a part of the `samples`; None if it holds no step."""
        raise NotImplementedError("these terms were not made from samples")

    def _block_terms(self) -> list[Any]:
        assert self.samples is not None
        blocks = blocks_of(in_one_array(self.samples, BRIDGE + 1, rows=True), OVERLAP)
        return [*filter(None, (self.terms_of(from_rows(rows)) for rows in blocks))]

    def scores(self, point: Params) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        blocks = self._remembered("blocks", None, self._block_terms)
        counts = np.array([terms.quadrature.count for terms in blocks])
        return np.array([self.gradient(point, terms) for terms in blocks]) * counts[:, None], counts
