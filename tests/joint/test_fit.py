import json
from html import unescape

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, logm
from scipy.signal import lfilter, savgol_filter
from scipy.stats import kurtosis

import jaxlangevin as jl
from jaxlangevin._cli import main
from jaxlangevin._output.exports import as_csv, as_json


def holds(band, truth):
    return np.mean((band[0] <= truth) & (truth <= band[1]))


def miss(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2) / np.mean(truth**2))


def warnings_of(joint):
    return {finding.code for finding in joint.findings if finding._is_warning}


def test_a_linear_system_is_found_with_its_noise_and_all_that_follows(
    joint, pair, linear, tmp_path
):
    """One test, so that one worker compiles the fit."""
    truth, at = linear(), pair[::300]
    assert joint.verdict.trusted and joint.names == ("a", "b")
    assert miss(joint.drift(at), at @ truth.matrix.T) < 0.06
    assert holds(joint.drift_band(at, 0.999), at @ truth.matrix.T) > 0.95
    assert holds(joint.jacobian_band([0, 0], 0.999), truth.matrix) == 1
    assert holds(joint.intensity_band([0, 0], 0.999), truth.intensity) == 1
    assert_allclose(joint.intensity([0, 0]), truth.intensity, atol=0.15)
    for band in (joint.jacobian_band([0, 0]), joint.intensity_band([0, 0])):
        assert np.ptp(band, axis=0).max() < 0.5
    for (part,), theta in zip(joint.hidden.values(), truth.thetas, strict=True):
        assert holds(part.theta_interval(0.999), theta) and abs(part.theta / theta - 1) < 0.15

    (point,) = joint.fixed_points
    assert (point.kind, point.is_sure) == ("stable focus", True)
    assert_allclose(point.eigenvalues, [-1 - 2j, -1 + 2j], atol=0.15)
    assert_allclose(joint.drift(point.x), 0, atol=1e-9)
    assert holds(point.x_interval, 0) == 1 and np.ptp(point.x_interval, axis=0).max() < 0.2
    spread = truth.covariance[:2, :2]
    turning = truth.matrix @ spread
    rate = (turning[1, 0] - turning[0, 1]) / 2 / np.sqrt(np.linalg.det(spread))
    assert (
        joint.circulation.circulates
        and abs(joint.circulation.rate - rate) < 4 * joint.circulation.error
    )
    assert all(own.is_coupled for own in joint.coupling.values())
    assert joint.has_data([[0, 0], [9, 0], [np.nan, 0]]).tolist() == [True, False, False]
    assert not joint.has_data([joint.bounds["a"][0], joint.bounds["b"][1]])

    steps = 1e-6 * np.eye(2)
    slopes = (joint.drift(at[0] + steps) - joint.drift(at[0] - steps)).T / 2e-6
    assert_allclose(joint.jacobian(at[0]), slopes, atol=1e-6)
    assert joint.drift_band(np.zeros((3, 0, 2)))[0].shape == (3, 0, 2)
    with pytest.raises(jl.InputError, match="last axis"):
        joint.drift([1, 2, 3])

    assert_allclose(np.cov(joint.simulate(30_000).T), spread, atol=0.1 * spread.max())
    assert max((validation := joint.validate(pair)).distances.values()) < 0.06
    joint.save(tmp_path / "joint.npz")
    again = jl.load(tmp_path / "joint.npz")
    assert str(again) == str(joint) and as_csv(again) == as_csv(joint)
    assert (again.simulate(50) == joint.simulate(50)).all()
    assert json.loads(json.dumps(as_json(joint), allow_nan=False))["columns"] == ["a", "b"]
    assert jl.plot.portrait(joint).get_ylabel() == "b" and len(jl.plot.intensities(joint)) == 2
    assert len(jl.plot.cross_correlation(validation).lines) == 2
    plt.close("all")

    # Swapped, and in other units.
    other = jl.fit_joint(pair[:, ::-1] * [1e3, 1] + [0, 50], 0.1, hidden="ou", noise=False)
    swapped = other.drift(at[:, ::-1] * [1e3, 1] + [0, 50]) / [1e3, 1]
    assert_allclose(swapped[:, ::-1], joint.drift(at), atol=2e-3)
    assert other.circulation.rate == pytest.approx(-joint.circulation.rate, rel=1e-3)
    assert other.theta["x"] == pytest.approx(joint.theta["b"], rel=2e-3)


