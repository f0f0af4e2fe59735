import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlangevin as jl
from jaxlangevin import costs, functional
from jaxlangevin._api import sweeping
from jaxlangevin._api.sweep_methods import _MANY
from jaxlangevin._base.trees import layout_of, stack
from jaxlangevin._costs.likelihood import terms_of
from jaxlangevin._likelihoods.tangent import by_parameters
from jaxlangevin._model.constraint import Constraint, nodes_on
from jaxlangevin._model.formulas import read_formulas
from jaxlangevin._solve.batches import descent, make_limits, run_batch

KNOTS = np.array([-1.5, -0.7, 0.1, 0.4, 1.4])


def test_the_pure_pass_has_the_moments_and_slopes_of_the_compiled_one(bistable_series, x64):
    x = bistable_series[:5000].copy()
    x[[0, 700, 2050, 2051]], x[900] = np.nan, 40
    wanted, rng = jl.compute_moments(x, 0.1, bins=KNOTS), np.random.default_rng(0)
    weights, move = rng.normal(size=wanted.products.shape), 1e-7 * rng.normal(size=len(x))

    def weighted(x, knots):
        found = functional.moments(x, 0.1, knots)
        return jnp.sum(found.products * weights), found

    gradient, found = jax.jit(jax.grad(weighted, has_aux=True))(x, KNOTS)
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert_allclose(own, other, atol=1e-11 * np.abs(other).max())
    up, down = (jl.compute_moments(x + own, 0.1, bins=KNOTS).products for own in (move, -move))
    assert float(gradient @ move) == pytest.approx(np.sum((up - down) * weights) / 2, rel=1e-4)


def test_a_weight_counts_the_samples_so_many_times(bistable_moments):
    twice, point = (
        bistable_moments + bistable_moments,
        costs.initial_parameters(bistable_moments, 1.0),
    )
    for scaled in (2 * bistable_moments, bistable_moments * 2.0, np.int64(2) * bistable_moments):
        assert jax.tree.all(jax.tree.map(np.array_equal, scaled, twice))
    light = terms_of(1e-6 * bistable_moments, "continuous").quadrature
    assert_allclose(light.x, terms_of(bistable_moments, "continuous").quadrature.x)
    slope = jax.grad(
        lambda w: (
            costs.drift(point, w * bistable_moments + twice, 0.0) + (w * bistable_moments).count
        )
    )(0.5)
    assert slope == pytest.approx(bistable_moments.count)
    with pytest.raises(jl.InputError, match="from 0 up"):
        -1 * bistable_moments


def test_a_minimum_has_the_derivatives_of_ridge_regression(x64):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(20, 3)), rng.normal(size=20)

    def solved(y, weight):
        def cost(p, y):
            return jnp.sum((design @ p["b"] - y) ** 2) + weight * p["b"] @ p["b"]

        return functional.minimize(cost, {"b": np.zeros(3), "idle": 1.0}, y).parameters["b"]

    by_y, by_weight = jax.jit(jax.jacrev(solved, (0, 1)))(y, 2.0)
    inverse = np.linalg.inv(design.T @ design + 2 * np.eye(3))
    assert_allclose(by_y, inverse @ design.T, atol=1e-10)
    assert_allclose(by_weight, -inverse @ inverse @ design.T @ y, atol=1e-10)


@pytest.mark.parametrize("precise", [False, True])
def test_a_parameter_too_many_spoils_no_derivative(precise):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(20, 2)), rng.normal(size=20)

    def solved(y):
        def slopes(p):
            return jnp.array([p[0] + 3 * p[1], p[2]])

        end = functional.minimize(lambda p: jnp.sum((design @ slopes(p) - y) ** 2), jnp.ones(3))
        return slopes(end.parameters)

    with jax.enable_x64(precise):
        found = jax.jit(jax.jacrev(solved))(y)
    assert_allclose(found, np.linalg.pinv(design), atol=1e-10 if precise else 1e-5)


def test_only_a_minimum_has_a_derivative():
    def least(a):
        end = functional.minimize(lambda x, a: jnp.exp(x) - a * x, 0.0, a)
        return end.parameters, (end.status, end.status == "converged")

    slopes, (status, converged) = jax.jit(jax.vmap(jax.grad(least, has_aux=True)))(
        jnp.array([2, -1, jnp.nan])
    )
    assert_allclose(slopes, [0.5, np.nan, np.nan], rtol=1e-5)
    assert converged.tolist() == [True, False, False] and np.asarray(status)[2] == "not-finite"


def log_theta(x, weight):
    moments = functional.moments(x, 0.1, KNOTS)

    def cost(p, own):
        return costs.likelihood(p, own) + weight * costs.roughness(p, own)

    return functional.minimize(
        cost, costs.initial_parameters(moments, 1.0), moments
    ).parameters.log_theta


