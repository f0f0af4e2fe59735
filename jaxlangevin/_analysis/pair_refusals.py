"""Pairs of series that no model of two variables describes, named before any search."""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from .._base.arrays import Array
from .._base.errors import InputError, option, quoted
from .._series.angles import seeming_period
from .._series.chunks import Samples
from .._series.views import in_one_array

WIDEST_DERIVATIVE = 16
"""The steps from which a velocity may have been computed, as by a Savitzky-Golay filter."""
GLANCE = 2**14
COMPUTED = 1e-3
"""Of a velocity's second differences, the share that its position's steps leave unexplained. A
measured velocity has 1/7 under white noise, and some 1/100 under a coloured one."""


def require_unwrapped(series: Samples) -> None:
    if found := seeming_period(series):
        raise InputError(
            f"{quoted(series.name)} is wrapped: it leaps {found[1]:,} times from one end of its "
            f"range to the other, as an angle or a periodic box of {found[0]:g} does. Two "
            f"variables take no period; undo it with numpy.unwrap(values, period={found[0]:g})"
        )


def _is_velocity(velocity: Float[Array, " n"], position: Float[Array, " n"]) -> bool:
    """Whether it is a linear filter of the steps of the `position`."""
    steps = sliding_window_view(np.diff(position), WIDEST_DERIVATIVE)
    middle = slice(WIDEST_DERIVATIVE // 2, -WIDEST_DERIVATIVE // 2)
    rows = np.c_[np.ones(len(steps)), steps, velocity[middle]]
    if len(rows := rows[np.isfinite(rows).all(axis=1)]) < 4 * WIDEST_DERIVATIVE:
        return False
    left = rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    return bool(np.median(left**2) < COMPUTED * np.nanmedian(np.diff(velocity, 2) ** 2))


def require_two(samples: Samples, names: tuple[str, ...], fewest: int) -> None:
    """So many steps of two variables, neither of which is computed from the other."""
    rows = in_one_array(samples, rows=True)
    steps = np.diff(rows, axis=0)
    if len(steps := steps[np.isfinite(steps).all(axis=1)]) < fewest:
        raise InputError(
            f"the series are too short, or have too many gaps: a fit needs {fewest} steps "
            f"with both variables at both ends, and there are {len(steps)}"
        )
    sizes = np.abs(steps).max(axis=0) + 1e-300
    products = (steps / sizes).T @ (steps / sizes)
    if np.linalg.det(products) <= 1e-4 * products.diagonal().prod():
        raise InputError(
            f"{quoted(names[1])} only repeats {quoted(names[0])}, up to a factor; `fit` takes one"
        )
    columns = (rows[:GLANCE] / sizes).T
    for k in (0, 1):
        if _is_velocity(columns[k], columns[1 - k]):
            position = quoted(names[1 - k])
            raise InputError(
                f"{quoted(names[k])} is a velocity that was computed from {position}, and so no "
                f"second variable. Fit {position} alone, with {option('inertia', True)}"
            )
