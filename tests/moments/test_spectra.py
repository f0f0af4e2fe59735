"""The spectral moments, and the public cost over them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from reference import SUBSTEPS, WELLS, driven, random_parameters

import jaxlangevin as jl

BOUNDS = (-2.5, 2.5)
COST = jax.jit(jl.costs.spectral_likelihood)
SLOPE = jax.jit(jax.grad(jl.costs.spectral_likelihood))


@pytest.fixture(scope="module")
def moments(bistable_series):
    return jl.compute_moments(bistable_series, 0.1, bounds=BOUNDS, spectra=True)


@pytest.mark.parametrize("noise", [0.0, 0.001])
def test_for_one_ou_noise_the_cost_is_that_over_the_windows(moments, noise, x64):
    parameters = random_parameters(moments, 1, noise=noise)
    found = COST(parameters, moments)
    assert found == pytest.approx(
        float(jax.jit(jl.costs.likelihood)(parameters, moments)), abs=1e-3
    )
    own = COST(parameters, moments, Partial(jl.costs.spectrum, theta=0.8))
    assert own == pytest.approx(float(found), abs=1e-12)


def test_for_white_noise_the_cost_is_a_sum_over_the_steps(bistable_series, moments, x64):
    parameters = jl.costs.initial_parameters(moments, 1.0)
    x, d2 = bistable_series, float(jl.costs.diffusion(parameters, moments, 0.0))
    drift = np.asarray(jl.costs.drift(parameters, moments, x))
    slope = np.polyfit(x, drift, 1)[0]
    kicks, variance = np.diff(x) - 0.1 * (drift[1:] + drift[:-1]) / 2, 0.1 * 0.3 * d2
    wanted = (
        np.mean(kicks**2) / variance / 2
        + np.log(2 * np.pi * variance) / 2
        - np.log(1 - 0.05 * slope)
    )
    found = COST(parameters, moments, Partial(lambda f: 0.3))
    assert found == pytest.approx(wanted, abs=1e-4)


def test_they_add_also_to_moments_without_spectra(bistable_series, moments, x64, tmp_path):
    halves = [
        jl.compute_moments(h, 0.1, bounds=BOUNDS, spectra=True)
        for h in np.split(bistable_series, 2)
    ]
    halves[0].save(tmp_path / "first.npz")
    both, parameters = jl.load(tmp_path / "first.npz") + halves[1], random_parameters(moments, 2)
    costs = [float(COST(parameters, m)) for m in (both, moments)]
    assert costs[0] == pytest.approx(costs[1], abs=1e-4)
    assert "with spectra" in repr(both)

    mixed = halves[0] + jl.compute_moments(bistable_series[100_000:], 0.1, bounds=BOUNDS)
    assert mixed.spectra is None
    assert_allclose(mixed.products, both.products)
    for call in (
        lambda: jl.fit(mixed, hidden="white"),
        lambda: jl.costs.spectral_likelihood(parameters, mixed),
    ):
        with pytest.raises(jl.InputError, match="spectra=True"):
            call()


def test_dask_gives_the_same(bistable_series):
    da = pytest.importorskip("dask.array")
    x = np.r_[bistable_series, np.nan, bistable_series[:90_000]]
    got, wanted = (
        jl.compute_moments(data, 0.1, bins=4, bounds=BOUNDS, spectra=True).spectra
        for data in (da.from_array(x, chunks=70_001), x)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9, atol=1e-9), got, wanted)
    assert wanted.breaks.tolist() == [2, 1]


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_the_ends_of_tracks_are_made_up_for(bistable_series, moments, order, x64):
    tracks = list(bistable_series.reshape(-1, 100))[::order]
    cut = jl.compute_moments(tracks, 0.1, bounds=BOUNDS, spectra=True)
    parameters = jl.costs.initial_parameters(moments, 1.0)
    slopes = [SLOPE(parameters, m).velocity for m in (cut, moments)]
    assert np.linalg.norm(slopes[0] - slopes[1]) < 0.05 * np.linalg.norm(slopes[1])


@pytest.mark.slow
def test_a_sweep_fits_a_spectrum_of_the_users_own():
    x = driven(100_000, [(1, 20)], white=1.0)[::SUBSTEPS]
    moments = jl.compute_moments(x, 1.0, bins=6, spectra=True)

    def cost(own, moments):
        theta = jnp.exp(own["model"].log_theta)
        return jl.costs.spectral_likelihood(
            own["model"], moments, lambda f: jl.costs.spectrum(f, theta) + jnp.exp(own["log_white"])
        )

    start = {"model": jl.costs.initial_parameters(moments, 10.0), "log_white": 1.0}
    found = jl.sweep(moments, cost=cost, starts=start, noise=False)
    assert found.theta[0, 0] == pytest.approx(20, rel=0.2)
    assert np.exp(found.parameters["log_white"][0, 0]) == pytest.approx(1, rel=0.2)
    assert found.model(0).drift(1.4) == pytest.approx(WELLS.drift(1.4), rel=0.15)
