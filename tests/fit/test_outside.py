"""Angles, forcings and cycles, on paths from an integrator that shares no code with the package."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import driven_paths, messages

import jaxlangevin as jl
from jaxlangevin._model.basis import basis_on
from jaxlangevin._model.splines import Splines
from jaxlangevin._moments.compute import moments_on
from jaxlangevin._moments.dense import dense_sums
from jaxlangevin._moments.features import noise_features
from jaxlangevin._moments.kernel import OVERLAP

DT, TURN, THETA = 0.1, 2 * np.pi, 0.5
PLAIN = {"hidden": "ou", "shocks": "normal", "noise": False, "scheme": "continuous", "bins": 8}
ROUND, LINE = np.linspace(0, TURN, 13), np.linspace(-1, 1, 9)


def tilted(x):
    return 1.1 - np.sin(x)


def spread(x):
    return 1.5 + 0.6 * np.cos(x)


def response(x):
    return 0.8 + 0.2 * x


def push(t):
    return np.sin(TURN * t / 7.5 + 1) + 0.4 * np.cos(3 * TURN * t / 7.5)


@pytest.fixture(scope="module")
def angles():
    return driven_paths(lambda x, t: tilted(x), spread, THETA, 3000, 30)


@pytest.fixture(scope="module")
def angle_fit(angles):
    return jl.fit(list(np.degrees(angles) % 360), DT, period=360, **PLAIN)


@pytest.fixture(scope="module")
def pushed():
    """Thirty tracks end to end, each a whole number of cycles long, with a gap between them."""
    x = driven_paths(lambda x, t: -x + response(x) * push(t), lambda x: 1 + 0 * x, THETA, 3000, 30)
    x[:, :5] = np.nan
    return x.ravel(), DT * np.arange(x.size)


@pytest.fixture(scope="module")
def forced_fit(pushed):
    x, t = pushed
    s = 10 + 2 * push(t)
    s[1000:1010] = np.nan
    return jl.fit(x, DT, forcing={"wind": s}, **PLAIN)


@pytest.fixture(scope="module")
def cycle_fit(pushed):
    return jl.fit(pd.Series(pushed[0], 750.0 + pushed[1]).dropna(), cycle=7.5, **PLAIN)


def test_the_dense_pass_agrees_with_the_compiled_one():
    x = np.cumsum(np.random.default_rng(0).normal(size=500))
    x[[100, 300, 303]] = np.nan
    basis = basis_on(np.linspace(*np.nanquantile(x, [0.05, 0.95]), 6))
    wanted = moments_on(basis, jl.Series(x, 1))
    products, histogram, _ = dense_sums(basis, np.r_[np.full(OVERLAP, np.nan), x])
    assert_allclose(products, wanted.products, atol=1e-9)
    assert_allclose(histogram, wanted.histogram, atol=1e-9)


def test_features_on_a_circle_give_the_noise_that_the_curves_leave():
    rng = np.random.default_rng(0)
    basis = basis_on(np.array([-1, 0, 0.5, 2, 3, 4.0]), circle=True, rest=np.zeros(1))
    splines = Splines(*rng.normal(size=(2, 5)), np.full((1, 5), 0.3))
    curves, x, s = splines.curves(basis, 1.0), np.cumsum(rng.normal(1, 2, 50)), rng.normal(size=50)
    assert_allclose(curves.responses(x), 0.3 * 5)  # equal gains are a constant, in spans
    assert_allclose(
        curves.drift(np.array([-1 - 1e-9, 9 + 1e-9])), curves.drift(np.array(4.0)), 1e-6
    )
    fine = np.linspace(x[:-1], x[1:], 4001)
    rise = np.trapezoid(curves.diffusion(fine) ** -0.5, fine, axis=0)
    u = curves.drift(x, s[:, None]) / np.sqrt(curves.diffusion(x))
    found = noise_features(basis, np.c_[x, s]) @ np.concatenate(splines.coefficients())
    assert_allclose(found, rise - (u[1:] + u[:-1]) / 2, atol=1e-5)


def test_a_tilted_washboard_in_degrees(angle_fit):
    at = np.degrees(ROUND)
    assert (angle_fit.bounds, angle_fit.findings) == ((0, 360), ())
    assert angle_fit.theta == pytest.approx(THETA, rel=0.08)
    assert_allclose(np.radians(angle_fit.drift(at - 720)), tilted(ROUND), atol=0.12)
    assert_allclose(angle_fit.diffusion(at) * (TURN / 360) ** 2, spread(ROUND), rtol=0.08)


def test_neither_wrapping_nor_the_origin_matters(angles, angle_fit):
    turned = jl.fit(list(np.degrees(angles) + 100), DT, period=360, **PLAIN)
    at = np.degrees(ROUND)
    assert turned.theta == pytest.approx(angle_fit.theta, rel=0.003)
    assert_allclose(turned.drift(at + 100), angle_fit.drift(at), atol=3)
    assert np.ptp(turned.simulate(2000)) > 720


@pytest.mark.slow
def test_an_angle_is_simulated_forecast_and_validated(angles, angle_fit):
    x = np.degrees(angles) % 360
    path = angle_fit.simulate(50_000)
    assert 0 <= path.min() < path.max() < 360
    rate = np.diff(np.unwrap(path, period=360)).mean()
    assert rate == pytest.approx(np.degrees(np.diff(angles)).mean(), rel=0.1)
    states = angle_fit.states(x[0])
    assert_allclose(states.x, x[0], atol=1e-3)
    assert np.nanstd(states.residuals) == pytest.approx(1, abs=0.05)
    assert abs(angle_fit.forecast(x[0], 3).ensemble[:, 0].mean() - x[0, -1]) < 30
    assert max(angle_fit.validate(list(x)).distances.values()) < 0.05


@pytest.mark.parametrize("method", ["likelihood", "markov"])
def test_a_wrapped_series_is_told_of_period(angles, method):
    options = PLAIN | {"bins": None, "kalman": False} if method == "likelihood" else {}
    fit = jl.fit(angles[0] % TURN, DT, method=method, **options)
    assert "period=6.283" in messages(fit)["wrapped"]


def test_a_file_passes_its_period_on(angles, tmp_path):
    x = (angles[0] + np.pi) % TURN - np.pi
    head = "#! FIELDS time phi\n#! SET min_phi -pi\n#! SET max_phi pi"
    np.savetxt(tmp_path / "COLVAR", np.c_[DT * np.arange(len(x)), x], header=head, comments="")
    fit = jl.fit(jl.read(tmp_path / "COLVAR"), **PLAIN)
    assert_allclose([fit.period, *fit.bounds], [TURN, -np.pi, np.pi])


def test_an_angle_that_never_goes_round_is_fitted_as_on_a_line(bistable_series, bistable_fit):
    x = (bistable_series / 10 + TURN) % TURN  # it straddles the seam
    fit = jl.fit(x, DT, period=TURN)
    assert fit.theta == pytest.approx(bistable_fit.theta, rel=1e-3)
    for turns in (0, 1, -3):
        assert_allclose(
            10 * fit.drift(LINE / 10 + turns * TURN), bistable_fit.drift(LINE), atol=2e-3
        )
    assert np.ptp(fit.simulate(5000)) > 6


def test_a_measured_forcing(forced_fit):
    assert forced_fit.theta == pytest.approx(THETA, rel=0.08)
    assert (forced_fit.samples, forced_fit.findings) == (30 * 2995 - 10, ())
    assert_allclose(forced_fit.response("wind", LINE), response(LINE) / 2, rtol=0.08)
    low, high = forced_fit.response_band("wind", LINE, 0.999)
    assert np.all((low < response(LINE) / 2) & (response(LINE) / 2 < high) & (high < 1.5 * low))
    assert_allclose(forced_fit.drift(LINE), -LINE - 5 * response(LINE), rtol=0.08)  # at no wind


@pytest.mark.slow
def test_a_forced_fit_follows_the_forcing_it_is_given(pushed, forced_fit):
    x, t = (column[:3000] for column in pushed)
    wind = {"wind": 10 + 2 * push(t)}
    mean = forced_fit.simulate(3000, paths=64, forcing=wind).mean(axis=0)
    assert (
        np.corrcoef(mean[100:], np.nanmean(pushed[0].reshape(30, -1)[:, 100:], axis=0))[0, 1] > 0.95
    )
    assert np.nanstd(forced_fit.states(x, forcing=wind).residuals) == pytest.approx(1, abs=0.05)
    ahead = forced_fit.forecast(x[:2900], 100, forcing=wind).ensemble.mean(axis=0)
    assert_allclose(ahead[60:], mean[2960:], atol=0.3)
    assert (
        forced_fit.validate(pushed[0], forcing={"wind": 10 + 2 * push(pushed[1])}).acf.distance
        < 0.05
    )
    for call in (lambda: forced_fit.simulate(10), lambda: forced_fit.states(x)):
        with pytest.raises(jl.InputError, match='needs the forcing of "wind"'):
            call()
    with pytest.raises(jl.InputError, match="must go on"):
        forced_fit.forecast(x, 5, forcing=wind)


@pytest.mark.slow
def test_a_cycle_of_unknown_shape(cycle_fit):
    t = np.linspace(0, 7.5, 40)
    assert cycle_fit.theta == pytest.approx(THETA, rel=0.08)
    assert set(messages(cycle_fit)) <= {"mirror"}  # as in any linear system
    assert_allclose(cycle_fit.drift(LINE), -LINE, atol=0.08)
    for x in (-0.5, 0.5):  # the first sample is at 0.5
        assert_allclose(cycle_fit.cycle(t, x), response(x) * push(t + 0.5), atol=0.1)


@pytest.mark.slow
def test_the_phase_follows_the_times_of_other_data(pushed, cycle_fit):
    later = pd.Series(pushed[0], 750.0 + pushed[1])[3033:6000]
    right, wrong = (np.nanmean(cycle_fit.states(d).log_density) for d in (later, later.to_numpy()))
    assert right > wrong + 0.05
    mean = np.nanmean(pushed[0].reshape(-1, 75), axis=0)
    assert_allclose(cycle_fit.forecast(later, 150).ensemble.mean(axis=0)[75:], mean, atol=0.12)
    assert_allclose(cycle_fit.simulate(75, paths=999).mean(axis=0), np.roll(mean, -5), atol=0.12)


def test_a_sharp_line_names_its_cycle(pushed):
    fit = jl.fit(pushed[0], DT, **PLAIN | {"bins": None, "kalman": False})
    assert "cycle=7.5." in messages(fit)["sharp-lines"]


@pytest.mark.slow
def test_steps_that_wax_and_wane():
    sizes = np.sqrt(2) * np.sin(np.arange(200) * TURN / 20)

    def drift(x, t):
        return -x + 1.5 * sizes[int(t / 10) % 200] * (t / 10 % 1 - 0.5)

    x = driven_paths(drift, lambda x: 0.3 + 0 * x, THETA, 20_000, 1)[0]
    fit = jl.fit(x, DT, cycle=10, **PLAIN)
    swell = fit._setting.drive.cycles[0].swell
    assert abs(np.corrcoef(swell.sizes, sizes)[0, 1]) > 0.9
    echoes = [np.corrcoef(y[100:], y[:-100])[0, 1] for y in (x, fit.simulate(100_000))]
    assert echoes[1] == pytest.approx(echoes[0], abs=0.1)


def test_moments_of_angles_add_and_are_swept(angles, angle_fit):
    x = list(np.degrees(angles) % 360)
    first = jl.compute_moments(x[:10], DT, period=360, bins=angle_fit.details["knots"])
    moments = first + jl.compute_moments(x[10:], DT, period=360, bins=first.knots)
    fit, model = jl.fit(moments), jl.sweep(moments, [THETA]).model(0)
    assert (fit.period, fit.theta) == (360, pytest.approx(angle_fit.theta, rel=1e-3))
    assert_allclose(np.radians(model.drift(np.degrees(ROUND) - 720)), tilted(ROUND), atol=0.15)
    with pytest.raises(jl.InputError, match="differ in their period"):
        first + jl.compute_moments(x[10:], DT, bins=first.knots)


@pytest.mark.slow
def test_forced_moments_are_saved_fitted_and_swept(pushed, tmp_path):
    x, t = pushed
    jl.compute_moments(x, DT, forcing={"wind": 10 + 2 * push(t)}, bins=8).save(tmp_path / "m.npz")
    moments = jl.load(tmp_path / "m.npz")
    assert_allclose(jl.fit(moments).response("wind", LINE), response(LINE) / 2, rtol=0.08)
    ends = jl.sweep(moments, [THETA], [1e-5])
    best = jax.tree.map(lambda a: a[0, 0], ends.parameters)
    assert_allclose(jl.costs.response(best, moments, "wind", LINE), response(LINE) / 2, rtol=0.1)
    assert ends.model(0).simulate(9, DT, forcing={"wind": np.full(9, 10.0)}).shape == (9,)
    cyclic = jl.fit(jl.compute_moments(x, DT, cycle=7.5, bins=8))
    assert_allclose(
        cyclic.cycle(t[:75], 0.0),
        response(0) * push(t[:75] + cyclic._setting.drive.origin),
        atol=0.1,
    )


@pytest.mark.slow
def test_windows_follow_a_response_that_changes_and_an_angle(pushed, angles):
    (x, t), options = pushed, {"window": 45_000, "step": 45_000, **PLAIN}
    s = push(t) * np.where(t < t.mean(), 1, 2)  # so the response halves
    windows = jl.fit_windows(x, DT, forcing={"wind": s}, **options)
    assert_allclose(windows.response("wind", 0.0), [0.8, 0.4], rtol=0.1)
    assert_allclose(jl.fit_windows(x, DT, cycle=7.5, **options).theta, THETA, rtol=0.15)
    joined = np.where(np.arange(3000) < 5, np.nan, angles % TURN).ravel()
    turning = jl.fit_windows(joined, DT, period=TURN, **options)
    assert_allclose(turning.drift(ROUND[1:-1] - TURN), [tilted(ROUND[1:-1])] * 2, atol=0.2)


@pytest.mark.slow
def test_all_is_saved_and_drawn(angle_fit, forced_fit, cycle_fit, tmp_path):
    for fit in (angle_fit, forced_fit, cycle_fit):
        fit.save(tmp_path / "fit.npz")
        loaded, given = (
            jl.load(tmp_path / "fit.npz"),
            {"wind": np.ones(50)} if fit is forced_fit else None,
        )
        assert str(loaded) == str(fit)
        assert_array_equal(loaded.drift_band(LINE), fit.drift_band(LINE))
        assert_array_equal(loaded.simulate(50, forcing=given), fit.simulate(50, forcing=given))
    (line,) = jl.plot.forcing(forced_fit)[0].lines
    assert_allclose(line.get_ydata(), forced_fit.response("wind", line.get_xdata()))
    assert_allclose(jl.plot.forcing(cycle_fit)[0].lines[0].get_ydata()[0], cycle_fit.cycle(0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "period must be"),
        ({"period": 1, "bounds": (0, 1)}, "bounds cannot be combined with a period"),
        ({"period": 1, "method": "markov"}, "no option `period`"),
        ({"cycle": 0.2}, "under 2.5 steps"),
        ({"cycle": 40}, "three times"),
        ({"forcing": np.ones(1000)}, "must name its series"),
        ({"forcing": {"s": np.ones(1000)}}, "constant"),
        ({"forcing": {"s": np.arange(1001.0)}}, "1,001 values, and the series has 1,000"),
        ({"forcing": {"s": np.arange(1000.0), "r": np.arange(1000.0) * 2}}, '"r" only repeats'),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.fit(np.random.default_rng(0).normal(size=1000), DT, **options)
