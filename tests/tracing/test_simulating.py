from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlangevin as jl
from jaxlangevin._model.kicks import Bursts
from jaxlangevin._model.mixture import mixture_of
from jaxlangevin._model.noise import Term
from jaxlangevin._model.shocks import STEADY

KEY = jax.random.key(0)


def variance(theta, rate=1.0, seed=KEY):
    """It is θ / (2 rate (1 + rate θ))."""
    return (
        jl.Model(lambda x: -rate * x, lambda x: 1.0, theta)
        .simulate(4000, 0.1, seed, paths=64)
        .var()
    )


def test_the_gradient_is_that_of_the_linear_models_variance_and_of_finite_differences(x64):
    both = jax.jit(jax.value_and_grad(variance, (0, 1)))
    value, slopes = both(1.0, 1.0)
    assert_allclose([value, *slopes], [0.25, 0.125, -0.375], rtol=0.06)
    differences = [(both(*(1 + d))[0] - both(*(1 - d))[0]) / 2e-5 for d in 1e-5 * np.eye(2)]
    assert_allclose(slopes, differences, rtol=1e-6)


def test_a_whole_number_as_the_seed_is_no_silent_zero():
    assert jax.grad(lambda rate: variance(1.0, rate, 0))(1.0) == pytest.approx(-0.375, rel=0.06)


def test_keys_map_and_a_path_begins_where_it_is_told_to():
    def path(key, x0):
        return jl.examples.bistable.simulate(50, 0.1, key, x0=x0, y0=0.3, hidden=True)

    keys = jax.random.split(KEY, 3)
    x, y = jax.jit(jax.vmap(path))(keys, jnp.arange(3.0))
    assert_allclose([x[:, 0], y[:, 0]], [[0, 1, 2], [0.3] * 3], rtol=1e-6)
    assert_allclose(path(keys[1], 1.0)[0], x[1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["markov", "euler", "parts", "heavy"])
def test_a_key_gives_the_law_that_a_number_gives(kind):
    model = jl.Model(lambda x: -x, lambda x: 1.0, 0 if kind == "markov" else 0.5)
    parts = mixture_of([Term(0.5, np.inf, 1), Term(3, 2, 1), Term(0, np.inf, 0.1)])
    shocks = STEADY._replace(
        tail=-0.7, log_times=np.log([20.0, 1]), log_gains=np.array([-3.0, -200])
    )
    own = {
        "euler": {"scheme": "euler"},
        "parts": {"_noise": parts},
        "heavy": {"_bursts": Bursts(shocks, 0.1)},
    }
    model = replace(model, **own.get(kind, {}))
    paths = [np.asarray(model.simulate(8000, 0.1, seed, paths=64)) for seed in (KEY, 0)]
    found = [[x.std(), np.diff(x).std(), np.median(np.abs(np.diff(x, 2)))] for x in paths]
    assert_allclose(*found, rtol=0.03)


def test_a_drift_too_fast_for_the_substeps_gives_no_path():
    stiff = jl.Model(lambda x: -100 * x, lambda x: 1.0, 1.0)
    with pytest.raises(jl.DivergenceError, match="substeps"):
        stiff.simulate(10, 0.1, KEY)


def test_the_curves_of_a_fit_can_be_traced(bistable_fit):
    x = np.linspace(-1.2, 1.2, 7)
    for curve in (bistable_fit.drift, bistable_fit.diffusion, bistable_fit.intensity):
        slopes = jax.jit(jax.vmap(jax.grad(curve)))(x)
        assert_allclose(slopes, (curve(x + 1e-6) - curve(x - 1e-6)) / 2e-6, atol=1e-4)
        assert isinstance(curve(jnp.asarray(x)), np.ndarray)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, m, a: fit.drift_band(a),
        lambda fit, m, a: fit.simulate(10, a.astype(int)),
        lambda fit, m, a: jl.fit(a * np.ones(500), 0.1),
        lambda fit, m, a: jl.fit(np.ones(500), a),
        lambda fit, m, a: jl.fit(a * m),
        lambda fit, m, a: jl.compute_moments(a * np.ones(500), 0.1),
        lambda fit, m, a: jl.fit(np.ones(500), 0.1, theta=a),
        lambda fit, m, a: jl.fit(np.ones(500), 0.1, bounds=(-a, a)),
        lambda fit, m, a: jl.compute_moments(np.ones(500), a),
        lambda fit, m, a: jl.fit_windows(np.ones(500), a, window=100),
        lambda fit, m, a: fit.barrier(-1.0, a),
        lambda fit, m, a: jl.sweep(m, [a]),
        lambda fit, m, a: jl.multistart(lambda p, a: p * a, [1.0], a),
    ],
)
def test_what_cannot_be_traced_names_what_can(bistable_fit, bistable_moments, call):
    with pytest.raises(jl.InputError, match=r"These can: Model\.simulate"):
        jax.make_jaxpr(lambda a: call(bistable_fit, bistable_moments, a))(1.0)


def test_a_function_in_numpy_cannot_take_a_key():
    with pytest.raises(jl.InputError, match=r"jax\.numpy"):
        jl.Model(lambda x: -np.tanh(x), lambda x: 1.0, 1.0).simulate(10, 0.1, KEY)
