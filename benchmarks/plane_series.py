"""Two variables, from a simulator that shares no code with the package.

It takes Heun's steps, so a white noise is Stratonovich's.
"""

from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from independent import Part, summed
from scipy.signal import lfilter

DT, SUBSTEPS, WARM_UP = 0.05, 10, 5000


class System(NamedTuple):
    """The pushes are `mixing` times two independent noises, each with a spectrum of 1 at zero.

    A `driver` is the θ of a third, and its gain in each push.
    """

    drift: object
    sizes: object
    thetas: tuple
    mixing: tuple = ((1.0, 0.0), (0.0, 1.0))
    driver: tuple = ()

    @property
    def loads(self):
        return np.c_[self.mixing, self.driver[1:]] if self.driver else np.array(self.mixing)

    def intensity(self, points):
        sizes = np.stack(self.sizes(*points.T), axis=1)
        return sizes[:, :, None] * (self.loads @ self.loads.T) * sizes[:, None]


SYSTEMS = {
    "Maier-Stein": System(
        lambda x, y: (x - x**3 - 3 * x * y**2, -(1 + x**2) * y),
        lambda x, y: (0.6 + 0 * x, 0.6 + 0 * y),
        (0.4, 0.8),
    ),
    "Hopf": System(
        lambda x, y: (x - 2 * y - x * (x**2 + y**2), y + 2 * x - y * (x**2 + y**2)),
        lambda x, y: ((0.2 + 0.1 * (x**2 + y**2)) ** 0.5, (0.2 + 0.1 * (x**2 + y**2)) ** 0.5),
        (0.5, 0.5),
    ),
    "linear, shared kicks": System(
        lambda x, y: (-x + 0.5 * y, -0.8 * x - 1.5 * y),
        lambda x, y: (1.0 + 0 * x, 0.8 + 0 * y),
        (0.2, 0.35),
        ((1.0, 0.0), (0.6, 0.8)),
    ),
    "uncoupled": System(
        lambda x, y: (x - x**3, -y - y**3),
        lambda x, y: (0.7 + 0 * x, 1.0 + 0 * y),
        (0.4, 0.4),
        ((1.0, 0.0), (0.5, 0.75**0.5)),
    ),
}


@numba.njit
def heun(drift, sizes, pushes, h):
    out, x, y = np.empty_like(pushes), 0.5, 0.1
    for i in range(len(pushes)):
        p, q = pushes[i]
        (a, b), (s, t) = drift(x, y), sizes(x, y)
        dx, dy = h * (a + s * p), h * (b + t * q)
        (a, b), (s, t) = drift(x + dx, y + dy), sizes(x + dx, y + dy)
        x, y = x + (dx + h * (a + s * p)) / 2, y + (dy + h * (b + t * q)) / 2
        out[i] = x, y
    return out


@cache
def compiled(system):
    return [*map(numba.njit, system[:2])]


def series(system, coloured, seed, samples=300_000, exposure=0.0, dt=DT):
    """An array with a row for each sample. `exposure` is a share of the step.

    A mean over n substeps lacks the path between them, which is 1/n² of a white noise's spectrum at
    the highest frequency. So an exposure takes more of them.
    """
    rng = np.random.default_rng([seed, coloured, [*SYSTEMS.values(), system].index(system)])
    substeps = SUBSTEPS * (3 if exposure else 1)
    n, h = (WARM_UP + samples) * substeps, dt / substeps
    thetas = [theta * coloured for theta in system.thetas] + [*system.driver[:1]]
    y = [summed([Part(theta, 1.0)], rng, n, h) / np.sqrt(theta or 1) for theta in thetas]
    path = heun(*compiled(system), np.transpose(y) @ system.loads.T, h)
    if width := round(exposure * substeps):
        path = lfilter(np.r_[0.5, np.ones(width - 1), 0.5] / width, 1, path, axis=0)
    return path[WARM_UP * substeps - 1 :: substeps][:samples].copy()
