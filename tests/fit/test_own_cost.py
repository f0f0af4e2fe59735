import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlangevin as jl

THETAS = [0.1, 0.7, 4.0, 30.0]


@pytest.fixture(scope="module")
def series():
    return jl.examples.multiplicative.simulate(300_000, 0.1, scheme="euler")


@pytest.fixture(scope="module")
def moments():
    return jl.compute_moments(jl.examples.multiplicative.simulate(300_000, 0.1), 0.1)


def test_the_public_cost_gives_the_usual_sweep(moments):
    arguments = moments, [*THETAS, np.nan], [1e-6, 1e-3]
    usual = jl.sweep(*arguments)
    own = jl.sweep(*arguments, cost=jl.costs.likelihood, penalty=jl.costs.roughness)
    assert own.status.tolist() == [["converged"] * 2] * 4 + [["not-finite"] * 2]
    np.testing.assert_allclose(own.cost, usual.cost, atol=1e-9)
    np.testing.assert_allclose(own.theta, usual.theta, rtol=1e-3)
    np.testing.assert_allclose(own.penalty, usual.penalty, rtol=0.02)
    assert own.evaluations.max() < 100


@pytest.mark.slow
def test_a_cost_with_parameters_of_its_own(moments):
    x = np.linspace(-0.4, 0.4, 9)

    def cost(p, moments):
        misfit = jl.costs.drift(p["model"], moments, x) - p["line"][0] - p["line"][1] * x
        return jl.costs.likelihood(p["model"], moments) + 1e-3 * jnp.mean(misfit**2)

    start = {"model": jl.costs.initial_parameters(moments, 4.0), "line": np.zeros(2)}
    found = pickle.loads(pickle.dumps(jl.sweep(moments, [0.5, 4.0], cost=cost, starts=start)))
    assert (found.status == "converged").all()
    np.testing.assert_allclose(found.theta[:, 0], [0.5, 5], rtol=0.1)
    for row, line in enumerate(found.parameters["line"][:, 0]):
        wanted = np.polyfit(x, found.model(row).drift(x), 1)[::-1]
        np.testing.assert_allclose(line, wanted, atol=1e-3)


def test_a_penalty_gives_the_flat_published_cost_its_theta(series):
    binned = jl.compute_moments(series, 0.1, method="direct")
    found = jl.sweep(binned, THETAS, [0, 1], penalty=lambda p, _: (p.log_theta - np.log(5)) ** 2)
    assert (found.status == "converged").all()
    np.testing.assert_allclose(found.theta, np.c_[THETAS, [5] * 4], rtol=1e-3)
    zero = jl.costs.direct_zero(binned, 5.0)
    np.testing.assert_allclose(found.parameters.drift[0, 1], zero.drift, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["likelihood", "direct"])
def test_starts_come_alone_in_a_list_or_stacked_and_a_sweep_pickles(series, method):
    moments = jl.compute_moments(series, 0.1, method=method)
    usual = jl.sweep(moments, [0.7, 4.0])
    stacked = jax.tree.map(lambda leaf: leaf[:, 0], usual.parameters)
    each = [jax.tree.map(lambda leaf, k=k: leaf[k], stacked) for k in (0, 1)]
    for starts, rows in ((stacked, [0, 1]), (each, [0, 1]), (each[1], [1])):
        found = pickle.loads(pickle.dumps(jl.sweep(moments, starts=starts)))
        np.testing.assert_allclose(found.thetas, usual.theta[rows, 0])
        np.testing.assert_allclose(found.theta, usual.theta[rows], rtol=1e-4)
        assert found.model(-1).drift(0.3) == pytest.approx(usual.model(1).drift(0.3), rel=1e-3)


def test_the_usual_start_finds_the_sensors_noise_unless_that_is_turned_off(bistable_series):
    measured = bistable_series + 0.02 * np.random.default_rng(0).standard_normal(200_000)
    moments = jl.compute_moments(measured, 0.1)
    start = jl.costs.initial_parameters(moments, 1.0)
    found, silent = jl.sweep(moments, starts=start), start._replace(noise=0.0)
    assert found.noise_sd == pytest.approx(0.02, rel=0.03)
    assert found.theta == pytest.approx(1, rel=0.1)
    assert jl.sweep(moments, starts=start, noise=False).noise_sd == 0
    assert jl.sweep(moments, starts=silent).noise_sd == 0
    assert jl.sweep(moments, starts=silent, noise=True).noise_sd == pytest.approx(0.02, rel=0.03)
    held = start._replace(noise=0.01 / moments.grid.span)
    assert jl.sweep(moments, starts=held, noise=False).noise_sd == pytest.approx(0.01)


def test_a_sweep_of_parameters_that_hold_no_model(moments):
    options = {"cost": lambda p, _: (p - 2) ** 2, "starts": np.array([0.0, 9.0])}
    found = jl.sweep(moments, lambdas=[0, 1], penalty=lambda p, _: p**2, **options)
    np.testing.assert_allclose(found.parameters, [[2, 1]] * 2, atol=1e-5)
    np.testing.assert_allclose(found.penalty, [[4, 1]] * 2, atol=1e-5)
    assert np.isnan(found.theta).all()
    with pytest.raises(jl.InputError, match="Parameters"):
        found.model(0)
    with pytest.raises(jl.InputError, match="usual penalty"):
        jl.sweep(moments, lambdas=[1], **options)


def test_bad_costs_and_starts(moments, bistable_series):
    other = jl.costs.initial_parameters(jl.compute_moments(bistable_series, 0.1, bins=4), 1.0)
    for options, cause in [
        ({"cost": 3}, "must be a function"),
        ({"cost": lambda p, _: p.log_h}, "one float"),
        ({"penalty": lambda p, _: np.sum(np.exp(p.log_h))}, "jax.numpy"),
        ({"starts": other}, "do not fit these moments"),
        ({"starts": []}, "at least one start"),
        ({"starts": {"k": np.ones(2)}}, "usual cost"),
        (
            {"thetas": [1, 2, 3], "starts": jl.costs.initial_parameters(moments, np.ones(2))},
            "each θ",
        ),
    ]:
        with pytest.raises(jl.InputError, match=cause):
            jl.sweep(moments, **options)
