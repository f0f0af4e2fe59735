"""The time from one place to another: its mean, its interval and its distribution."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincinv, ndtr

from .._analysis.findings import Finding
from .._base.arrays import Array
from .._base.errors import InputError, counted
from .._base.spelling import printable
from .._base.units import duration, durations
from .._series.views import EXCERPT
from .._uncertainty.variants import Band, Variants, spanning
from . import quadrature
from .counting import Count, Visits, Waits, Way, last_mark, waits_of
from .ensemble import BLOCK, LANES, Ensemble, line_of, step_for
from .line import CELLS
from .subject import Subject

FEWEST = 100
"""Simulated passages that make a mean. With fewer, only a lower bound is given."""
WANTED = (4000, 40_000)
"""The limits on the simulated passages that are aimed at: sixteen times those of the record."""
SHORTEST = 8
"""Blocks in a run, however many passages they hold: some hundreds of relaxation times."""
NO_RETURN = (
    "X seldom comes back to the start, so each passage was begun there with the noise that holds "
    "X at that place on average."
)
DIFFERS = (
    "The passage time disagrees with the record's own count. Samples miss a brief visit, and a "
    "sensor's noise can fake one; if neither explains the difference, the model does not hold for "
    "that passage."
)
CHECK_BUDGET, CHECK_PASSAGES = 2**24, 1000
"""The most steps and passages on each way that every fit is checked on. Those give the mean to a
fifth of the LEAST_DIFFERENCE."""
LEAST_DIFFERENCE = 0.15
"""Between the logarithms of the two means, however many passages were counted."""


class Simulated(NamedTuple):
    """For each half of each row of paths, the time waited and the passages; and those singly."""

    time: Float[Array, "rows 2"]
    passages: Float[Array, "rows 2"]
    lengths: Float[Array, " n"]
    passed: Array


def _visits(ensemble: Ensemble, way: Way, state: tuple[Array, ...]) -> Iterator[Visits]:
    """Those of each block in turn, with time in steps."""
    subject = ensemble.subject
    a, b = ensemble.placed(subject.folded(np.array([way.a, way.b]))).T[..., None]
    reach = ensemble.lines[0].missed(ensemble.step)
    marks = way.marks(a, b, reach, CELLS if subject.period else None)
    last = marks.zones(state[0]).ravel()
    at = np.flatnonzero(last % 2 == 0)
    yield Visits(at, np.zeros(len(at)), last[at] // 2)
    for number, path in enumerate(ensemble.paths(state)):
        zones = np.concatenate([last[None], marks.zones(path).reshape(BLOCK, -1)]).ravel()
        moves, last = np.flatnonzero(zones[len(last) :] != zones[: -len(last)]), zones[-len(last) :]
        mark = last_mark(zones[moves], zones[moves + len(last)])
        step, run = np.divmod(moves, len(last))
        yield Visits(run.astype(np.int16), number * BLOCK + step + 1.0, mark).first_of_each()


def _running(
    ensemble: Ensemble, way: Way, state: tuple[Array, ...], budget: int
) -> Iterator[tuple[Waits, int]]:
    """The waits so far and the steps of each path, ever more seldom, until the budget is spent."""
    seen, due, most = [], SHORTEST, max(budget // (ensemble.size * BLOCK), 1)
    for blocks, visits in enumerate(_visits(ensemble, way, state)):
        seen.append(visits)
        if blocks >= min(due, most):
            seen = [Visits(*map(np.concatenate, zip(*seen, strict=True))).first_of_each()]
            steps = blocks * BLOCK
            yield waits_of(seen[0], np.full(ensemble.size, steps), way.side), steps
            if blocks >= most:
                return
            due = math.ceil(1.2 * due)


def _summed(ensemble: Ensemble, waits: Waits, since: float) -> Simulated:
    rows = len(ensemble.lines)

    def summed(values: Array) -> Float[Array, "rows 2"]:
        return np.bincount(waits.run // (LANES // 2), values, 2 * rows).reshape(-1, 2)

    time = summed(np.maximum(waits.end - np.maximum(waits.start, since), 0))
    passages = summed(waits.passed & (waits.end > since))
    whole = waits.arrived & (waits.start >= since)
    lengths = (waits.end - waits.start)[whole] * ensemble.step
    return Simulated(time * ensemble.step, passages, lengths, waits.passed[whole])


def _back_and_forth(
    ensemble: Ensemble, way: Way, budget: int, wanted: Callable[[float], float]
) -> tuple[Simulated, float]:
    """Stationary paths, and their time in all. `wanted` takes the rate of passages."""
    for waits, steps in _running(ensemble, way, ensemble.like_the_record(), budget):
        found, spent = _summed(ensemble, waits, steps / 5), steps * ensemble.size
        count, time = found.passages.sum(), 0.8 * spent * ensemble.step
        is_hopeless = (count + 10) * budget < FEWEST * spent
        if is_hopeless or count >= max(wanted(count / time), 2 * ensemble.size):
            break
    return found, time


def _one_way(ensemble: Ensemble, way: Way, budget: int, wanted: float) -> Simulated:
    """Paths that each begin at a, and count once."""
    rounds: list[Simulated] = []
    while budget > 0 and sum(found.passages.sum() for found in rounds) < wanted:
        start = ensemble.at(float(ensemble.subject.folded(np.array(way.a))))
        for waits, steps in _running(ensemble, way, start, budget):  # noqa: B007
            if waits.passed[waits.start == 0].all():
                break
        waits = Waits(*(column[waits.start == 0] for column in waits))
        rounds.append(_summed(ensemble, waits._replace(arrived=waits.start == 0), 0))
        budget -= steps * ensemble.size
    time, passages, lengths, passed = zip(*rounds, strict=True)
    return Simulated(sum(time), sum(passages), np.concatenate(lengths), np.concatenate(passed))


class _Simulations:
    """The simulations of one basin. The passages that are aimed at lie within `wanted`."""

    def __init__(
        self,
        subject: Subject,
        variants: Variants,
        way: Way,
        budget: int,
        wanted: tuple[int, int] = WANTED,
    ) -> None:
        self.subject, self.variants, self.way, self.budget = subject, variants, way, budget
        line = line_of(variants.equations[0], subject)
        length = abs(np.diff(line.placed(subject.folded(np.array([way.a, way.b])))).item())
        if subject.period:
            length = CELLS if way.is_turn else min(length, CELLS - length)
        self.step = step_for(subject, line, length)
        if line.missed(self.step) > length / 3:
            raise InputError(
                f"{way.a:g} and {way.b:g} lie too close together for a passage to be simulated"
            )
        ensemble, record = Ensemble(subject, [line], self.step), subject.source.samples * subject.dt
        self.found, time = _back_and_forth(
            ensemble, way, budget, lambda rate: np.clip(16 * rate * record, *wanted)
        )
        self.in_record = self.found.passages.sum() / time * record
        self.is_one_way = self.found.passages.sum() < FEWEST and self.found.time.sum() < time / 2
        if self.is_one_way:
            self.found = _one_way(ensemble, way, budget, wanted[0])
        self.time, self.passages = float(self.found.time.sum()), int(self.found.passages.sum())

    def _others(self) -> Simulated:
        lines = [line_of(equation, self.subject) for equation in self.variants.equations]
        ensemble = Ensemble(self.subject, lines, self.step)
        # So many that chance adds only a share to the variance.
        wanted = len(lines) * (200 + 15 * math.sqrt(self.in_record))
        if self.is_one_way:
            return _one_way(ensemble, self.way, self.budget, wanted)
        return _back_and_forth(ensemble, self.way, self.budget, lambda _: wanted)[0]

    def band(self, z: float) -> Band:
        """Of the logarithm of the mean; open above if there were too few passages."""
        time, passages, *_ = self._others() if self.subject.has_errors else self.found
        if self.passages < FEWEST:
            pairs = (self.time, self.passages), (time.sum(), passages.sum())
            bounds = [t / gammaincinv(n + 1, ndtr(z)) for t, n in pairs]
            return np.log(max(min(bounds), self.step)), np.array(np.inf)
        mean = math.log(self.time / self.passages)
        if not self.subject.has_errors:
            return np.array(mean), np.array(mean)
        logs = np.log(np.maximum(time.sum(axis=1), self.step) / (passages.sum(axis=1) + 0.5))
        halves = np.log(np.maximum(time, self.step) / (passages + 0.5))
        # Chance in the mean itself counts. That in the variants' differences is taken out again.
        scatter = ((self.found.time / self.time - self.found.passages / self.passages) ** 2).sum()
        whole, chance = (
            (self.variants.moves(values) ** 2).sum() for values in (logs, np.diff(halves) / 2)
        )
        return self.variants.band(logs - logs[0] + mean, z, scatter - min(chance, whole / 2))


def _log_exact(subject: Subject, curves: Any, way: Way) -> float:
    a, b, period = way
    if period:
        ahead = period if way.is_turn else (b - a) % period
        behind = period if way.is_turn else period - ahead
        return quadrature.log_exit(curves, a - behind, a, a + ahead)
    grid = subject.grid if b > a else subject.grid[::-1]
    return quadrature.log_passage(curves, np.r_[grid[(grid - a) * (b - a) < 0], a], b)


@dataclass(frozen=True, repr=False, eq=False)
class Passage:
    """The time that X takes from `a` to `b`, in the unit of dt.

    Attributes:
        mean: The mean time; if `is_lower_bound`, a time that the mean exceeds.
        interval: (low, high) for the mean; None for a method without errors.
        is_lower_bound: Whether the budget ran out before enough passages were seen.
        counted: The record's own `passages` and their `mean`; None if the record is not at hand.
        notes: What limits this result.
        a: The start.
        b: The goal.
    """

    a: float
    b: float
    mean: float
    interval: tuple[float, float] | None
    is_lower_bound: bool
    counted: Count | None
    notes: tuple[str, ...]
    _level: float
    _unit: str | None
    _simulated: Simulated | Callable[[], _Simulations]  # an exact mean needs no simulation

    @cached_property
    def _curve(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Times, and −log of the share that takes longer, by Nelson and Aalen's estimate."""
        if self.is_lower_bound:
            raise InputError(
                "too few passages were seen to give their distribution; raise `budget`"
            )
        known = self._simulated
        *_, lengths, passed = known if isinstance(known, Simulated) else known().found
        if passed.sum() < 2 * FEWEST:  # so rare a passage is exponential
            return np.zeros(1), np.zeros(1)
        order = np.argsort(lengths, kind="stable")[:-20]
        hazard = np.cumsum(passed[order] / np.arange(len(lengths), 20, -1))
        times, firsts, ties = np.unique(lengths[order], return_index=True, return_counts=True)
        return np.r_[0, times], np.r_[0, (hazard[firsts] + hazard[firsts + ties - 1]) / 2]

    def survival(self, t: Any) -> np.ndarray:
        """The share of the passages that take longer than a time.

        Args:
            t: Times, in the unit of dt.

        Returns:
            An array shaped like `t`.
        """
        (times, hazard), t = self._curve, np.asarray(t, dtype=float)
        return np.exp(-np.interp(t, times, hazard) - np.maximum(t - times[-1], 0) / self.mean)[()]

    def quantiles(self, levels: Any) -> np.ndarray:
        """The time within which a share of the passages is over.

        Args:
            levels: Shares, from 0 to below 1.

        Returns:
            An array shaped like `levels`.
        """
        levels = np.asarray(levels, dtype=float)
        if not ((levels >= 0) & (levels < 1)).all():
            raise InputError(f"levels must lie from 0 to below 1; got {levels}")
        (times, hazard), wanted = self._curve, -np.log1p(-levels)
        beyond = np.maximum(wanted - hazard[-1], 0) * self.mean
        return (np.interp(wanted, hazard, times) + beyond)[()]

    @property
    def _time_words(self) -> str:
        words = duration(self.mean, self._unit, 3)
        if self.is_lower_bound or not self.interval:
            return "more than " * self.is_lower_bound + words
        return (
            f"{words} ({100 * self._level:g}%: {durations(*self.interval, self._unit, self.mean)})"
        )

    @property
    def _count_words(self) -> str:
        if not self.counted or self.counted.mean is None:
            return "none" if self.counted else "not at hand"
        mean = duration(self.counted.mean, self._unit, 3)
        return f"{counted(self.counted.passages, 'passage')}, of {mean} on average"

    def __repr__(self) -> str:
        first = f"From {self.a:.6g} to {self.b:.6g}: {self._time_words}."
        counts = f"In the record: {self._count_words}."
        return " ".join([first, counts, *self.notes])

    def __str__(self) -> str:
        return printable(repr(self))


