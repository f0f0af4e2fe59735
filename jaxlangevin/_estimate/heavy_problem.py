"""The likelihood of the raw samples under heavy shocks, as a `Problem`."""

from collections.abc import Callable
from copy import copy
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._base.trees import filled, joined, layout_of, pick, stack, unstack
from .._costs.heavy import OMEGA, Record, Scored, gain_over_normal, mismatches
from .._costs.kalman import COARSE_RATE, LOST_RATE, Stepping
from .._costs.prior import local_prior
from .._costs.whittle import log_spectrum_of
from .._model.parts import Parts
from .._model.sensor import Blur, Sensor, Setup, blur_of, reading_at
from .._model.shocks import CARRIED
from .._series.chunks import Samples
from .._series.lanes import BRIDGE, LEAD
from .._series.views import in_one_array, level_gaps
from .._solve.batches import Solution
from .._solve.streamed import minimise_streamed
from .heavy_blocks import Block, blocks_of, scored_among
from .heavy_scores import NUDGE, Change, Derivatives, Groups, Linearised, derivatives_of
from .kalman_problem import lanes_within, one_by_one, tolerance_for
from .moment_problem import MomentProblem, Pointwise

ROUGH_TOLERANCE = 0.5
"""In log-likelihood. It does for a choice between forms, which takes a gap of at least eight."""
NEAR, CLOSE = 1.5, 0.1
"""How far from where it was measured the information may guide a search, and give an error."""
ROUND = 24
"""Evaluations between two whitenings, each of which costs as much as some ten."""
HELD_BLOCKS = 2
"""So many show well enough which shocks to begin with."""


