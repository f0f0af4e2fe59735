import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from reference import random_parameters, sample_by_sample

import jaxlangevin as jl
from jaxlangevin._base.trees import in_flat
from jaxlangevin._costs.likelihood import information, mean_cost, terms_of, window_residuals
from jaxlangevin._costs.public import as_params

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("scheme", ["continuous", "euler"])
def test_gradient_matches_finite_differences(bistable_moments, scheme):
    flat, unravel = ravel_pytree(random_parameters(bistable_moments, 1, noise=0.002))

    @jax.jit
    def cost(flat, moments):
        parameters = unravel(flat)
        penalty = jl.costs.roughness(parameters, moments)
        return jl.costs.likelihood(parameters, moments, scheme) + 0.01 * penalty

    steps = 1e-7 * np.eye(len(flat))
    many = jax.vmap(cost, (0, None))
    differences = (
        many(flat[None] + steps, bistable_moments) - many(flat[None] - steps, bistable_moments)
    ) / 2e-7
    gradient = jax.grad(cost)(flat, bistable_moments)
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-6)


def test_costs_follow_their_dtype(bistable_moments):
    parameters = random_parameters(bistable_moments, 2)
    double = float(jax.jit(jl.costs.likelihood)(parameters, bistable_moments))
    single = jax.tree.map(np.float32, (parameters, bistable_moments))
    result = jax.jit(jl.costs.likelihood)(*single)
    assert result.dtype == np.float32
    assert float(result) == pytest.approx(double, abs=1e-3)


def test_roughness_is_zero_for_a_linear_model_and_free_of_scale(bistable_moments):
    linear = jl.costs.initial_parameters(bistable_moments, 1.0)
    assert jl.costs.roughness(linear, bistable_moments) == pytest.approx(0, abs=1e-20)
    rough = random_parameters(bistable_moments, 3)
    # The mirror image: θ and the drift grow by a factor, and D2 with them.
    mirrored = rough._replace(
        log_theta=rough.log_theta + np.log(9),
        log_h=rough.log_h - np.log(3),
        velocity=9 * rough.velocity,
    )
    before = jl.costs.roughness(rough, bistable_moments)
    assert before > 0.1
    assert jl.costs.roughness(mirrored, bistable_moments) == pytest.approx(before, rel=1e-5)


def test_information_is_the_hessian_at_the_minimum(bistable_moments):
    ends = jl.sweep(bistable_moments, [1.0], [0.0]).parameters
    best = as_params(jax.tree.map(lambda a: a[0, 0], ends))
    terms = terms_of(bistable_moments, "continuous")
    cost, flat = in_flat(lambda parts: mean_cost(parts, terms), best)
    hessian = jax.jit(jax.hessian(cost))(flat)
    fisher = jax.jit(information)(best, terms)
    moving = np.ix_(*2 * [np.arange(len(hessian)) != 1])  # all but the noise, which is zero
    variances = [np.diag(np.linalg.inv(np.asarray(m)[moving])) for m in (fisher, hessian)]
    np.testing.assert_allclose(*variances, rtol=0.05)


@pytest.mark.parametrize("scheme", ["continuous", "euler"])
def test_residuals_match_the_plain_computation(bistable_series, scheme):
    x = bistable_series[:2000]
    moments = jl.compute_moments(x, 0.1, bounds=(-3, 3))
    parameters = random_parameters(moments, 4)
    expected = sample_by_sample(parameters, moments.knots, [x], scheme)
    found = window_residuals(as_params(parameters), terms_of(moments, scheme), x[:, None])
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_curves_of_parameters_are_those_of_the_model(bistable_moments):
    starts, x = jl.sweep(bistable_moments, [1.0]), np.linspace(-1.5, 1.5, 7)
    best = jax.tree.map(lambda a: a[0, 0], starts.parameters)
    drift = jax.jit(jl.costs.drift)(best, bistable_moments, x)
    np.testing.assert_allclose(drift, starts.model(0).drift(x))
    np.testing.assert_allclose(
        jl.costs.diffusion(best, bistable_moments, x), 0.9 + 0.2 * x**2, rtol=0.08
    )
