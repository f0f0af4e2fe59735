import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from reference import noisy
from scipy.optimize import minimize

import jaxlangevin as jl


def test_starts_end_in_the_basin_they_begin_in():
    moments = jl.compute_moments(jl.examples.multiplicative.simulate(300_000, 0.1), 0.1)
    starts = jl.sweep(moments, thetas=[0.1, 0.7, 4.0, 30.0], lambdas=[0, 1e-5])
    assert (starts.status == "converged").all()
    np.testing.assert_allclose(starts.theta, np.repeat([0.5, 5], 4).reshape(4, 2), rtol=0.1)
    assert (starts.cost[2:] < starts.cost[:2]).all()
    assert (starts.penalty[:, 1] < starts.penalty[:, 0]).all()


def test_sweep_chooses_the_scheme_and_the_noise():
    x = jl.examples.bistable.simulate(200_000, 0.1, scheme="euler")
    starts = jl.sweep(jl.compute_moments(x, 0.1), [0.5], [1e-5])
    assert (starts.scheme, starts.noise_sd) == ("euler", 0)
    assert starts.theta == pytest.approx(1, rel=0.05)
    moments = jl.compute_moments(noisy(jl.examples.bistable.simulate(200_000, 0.1), 0.02), 0.1)
    assert jl.sweep(moments, [0.5]).noise_sd == pytest.approx(0.02, rel=0.03)
    assert jl.sweep(moments, [0.5], scheme="continuous", noise=False).noise_sd == 0


def test_scipy_finds_nothing_lower_on_the_public_cost(bistable_moments, x64):
    starts = jl.sweep(bistable_moments, [1.0], [1e-4])
    flat, unravel = ravel_pytree(jax.tree.map(lambda a: a[0, 0], starts.parameters))

    @jax.jit
    @jax.value_and_grad
    def cost(flat):
        pair = unravel(flat), bistable_moments
        return jl.costs.likelihood(*pair) + 1e-4 * jl.costs.roughness(*pair)

    assert float(cost(flat)[0]) == pytest.approx(starts.cost[0, 0], abs=1e-12)
    assert minimize(cost, flat, jac=True, method="BFGS").fun > starts.cost[0, 0] - 1e-9


def test_a_failed_start_spoils_no_other(bistable_moments):
    starts = jl.sweep(bistable_moments, [0.5, np.nan, -1.0, 2.0], [1e-5])
    assert starts.status[:, 0].tolist() == ["converged", "not-finite", "not-finite", "converged"]
    assert np.isnan(starts.theta[1:3]).all()
    np.testing.assert_array_equal(
        starts.cost[::3], jl.sweep(bistable_moments, [0.5, 2], [1e-5]).cost
    )


def test_new_starts_weights_and_schemes_compile_nothing(
    bistable_moments, bistable_fit, compilations
):
    jl.sweep(bistable_moments, np.geomspace(0.1, 9, 11), [0, 0.1], scheme="euler")
    jl.sweep(bistable_moments, [1.0], noise=True)
    assert compilations == []


@pytest.mark.parametrize(
    ("thetas", "lambdas", "cause"),
    [([], [0], "at least one"), ([1], [-1], "negative"), (np.ones(2000), np.ones(2000), "limit")],
)
def test_bad_sweeps(bistable_moments, thetas, lambdas, cause):
    with pytest.raises(jl.InputError, match=cause):
        jl.sweep(bistable_moments, thetas, lambdas)
