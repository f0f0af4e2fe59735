"""An equation with inertia as a table. It has the methods of `Line`.

X is counted in cells of the table, and time in steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, namespace
from .._model.equation import Model
from .._model.inertia import nystroem
from .._model.noise import Noise, White
from .._model.simulation import PathState, stepper, times_matrix
from .line import CELLS, MARGIN
from .subject import Subject

Paths = Float[Array, "rows lanes"]


def swung(
    tables: Float[Array, "rows CELLS 6"], x: Paths, v: Paths, mean: Any = 0.0, half_rise: Any = 0.0
) -> tuple[Paths, Paths]:
    """One step on, under a Y that runs straight. Beyond the table only the force goes on."""
    xp = namespace(tables, x)
    flat, firsts = tables.reshape(-1, 6), CELLS * xp.arange(len(tables), dtype="int32")[:, None]

    def at(x: Paths, k: int) -> Callable[[Paths], Paths]:
        near = xp.clip(xp.nan_to_num(x), 0, CELLS - 1)
        row = flat[firsts + (cell := near.astype("int32"))]
        force = row[..., 0] + row[..., 3] * (x - cell)
        friction, size = (row[..., j] + row[..., j + 3] * (near - cell) for j in (1, 2))
        return lambda v: force + size * (mean + (k - 1) * half_rise) - friction * v

    return nystroem(at, x, v, 1.0)


def inertial_step(tables: Array, matrix: Any, state: PathState, kicks: Array) -> PathState:
    x, v, *noise = state
    *noise, mean, half_rise = times_matrix(matrix, [*noise, *kicks])
    return *swung(tables, x, v, mean, half_rise), *noise


class InertialLine(NamedTuple):
    x: Float[Array, " G"]
    h: Float[Array, " G"]  # 1
    place: Float[Array, " G"]
    curves: Float[Array, "3 G"]  # the force, the friction and sqrt(D2)
    cell: float
    noise: Noise
    speed: float  # about the RMS of dX/dt

    @property
    def u(self) -> Float[Array, " G"]:
        return self.curves[0] / self.curves[2]

    def placed(self, x: Array) -> Array:
        return np.interp(x, self.x, self.place)

    def table(self, step: float, *_: Any) -> Float[Array, "CELLS 6"]:
        """The curves at the start of each cell, and their rises; eased where they upset a step."""
        units = step**2 / self.cell, step, step**2 / self.cell
        values = np.array([np.interp(np.arange(CELLS + 1), self.place, c) for c in self.curves])
        values *= np.reshape(units, (3, 1))
        values[1] = np.clip(values[1], -2, 2)
        return np.vstack([values[:, :-1], np.diff(values)]).T

    def matrix(self, step: float) -> tuple[Float[Array, "d+2 2*d+2"], Float[Array, " d+2"]]:
        _, (_, matrix), effect = stepper(self.noise, False, step, inertia=True)
        return matrix, effect

    def step(self, circle: bool) -> Callable[..., PathState]:
        return inertial_step

    def speeds(self, step: float) -> list[float]:
        return [self.speed * step / self.cell]

    def rate(self, x: Float[Array, " n"]) -> float:
        """The rule is of the fourth order, so a decay may be fast where a swing may not."""
        turning = np.abs(np.interp(x, self.x, np.gradient(self.curves[0], self.x))) ** 0.5
        rates = turning + np.abs(np.interp(x, self.x, self.curves[1])) / 4
        return max(np.sqrt(np.mean(rates**2)), rates.max() / 5)

    def move(self, x: Float[Array, " n"], step: float) -> float:
        return self.speeds(step)[0]

    def missed(self, step: float) -> float:
        """A smooth path turns slowly, and so goes no further than its steps."""
        return 0.0


def inertial_line(equation: Model, subject: Subject) -> InertialLine:
    """Its speed is that of a gas which is spread as the record is: ⟨D1²⟩/⟨−D1′⟩ is the square."""
    x, noise, (low, high) = subject.grid, equation._hidden, subject.inner[[0, -1]]
    values = np.array([equation.drift(x), equation._friction(x), equation.diffusion(x) ** 0.5])
    cell = (high - low) * (1 + 2 * MARGIN) / CELLS
    place = (x - low + MARGIN * (high - low)) / cell
    force, slope = (
        np.interp(subject.typical, x, c) for c in (values[0], np.gradient(values[0], x))
    )
    speed = np.sqrt(np.mean(force**2) / (np.abs(slope).mean() + 1e-300))
    return InertialLine(x, x**0, place, values, cell, noise or White(0.0), float(speed))