def disagreement(passage: Passage, subject: Subject, is_fitted: bool) -> tuple[str, ...]:
    """A note if the count is off by two standard errors. `is_fitted` if it is the fit's own."""
    if passage.counted is None or not 0 < passage.mean < math.inf:
        return ()
    if passage.counted.mean:
        longer = math.log(passage.counted.mean / passage.mean)
        apart = -longer if passage.is_lower_bound else abs(longer)
        return (DIFFERS,) * (apart > max(LEAST_DIFFERENCE, 2 / passage.counted.passages**0.5))
    source = subject.source
    middles = (source.edges[1:] + source.edges[:-1]) / 2
    near = source.counts[np.abs(middles - passage.a) < np.abs(middles - passage.b)].sum()
    waited = near * subject.dt * min(EXCERPT / source.samples, 1)
    is_due = is_fitted and source.tracks == 1 and waited > 4 * passage.mean
    return (DIFFERS,) if is_due and not passage.is_lower_bound else ()


def disagreeing(passages: list[Passage], digits: int) -> Finding:
    each = (
        f"from {p.a:.{digits}g} to {p.b:.{digits}g} it takes {p._time_words}, where the record has "
        f"{p._count_words}"
        for p in passages
    )
    message = (
        f"The equation disagrees with the record's own count of passages: {'; '.join(each)}. So do "
        "not report its passage times or its barriers. The counted times still stand."
    )
    return Finding("passages-disagree", message)


