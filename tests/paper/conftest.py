from functools import cache

import numpy as np
import pytest

import jaxlangevin as jl


@cache
def _simulated(name):
    dt = jl.examples.STEPS[name]
    x = jl.examples.SYSTEMS[name].simulate(1_000_000, dt, seed=100, scheme="euler")
    x.flags.writeable = False
    return x, dt


@pytest.fixture
def simulated():
    """name → (series, dt), as the paper simulates that system."""
    return _simulated


@pytest.fixture(scope="session")
def short():
    """100,000 Euler steps of the bistable system at dt = 0.1."""
    return _simulated("bistable")[0][:100_000]


@pytest.fixture
def curve_errors():
    """The relative RMS errors of D1 and D2 over the central 98% of the data."""

    def errors(fit, truth, x):
        low, high = np.quantile(x, [0.01, 0.99])
        x = x[(x > low) & (x < high)][::20]
        pairs = ((fit.drift(x), truth.drift(x)), (fit.diffusion(x), truth.diffusion(x)))
        return [np.sqrt(np.mean((a - b) ** 2) / np.mean(b**2)) for a, b in pairs]

    return errors
