"""Samples cut into blocks for a whitener. Blocks bound the memory, and run side by side.

Each block's filter reads the samples before it, but its strength begins anew.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import Array
from .._costs.kalman import Stepping, lane_of
from .._costs.quadrature import Quadrature, quadrature_of_samples
from .._costs.samples import RUN, Block, Flags
from .._costs.whiteners import FILTER_TAPS, OMEGA, SEGMENT, KalmanWhitener, SpectralWhitener
from .._model.basis import Basis
from .._model.inertia import equation_on
from .._model.sensor import SHARP, Blur, SensorSpec, bridged, response_at
from .._moments.moments import WINDOW
from .._series.chunks import Samples
from .._series.lanes import BRIDGE, SETTLING, Lanes, with_beside
from .._series.views import in_one_array, level_gaps
from .._tuning import FIT_LEAD
from .information import Measured, by_random_signs, by_tangents

MOST_SEGMENTS = 3
CPU_LANES, ACCELERATOR_LANES = 64, 1024
"""Side by side in one block."""


class Plan(NamedTuple):
    """How samples are to be whitened: by the Kalman filter under a `stepping`, else by spectrum."""

    stepping: Stepping | None = None
    slots: tuple[int, int] = (1, 1)  # as in `Noise.narrowed`
    longest: float = np.inf  # the step after which the Kalman filter begins anew


BY_SPECTRUM = Plan()


class Whitening(NamedTuple):
    """The blocks of a record, without the blur that was `undone`, and what goes with them."""

    plan: Plan
    blocks: list[Block]
    lanes: Lanes
    scored: Bool[Array, " n"]  # of the entries of the `lanes`
    quadrature: Quadrature
    undone: Blur
    measure: Callable[..., Measured]
    again: Callable[..., "Whitening"]  # for another `scheme`


def _width() -> int:
    return CPU_LANES if jax.default_backend() == "cpu" else ACCELERATOR_LANES


def lanes_within(
    basis: Basis,
    samples: Samples,
    plan: Plan = BY_SPECTRUM,
    blur: Blur = SHARP,
) -> tuple[Lanes, Quadrature]:
    """The samples in spans from the first knot, selected as for the moments, and where they lie.

    A sample is scored if those before it lie within the knots, wherever it lies itself, since
    selecting on the outcome would bias the fit. One more than a span outside is a gap.
    """
    x, beside = with_beside(samples)
    x, bridge = blur.undone(x, BRIDGE), 0 if plan.stepping and plan.stepping.guided else BRIDGE
    spans = np.where(basis.holds(x, 1), (x - basis.knots[0]) / basis.span, np.nan)
    inside = basis.holds(x)
    # A velocity takes one more sample to show.
    lanes = Lanes(
        spans, bridge, inside, False, 1, FIT_LEAD, beside, plan.longest, SETTLING + basis.order - 1
    )
    lanes.settle()
    if lanes.size <= 2 * RUN * _width():  # it would leave most of a block empty
        lanes.body = RUN
    return lanes, quadrature_of_samples(basis, np.where(inside, x, np.nan), beside)


def _by_kalman(
    lanes: Lanes, flags: Flags, plan: Plan, shared: Any, chosen: Int[Array, " n"]
) -> Iterator[Block]:
    """The `chosen` lanes."""
    assert plan.stepping is not None
    width, statics = _width(), plan[:2]
    for numbers in np.pad(
        chosen, (0, -len(chosen) % width), constant_values=lanes.count + 1
    ).reshape(-1, width):
        place = (batch := lanes.batch(numbers)).place[:, lanes.lead :]
        own = Flags(*(np.where(place >= 0, flag[place], flag.dtype.type(0)) for flag in flags))
        yield Block(KalmanWhitener(lane_of(batch), *shared, *statics, lanes.lead), own)  # type: ignore[call-arg]


def _by_spectrum(lanes: Lanes, flags: Flags, spec: SensorSpec, shared: Any) -> Iterator[Block]:
    count = -(-lanes.size // (MOST_SEGMENTS * SEGMENT))
    (equation, quadrature), order = shared, shared[1].basis.order
    body, lead = -(-lanes.size // (count * SEGMENT)) * SEGMENT, FILTER_TAPS + order
    response = response_at(OMEGA, spec, order)
    joined = ~np.any([np.roll(lanes.restart, back) for back in range(order)], axis=0)

    def cut(values: Array, first: int, lead: int = 0) -> Array:
        part, front = values[max(first - lead, 0) : first + body], max(lead - first, 0)
        return np.pad(part, [(front, lead + body - front - len(part))] + [(0, 0)] * (part.ndim - 1))

    x = bridged(lanes.values, BRIDGE)
    for first in range(0, lanes.size, body):
        drive = None if lanes.drive is None else cut(lanes.drive, first, lead)
        own = cut(x, first, lead), cut(joined, first, FILTER_TAPS)
        whitener = SpectralWhitener(*own, equation, response, quadrature, drive)
        yield Block(whitener, Flags(*(cut(flag, first)[None] for flag in flags)))


def _in_whole_windows(lanes: Lanes) -> Bool[Array, " n"]:
    """The spectrum's filter wants a window of true samples."""
    order, absent = np.arange(lanes.size), np.isnan(lanes.values)
    age = order - np.maximum.accumulate(np.where(lanes.restart, order, 0))
    return lanes.scored & (age >= WINDOW - 1) & ~np.roll(absent, 1) & ~np.roll(absent, 2)


def whitening_of(
    basis: Basis, samples: Samples, plan: Plan, scheme: str, spec: SensorSpec, undone: Blur
) -> Whitening:
    lanes, quadrature = lanes_within(basis, samples, plan, undone)
    rounding: Float[Array, " n"] = np.zeros(lanes.size)
    rounding[lanes.slots] = level_gaps(in_one_array(samples, BRIDGE + 1))[lanes.origin]
    scored = lanes.scored if plan.stepping else _in_whole_windows(lanes)
    flags = Flags(scored, lanes.restart, rounding * undone.taps[0] / basis.span)
    shared = equation_on(basis, np.bool_(scheme == "euler")), quadrature.in_spans()
    if plan.stepping:
        blocks_of = partial(_by_kalman, lanes, flags, plan, shared)
        blocks, measure = (
            blocks_of(np.arange(lanes.count)),
            partial(by_random_signs, blocks_of, lanes.count),
        )
    else:
        blocks, measure = _by_spectrum(lanes, flags, spec, shared), by_tangents  # type: ignore[assignment]
    with jax.enable_x64(True):
        kept = [
            b._replace(whitener=jax.device_put(b.whitener)) for b in blocks if b.flags.scored.any()
        ]
    again = partial(whitening_of, basis, samples, plan, spec=spec, undone=undone)
    return Whitening(plan, kept, lanes, scored, quadrature, undone, measure, again)
