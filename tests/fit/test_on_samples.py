"""Uneven times and very short tracks, which only the Kalman filter can fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import (
    SUBSTEPS,
    WELLS,
    codes,
    coloured,
    driven_paths,
    in_wells,
    relative_errors,
    smoothed,
)

import jaxlangevin as jl
from jaxlangevin._costs.kalman import Stepping, System
from jaxlangevin._model.noise import OrnsteinUhlenbeck
from jaxlangevin._model.sensor import Sensor

THETA, LINE = 0.5, np.linspace(-0.6, 0.6, 7)
PLAIN = {"hidden": "ou", "noise": False, "shocks": "normal"}


def paths(samples, count, dt):
    return driven_paths(lambda x, t: -0.7 * x, lambda x: 1 + 0 * x, THETA, samples, count, 1, 1, dt)


@pytest.fixture(scope="module")
def uneven():
    rng, fine = np.random.default_rng(0), paths(5000, 16, 0.02)
    picks = [np.flatnonzero(rng.random(5000) < 0.2) for _ in fine]
    return jl.Series(
        [x[k] for x, k in zip(fine, picks, strict=True)], times=[0.02 * k for k in picks]
    )


@pytest.fixture(scope="module")
def wells():
    """A path, and samples of it at random times."""
    rng = np.random.default_rng(1)
    path = in_wells(coloured(rng, 16_000 * SUBSTEPS, 10 * SUBSTEPS))
    picks = np.cumsum(rng.integers(SUBSTEPS // 2, 3 * SUBSTEPS, 8000))
    return path, jl.Series(path[picks], times=picks / SUBSTEPS)


@pytest.fixture(scope="module")
def fit(wells):
    return jl.fit(wells[1])


def test_times_are_kept():
    t = np.array([5, 5.5, 7.25, 7.5, 9.0])
    series = pickle.loads(pickle.dumps(jl.Series([1, 2, np.nan, 3, 4], times=t)))
    assert series.uneven and series.dt == 1.5
    assert_array_equal(series.times, t - 5)
    stamps = jl.Series([1, 2, 3, 4, 5], times=pd.Timestamp(2024, 1, 1) + pd.to_timedelta(t, "min"))
    assert_array_equal(stamps.times, jl.Series([1, 2, 3, 4, 5], times=t, time_unit="min").times)
    on_grid = jl.Series(np.arange(30.0), times=np.delete(np.arange(31), 7) / 4)
    assert (on_grid.uneven, on_grid.dt, on_grid.gaps) == (False, 0.25, 1)


def test_a_file_is_told_of_uneven(tmp_path):
    t = np.random.default_rng(0).gamma(3, size=50).cumsum().round(2)
    np.savetxt(path := tmp_path / "a.csv", np.c_[t, np.sin(t)], header="Age (ka BP) v")
    with pytest.raises(jl.InputError, match=r"uneven=True \(--uneven\)") as refusal:
        jl.read(path)
    assert "resampl" not in str(refusal.value)
    series = jl.read(path, uneven=True)
    assert_allclose(series.times, t[-1] - t[::-1])
    assert_array_equal(series.values, np.sin(t)[::-1])


def test_the_default_fits_uneven_times(wells, fit):
    low, high = fit.theta_interval(0.99)
    assert low < 10 < high < 2 * low
    assert relative_errors(fit, jl.Model(WELLS.drift, WELLS.diffusion, 10.0), wells[0]).max() < 0.2
    assert (fit.details["shocks"], [part.kind for part in fit.hidden]) == ("normal", ["ou"])
    assert "uneven" in str(fit)


@pytest.mark.slow
def test_each_step_has_its_own_length_in_the_fit_and_all_that_follows(uneven):
    fit = jl.fit(uneven, **PLAIN, theta_start=0.3)
    low, high = fit.theta_interval(0.99)
    assert low < THETA < high < 2 * low
    assert_allclose(fit.intensity(LINE), THETA, rtol=0.25)
    assert np.nanstd(fit.states(uneven).residuals) == pytest.approx(1, abs=0.03)
    assert abs(fit.forecast(uneven, 2).ensemble[:, 0].mean() - uneven.values[-1]) < 0.15
    assert max(fit.validate(uneven).distances.values()) < 0.08


def test_the_likelihood_is_that_of_the_linear_system_at_those_times(uneven, x64):
    class Linear:
        drift, diffusion = staticmethod(lambda x: -0.7 * x), staticmethod(lambda x: 1 + 0 * x)

    x, t = uneven.values[:40], uneven.times[:40]
    system = System(Linear, OrnsteinUhlenbeck(np.log(THETA)), Sensor(0.0), 1.0, False, 0.7)
    found = smoothed(system, x, Stepping(4), np.diff(t, prepend=-1)).filtered.residual
    lags = np.abs(np.subtract.outer(t, t))
    covariance = (2 * np.exp(-0.7 * lags) - 0.7 * np.exp(-2 * lags)) / (2 * 0.7 * (4 - 0.7**2))
    assert_allclose(found[1:], np.linalg.solve(np.linalg.cholesky(covariance), x)[1:], atol=0.02)


@pytest.mark.slow
def test_the_default_fits_uneven_times_with_heavy_shocks_and_an_exposure():
    rng, steps = np.random.default_rng(0), 21_000 * SUBSTEPS
    sizes = np.repeat(np.sqrt(2 / rng.chisquare(4, 10_500)), 2 * SUBSTEPS)
    path = in_wells(coloured(rng, steps, 10 * SUBSTEPS, sizes=sizes))
    half = SUBSTEPS // 2
    means = np.convolve(path, np.r_[0.5, np.ones(half - 1), 0.5] / half, "valid")
    picks = np.cumsum(rng.integers(half, 4 * half, 16_000))
    fit = jl.fit(jl.Series(means[picks], times=picks / SUBSTEPS), exposure=half / SUBSTEPS)
    assert (fit.details["shocks"], [part.kind for part in fit.hidden]) == ("heavy", ["ou"])
    assert relative_errors(fit, jl.Model(WELLS.drift, WELLS.diffusion, 10.0), path).max() < 0.15
    assert not codes(fit) and len(fit.stable_states) == 2


def test_tracks_of_six_samples():
    tracks = paths(150, 2000, 0.02)[:, -30::5]
    fit = jl.fit(list(tracks), 0.1, **PLAIN, theta_start=0.3, scheme="continuous")
    assert fit.theta == pytest.approx(THETA, rel=0.15)
    assert_allclose(fit.drift(LINE), -0.7 * LINE, atol=0.2)
    with pytest.raises(jl.InputError, match="too short"):
        jl.fit(list(tracks[:30]), 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: jl.fit(s, max_frequency=1.0), "max_frequency cannot .* no spectrum"),
        (lambda s: jl.fit(s, scheme="euler"), "its steps are even"),
        (lambda s: jl.fit(s, method="markov"), 'method="markov" cannot take uneven'),
        (lambda s: jl.fit_windows(s, window=500), "fit_windows cannot"),
        (jl.compute_moments, "compute_moments cannot"),
        (lambda s: jl.Series([1, 2, 3], times=[0, 2, 2]), "position 2 is not later"),
        (lambda s: jl.Series([1, 2, 3], times=[0, 2]), "3 values, and 2 times"),
    ],
)
def test_refusals(uneven, call, message):
    with pytest.raises(jl.InputError, match=message):
        call(uneven)
