from itertools import product

import numpy as np
import pytest

import jaxlangevin as jl
from jaxlangevin._published.linear import Branch, branches, linear_acf, time_scales

TABLE = {  # L, Λ, variance, α, θ, β
    "ou": (1.93, 1.00, 0.27, 0.96, 0.96, 1.14),
    "multiplicative": (5.44, 1.58, 0.07, 0.51, 4.93, 0.59),
    "nonlinear": (1.05, 0.31, 0.03, 0.95, 0.10, 0.70),
    "intermittent": (3.04, 1.51, 0.02, 1.35, 1.69, 0.04),
    "bistable": (6.81, 1.90, 0.99, 6.23, 0.58, 0.60),
}


@pytest.fixture(scope="module")
def linear_series():
    return Branch(2.0, 0.5, 3.0, 7.0).model.simulate(1_000_000, 0.05, seed=1)


@pytest.mark.parametrize("name", TABLE)
def test_lengths_match_the_published_table(simulated, name):
    found = jl.linear_estimate(*simulated(name))
    lengths = found.correlation_length, found.taylor_length
    assert lengths == pytest.approx(TABLE[name][:2], rel=0.15)


@pytest.mark.parametrize("name", TABLE)
def test_formulas_give_the_published_table_up_to_its_rounding(name):
    measured, published = np.split(np.array(TABLE[name]), 2)
    branch = int(published[1] > published[0])
    corners = [measured + shift for shift in product((-0.005, 0.005), repeat=3)]
    found = np.array([branches(*time_scales(*c[:2]), c[2], 0.0)[branch][:3] for c in corners])
    assert (found.min(axis=0) - 0.005 <= published).all()
    assert (published <= found.max(axis=0) + 0.005).all()


def test_simulated_variance_and_acf_match_the_formulas(linear_series):
    found = jl.linear_estimate(linear_series, 0.05)
    t = found.lags
    acf = (2 * np.exp(-t / 2) - 0.5 * np.exp(-t / 0.5)) / 1.5
    assert found.variance == pytest.approx(2**2 * 3 * 0.5 / (2 * 2.5), rel=0.03)
    np.testing.assert_allclose(found.acf, acf, atol=0.02)
    np.testing.assert_allclose(linear_acf(t, 0.5, 2.0), acf, rtol=1e-12)
    np.testing.assert_allclose(linear_acf(t, 2.0, 2.0), (1 + t / 2) * np.exp(-t / 2), rtol=1e-12)


@pytest.mark.parametrize("method", ["lengths", "acf"])
def test_both_branches_are_recovered(linear_series, method):
    first, second = jl.linear_estimate(linear_series, 0.05, method=method).branches
    assert first == pytest.approx((2.0, 0.5, 3.0, 7.0), rel=0.25)
    assert (second.alpha, second.theta) == (first.theta, first.alpha)
    assert second.beta * second.alpha == pytest.approx(first.beta * first.alpha)


def test_equal_time_scales(simulated):
    x, dt = simulated("ou")
    assert jl.linear_estimate(x, dt, method="acf-equal").branches[0][:3] == pytest.approx(
        TABLE["ou"][3:], rel=0.05
    )
    wide = jl.linear_estimate(x, dt, taylor_lags=8)
    assert wide.branches[0].theta == wide.branches[0].alpha == wide.correlation_length / 2
    assert "L/2 is used" in repr(wide)


def test_units_gaps_tracks_and_noise_change_little(linear_series):
    rng, x = np.random.default_rng(0), linear_series
    clean = jl.linear_estimate(x, 0.05)
    scaled = jl.linear_estimate(1e-6 * x + 1, 50.0)
    assert scaled.taylor_length == pytest.approx(1e3 * clean.taylor_length, rel=1e-6)
    spoilt = np.where(rng.random(len(x)) < 0.05, np.nan, x + 0.05 * rng.standard_normal(len(x)))
    found = jl.linear_estimate(list(rng.permutation(spoilt.reshape(1000, -1))), 0.05)
    assert found.taylor_length == pytest.approx(clean.taylor_length, rel=0.05)
    assert found.correlation_length == pytest.approx(clean.correlation_length, rel=0.05)


def test_notes_on_short_tracks_and_white_noise(linear_series):
    tracks = list(linear_series[:100_000].reshape(-1, 40))
    assert "L is too small" in repr(jl.linear_estimate(tracks, 0.05))
    white = jl.Model(lambda x: -x, lambda x: 1.0, 0).simulate(100_000, 0.01, scheme="euler")
    assert "not resolved" in repr(jl.linear_estimate(white, 0.01))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(500), "constant"),
        (np.arange(20.0), "too short"),
        (np.tile([0.0, 1.0, np.nan, np.nan, np.nan], 200), "between its gaps"),
        (np.random.default_rng(0).standard_normal(100_000), "no Taylor length"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(jl.InputError, match=message):
        jl.linear_estimate(data, 1.0)
