import dataclasses

import numpy as np
import pytest
from reference import codes, linear_model, noisy, relative_errors

import jaxlangevin as jl

BISTABLE = jl.examples.bistable


@pytest.fixture(scope="module")
def record():
    """The true X and Y, and a noisy measurement with gaps."""
    x, y = BISTABLE.simulate(100_000, 0.1, seed=6, hidden=True)
    measured = noisy(x, 0.03)
    measured[np.random.default_rng(1).random(len(x)) < 0.01] = measured[5000:5400] = np.nan
    return x, y, measured


@pytest.fixture(scope="module")
def fit(record):
    return jl.fit(record[2], 0.1)


def test_kalman_stage_mends_what_noise_does_to_the_moments(record, fit):
    x, _, measured = record
    assert (fit.scheme, codes(fit)) == ("continuous", {"measurement-noise"})
    assert fit.noise_sd == pytest.approx(0.03 * x.std(), rel=0.02)
    assert relative_errors(fit, BISTABLE, x).max() < 0.08
    rough = jl.fit(measured, 0.1, kalman=False)
    assert relative_errors(rough, BISTABLE, x)[1:].min() > 0.08
    assert "only roughly" in rough.findings[0].message


@pytest.mark.slow
def test_forced_kalman_stage_agrees_with_the_moments_on_clean_data(bistable_series, bistable_fit):
    refined = jl.fit(bistable_series, 0.1, kalman=True)
    assert refined.details["kalman_samples"] > 199_000
    np.testing.assert_allclose(refined.theta_interval(), bistable_fit.theta_interval(), rtol=0.015)


@pytest.mark.slow
def test_coarse_sampling():
    x = BISTABLE.simulate(100_000, 0.5, seed=7)
    fit = jl.fit(x, 0.5)
    assert (codes(fit), fit.noise_sd, len(fit.hidden)) == ({"coarse-sampling"}, 0, 1)
    assert relative_errors(fit, BISTABLE, x).max() < 0.06
    assert relative_errors(jl.fit(x, 0.5, kalman=False, hidden="ou"), BISTABLE, x).max() > 0.09


@pytest.mark.slow
def test_states_and_forecasts_of_coarse_samples_use_the_filter_that_was_fitted(tmp_path):
    x = BISTABLE.simulate(30_000, 1.0, seed=7)
    jl.fit(x, 1.0, hidden="ou").save(tmp_path / "fit.npz")
    fit = jl.load(tmp_path / "fit.npz")
    states = fit.states(x)
    assert np.nanstd(states.residuals) == pytest.approx(1, abs=0.01)
    assert abs(np.nanmean(states.residuals[1:] * states.residuals[:-1])) < 0.02
    np.testing.assert_array_equal(x > states.predicted, states.residuals > 0)
    # A prediction knows nothing of its own sample.
    assert fit.states(np.r_[x[:500], 0.0]).predicted[-1] == pytest.approx(states.predicted[500])
    median = np.median(fit.forecast(x[:500], 1, paths=4000).ensemble)
    assert median == pytest.approx(states.predicted[500], abs=0.03)
    # A file that does not name its filter, as the first release's do not.
    unnamed = dataclasses.replace(fit, details={}).states(x).residuals
    assert np.nanstd(unnamed - states.residuals) < 0.05


def test_a_trace_of_noise_needs_no_kalman_stage(bistable_series):
    fit = jl.fit(noisy(bistable_series, 0.0015), 0.1)
    assert (codes(fit), fit.details["kalman_samples"]) == ({"measurement-noise"}, 0)
    assert "intervals allow for it" in fit.findings[0].message
    low, high = fit.theta_interval()
    assert low < 1 < high < 1.2 * low


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-2, 2), (-1.1, 1.1)])
def test_many_gaps_call_for_the_kalman_stage(bistable_series, bounds):
    x = np.where(np.random.default_rng(0).random(60_000) < 0.3, np.nan, bistable_series[:60_000])
    fit, rough = (jl.fit(x, 0.1, bounds=bounds, kalman=kalman) for kalman in (None, False))
    assert fit.details["kalman_samples"] > 20_000
    assert fit.theta == pytest.approx(1, rel=0.12)
    assert np.ptp(fit.theta_interval()) < np.ptp(rough.theta_interval()) / 2


def test_tight_bounds_alone_do_not(bistable_series):
    assert jl.fit(bistable_series, 0.1, bounds=(0, 1.1)).details["kalman_samples"] == 0


