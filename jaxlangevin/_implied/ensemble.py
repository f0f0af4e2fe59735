"""Many paths of many equations at once, in the variable H in which the noise is additive.

There dH/dt = u(H) + Y, so a step is two readings of a table, some twenty times faster than a step
of `Model.simulate`. H is counted in cells of the table.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.programs import Program
from .._estimate.variants import Equation
from .._model.kicks import HeavyKicks, Kicks
from .._model.noise import Noise, White
from .._model.simulation import as_numbers, exact_matrix, times_matrix
from .subject import Subject

CELLS, MARGIN = 1024, 0.1
"""Of a table, and the share of the fitted range by which it reaches beyond that on a line."""
BLOCK, LANES, GROUPS = 256, 16, 32
"""The steps of one call; the paths in a row; and the rows of an equation that runs alone."""
BUDGET = 2**27
"""The most steps, over all paths, of one ensemble: a few seconds."""
RELAXATION = 0.12
"""The share of a relaxation time in a step. Heun's rule then errs by 0.4% in a variance."""


class Line(NamedTuple):
    """One equation on a grid of x."""

    x: Float[Array, " G"]
    h: Float[Array, " G"]
    place: Float[Array, " G"]  # H, in cells of the table
    u: Float[Array, " G"]
    cell: float  # the H in one cell
    noise: Noise

    def placed(self, x: Array) -> Array:
        return np.interp(x, self.x, self.place)

    def table(self, step: float, circle: bool, middle: float) -> Float[Array, "CELLS 2"]:
        """The move by u at the start of each cell, and its rise.

        Where the data leave u steep enough to upset the steps, it is eased.
        """
        moves = np.interp(np.arange(CELLS + 1), self.place, self.u) * step / self.cell
        if not circle:
            anchor = int(np.clip(self.placed(middle), 0, CELLS))
            eased = np.r_[0, np.cumsum(np.clip(np.diff(moves), -1, 1))]
            moves = eased - eased[anchor] + moves[anchor]
        return np.column_stack([moves[:-1], np.diff(moves)])


def line_of(equation: Equation, subject: Subject) -> Line:
    x, (curves, noise) = subject.grid, equation
    h = curves.diffusion(x) ** -0.5
    u = curves.drift(x) * h
    if noise is None:  # from Itô's drift to Stratonovich's
        u = u - np.gradient(1 / h, x) / 2
    whole = np.r_[0, np.cumsum((h[1:] + h[:-1]) / 2 * np.diff(x))]
    low, high = np.interp(subject.inner[[0, -1]], x, whole)
    room = 0 if subject.period else MARGIN * (high - low)
    cell = (high - low + 2 * room) / CELLS
    return Line(x, h, (whole - low + room) / cell, u, cell, noise or White(0.0))


def move_of(line: Line, step: float) -> float:
    """The standard deviation of the noise's push in a step, in cells."""
    law = line.noise.law(step)
    spread = law.mean_gain @ line.noise.stationary() @ law.mean_gain
    return math.sqrt(law.mean_variance + spread) * step / line.cell


def missed(line: Line, step: float) -> float:
    """How far, in cells, a path goes beyond the furthest of its steps.

    For white noise of spectrum S that is 0.5826 sqrt(S · step) (Broadie, Glasserman and Kou). An OU
    part is smoother. Its factor has the known limit for a short θ, and is within 10% of simulations
    for steps of θ/4 to 16 θ.
    """
    spectrum = sum(
        float(term.spectrum(np.zeros(())))
        / (1 + 1.773 * math.sqrt(term.theta / step) + 5 * term.theta / step) ** 2
        for term in line.noise.terms()
    )
    return 0.5826 * math.sqrt(spectrum * step) / line.cell


def step_for(subject: Subject, line: Line, length: float = math.inf) -> float:
    """Short against the drift and any ringing, and for a way of this `length` in cells."""
    x = subject.source.quantiles((np.arange(500) + 0.5) / 500)
    slopes = np.abs(np.interp(x, line.x, np.gradient(line.u, line.place * line.cell)))
    ringing = min(term.period for term in line.noise.terms())
    rate = max(np.sqrt(np.mean(slopes**2)), slopes.max() / 5, 1 / ringing, 1e-9 / subject.dt)
    step, speed = RELAXATION / rate, np.abs(np.interp(x, line.x, line.u)).mean() / line.cell

    def shortened(step: float, most: float, floor: float) -> float:
        while step > floor and math.hypot(move_of(line, step), speed * step) > most:
            step /= 1.25
        return step

    step = shortened(step, np.std(line.placed(x)) / 2, 0.0)
    step = shortened(step, length / 4, step / 64)
    # Heavy shocks are defined at the step of the fit.
    return subject.dt / math.ceil(subject.dt / step) if subject.bursts else step


