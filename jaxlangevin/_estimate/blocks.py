"""A record cut into blocks of one shape, so that all records share one compiled filter.

Blocks bound the memory, and run side by side. In each, the strength of heavy shocks begins anew.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import Array
from .._costs.innovations import BODY, LEAD, OMEGA, Whitener
from .._costs.kalman import Stepping, lane_of
from .._costs.quadrature import Quadrature, quadrature_of_samples
from .._costs.samples import Block, Flags
from .._model.basis import Basis
from .._model.sensor import SHARP, SHARP_SENSOR, Blur, SensorSpec, response_at
from .._series.chunks import Samples
from .._series.lanes import BRIDGE, SETTLING, Lanes, with_beside
from .._series.views import in_one_array, level_gaps

CPU_LANES, ACCELERATOR_LANES = 64, 1024
"""Side by side in one block."""
SHORTEST_BODY = 16


class Plan(NamedTuple):
    """How a record is filtered."""

    stepping: Stepping = Stepping()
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
        bridge=0 if plan.stepping.guided else BRIDGE,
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


class Blocks:
    """`all` has each lane of the record once."""

    def __init__(self, basis: Basis, samples: Samples, plan: Plan) -> None:
        self.samples, self.plan = samples, plan
        self.lanes, self.quadrature = lanes_within(basis, samples, plan)
        gaps = level_gaps(in_one_array(samples, BRIDGE + 1))[self.lanes.origin]
        self._resolution: Float[Array, " n"] = np.zeros(self.lanes.size)
        self._resolution[self.lanes.slots] = gaps * plan.undone.taps[0] / basis.span
        whitener = Whitener(
            np.bool_(plan.scheme == "euler"),
            np.float64(plan.sensor_spec.exposure),
            self.quadrature.in_spans(),
            response_at(OMEGA, plan.sensor_spec, basis.order),
            plan.stepping,
        )
        with jax.enable_x64(True):
            self._whitener = jax.device_put(jax.tree.map(np.asarray, whitener))
        self.all = [b for b in self.of(np.arange(self.lanes.count)) if b.flags.scored.any()]

    @property
    def scored(self) -> Bool[Array, " n"]:
        return self.lanes.scored

    def of(self, chosen: Int[Array, " n"]) -> Iterator[Block]:
        """Those with the `chosen` lanes, and with empty ones to fill the last."""
        lanes, width = self.lanes, block_width()
        numbers = np.pad(chosen, (0, -len(chosen) % width), constant_values=lanes.count + 1)
        for batch in map(lanes.batch, numbers.reshape(-1, width)):
            lane, place = lane_of(batch), batch.place[:, LEAD:]
            is_real = place >= 0
            flags = Flags(
                scored=is_real & lanes.scored[place],
                fresh=is_real & lanes.restart[place],
                resolution=is_real * self._resolution[place],
                real=is_real,
            )
            yield Block(self._whitener, lane, flags)
