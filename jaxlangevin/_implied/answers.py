"""The answers of one fit. Each is worked out when it is first asked for, and kept."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import jax

from .._analysis.findings import Finding, codes_of
from .._base.errors import InputError, whole
from .._base.tracing import require_numbers
from .._moments.setting import Setting
from .._uncertainty.posterior import normal_quantile
from .counting import Tally, Trajectory, Way
from .ensemble import BUDGET
from .formula import Expression, Formula, expression_of
from .passages import Passage, disagreeing, disagreement, mean_passage, passage_of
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
from .support import Support, supported
from .swings import at_rest, cycle_words, limit_cycles

UNFORCED = "This holds for the equation at zero forcing and without cycles, unlike the record."
JUMPS = (
    "The record has jumps that the equation lacks, so this does not hold: see its finding jumps."
)
CAVEATS = {
    ("assumed-noise", "drift"): "if the noise has no further slow part",
    ("white-noise", "drift"): "in Stratonovich's sense",
    ("white-noise", "diffusion"): "the memory is not resolved, so only the shape has a meaning",
}
"""What a finding that leaves the fit trusted means for the formula of a curve."""


@dataclass(eq=False)
class Answers:
    subject: Subject
    setting: Setting
    record: Trajectory | Tally
    findings: tuple[Finding, ...]
    _passages: dict[Any, Passage] = field(default_factory=dict)
    _expressions: dict[str, Expression | None] = field(default_factory=dict)

    @cached_property
    def stationary(self) -> Stationary:
        with jax.core.eval_context():  # it is kept, and so must be numbers even if asked under jit
            return Stationary(self.subject)

    @cached_property
    def has_density(self) -> bool:
        with suppress(InputError):
            return bool(self.stationary)
        return False

    @property
    def notes(self) -> tuple[str, ...]:
        """On the density."""
        notes = self.stationary.notes + ((UNFORCED,) if self.setting.drive else ())
        return (*notes, JUMPS) if self._has_jumps else notes

    @property
    def _has_jumps(self) -> bool:
        return "jumps" in codes_of(self.findings)

    def _require_continuous(self, what: str) -> None:
        if self._has_jumps:
            raise InputError(
                f"this fit gives no {what}, since the record has jumps that the equation lacks; if "
                "they are faults, cut the record into tracks where they happen, and fit again"
            )

    @cached_property
    def _of_the_drift(self) -> list[StableState]:
        return states_of(self.subject, normal_quantile(0.95))

    @cached_property
    def supports(self) -> list[Support]:
        zeros, subject = self._of_the_drift, self.subject
        zeros = [*at_rest(subject, zeros, normal_quantile(0.95))] if subject.has_inertia else zeros
        is_forced = bool(self.setting.drive)
        return supported(subject, zeros, self.record.counted, is_forced, self._has_jumps)

    @property
    def zeros(self) -> list[StableState]:
        """The stable states, without a look at the density."""
        return [each.state for each in self.supports]

    @cached_property
    def states(self) -> StableStates:
        states, subject = StableStates(self.zeros), self.subject
        digits, unit = digits_for(subject, 2e-4), subject.source.time_unit
        condition, rows = " at zero forcing" * bool(self.setting.drive), []
        for each in sorted(self.supports, key=lambda each: each.is_minor):
            words = state_words(each.state, digits, unit) + condition + each.remark
            rows.append(("minor zero" if each.is_minor else "stable state", words))
        if all(each.is_minor for each in self.supports):
            words = "none clear of the wall" if rows else "none within the fitted range"
            rows.insert(0, ("stable state", words + condition))
        if subject.has_inertia:
            states.limit_cycles = tuple(limit_cycles(subject, normal_quantile(0.95)))
        rows += [
            ("limit cycle", cycle_words(c, digits, unit) + condition) for c in states.limit_cycles
        ]
        states._rows = tuple(rows)
        if not (self.setting.drive or states.limit_cycles or self._has_jumps):
            states.note = noise_made(subject, self.zeros)
        return states

    def expression(self, name: str) -> Expression | None:
        """For the "drift", the "diffusion" or the "intensity", with what limits it."""
        self.subject.require_errors("formula")
        codes = [finding.code for finding in self.findings if finding._is_warning]
        caveats = [f"not to be trusted: see {', '.join(codes)}"] if codes else []
        caveats += [CAVEATS[f.code, name] for f in self.findings if (f.code, name) in CAVEATS]
        if self.setting.drive and name == "drift":
            caveats.append("at zero forcing")
        if name not in self._expressions:
            zeros = self._of_the_drift if self.subject.has_inertia else self.zeros
            self._expressions[name] = expression_of(self.subject, name, zeros)
        found = self._expressions[name]
        return found and replace(found, caveats=tuple(caveats))

    @cached_property
    def formula(self) -> Formula:
        return Formula(self.expression("drift"), self.expression("diffusion"))

    @property
    def neighbours(self) -> list[tuple[float, float]]:
        return neighbours([s.state.x for s in self.supports if not s.is_minor], self.subject.period)

    def way(self, a: Any, b: Any) -> Way:
        require_numbers(a, b, what="a barrier or a passage time")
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
        self._require_continuous("passage time")
        way, z, budget = self.way(a, b), normal_quantile(level), whole("budget", budget, 2**20)
        if (key := (way, z, budget)) not in self._passages:
            found = passage_of(self.subject, way, level, z, budget)
            notes = found.notes + ((UNFORCED,) if self.setting.drive else ())
            self._passages[key] = replace(found, notes=notes)
        found = replace(self._passages[key], counted=(record or self.record).counted(way))
        is_comparable = not self.setting.drive
        differs = disagreement(found, self.subject, record is None) if is_comparable else ()
        return replace(found, notes=found.notes + differs)

    def barrier(self, a: Any, b: Any, level: float) -> Barrier:
        self._require_continuous("barrier")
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

    def passage_findings(self) -> list[Finding]:
        """Whether the record's own count contradicts the time between two sure states."""
        if self.setting.drive or self._has_jumps:
            return []
        sure = [each.state.x for each in self.supports if each.state.is_sure and not each.is_minor]
        differing = []
        for a, b in neighbours(sure, self.subject.period):
            with suppress(InputError):  # as in `between_neighbours`
                way = self.way(a, b)
                passage = replace(mean_passage(self.subject, way), counted=self.record.counted(way))
                if disagreement(passage, self.subject, True):
                    differing.append(passage)
        return [disagreeing(differing, digits_for(self.subject, 1e-2))] if differing else []

    def tally(self, record: Trajectory) -> Tally:
        """Its passages between neighbouring states, and those that support each."""
        pairs = [(each.state.x, each.anchor) for each in self.supports if each.anchor is not None]
        ways = [self.way(a, b) for a, b in self.neighbours]
        ways += [Way(*ends, self.subject.period) for pair in pairs for ends in (pair, pair[::-1])]
        return Tally(tuple((way.a, way.b, record.counted(way)) for way in dict.fromkeys(ways)))
