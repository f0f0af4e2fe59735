"""No measurement is Euler data, however near some come."""

import numpy as np
import pytest
from reference import noisy, relative_errors
from scipy.signal import lfilter

import jaxlangevin as jl

BISTABLE = jl.examples.bistable


@pytest.mark.slow
def test_much_noise_does_not_make_euler_steps():
    x = BISTABLE.simulate(300_000, 0.1, seed=1)
    fit = jl.fit(noisy(x, 0.1, seed=1), 0.1)
    assert fit.scheme == "continuous"
    assert relative_errors(fit, BISTABLE, x).max() < 0.1


@pytest.mark.slow
def test_rounding_does_not_make_euler_steps():
    x = BISTABLE.simulate(100_000, 0.1, seed=2)
    fit = jl.fit(np.round(10 * x), 0.1)
    low, high = fit.theta_interval()
    assert (fit.scheme, 0.7 < low < 1 < high < 1.4, len(fit.hidden)) == ("continuous", True, 1)
    assert fit.diffusion(10.0) == pytest.approx(110, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("white", [0.25, 0.4])
def test_a_white_part_in_the_noise_does_not_make_euler_steps(white):
    kicks = np.random.default_rng(0).standard_normal((2, 20 * 60_000))
    y = lfilter([0.1], [1, -0.995], kicks[0]) + white * np.sqrt(20) * kicks[1]
    x = lfilter([1], [1, -0.999], y)[::20]
    assert jl.fit(x, 1.0, hidden="ou").scheme == "continuous"


def test_a_series_without_memory_is_not_euler_steps():
    x = lfilter([1], [1, -0.95], np.random.default_rng(0).standard_normal(50_000))
    x[1:] -= 0.03 * np.diff(x)
    assert jl.fit(x, 1.0, kalman=False).scheme == "continuous"
    assert jl.sweep(jl.compute_moments(x, 1.0)).scheme == "continuous"


def test_ruling_out_noise_does_not_make_euler_steps(bistable_series):
    assert jl.fit(noisy(bistable_series, 0.007), 0.1, noise=False).scheme == "continuous"


@pytest.mark.parametrize("name", jl.examples.SYSTEMS)
def test_the_papers_examples_are_euler_steps(name):
    dt = jl.examples.STEPS[name]
    x = jl.examples.SYSTEMS[name].simulate(100_000, dt, scheme="euler")
    assert jl.fit(x, dt).scheme == jl.fit(jl.compute_moments(x, dt)).scheme == "euler"


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.01, 0.03])
def test_euler_steps_with_noise(share):
    x = BISTABLE.simulate(150_000, 0.1, seed=9, scheme="euler")
    fit = jl.fit(noisy(x, share), 0.1)
    assert fit.scheme == "euler"
    assert relative_errors(fit, BISTABLE, x).max() < 0.06