NOISE = np.random.default_rng(0).standard_normal((2000, 3)).cumsum(axis=0)
X, Y, _ = NOISE.T


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (NOISE, {}, "got 3 variables"),
        (pd.DataFrame(NOISE, columns=[*"abc"]), {}, r"3 variables \(a, b, c\)"),
        ({"x": X}, {}, "`fit` takes one"),
        (X, {}, "shape"),
        (NOISE.T[:2], {}, r"shape \(2, 2000\)"),
        ({"x": X, "y": Y[:-1]}, {}, "2,000 and 1,999 values"),
        ({"x": X, "y": 3 - 2 * X}, {}, "only repeats"),
        ({"x": X, "y": 0 * X}, {}, '"y": the series is constant'),
        ({"x": X, "y": np.nan * X}, {}, '"y": the series has no samples'),
        ({"x": np.where(X > Y, X, np.nan), "y": np.where(X > Y, np.nan, Y)}, {}, "same time"),
        (NOISE[:300, :2], {}, "too short"),
        ({"x": X, "y": jl.Series(Y, 0.2)}, {}, '"y": dt = 0.1 contradicts'),
        *(
            (NOISE[:, :2], {name: value}, f"does not support `{name}`")
            for name, value in {
                "inertia": True,
                "period": 6.0,
                "forcing": {"s": X},
                "bounds": (0, 1),
                "max_frequency": 1.0,
                "method": "direct",
                "scheme": "euler",
                "colour": 1,
            }.items()
        ),
        (NOISE[:, :2], {"drift": "-k*x"}, "a formula for each of x, y"),
        (NOISE[:, :2], {"drift": {"x": "-k*x", "z": "-y"}}, "a formula for each"),
        (NOISE[:, :2], {"drift": "-k*u; -v"}, "none of the variables x, y"),
        (NOISE[:, :2], {"drift": "-k*x; -y +"}, "ends too soon"),
        (NOISE[:, :2], {"diffusion": "constnt"}, 'give "constant"'),
        (NOISE[:, :2], {"drift": "-D2*x; -y", "diffusion": "constant"}, "another name"),
        (NOISE[:, :2], {"drift": "linear", "start": {"k": 1}}, "in no formula"),
        ({"x": X % 15, "y": Y}, {}, r'"x" is wrapped.*unwrap'),
        ({"x": X, "v": np.gradient(X)}, {}, '"v" is a velocity.*inertia'),
        ({"v": np.diff(X).round(2), "x": X[1:]}, {}, '"v" is a velocity.*Fit "x" alone'),
        ({"x": X, "v": savgol_filter(X, 11, 3, deriv=1)}, {}, "is a velocity"),
        (NOISE[:, :2], {"drift": lambda x, p: p * x[0], "start": 1.0}, "two real numbers"),
        (NOISE[:, :2], {"drift": lambda x, p: -p * x}, "needs a `start`"),
        (NOISE[:, :2], {"hidden": {"z": "ou"}}, "the variables are x, y"),
        (NOISE[:, :2], {"exposure": 1.0}, "longer than the step"),
        (NOISE[:, :2], {"bins": 40}, "from 1 to 12"),
    ],
)
def test_what_two_variables_cannot_take_is_refused_by_name(data, options, words):
    with pytest.raises(jl.InputError, match=words):
        jl.fit_joint(data, 0.1, **options)


