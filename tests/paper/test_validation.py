from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import gaussian_kde, norm

import jaxlangevin as jl
from jaxlangevin._analysis.statistics import choose_kernel, density, resolution, total_variation

NORMAL = np.random.default_rng(0).standard_normal(400_000)


@pytest.fixture(scope="module")
def fit(short):
    return jl.fit(short, 0.1, method="direct", theta_start=1.0)


def test_density_matches_scipy():
    values = NORMAL[:3000]
    kernel = choose_kernel(values, resolution(values))
    expected = gaussian_kde(values, kernel.bandwidth / values.std(ddof=1))(kernel.grid)
    np.testing.assert_allclose(density(values, kernel), expected, atol=1e-4)


def test_rounded_data_do_not_comb():
    values = (5 + 0.3 * np.round(NORMAL / 0.3)).astype("float32").astype(float)
    assert resolution(values) == pytest.approx(0.3, rel=1e-5)
    assert resolution(NORMAL) == 0
    kernel = choose_kernel(values, 0.3)
    np.testing.assert_allclose(density(values, kernel), norm.pdf(kernel.grid, 5), atol=0.015)


@pytest.mark.parametrize("shift", [0.5, 50])
def test_distance_of_two_normals_ignores_a_spike(shift):
    kernel = choose_kernel(np.append(NORMAL, 1e3), 0.0)
    p, q = density(NORMAL, kernel), density(NORMAL + shift, kernel)
    expected = 2 * norm.cdf(shift / 2) - 1
    assert total_variation(kernel.grid, p, q) == pytest.approx(expected, abs=0.005)


def test_a_wrong_model_is_further_away(fit, simulated):
    x, _ = simulated("bistable")
    right = fit.validate(x, lags=(1, 10)).distances
    wrong = replace(fit, theta=0.3).validate(x, lags=(1, 10)).distances
    assert list(right) == ["pdf", "increments at lag 1", "increments at lag 10", "acf"]
    assert max(right.values()) < 0.1
    assert wrong["pdf"] > 2 * right["pdf"] and wrong["acf"] > 2 * right["acf"]


def test_data_with_the_same_seed_are_not_simulated_again(fit):
    own = fit.model.simulate(2**17, 0.1, seed=0)
    assert 0.001 < fit.validate(own, seed=0).pdf.distance < 0.05


def test_the_simulation_gets_the_noise_and_the_rounding(fit, short):
    noisy = short + 0.1 * NORMAL[: len(short)]
    assert fit.validate(noisy).increments[1].distance > 0.3
    assert replace(fit, noise_sd=0.1).validate(noisy).increments[1].distance < 0.02
    rounded = fit.validate(np.round(short, 1)).increments[1]
    spreads = [np.average(rounded.x**2, weights=pdf) for pdf in (rounded.data, rounded.model)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.04)


def test_no_increment_crosses_a_track(fit, short):
    tracks = list(np.random.default_rng(0).permutation(short.reshape(-1, 50)))
    found = fit.validate(tracks)
    assert found.increments[1].x.max() < 0.5
    assert found.acf.x.max() < 5
    with pytest.raises(jl.InputError, match="50 step"):
        fit.validate(tracks, lags=50)


def test_data_are_thinned_as_the_fit_thinned_them(short):
    thinned = jl.fit(short, 0.1, method="direct", theta_start=1.0, stride=2)
    assert thinned.validate(short).distances == thinned.validate(short[::2], 0.2).distances


@pytest.mark.parametrize("lags", [0, (), 1.5, "one", range(1, 30)])
def test_bad_lags(fit, short, lags):
    with pytest.raises(jl.InputError, match="lags"):
        fit.validate(short, lags=lags)
