"""Many paths of many equations at once, each from its table."""

import math
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._model.equation import Model
from .._model.kicks import kicks_for
from .._model.simulation import PURE, compiled_steps
from .inertial_line import InertialLine, inertial_line
from .line import Line, first_order_line
from .subject import Subject

BLOCK, LANES, GROUPS = 256, 16, 32
"""The steps of one call; the paths in a row; and the rows of an equation that runs alone."""
BUDGET = 2**27
"""The most steps, over all paths, of one ensemble: a few seconds."""
RELAXATION = 0.12
"""The share of a relaxation time in a step. Heun's rule then errs by 0.4% in a variance."""


AnyLine = Line | InertialLine


def line_of(equation: Model, subject: Subject) -> AnyLine:
    return (inertial_line if subject.has_inertia else first_order_line)(equation, subject)


def step_for(subject: Subject, line: AnyLine, length: float = math.inf) -> float:
    """Short against the drift and any ringing, and for a way of this `length` in cells."""
    x, ringing = subject.typical, min(term.period for term in line.noise.terms())
    step = RELAXATION / max(line.rate(x), 1 / ringing, 1e-9 / subject.dt)

    def shortened(step: float, most: float, floor: float) -> float:
        while step > floor and line.move(x, step) > most:
            step /= 1.25
        return step

    step = shortened(step, np.std(line.placed(x)) / 2, 0.0)
    step = shortened(step, length / 4, step / 64)
    # Heavy shocks are defined at the step of the fit.
    return subject.dt / math.ceil(subject.dt / step) if subject.bursts else step


class Ensemble:
    """A row of paths for each of the `lines`, all under the same kicks, so that chance cancels in
    their differences. A single line gets GROUPS rows with kicks of their own.
    """

    def __init__(self, subject: Subject, lines: list[AnyLine], step: float) -> None:
        self.subject, self.step, self.is_alone = subject, step, len(lines) == 1
        self.rng = np.random.default_rng([subject.seed, 14, len(lines)])
        circle, middle, matrices = bool(subject.period), subject.source.median, []
        for line in lines:
            matrix, self.effect = line.matrix(step)
            matrices.append(matrix)
        tables, copies = [line.table(step, circle, middle) for line in lines], 1
        if self.is_alone:
            copies = GROUPS
        self.lines, self.tables = lines * copies, np.array(tables * copies)
        self.matrix = np.stack(matrices * copies, axis=-1)[..., None]
        self.shape = (copies, LANES)
        self.size = len(self.lines) * LANES

    def placed(self, x: Array) -> Float[Array, "rows *n"]:
        return np.array([line.placed(x) for line in self.lines])

    def _hidden(self) -> Float[Array, "entries rows lanes"]:
        """Any velocity, and the state of the noise."""
        line = self.lines[0]
        sizes = line.speeds(self.step) + [math.sqrt(0.5)] * len(line.noise.readout())
        drawn = self.rng.standard_normal((len(sizes), *self.shape)) * np.reshape(sizes, (-1, 1, 1))
        return np.repeat(drawn, len(self.lines) // self.shape[0], axis=1)

    def like_the_record(self) -> tuple[Float[Array, "rows lanes"], ...]:
        """A start from the histogram of the data."""
        count = math.prod(self.shape)
        x = self.subject.source.quantiles((self.rng.permutation(count) + 0.5) / count)
        place = self.lines[0].placed(x).reshape(self.shape) if self.is_alone else self.placed(x)
        return place, *self._hidden()

    def at(self, x: float) -> tuple[Float[Array, "rows lanes"], ...]:
        """A start at x, with the mean of the noise that holds X there against the drift."""
        means = []
        for line in self.lines:
            toward = line.noise.with_response(RELAXATION / self.step)
            with_y = line.noise.readout() @ toward + line.noise.white() / 2
            holding = -np.interp(x, line.x, line.u) * toward / with_y
            means.append(np.pad(holding, (len(line.speeds(self.step)), 0)))
        place = np.repeat(self.placed(x)[:, None], LANES, axis=1)
        return place, *(self._hidden() + np.array(means).T[..., None])

    def paths(self, state: tuple[Array, ...]) -> Iterator[Float[Array, "BLOCK rows lanes"]]:
        """The places after each step, block by block and without end."""
        shape = (BLOCK, len(self.effect), *self.shape)
        kicks = kicks_for(self.rng, shape, self.subject.bursts, self.step, self.effect)
        step = self.lines[0].step(bool(self.subject.period))
        with jax.enable_x64(True):
            given = jax.device_put((self.tables, self.matrix))
            advance = partial(compiled_steps, PURE, step, 1, *given)
            state, before = advance(state, kicks.draw())
        while True:
            # The next block runs in the background while this one is read.
            with jax.enable_x64(True):
                done, last = before[0], state[0]
                state, before = advance(state, kicks.draw())
            yield np.concatenate([np.asarray(done)[1:], np.asarray(last)[None]])
