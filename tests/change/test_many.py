import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._cli import main
from jaxlangevin._estimate.population import _random_effects

OPTIONS = {"drift": "-k*x", "diffusion": "constant", "hidden": "white", "noise": False}


@pytest.fixture(scope="module")
def tracks():
    """Exact samples of OU processes. Their rates have the mean 1 and the spread 0.2."""
    rng = np.random.default_rng(0)
    rates = 1 + 0.2 * rng.standard_normal(400)
    pairs = zip(rates, np.exp(-0.1 * rates), rng.integers(60, 128, 400), strict=True)
    return rates, [
        lfilter([np.sqrt((1 - a**2) / (2 * k))], [1, -a], rng.standard_normal(n + 100))[100:]
        for k, a, n in pairs
    ]


@pytest.fixture(scope="module")
def many(tracks):
    return jl.fit_many(
        [*tracks[1], np.full(9, np.nan), np.ones(80), tracks[1][0][:6]], 0.1, **OPTIONS
    )


def test_random_effects_are_those_of_the_restricted_likelihood():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.2, 1, 50)
    values = 3 + np.hypot(errors, 0.7) * rng.standard_normal(50)

    def cost(variance):
        weights = 1 / (errors**2 + variance)
        squares = weights @ (values - np.average(values, weights=weights)) ** 2
        return squares - np.log(weights).sum() + np.log(weights.sum())

    variance = minimize_scalar(cost, bounds=(0, 5)).x
    found = _random_effects((values / errors**2)[:, None], errors[:, None, None] ** -2)
    assert found.spread[0] ** 2 == pytest.approx(variance, rel=1e-2)
    assert found.mean[0] == pytest.approx(
        np.average(values, weights=1 / (errors**2 + variance)), 1e-4
    )


def test_each_track_has_the_rate_of_its_own_regression(tracks, many):
    slopes = np.array([x[1:-1] @ x[2:] / (x[1:-1] @ x[1:-1]) for x in tracks[1]])
    k = many.parameters["k"]
    assert np.all(np.abs(k.value[:400] + 10 * np.log(slopes)) < 0.15 * k.error[:400])
    low, high = (end[:400] for end in k.interval())
    assert 0.9 < np.mean((low < tracks[0]) & (tracks[0] < high)) < 0.99
    assert many.status[400:].tolist() == ["no-data", "constant", "too-few-samples"]
    assert np.isnan(k.value[400:]).all()


def test_the_pooled_rate_lacks_the_bias_of_short_tracks(tracks, many):
    pooled = many.pooled("k")
    assert np.nanmean(many.parameters["k"].value) > 1.15
    assert pooled.value == pytest.approx(tracks[0].mean(), abs=0.06) and pooled.error < 0.035
    assert pooled.spread == pytest.approx(0.2, abs=0.12)
    with pytest.raises(jl.InputError, match="there are: "):
        many.pooled("q")


def test_it_is_saved_whole(many, tmp_path):
    many.save(tmp_path / "many.npz")
    loaded = jl.load(tmp_path / "many.npz")
    pd.testing.assert_frame_equal(loaded.to_pandas(), many.to_pandas())
    assert str(loaded) == str(many) and loaded.to_xarray().k.dims == ("record",)


def test_the_command_fits_each_track(tracks, many, tmp_path, capsys):
    rows = [pd.DataFrame({"cell": k, "x": x}) for k, x in enumerate(tracks[1])]
    pd.concat(rows).to_csv(tmp_path / "cells.csv", index=False)
    words = "--column x --tracks cell --dt 0.1 --each --json --hidden white --no-noise"
    formulas = "--drift", "-k*x", "--diffusion", "constant", "--out", f"{tmp_path}/out"
    assert main(["fit", f"{tmp_path}/cells.csv", *words.split(), *formulas]) == 0
    pooled = json.loads(capsys.readouterr().out)["pooled"]["k"]
    assert pooled["value"] == pytest.approx(many.pooled("k").value, abs=0.005)
    table = pd.read_csv(tmp_path / "out/parameters.csv")
    assert_allclose(table.k, many.parameters["k"].value[:400], atol=0.1)
    assert main(["simulate", f"{tmp_path}/out/fit.npz"]) == 2
    assert "no curves" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"kalman": False}, {"shocks": "heavy"}, {"method": "direct"}])
