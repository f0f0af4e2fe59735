import numpy as np
import pytest

import jaxlangevin as jl

BISTABLE = jl.examples.bistable


@pytest.mark.slow
def test_windows_follow_a_change_and_skip_a_gap():
    later = jl.Model(BISTABLE.drift, lambda x: 2 * BISTABLE.diffusion(x), 0.4)
    first = BISTABLE.simulate(80_000, 0.05)
    x = np.r_[first, np.full(40_000, np.nan), later.simulate(80_000, 0.05, seed=1)]
    windows = jl.fit_windows(x, 0.05, window=40_000, step=40_000)
    assert windows.status.tolist() == ["converged"] * 2 + ["no-data"] + ["converged"] * 2
    np.testing.assert_allclose(windows.times, 2000 * (np.arange(5) + 0.5), atol=0.05)
    np.testing.assert_allclose(windows.theta, [1, 1, np.nan, 0.4, 0.4], rtol=0.12)
    np.testing.assert_allclose(windows.diffusion(1.0), [1.1, 1.1, np.nan, 2.2, 2.2], rtol=0.12)
    assert np.isnan(windows.drift([5.0])).all()
    alone = jl.fit(first[:40_000], 0.05)
    np.testing.assert_allclose(
        [windows.theta_low[0], windows.theta_high[0]], alone.theta_interval(), rtol=0.03
    )


@pytest.mark.parametrize(
    ("tracks", "options", "cause"),
    [
        (1, {"window": 10**6}, "longer than the series"),
        (1, {"window": 1000, "step": 1}, "limit"),
        (2, {"window": 1000}, "tracks"),
        (1, {"window": 1000, "method": "markov"}, "method"),
    ],
)
def test_bad_windows(bistable_series, tracks, options, cause):
    with pytest.raises(jl.InputError, match=cause):
        jl.fit_windows(np.split(bistable_series, tracks), 0.1, **options)


def pieced(models):
    return np.concatenate([m.simulate(60_000, 0.1, seed) for seed, m in enumerate(models)])


@pytest.mark.slow
def test_a_reddening_noise_leaves_the_recovery_rate():
    """The fit to the whole takes the mirror image here, in which the rate would fall fourfold."""
    x = pieced(jl.Model(lambda x: -0.5 * x, lambda x: 1.0, t) for t in (0.2, 0.3, 0.5, 0.8))
    windows = jl.fit_windows(x, 0.1, window=60_000, step=60_000)
    np.testing.assert_allclose(windows.rate, 0.5, rtol=0.2)
    np.testing.assert_allclose(windows.theta, [0.2, 0.3, 0.5, 0.8], rtol=0.2)
    # A linear system cannot rule that image out, and its interval says so.
    assert (windows.rate_high > 0.9 / windows.theta).all()


@pytest.mark.slow
def test_a_well_that_flattens():
    depths = np.array([1.0, 0.85, 0.7, 0.5])
    x = pieced(jl.Model(lambda x, a=a: a * x - x**3, lambda x: 0.5, 0.4) for a in depths)
    windows = jl.fit_windows(x, 0.1, window=60_000, step=60_000)
    np.testing.assert_allclose(windows.rate, 2 * depths, rtol=0.15)
    assert (windows.rate_low < windows.rate).all() and (
        windows.rate_high < 1.3 * windows.rate
    ).all()
    np.testing.assert_array_equal(jl.plot.recovery(windows).lines[0].get_ydata(), windows.rate)
