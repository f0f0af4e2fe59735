"""From a pilot fit to the `Family` around it, and to the best point of each record."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._base.programs import Program
from .._base.trees import layout_of, stack
from .._costs.kalman import lane_of
from .._costs.parametric import (
    Cut,
    Family,
    parametric_cost,
    parametric_information,
)
from .._costs.scores import Information
from .._model.formulas import Formulas
from .._series.lanes import LEAD, SETTLING, Beside, Lanes
from .._solve.batches import MOST_HESSIANS, Objective, Solution, for_each, minimise
from .._solve.lbfgs import Limits
from .._solve.least_squares import least_squares
from .._solve.scoring import Evaluation, Scorer, minimise_by_scoring
from .._tuning import PARAMETRIC_TOLERANCE

COST, INFORMATION = Objective(parametric_cost), Objective(parametric_information)
LANE_LENGTHS, FEWEST_WIDE_LANES = (128, 512), 8
"""The most samples that a lane scores: of one record, whose lanes are all the width there is, and
of many. With so many lanes, a few records fill a batch."""


def cuts_of(records: list[tuple[Float[Array, " n"], Beside]], longest: float, order: int) -> Cut:
    """The records, cut into lanes of one shape. The longest record sets it."""
    settling = SETTLING + order - 1
    each = [Lanes(x, beside=beside, longest=longest, settling=settling) for x, beside in records]
    size = max(lanes.size for lanes in each)
    count = -(-size // LANE_LENGTHS[len(each) > 1])
    for lanes in each:
        lanes.body, lanes.lead = -(-size // count // 32) * 32, LEAD * (count > 1)
    batches = (lanes.batch(np.arange(count)) for lanes in each)
    return stack(Cut(lane_of(batch), batch.scored) for batch in batches)


def _is_narrow(cuts: Cut) -> bool:
    return cuts.scored.shape[1] >= FEWEST_WIDE_LANES


def informations_at(z: Float[Array, "M N"], cuts: Cut, family: Family) -> Information:
    return for_each(INFORMATION, z, cuts, family, _is_narrow(cuts))


def longest_steps(family: Family) -> Float[Array, " N"]:
    """A parameter that has a prior may move by a third of that at once."""
    with np.errstate(divide="ignore"):
        return np.where(family.precisions > 0, 1 / np.sqrt(9 * family.precisions), np.inf)


def modes_by_descent(
    z: Float[Array, "M N"], at: Information, cuts: Cut, family: Family
) -> Solution:
    """Each record's posterior mode, in one batch. `at` is the information at the starts `z`."""
    known = [at] if len(z) <= MOST_HESSIANS else []

    def fisher(z: Array, cuts: Cut) -> Float[Array, "M N N"]:
        found = known.pop() if known else informations_at(z, cuts, family)
        return found.fisher + np.diag(family.precisions)

    options: dict = {"tolerance": PARAMETRIC_TOLERANCE, "max_step": longest_steps(family)}
    return minimise(COST, z, cuts, family, stand_in=fisher, narrow=_is_narrow(cuts), **options)


def covariances_of(informations: Float[Array, "*n N N"]) -> Float[Array, "*n N N"]:
    """Inverted at a unit diagonal. A direction that nothing settles gets a huge variance."""
    scales = (np.diagonal(informations, 0, -2, -1) + 1e-300) ** -0.5
    scales = scales[..., None] * scales[..., None, :]
    return np.linalg.inv(informations * scales + 1e-13 * np.eye(scales.shape[-1])) * scales


class Errors(NamedTuple):
    covariance: Float[Array, "*n N N"]  # if the model holds
    widening: Float[Array, "*n N"]  # of each error, by the scatter of the scores
    is_idle: Bool[Array, "*n N"]  # whether other parameters can make up for it

    @property
    def errors(self) -> Float[Array, "*n N"]:
        plain = np.sqrt(np.abs(np.diagonal(self.covariance, 0, -2, -1)))
        return np.where(self.is_idle, np.inf, plain * self.widening)


def errors_of(information: Information, family: Family) -> Errors:
    """The inverse information, widened where the sandwich estimate is larger."""
    fisher, scatter = (m + np.diag(family.precisions) for m in information[2:4])
    covariance = covariances_of(fisher)
    variances, measured, alone = (
        np.diagonal(m, 0, -2, -1) for m in (covariance, covariance @ scatter @ covariance, fisher)
    )
    is_idle = (variances * alone > 1e11) | (alone == 0)
    return Errors(covariance, np.sqrt(np.fmax(measured / variances, 1)), is_idle)


