"""A new equation is one step: this one is defined here, and filtered and fitted by shared parts.

It is FitzHugh and Nagumo's, of which only v is read: dv/dt = v − v³ − w + σ Y, dw/dt = ε (v − w).
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlangevin as jl
from jaxlangevin._costs.gaussian import Gaussian, Linearisation, discrete_noise, predict, update
from jaxlangevin._model.noise import OrnsteinUhlenbeck

DT, SENSOR_SD, TRUTH = 0.1, 0.02, {"epsilon": 0.3, "sigma": 0.8, "theta": 0.4}


def step(x, mean_y, epsilon, sigma):
    """The midpoint rule, under the mean of Y over the step."""

    def velocity(v, w):
        return jnp.stack([v - v**3 - w + sigma * mean_y, epsilon * (v - w)])

    return x + DT * velocity(*(x + DT / 2 * velocity(*x)))


@jax.numpy_rank_promotion("allow")
def cost(logs, readings):
    """Minus the log-likelihood of a reading, after the filter has forgotten its start."""
    epsilon, sigma, theta = (jnp.exp(logs[name]) for name in TRUTH)
    noise = discrete_noise(OrnsteinUhlenbeck(jnp.log(theta)).law(DT))

    def advance(state, value):
        given = state.x, noise.gain[0] @ state.s, epsilon, sigma
        of_x, of_mean = jax.jacfwd(step, (0, 1))(*given)
        dynamics = Linearisation(step(*given), of_x, jnp.c_[of_mean, jnp.zeros(2)])
        state, error, variance = update(predict(state, noise, dynamics), 0, value, SENSOR_SD**2, 1)
        return state, (error**2 / variance + jnp.log(variance)) / 2

    start = Gaussian(jnp.zeros(2), jnp.zeros(1), jnp.eye(2), jnp.zeros((2, 1)), jnp.eye(1) / 2)
    return jax.vmap(lambda track: jax.lax.scan(advance, start, track)[1][20:])(readings).mean()


def simulated(epsilon, sigma, theta, tracks=32, n=1000, substeps=50):
    """By plain Euler steps, which share nothing with the filter."""
    rng, h = np.random.default_rng(0), DT / substeps
    (v, w, y), path = np.zeros((3, tracks)), []
    for kicks in rng.standard_normal((n * substeps, tracks)):
        v, w = v + h * (v - v**3 - w + sigma * y), w + h * epsilon * (v - w)
        y = y - h * y / theta + np.sqrt(h / theta) * kicks
        path.append(v)
    return np.transpose(path[::substeps]) + SENSOR_SD * rng.standard_normal((tracks, n))


def test_it_is_fitted():
    starts = [dict.fromkeys(TRUTH, np.log(guess)) for guess in (0.15, 1.0)]
    ends = jl.multistart(cost, starts, simulated(**TRUTH))
    assert ends.status.tolist() == ["converged"] * 2
    for name, true in TRUTH.items():
        assert np.exp(ends.parameters[name]) == pytest.approx(true, rel=0.08)
