"""Whether the data reject a formula in favour of a spline, or a θ that was held.

Each is a score test. At the constrained minimum, the gradient and the information in the splines
foresee what a free fit would gain, so that it need not be made. For a curve this is Neyman's smooth
test: the smoothest few departures from the formula are tested together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh
from scipy.special import chndtr

from .._base.arrays import Array
from .._base.trees import filled, layout_of
from .._likelihoods.likelihood import scatter
from .._likelihoods.projection import eliminated
from .._model.constraint import Constraint
from .._model.formulas import CURVES
from .._model.splines import Splines
from .._search.candidates import Candidate
from .._search.decisions import Decision, decision
from .._tuning import REJECTION


class ScoreTest(NamedTuple):
    """Of one of the `CURVES`, or of "theta". `gain` is the log-likelihood that it forgoes."""

    subject: str
    p_value: float
    gain: float

    @property
    def rejects(self) -> bool:
        return self.p_value < REJECTION

    def as_decision(self, on: str) -> Decision:
        words = ("the θ that was given", "a free θ")
        if self.subject != "theta":
            words = f"the formula for the {self.subject}", "a spline"
        return decision("formula", *words, -self.gain, on)


def _departures(
    best: Candidate, kept: Float[Array, "N E"], roughness: Float[Array, "E E"]
) -> Float[Array, "N m"]:
    """The moves along `kept` that nothing fitted can make up for: uncorrelated, each of unit
    information, and the smoothest first.
    """
    information = best.information
    moves = eliminated(information, np.zeros(len(kept)), kept, best.directions)[1]
    axes = eigh(moves.T @ information @ moves, roughness + 1e-6 * np.eye(len(roughness)))[1]
    gained, whole = (((m @ axes).T @ information @ (m @ axes)).diagonal() for m in (moves, kept))
    is_new = gained > 1e-7 * np.abs(whole)
    return (moves @ axes[:, is_new] / np.sqrt(gained[is_new]))[:, ::-1]


def score_tests(
    best: Candidate, constraint: Constraint, holds: bool, bias: float
) -> Iterator[ScoreTest]:
    """Unless the model `holds`, the scores' scatter is measured. The method's own relative `bias`
    may show as a departure, and is allowed for.
    """
    likelihood, params = best.likelihood, best.params
    layout, still = layout_of(params), filled(params, 0.0)
    spread = None
    if not holds and best.pointwise is not None:
        spread = scatter(*likelihood.scores(params)) * likelihood.count
    subjects = [("theta", still.at_log_theta(1.0), np.zeros((1, 1)))]
    subjects *= constraint.log_theta is not None
    of_friction, tested = (
        constraint.mask(params).splines.gains,
        likelihood.quadrature.roughness.departures,
    )
    each = Splines(0.0, 1.0), Splines(1.0, 0.0), Splines(0.0, 0.0, of_friction)
    curves = zip(
        CURVES,
        each,
        likelihood.quadrature.roughness.difference_rows(),
        constraint.given,
        strict=False,
    )
    subjects[:0] = [(n, still._replace(splines=m), rows) for n, m, rows, given in curves if given]
    sizes = layout.flatten(filled(params, 1.0)._replace(splines=params.splines._replace(log_h=0.5)))
    for name, mask, rows in subjects:
        kept = np.eye(layout.size)[:, (is_moved := layout.flatten(mask)) != 0]
        moves = _departures(best, kept, rows.T @ rows)[:, : max(tested)]
        variances = np.full(moves.shape[1], 1.0 if holds else likelihood.dispersion)
        if spread is not None:
            variances = np.maximum((moves.T @ spread @ moves).diagonal(), 1)
        squares = (best.gradient @ moves) ** 2
        if not len(squares):
            continue
        counts = np.unique(np.minimum(tested, len(squares)))
        offset = (
            bias**2 * (is_moved * sizes) @ best.information @ (is_moved * sizes) / variances.mean()
        )
        chances = 1 - chndtr(np.cumsum(squares / variances)[counts - 1], counts, abs(offset))
        gain = squares[: counts[np.argmin(chances)]].sum() / 2
        yield ScoreTest(name, float(min(chances.min() * len(counts), 1)), float(gain))
