"""A record cut into blocks of one shape, so that all records share a few compiled programs.

Blocks bound the memory, and run side by side. In each, the strength of heavy shocks begins anew.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._base.arrays import Array
from .._costs.innovations import (
    BODY,
    FILTER_TAPS,
    LANE_OMEGA,
    LEAD,
    OMEGA,
    SEGMENT,
    KalmanWhitener,
    SpectralWhitener,
    Stretch,
)
from .._costs.kalman import Stepping, lane_of
from .._costs.quadrature import Quadrature, quadrature_of_samples
from .._costs.samples import Block, Flags
from .._model.basis import Basis
from .._model.inertia import equation_on
from .._model.sensor import SHARP, SHARP_SENSOR, Blur, SensorSpec, bridged, response_at
from .._moments.moments import WINDOW
from .._series.chunks import Samples
from .._series.lanes import BRIDGE, SETTLING, Lanes, with_beside
from .._series.views import in_one_array, level_gaps

CPU_LANES, ACCELERATOR_LANES = 64, 1024
"""Side by side in one block."""
SHORTEST_BODY = 16
STRETCH = 2 * SEGMENT
"""The samples in a block of the spectrum's filter."""


class Plan(NamedTuple):
    """How a record is whitened: by a Kalman filter under a `stepping`, or else by its spectrum."""

    stepping: Stepping | None = None
    longest: float = np.inf  # the step after which the filter begins anew
    scheme: str = "continuous"
    sensor_spec: SensorSpec = SHARP_SENSOR
    undone: Blur = SHARP  # a steep filter of the sensor, which is taken out beforehand


def block_width() -> int:
    return CPU_LANES if jax.default_backend() == "cpu" else ACCELERATOR_LANES


def lanes_within(basis: Basis, samples: Samples, plan: Plan) -> tuple[Lanes, Quadrature]:
    """The samples in spans from the first knot, selected as for the moments, and where they lie.

    A sample is scored if those before it lie within the knots, wherever it lies itself, since
    selecting on the outcome would bias the fit. One more than a span outside is a gap.
    """
    x, beside = with_beside(samples)
    x = plan.undone.undone(x, BRIDGE)
    inside = basis.holds(x)
    lanes = Lanes(
        np.where(basis.holds(x, 1), basis.to_spans(x), np.nan),
        bridge=0 if plan.stepping and plan.stepping.guided else BRIDGE,
        inside=inside,
        beside=beside,
        longest=plan.longest,
        settling=SETTLING + basis.order - 1,  # a velocity takes one more sample to show
    )
    lanes.settle()
    # A short record is spread over a whole block, with longer leads.
    lanes.body = int(np.clip(-(-lanes.size // block_width()), SHORTEST_BODY, BODY))
    lanes.lead = LEAD + BODY - lanes.body
    return lanes, quadrature_of_samples(basis, np.where(inside, x, np.nan), beside)


def _in_whole_windows(lanes: Lanes) -> Bool[Array, " n"]:
    """The spectrum's filter wants a window of true samples."""
    order, absent = np.arange(lanes.size), np.isnan(lanes.values)
    age = order - np.maximum.accumulate(np.where(lanes.restart, order, 0))
    return lanes.scored & (age >= WINDOW - 1) & ~np.roll(absent, 1) & ~np.roll(absent, 2)


def _whitener(plan: Plan, quadrature: Quadrature) -> Any:
    is_euler, spec, basis = np.bool_(plan.scheme == "euler"), plan.sensor_spec, quadrature.basis
    if plan.stepping is None:
        response = response_at(OMEGA, spec, basis.order)
        return SpectralWhitener(equation_on(basis, is_euler), quadrature, response)
    response = response_at(LANE_OMEGA, spec, basis.order)
    return KalmanWhitener(is_euler, np.float64(spec.exposure), quadrature, response, plan.stepping)


class Blocks:
    """`all` has each sample once. `scored` marks the entries of the `lanes` that count."""

    def __init__(self, basis: Basis, samples: Samples, plan: Plan) -> None:
        self.samples, self.plan = samples, plan
        self.lanes, self.quadrature = lanes, _ = lanes_within(basis, samples, plan)
        self.scored = lanes.scored if plan.stepping else _in_whole_windows(lanes)
        resolution = np.zeros(lanes.size)
        resolution[lanes.slots] = level_gaps(in_one_array(samples, BRIDGE + 1))[lanes.origin]
        resolution *= plan.undone.taps[0] / basis.span
        self._flags = Flags(self.scored, lanes.restart, resolution, np.ones(lanes.size, bool))
        with jax.enable_x64(True):
            self._whitener = jax.device_put(_whitener(plan, self.quadrature.in_spans()))
        blocks = self.of_lanes(np.arange(lanes.count)) if plan.stepping else self._stretches()
        self.all = [block for block in blocks if block.flags.scored.any()]

    def of_lanes(self, chosen: Int[Array, " n"]) -> Iterator[Block]:
        """For a Kalman filter: the `chosen` lanes, and empty ones to fill the last block."""
        lanes, width = self.lanes, block_width()
        numbers = np.pad(chosen, (0, -len(chosen) % width), constant_values=lanes.count + 1)
        for batch in map(lanes.batch, numbers.reshape(-1, width)):
            place = batch.place[:, LEAD:]
            flags = Flags(*(flag[place] * (place >= 0) for flag in self._flags))
            yield Block(self._whitener, lane_of(batch), flags)

    def _stretches(self) -> Iterator[Block]:
        lanes, order = self.lanes, self.quadrature.basis.order
        x, lead = bridged(lanes.values, BRIDGE), FILTER_TAPS + order
        joined = ~np.any([np.roll(lanes.restart, back) for back in range(order)], axis=0)

        def cut(values: Array, first: int, lead: int = 0) -> Array:
            part, front = values[max(first - lead, 0) : first + STRETCH], max(lead - first, 0)
            padding = (front, lead + STRETCH - front - len(part))
            return np.pad(part, [padding] + [(0, 0)] * (part.ndim - 1))

        for first in range(0, lanes.size, STRETCH):
            drive = None if lanes.drive is None else cut(lanes.drive, first, lead)
            stretch = Stretch(cut(x, first, lead), cut(joined, first, FILTER_TAPS), drive)
            flags = Flags(*(cut(flag, first)[None] for flag in self._flags))
            yield Block(self._whitener, stretch, flags)
