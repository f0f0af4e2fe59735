"""A record cut into blocks of one shape, so that all records share a few compiled programs.

Blocks bound the memory, and run side by side. In each, the strength of heavy shocks begins anew.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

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
    side_by_side,
)
from .._costs.kalman import Stepping, lane_of
from .._costs.plane_quadrature import PlaneQuadrature
from .._costs.quadrature import Quadrature, quadrature_of_samples
from .._costs.samples import Block, Flags
from .._model.basis import Basis
from .._model.inertia import equation_on
from .._model.plane import Box
from .._model.sensor import SHARP, SHARP_SENSOR, Blur, SensorSpec, bridged, response_at
from .._moments.moments import WINDOW
from .._series.chunks import Samples
from .._series.lanes import BRIDGE, SETTLING, Beside, Lanes, with_beside
from .._series.views import level_gaps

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


Space = Basis | PlaneQuadrature
"""Where the samples of one variable lie, or those of two."""


def space_of(nodes: Quadrature | PlaneQuadrature) -> Space:
    return nodes if isinstance(nodes, PlaneQuadrature) else nodes.basis


def _domain(space: Space) -> Basis | Box:
    return space.box if isinstance(space, PlaneQuadrature) else space


def _values(space: Space, samples: Samples) -> tuple[Float[Array, "n *variables"], Beside]:
    """A second variable is held beside the first, in the place of a forcing."""
    x, beside = with_beside(samples)
    if isinstance(space, PlaneQuadrature):
        return np.c_[x, beside.drive], beside._replace(drive=None)
    return x, beside


def lanes_within(space: Space, samples: Samples, plan: Plan) -> tuple[Lanes, Any]:
    """The samples in spans from the lowest knot, selected as for the moments, and their histogram.

    A sample is scored if those before it lie within the knots, wherever it lies itself, since
    selecting on the outcome would bias the fit. One more than a span outside is a gap.
    """
    (x, beside), domain = _values(space, samples), _domain(space)
    x = plan.undone.undone(x, BRIDGE)
    inside = domain.holds(x)
    lanes = Lanes(
        np.where(domain.holds(x, 1), domain.to_spans(x).T, np.nan).T,
        bridge=0 if plan.stepping and plan.stepping.guided else BRIDGE,
        inside=inside,
        beside=beside,
        longest=plan.longest,
        settling=SETTLING + space.order - 1,  # a velocity takes one more sample to show
    )
    lanes.settle()
    # A short record is spread over a whole block, with longer leads.
    lanes.body = int(np.clip(-(-lanes.size // block_width()), SHORTEST_BODY, BODY))
    lanes.lead = LEAD + BODY - lanes.body
    if isinstance(space, PlaneQuadrature):
        return lanes, space
    return lanes, quadrature_of_samples(space, np.where(inside, x, np.nan), beside)


def _in_whole_windows(lanes: Lanes) -> Bool[Array, " n"]:
    """The spectrum's filter wants a window of true samples."""
    order, absent = np.arange(lanes.size), np.isnan(lanes.values)
    age = order - np.maximum.accumulate(np.where(lanes.restart, order, 0))
    return lanes.scored & (age >= WINDOW - 1) & ~np.roll(absent, 1) & ~np.roll(absent, 2)


def _whitener(plan: Plan, quadrature: Quadrature) -> Any:
    is_euler, spec = np.bool_(plan.scheme == "euler"), plan.sensor_spec
    if isinstance(quadrature, PlaneQuadrature):
        assert plan.stepping is not None
        return KalmanWhitener(is_euler, np.float64(spec.exposure), quadrature, None, plan.stepping)
    quadrature = quadrature.in_spans()
    basis = quadrature.basis
    if plan.stepping is None:
        response = response_at(OMEGA, spec, basis.order)
        return SpectralWhitener(equation_on(basis, is_euler), quadrature, response)
    response = response_at(LANE_OMEGA, spec, basis.order)
    return KalmanWhitener(is_euler, np.float64(spec.exposure), quadrature, response, plan.stepping)


class Blocks:
    """`all` has each sample once. `scored` marks the entries of the `lanes` that count."""

    def __init__(self, space: Space, samples: Samples, plan: Plan) -> None:
        self.space, self.samples, self.plan = space, samples, plan
        self.lanes, self.quadrature = lanes, _ = lanes_within(space, samples, plan)
        self.scored = lanes.scored if plan.stepping else _in_whole_windows(lanes)
        resolution = np.zeros(lanes.values.shape)
        gaps = np.apply_along_axis(level_gaps, 0, _values(space, samples)[0])
        resolution[lanes.slots] = gaps[lanes.origin] * (plan.undone.taps[0] / _domain(space).span)
        mask = (np.broadcast_to(m, resolution.T.shape).T for m in (self.scored, lanes.restart))
        self._flags = Flags(*mask, resolution, np.ones(resolution.shape, bool))  # type: ignore[call-arg]
        with jax.enable_x64(True):
            self._whitener = jax.device_put(_whitener(plan, self.quadrature))
        blocks = self.of_lanes(np.arange(lanes.count)) if plan.stepping else self._stretches()
        self.all = [block for block in blocks if block.flags.scored.any()]

    @property
    def scored_values(self) -> Float[Array, "n *variables"]:
        """In the units of the data."""
        return _domain(self.space).points(self.lanes.values[self.scored])

    def by_variable(
        self, arrays: Iterable[Float[Array, "groups m"]]
    ) -> Float[Array, "variables n"]:
        """From an array for each block."""
        rows = np.concatenate([*arrays])
        rows = rows.reshape(len(rows), self.quadrature.variables, -1)
        return rows.swapaxes(0, 1).reshape(self.quadrature.variables, -1)

    def of_lanes(self, chosen: Int[Array, " n"]) -> Iterator[Block]:
        """For a Kalman filter: the `chosen` lanes, and empty ones to fill the last block."""
        lanes, width = self.lanes, block_width()
        numbers = np.pad(chosen, (0, -len(chosen) % width), constant_values=lanes.count + 1)
        for batch in map(lanes.batch, numbers.reshape(-1, width)):
            place = batch.place[:, LEAD:]
            is_real = np.tile(place >= 0, self.quadrature.variables)
            flags = Flags(*(side_by_side(flag[place]) * is_real for flag in self._flags))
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
