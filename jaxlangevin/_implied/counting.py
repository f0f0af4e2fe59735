"""Passages between two places, counted alike in a record and in a simulation.

A passage begins when X reaches a, having last been at b, and ends when it reaches b. Their mean is
the time for which a was the last of the two, over their number, so one cut short counts too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.archive import Node, finite_at, size_at
from .._base.arrays import Array
from .._series.chunks import Samples
from .._series.views import in_one_array

LONGEST_GAP = 8
"""In steps. X is taken not to have passed and returned within so short a gap."""


class Marks(NamedTuple):
    """The places `low` and `high`, each widened by `reach`. On a circle they repeat each `turn`.

    Marks are numbered along the line: the even ones are `low`, and the odd ones `high`.
    """

    low: Array
    high: Array
    reach: Array = 0.0
    turn: float | None = None

    def zones(self, x: Float[Array, "*n"]) -> Int[Array, "*n"]:
        """2k at the mark k, and 2k + 1 between it and the next."""
        low, high, reach, turn = self
        if turn is None:
            return (x > low + reach).view(np.int8) + (x >= high - reach).view(np.int8)
        turns = np.floor((x - low + reach) / turn)
        x = x - turns * turn
        return (
            4 * turns.astype(np.int32)
            + (x > low + reach)
            + (x >= high - reach)
            + (x > high + reach)
        )


class Visits(NamedTuple):
    """In which unbroken run a mark was reached, when, and which."""

    run: Int[Array, " n"]
    time: Float[Array, " n"]
    mark: Int[Array, " n"]

    def first_of_each(self) -> "Visits":
        """In order, and without a return to the mark that was the last."""
        run, time, mark = (column[np.argsort(self.run, kind="stable")] for column in self)
        new = (np.diff(run, prepend=-1) != 0) | (np.diff(mark, prepend=mark[:1]) != 0)
        return Visits(run[new], time[new], mark[new])


def last_mark(before: Int[Array, " n"], after: Int[Array, " n"]) -> Int[Array, " n"]:
    """On a move from one zone to another."""
    return (after + (after < before)) // 2


class Waits(NamedTuple):
    """From each first visit to the next, or else to the end of its run."""

    run: Int[Array, " n"]
    start: Float[Array, " n"]
    end: Float[Array, " n"]
    arrived: Array  # whether it began with a passage
    passed: Array  # whether it ended with one


def waits_of(visits: Visits, ends: Float[Array, " runs"], side: int | None) -> Waits:
    """At the even marks, the odd ones, or with no `side` at all."""
    run, time, mark = visits.first_of_each()
    arrived, passed = np.diff(run, prepend=-1) == 0, np.diff(run, append=-1) == 0
    waits = Waits(run, time, np.where(passed, np.roll(time, -1), ends[run]), arrived, passed)
    return waits if side is None else Waits(*(column[mark % 2 == side] for column in waits))


class Way(NamedTuple):
    """From a to b. On a circle b lies within one turn of a."""

    a: float
    b: float
    period: float | None

    @property
    def is_turn(self) -> bool:
        return self.period is not None and bool(np.isclose(abs(self.b - self.a), self.period))

    @property
    def side(self) -> int | None:
        """Of the marks at which X waits."""
        return None if self.is_turn else int(self.b < self.a)

    def marks(self, a: Array, b: Array, reach: Array, turn: float | None) -> Marks:
        """From a and b in any variable in which the circle is `turn` long."""
        if turn is not None and self.is_turn:
            return Marks(a, a + turn, reach, 2 * turn)
        low, high = (b, a) if self.side else (a, b)
        return Marks(low, high if turn is None else low + (high - low) % turn, reach, turn)


class Count(NamedTuple):
    """The `passages` in a record, and their `mean` time; None if there was none."""

    passages: int
    mean: float | None


def _settling(visits: Visits, starts: Float[Array, " runs"], ends: Float[Array, " runs"]) -> float:
    """The time by which every run has reached a mark; at most half of a typical run.

    A passage that is under way where a run begins cannot be counted. So before that time a run has
    its waits, but lacks some of their passages.
    """
    firsts = ends.copy()
    np.minimum.at(firsts, visits.run, visits.time)
    return float(min((firsts - starts).max(), np.median(ends - starts) / 2))


class Trajectory(NamedTuple):
    """A compact copy of the fitted samples, less their `level`, and any uneven `times`."""

    values: Float[Array, " n"]
    level: float
    times: Float[Array, " n"] | None
    dt: float
    period: float | None

    def counted(self, way: Way) -> Count:
        steps = np.flatnonzero(~np.isnan(self.values))
        x = self.values[steps].astype(float) + self.level
        if way.period:
            x = np.unwrap(x, period=way.period)
        elif self.period:  # an angle that never goes round, on the turn of the way
            x = np.unwrap(x, period=self.period)
            x -= self.period * np.rint((np.median(x) - (way.a + way.b) / 2) / self.period)
        times = steps * self.dt if self.times is None else self.times[steps]
        fresh = (np.diff(steps, prepend=-np.inf) > LONGEST_GAP + 1) | (
            np.diff(times, prepend=times[:1]) > 8 * LONGEST_GAP * self.dt
        )
        zones, run = way.marks(way.a, way.b, 0.0, way.period).zones(x), np.cumsum(fresh) - 1
        before = np.where(fresh, zones, np.roll(zones, 1))
        at = np.flatnonzero((zones != before) | (fresh & (zones % 2 == 0)))
        visits = Visits(run[at], times[at], last_mark(before[at], zones[at]))
        starts, ends = times[fresh], times[np.roll(fresh, -1)]
        waits = waits_of(visits, ends, way.side)
        if not (passages := int(waits.passed.sum())):
            return Count(0, None)
        since = (starts + _settling(visits, starts, ends))[waits.run]
        if not (waits.passed & (waits.end > since)).any():
            since = starts[waits.run]
        waited = np.maximum(waits.end - np.maximum(waits.start, since), 0).sum()
        return Count(passages, float(waited / np.sum(waits.passed & (waits.end > since))))


def record_of(samples: Samples, period: float | None) -> Trajectory:
    """Of a series in memory."""
    rows = in_one_array(samples, LONGEST_GAP + 1, rows=samples.uneven)
    rows = rows.reshape(len(rows), -1)
    level = float(rows[np.isfinite(rows[:, 0]).argmax(), 0])
    values = (rows[:, 0] - level) % period if period else rows[:, 0] - level
    times = rows[:, 1].copy() if samples.uneven else None
    with np.errstate(over="ignore"):
        return Trajectory(values.astype(np.float32), level, times, samples.dt, period)


class Tally(NamedTuple):
    """What a saved fit keeps in place of its record: the counts on a few ways."""

    counts: tuple[tuple[float, float, Count], ...] = ()

    def counted(self, way: Way) -> Count | None:
        close = 1e-6 * abs(way.b - way.a)
        return next((c for a, b, c in self.counts if abs(a - way.a) + abs(b - way.b) < close), None)

    def _to_node(self) -> list[Node]:
        return [{"from": a, "to": b, "count": n, "mean": mean} for a, b, (n, mean) in self.counts]

    @classmethod
    def _from_node(cls, nodes: list[Node]) -> "Tally":
        def row(node: Node) -> tuple[float, float, Count]:
            count = Count(n := int(size_at(node, "count")), size_at(node, "mean") if n else None)
            return float(finite_at(node, "from")), float(finite_at(node, "to")), count

        return cls(tuple(map(row, nodes)))


UNCOUNTED = Tally()
