import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import linear_covariances, linear_model
from scipy.integrate import quad
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._model.noise import OrnsteinUhlenbeck

BISTABLE = jl.examples.bistable


def test_euler_steps_are_the_published_recursion():
    x, y = BISTABLE.simulate(50_000, 0.1, scheme="euler", hidden=True, x0=0.3, y0=-0.2)
    assert (x[0], y[0]) == (0.3, -0.2)
    move = 0.1 * (BISTABLE.drift(x) + np.sqrt(BISTABLE.diffusion(x)) * y)
    np.testing.assert_allclose(np.diff(x), move[:-1], atol=1e-14)
    normals = (y[1:] - 0.9 * y[:-1]) / np.sqrt(0.1)
    assert normals.var() == pytest.approx(1, abs=0.03)
    assert abs(np.corrcoef(normals[1:], normals[:-1])[0, 1]) < 0.02


@pytest.mark.parametrize(
    ("relaxation", "theta", "dt"), [(1, 0.4, 0.1), (0.2, 2, 1), (2, 0.02, 0.5)]
)
def test_continuous_paths_have_the_exact_covariances(relaxation, theta, dt):
    x, y = linear_model(relaxation, theta, 3.0).simulate(200_000, dt, seed=1, hidden=True)
    now, later = linear_covariances(relaxation, theta, 3.0, [0, dt])
    assert x.var() == pytest.approx(now[0, 0], rel=0.04)
    assert y.var() == pytest.approx(0.5, rel=0.03)
    assert np.diff(x).var() == pytest.approx(2 * (now - later)[0, 0], rel=0.02)


@pytest.mark.parametrize("r", [1e-7, 0.01, 0.499, 0.501, 3.0, 80.0])
def test_law_of_a_hidden_step_matches_quadrature(r):
    law = jax.tree.map(np.ndarray.item, jax.tree.map(np.asarray, OrnsteinUhlenbeck(0.0).law(r)))

    def to_mean(s):  # what a kick at s adds to the mean over the step
        return -math.expm1(-r * (1 - s)) / r

    assert law.mean_variance == pytest.approx(r * quad(lambda s: to_mean(s) ** 2, 0, 1)[0])
    both = quad(lambda s: to_mean(s) * math.exp(-r * (1 - s)), 0, 1)[0]
    assert law.covariance == pytest.approx(r * both)
    bridge = quad(lambda s: s * math.sinh(r * s) / math.sinh(r / 2), 0, 0.5)[0]
    assert law.tilt == pytest.approx(bridge)


def test_markov_model_is_ito():
    model = jl.Model(lambda x: 1 - x, lambda x: 0.5 * x**2, 0, start=1.0)
    assert model.simulate(100_000, 0.2).mean() == pytest.approx(1, abs=0.02)  # Stratonovich: 4/3


def test_seeds_and_paths():
    first = BISTABLE.simulate(300, 0.1, seed=4, paths=3)
    assert first.shape == (3, 300)
    assert first.dtype == np.float64
    np.testing.assert_array_equal(first, BISTABLE.simulate(300, 0.1, seed=4, paths=3))
    assert not np.allclose(first[0], first[1])
    assert not np.allclose(first, BISTABLE.simulate(300, 0.1, seed=5, paths=3))


@pytest.mark.parametrize("paths", [None, 2])
@pytest.mark.parametrize("module", [np, math])
def test_functions_that_jax_cannot_trace_give_the_same_path(module, paths):
    def path(xp):
        model = jl.Model(lambda x: -xp.tanh(x), lambda x: 1.0, 1.0)
        return model.simulate(50, 0.1, x0=0.5, scheme="euler", paths=paths)

    np.testing.assert_allclose(path(module), path(jnp), atol=1e-12)


def test_a_function_is_read_anew_when_its_variables_have_changed(compilations):
    held, table = {"rate": 1.0}, np.ones(300)
    model = jl.Model(lambda x: -held["rate"] * x, lambda x: jnp.mean(table), 1.0)
    for rate, diffusion in ((1.0, 1.0), (4.0, 1.0), (4.0 + 1e-9, 1.0), (4.0, 3.0)):
        held["rate"], table[:] = rate, diffusion
        x, y = model.simulate(50, 0.1, scheme="euler", hidden=True)
        wanted = 0.1 * (-rate * x + np.sqrt(diffusion) * y)
        np.testing.assert_allclose(np.diff(x), wanted[:-1], rtol=0, atol=1e-14)
    compilations.clear()
    model.simulate(70, 0.1, seed=1, scheme="euler")
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high", "power"), [(0.02, 1, 3), (0.6, 0.9, 1)])
def test_a_clipped_sensor_is_simulated_or_refused_at_once(low, high, power):
    wind = lfilter([0.25], [1, -0.97], np.random.default_rng(0).standard_normal(20_000))
    x = np.clip((0.75 + 0.2 * wind) ** power, low, high)
    assert np.isfinite(jl.fit(x, 0.1, kalman=False, hidden="ou").simulate(500)).all()
    model = jl.fit(x, 0.1, kalman=False, shocks="normal").model
    with pytest.raises(jl.InputError, match=r"very sharply.*`bounds`.*`substeps`"):
        model.simulate(5000, 0.1)
    assert model.simulate(10, 0.1, substeps=8).shape == (10,)


def test_a_slow_simulation_says_why():
    with pytest.warns(UserWarning, match="50. substeps"):
        x = linear_model(0.01, 1.0).simulate(300, 1.0, x0=0)
    assert x.var() == pytest.approx(linear_covariances(0.01, 1.0, 1.0, [0])[0, 0, 0], rel=0.3)


@pytest.mark.parametrize("scheme", ["euler", "continuous"])
@pytest.mark.parametrize(
    "functions", [(lambda x: x**3, lambda x: 1.0), (lambda x: -x, lambda x: x - 1)]
)
def test_divergence_is_an_error(functions, scheme):
    with pytest.raises(jl.DivergenceError, match="diverged"):
        jl.Model(*functions, 1.0).simulate(1000, 0.1, scheme=scheme)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n": 0}, "n must"),
        ({"dt": -1}, "dt must"),
        ({"scheme": "rk"}, "scheme must"),
        ({"dt": 2.5, "scheme": "euler"}, "dt < 2 θ"),
        ({"x0": [1, 2]}, "x0 must"),
        ({"seed": -1}, "seed must"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(jl.InputError, match=cause):
        BISTABLE.simulate(**({"n": 10, "dt": 0.1} | options))
