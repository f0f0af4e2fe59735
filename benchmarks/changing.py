"""Records of systems that change, or that differ. They share no code with the package."""

import numba
import numpy as np


@numba.njit
def _path(drift, terms, rates, kicks, dt, normals):
    """Heun's steps under dY = −rate Y dt + kick dW. The first 200 samples are dropped."""
    substeps = normals.shape[1]
    out, x, y, h = np.empty(len(rates)), terms[0, -1], 0.0, dt / substeps
    for i in range(-200, len(rates)):
        j = max(i, 0)
        out[j], keep = x, np.exp(-h * rates[j])
        for normal in normals[i + 200]:
            later = keep * y + kicks[j] * np.sqrt((1 - keep**2) / (2 * rates[j])) * normal
            first = drift(x, terms[j]) + y
            x, y = x + h * (first + drift(x + h * first, terms[j]) + later) / 2, later
    return out


@numba.njit
def _cubic(x, terms):
    return terms[0] + x * (terms[1] + x * (terms[2] + x * terms[3]))


def record(n, dt, terms, theta, diffusion, rng, start=0.0):
    """Under a cubic drift with these four `terms`. Each number may be one for each sample."""
    *terms, theta, diffusion, _ = np.broadcast_arrays(*terms, start, theta, diffusion, np.ones(n))
    given = 1 / theta, np.sqrt(diffusion / theta), dt, rng.standard_normal((n + 200, 10))
    return _path(_cubic, np.column_stack(terms), *given)


def linear(n, rate, theta, kick, rng):
    return record(n, 1.0, (0, -rate, 0, 0), theta, kick**2 * theta, rng)


@numba.njit
def morr_boers(n, falls, seed):
    """A scenario of Morr and Boers (2024), with 60% of the way to the bifurcation observed.

    X takes ten Euler steps a sample.
    """
    np.random.seed(seed)
    scale = np.random.uniform(0.3, 0.5)
    paces, kicks = np.random.uniform(0.5, 4, 2), np.random.uniform(0.5, 4, 2)
    np.random.seed(2 * seed + falls)
    out, x, y = np.empty(n), 0.0, 0.0
    for i in range(-50, n):
        s = max(i, 0) / n
        rate = scale * np.sqrt(1 - 0.6 * s * falls)
        pace, kick = paces[0] + s * (paces[1] - paces[0]), kicks[0] + s * (kicks[1] - kicks[0])
        spread = np.sqrt(-np.expm1(-0.2 * pace) / (2 * pace))
        for _ in range(10):
            x += 0.1 * (kick * y - rate * x)
            y = y * np.exp(-0.1 * pace) + spread * np.random.randn()
        out[max(i, 0)] = x
    return out
