"""The likelihood of the raw samples under heavy shocks, as a `Problem`."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.programs import Program
from .._base.threads import threaded_map
from .._base.trees import filled, layout_of, pick, stack, unstack
from .._costs.heavy import (
    HINDSIGHT,
    OMEGA,
    Errors,
    KalmanWhitener,
    LinearWhitener,
    Record,
    Scored,
    Whitener,
    gain_over_normal,
    scored_by,
    summed_cost,
)
from .._costs.kalman import COARSE_RATE, LOST_RATE, Stepping, lane_of
from .._costs.prior import local_prior
from .._model.mixture import mixture_of
from .._model.noise import OrnsteinUhlenbeck
from .._model.parts import Parts
from .._model.sensor import FILTER_TERMS, Blur, Sensor, Setup, blur_of, bridged, reading_at
from .._model.shocks import HeavyShocks
from .._moments.moments import WINDOW
from .._series.chunks import Samples
from .._series.lanes import BRIDGE, LEAD
from .._series.views import in_one_array, level_gaps
from .._solve.batches import Solution
from .._solve.streamed import minimise_streamed
from .heavy_scores import NUDGE, Change, Derivatives, Linearised
from .kalman_problem import lanes_within, one_by_one, tolerance_for
from .moment_problem import MomentProblem, Pointwise

ROUGH_TOLERANCE = 0.5
"""In log-likelihood. It does for a choice between forms, which takes a gap of at least eight."""
NEAR, CLOSE = 1.5, 0.1
"""How far from where it was measured the information may guide a search, and give an error."""
ROUND = 24
"""Evaluations between two whitenings, each of which costs as much as some ten."""


@Program
def errors_of(parts: Parts, whitener: Whitener) -> Errors:
    return whitener.errors(parts)


@Program
def pulled_back(parts: Parts, whitener: Whitener, weights: Errors) -> Parts:
    """The gradient of the errors and their slopes, summed with these `weights`."""
    return jax.vjp(whitener.errors, parts)[1](weights)[0]


@Program
def scoring(
    shocks: HeavyShocks, errors: Errors, record: Record
) -> tuple[tuple[Scalar, Scored], tuple[HeavyShocks, Errors]]:
    """The cost a sample, and its gradient. All whiteners share this program."""

    def cost(shocks: HeavyShocks, errors: Errors) -> tuple[Scalar, Scored]:
        scored, count = scored_by(shocks, errors, record)[0], record.scored.sum()
        return summed_cost(scored, count) / count, scored

    return jax.value_and_grad(cost, (0, 1), has_aux=True)(shocks, errors)


def _as_shared(point: Parts, whitener: Whitener) -> Parts:
    """The same model, in a form that lets all noises share the `whitener`'s compiled programs."""
    if isinstance(whitener, LinearWhitener) and isinstance(point.noise, OrnsteinUhlenbeck):
        noise = replace(mixture_of(point.noise.terms(), padded=True), log_theta=point.log_theta)
        point = point._replace(noise=noise, sensor=Sensor(point.sensor.sd, np.zeros(FILTER_TERMS)))
    return jax.tree.map(partial(np.asarray, dtype=float), point)


def _as_own(gradient: Parts, point: Parts) -> Parts:
    """The gradient at `_as_shared`, in the form of the `point` itself."""
    if isinstance(point.noise, OrnsteinUhlenbeck):
        noise = OrnsteinUhlenbeck(gradient.log_theta)
        return gradient._replace(noise=noise, sensor=Sensor(gradient.sensor.sd))
    return gradient


