import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxlangevin as jl

BISTABLE = jl.examples.bistable


def test_intervals_and_bands_have_the_size_of_the_scatter():
    paths, at = BISTABLE.simulate(30_000, 0.1, seed=5, paths=40), np.array([-1.0, 0.3])
    fits = [jl.fit(x, 0.1, scheme="continuous", noise=False) for x in paths]
    values = [[fit.theta, *fit.drift(at), *fit.diffusion(at)] for fit in fits]
    ends = [np.c_[fit.theta_interval(), fit.drift_band(at), fit.diffusion_band(at)] for fit in fits]
    stated = np.mean(np.diff(ends, axis=1), axis=0)[0] / (2 * 1.96)
    np.testing.assert_allclose(stated / np.std(values, axis=0), 1.1, atol=0.4)
    truth = np.r_[1.0, BISTABLE.drift(at), BISTABLE.diffusion(at)]
    assert np.mean([(low < truth) & (truth < high) for low, high in ends]) > 0.87
    assert sum(not fit.findings for fit in fits) >= 36


def test_levels_nest_and_bands_widen_beyond_the_data(bistable_fit):
    (a, d), (b, c) = bistable_fit.theta_interval(0.9999), bistable_fit.theta_interval(0.5)
    assert a < b < bistable_fit.theta < c < d
    assert np.log(d / a) / np.log(c / b) == pytest.approx(3.891 / 0.6745, rel=0.02)
    low, high = bistable_fit.drift_band([1.0, 3.0])
    assert (high - low)[1] > 10 * (high - low)[0]
    with pytest.raises(jl.InputError, match="level"):
        bistable_fit.theta_interval(95)


@pytest.mark.exact
def test_errors_widen_to_the_scatter_when_the_noise_comes_in_bursts():
    def fit(seed, strong):
        rng = np.random.default_rng(seed)
        strength = np.repeat(rng.choice([1.0, strong], 1000, p=[0.9, 0.1]), 50)
        x = lfilter([1], np.poly([0.5, 0.9]), rng.standard_normal(50_000) * strength)
        result = jl.fit(x, 1.0, scheme="euler", theta_start=2, smoothing=1.0, shocks="normal")
        values = np.log([result.theta, result.diffusion(0.0)])
        return values, np.diff(np.log([result.theta_interval(), result.diffusion_band(0.0)]))[:, 0]

    values, widths = map(np.array, zip(*(fit(seed, 4.0) for seed in range(25)), strict=True))
    np.testing.assert_allclose(widths.mean(axis=0) / (2 * 1.96), values.std(axis=0), rtol=0.35)
    assert (widths.mean(axis=0) > [1.25, 2.5] * fit(0, 1.0)[1]).all()


def test_a_band_is_plain_numbers_inside_a_compiled_function(bistable_fit):
    scaled = jax.jit(lambda k: k * float(bistable_fit.drift_band(0.5)[0]))
    assert scaled(1.0) == pytest.approx(bistable_fit.drift_band(0.5)[0])
