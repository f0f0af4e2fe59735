"""The likelihood of one OU noise, over the lagged moments."""

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._base.trees import joined
from .._costs.likelihood import (
    Terms,
    terms_of,
    window_residuals,
)
from .._model.params import Params
from .._model.shocks import Shocks
from .._moments.compute import moments_on
from .._moments.kernel import OVERLAP, PIECE, usable_windows
from .._moments.moments import Moments, difference_kurtosis, tail_factor
from .._series.chunks import Samples
from .._series.views import pieces
from .likelihood import Likelihood, Pointwise
from .moment_likelihood import MomentLikelihood


class LagLikelihood(MomentLikelihood):
    """`samples` are some or all of the series behind the moments."""

    name = "moments"

    def __init__(self, moments: Moments, scheme: str, samples: Samples | None = None) -> None:
        super().__init__(terms_of(moments, scheme), tail_factor(difference_kurtosis(moments)))
        self.moments, self.scheme, self.samples = moments, scheme, samples

    def under(self, scheme: str) -> Likelihood | None:
        return LagLikelihood(self.moments, scheme, self.samples)

    def adopted(self, params: Params) -> Params:
        return params._replace(formula=None)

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

    def terms_of(self, series: Samples) -> Terms | None:
        moments = moments_on(self.moments.grid, series)
        return terms_of(moments, self.scheme) if moments.count else None
