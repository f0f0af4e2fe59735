"""An equation of the first order as a table, in the variable H in which the noise is additive.

There dH/dt = u(H) + Y, so a step is two readings of the table, some twenty times faster than a step
of `Model.simulate`. H is counted in cells of the table.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._model.equation import Model
from .._model.noise import Noise, White
from .._model.simulation import PathState, step_matrix, times_matrix
from .subject import Subject

CELLS, MARGIN = 1024, 0.1
"""Of a table, and the share of the fitted range by which it reaches beyond that on a line."""


def _heun_step(
    circle: bool, tables: Float[Array, "rows CELLS 2"], matrix: Any, state: PathState, kicks: Array
) -> PathState:
    """The `matrix` takes the noise's state and the kicks to its end and its push."""
    flat, firsts = tables.reshape(-1, 2), CELLS * jnp.arange(len(tables), dtype="int32")[:, None]

    def move(place: Array) -> Array:
        place = place - CELLS * jnp.floor(place / CELLS) if circle else place
        cell = jnp.clip(place, 0, CELLS - 1).astype("int32")
        row = flat.at[firsts + cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return row[..., 0] + row[..., 1] * (place - cell)

    place, *noise = state
    *noise, push = times_matrix(matrix, [*noise, *kicks])
    first = move(place)
    return place + push + (first + move(place + push + first)) / 2, *noise


def step_on_line(*given: Any) -> PathState:
    return _heun_step(False, *given)


def step_on_circle(*given: Any) -> PathState:
    return _heun_step(True, *given)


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

    def matrix(self, step: float) -> tuple[Float[Array, "d+1 2*d+1"], Float[Array, " d+1"]]:
        """As its `step` takes it; and how far each kick moves X."""
        matrix, (effect,) = step_matrix(self.noise.law(step))
        matrix[-2] *= step / self.cell
        return matrix[:-1], effect

    def step(self, circle: bool) -> Callable[..., PathState]:
        return step_on_circle if circle else step_on_line

    def speeds(self, step: float) -> list[float]:
        """The RMS of each entry that the state has between the place and the noise."""
        return []

    def rate(self, x: Float[Array, " n"]) -> float:
        """Against which a step must be short, where X is at these places."""
        slopes = np.abs(np.interp(x, self.x, np.gradient(self.u, self.place * self.cell)))
        return max(np.sqrt(np.mean(slopes**2)), slopes.max() / 5)

    def move(self, x: Float[Array, " n"], step: float) -> float:
        """The usual length of a step from these places, in cells."""
        law, speed = self.noise.law(step), np.abs(np.interp(x, self.x, self.u)).mean()
        spread = law.mean_gain @ self.noise.stationary() @ law.mean_gain
        return math.sqrt(law.mean_variance + spread + speed**2) * step / self.cell

    def missed(self, step: float) -> float:
        """How far, in cells, a path goes beyond the furthest of its steps.

        For white noise of spectrum S that is 0.5826 sqrt(S · step) (Broadie, Glasserman and Kou).
        An OU part is smoother. Its factor has the known limit for a short θ, and is within 10% of
        simulations for steps of θ/4 to 16 θ.
        """
        spectrum = sum(
            float(term.spectrum(np.zeros(())))
            / (1 + 1.773 * math.sqrt(term.theta / step) + 5 * term.theta / step) ** 2
            for term in self.noise.terms()
        )
        return 0.5826 * math.sqrt(spectrum * step) / self.cell


def first_order_line(equation: Model, subject: Subject) -> Line:
    x, noise = subject.grid, equation._hidden
    h = equation.diffusion(x) ** -0.5
    u = equation.drift(x) * h
    if noise is None:  # from Itô's drift to Stratonovich's
        u = u - np.gradient(1 / h, x) / 2
    whole = np.r_[0, np.cumsum((h[1:] + h[:-1]) / 2 * np.diff(x))]
    low, high = np.interp(subject.inner[[0, -1]], x, whole)
    room = 0 if subject.period else MARGIN * (high - low)
    cell = (high - low + 2 * room) / CELLS
    return Line(x, h, (whole - low + room) / cell, u, cell, noise or White(0.0))
