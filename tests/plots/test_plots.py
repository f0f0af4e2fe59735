import io
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxlangevin as jl
from jaxlangevin._api.windows import Windows

NAME = r"cost in $ or $\nonsense <b>"


def new(count):
    return Figure().subplots(1, count)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def drawn(ax):
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return ax


@pytest.fixture(scope="module")
def series(bistable_series):
    return jl.Series(bistable_series[:50_000], 0.1, NAME)


@pytest.fixture(scope="module")
def direct(series):
    return jl.fit(series, method="direct", route="regularised")


@pytest.fixture(autouse=True)
def settings_stay():
    before = matplotlib.rcParams.copy()
    yield
    assert matplotlib.rcParams == before


def test_curves_show_estimate_truth_and_band(bistable_fit):
    axes = jl.plot.curves(bistable_fit, jl.examples.bistable, given := new(2))
    assert list(axes) == list(given)
    x, y = line(axes[1], "estimate")
    np.testing.assert_array_equal(y, bistable_fit.diffusion(x))
    np.testing.assert_allclose(line(axes[0], "truth")[1], x - x**3)
    assert {"95% band", "no data"} <= set(axes[0].get_legend_handles_labels()[1])
    y, drift = line(drawn(jl.plot.hidden(bistable_fit, ax=new(1))), "drift")
    np.testing.assert_allclose(drift, -y / bistable_fit.theta)


def test_binned_fits_have_dots_literal_names_and_sane_limits(series, direct):
    for fit in (direct, jl.fit(series, method="markov", bounds=(-4, 4))):
        ax = drawn(jl.plot.curves(fit, axes=new(2))[0])
        dots = next(line for line in ax.lines if line.get_marker() == "o")
        np.testing.assert_array_equal(dots.get_xdata(), fit.details["centres"])
        assert ax.get_xlabel() == NAME
        assert np.ptp(ax.get_ylim()) < 3 * np.ptp(dots.get_ydata())


def test_validation_and_acf(series, direct):
    found = direct.validate(series, lags=(1, 5))
    axes = jl.plot.validation(found, new(3))
    np.testing.assert_array_equal(line(drawn(axes[2]), "model")[1], found.acf.model)
    assert (axes[1].get_yscale(), len(axes[1].lines)) == ("log", 4)
    linear = jl.linear_estimate(series, taylor_lags=2)
    near = drawn(jl.plot.acf(linear, new(2))[0])
    lags, values = line(near, "fitted")
    np.testing.assert_allclose(np.interp(lags, *near.lines[-1].get_data()), values, atol=1e-5)


def test_sweep_and_l_curves(series, direct):
    ends = jl.sweep(jl.compute_moments(series, method="direct"), [0.5, 2, -1], [0, 1e-3])
    ax = drawn(jl.plot.sweep(ends, new(1)))
    np.testing.assert_array_equal(line(ax, "λ = 0")[0], ends.theta[:2, 0])
    ax = drawn(jl.plot.l_curve(ends, new(1)))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), ends.penalty[0])
    rings = drawn(jl.plot.l_curve(direct, new(1))).lines[1::2]
    assert [len(ring.get_xdata()) for ring in rings] == [1, 1, 1]


def test_forecast_follows_its_history(series):
    history = np.append(series.values, [np.nan] * 3)
    future = jl.fit(series, method="markov").forecast(history, 10, paths=50)
    ax = drawn(jl.plot.forecast(future, history, new(1)))
    times, values = line(ax, "data")
    assert (times[-1], values[-1]) == (0, series.values[-1])
    np.testing.assert_allclose(line(ax, "median")[1], np.median(future.ensemble, axis=0))


@pytest.mark.slow
def test_windows_leave_a_gap_blank(bistable_series):
    x = bistable_series[:80_000].copy()
    x[20_000:40_000] = np.nan
    result = jl.fit_windows(x, 0.1, window=20_000, step=20_000)
    axes = jl.plot.windows(result, new(3))
    np.testing.assert_array_equal(drawn(axes[0]).lines[0].get_ydata(), result.theta)
    assert axes[1].collections[0].get_array().mask.all(axis=0).tolist() == [0, 1, 0, 0]


def cuts(ax):
    return {line.get_marker(): line.get_xdata() for line in ax.lines if line.get_gid() == "cut"}


def test_an_interval_that_leaves_the_frame_is_marked(bistable_fit):
    times, status = np.arange(1.0, 5), np.full(4, "converged")
    windows = Windows(times, *np.ones((4, 4)), status, bistable_fit, {})
    vars(windows)["_rates"] = np.array([[1, 1, 1, 1], [0.5] * 4, [1.5, 9, np.inf, 2.1]])
    ax = drawn(jl.plot.recovery(windows, new(1)))
    assert cuts(ax).keys() == {"^"} and cuts(ax)["^"].tolist() == [2, 3]
    tops = [bar[1, 1] for bar in ax.collections[0].get_segments()]
    assert tops[::3] == [1.5, 2.1] and min(tops[1:3]) > ax.get_ylim()[1]


def test_so_is_a_band(series):
    fit = jl.fit(series.values[:3000], 0.1, method="markov")
    ax = drawn(jl.plot.curves(fit, axes=new(2), level=1 - 1e-15)[0])
    assert np.all(fit.drift_band(cuts(ax)["^"], 1 - 1e-15)[1] > ax.get_ylim()[1])


def test_refusals(direct):
    for call, message in [
        (lambda: jl.plot.curves(direct, axes=new(3)), "needs 2"),
        (lambda: jl.plot.hidden(replace(direct, theta=0.0)), "no hidden noise"),
        (lambda: jl.plot.validation(direct), "fit.validate"),
        (lambda: jl.plot.l_curve(None), "several lambdas"),
    ]:
        with pytest.raises(jl.InputError, match=message):
            call()


@pytest.mark.slow
def test_pyplot_is_imported_only_for_new_axes():
    script = """
import sys, numpy as np, jaxlangevin as jl
from matplotlib.figure import Figure
fit = jl.fit(np.random.default_rng(0).normal(size=5000), 1, method="markov")
jl.plot.curves(fit, axes=Figure().subplots(2))
assert "matplotlib.pyplot" not in sys.modules
assert len(jl.plot.curves(fit)) == 2
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
