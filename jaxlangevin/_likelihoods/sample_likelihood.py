"""The likelihood of the raw samples, for either whitener and any shocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.threads import threaded_map
from .._base.trees import filled, joined, layout_of, pick, unstack
from .._costs.innovations import Errors
from .._costs.prior import prior
from .._costs.samples import (
    RUN,
    Flags,
    Scored,
    gradients_of,
    mismatches,
    no_weights,
    slots_in,
    summed_cost,
)
from .._costs.whittle import sensor_log_gain
from .._model.noise import Slots
from .._model.params import Params
from .._model.sensor import SHARP_SENSOR, Blur, Sensor, SensorSpec, blur_of
from .._model.shocks import HeavyShocks, Shocks
from .._moments.spectra import EDGES
from .._series.lanes import rms_span
from .._solve.scoring import Evaluation, Scorer
from .._tuning import BLOCKS, LOST_RATE, NEAR, SAMPLE_TOLERANCES, VARIANCE_TOLERANCE
from .blocks import Blocks
from .information import Measured, by_random_signs, by_tangents, draws_for
from .likelihood import Bias, Likelihood, Pointwise, Tolerances, trapezoid_bias


class _Pass(NamedTuple):
    """At the flat `point`. The `gradients` have the products in them, times the `multipliers`."""

    point: Float[Array, " N"]
    multipliers: Float[Array, " products"]
    gradients: Float[Array, "groups N"]
    scored: list[Scored]

    @property
    def products(self) -> Float[Array, "products groups runs"]:
        return np.concatenate([block.products for block in self.scored], axis=1)


class _Information(NamedTuple):
    """Near the flat `point`. `matrix` is that of the samples and of the mismatches' penalty."""

    point: Float[Array, " N"]
    free: Float[Array, " N"]
    final: bool
    measured: Measured
    matrix: Float[Array, "N N"]


def _whole_cost(
    blocks: Blocks, weights: Float[Array, " W"], slots: Slots, params: Params
) -> Scalar:
    count, quadrature = float(blocks.scored.sum()), blocks.quadrature
    unit = np.log(quadrature.basis.span / blocks.plan.undone.taps[0])
    cost = summed_cost(params, blocks.all, count, slots) / count
    return cost + prior(params, weights, quadrature) + unit