@pytest.mark.slow
def test_noise_that_drowns_many_steps():
    x = linear_model(4.0, 0.5).simulate(150_000, 0.005, seed=8)
    fit = jl.fit(noisy(x, 0.05), 0.005)
    assert fit.theta == pytest.approx(0.5, rel=0.25)
    assert fit.noise_sd == pytest.approx(0.05 * x.std(), rel=0.01)
    # The filter remembers hundreds of samples here, and where a series begins must leave no seams.
    whole, later = (fit.states(noisy(x, 0.05)[first:30_000]) for first in (0, 100))
    np.testing.assert_allclose(whole.y[3000:], later.y[2900:], atol=1e-3)
    np.testing.assert_allclose(whole.residuals[3000:], later.residuals[2900:], atol=1e-3)


@pytest.mark.slow
def test_the_slow_basin_is_found_under_much_noise():
    fit = jl.fit(noisy(jl.examples.multiplicative.simulate(60_000, 0.1), 0.2), 0.1)
    low, high = fit.theta_interval()
    assert 4 < low < 5 < high < 6.5


def test_states(record, fit):
    x, y, measured = record
    states = fit.states(measured)
    np.testing.assert_array_equal(np.isnan(states.x), np.isnan(measured))
    assert np.nanstd(states.x - x) < 0.7 * fit.noise_sd
    assert np.nanstd(states.y - y) < 0.3 * y.std()
    assert np.nanstd(states.residuals) == pytest.approx(1, abs=0.01)
    assert abs(np.nanmean(states.residuals[1:] * states.residuals[:-1])) < 0.015
    np.testing.assert_allclose(
        fit.states([measured[:300], measured[300:]]).x[:250], states.x[:250], atol=1e-6
    )


def test_states_of_euler_steps_are_the_hidden_noise():
    x, y = BISTABLE.simulate(100_000, 0.1, scheme="euler", hidden=True)
    states = jl.fit(x, 0.1).states(x)
    np.testing.assert_allclose(states.x, x, atol=1e-9)
    assert np.std(states.y - y) < 0.05 * y.std()


def test_an_euler_fit_with_a_stride_takes_its_own_data():
    steps = BISTABLE.simulate(50_000, 0.1, scheme="euler")
    x = np.interp(np.arange(99_999) / 2, np.arange(50_000), steps)
    fit = jl.fit(x, 0.05, stride=2)
    assert (fit.scheme, fit.dt) == ("euler", 0.1)
    for data in (x, jl.Series(x, 0.05)):
        states = fit.states(data)
        np.testing.assert_array_equal(states.y[::2], fit.states(steps, 0.1).y)
        assert np.isnan(states.y[1::2]).all()
    assert np.nanstd(states.residuals) == pytest.approx(1, abs=0.01)
    for first in (0, 1):  # either way it starts from the last sample
        forecast = fit.forecast(x[first:2001], 3)
        np.testing.assert_allclose(forecast.times, [0.1, 0.2, 0.3])
        assert forecast.ensemble[:, 0].mean() == pytest.approx(states.predicted[2002], abs=0.003)
    with pytest.raises(jl.InputError, match="own step"):
        fit.states(x, 0.03)


@pytest.mark.exact
def test_forecasts_are_calibrated(record, fit):
    measured, inside = record[2], []
    for end in range(6000, 96_000, 600):
        low, high = fit.forecast(measured[end - 300 : end], 10, paths=200, seed=end).quantiles(
            [0.1, 0.9]
        )
        future = measured[end : end + 10]
        inside.append(np.where(np.isnan(future), np.nan, (low < future) & (future < high)))
    np.testing.assert_allclose(np.nanmean(inside, axis=0)[[0, 9]], 0.8, atol=0.09)


def test_forecast_starts_from_the_last_valid_sample(record, fit):
    past = record[2][:4000]
    forecast = fit.forecast(np.r_[past, np.full(500, np.nan)], 3, paths=200)
    np.testing.assert_allclose(forecast.times, [0.1, 0.2, 0.3])
    np.testing.assert_allclose(forecast.ensemble, fit.forecast(past, 3, paths=200).ensemble)
    predicted = fit.states(record[2][:4001]).predicted[-1]
    assert forecast.ensemble[:, 0].mean() == pytest.approx(predicted, abs=0.02)
