"""Starts for two variables: those of each alone, and the two ways to share kicks."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from .._costs.quadrature import Quadrature
from .._model.pair import JointParams, joined_params
from .._model.params import Params
from .._model.sensor import SensorSpec
from .._tuning import FIRST_SHARED, FIRST_TURN
from .candidates import Candidate
from .joint_choices import JointChoices
from .moves import Moves, starting_steps
from .periodogram import Periodogram
from .screen import Screen


class _Alone(NamedTuple):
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
        self.alone = [_Alone(nodes.along(k), likelihood.sensor_spec, nodes.count) for k in (0, 1)]
        self.each = [
            (_WithinBasin if own.theta_start else Moves)(alone, own)  # type: ignore[arg-type]
            for alone, own in zip(self.alone, choices.each, strict=True)
        ]

    def firsts(self) -> Iterator[JointParams]:
        """Both variables go through theirs side by side, at every other time scale."""

        def of(moves: Moves) -> list:
            given = moves.choices.theta_start
            return [*moves.firsts([given] if given else starting_steps(moves.quadrature)[1::2])]

        each = [*map(of, self.each)]
        for _, *own in zip(max(each, key=len), *map(cycle, each), strict=False):
            yield joined_params(own, FIRST_SHARED, (0, 0))

    def _sharing(self, params: Any) -> Iterator[JointParams]:
        """In the other way. Alike noises cannot be mixed to any effect."""
        each, noise = [params.of(k) for k in (0, 1)], params.noise
        if noise.is_mixed:
            yield joined_params(each, np.arctanh(0.99 * np.sin(noise.angles[0])), (0, 0))
        elif noise.coloured.any():
            for turn in (-FIRST_TURN, FIRST_TURN):
                yield joined_params(each, 0, (np.arcsin(np.tanh(noise.shared)), turn))

    def everywhere(self, candidate: Candidate) -> Iterator[JointParams]:
        params: Any = candidate.params
        spec: Any = candidate.spec
        each, noise = [params.of(k) for k in (0, 1)], params.noise
        for k, seen in enumerate(self.likelihood.periodograms(params)):
            alone: Any = self.alone[k]._replace(seen=seen)
            own = replace(candidate, likelihood=alone, params=each[k], spec=spec.each[k])
            for start in self.each[k].everywhere(own):
                yield joined_params([*each[:k], start, *each[k + 1 :]], noise.shared, noise.angles)
        yield from self._sharing(params)

    def admits(self, params: Any) -> bool:
        return all(moves.admits(params.of(k)) for k, moves in enumerate(self.each))