class SampleLikelihood(Likelihood):
    """Every start gets the `shocks`, unless it has such already. `tick` is called for each pass.

    `bias` is that of the moments, which the spectrum's filter shares and the Kalman filter lacks.
    Under heavy shocks the cost has the penalty on the `mismatches` in it.
    """

    name, tolerances = "samples", Tolerances(*SAMPLE_TOLERANCES)
    is_precise = False
    profile_strides = (2.0, 1.5)  # a point costs several passes, and the profile is near a parabola

    def __init__(
        self,
        blocks: Blocks,
        shocks: Shocks | HeavyShocks,
        bias: Callable[[Params], Bias] = lambda _: Bias(),
        seed: int = 0,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.blocks, self.shocks, self.seed, self.tick = blocks, shocks, seed, tick
        self.scheme, self.sensor_spec = blocks.plan.scheme, blocks.plan.sensor_spec
        self.quadrature, self.count = blocks.quadrature, float(blocks.scored.sum())
        self.stepping, self._bias = blocks.plan.stepping, bias
        self.substep = rms_span(blocks.lanes.spans) / (
            self.stepping.substeps if self.stepping else 1
        )
        self._latest: _Pass | None = None
        self._known: list[_Information] = []
        self._multipliers: dict[bytes, Float[Array, " products"]] = {}  # the latest of each form

    def under(self, scheme: str) -> "SampleLikelihood | None":
        """Euler steps are even, and the Kalman filter takes them whole."""
        if self.substep != 1 or self.blocks.lanes.spans is not None:
            return None
        plan = self.blocks.plan._replace(scheme=scheme)
        blocks = Blocks(self.blocks.space, self.blocks.samples, plan)
        return SampleLikelihood(blocks, self.shocks, self._bias, self.seed, self.tick)

    def adopted(self, params: Params) -> Params:
        shocks = params.shocks if params.shocks.size == self.shocks.size else self.shocks
        params = params.in_slots()._replace(shocks=shocks)
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype=float), params)

    def errors(self, point: Params) -> list[tuple[Errors, Flags]]:
        """For each variable, those of the whole record on one axis."""
        errors = ((block.errors, block.derivatives) for block in self._pass(point).scored)
        blocks = zip(errors, (block.flags for block in self.blocks.all), strict=True)
        rows = jax.tree.map(lambda *parts: self.blocks.by_variable(parts), *blocks)
        return [pick(row, row[1].real) for row in unstack(rows)]

    def strength(self, point: Params) -> Float[Array, " samples"]:
        """The size that is foreseen for each sample's shock."""
        lanes = self.blocks.lanes
        pairs = zip(self._pass(point).scored, self.blocks.all, strict=True)
        log_variance = np.zeros(lanes.size)
        log_variance[self.blocks.scored] = joined(s.log_variance[b.flags.scored] for s, b in pairs)
        return np.exp(log_variance[lanes.slots] / 2)

    def _pass(self, point: Params, multipliers: Float[Array, " products"] | None = None) -> _Pass:
        flat, blocks = layout_of(point).flatten(point), self.blocks.all
        if self._latest is None or not np.array_equal(self._latest.point, flat):
            self.tick()
            point, weights = self.adopted(point), no_weights(blocks[0])._replace(costs=np.ones(()))
            if multipliers is None or not point.shocks.is_heavy:
                multipliers = np.zeros(len(weights.products))
            weights = weights._replace(products=weights.products + multipliers[:, None, None])
            each = threaded_map(lambda block: gradients_of(point, block, weights), blocks)
            gradients, scored = zip(*each, strict=True)
            multipliers = multipliers[: len(scored[0].products)]
            self._latest = _Pass(flat, multipliers, np.concatenate(gradients), list(scored))
        return self._latest

    def _mismatches(self, point: Params) -> tuple[Array, Array]:
        return mismatches(self._pass(point).products.sum(axis=(1, 2)), self.count)

    def _information(self, point: Params, final: bool = False) -> _Information:
        """That of a point nearby, if one has been measured in all that is free here."""
        layout = layout_of(point)
        flat, free = layout.flatten(point), layout.flatten(point.free(True, point.sensor.sd != 0))
        longest = 2 * layout.flatten(point.max_step())

        with np.errstate(all="ignore"):
            for known in self._known[::-1]:
                if len(known.free) == len(free) and np.all(known.free >= free):
                    move = flat - known.point
                    is_near = move @ known.matrix @ move / 2 < NEAR[final]
                    if known.final >= final and is_near and np.all(np.abs(move) <= longest):
                        return known
            self.tick()
            derivatives, point = self._mismatches(point)[1], self.adopted(point)
            if self.stepping:
                measured = by_random_signs(point, self.blocks, final, self.seed)
                final = final or self.blocks.lanes.count >= draws_for(self.blocks, True)
            else:
                measured = by_tangents(point, self.blocks, free, final)
                final = final or len(self.blocks.all) <= 2
            rows = derivatives @ measured.of_products.T
            matrix = (measured.information + rows.T @ rows * self.count) * np.outer(free, free)
        self._known.append(_Information(flat, free, final, measured, matrix))
        return self._known[-1]

    def curvature(
        self, points: Params, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        return np.array(
            [
                self._information(point, final).matrix + self.prior(point, row).curvature
                for point, row in zip(unstack(points), weights, strict=True)
            ]
        )

    def scorer(self, like: Params, weights: Float[Array, " W"]) -> Scorer:
        """The mismatches tie all blocks together. So a pass weighs the products as the best pass
        before it would. Their measured gradients make up the difference, which ends at zero.
        """
        layout, least, of_products = layout_of(like), np.inf, None
        form = layout.flatten(like.free(True, like.sensor.sd != 0)).tobytes()
        first_term = jax.tree.map(lambda terms: np.arange(len(terms)) == 0, like.sensor.filter)
        is_squared = layout.flatten(filled(like, False)._replace(sensor=Sensor(True, first_term)))

        def evaluate(flat: Float[Array, " N"]) -> Evaluation:
            nonlocal least, of_products
            found = self._pass(point := layout.unflatten(flat), self._multipliers.get(form))
            near = self.prior(point, weights)
            with np.errstate(all="ignore"):
                off, derivatives = self._mismatches(point)
                cost = sum(block.costs.sum() for block in found.scored) + off @ off / 2
                value = cost / self.count + near.value
                gradient = found.gradients.sum(axis=0) / self.count
                if value < least and len(off):
                    least, self._multipliers[form] = value, off @ derivatives
                    of_products = self._information(point).measured.of_products
                if of_products is not None:
                    gradient = gradient + of_products @ (off @ derivatives - found.multipliers)
                # What enters squared has no information near zero, but it has this curvature.
                of_squares = np.where(is_squared & (flat != 0), gradient / flat, 0).clip(0)
            return Evaluation(value, gradient + near.gradient, near.curvature + np.diag(of_squares))

        def information(flat: Float[Array, " N"]) -> Float[Array, "N N"]:
            return self._information(layout.unflatten(flat)).matrix

        def is_lost(flat: Float[Array, " N"]) -> bool:
            """Far from the model, a drift that acts well within a step can mimic anything."""
            rate = self.quadrature.rate(layout.unflatten(flat).splines)
            return rate * self.substep > 2 * LOST_RATE

        return Scorer(evaluate, information, is_lost)

    def pure(self, like: Params, weights: Float[Array, " W"]) -> Callable[[Params], Scalar]:
        return partial(_whole_cost, self.blocks, weights, slots_in(self.blocks.all[0], like))

    def pointwise(self, point: Params) -> Pointwise:
        """With two variables, the residuals and values of the first come before the second's."""
        blocks, found = self.blocks, self._pass(point).scored
        is_scored = blocks.by_variable(block.flags.scored for block in blocks.all)[0]
        costs, errors, shocks, log_variance = (
            blocks.by_variable(getattr(block, name) for block in found)[:, is_scored]
            for name in ("costs", "errors", "shocks", "log_variance")
        )
        laws = (
            unstack(point.shocks)
            if len(costs) > 1 and point.shocks
            else [point.shocks] * len(costs)
        )
        pairs = zip(laws, shocks * np.exp(-log_variance / 2), strict=True)
        residuals = np.concatenate([law.as_normal(row) for law, row in pairs])
        values = blocks.scored_values.T.ravel()
        errors = errors.ravel() if point.shocks.is_heavy else None
        return Pointwise(residuals, costs.sum(axis=0), values, errors)

    def scores(self, point: Params) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        """A block's products also move the mismatches, and through their penalty the parameters."""
        measured = self._information(point, True).measured
        if self._pass(point).multipliers.any():
            self._latest = None
        found, derivatives = self._pass(point), self._mismatches(point)[1]
        scores = found.gradients if measured.scores is None else measured.scores
        scored = np.concatenate([block.flags.scored.ravel() for block in self.blocks.all])
        counts = scored.reshape(len(scores), -1).sum(axis=1) // self.quadrature.variables
        runs = len(scored) // RUN // len(scores) // self.quadrature.variables
        products = found.products.reshape(len(derivatives), len(scores), runs).sum(axis=2)
        scores = (
            scores + (measured.of_products @ derivatives.T @ derivatives @ products).T * self.count
        )
        firsts = np.unique(
            np.searchsorted(counts.cumsum(), np.arange(BLOCKS) / BLOCKS * self.count)
        )
        return np.add.reduceat(scores, firsts), np.add.reduceat(counts, firsts)

    def misfit(self, point: Params) -> float:
        return trapezoid_bias(self.quadrature.rate(point.splines) * self.substep)

    def bias(self, point: Params) -> Bias:
        return Bias() if self.stepping else self._bias(point)

    def systematic_error(
        self, point: Params, covariance: Float[Array, "N N"]
    ) -> Float[Array, " N"]:
        """Under heavy shocks, D2's level is held only so closely."""
        return VARIANCE_TOLERANCE * point.level_axis() * point.shocks.is_heavy

    def blur(self, point: Params, beyond: SensorSpec = SHARP_SENSOR) -> Blur:
        fitted = sensor_log_gain(point, EDGES, self.sensor_spec, beyond, self.quadrature)
        return blur_of(EDGES, self.blocks.plan.undone.log_gain(EDGES) + fitted)

    def details(self) -> dict[str, Any]:
        if self.stepping is None:
            return {}
        return {
            "kalman_samples": int(self.count),
            "kalman_substeps": self.stepping.substeps,
            "kalman_guided": self.stepping.guided,
            "kalman_young": self.blocks.lanes.young,
        }
