import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import binom, multivariate_normal

import jaxlangevin as jl
from jaxlangevin._cli import main
from jaxlangevin._costs.scores import normal_cost
from jaxlangevin._costs.trend import Dynamics, whitened
from jaxlangevin._estimate.trend import design_of

N = 2000
S = np.linspace(0, 1, N)


@pytest.fixture(scope="module")
def slowing(simulated):
    """The rate falls from 0.3 to 0.075, and the noise grows."""
    size = lambda t: 1 + t / N  # noqa: E731
    return simulated(lambda x, t: -0.3 * 0.25 ** (t / N) * x, lambda t: 0.5, size, (12, N))


@pytest.mark.parametrize(
    "log_theta", [[-1, 0.5, 0.2, 0], [1, 0, 0, 0], [5, 1, 0, 0], [-4, 0, 0, 0]]
)
def test_the_filter_gives_the_dense_likelihood(log_theta, x64):
    """In the second case θ meets the relaxation time at the middle sample."""
    rng = np.random.default_rng(1)
    times, s = np.cumsum(rng.uniform(0.3, 1.7, 31)), np.linspace(-1, 1, 31)
    design = design_of(times, s, [])[0]
    dynamics = Dynamics(*np.array([[-1, -0.7, 0, 0], log_theta, [0.3, 0.4, 0, 0.2]], float), 0.05)
    rates, thetas, intensities = np.exp(np.array(dynamics[:3]) @ design.shapes.T)
    rows, shown = np.zeros((2, 0)), []
    for a, theta, intensity, span in zip(rates, thetas, intensities, design.spans, strict=True):
        matrix = np.array([[-a, np.sqrt(intensity / theta)], [0, -1 / theta]])
        both = np.kron(matrix, np.eye(2)) + np.kron(np.eye(2), matrix)
        stationary = np.linalg.solve(both, [0, 0, 0, -1 / theta]).reshape(2, 2)
        move = expm(matrix * min(span, 1e5))
        rows = np.c_[move @ rows, np.linalg.cholesky(stationary - move @ stationary @ move.T)]
        shown.append(np.pad(rows[0], (0, 62 - rows.shape[1])))
    x, is_seen = rng.normal(size=31), rng.random(31) > 0.2
    covariance = (shown @ np.transpose(shown) + 0.05 * np.eye(31))[is_seen][:, is_seen]
    wanted = -multivariate_normal.logpdf(x[is_seen], cov=covariance)
    found = normal_cost(whitened(dynamics, np.where(is_seen, x, np.nan), design))
    assert found + is_seen.sum() * np.log(2 * np.pi) / 2 == pytest.approx(wanted, rel=1e-7)


def test_a_falling_rate_is_found_beside_a_level_that_bends(slowing):
    trend = jl.fit_trend(slowing + 30 * S**2, 1.0)
    assert np.mean(trend.change.value) == pytest.approx(np.log(0.25), abs=0.3)
    assert np.median(trend.p_value) < 0.01 and np.median(trend.change.error) < 0.5
    t = np.array([200, 1000, 1800])
    truths = {
        "rate": (0.3 * 0.25 ** (t / N), 0.2),
        "theta": (0.5 + 0 * t, 0.25),
        "intensity": (0.5 * (1 + t / N) ** 2, 0.25),
    }
    for name, (true, tolerance) in truths.items():
        low, high = getattr(trend, f"{name}_band")(t)
        assert_allclose(np.median(getattr(trend, name)(t), axis=0), true, rtol=tolerance)
        assert np.mean((low < true) & (true < high)) > 0.8 and np.median(high / low) < 3
    low, high = trend.level_band(t)
    assert np.mean(np.abs((low + high) / 2 - 30 * (t / N) ** 2) < (high - low) / 2) > 0.8
    assert np.median(high - low) < 3 and np.isnan(trend.rate(2 * N)).all()


def test_a_theta_that_passes_the_relaxation_time_is_no_alarm(simulated):
    records = simulated(lambda x, t: -0.2 * x, lambda t: 20 ** (t / N), lambda t: 1, (200, N))
    lag_one = [[np.corrcoef(x[1:], x[:-1])[0, 1] for x in np.split(r, 2)] for r in records]
    assert np.all(np.diff(lag_one) > 0)  # the usual sign alarms in all
    alarms = np.sum(jl.fit_trend(records, 1.0).p_value < 0.05)
    assert alarms <= binom.ppf(0.99, len(records), 0.05)


def test_a_record_gives_the_same_in_other_units_and_among_others(slowing):
    one, many = jl.fit_trend(slowing[0], 1.0), jl.fit_trend(1e3 + slowing[:3] / 100, 60.0)
    assert many.change.value[0] == pytest.approx(one.change.value, abs=1e-3)
    assert_allclose(many.rate(6e4)[0] * 60, one.rate(1e3), rtol=1e-3)
    assert_allclose(many.intensity(6e4)[0] * 60e4, one.intensity(1e3), rtol=1e-3)
    assert one.verdict.trusted and "rate falls, by" in one.verdict and one.q_value == one.p_value
    axes = jl.plot.trend(one)
    assert_allclose(axes[1].lines[0].get_ydata()[0], one.rate(0))
    plt.close("all")


def test_a_sensor_and_gaps_are_allowed_for(slowing):
    rng = np.random.default_rng(2)
    records = np.where(rng.random((12, N)) < 0.2, np.nan, slowing + 0.6 * rng.normal(size=(12, N)))
    trend = jl.fit_trend(records, 1.0, noise=True)
    assert np.median(trend.noise_sd) == pytest.approx(0.6, rel=0.15)
    assert np.median(trend.rate(1000)) == pytest.approx(0.15, rel=0.2)


