"""Heavy shocks, on series from a simulator that shares no code with the package."""

import json

import numpy as np
import pytest
from reference import SUBSTEPS, WELLS, codes, coloured, driven, in_wells, noisy, relative_errors
from scipy import stats
from scipy.signal import butter, lfilter, sosfilt

import jaxlangevin as jl
from jaxlangevin._estimate.calibration import _variogram
from jaxlangevin._output.exports import as_json

N, THETA = 40_000, 10.0
TRUE = jl.Model(WELLS.drift, WELLS.diffusion, THETA)


def wandering(rng, steps=50):
    pole = np.exp(-1 / steps)
    return np.exp(lfilter([np.sqrt(1 - pole**2) / 2], [1, -pole], rng.standard_normal(N)) - 0.25)


def shaken(sizes, rng):
    y = coloured(rng, N * SUBSTEPS, THETA * SUBSTEPS, sizes=np.repeat(sizes, SUBSTEPS))
    return in_wells(y)[::SUBSTEPS]


@pytest.fixture(scope="module")
def bursts():
    sizes = wandering(rng := np.random.default_rng(0))
    return (x := shaken(sizes, rng)), sizes, jl.fit(x, 1.0)


def test_a_wandering_strength_no_longer_bends_the_curves(bursts):
    x, _, fit = bursts
    papers = jl.fit(x, 1.0, hidden="ou", shocks="normal")
    assert relative_errors(fit, TRUE, x).max() < 0.12 < 0.2 < relative_errors(papers, TRUE, x).max()
    assert "heavy-tails" in codes(papers) and not codes(fit)
    at = np.quantile(x, np.linspace(0.02, 0.98, 25))
    for (low, high), true in (
        (fit.drift_band(at), TRUE.drift),
        (fit.diffusion_band(at), TRUE.diffusion),
    ):
        assert np.mean((low < true(at)) & (true(at) < high)) > 0.75
        assert np.mean(high - low) < 0.5 * np.abs(true(at)).mean()
    assert [part.kind for part in fit.hidden] == ["ou"]


@pytest.mark.slow
def test_the_summary_says_how_heavy_how_strong_and_how_slow(bursts):
    table = json.loads(json.dumps(as_json(fit := bursts[2]), allow_nan=False))["shocks"]
    (wander,) = table["wanders"]
    assert (wander["time"], wander["log_sd"]) == pytest.approx((50, 0.43), rel=0.25)
    words = " ".join(str(fit).split())
    assert f"{table['degrees_of_freedom']:.3g} degrees of freedom" in words
    assert f"factor of {np.exp(wander['log_sd']):.2f} over times of {wander['time']:.3g}" in words


@pytest.mark.slow
def test_states_give_the_strength_and_normal_residuals(bursts, bistable_fit, bistable_series):
    x, sizes, fit = bursts
    states = fit.states(x)
    assert np.corrcoef(np.log(states.strength[2:]), np.log(sizes[2:]))[0, 1] > 0.75
    assert np.nanmean(states.strength**2) == pytest.approx(1, rel=0.15)
    assert stats.kstest(states.residuals[2:], "norm").statistic < 0.01
    assert set(bistable_fit.states(bistable_series[:500]).strength[2:]) == {1.0}


def test_the_density_of_a_sample_sums_to_one(bursts):
    x, _, fit = bursts
    past = x[:200]
    ends = past[-1] + np.sinh(np.linspace(-6, 6, 161)) / 200
    tracks = fit.states([np.r_[past, end] for end in ends]).log_density
    assert np.trapezoid(np.exp(tracks[200::202]), ends) == pytest.approx(1, abs=0.02)


def test_a_simulation_has_the_tails_and_the_variance(bursts):
    x, _, fit = bursts
    path, y = fit.model.simulate(8000, 1.0, paths=32, hidden=True)
    assert y.var() == pytest.approx(0.5, rel=0.08)
    assert stats.ks_2samp(np.diff(path, 2).ravel(), np.diff(x, 2)).statistic < 0.02
    assert stats.kurtosis(np.diff(path, 2), axis=None) > 2.5
    assert max(fit.validate(x).distances.values()) < 0.1


@pytest.mark.slow
def test_forecasts_widen_with_the_strength(bursts):
    x, _, fit = bursts
    states = fit.states(x)
    for now in (np.nanargmin(states.strength), np.nanargmax(states.strength[300:]) + 300):
        low, high = fit.forecast(x[:now], 1, paths=4000).quantiles([0.05, 0.95])[:, 0]
        ends = fit.states([np.r_[x[now - 300 : now], end] for end in (low, high)]).residuals
        assert ends[[300, -1]] == pytest.approx([-1.645, 1.645], abs=0.2)


def test_a_saved_fit_keeps_its_shocks(bursts, tmp_path):
    x, _, fit = bursts
    fit.save(tmp_path / "fit.npz")
    loaded = jl.load(tmp_path / "fit.npz")
    assert str(loaded) == str(fit)
    np.testing.assert_array_equal(loaded.drift_band([0.3, 1]), fit.drift_band([0.3, 1]))
    np.testing.assert_array_equal(loaded.states(x).log_density, fit.states(x).log_density)


