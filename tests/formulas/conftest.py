import numpy as np
import pytest
from reference import driven_paths

import jaxlangevin as jl


@pytest.fixture(scope="session")
def traps():
    """Records at dt = 0.1 of −2 tanh(x/0.7), with D2 = 9 and θ = 0.25, by Heun's steps."""
    paths = driven_paths(lambda x, _: -2 * np.tanh(x / 0.7), lambda x: 9.0, 0.25, 30_000, 2, seed=5)
    paths.flags.writeable = False
    return paths


@pytest.fixture(scope="session")
def tanh_fit(traps):
    return jl.fit(traps[0], 0.1, drift="-k*tanh(x/w)", diffusion="constant")


@pytest.fixture(scope="session")
def line_fit(traps):
    return jl.fit(traps[0], 0.1, drift="linear", diffusion="constant")


@pytest.fixture(scope="session")
def spline_fit(traps):
    return jl.fit(traps[0], 0.1)
