"""The answers of one fit. Each is worked out when it is first asked for, and kept."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

from .._base.errors import InputError, whole
from .._estimate.uncertainty import normal_quantile
from .._moments.setting import Setting
from .counting import Tally, Trajectory, Way
from .ensemble import BUDGET
from .formula import Formula, formula_of
from .passages import Passage, passage_of
from .stable import (
    StableState,
    StableStates,
    digits_for,
    neighbours,
    noise_made,
    state_words,
    states_of,
)
from .stationary import Barrier, Stationary
from .subject import Subject

UNFORCED = "This holds for the equation at zero forcing and without cycles, unlike the record."


@dataclass(eq=False)
class Answers:
    subject: Subject
    setting: Setting
    record: Trajectory | Tally
    _passages: dict[Any, Passage] = field(default_factory=dict)

    @cached_property
    def stationary(self) -> Stationary:
        return Stationary(self.subject)

    @cached_property
    def has_density(self) -> bool:
        with suppress(InputError):
            return bool(self.stationary)
        return False

    @property
    def notes(self) -> tuple[str, ...]:
        """On the density."""
        return self.stationary.notes + (UNFORCED,) * bool(self.setting.drive)

    @cached_property
    def zeros(self) -> list[StableState]:
        """The stable states, without a look at the density."""
        return states_of(self.subject, normal_quantile(0.95))

    @cached_property
    def states(self) -> StableStates:
        states, subject = StableStates(self.zeros), self.subject
        digits, unit = digits_for(subject, 2e-4), subject.source.time_unit
        words = [state_words(state, digits, unit) for state in states]
        condition = " at zero forcing" * bool(self.setting.drive)
        states._words = tuple(w + condition for w in words or ["none within the fitted range"])
        if not self.setting.drive:
            states.note = noise_made(subject, self.zeros)
        return states

    @cached_property
    def formula(self) -> Formula:
        return formula_of(self.subject, any(state.is_sure for state in self.zeros))

    @property
    def neighbours(self) -> list[tuple[float, float]]:
        return neighbours(self.zeros, self.subject.period)

    def way(self, a: Any, b: Any) -> Way:
        for name, value in (("a", a), ("b", b)):
            number = value.item() if getattr(value, "shape", None) == () else value
            if not isinstance(number, Real) or not math.isfinite(number):
                raise InputError(
                    f"{name} must be a finite value of x, such as a state's `.x`; got {value!r}"
                )
        a, b = map(float, self.setting.placed([a, b]))
        period, ends = self.subject.period, self.subject.grid[[0, -1]]
        if a == b:
            raise InputError(f"a and b must differ; both are {a:g}")
        if period and abs(b - a) > period * (1 + 1e-5):
            raise InputError(f"on a circle, b must lie within one turn of a, which is {period:g}")
        if not period and not ends[0] < min(a, b) < max(a, b) < ends[1]:
            low, high = self.subject.inner[[0, -1]]
            raise InputError(f"the way lies far outside the fitted range, {low:.6g} to {high:.6g}")
        return Way(a, b, period)

    def passage(
        self, a: Any, b: Any, level: float, budget: Any, record: Trajectory | None
    ) -> Passage:
        way, z, budget = self.way(a, b), normal_quantile(level), whole("budget", budget, 2**20)
        if (key := (way, z, budget)) not in self._passages:
            found = passage_of(self.subject, way, level, z, budget)
            notes = found.notes + (UNFORCED,) * bool(self.setting.drive)
            self._passages[key] = replace(found, notes=notes)
        return replace(self._passages[key], counted=(record or self.record).counted(way))

    def barrier(self, a: Any, b: Any, level: float) -> Barrier:
        way = self.way(a, b)
        return self.stationary.barrier(way.a, way.b, normal_quantile(level))

    @cached_property
    def between_neighbours(self) -> list[tuple[Passage, Barrier]]:
        """At 95%, on every way that can be followed."""
        found = []
        for a, b in self.neighbours:
            with suppress(InputError):  # two states may lie too close, and binned curves may leak
                found.append((self.passage(a, b, 0.95, BUDGET, None), self.barrier(a, b, 0.95)))
        return found

    def tally(self, record: Trajectory) -> Tally:
        """Its passages between neighbouring states."""
        ways = [self.way(a, b) for a, b in self.neighbours]
        return Tally(tuple((way.a, way.b, record.counted(way)) for way in ways))
