"""Series under many noises, from a simulator that shares no code with the package."""

from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from scipy.signal import butter, lfilter, sosfilt

DT, SUBSTEPS, WARM_UP = 0.1, 10, 5000
SYSTEMS = {  # D1 and D2
    "bistable": (lambda x: x - x**3, lambda x: 0.9 + 0.2 * x**2),
    "stiffening": (lambda x: -0.5 * x - 0.5 * x**3, lambda x: 1 + 0.5 * np.tanh(x)),
    "three wells": (lambda x: -0.5 * x - 0.5 * np.sin(3 * x), lambda x: 2 + 0.7 * np.cos(x)),
}


class Part(NamedTuple):
    """`size` is the share of Var Y = ½; for a white part, with θ = 0, its spectrum."""

    theta: float
    size: float
    period: float = np.inf


NOISES = {
    "one OU": [Part(1.0, 1.0)],
    "two OU": [Part(0.3, 0.6), Part(9.0, 0.4)],
    "white and OU": [Part(0.0, 0.2), Part(3.0, 1.0)],
    "OU and oscillator": [Part(0.5, 0.6), Part(4.0, 0.4, 4.0)],
    "three OU": [Part(0.2, 0.5), Part(3.0, 0.3), Part(60.0, 0.2)],
    "white": [Part(0.0, 0.3)],
}


def wandering(steps):
    """Sizes of mean square 1, whose logarithm is an OU process with a standard deviation of ½."""

    def sizes(rng, n):
        pole = np.exp(-1 / steps)
        return np.exp(
            lfilter([np.sqrt(1 - pole**2) / 2], [1, -pole], rng.standard_normal(n)) - 0.25
        )

    return sizes


SHOCKS = {  # the size of the kicks in each step
    "wandering over 50 steps": wandering(50),
    "wandering over 1,000 steps": wandering(1000),
    "t, 4 degrees": lambda rng, n: np.sqrt(2 / rng.chisquare(4, n)),
}


def summed(parts, rng, n, h, sizes=1.0):
    """The mean of Y over each of n substeps of length h, in which the kicks have these sizes."""
    y = np.zeros(n)
    for theta, size, period in parts:
        if not theta:
            y += sizes * np.sqrt(size / h) * rng.standard_normal(n)
            continue
        pole, kicks = np.exp(-h / theta + 2j * np.pi * h / period), rng.standard_normal(n + 1)
        if np.isinf(period):
            pole = pole.real
        else:
            kicks = kicks + 1j * rng.standard_normal(n + 1)
        kicks[1:] *= sizes
        ends = lfilter([np.sqrt((1 - abs(pole) ** 2) * size / 2)], [1, -pole], kicks).real
        bridge = sizes * np.sqrt(size * h / theta / 12) * rng.standard_normal(n)
        y += (ends[1:] + ends[:-1]) / 2 + bridge
    return y


def flicker(rng, n, h):
    """A spectrum that falls as 1/f over three decades, below the Nyquist frequency."""
    f = np.fft.rfftfreq(n, h) * 2 * DT
    y = np.fft.irfft(
        np.fft.rfft(rng.standard_normal(n)) * (f < 1) / np.sqrt(np.maximum(f, 1e-3)), n
    )
    return y / y.std() / np.sqrt(2)


def echo(rng, n, h):
    y = summed([Part(0.3, 1.0)], rng, n, h)
    return (y + 0.7 * np.roll(y, round(2.5 / h))) / np.sqrt(1.49)


@numba.njit
def heun(drift, diffusion, y, h):
    out, x = np.empty(len(y)), 0.5
    for i in range(len(y)):
        slope = drift(x) + np.sqrt(diffusion(x)) * y[i]
        ahead = x + h * slope
        x += h * (slope + drift(ahead) + np.sqrt(diffusion(ahead)) * y[i]) / 2
        out[i] = x
    return out


@cache
def compiled(system):
    return [*map(numba.njit, SYSTEMS[system])]


def series(system, noise, seed, samples=300_000, exposure=0.0, shocks=None):
    """`exposure` is the share of a step over which a sample is averaged."""
    rng = np.random.default_rng([seed, *(system + noise).encode()])
    n, h = (WARM_UP + samples) * SUBSTEPS, DT / SUBSTEPS
    sizes = np.repeat(SHOCKS[shocks](rng, n // SUBSTEPS), SUBSTEPS) if shocks else 1.0
    y = (
        summed(NOISES[noise], rng, n, h, sizes)
        if noise in NOISES
        else {"1/f": flicker, "echo": echo}[noise](rng, n, h)
    )
    path = heun(*compiled(system), y, h)
    if width := round(exposure * SUBSTEPS):
        path = lfilter(np.r_[0.5, np.ones(width - 1), 0.5] / width, 1, path)
    return path[WARM_UP * SUBSTEPS :: SUBSTEPS].copy()


def trap(seed, digital, samples=40_000):
    """An optical trap at dt = 1, which relaxes in 20 steps, under white noise and an OU of θ = 2.

    An 8th-order low-pass at 0.7 of the Nyquist frequency comes after the sampling, or before it.
    """
    rng, h = np.random.default_rng([seed, 5]), 1 / SUBSTEPS
    y = summed([Part(0.0, 1.0), Part(2.0, 1.0)], rng, (WARM_UP + samples) * SUBSTEPS, h)
    x = lfilter([h], [1, -np.exp(-h / 20)], y)
    if digital:
        return sosfilt(butter(8, 0.7, output="sos"), x[::SUBSTEPS])[WARM_UP:]
    return sosfilt(butter(8, 0.7 * h, output="sos"), x)[::SUBSTEPS][WARM_UP:]


def level(parts):
    """The spectrum at zero."""
    return sum(p.size * (p.theta / (1 + (2 * np.pi * p.theta / p.period) ** 2) or 1) for p in parts)