@partial(Program, static=[4])
def advance(
    tables: Float[Array, "rows CELLS 2"],
    matrix: Float[Array, "d+1 2*d+1 rows 1"],
    state: tuple[Float[Array, "rows lanes"], ...],
    kicks: Float[Array, "steps d+1 #rows lanes"],
    circle: bool,
) -> tuple[Any, Float[Array, "steps rows lanes"]]:
    """Heun's steps. The `matrix` takes the noise's state and kicks to its end and its push."""
    flat, matrix = tables.reshape(-1, 2), as_numbers(matrix)
    firsts = CELLS * jnp.arange(len(tables), dtype="int32")[:, None]

    def move(place: Array) -> Array:
        place = place - CELLS * jnp.floor(place / CELLS) if circle else place
        cell = jnp.clip(place, 0, CELLS - 1).astype("int32")
        row = flat.at[firsts + cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return row[..., 0] + row[..., 1] * (place - cell)

    def step(state: Any, kick: Array) -> tuple[Any, Array]:
        place, *noise = state
        *noise, push = times_matrix(matrix, [*noise, *kick])
        first = move(place)
        place = place + push + (first + move(place + push + first)) / 2
        return (place, *noise), place

    return jax.lax.scan(step, state, kicks)


class Ensemble:
    """A row of paths for each of the `lines`, all under the same kicks, so that chance cancels in
    their differences. A single line gets GROUPS rows with kicks of their own.
    """

    def __init__(self, subject: Subject, lines: list[Line], step: float) -> None:
        self.subject, self.step, self.is_alone = subject, step, len(lines) == 1
        self.rng = np.random.default_rng([subject.seed, 14, len(lines)])
        circle, middle, matrices = bool(subject.period), subject.source.median, []
        for line in lines:
            matrix, self.effect = exact_matrix(line.noise, step)
            matrix[-1] *= step / line.cell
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

    def _noise(self) -> Float[Array, "d rows lanes"]:
        drawn = self.rng.standard_normal((len(self.effect) - 1, *self.shape)) * math.sqrt(0.5)
        return np.repeat(drawn, len(self.lines) // self.shape[0], axis=1)

    def like_the_record(self) -> tuple[Float[Array, "rows lanes"], ...]:
        """A start from the histogram of the data."""
        count = math.prod(self.shape)
        x = self.subject.source.quantiles((self.rng.permutation(count) + 0.5) / count)
        place = self.lines[0].placed(x).reshape(self.shape) if self.is_alone else self.placed(x)
        return place, *self._noise()

    def at(self, x: float) -> tuple[Float[Array, "rows lanes"], ...]:
        """A start at x, with the mean of the noise that holds X there against the drift."""
        means = []
        for line in self.lines:
            toward = line.noise.with_response(RELAXATION / self.step)
            pull = line.noise.readout() @ toward + line.noise.white() / 2
            means.append(-np.interp(x, line.x, line.u) * toward / pull)
        place = np.repeat(self.placed(x)[:, None], LANES, axis=1)
        return place, *(self._noise() + np.array(means).T[..., None])

    def paths(self, state: tuple[Array, ...]) -> Iterator[Float[Array, "BLOCK rows lanes"]]:
        """The places after each step, block by block and without end."""
        kicks = Kicks(self.rng, (BLOCK, len(self.effect), *self.shape))
        if self.subject.bursts:
            kicks = HeavyKicks(self.rng, kicks.shape, self.subject.bursts, self.step, self.effect)
        circle = bool(self.subject.period)
        with jax.enable_x64(True):
            given = jax.device_put((self.tables, self.matrix))
            state, path = advance(*given, state, kicks.draw(), circle)
        while True:
            # The next block runs in the background while this one is read.
            with jax.enable_x64(True):
                done, (state, path) = path, advance(*given, state, kicks.draw(), circle)
            yield np.asarray(done)
