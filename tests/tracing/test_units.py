"""In float32, the units of a series change nothing that float32 can hold."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlangevin as jl

AT = np.array([-0.5, 0.7])


@pytest.mark.parametrize(("size", "hidden"), [(1e-21, "white"), (1e21, "ou")])
def test_a_fit_is_traced_in_any_units(bistable_series, size, hidden):
    moments = jl.compute_moments(size * bistable_series[:20_000], 0.1, spectra=True)
    fit, x = jl.fit(moments, hidden=hidden), size * AT
    slopes = (fit.drift(x + 1e-6 * size) - fit.drift(x - 1e-6 * size)) / (2e-6 * size)
    assert_allclose(jax.jit(fit.drift)(x), fit.drift(x), rtol=1e-4)
    assert_allclose(jax.jit(jax.vmap(jax.grad(fit.drift)))(x), slopes, rtol=1e-3)
    assert_allclose(jax.jit(fit.objective.drift)(fit.objective.point, x), fit.drift(x), rtol=1e-3)
    paths = jax.jit(lambda key: fit.model.simulate(500, 0.1, key, paths=32))(jax.random.key(0))
    assert np.std(np.float64(paths)) == pytest.approx(fit.simulate(50_000).std(), rel=0.15)


def test_the_drift_has_its_gradient_in_the_parameters_in_any_units(bistable_series):
    gradients = []
    for size in (1.0, 1e-21):
        moments = jl.compute_moments(size * bistable_series[:20_000], 0.1)
        start = jl.costs.initial_parameters(moments, 1.0)
        gradient = jax.jit(jax.grad(jl.costs.drift))(start, moments, 0.7 * size)
        gradients.append(np.float64(np.r_[gradient.log_h, gradient.velocity]) / size)
    assert_allclose(*gradients, atol=1e-4 * np.abs(gradients[0]).max())


@pytest.mark.parametrize("size", [1e-21, 1e21])
def test_the_published_cost_is_traced_in_any_units(bistable_series, size):
    def cost(moments):
        zero = jl.costs.direct_zero(moments, 1.0)
        return jl.costs.direct(zero._replace(drift=2 * zero.drift), moments)

    plain, scaled = (
        jl.compute_moments(own * bistable_series[:20_000], 0.1, method="direct")
        for own in (1, size)
    )
    assert jax.jit(cost)(scaled) == pytest.approx(float(cost(plain)), rel=1e-2)
