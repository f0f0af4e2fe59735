"""Two variables, from simulators that share no code with the package."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import jaxlangevin as jl


class Linear:
    """dX/dt = matrix X + Y, with two OU noises whose kicks correlate. It is sampled exactly."""

    dt, thetas, correlation = 0.1, np.array([0.25, 0.5]), 0.5
    matrix = np.array([[-1.0, -2.0], [2.0, -1.0]])

    def __init__(self, **changes):
        vars(self).update(changes)
        self.flow = np.block(
            [[self.matrix, np.eye(2)], [np.zeros((2, 2)), -np.diag(1 / self.thetas)]]
        )
        self.intensity = np.array([[1, self.correlation], [self.correlation, 1]])
        kicks = np.pad(self.intensity / np.outer(self.thetas, self.thetas), (2, 0))
        self.covariance = solve_continuous_lyapunov(self.flow, -kicks)

    def series(self, n, seed=0):
        change, rng = expm(self.flow * self.dt), np.random.default_rng(seed)
        spread = self.covariance - change @ self.covariance @ change.T
        states = rng.multivariate_normal(np.zeros(4), spread, n)
        states[0] = rng.multivariate_normal(np.zeros(4), self.covariance)
        for k in range(1, n):
            states[k] += change @ states[k - 1]
        return states[:, :2].copy()


def heun(drift, sizes, theta, n, paths, dt=0.05, seed=0):
    """Tracks of the shape (paths, n, 2), under two OU noises with a spectrum of 1; 0 is white."""
    rng, h, x = np.random.default_rng(seed), dt / 8, np.full((2, paths), 0.3)
    y, out = np.zeros_like(x), []
    for _ in range(8 * (n + 200)):
        push = rng.standard_normal(x.shape) / np.sqrt(h)
        if theta:
            last, y = y, (y * (1 - h / theta / 2) + push * h / theta) / (1 + h / theta / 2)
            push = (last + y) / 2
        first = h * (np.array(drift(*x)) + sizes(*x) * push)
        x = x + (first + h * (np.array(drift(*x + first)) + sizes(*x + first) * push)) / 2
        out.append(x)
    return np.array(out[1600::8]).transpose(2, 0, 1)


@pytest.fixture(scope="session")
def linear():
    return Linear


@pytest.fixture(scope="session")
def tracks():
    return heun


@pytest.fixture(scope="session")
def pair():
    return Linear().series(30_000)


@pytest.fixture(scope="session")
def joint(pair):
    return jl.fit_joint({"a": pair[:, 0], "b": pair[:, 1]}, 0.1, hidden="ou", noise=False)
