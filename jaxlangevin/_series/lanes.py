"""A series cut into short, overlapping lanes that a filter runs side by side."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import Array
from .chunks import Samples
from .views import in_one_array

BRIDGE = 3
"""The longest gap that the filter predicts across. After a longer one it begins anew."""
SETTLING = 2
"""Samples at the beginning of a track that are conditioned on, not scored."""
YOUNG = 0.15
"""With this share of `Lanes.young` samples, a double well's drift is biased by 4%."""
BODY, LEAD = 256, 48
"""A lead that is too short for the filter to forget its start makes a fit a little less precise."""
LANES = 64
"""Side by side in one batch, whose work then stays in the processor's cache."""


class Batch(NamedTuple):
    """`place` is each entry's index in the packed series, or −1."""

    values: Float[Array, "lane step"]
    restart: Bool[Array, "lane step"]
    scored: Bool[Array, "lane step"]
    place: Int[Array, "lane step"]
    spans: Float[Array, "lane step"] | None = None  # since the entry before, in steps
    drive: Float[Array, "lane step F"] | None = None


class Beside(NamedTuple):
    """For each of the values: its uneven time in steps, NaN between tracks; and its forcings."""

    times: Float[Array, " n"] | None = None
    drive: Float[Array, "n F"] | None = None


NOTHING = Beside()


def with_beside(series: Samples) -> tuple[Float[Array, " n"], Beside]:
    """A series in memory, laid out as `Lanes` needs it."""
    return split_rows(series, in_one_array(series, BRIDGE + 1, rows=True))


def split_rows(series: Samples, rows: Float[Array, "n _"]) -> tuple[Float[Array, " n"], Beside]:
    first = 1 + series.uneven
    times = rows[:, 1] / series.dt if series.uneven else None
    return rows[:, 0], Beside(times, rows[:, first:] if series._drive else None)


def usual_spans(spans: Float[Array, " n"] | None) -> Float[Array, " m"]:
    """The steps between samples, without the rare long pauses; 1 where there are none."""
    if spans is None or not len(spans := spans[np.isfinite(spans)]):
        return np.ones(1)
    return spans[spans <= np.quantile(spans, 0.99)]


def rms_span(spans: Float[Array, " n"] | None) -> float:
    """The error of a filter's step grows as the square of its length."""
    return float(np.sqrt(np.mean(usual_spans(spans) ** 2)))


class Lanes:
    """`values`, in which tracks lie more than BRIDGE NaN apart, with gaps over `bridge` cut out.

    Each lane answers for BODY entries. It runs through `lead` entries before them, so that the
    filter has forgotten its start, and with `trail` through as many after them. `scale` makes all
    three longer. A sample is scored only if the SETTLING samples before it are `inside`. Uneven
    samples need no entries for their gaps, and begin anew after more than `longest` steps. The
    first `settling` samples of a track are not scored.
    """

    def __init__(
        self,
        values: Float[Array, "n *variables"],
        bridge: int = BRIDGE,
        inside: Bool[Array, " n"] | None = None,
        trail: bool = False,
        scale: int = 1,
        lead: int = LEAD,
        beside: Beside = NOTHING,
        longest: float = np.inf,
        settling: int = SETTLING,
    ) -> None:
        # Where the samples lie in `values`.
        self.origin = origin = np.flatnonzero(~np.isnan(values.reshape(len(values), -1)[:, 0]))
        steps = np.diff(origin, prepend=-2 * BRIDGE)
        begins = steps > bridge + 1
        self.spans = self.drive = None
        if beside.times is not None:
            spans = np.diff(beside.times[origin], prepend=np.nan)
            cuts = np.diff(np.cumsum(np.isnan(beside.times))[origin], prepend=0)
            begins, steps = (cuts > 0) | ~(spans <= longest), np.ones_like(steps)
            self.spans = np.where(begins, 1.0, spans)
        order = np.arange(len(steps))
        age = order - np.maximum.accumulate(np.where(begins, order, 0))
        self.slots = np.cumsum(np.where(begins, 1, steps)) - 1  # of the samples, once packed
        self.size = int(self.slots[-1]) + 1
        self.values, self.restart = (
            np.full((self.size, *values.shape[1:]), np.nan),
            np.zeros(self.size, bool),
        )
        self.scored = np.zeros(self.size, bool)
        self.values[self.slots], self.restart[self.slots] = values[origin], begins
        if beside.drive is not None:
            between = partial(np.interp, np.arange(self.size), self.slots)
            self.drive = np.column_stack([between(s) for s in beside.drive[origin].T])
        scored = age >= settling
        for back in range(1, SETTLING + 1):
            scored &= True if inside is None else np.roll(inside[origin], back)
        self.scored[self.slots] = scored
        self._youngest = self.slots[scored & (age == settling)]
        self.body, self.lead, self.width = BODY * scale, lead * scale, max(LANES // scale, 1)
        self.trail = self.lead * trail

    @property
    def count(self) -> int:
        return -(-self.size // self.body)

    @property
    def length(self) -> int:
        return self.lead + self.body + self.trail

    @property
    def young(self) -> float:
        """The share of the scored samples that lean on the filter's guess at a track's start."""
        return float(self.scored[self._youngest].sum() / max(self.scored.sum(), 1))

    def settle(self) -> None:
        """In very short tracks, condition on one sample more, if that leaves enough to score."""
        if YOUNG < self.young < 0.6:
            self.scored[self._youngest] = False

    def batch(self, lanes: np.ndarray) -> Batch:
        """The lanes of these numbers; a number past the last gives a lane that scores nothing."""
        offset = np.arange(self.length) - self.lead
        place = lanes[:, None] * self.body + offset
        real = (place >= 0) & (place < self.size)
        place = np.clip(place, 0, self.size - 1)
        values = self.values[place]
        # The filter begins at a lane's first sample. Before that, and in padding, any value does.
        is_absent = np.isnan(values).reshape(*place.shape, -1)[..., 0]
        is_seen = real & ~is_absent
        restart = self.restart[place] | ~real | (np.cumsum(is_seen, axis=1) - is_seen == 0)
        values[restart & is_absent] = self.values[0]
        in_body = real & (offset >= 0) & (offset < self.body)
        beside = (None if column is None else column[place] for column in (self.spans, self.drive))
        return Batch(
            values, restart, in_body & self.scored[place], np.where(in_body, place, -1), *beside
        )

    def groups(self) -> Iterator[np.ndarray]:
        """The numbers of all lanes, `width` at a time."""
        for first in range(0, self.count, self.width):
            yield np.arange(first, first + self.width)