class HeavyProblem:
    """A `Problem` over the `samples` behind a `source`, without their `blur`.

    Given a `Setup` as its `route`, it whitens them by the spectrum, and given a `Stepping`, by the
    Kalman filter. `tick` is called once for each pass. Its minima are rough until it is `exact`.
    """

    profile_strides = (2.0, 1.5)  # a point costs many passes, and the profile is nearly a parabola
    least_weights, lost_rate = 0.0, LOST_RATE

    def __init__(
        self,
        source: MomentProblem,
        samples: Samples,
        blur: Blur,
        route: Setup | Stepping,
        tick: Callable[[], object],
        lead: int = LEAD,
    ) -> None:
        self.source, self.scheme, self.tick, self._undone = source, source.scheme, tick, blur
        self.route, self.stepping = route, route if isinstance(route, Stepping) else None
        basis, guided = source.moments.grid, bool(self.stepping and self.stepping.guided)
        lanes, self.occupancy = lanes_within(basis, samples, guided, blur, lead)
        scored, rounding = scored_among(lanes, route), np.zeros(lanes.size)
        rounding[lanes.slots] = level_gaps(in_one_array(samples, BRIDGE + 1))[lanes.origin]
        record = Record(scored, lanes.restart, rounding * blur.taps[0] / basis.span)
        self.blocks = list(blocks_of(lanes, record, self.occupancy, self.scheme == "euler", route))
        self.values = basis.knots[0] + basis.span * lanes.values[scored]
        self.count, self.is_exact = float(scored.sum()), False
        self._measured: list[tuple[Parts, Derivatives]] = []

    def _each(self, point: Parts, function: Callable[[Scored, Record], Any]) -> list:
        self.tick()
        return list(threaded_map(lambda b: function(b.scored(point), b.record), self.blocks))

    def cost(self, point: Parts) -> float:
        """−log p of all samples."""
        return sum(self._each(point, lambda scored, _: scored.costs.sum()))

    def gain(self, point: Parts) -> float:
        """In log-likelihood, over normal shocks."""
        return sum(self._each(point, gain_over_normal))

    def mismatches(self, point: Parts) -> Float[Array, " 1+carried"]:
        return mismatches(sum(self._each(point, lambda scored, _: scored.sums)), self.count)

    def holding(self, point: Parts) -> "HeavyProblem":
        """That of a few blocks, in which only the shocks move. The errors are those of `point`."""
        held, apart = copy(self), -(-len(self.blocks) // HELD_BLOCKS)
        held.blocks = [b._replace(held=b.errors(point)) for b in self.blocks[::apart]]
        held.count, held._measured = float(sum(b.record.scored.sum() for b in held.blocks)), []
        return held

    def exact(self) -> "HeavyProblem":
        """The same problem, with minima and curvatures that intervals may rest on."""
        exact = copy(self)
        exact.is_exact = True
        return exact

    def blur(self, point: Parts) -> Blur:
        """All that the sensor does to the samples."""
        if isinstance(self.route, Stepping) or point.sensor.filter is None:
            return self._undone
        seen, plain = (
            log_spectrum_of(parts, reading_at(OMEGA, setup), self.occupancy)
            for parts, setup in (
                (point, self.route),
                (point._replace(sensor=Sensor(point.sensor.sd)), Setup()),
            )
        )
        return blur_of(OMEGA, self._undone.log_gain(OMEGA) + seen - plain)

    def pointwise(self, point: Parts) -> Pointwise:
        def of_block(scored: Scored, record: Record) -> tuple[Array, Array, Array]:
            found = pick(scored, record.scored)
            shocks = found.shocks * np.exp(-found.log_variance / 2)
            return point.heavy.as_normal(shocks), found.costs, found.errors

        residuals, costs, errors = joined(self._each(point, of_block))
        return Pointwise(residuals, costs, self.values, errors)

    def _derivatives(self, point: Parts) -> Derivatives:
        """By differences: a pass of the whitener for each parameter that may move the errors."""
        layout, marks = layout_of(point), point.free(True, bool(point.sensor.sd))
        of_shocks = layout.flatten(filled(point, False)._replace(shocks=marks.shocks))
        flat = layout.flatten(point)
        free = of_shocks if self.blocks[0].held else layout.flatten(marks)
        scales = filled(point, 1.0)._replace(
            sensor=Sensor(self.occupancy.bend**0.5, filled(point.sensor.filter, 1.0)),
            splines=filled(point.splines, self.occupancy.bend**0.5)._replace(log_h=1.0),
        )
        sizes = NUDGE * layout.flatten(scales)

        def change(block: Block, linearised: Linearised, k: int) -> Change:
            moved = layout.unflatten(flat + sizes * (np.arange(len(flat)) == k))
            with np.errstate(all="ignore"):
                if of_shocks[k]:
                    return linearised.of_shocks(moved.heavy)
                return linearised.of_errors(jax.device_get(block.errors(moved)))

        def groups(block: Block) -> Groups:
            self.tick()
            with np.errstate(all="ignore"):
                around = Linearised(point.heavy, block.scored(point), block.record, self.count)
                changes = threaded_map(partial(change, block, around), np.flatnonzero(free))
                return around.groups(changes, sizes[free])

        with np.errstate(all="ignore"):
            own = derivatives_of(joined(threaded_map(groups, self.blocks)))
        rows = np.eye(len(flat))[free]
        return Derivatives(rows.T @ own.information @ rows, own.scores @ rows, own.counts)

    def _apart(self, a: Parts, b: Parts) -> float:
        """In strides of the optimiser, by what bears on the information of the noise and curves."""
        if layout_of(a) != (layout := layout_of(b)):
            return np.inf
        free = [layout.flatten(p.free(True, bool(p.sensor.sd))) for p in (a, b)]
        moved = layout.unflatten(
            (layout.flatten(a) - layout.flatten(b)) / layout.flatten(a.reach())
        )
        of_h = (self.occupancy.weights @ (self.occupancy.h @ moved.splines.log_h) ** 2) ** 0.5
        others = np.hstack(jax.tree.leaves((moved.noise, moved.sensor, moved.heavy.tail / 4)))
        return max(of_h, *np.abs(others)) if np.array_equal(*free) else np.inf

    def _known(self, point: Parts, within: float) -> Derivatives:
        """Those of the nearest point, if it lies `within` so much."""
        apart = [self._apart(at, point) for at, _ in self._measured]
        if min(apart, default=np.inf) > within:
            self._measured.append((point, self._derivatives(point)))
            apart.append(0.0)
        return self._measured[int(np.argmin(apart))][1]

    def scores(self, point: Parts) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        return self._known(point, CLOSE)[1:]

    def _curvature(
        self, point: Parts, weights: Float[Array, " W"], within: float = NEAR
    ) -> Float[Array, "N N"]:
        prior = local_prior(point, weights, self.occupancy)
        return self._known(point, within).information + prior.curvature

    def curvature(
        self, points: Parts, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        within = partial(self._curvature, within=CLOSE if final and self.is_exact else NEAR)
        return np.array(list(map(within, unstack(points), weights)))

    def _value_and_gradient(
        self, point: Parts, weights: Float[Array, " W"]
    ) -> tuple[float, Float[Array, " N"]]:
        self.tick()
        blocks, others = self.blocks, np.zeros((len(self.blocks), 1 + CARRIED))
        errors = list(threaded_map(lambda block: block.errors(point), blocks))
        if len(blocks) > 1:  # the price of the mismatches ties them together
            known = (block._replace(held=own) for block, own in zip(blocks, errors, strict=True))
            each = np.array(list(threaded_map(lambda block: block.scored(point).sums, known)))
            others = each.sum(axis=0) - each

        def of_block(k: int) -> tuple[float, Array, Array]:
            return blocks[k].gradient(point, errors[k], others[k], self.count)

        prior = local_prior(point, weights, self.occupancy)
        with np.errstate(all="ignore"):
            cost, sums, gradient = map(
                sum, zip(*threaded_map(of_block, range(len(blocks))), strict=True)
            )
            cost += np.sum(mismatches(sums, self.count) ** 2) / 2
            return cost / self.count + prior.value, gradient + prior.gradient

    def _is_lost(self, point: Parts, _: float) -> bool:
        """Whether the drift is twice as fast as the Kalman filter's substeps were chosen for."""
        if self.stepping is None or self.scheme == "euler":
            return False
        return self.occupancy.rate(point.splines) > 2 * COARSE_RATE * self.stepping.substeps

    def solve(self, starts: Parts, weights: Float[Array, "M W"], free: Parts) -> Solution:
        """The starts run side by side. None sees what another measures, so their order is moot."""

        def alone(given: tuple[Parts, Array, Parts]) -> tuple[Solution, list]:
            (start, weight, marks), own = given, copy(self)
            own._measured = [*self._measured]
            tolerance = tolerance_for(start, marks) if self.is_exact else ROUGH_TOLERANCE
            end = minimise_streamed(
                partial(own._value_and_gradient, weights=weight),
                partial(own._curvature, weights=weight),
                start,
                tolerance=tolerance / self.count,
                free=marks,
                reach=start.reach(),
                each=ROUND,
                is_stale=lambda old, new: self._apart(old, new) > NEAR,
                is_lost=self._is_lost,
            )
            return end, own._measured[len(self._measured) :]

        ends, measured = zip(*threaded_map(alone, one_by_one(starts, weights, free)), strict=True)
        self._measured += chain.from_iterable(measured)
        return stack(ends)
