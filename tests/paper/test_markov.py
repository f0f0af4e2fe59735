import numpy as np
import pytest
from reference import messages

import jaxlangevin as jl


def exact_ou(n, dt, seed):
    """Samples of dX = −X dt + sqrt(2) dW, drawn without the package."""
    from scipy.signal import lfilter

    kicks = np.random.default_rng(seed).standard_normal(n + 1000) * np.sqrt(1 - np.exp(-2 * dt))
    return lfilter([1], [1, -np.exp(-dt)], kicks)[1000:]


def markov(x, dt, **options):
    return jl.fit(x, dt, method="markov", **options)


OU = jl.Model(lambda x: -x, lambda x: 2 + 0 * x, 0)


def test_white_noise_ou_within_four_percent(curve_errors):
    x = exact_ou(2_000_000, 0.02, 0)
    fit = markov(x, 0.02)
    assert max(curve_errors(fit, OU, x)) < 0.04
    assert (fit.theta, fit.findings) == (0, ())
    assert fit.model.simulate(500_000, 0.02).var() == pytest.approx(1, rel=0.08)


def test_extrapolation_removes_the_bias_of_a_long_step(curve_errors):
    x = exact_ou(1_000_000, 0.12, 1)
    one, three = markov(x, 0.12), markov(x, 0.12, steps=3)
    assert curve_errors(one, OU, x)[1] > 0.1
    assert [finding.code for finding in one.findings] == ["coarse-sampling"]
    assert max(curve_errors(three, OU, x)) < 0.04
    assert three.findings == ()


def test_bin_values_are_the_conditional_moments_within_tracks():
    tracks = exact_ou(100_000, 0.05, 2).reshape(-1, 50).copy()
    tracks[::3, 20] = np.nan
    fit = markov(list(tracks), 0.05, bins=[-1, 0, 1])
    start, move = tracks[:, :-1], np.diff(tracks)
    here = (start >= 0) & (start <= 1) & ~np.isnan(move)
    centre = start[here].mean()
    assert fit.details["centres"][1] == pytest.approx(centre)
    assert fit.drift(centre) == pytest.approx(move[here].mean() / 0.05)
    assert fit.diffusion(centre) == pytest.approx(move[here].var() / 0.05)


@pytest.mark.parametrize("steps", [1, 4])
def test_standard_errors_match_the_scatter_over_seeds(steps):
    scores = []
    for seed in range(25):
        fit = markov(exact_ou(30_000, 0.005, seed), 0.005, steps=steps, bounds=(-1.5, 1.5), bins=12)
        x, errors = fit.details["centres"], fit.details
        drift = (fit.drift(x) + x) / errors["drift_errors"]
        scores.append([drift, (fit.diffusion(x) - 2) / errors["diffusion_errors"]])
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=(0, 2))), 1, atol=0.15)
    low, high = fit.drift_band(x)
    np.testing.assert_allclose(high - low, 2 * 1.959964 * errors["drift_errors"], rtol=1e-6)
    assert fit.drift_band(5.0) == (-np.inf, np.inf)
    assert fit.diffusion_band(5.0) == (0, np.inf)


def test_correlated_increments_are_reported(short):
    noisy = exact_ou(100_000, 0.01, 3) + 0.1 * np.random.default_rng(0).standard_normal(100_000)
    for x, cause in ((short, "has memory"), (noisy, "measurement noise")):
        message = messages(markov(x, 0.1))["correlated-residuals"]
        assert cause in message and "white noise does not hold" in message


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (exact_ou(300, 0.1, 0), {}, "too short"),
        (np.arange(5000.0), {}, "not all alike"),
        (np.ones(5000), {}, "constant"),
        (exact_ou(5000, 0.1, 0), {"steps": 11}, "from 1 to 10"),
        (exact_ou(5000, 0.1, 0), {"scheme": "euler"}, "no `scheme`"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(jl.InputError, match=message):
        markov(data, 0.1, **options)