def test_ties_are_not_rewarded(bursts):
    x, _, fit = bursts
    held = np.repeat(np.round(x[::50], 2), 50)
    assert np.nanmax(fit.states(held).log_density) < -np.log(0.01)


@pytest.mark.slow
def test_students_shocks_and_gaps():
    rng = np.random.default_rng(1)
    x = shaken(np.sqrt(2 / rng.chisquare(4, N)), rng)
    fit = jl.fit(np.where(np.arange(N) % 3000 < np.arange(N) // 3000, np.nan, x), 1.0)
    assert relative_errors(fit, TRUE, x).max() < 0.12
    assert 4 < as_json(fit)["shocks"]["degrees_of_freedom"] < 6.5
    assert not codes(fit)


@pytest.mark.slow
def test_the_sensors_noise_does_not_wander(bursts):
    x = bursts[0]
    fit = jl.fit(noisy(x, 0.01), 1.0, hidden="ou")
    assert fit.details["kalman_samples"] and fit.details["shocks"] == "heavy"
    assert fit.noise_sd == pytest.approx(0.01 * x.std(), rel=0.04)
    assert relative_errors(fit, bursts[2].model, x).max() < 0.08


@pytest.mark.slow
def test_a_system_that_relaxes_faster_when_agitated_is_still_simulated_right():
    """It is outside the model, whose likeliest drift is that of the quiet stretches."""
    rng, x = np.random.default_rng(2), np.zeros(N)
    pace = wandering(rng, 100) ** 2 / 50
    for i, kick in enumerate(rng.standard_normal(N - 1) * np.sqrt(-np.expm1(-2 * pace[1:])), 1):
        x[i] = np.exp(-pace[i]) * x[i - 1] + kick
    fit = jl.fit(x, 1.0, hidden="ou")
    assert "calibrated" in codes(fit)
    likeliest = jl.fit(x, 1.0, hidden="ou", calibrate=False)
    assert "calibrated" not in codes(likeliest)
    assert likeliest.simulate(8000, paths=32).var() > 1.3 * x.var()
    paths = fit.simulate(8000, paths=32)
    assert paths.var() == pytest.approx(x.var(), rel=0.3)
    assert stats.ks_2samp(paths.ravel(), x).statistic < 0.06


@pytest.mark.slow
def test_normal_shocks_stay_unless_heavy_ones_are_asked_for(bistable_fit):
    assert bistable_fit.details["shocks"] == "normal" and "shocks" not in str(bistable_fit)
    x = shaken(np.ones(N), np.random.default_rng(3))
    fit = jl.fit(x, 1.0, shocks="heavy")
    assert "nearly normal tails" in str(fit) and "a steady" in " ".join(str(fit).split())
    assert relative_errors(fit, jl.fit(x, 1.0).model, x).max() < 0.02


def test_ringing_is_not_taken_for_a_wandering_strength():
    """Under one OU noise its residuals are correlated, and so are their squares."""
    x = driven(N, [(0.01, 5, np.inf), (0.99, 40, 6)])[::SUBSTEPS]
    fit = jl.fit(x, 1.0, kalman=False)
    assert fit.details["shocks"] == "normal"
    assert fit.hidden[-1].period == pytest.approx(6, rel=0.03)


def test_refusals(bistable_series, bistable_moments):
    with pytest.raises(jl.InputError, match=r"shocks.*heavy"):
        jl.fit(bistable_series, 0.1, shocks="student")
    with pytest.raises(jl.InputError, match="need the samples"):
        jl.fit(bistable_moments, shocks="heavy")
    with pytest.raises(jl.InputError, match="only normal `shocks`"):
        jl.fit_windows(bistable_series, 0.1, window=50_000, shocks="heavy")


@pytest.mark.slow
def test_a_filter_without_a_floor_fakes_no_heavy_shocks(bistable_series):
    x = sosfilt(butter(6, 0.4, output="sos"), bistable_series[:60_000])[500:]
    for shocks in ("auto", "heavy"):
        fit = jl.fit(x, 0.1, max_frequency=1.4, shocks=shocks)
        assert fit.details["shocks"] == shocks.replace("auto", "normal")
        assert fit.drift(1.5) == pytest.approx(1.5 - 1.5**3, rel=0.25)


def test_the_calibration_reads_uneven_samples_at_their_true_lags():
    """A random walk's increments have the variance of their time, however it was sampled."""
    rng = np.random.default_rng(0)
    spans = rng.exponential(size=(2, 30_000))
    walks = np.cumsum(rng.standard_normal(spans.shape) * spans**0.5, axis=1)
    walks[1] += 1e4
    series = jl.Series([*walks], times=[*np.cumsum(spans, axis=1)])
    lags, variances = _variogram(series)
    assert lags[:5].tolist() == [1, 2, 4, 8, 16]
    assert variances[:5] == pytest.approx(lags[:5] * series.dt, rel=0.08)
