"""`mirror`, `measurement-noise` and `coarse-sampling` are raised in the tests of those subjects."""

import numpy as np
import pytest
from reference import codes, linear_model, messages
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._analysis.findings import Finding

N = 100_000


def kicks(seed=0):
    return np.random.default_rng(seed).standard_normal(N)


def through(*poles, driven_by=None):
    return lfilter([1], np.poly(poles).real, kicks() if driven_by is None else driven_by)


def message(x, code, shocks="normal"):
    """Of the paper's model, which takes no part of the fault for its own."""
    fit = jl.fit(x, 1.0, kalman=False, hidden="ou", shocks=shocks)
    assert np.isfinite([fit.theta, fit.drift(0.0), fit.diffusion(0.0)]).all()
    assert code in codes(fit)
    return messages(fit)[code]


def test_white_noise_gives_its_intensity():
    x = jl.Model(lambda x: -x / 20, lambda x: 3.0, 0).simulate(N, 1.0)
    text = message(x, "white-noise")
    assert float(text.split("here about ")[1].split()[0]) == pytest.approx(3, rel=0.05)
    assert 'hidden="white"' in text and "markov" not in text
    low, high = map(float, text.split("95%: ")[1].split(")")[0].split(" to "))
    assert 2.85 < low < high < 3.15
    assert "not resolved" in str(jl.fit(x, 1.0))


def test_independent_samples_are_white_noise():
    assert "not resolved" in message(kicks(), "white-noise")


def test_oscillation():
    pole = 0.98 * np.exp(0.1j)
    lag = message(through(pole, pole.conjugate()), "oscillation").split("at lag ")[1].split(",")[0]
    assert float(lag) == pytest.approx(2 * np.pi / 0.1, rel=0.1)


def test_long_memory():
    fast, slow = through(0.7, 0.9), through(0.9, 0.998, driven_by=kicks(1))
    assert "outlasts" in message(fast / fast.std() + 0.6 * slow / slow.std(), "long-memory")


def test_changing_strength_is_non_stationary():
    x = through(0.7, 0.95, driven_by=kicks() * np.linspace(1, 1.6, N))
    assert "stronger" in message(x, "non-stationary")


@pytest.mark.slow
def test_a_trend_is_non_stationary():
    x = through(0.7, 0.95)
    assert "mean moves" in message(x + np.linspace(0, 6 * x.std(), N), "non-stationary")


def test_heavy_tails_also_from_moments_alone():
    x = through(0.7, 0.95, driven_by=np.random.default_rng(0).laplace(size=N))
    kurtosis = message(x, "heavy-tails").split("kurtosis of ")[1].split(",")[0]
    assert float(kurtosis) == pytest.approx(6, abs=0.5)
    assert "heavy-tails" in codes(jl.fit(jl.compute_moments(x, 1.0)))


def test_spikes_are_counted(bistable_series):
    x = bistable_series.copy()
    x[[1000, 50_000, 150_000]] += 0.8
    assert all("In 3 place" in message(x, "outliers", shocks) for shocks in ("normal", "auto"))


def test_an_undeclared_code_is_left_out_and_reported(bistable_series, bistable_fit):
    x = bistable_series.copy()
    x[::5000] = -9999
    assert "40 sample" in message(x, "outliers", "auto")
    assert jl.fit(x, 0.1).theta == pytest.approx(bistable_fit.theta, rel=0.01)


def test_a_code_does_not_hide_spikes(bistable_series):
    x = bistable_series.copy()
    x[[1000, 50_000, 150_000]] += 0.8
    spiked = codes(jl.fit(x, 1.0, kalman=False, hidden="ou"))
    x[70_000] = -9999
    text = message(x, "outliers", "auto")
    assert "1 sample" in text and "In 3 place" in text
    assert codes(jl.fit(x, 1.0, kalman=False, hidden="ou")) == spiked


def test_a_further_finding_changes_no_number(monkeypatch):
    x = jl.examples.multiplicative.simulate(30_000, 0.25)
    before = jl.fit(x, 0.25, kalman=False)
    monkeypatch.setattr(
        "jaxlangevin._default.one_variable.series_findings", lambda *_: [Finding("new", "Seen.")]
    )
    after = jl.fit(x, 0.25, kalman=False)
    assert codes(after) == codes(before) | {"new"}
    assert (after.theta, after.theta_interval()) == (before.theta, before.theta_interval())
    assert before.theta == pytest.approx(5, rel=0.15)


def test_a_filter_leaves_correlated_residuals():
    assert "correlated" in message(through(0.6, 0.7, 0.95), "correlated-residuals")


@pytest.mark.slow
def test_coarse_rounding():
    x = through(0.9, 0.99)
    assert "equal the one before" in message(np.round(5 * x / x.std()), "rounded")


@pytest.mark.parametrize(("relaxation", "samples"), [(10, 500), (2000, 20_000)])
def test_few_data(relaxation, samples):
    assert "longer record" in message(
        linear_model(relaxation, 4.0).simulate(samples, 1.0), "few-data"
    )


def test_not_converged(bistable_moments, monkeypatch):
    monkeypatch.setattr("jaxlangevin._solve.batches.ROUND", 1)
    assert "not-converged" in codes(jl.fit(bistable_moments))