def test_a_control_takes_the_place_of_the_time(simulated):
    control = lambda t: np.sin(t / 100)  # noqa: E731
    drift = lambda x, t: -0.2 * np.exp(-0.6 * control(t)) * x  # noqa: E731
    records = simulated(drift, lambda t: 0.5, lambda t: 1, (8, N))
    trend = jl.fit_trend(records, 1.0, control=control(np.arange(N)))
    assert_allclose(
        np.median(trend.rate([-1 + 1e-3, 0, 1 - 1e-3]), 0), [0.36, 0.2, 0.11], rtol=0.25
    )


def test_a_season_is_named_until_its_cycle_is_given(slowing):
    x = slowing[0] + 6 * np.sin(2 * np.pi * np.arange(N) / 12) ** 3
    assert "`cycle`" in str(without := jl.fit_trend(x, 1.0)) and not without.verdict.trusted
    given, plain = jl.fit_trend(x, 1.0, cycle=12), jl.fit_trend(slowing[0], 1.0)
    assert given.verdict.trusted and given.change.value == pytest.approx(
        plain.change.value, abs=0.2
    )


def test_a_jump_of_the_level_withholds_the_verdict(slowing):
    trend = jl.fit_trend(slowing[0] + 15 * (S > 0.7), 1.0)
    assert trend.status == "jumps" and "cannot be told" in trend.verdict and np.isnan(trend.q_value)


@pytest.fixture
def field(slowing):
    values = slowing.copy()
    values[0], values[1, 50:], values[2] = np.nan, np.nan, 3.0
    coords = {"time": pd.date_range("2000", periods=N), "lat": [10.0, 20.0, 30.0]}
    return xr.DataArray(values.T.reshape(N, 3, 4), coords, ("time", "lat", "lon"), "sst")


def test_a_field_gives_maps_whatever_its_chunks(field, slowing):
    maps = jl.fit_trend(field.chunk({"time": 300, "lat": 1})).to_xarray()
    assert maps.status[0, :3].values.tolist() == ["no-data", "too-few-samples", "constant"]
    assert maps.q_value.dims == ("lat", "lon") and maps.lat.values.tolist() == [10, 20, 30]
    p, q = (maps[name].values.ravel()[3:] for name in ("p_value", "q_value"))
    assert_allclose(p, jl.fit_trend(slowing[3:], 1.0).p_value, rtol=1e-4)
    ranked = np.minimum.accumulate((np.sort(p) * 9 / np.arange(1, 10))[::-1])[::-1]
    assert_allclose(np.sort(q), ranked)


def test_a_field_may_have_the_calendar_of_a_model(slowing):
    days = xr.date_range("1850", periods=N, calendar="noleap", use_cftime=True)
    trend = jl.fit_trend(xr.DataArray(slowing[:2].T, {"time": days}, ("time", "cell")))
    assert_allclose(trend.rate(0) * 86400, jl.fit_trend(slowing[:2], 1.0).rate(0), rtol=1e-4)


def test_the_command_writes_a_map_and_a_table(field, tmp_path, capsys):
    field.to_netcdf(tmp_path / "sst.nc")
    field[:, 1, 0].to_pandas().to_csv(tmp_path / "cell.csv")
    assert main(["trend", f"{tmp_path}/sst.nc", "--out", f"{tmp_path}/map.nc"]) == 0
    outs = "--out", f"{tmp_path}/out.csv", "--out", f"{tmp_path}/out.png"
    assert main(["trend", f"{tmp_path}/cell.csv", "--json", *outs]) == 0
    with xr.open_dataset(tmp_path / "map.nc") as maps:
        wanted = maps.change[1, 0].item()
    assert pd.read_csv(tmp_path / "out.csv").change[0] == pytest.approx(wanted, abs=1e-4)
    assert main(["trend", f"{tmp_path}/sst.nc", "--out", f"{tmp_path}/sst.nc", "--overwrite"]) == 2
    assert "would replace the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (np.zeros((N, 3)), {}, "time is the last axis"),
        (np.ones(N), {}, "constant"),
        (pd.DataFrame({"x": S, "site": "a"}), {}, "real numbers"),
        (S, {"control": np.ones(N)}, "control is constant"),
        (S, {"control": np.ones(7)}, "7 values"),
        (xr.DataArray(np.zeros((3, N))), {}, "no axis is named time"),
    ],
)
def test_what_cannot_be_fitted_is_refused(data, options, words):
    with pytest.raises(jl.InputError, match=words):
        jl.fit_trend(data, 1.0, **options)


@pytest.mark.exact
def test_windows_follow_theta_through_the_relaxation_time(simulated):
    (x,) = simulated(lambda x, t: -0.1 * x, lambda t: 2 * 25 ** (t / 3e4), lambda t: 1, (1, 30_000))
    windows = jl.fit_windows(x, 1.0, window=4000, drift="linear", theta_start=2)
    assert_allclose(np.median(windows.rate[-4:]), 0.1, rtol=0.4)
    assert windows.theta[-1] > 25 and windows.rate_low[-1] < 0.04  # which spans the other image


@pytest.mark.exact
def test_windows_blame_a_moving_level_on_no_inertia(simulated):
    (x,) = simulated(lambda x, t: -0.1 * x, lambda t: 2, lambda t: 1, (1, 30_000))
    x += 4 * x.std() * np.linspace(0, 1, len(x)) ** 2
    overall = jl.fit_windows(x, 1.0, window=4000, drift="linear").overall
    codes = {finding.code for finding in overall.findings}
    assert "non-stationary" in codes and not codes & {"inertia", "formula-rejected"}