def _unseen(subject: Subject, way: Way) -> list[str]:
    x = subject.folded(np.linspace(way.a, way.b, 201))
    if not (empty := subject.source.lacks_data(x)).any():
        return []
    return [
        f"The way leads where there were next to no data, as at x = {x[empty][0]:.4g}. The curves "
        "are a guess there, so the time may be off by more than its interval shows."
    ]


def _exactly(subject: Subject, way: Way, z: float) -> tuple[float, Band | None]:
    """The logarithm of the mean, and its interval."""
    each = [
        np.array([_log_exact(subject, equation, way) for equation in basin.equations])
        for basin in subject.basins
    ]
    if not subject.has_errors:
        return each[0][0], None
    # White noise has no θ whose interval would allow for the scheme's bias.
    bands = map(Variants.band, subject.basins, each, repeat(z), repeat(subject.bias**2))
    return each[0][0], spanning(bands)


def mean_passage(subject: Subject, way: Way) -> Passage:
    """The mean of `passage_of`, without the many simulations that its interval takes."""
    subject.require_return()
    limits = CHECK_BUDGET, (CHECK_PASSAGES, CHECK_PASSAGES)
    simulated = partial(_Simulations, subject, subject.basins[0], way, *limits)
    if subject.is_exact:
        with np.errstate(over="ignore"):
            mean, is_bound = float(np.exp(_log_exact(subject, subject.equation, way))), False
    else:
        trial = simulated()
        is_bound = trial.passages < FEWEST
        mean = trial.time / (gammaincinv(trial.passages + 1, 0.975) if is_bound else trial.passages)
    return Passage(
        way.a, way.b, mean, None, is_bound, None, (), 0.95, subject.source.time_unit, simulated
    )


def passage_of(subject: Subject, way: Way, level: float, z: float, budget: int) -> Passage:
    subject.require_return()
    notes, is_bound = _unseen(subject, way), False
    simulated: Any = partial(_Simulations, subject, subject.basins[0], way, budget)
    if subject.is_exact:
        mean, ends = _exactly(subject, way, z)
    else:
        trials = [_Simulations(subject, basin, way, budget) for basin in subject.basins]
        first, band = trials[0], spanning(trial.band(z) for trial in trials)
        is_bound, simulated = first.passages < FEWEST, first.found
        mean = float(band[0]) if is_bound else math.log(first.time / first.passages)
        ends = band if is_bound or subject.has_errors else None
        if is_bound:
            notes.append(
                f"{budget:,} simulated steps would hold under {FEWEST} passages, so this is only a "
                "lower bound. A larger `budget` may give the mean."
            )
        if first.is_one_way:
            notes.append(NO_RETURN)
    with np.errstate(over="ignore"):
        mean, interval = np.exp(mean), ends and (float(np.exp(ends[0])), float(np.exp(ends[1])))
    words = tuple(notes), level, subject.source.time_unit
    return Passage(way.a, way.b, float(mean), interval, is_bound, None, *words, simulated)
