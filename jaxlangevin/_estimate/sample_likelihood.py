"""The likelihood of the raw samples, for any whitener and any shocks, minimised by scoring."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.threads import threaded_map
from .._base.trees import joined, layout_of, pick, unstack
from .._costs.prior import prior
from .._costs.quadrature import Quadrature
from .._costs.samples import (
    RUN,
    Block,
    Flags,
    Scored,
    block_errors,
    block_gradients,
    mismatches,
    summed_cost,
)
from .._costs.whiteners import OMEGA, Errors
from .._costs.whittle import sensor_log_gain
from .._model.mixture import padded
from .._model.params import Params
from .._model.sensor import FILTER_TERMS, SHARP_SENSOR, Blur, Sensor, SensorSpec, blur_of
from .._model.shocks import HeavyShocks, Shocks
from .._series.lanes import rms_span
from .._solve.scoring import Evaluation, Scorer
from .._tuning import (
    BLOCKS,
    LOST_RATE,
    NEAR,
    SAMPLE_TOLERANCES,
    VARIANCE_TOLERANCE,
)
from .information import Measured, weights_for
from .likelihood import Bias, Likelihood, Pointwise, Tolerances, trapezoid_bias
from .whitening import Whitening


class _Pass(NamedTuple):
    """At the flat `point`. The `gradient` has the products in it, weighted by the `multipliers`."""

    point: Float[Array, " N"]
    multipliers: Float[Array, " held"]
    gradient: Float[Array, " N"]
    scored: list[Scored]

    @property
    def sums(self) -> Float[Array, " held"]:
        return sum(own.products.sum(axis=(1, 2)) for own in self.scored)


class _Information(NamedTuple):
    """Near the flat `point`. `matrix` is that of the samples and of the mismatches' price."""

    point: Float[Array, " N"]
    free: Float[Array, " N"]
    measured: Measured
    matrix: Float[Array, "N N"]


def _whole_cost(
    blocks: list[Block],
    weights: Float[Array, " W"],
    quadrature: Quadrature,
    count: float,
    unit: float,
    params: Params,
) -> Scalar:
    return summed_cost(params, blocks, count) / count + prior(params, weights, quadrature) + unit


