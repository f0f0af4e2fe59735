import numpy as np
import pytest


@pytest.fixture(scope="session")
def simulated():
    """Records by Euler's steps, 20 in a sample. `drift` takes x and the time."""

    def records(drift, theta, size, shape, dt=1.0, seed=0):
        rng, step, (count, n) = np.random.default_rng(seed), dt / 20, shape
        x, y, out = np.zeros(count), np.zeros(count), np.empty(shape)
        for k in range(-2000, 20 * n):
            t = max(k, 0) * step
            out[:, max(k // 20, 0)] = x
            keep = np.exp(-step / theta(t))
            x = x + step * (drift(x, t) + size(t) * y)
            y = keep * y + np.sqrt((1 - keep**2) / 2) * rng.standard_normal(count)
        return out

    return records
