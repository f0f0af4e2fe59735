"""Positions under inertia, from a simulator that shares no code with the package.

It is a leapfrog: half a move, the friction and the pushes exactly at that place, and half a move.
"""

from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from independent import Part, summed
from scipy.signal import lfilter

SUBSTEPS, WARM_UP = 20, 5000


class System(NamedTuple):
    force: object
    friction: object
    intensity: object
    period: float  # of the usual swing
    dt: float
    theta: float = 1.0  # of its OU noise


SYSTEMS = {
    "double well": System(
        lambda x: x - x**3, lambda x: 0.5 + 0 * x, lambda x: 0.25 + 0.08 * x**2, 4.8, 0.1
    ),
    "van der Pol": System(lambda x: -x, lambda x: x**2 - 1, lambda x: 0.3 + 0 * x, 6.6, 0.1),
    "Duffing, Q = 20": System(
        lambda x: -x - 0.3 * x**3, lambda x: 0.05 + 0 * x, lambda x: 0.08 + 0 * x, 5.2, 0.26
    ),
}


@numba.njit
def leapfrog(force, friction, intensity, y, pushes, h):
    out, x, v = np.empty(len(y)), 0.5, 0.0
    for i in range(len(y)):
        x += h * v / 2
        kept = np.exp(-friction(x) * h / 2)
        v = kept * (kept * v + h * (force(x) + pushes[i] + np.sqrt(intensity(x)) * y[i]))
        out[i] = x = x + h * v / 2
    return out


@cache
def compiled(system):
    return [*map(numba.njit, SYSTEMS[system][:3])]


def positions(system, coloured, seed, dt, samples=200_000, exposure=0.0, sizes=None, forcing=None):
    """Y has a spectrum of 1 at zero. The other options have a value for each sample."""
    rng, theta = np.random.default_rng([seed, coloured, *system.encode()]), SYSTEMS[system].theta
    n, h = (WARM_UP + samples) * SUBSTEPS, dt / SUBSTEPS
    sizes = 1.0 if sizes is None else np.repeat(np.pad(sizes, (WARM_UP - 1, 1), "wrap"), SUBSTEPS)
    y = summed([Part(theta if coloured else 0.0, 1.0)], rng, n, h, sizes)
    y /= np.sqrt(theta) if coloured else 1
    pushes = np.zeros(n)
    if forcing is not None:
        pushes = np.interp((np.arange(n) + 0.5) / SUBSTEPS - WARM_UP, np.arange(samples), forcing)
    path = leapfrog(*compiled(system), y, pushes, h)
    if width := round(exposure * SUBSTEPS):
        path = lfilter(np.r_[0.5, np.ones(width - 1), 0.5] / width, 1, path)
    return path[WARM_UP * SUBSTEPS - 1 :: SUBSTEPS][:samples].copy()