@partial(Program, brief=True)
def _at_samples(
    formulas: Formulas, rows: Float[Array, "M P"], x: Array, origin: Array, inputs: dict
) -> tuple[Array, Array]:
    """For each row of their parameters: the derivatives of the formulas, and their values."""

    def values(row: Float[Array, " P"]) -> tuple[Array, Array]:
        given = np.flatnonzero(formulas.given).tolist()
        return 2 * (jnp.stack([formulas.value(k, row, x, origin, inputs) for k in given]),)

    return jax.vmap(jax.jacfwd(values, has_aux=True))(rows)


class SampledFormulas(NamedTuple):
    """The formulas at some samples `x`, under the forcings `s`. Fitting them to other curves there
    costs no pass over the data.
    """

    family: Family
    x: Float[Array, " n"]
    s: Float[Array, "n F+1"]

    def curves(self, rows: Float[Array, "M P"]) -> tuple[Array, Array]:
        """With their derivatives. One program serves any count."""
        given = self.x, self.family.places[-1], self.family.named(self.x, self.s)
        groups = np.resize(rows, (-(-len(rows) // 4), 4, rows.shape[1]))
        with jax.enable_x64(True):
            each = [_at_samples(self.family.formulas, group, *given) for group in groups]
        derivatives, values = (
            np.concatenate(part)[: len(rows)] for part in zip(*each, strict=True)
        )
        return values, derivatives

    def nearest(
        self, target: Float[Array, "curves n"], rows: Float[Array, "M P"], free: Array = True
    ) -> tuple[Float[Array, "M P"], Float[Array, " M"]]:
        sizes = np.sqrt(np.sum(target**2, axis=1, keepdims=True)) + 1e-300

        def residuals(rows: Float[Array, "M P"]) -> tuple[Array, Array]:
            values, derivatives = self.curves(rows)
            derivatives = (derivatives / sizes[..., None]).reshape(len(rows), -1, rows.shape[1])
            return ((values - target) / sizes).reshape(len(rows), -1), derivatives

        return least_squares(residuals, rows, 1e-9, free)

    def moved(
        self, z: Float[Array, "M N"], moves: Float[Array, "M N"], free: Array = True
    ) -> Float[Array, "M N"]:
        """`z` after a step that is straight in the curves, as the parameters' valleys bend."""
        ends, size = z + moves, len(self.family.start.formula)
        if not size:
            return ends
        values, derivatives = self.curves(z[:, -size:])
        targets = values + np.einsum("rcnp,rp->rcn", derivatives, moves[:, -size:])
        with np.errstate(all="ignore"):
            is_straight = np.isclose(self.curves(ends[:, -size:])[0], targets, 1e-6, 0)
        for k in np.flatnonzero(~is_straight.all(axis=(1, 2))):
            rows = np.array([ends[k], z[k]])[:, -size:]
            rows, misses = self.nearest(targets[k], rows, np.broadcast_to(free, len(z[k]))[-size:])
            ends[k, -size:] = rows[misses.argmin()]
        return ends


_information = Program(parametric_information)


def information_at(z: Float[Array, " N"], cut: Cut, family: Family) -> Information:
    with jax.enable_x64(True):
        return jax.device_get(_information(z, cut, family))


def mode_by_scoring(
    start: Float[Array, " N"],
    cut: Cut,
    sampled: SampledFormulas,
    free: Array = True,
    bar: float = np.inf,
) -> Solution:
    """One record's posterior mode. The search stalls if it has no hope of a cost below `bar`."""
    family, latest, prior = sampled.family, {}, sampled.family.precisions

    def evaluate(z: Float[Array, " N"]) -> Evaluation:
        cost, gradient, latest[z.tobytes()], *_ = information_at(z, cut, family)
        return Evaluation(cost + prior @ z**2 / 2, gradient + prior * z, np.diag(prior))

    def moved(z: Float[Array, " N"], move: Float[Array, " N"]) -> Float[Array, " N"]:
        return sampled.moved(z[None], move[None], free)[0]

    limits = Limits(np.broadcast_to(free, len(start)), longest_steps(family), PARAMETRIC_TOLERANCE)
    scorer = Scorer(evaluate, lambda z: latest[z.tobytes()], moved=moved)
    return minimise_by_scoring(scorer, start, limits, bar)


def place_of(family: Family, **marked: Array) -> int | None:
    """A parameter's index in z, or None if it is held. It is `marked` in a point of zeros."""
    still = jax.tree.map(np.zeros_like, family.start)
    along = layout_of(still).flatten(still._replace(**marked)) @ family.moves
    return int(along.argmax()) if along.any() else None