def _padded(size: int) -> int:
    """One of three lengths an octave, so that records share their compiled programs."""
    unit = 2 ** max((size + HINDSIGHT - 1).bit_length() - 3, 11)
    return next(k * unit for k in (5, 6, 8) if k * unit >= size + HINDSIGHT) - HINDSIGHT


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
        self.stepping, basis = route if isinstance(route, Stepping) else None, source.moments.grid
        guided = bool(self.stepping and self.stepping.guided)
        euler = np.bool_(self.scheme == "euler")
        lanes, self.occupancy = lanes_within(basis, samples, guided, blur, lead)
        size, scored, in_spans = _padded(lanes.size), lanes.scored, self.occupancy.in_spans()

        def pad(values: Array, fill: float = 0) -> Array:
            return np.pad(
                values,
                [(0, size - lanes.size)] + [(0, 0)] * (values.ndim - 1),
                constant_values=fill,
            )

        self.whitener: Whitener
        if isinstance(route, Setup):
            # The spectrum's filter wants a whole window of true samples.
            order, absent = np.arange(lanes.size), np.isnan(lanes.values)
            age = order - np.maximum.accumulate(np.where(lanes.restart, order, 0))
            scored = scored & (age >= WINDOW - 1) & ~np.roll(absent, 1) & ~np.roll(absent, 2)
            x, reading = pad(bridged(lanes.values, BRIDGE), 0.5), reading_at(OMEGA, route)
            drive = None if lanes.drive is None else pad(lanes.drive)
            self.whitener = LinearWhitener(x, pad(~lanes.restart), euler, reading, in_spans, drive)
        else:
            batch = lanes.batch(np.arange(-(-size // lanes.body)))
            own, lane = pad(np.flatnonzero(batch.place >= 0)), lane_of(batch)
            self.whitener = KalmanWhitener(lane, own, euler, in_spans, route)
        rounding = np.zeros(lanes.size)
        rounding[lanes.slots] = level_gaps(in_one_array(samples, BRIDGE + 1))[lanes.origin]
        self.record = Record(
            *map(pad, (scored, lanes.restart, rounding * blur.taps[0] / basis.span))
        )
        self.values = basis.knots[0] + basis.span * lanes.values[scored]
        self.count = float(scored.sum())
        with jax.enable_x64(True):
            self._placed = jax.device_put((self.whitener, self.record))
        self.is_exact = False
        self._held: Errors | None = None
        self._measured: list[tuple[Parts, Derivatives]] = []

    def _errors(self, point: Parts) -> Errors:
        self.tick()
        with jax.enable_x64(True):
            return self._held or errors_of(_as_shared(point, self.whitener), self._placed[0])

    def _scoring(self, point: Parts) -> tuple[tuple[Scalar, Scored], tuple[HeavyShocks, Errors]]:
        shocks = jax.tree.map(partial(np.asarray, dtype=float), point.heavy)
        with jax.enable_x64(True):
            return scoring(shocks, self._errors(point), self._placed[1])

    def scored(self, point: Parts) -> Scored:
        """With entries for the samples that are not, and for padding."""
        return jax.device_get(self._scoring(point)[0][1])

    def gain(self, point: Parts) -> float:
        """In log-likelihood, over normal shocks."""
        return gain_over_normal(self.scored(point), self.record)

    def holding(self, point: Parts) -> "HeavyProblem":
        """The problem in which only the shocks move, and the errors are those of `point`."""
        held = copy(self)
        held._held, held._measured = self._errors(point), []
        return held

    def exact(self) -> "HeavyProblem":
        """The same problem, with minima and curvatures that intervals may rest on."""
        exact = copy(self)
        exact.is_exact = True
        return exact

    def blur(self, point: Parts) -> Blur:
        """All that the sensor does to the samples."""
        if not isinstance(self.whitener, LinearWhitener) or point.sensor.filter is None:
            return self._undone
        sharp = self.whitener._replace(reading=reading_at(OMEGA, Setup()))
        plain = sharp.log_spectrum(point._replace(sensor=Sensor(point.sensor.sd)))
        return blur_of(
            OMEGA, self._undone.log_gain(OMEGA) + self.whitener.log_spectrum(point) - plain
        )

    def pointwise(self, point: Parts) -> Pointwise:
        found = pick(self.scored(point), self.record.scored)
        residuals = point.heavy.as_normal(found.shocks * np.exp(-found.log_variance / 2))
        return Pointwise(residuals, found.costs, self.values, found.errors)

    def _derivatives(self, point: Parts) -> Derivatives:
        """By differences: a pass of the whitener for each parameter that may move the errors."""
        layout, marks = layout_of(point), point.free(True, bool(point.sensor.sd))
        of_shocks = layout.flatten(filled(point, False)._replace(shocks=marks.shocks))
        flat, free = layout.flatten(point), of_shocks if self._held else layout.flatten(marks)
        scales = filled(point, 1.0)._replace(
            sensor=Sensor(self.occupancy.bend**0.5, filled(point.sensor.filter, 1.0)),
            splines=filled(point.splines, self.occupancy.bend**0.5)._replace(log_h=1.0),
        )
        sizes, here = NUDGE * layout.flatten(scales), self.scored(point)
        with np.errstate(all="ignore"):
            linearised = Linearised(point.heavy, here, self.record)

        def change(k: int) -> Change:
            moved = layout.unflatten(flat + sizes * (np.arange(len(flat)) == k))
            with np.errstate(all="ignore"):
                if of_shocks[k]:
                    return linearised.of_shocks(moved.heavy)
                return linearised.of_errors(jax.device_get(self._errors(moved)))

        with np.errstate(all="ignore"):
            own = linearised.derivatives(threaded_map(change, np.flatnonzero(free)), sizes[free])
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
        (value, _), (of_shocks, of_errors) = self._scoring(point)
        gradient = filled(point, 0.0)
        if not self._held:
            shared = _as_shared(point, self.whitener)
            gradient = _as_own(pulled_back(shared, self._placed[0], of_errors), point)
        prior = local_prior(point, weights, self.occupancy)
        flat = layout_of(point).flatten(jax.device_get(gradient._replace(shocks=of_shocks)))
        return float(value) + prior.value, flat + prior.gradient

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
                is_lost=self._is_lost,
            )
            return end, own._measured[len(self._measured) :]

        ends, measured = zip(*threaded_map(alone, one_by_one(starts, weights, free)), strict=True)
        self._measured += chain.from_iterable(measured)
        return stack(ends)