@pytest.mark.exact
def test_a_fit_has_the_derivatives_of_finite_differences(bistable_series, x64):
    x, both = bistable_series[:5000], jax.jit(jax.value_and_grad(log_theta, (0, 1)))
    value, (by_x, by_weight) = both(x, 1e-3)
    usual = jl.sweep(
        jl.compute_moments(x, 0.1, bins=KNOTS), [1.0], [1e-3], scheme="continuous", noise=True
    )
    assert 0.1 * np.exp(value) == pytest.approx(usual.theta[0, 0], rel=1e-4)
    move = 1e-8 * np.random.default_rng(0).standard_normal(len(x))
    change = float(both(x + move, 1e-3)[0] - both(x - move, 1e-3)[0])
    assert change == pytest.approx(float(2 * by_x @ move), rel=1e-3)
    change = float(both(x, 1.001e-3)[0] - both(x, 0.999e-3)[0])
    assert change == pytest.approx(float(2e-6 * by_weight), rel=1e-3)


@pytest.fixture(scope="module")
def sets(bistable_series):
    parts = np.split(bistable_series[:100_000], 5)
    return [jl.compute_moments(k * part, 0.1 * k) for k, part in enumerate(parts, 1)]


def test_a_batch_gives_each_data_set_its_own_sweep(sets, monkeypatch):
    monkeypatch.setattr(sweeping, "sets_at_once", lambda: 2)
    batch = jl.sweep(sets, [1.0, 2.0], [1e-4, 1e-3, 1e-2])
    assert batch.theta.shape == (5, 2, 3) and "5 data sets" in repr(batch)
    for own, moments in zip(batch, sets, strict=True):
        alone = jl.sweep(moments, [1.0, 2.0], [1e-4, 1e-3, 1e-2], scheme="continuous", noise=False)
        for name in ("theta", "cost", "penalty"):
            assert_allclose(getattr(own, name), getattr(alone, name), rtol=1e-3)
        assert own.model(1, 2).drift(0.5) == pytest.approx(alone.model(1, 2).drift(0.5), rel=1e-3)
    with pytest.raises(jl.InputError, match=r"sweep\[0\]"):
        batch.model(0)


@pytest.mark.slow
def test_a_batch_takes_stacked_moments_and_a_users_cost(bistable_series, x64):
    tracks = bistable_series[:15_000].reshape(3, -1)
    stacked = jax.vmap(lambda x: functional.moments(x, 0.1, KNOTS))(tracks)
    own = jl.sweep(
        stacked, [1.0], [1e-3], cost=lambda p, m: 2 * costs.likelihood(p, m), noise=False
    )
    usual = jl.sweep(
        [jl.compute_moments(x, 0.1, bins=KNOTS) for x in tracks], [1.0], [5e-4], noise=False
    )
    assert_allclose(own.theta, usual.theta, rtol=1e-3)
    assert np.ptp(own.theta) > 0.02


def test_a_batch_names_the_data_set_at_fault(sets, bistable_series):
    for odd, message in (
        (jl.compute_moments(bistable_series[:5000], 0.1, bins=KNOTS), "data set 1 differs"),
        (0 * sets[0], "data set 1: the series is too short"),
    ):
        with pytest.raises(jl.InputError, match=message):
            jl.sweep([sets[0], odd], [1.0], scheme="continuous", noise=False)


@pytest.mark.exact
@pytest.mark.parametrize("name", ["simulate", "fit", "objective", "batch", "formula"])
def test_programs_lower_for_cuda_without_host_callbacks(name, bistable_fit, bistable_moments, x64):
    terms = terms_of(bistable_moments, "continuous")
    point = terms.quadrature.starts.linear_start(9.0)
    layout, objective = layout_of(point), bistable_fit.objective
    rows = (
        np.zeros((8, layout.size)),
        (np.zeros((8, 2)), np.zeros(8, int)),
        make_limits(layout, 8, None, None, 0),
        None,
    )
    formulas = read_formulas({"drift": "-k*tanh(x/w)", "diffusion": "constant", "start": None})
    constraint = Constraint(formulas, nodes_on(bistable_moments.grid, 0.1))

    def simulated(theta):
        return (
            jl.Model(lambda x: -x, lambda x: 1.0, theta).simulate(10, 0.1, jax.random.key(0)).sum()
        )

    function, arguments = {
        "simulate": (jax.jit(jax.grad(simulated)), (1.0,)),
        "fit": (jax.jit(jax.grad(log_theta)), (np.zeros(100), 1e-3)),
        "objective": (jax.jit(jax.grad(objective.cost)), (objective.point,)),
        "batch": (run_batch.jitted, (descent, _MANY, layout, rows, (stack([terms] * 2), 16))),
        "formula": (by_parameters.jitted, (constraint, point, np.ones((4, 3)))),
    }[name]
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    calls = re.findall(r"custom_call @([\w.]+)", text)
    assert "stablehlo" in text and not [c for c in calls if "callback" in c or "lapack" in c]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
