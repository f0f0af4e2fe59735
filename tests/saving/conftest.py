import numpy as np
import pytest

import jaxlangevin as jl


@pytest.fixture(scope="session")
def x():
    values = jl.examples.bistable.simulate(60_000, 0.1, scheme="euler")
    values[1000:1010] = np.nan
    return values


@pytest.fixture(scope="session")
def fitted(x):
    return jl.fit(
        jl.Series(x, 0.1, name='θ <b> "ü"'), seed=2**70, smoothing=(1, np.float32(2)), hidden="ou"
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.npz"
