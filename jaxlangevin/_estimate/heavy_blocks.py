"""Samples under heavy shocks, cut into blocks that bound the memory and run side by side.

Each block's filter reads the samples before it, but its strength begins anew.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar
from .._base.programs import Program
from .._base.trees import filled, layout_of
from .._costs.heavy import (
    HINDSIGHT,
    OMEGA,
    Errors,
    KalmanWhitener,
    LinearWhitener,
    Record,
    Scored,
    Whitener,
    mismatches,
    scored_by,
)
from .._costs.kalman import Stepping, lane_of
from .._costs.occupancy import Occupancy
from .._model.mixture import mixture_of
from .._model.noise import OrnsteinUhlenbeck
from .._model.parts import Parts
from .._model.sensor import FILTER_TERMS, Sensor, Setup, bridged, reading_at
from .._model.shocks import CARRIED, HeavyShocks
from .._moments.moments import WINDOW
from .._series.lanes import BRIDGE, Lanes

LONGEST_BLOCK = 2**17 - 2 * HINDSIGHT


@Program
def errors_of(parts: Parts, whitener: Whitener) -> Errors:
    return whitener.errors(parts)


@Program
def pulled_back(parts: Parts, whitener: Whitener, weights: Errors) -> Parts:
    """The gradient of the errors and their slopes, summed with these `weights`."""
    return jax.vjp(whitener.errors, parts)[1](weights)[0]


@Program
def scoring(
    shocks: HeavyShocks, errors: Errors, record: Record, others: Array, count: Scalar
) -> tuple[Scored, tuple[HeavyShocks, Errors]]:
    """With the gradient of −log p and of the price of the `mismatches`, a sample.

    The record has `count` samples, and `others` are the `Scored.sums` of its other blocks.
    """

    def cost(shocks: HeavyShocks, errors: Errors) -> tuple[Scalar, Scored]:
        scored = scored_by(shocks, errors, record)[0]
        price = (mismatches(scored.sums + others, count) ** 2).sum() / 2
        return (scored.costs.sum() + price) / count, scored

    return jax.grad(cost, (0, 1), has_aux=True)(shocks, errors)[::-1]


def _as_floats(tree: Parts | HeavyShocks) -> Parts | HeavyShocks:
    return jax.tree.map(partial(np.asarray, dtype=float), tree)


class Block(NamedTuple):
    """With `held` errors, only the shocks move."""

    whitener: Whitener  # on the device
    record: Record
    held: Errors | None = None

    def _shared(self, point: Parts) -> Parts:
        """The same model, in a form that lets all noises share the compiled programs."""
        if isinstance(self.whitener, LinearWhitener) and isinstance(point.noise, OrnsteinUhlenbeck):
            noise = replace(mixture_of(point.noise.terms(), padded=True), log_theta=point.log_theta)
            sensor = Sensor(point.sensor.sd, np.zeros(FILTER_TERMS))
            return point._replace(noise=noise, sensor=sensor)
        return point

    def errors(self, point: Parts) -> Errors:
        with jax.enable_x64(True):
            return self.held or errors_of(_as_floats(self._shared(point)), self.whitener)

    def scored(self, point: Parts) -> Scored:
        """With entries for the samples that are not, and for padding."""
        with jax.enable_x64(True):
            given = self.errors(point), self.record, np.zeros(1 + CARRIED), 1.0
            return jax.device_get(scoring(_as_floats(point.heavy), *given)[0])

    def gradient(
        self, point: Parts, errors: Errors, others: Array, count: float
    ) -> tuple[float, Float[Array, " 1+carried"], Float[Array, " N"]]:
        """The sums of −log p and of the products, and the flat gradient as `scoring` has it."""
        shocks = _as_floats(point.heavy)
        scored, (of_shocks, of_errors) = scoring(shocks, errors, self.record, others, count)
        gradient = filled(point, 0.0)
        if not self.held:
            gradient = pulled_back(_as_floats(self._shared(point)), self.whitener, of_errors)
        if isinstance(point.noise, OrnsteinUhlenbeck):
            noise = OrnsteinUhlenbeck(gradient.log_theta)
            gradient = gradient._replace(noise=noise, sensor=Sensor(gradient.sensor.sd))
        scored, gradient = jax.device_get((scored, gradient._replace(shocks=of_shocks)))
        return scored.costs.sum(), scored.sums, layout_of(point).flatten(gradient)


def _padded(size: int) -> int:
    """One of three lengths an octave, so that records share their compiled programs."""
    unit = 2 ** max((size + HINDSIGHT - 1).bit_length() - 3, 11)
    return next(k * unit for k in (5, 6, 8) if k * unit >= size + HINDSIGHT) - HINDSIGHT


def scored_among(lanes: Lanes, route: Setup | Stepping) -> Bool[Array, " n"]:
    """The spectrum's filter wants a whole window of true samples."""
    if isinstance(route, Stepping):
        return lanes.scored
    order, absent = np.arange(lanes.size), np.isnan(lanes.values)
    age = order - np.maximum.accumulate(np.where(lanes.restart, order, 0))
    return lanes.scored & (age >= WINDOW - 1) & ~np.roll(absent, 1) & ~np.roll(absent, 2)


def blocks_of(
    lanes: Lanes, record: Record, occupancy: Occupancy, euler: bool, route: Setup | Stepping
) -> Iterator[Block]:
    """Whitened by the spectrum under a `Setup`, and by the Kalman filter under a `Stepping`."""
    count, x = -(-lanes.size // LONGEST_BLOCK), bridged(lanes.values, BRIDGE)
    body = -(-lanes.count // count) * lanes.body
    lead = HINDSIGHT if count > 1 and isinstance(route, Setup) else 0
    size = _padded(min(body, lanes.size) + lead)
    flag, in_spans = np.bool_(euler), occupancy.in_spans()

    def cut(first: int, values: Array, fill: float = 0) -> Array:
        values = values[max(first - lead, 0) : first + body]
        room = [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1)
        return np.pad(values, room, constant_values=fill)

    whitener: Whitener
    for first in range(0, lanes.size, body):
        part = partial(cut, first)
        own = Record(*map(part, record))
        own.scored[: min(first, lead)], own.fresh[0] = False, True
        if isinstance(route, Setup):
            drive = None if lanes.drive is None else part(lanes.drive)
            joined, reading = part(~lanes.restart) & ~own.fresh, reading_at(OMEGA, route)
            whitener = LinearWhitener(part(x, 0.5), joined, flag, reading, in_spans, drive)
        else:
            batch = lanes.batch(first // lanes.body + np.arange(-(-size // lanes.body)))
            places = np.flatnonzero(batch.place >= 0)[:body]
            places = np.pad(places, (0, size - len(places)))
            whitener = KalmanWhitener(lane_of(batch), places, flag, in_spans, route)
        if own.scored.any():
            with jax.enable_x64(True):
                whitener = jax.device_put(whitener)
            yield Block(whitener, own)