class SampleLikelihood(Likelihood):
    """Every start gets the `shocks`, unless it has such already. `tick` is called for each pass.

    `bias` is that of the moments, which the spectrum's filter shares and the Kalman filter lacks.
    Under heavy shocks the cost has the price of the `mismatches` in it.
    """

    name, tolerances = "samples", Tolerances(*SAMPLE_TOLERANCES)
    profile_strides = (2.0, 1.5)  # a point costs several passes, and the profile is near a parabola

    def __init__(
        self,
        whitening: Whitening,
        shocks: Shocks | HeavyShocks,
        scheme: str,
        sensor_spec: SensorSpec,
        bias: Callable[[Params], Bias],
        seed: int = 0,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.whitening, self.shocks, self.scheme = whitening, shocks, scheme
        self.sensor_spec, self._bias, self.seed, self.tick = sensor_spec, bias, seed, tick
        self.quadrature, self.count = whitening.quadrature, float(whitening.scored.sum())
        self.stepping, span = whitening.plan.stepping, rms_span(whitening.lanes.spans)
        self.substep = span / (self.stepping.substeps if self.stepping else 1)
        self._latest: _Pass | None = None
        self._known: list[_Information] = []
        self._multipliers: dict[bytes, Float[Array, " held"]] = {}  # the latest of each form

    def under(self, scheme: str) -> "SampleLikelihood | None":
        """Euler steps are even, and the Kalman filter takes them whole."""
        if self.substep != 1 or self.whitening.lanes.spans is not None:
            return None
        whitening = self.whitening.again(scheme=scheme)
        rest = self.sensor_spec, self._bias, self.seed, self.tick
        return SampleLikelihood(whitening, self.shocks, scheme, *rest)

    def adopted(self, params: Params) -> Params:
        """The Kalman filter has no terms for the sensor's filter, which was undone."""
        terms = None if self.stepping else params.sensor.filter
        sensor = Sensor(params.sensor.sd, np.zeros(FILTER_TERMS) if terms is None else terms)
        shocks = params.shocks if params.shocks.size == self.shocks.size else self.shocks
        params = Params(padded(params.noise), sensor, params.splines, shocks)
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype=float), params)

    def errors(self, point: Params) -> tuple[Errors, Flags]:
        """Of the whole record, on one axis. At the last point that was scored they cost nothing."""
        blocks, latest = self.whitening.blocks, self._latest
        if latest is None:
            errors = threaded_map(lambda b: jax.device_get(block_errors(point, b)), blocks)
        else:
            errors = ((own.errors, own.slopes) for own in self._pass(point).scored)
        return jax.tree.map(np.ravel, joined(zip(errors, (b.flags for b in blocks), strict=True)))

    def _pass(self, point: Params, multipliers: Float[Array, " held"] | None = None) -> _Pass:
        layout, blocks = layout_of(point), self.whitening.blocks
        if self._latest is None or not np.array_equal(self._latest.point, layout.flatten(point)):
            self.tick()
            point, (_, probes, none) = self.adopted(point), weights_for(point, blocks[0])
            multipliers = np.zeros(len(none)) if multipliers is None else multipliers
            weights = np.ones(()), probes, none + multipliers[:, None]
            each = threaded_map(
                lambda b: jax.device_get(block_gradients(point, b, weights)), blocks
            )
            gradients, scored = zip(*each, strict=True)
            with np.errstate(all="ignore"):
                gradient = np.concatenate(gradients).sum(axis=0)
            self._latest = _Pass(layout.flatten(point), multipliers, gradient, list(scored))
        return self._latest

    def _information(self, point: Params, final: bool = False) -> _Information:
        """That of a point nearby, if one has been measured in all that is free here."""
        layout = layout_of(point)
        flat, free = layout.flatten(point), layout.flatten(point.free(True, bool(point.sensor.sd)))
        for known in self._known[::-1]:
            has_all = len(known.free) == len(free) and np.all(known.free >= free)
            if has_all and (known.measured.scores is not None) >= final:
                move = flat - known.point
                is_short = np.all(np.abs(move) <= 2 * layout.flatten(point.max_step()))
                with np.errstate(all="ignore"):
                    if is_short and move @ known.matrix @ move / 2 < NEAR[final]:
                        return known
        self.tick()
        with np.errstate(all="ignore"):
            blocks, slopes = (
                self.whitening.blocks,
                mismatches(self._pass(point).sums, self.count)[1],
            )
            measured = self.whitening.measure(self.adopted(point), blocks, free, final, self.seed)
            rows = slopes @ measured.pull.T
            matrix = (measured.information + rows.T @ rows * self.count) * np.outer(free, free)
        self._known.append(_Information(flat, free, measured, matrix))
        return self._known[-1]

    def curvature(
        self, points: Params, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        return np.array(
            [
                self._information(point, final).matrix + self.prior(point, own).curvature
                for point, own in zip(unstack(points), weights, strict=True)
            ]
        )

    def scorer(self, like: Params, weights: Float[Array, " W"]) -> Scorer:
        """The mismatches tie all blocks together. So a pass weighs the products as the best pass
        before it would, and the measured pull makes up the difference, which vanishes at a minimum.
        """
        layout, least, pull = layout_of(like), np.inf, None
        form = layout.flatten(like.free(True, bool(like.sensor.sd))).tobytes()

        def evaluate(flat: Float[Array, " N"]) -> Evaluation:
            nonlocal least, pull
            found = self._pass(point := layout.unflatten(flat), self._multipliers.get(form))
            near = self.prior(point, weights)
            with np.errstate(all="ignore"):
                off, slopes = mismatches(found.sums, self.count)
                cost = sum(own.costs.sum() for own in found.scored) + off @ off / 2
                value, gradient = cost / self.count + near.value, found.gradient / self.count
                if value < least:
                    least, self._multipliers[form] = value, off @ slopes
                    pull = self._information(point).measured.pull
                if pull is not None:
                    gradient = gradient + pull @ (off @ slopes - found.multipliers)
            return Evaluation(value, gradient + near.gradient, near.curvature)

        def information(flat: Float[Array, " N"]) -> Float[Array, "N N"]:
            return self._information(layout.unflatten(flat)).matrix

        def is_lost(flat: Float[Array, " N"]) -> bool:
            """Far from the model, a drift that acts well within a step can mimic anything."""
            rate = self.quadrature.rate(layout.unflatten(flat).splines)
            return rate * self.substep > 2 * LOST_RATE

        return Scorer(evaluate, information, is_lost)

    def pure(self, weights: Float[Array, " W"]) -> Callable[[Params], Scalar]:
        unit = np.log(self.quadrature.basis.span / self.whitening.undone.taps[0])
        return partial(
            _whole_cost, self.whitening.blocks, weights, self.quadrature, self.count, unit
        )

    def pointwise(self, point: Params) -> Pointwise:
        pairs = zip(self._pass(point).scored, self.whitening.blocks, strict=True)
        costs, errors, shocks, log_variance = joined(
            pick((own.costs, own.errors, own.shocks, own.log_variance), block.flags.scored)
            for own, block in pairs
        )
        basis, lanes = self.quadrature.basis, self.whitening.lanes
        values = basis.knots[0] + basis.span * lanes.values[self.whitening.scored]
        residuals = point.shocks.as_normal(shocks * np.exp(-log_variance / 2))
        return Pointwise(residuals, costs, values, errors if point.shocks.is_heavy else None)

    def scores(self, point: Params) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        """A block's products also move the mismatches, and through their price the parameters."""
        measured, found = self._information(point, True).measured, self._pass(point)
        slopes = mismatches(found.sums, self.count)[1]
        scored = np.concatenate([b.flags.scored.ravel() for b in self.whitening.blocks])
        counts = scored.reshape(len(measured.scores), -1).sum(axis=1)  # type: ignore[arg-type]
        products = np.concatenate([own.products for own in found.scored], axis=1)
        runs = len(scored) // RUN // len(counts)
        products = products.reshape(len(slopes), len(counts), runs).sum(axis=2)
        scores = measured.scores + (measured.pull @ slopes.T @ slopes @ products).T * self.count
        firsts = np.unique(
            np.searchsorted(counts.cumsum(), np.arange(BLOCKS) / BLOCKS * self.count)
        )
        return np.add.reduceat(scores, firsts), np.add.reduceat(counts, firsts)

    def misfit(self, point: Params) -> float:
        return trapezoid_bias(self.quadrature.rate(point.splines) * self.substep)

    def bias(self, point: Params) -> Bias:
        return Bias() if self.stepping else self._bias(point)

    def doubt(self, point: Params, covariance: Float[Array, "N N"]) -> Float[Array, " N"]:
        """Under heavy shocks, D2's level is held only so closely."""
        return VARIANCE_TOLERANCE * point.level_axis() * point.shocks.is_heavy

    def blur(self, point: Params, beyond: SensorSpec = SHARP_SENSOR) -> Blur:
        own = sensor_log_gain(point, OMEGA, self.sensor_spec, beyond, self.quadrature)
        return blur_of(OMEGA, self.whitening.undone.log_gain(OMEGA) + own)

    def details(self) -> dict[str, Any]:
        if not self.stepping:
            return {}
        return {
            "kalman_samples": int(self.count),
            "kalman_substeps": self.stepping.substeps,
            "kalman_guided": self.stepping.guided,
            "kalman_young": self.whitening.lanes.young,
        }
