"""Starts for two variables: those of each alone, and the two ways to share kicks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice, product
from typing import Any, cast

import numpy as np

from .._costs.quadrature import Quadrature
from .._model.noise import White
from .._model.pair import JointParams, Pair, joined_params
from .._model.params import Params
from .._model.sensor import SensorSpec
from .._tuning import FIRST_SHARED, FIRST_TURN
from .candidates import Candidate
from .joint_choices import JointChoices
from .joint_neighbours import Moves
from .periodogram import Periodogram
from .screen import Screen
from .starts import starting_steps


@dataclass
class _Alone:
    """What `Moves` ask of a likelihood, for one variable."""

    quadrature: Quadrature
    sensor_spec: SensorSpec
    count: float
    seen: Periodogram | None = None

    def periodogram(self, _: Any) -> Periodogram | None:
        return self.seen


class _WithinBasin(Moves):
    def exchanges(self, candidate: Candidate) -> Iterator[Params]:
        return iter(())


class JointMoves:
    def __init__(self, likelihood: Screen, choices: JointChoices) -> None:
        self.likelihood, self.choices, nodes = likelihood, choices, likelihood.quadrature
        self.run = 1 / (likelihood.ends + 1 / nodes.count)
        count = min(nodes.count, 30 * self.run)  # a part starts at up to a hundredth of it
        self.alone = [_Alone(nodes.along(k), likelihood.sensor_spec, count) for k in (0, 1)]
        self.each = [
            (_WithinBasin if own.theta_start else Moves)(alone, own)  # type: ignore[arg-type]
            for alone, own in zip(self.alone, choices.each, strict=True)
        ]

    def _firsts_of(self, k: int, which: slice) -> list[Params]:
        moves = self.each[k]
        given = moves.choices.theta_start
        return [*moves.firsts([given] if given else starting_steps(moves.quadrature)[which])]

    def firsts(self) -> Iterator[JointParams]:
        """Both variables go through theirs side by side, at every other time scale."""
        first, second = (self._firsts_of(k, slice(1, None, 2)) for k in (0, 1))
        for own in islice(zip(cycle(first), cycle(second)), max(len(first), len(second))):
            yield joined_params(own, FIRST_SHARED, (0, 0))
        yield from self._leaks()

    def _leaks(self) -> Iterator[JointParams]:
        """One variable feels the other's white noise beside its own coloured one.

        No move leads there, since a mixing gains nothing without that colour, nor it without one.
        """
        each = [self._firsts_of(k, slice(3, 4)) for k in (0, 1)]
        for k, side in enumerate((1, -1)):
            coloured = [own for own in each[k] if not isinstance(own.noise, White)]
            white = [own for own in each[1 - k] if isinstance(own.noise, White)]
            for own, turn in product(zip(coloured, cycle(white)), (-FIRST_TURN, FIRST_TURN)):
                yield joined_params(own[::side], 0, (turn, side * turn))

    def _sharing(self, each: list[Params], noise: Pair) -> Iterator[JointParams]:
        """In the other way. Two white noises cannot be mixed to any effect."""
        (a, both), (_, b) = noise.spectrum(np.zeros(()))
        correlation = 0.99 * both / np.sqrt(a * b)
        if noise.is_mixed:
            yield joined_params(each, np.arctanh(correlation), (0, 0))
        elif noise.coloured.any():
            for turn in (-FIRST_TURN, FIRST_TURN):
                yield joined_params(each, 0, (np.arcsin(correlation), turn))

    def with_mixings(self, candidates: Iterable[Candidate]) -> Iterator[Params]:
        """The basin that wins once the noises are mixed may have lost by far without."""
        for params in (cast(JointParams, candidate.params) for candidate in candidates):
            yield params
            yield from self._sharing([params.of(k) for k in (0, 1)], params.noise)

    def everywhere(self, candidate: Candidate) -> Iterator[JointParams]:
        """A part that only repeats the other variable's noise may give way to a mixing."""
        params: Any = candidate.params
        spec: Any = candidate.spec
        each, noise = [params.of(k) for k in (0, 1)], params.noise
        for k, seen in enumerate(self.likelihood.periodograms(params)):
            alone: Any = replace(self.alone[k], seen=seen)
            own = replace(candidate, likelihood=alone, params=each[k], spec=spec.each[k])
            for start in self.each[k].everywhere(own):
                both = [*each[:k], start, *each[k + 1 :]]
                yield joined_params(both, noise.shared, noise.angles)
                if len(start.noise.terms()) < len(own.spec.kinds) and not noise.is_mixed:
                    yield from self._sharing(both, noise)
        yield from self._sharing(each, noise)

    def admits(self, params: Any) -> bool:
        """The bands do not measure what outlasts the runs, so no further part may."""
        for k, moves in enumerate(self.each):
            terms = (own := params.of(k)).noise.terms()
            is_chosen = len(terms) > 1 and moves.choices.hidden is None
            if not moves.admits(own) or (is_chosen and max(t.theta for t in terms) > self.run):
                return False
        return True