def test_an_option_that_it_cannot_keep_is_refused(tracks, options):
    with pytest.raises(jl.InputError, match=next(iter(options))):
        jl.fit_many(tracks[1], 0.1, **options)


@pytest.mark.exact
def test_noisy_records_under_a_coloured_noise(simulated):
    records = simulated(lambda x, t: x - x**3, lambda t: 1, lambda t: 1, (16, 2000), 0.1)
    records += 0.04 * np.random.default_rng(0).standard_normal(records.shape)
    many = jl.fit_many(records, 0.1, drift="a*x - b*x^3", hidden="ou")
    assert_allclose([many.pooled(name).value for name in ("a", "b", "theta")], 1, atol=0.1)
    assert_allclose(many.noise_sd, 0.04, rtol=0.15)
    assert many.verdict.trusted


@pytest.mark.exact
def test_each_record_may_have_a_level_of_its_own(simulated):
    levels = np.linspace(-3, 7, 12)
    records = simulated(lambda x, t: -x, lambda t: 0.2, lambda t: 1, (12, 1500), 0.1)
    options = {"drift": "-k*(x - c)", "hidden": "ou", "theta_start": 0.2}
    many = jl.fit_many(records + levels[:, None], 0.1, **options)
    assert_allclose(many.parameters["c"].value, levels, atol=0.15)
    pooled = many.pooled("c")
    assert_allclose([pooled.value, pooled.spread], [2, levels.std(ddof=1)], atol=0.1)
    assert many.pooled("k").value == pytest.approx(1, abs=0.12)


def test_a_formula_in_time_and_a_forcing_is_a_regression_under_white_noise(tmp_path):
    """The ramp pushes, and the wind pushes by its square."""
    rng, t = np.random.default_rng(0), 0.05 * np.arange(3000)
    wind = np.sin(t / 2) + np.sin(t / 3.3)
    pushes = np.c_[t, wind**2]
    pushes = np.vstack([pushes[:1], (pushes[1:] + pushes[:-1]) / 2])
    keep = np.exp(-0.05)
    x = lfilter([1], [1, -keep], (1 - keep) * pushes @ [0.02, 1.5] + 0.2 * rng.normal(size=3000))
    options = OPTIONS | {"drift": "-k*x + r*t + g*wind^2", "forcing": {"wind": wind}}
    fit = jl.fit(x, 0.05, **options)
    columns = np.c_[x[1:-1], pushes[2:]]
    (slope, *gains), (square,), *_ = np.linalg.lstsq(columns, x[2:], rcond=None)
    wanted = -np.log(slope) / 0.05 * np.r_[1, np.divide(gains, 1 - slope)]
    assert_allclose([fit.parameters[name].value for name in "krg"], wanted, rtol=0.01)
    error = np.sqrt(square / 3000 * np.linalg.inv(columns.T @ columns)[0, 0]) / slope / 0.05
    assert np.ptp(fit.parameters["k"].interval()) == pytest.approx(3.92 * error, rel=0.1)
    fit.save(tmp_path / "fit.npz")
    assert str(jl.load(tmp_path / "fit.npz")) == str(fit) and "rests on the formula" in fit.verdict
    with pytest.raises(jl.InputError, match="cannot hold"):
        jl.fit_windows(x, 0.05, window=1000, **options)


@pytest.mark.exact
def test_a_date_is_bounded_only_where_the_data_bound_it(simulated):
    def interval(date):
        drift = lambda x, t: 1 - t / date - (x + 1) ** 2  # noqa: E731
        (x,) = simulated(drift, lambda t: 0.2, lambda t: 0.35, (1, 3000), 0.1)
        formula = "m*(1 - t/tc) - a*(x - c)^2"
        return jl.fit(x, 0.1, drift=formula, theta_start=0.2).parameters["tc"].interval()

    low, high = interval(360)
    assert 300 < low < 360 < high < 2 * 360
    assert np.isinf(interval(np.inf)).any()
