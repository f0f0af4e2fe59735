"""A noise that the package does not know, written as one class, goes through all of its core."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov, toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import jaxlangevin as jl
from jaxlangevin._base.arrays import namespace
from jaxlangevin._costs.kalman import Lane, Stepping, System, run_filter
from jaxlangevin._estimate.estimator import estimate
from jaxlangevin._estimate.search import Choices
from jaxlangevin._model.basis import basis_on
from jaxlangevin._model.noise import Noise, OrnsteinUhlenbeck, StepLaw
from jaxlangevin._model.sensor import Sensor
from jaxlangevin._model.simulation import Simulator
from jaxlangevin._model.splines import Splines


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TwoScales(Noise):
    """Two independent OU noises of equal variance; the second is e^log_ratio times faster."""

    log_ratio: float = 1.5

    def readout(self):
        return namespace(self).full(2, 0.5**0.5)

    def stationary(self):
        return namespace(self).eye(2) / 2

    def law(self, step):
        xp = namespace(self, step)
        laws = [OrnsteinUhlenbeck(self.log_theta - k * self.log_ratio).law(step) for k in (0, 1)]
        change, gain, end, variance, covariance, tilt = (
            xp.stack([xp.ravel(entry)[0] for entry in pair]) for pair in zip(*laws, strict=True)
        )
        of_y = self.readout()
        return StepLaw(
            xp.diag(change),
            of_y * gain,
            xp.diag(end),
            variance.mean(),
            of_y * covariance,
            of_y * tilt,
        )


NOISE = TwoScales(np.log(6.0), np.log(4.0))


def covariance_of_x(lags):
    """For dX/dt = −X/3 + Y."""
    rates = np.array([[-1 / 3, 0.5**0.5, 0.5**0.5], [0, -1 / 6, 0], [0, 0, -1 / 1.5]])
    stationary = solve_continuous_lyapunov(rates, -np.diag([0, 1 / 6, 1 / 1.5]))
    return np.array([(expm(rates * lag) @ stationary)[0, 0] for lag in lags])


def simulated(n):
    state = (0.0, 0.0, 0.0)
    simulator = Simulator((lambda x: -x / 3, lambda x: 1.0), NOISE, False, state)
    return simulator.run(state, n, 1.0, simulator.substeps(state, 1.0), np.random.default_rng(0))[0]


def test_its_variogram_is_the_closed_form():
    r, k = np.array([[1 / 6], [1 / 1.5]]), np.arange(1, 7)
    variance = np.mean((r - 1 + np.exp(-r)) / r**2)
    later = np.mean(((1 - np.exp(-r)) / r) ** 2 * np.exp(-(k - 1) * r) / 2, axis=0)
    np.testing.assert_allclose(NOISE.variogram(6), [variance, *(variance - later)])


def test_it_is_simulated():
    x = simulated(200_000)
    found = [np.mean((x[lag:] - x[:-lag]) ** 2) / 2 for lag in (1, 3, 30)]
    np.testing.assert_allclose(found, covariance_of_x([0]) - covariance_of_x([1, 3, 30]), rtol=0.03)


@pytest.mark.parametrize("guided", [False, True])
def test_it_is_filtered(guided, x64):
    x, basis = simulated(150), basis_on(np.linspace(-10, 10, 5))
    curves = Splines(np.full(6, np.log(20)), (0.5 - basis.sites) / 3).curves(basis, 1.0)
    system, lane = (
        System(curves, NOISE, Sensor(0.05), 1.0, False, 1.0),
        Lane(x, np.arange(150) == 0),
    )
    found = jax.jit(run_filter, static_argnums=2)(system, lane, Stepping(3, guided))[0]
    terms = np.log(found.slope) - (found.residual**2 + np.log(2 * np.pi)) / 2
    covariance = toeplitz(covariance_of_x(range(150))) + 0.05**2 * np.eye(150)
    first, whole = (multivariate_normal(cov=covariance[:n, :n]).logpdf(x[:n]) for n in (50, 150))
    assert float(terms[50:].sum()) == pytest.approx(whole - first, abs=0.05)


def test_it_is_fitted():
    substeps, rng = 10, np.random.default_rng(0)
    decays = np.exp(-1 / (substeps * np.array([3.0, 0.5])))
    y = sum(
        lfilter([np.sqrt(1 - a * a) / 2], [1, -a], rng.standard_normal(2_000_000)) for a in decays
    )
    x, value = np.empty(len(y)), 0.0
    for i, push in enumerate(y.tolist()):
        x[i] = value = value + (0.02 * (value - value**3) + 0.05 * push) / substeps
    series = jl.Series(x[::substeps], 1.0)
    choices = Choices(noise=False, hidden=TwoScales)
    found = estimate(jl.compute_moments(series), series, choices)
    noise, at = found.best.parts.noise, np.linspace(-1, 1, 9)
    thetas = sorted(np.exp([noise.log_theta, noise.log_theta - noise.log_ratio]))
    np.testing.assert_allclose(thetas, [0.5, 3], rtol=0.15)
    low, high = found.uncertainty.drift_band(at, 3.0)
    assert (low < 0.02 * (at - at**3)).all() and (0.02 * (at - at**3) < high).all()
    assert (high - low).max() < 0.006