@pytest.mark.slow
def test_the_command_goes_from_two_columns_to_a_report_and_a_simulation(linear, tmp_path, capsys):
    """The pair is uncoupled, under white noise with shared kicks."""
    x = linear(matrix=-np.diag([1.0, 2.0]), thetas=np.full(2, 1e-4), dt=0.05).series(30_000)
    table, out = tmp_path / "pair.csv", tmp_path / "out"
    pd.DataFrame({"t": np.arange(len(x)) / 20, "<a>": x[:, 0], "b": x[:, 1]}).to_csv(
        table, index=False
    )
    words = ["fit", str(table), "--column", "<a>", "--column", "b", "--no-cache"]
    assert main([*words, "--json", "--out", str(out)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [own["is_coupled"] for own in found["coupling"].values()] == [False, False]
    assert [part["kind"] for own in found["hidden"].values() for part in own] == 2 * ["white"]
    assert_allclose(found["intensity"]["value"], [[1, 0.5], [0.5, 1]], atol=0.05)
    assert [f["code"] for f in found["findings"]] == ["assumed-noise"]
    page = (out / "report.html").read_text("utf-8")
    assert page.count("<img") == 7 and "<a>" not in page and "<a> and b" in unescape(page)
    assert pd.read_csv(out / "curves.csv").shape == (1600, 18)
    assert main(["simulate", str(out / "fit.npz"), "-n", "3", "--no-cache"]) == 0
    assert capsys.readouterr().out.splitlines()[0] == "time,x,y"
    assert main([*words, "--column", "t"]) == main([*words, "--inertia"]) == 2
    assert main(["compare", str(out), str(out)]) == 2


def hopf(x, y):
    return x - 2 * y - x * (x**2 + y**2), y + 2 * x - y * (x**2 + y**2)


def size(x, y):
    return np.sqrt(0.2 + 0.2 * (x**2 + y**2))


@pytest.mark.slow
def test_a_sensors_noise_and_gaps_flatten_no_intensity(tracks):
    x, rng = tracks(hopf, size, 0.5, 2000, 50), np.random.default_rng(1)
    seen = np.where(rng.random(x.shape) < 0.005, np.nan, x + 0.025 * rng.standard_normal(x.shape))
    joint, at = jl.fit_joint(seen, 0.05), x[:, ::50].reshape(-1, 2)
    assert miss(joint.drift(at), np.transpose(hopf(*at.T))) < 0.04 and joint.verdict.trusted
    ratios = joint.intensity(at)[:, 0, 0] / size(*at.T) ** 2
    assert abs(np.polyfit(np.log(size(*at.T) ** 2), np.log(ratios), 1)[0]) < 0.1
    assert_allclose([*joint.noise_sd.values()], 0.025, rtol=0.05)
    assert [point.kind for point in joint.fixed_points] == ["unstable focus"]


@pytest.mark.slow
def test_one_sensors_noise_does_not_weaken_the_others_coupling(tracks):
    """The spectra's minimum has three quarters of it."""
    x = tracks(lambda x, y: (x - x**3, -(1 + x**2) * y), lambda x, y: 0.6, 0.25, 10_000, 10)
    seen = x + [0.05, 0] * np.random.default_rng(1).standard_normal(x.shape)
    joint = jl.fit_joint(seen, 0.05, hidden="ou", noise={"x": True, "y": False}, bins=3)
    at = x[:, ::50].reshape(-1, 2)
    found, true = joint.jacobian(at)[:, 1, 0], -2 * at.prod(axis=1)
    assert found @ true / (true @ true) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_white_noise_that_leaks_into_a_coloured_variable_is_found(linear):
    system, leak = linear(thetas=np.array([0.3, 1e-4]), correlation=0), np.array([[1, 0.7], [0, 1]])
    joint = jl.fit_joint(system.series(50_000) @ leak.T, 0.1)
    assert miss(joint.jacobian([0, 0]), leak @ system.matrix @ np.linalg.inv(leak)) < 0.05
    assert miss(joint.intensity([0, 0]), leak @ leak.T) < 0.1
    assert joint.theta["x"] == pytest.approx(0.3, rel=0.1) and joint.verdict.trusted


@pytest.mark.slow
def test_a_formula_has_its_parameters_and_white_noise_has_itos_drift(tracks):
    x = tracks(lambda x, y: (-x - y, x - y), size, 0, 2000, 50)
    at, options = x[:, ::50].reshape(-1, 2), {"hidden": "white", "noise": False}
    # B·∇B/2 adds 0.1 X to Stratonovich's drift.
    ito = jl.fit_joint(x, 0.05, drift="linear", **options)
    assert holds(ito.parameters["matrix"].interval(0.999), [[-0.9, -1], [1, -0.9]]) == 1
    assert ito.parameters["matrix"].error.max() < 0.03 and ito.verdict.trusted
    assert_allclose(
        ito.drift(at), at @ ito.parameters["matrix"].value.T + ito.drift([0, 0]), atol=1e-4
    )
    assert_allclose(ito.simulate(1000, paths=50).var(), x.var(), rtol=0.1)

    def wrong(x, p):
        return jnp.array([-p["k"] * x[0] ** 3 - x[1], x[0] - p["k"] * x[1] ** 3])

    rival = jl.fit_joint(x, 0.05, drift=wrong, start={"k": 1.0}, **options)
    assert "formula-rejected" in warnings_of(rival) and rival.parameters["k"].error > 0


@pytest.mark.slow
def test_a_linear_drift_with_a_constant_noise_agrees_with_least_squares(linear):
    """Forty years of monthly values."""
    matrix = np.array([[-0.08, 0.15], [-0.15, -0.04]])
    x = linear(matrix=matrix, thetas=np.full(2, 1e-5), dt=1.0).series(480) * [1, 10] + [0, 300]
    joint = jl.fit_joint({"T": x[:, 0], "h": x[:, 1]}, 1, drift="linear", diffusion="constant")
    design = np.c_[x[:-1], np.ones(479)]
    step = np.linalg.lstsq(design, x[1:])[0]
    spread, matrix = np.cov((x[1:] - design @ step).T), logm(step[:2].T)
    errors = np.sqrt(np.outer(spread.diagonal(), np.linalg.inv(design.T @ design).diagonal()[:2]))
    found = joint.parameters
    assert np.abs((found["matrix"].value - matrix) / errors).max() < 0.3
    assert_allclose(found["matrix"].error, errors, rtol=0.2)
    assert_allclose(
        found["D2"].value, np.diag(expm(-matrix / 2) @ spread @ expm(-matrix.T / 2)), rtol=0.02
    )
    assert_allclose(
        joint.intensity([[0, 300], [2, 280]]).diagonal(0, 1, 2), 2 * [found["D2"].value]
    )
    assert joint.verdict.trusted


@pytest.mark.slow
def test_formulas_in_the_variables_names_have_their_parameters(tracks, tmp_path):
    x = tracks(hopf, size, 0.5, 2000, 30)
    drift = {"p": "a*p - w*q - b*p*(p^2 + q^2)", "q": "a*q + w*p - b*q*(p^2 + q^2)"}
    given = {"p": [*x[..., 0]], "q": [*x[..., 1]]}
    joint = jl.fit_joint(given, 0.05, drift=drift, diffusion="s + g*(x^2 + y^2)", hidden="ou")
    found = {name: parameter.value for name, parameter in joint.parameters.items()}
    # D2 multiplies a noise of variance 1/2, whose spectrum at zero is θ.
    assert found == pytest.approx({"a": 1, "w": 2, "b": 1, "s": 0.4, "g": 0.4}, rel=0.1)
    assert joint.verdict.trusted
    joint.save(tmp_path / "joint.npz")
    assert "D2 = s + g*(x^2 + y^2)" in str(jl.load(tmp_path / "joint.npz"))
    flat = jl.fit_joint(given, 0.05, diffusion="constant", hidden="ou")
    assert any("formula for the diffusion" in finding.message for finding in flat.findings)


@pytest.mark.slow
def test_a_hidden_driver_that_both_share_is_no_coupling():
    rng, h, n = np.random.default_rng(5), 0.01, 300_000
    driver = lfilter([h / 2.5], [1, -np.exp(-h / 2.5)], rng.standard_normal(n) / h**0.5)
    pushes = [[3.0], [-2.0]] * driver * h + 0.4 * h**0.5 * rng.standard_normal((2, n))
    x = [lfilter([1], [1, -np.exp(-h * rate)], p) for rate, p in zip((2, 0.9), pushes, strict=True)]
    joint = jl.fit_joint(np.transpose(x)[::10], 0.1, drift="linear")
    assert_allclose(joint.parameters["matrix"].value, [[-2, 0], [0, -0.9]], atol=0.2)
    assert not any(coupling.is_coupled for coupling in joint.coupling.values())
    assert joint.driver.theta == pytest.approx(2.5, rel=0.2) and "opposite ways" in str(joint)
    assert_allclose(np.cov(joint.simulate(50_000).T), np.cov(x), rtol=0.2)


@pytest.mark.slow
def test_a_slow_noise_of_one_variable_is_no_driver():
    rng, h, n = np.random.default_rng(11), 0.01, 400_000
    pushes = h**0.5 * rng.standard_normal((3, n))
    pushes[1] += 2 * h * lfilter([1 / 1.5], [1, -np.exp(-h / 1.5)], pushes[2])
    x = [lfilter([1], [1, -np.exp(-h * rate)], p) for rate, p in zip((1, 3), pushes, strict=False)]
    joint = jl.fit_joint(np.transpose(x)[::10], 0.1, drift="linear")
    assert joint.driver is None
    assert [part.theta for part in joint.hidden["x"]] == [0]
    thetas = sorted(part.theta for part in joint.hidden["y"])
    assert thetas == pytest.approx([0, 1.5], rel=0.4)  # its standard error is 12%


@pytest.mark.slow
def test_a_variable_that_is_read_late_has_its_delay(linear):
    fine = linear(thetas=np.full(2, 1e-5), dt=0.025).series(160_000)
    x = np.c_[fine[1::4, 0], fine[::4, 1]]
    joint = jl.fit_joint(x, 0.1)
    assert joint.delay == pytest.approx(-0.025, rel=0.15) and "x is read" in str(joint)
    assert_allclose(joint.jacobian([0, 0]), linear.matrix, atol=0.1)
    assert_allclose(joint.intensity([0, 0]), linear().intensity, atol=0.04)
    assert [part.kind for parts in joint.hidden.values() for part in parts] == 2 * ["white"]
    steps = (np.diff(series, axis=0) for series in (joint.simulate(40_000), x))
    assert_allclose(*(s[1:].T @ s[:-1] / s.var() / len(s) for s in steps), atol=0.03)


@pytest.mark.slow
def test_a_sensors_noise_that_varies_over_the_plane_is_named(tracks):
    x = tracks(lambda x, y: (-x, -y), lambda x, y: 1.0, 1.0, 2000, 10)
    sizes = 0.01 + 0.3 * np.exp(-3 * (x**2).sum(axis=2, keepdims=True))
    joint = jl.fit_joint(x + sizes * np.random.default_rng(0).standard_normal(x.shape), 0.05)
    assert "its size varies over the plane" in " ".join(f.message for f in joint.findings)
    assert not joint.verdict.trusted and np.isfinite(joint.intensity([0, 0])).all()


@pytest.mark.slow
def test_heavy_shocks_in_one_variable_leave_the_others_intensity():
    rng = np.random.default_rng(0)
    kicks = np.c_[rng.standard_t(4, 30_000) / np.sqrt(2), rng.standard_normal(30_000)]
    joint = jl.fit_joint(lfilter([1], [1, -0.95], kicks, axis=0), 1, hidden="white", noise=False)
    first, second = (row["degrees_of_freedom"] for row in as_json(joint)["shocks"].values())
    assert first == pytest.approx(4, rel=0.15) and second > 25 and joint.verdict.trusted
    assert_allclose(joint.intensity([0, 0]), np.diag(kicks.var(axis=0)) / 0.95, atol=0.06)
    assert_allclose(joint.jacobian([0, 0]), np.log(0.95) * np.eye(2), atol=0.008)
    tails = kurtosis(np.diff(joint.simulate(30_000), axis=0))
    assert tails[0] > 3 and abs(tails[1]) < 0.5


@pytest.mark.slow
def test_uneven_times_show_a_white_noise_beside_a_coloured_one(linear):
    system = linear(thetas=np.array([0.3, 1e-5]), correlation=0, dt=0.01)
    rows = np.random.default_rng(0).geometric(1 / 7, 20_000).cumsum()
    x, times = system.series(rows[-1] + 1)[rows], rows / 100 + 1e-6 * np.sin(rows)
    data = {name: jl.Series(column, times=times) for name, column in zip("xy", x.T, strict=True)}
    joint = jl.fit_joint(data, drift="linear")
    assert_allclose(joint.parameters["matrix"].value, linear.matrix, atol=0.15)
    assert joint.theta == pytest.approx({"x": 0.3, "y": 0}, rel=0.12) and joint.verdict.trusted
    assert "uneven steps" in str(joint) and max(joint.validate(data).distances.values()) < 0.08


@pytest.mark.slow
def test_an_exposure_is_undone(linear):
    fine = linear(thetas=np.full(2, 1e-4), dt=0.005).series(600_000)
    x = fine.reshape(-1, 20, 2).mean(axis=1)
    joint = jl.fit_joint(x, 0.1, exposure=0.1)
    assert_allclose(joint.jacobian([0, 0]), linear.matrix, atol=0.12)
    assert_allclose(joint.intensity([0, 0]), linear().intensity, atol=0.06)
    assert_allclose(np.diff(joint.simulate(30_000), axis=0).var(), np.diff(x, axis=0).var(), 0.04)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["varying-correlation", "correlated-residuals"])
def test_a_record_outside_the_model_is_not_trusted(code):
    rng, x = np.random.default_rng(0), np.zeros((30_000, 2))
    kicks = rng.standard_normal(x.shape)
    for k in range(1, len(x)):
        shared = 0.8 * np.tanh(x[k - 1, 0]) * (code == "varying-correlation")
        second = shared * kicks[k, 0] + np.sqrt(1 - shared**2) * kicks[k, 1]
        second += kicks[k - 5, 0] * (code == "correlated-residuals")
        x[k] = 0.9 * x[k - 1] + [kicks[k, 0], second]
    assert code in warnings_of(jl.fit_joint(x, 1, hidden="white", noise=False))
