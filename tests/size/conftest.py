import numpy as np
import pytest

import jaxlangevin as jl


@pytest.fixture(scope="session")
def x():
    """Several pieces long, with single gaps and a long one."""
    values = jl.examples.bistable.simulate(700_000, 0.1, scheme="euler")
    values[np.random.default_rng(0).random(len(values)) < 0.01] = np.nan
    values[400_000:401_000] = np.nan
    values.flags.writeable = False
    return values


@pytest.fixture(scope="session")
def assert_same():
    def check(got, wanted):
        np.testing.assert_array_equal(got.knots, wanted.knots)
        assert (got.dt, got.samples, got.count) == (wanted.dt, wanted.samples, wanted.count)
        for a, b in ((got.products, wanted.products), (got.histogram, wanted.histogram)):
            np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(b).max())

    return check
