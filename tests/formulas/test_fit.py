import pickle
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference import codes, driven_paths, messages, noisy
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._api.windows import _parameters
from jaxlangevin._solve.least_squares import least_squares

TRUTH, TANH = {"D2": 9, "k": 2, "w": 0.7}, "-k*tanh(x/w)"
X = np.linspace(-2, 2, 9)


def holds(fit, truth, level=0.999):
    ends = {name: fit.parameters[name].interval(level) for name in truth}
    return all(low < truth[name] < high for name, (low, high) in ends.items())


def values(fit):
    return np.array([own.value for own in jax.tree.leaves(fit.parameters)])


def test_the_true_formula_gives_its_parameters_and_a_whole_fit(tanh_fit, spline_fit):
    assert holds(tanh_fit, TRUTH) and tanh_fit.verdict.trusted
    assert [*tanh_fit.parameters] == [*TRUTH]
    errors = [own.error for own in tanh_fit.parameters.values()]
    assert_allclose(np.diag(tanh_fit.covariance), np.square(errors))
    assert np.all(errors < 0.1 * values(tanh_fit))
    size, k, w = values(tanh_fit)
    assert_allclose(tanh_fit.drift(X), -k * np.tanh(X / w), atol=4e-3)
    assert_allclose(tanh_fit.diffusion(X), size)
    (low, high), (state,) = tanh_fit.drift_band(0.0), tanh_fit.stable_states
    assert_allclose([low, high, *state.x_interval], 0, atol=0.02)  # the formula is odd
    assert state.rate == pytest.approx(k / w, rel=0.01)
    assert np.ptp(tanh_fit.drift_band(3.0)) < np.ptp(spline_fit.drift_band(3.0))
    assert f"D1 = {TANH}; not rejected" in str(tanh_fit) and spline_fit.parameters == {}


def test_the_errors_are_those_of_the_objectives_own_curvature(tanh_fit, x64):
    from jax.flatten_util import ravel_pytree

    objective = tanh_fit.objective
    point, unravel = ravel_pytree(objective.point)
    gradient = jax.jit(jax.grad(lambda flat: objective.cost(unravel(flat))))
    hessian = np.array([gradient(point + d) - gradient(point - d) for d in 1e-4 * np.eye(4)]) / 2e-4
    covariance = np.linalg.inv(hessian)
    assert gradient(point) @ covariance @ gradient(point) < 0.01
    assert_allclose(np.diag(covariance)[1:] ** 0.5, np.diag(tanh_fit.covariance) ** 0.5, rtol=0.1)
    assert np.exp(objective.point["log_theta"]) == pytest.approx(tanh_fit.theta)
    assert_allclose(objective.drift(objective.point, X), tanh_fit.drift(X), atol=1e-9)
    assert objective.cost(objective.point) == pytest.approx(-tanh_fit.log_likelihood, abs=30)


def test_a_wrong_formula_is_rejected(line_fit):
    assert "formula-rejected" in codes(line_fit) and not line_fit.verdict.trusted
    assert "formula for the drift" in messages(line_fit)["formula-rejected"]
    assert_allclose(np.diff(line_fit.drift(X), 2), 0, atol=1e-9)


def test_a_poor_start_and_other_units_change_nothing(traps, tanh_fit):
    x = 50 + traps[0] / 100
    fit = jl.fit(x, 10.0, drift="-k*tanh((x - m)/w)", diffusion="constant", start={"k": 300})
    found = [fit.parameters[name].value for name in TRUTH]
    assert_allclose(found, values(tanh_fit) * [1e-8, 1e-4, 1e-2], rtol=0.01)
    assert holds(fit, {"m": 50}) and fit.parameters["m"].error < 0.1 * x.std()


CUBIC = {"drift": "a + b*x + c*x^2 + d*x^3", "diffusion": "p + q*x + r*x^2", "hidden": "ou"}


def test_a_polynomial_is_the_same_far_from_zero(bistable_series):
    near, far = (jl.fit(bistable_series[:30_000] + shift, 0.1, **CUBIC) for shift in (0, 288))
    assert far.verdict.trusted and far.parameters["d"].value == pytest.approx(-1, abs=0.1)
    for highest in ("d", "r"):  # which a shift leaves as they are
        assert_allclose(*(fit.parameters[highest].interval() for fit in (near, far)), rtol=5e-3)
    with pytest.raises(jl.InputError, match=r"write it with \(x - 1000000\)"):
        jl.fit(bistable_series[:30_000] + 1e6, 0.1, **CUBIC)


@pytest.mark.slow
def test_so_it_is_in_windows(bistable_series):
    near, far = (
        jl.fit_windows(bistable_series[:60_000] + shift, 0.1, window=30_000, **CUBIC).parameters
        for shift in (0, 288)
    )
    assert_allclose(near["d"].interval(), far["d"].interval(), rtol=5e-3)


def test_what_scales_with_d2_has_no_limit_if_theta_is_not_resolved():
    x = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=5000))
    fit = jl.fit(x, 1.0, drift="linear", diffusion="b", hidden="ou")
    b, rate = fit.parameters["b"], fit.parameters["rate"]
    assert "white-noise" in codes(fit) and fit.verdict.trusted
    assert b.error == b.interval()[1] == fit.diffusion_band(0.0)[1] == np.inf
    assert 0 < b.interval()[0] < b.value and "not resolved (95%: above" in str(fit)
    assert_allclose(rate.interval(), -np.log(0.9), rtol=0.25)


def test_a_function_takes_any_pytree_and_is_not_needed_to_load(traps, tanh_fit, tmp_path):
    def drift(x, p):
        return -p["trap"][0] * jnp.tanh(x / p["trap"][1]["w"])

    start = {"trap": (1.0, {"w": 1.0}), "size": 1.0}
    fit = jl.fit(traps[0], 0.1, drift=drift, diffusion="size", start=start)
    assert_allclose(values(fit), values(tanh_fit), rtol=2e-3)
    fit.save(tmp_path / "fit.npz")
    for again in (jl.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert again.parameters["trap"][1]["w"].interval(0.8) == fit.parameters["trap"][1][
            "w"
        ].interval(0.8)
        assert (str(again), again.aic) == (str(fit), fit.aic)
        assert_allclose(again.drift_band(X), fit.drift_band(X))
        with pytest.raises(jl.InputError, match="not saved"):
            again.objective.cost({})


def test_a_network_is_smoothed_as_the_spline_is(traps, spline_fit):
    def network(x, p):
        return p["out"] @ jnp.tanh(p["slopes"] * x + p["biases"])

    weights = np.random.default_rng(0).normal(size=(3, 8))
    fit = jl.fit(
        traps[0],
        0.1,
        drift=network,
        start=dict(zip(("out", "slopes", "biases"), weights, strict=True)),
    )
    assert fit.verdict.trusted and fit.parameters["out"].value.shape == (8,)
    assert_allclose(fit.drift(X), spline_fit.drift(X), atol=0.08)
    assert_allclose(*(np.ptp(f.drift_band(1.0)) for f in (fit, spline_fit)), rtol=0.25)


def test_a_parameter_too_many_has_no_limits_and_spoils_no_other(traps, tanh_fit):
    fit = jl.fit(traps[0], 0.1, drift="-a*b*tanh(x/w)", diffusion="constant")
    assert "undetermined" in codes(fit) and fit.parameters["a"].interval() == (-np.inf, np.inf)
    assert fit.parameters["w"].error == pytest.approx(tanh_fit.parameters["w"].error, rel=0.02)
    assert fit.degrees_of_freedom == tanh_fit.degrees_of_freedom == 4


def test_formulas_that_the_splines_cannot_take(traps):
    assert "coarse-grid" in codes(jl.fit(traps[0], 0.1, drift="-k*sign(x)", hidden="ou"))
    with pytest.raises(jl.InputError, match=r"diffusion is -[\d.]+ at x = .* must be positive"):
        jl.fit(traps[0], 0.1, diffusion="-exp(a*x)", hidden="ou")


def test_theta_is_held_and_tested(traps, tanh_fit):
    right = jl.fit(traps[0], 0.1, drift=TANH, diffusion="constant", theta=0.25)
    assert right.theta == 0.25 and right.theta_interval() == pytest.approx((0.25, 0.25))
    assert holds(right, TRUTH) and right.verdict.trusted and "0.25 (held)" in str(right)
    assert right.parameters["D2"].error < tanh_fit.parameters["D2"].error / 2
    wrong = jl.fit(traps[0], 0.1, theta=0.15)
    assert wrong.theta == 0.15 and "theta-rejected" in codes(wrong)


def test_a_fit_without_errors_does_not_pass_its_formula(traps, monkeypatch):
    monkeypatch.setattr("jaxlangevin._uncertainty.profiles.FLAT_ERROR", 1e-3)
    fit = jl.fit(traps[0], 0.1, drift=TANH, hidden="ou")
    assert "no-errors" in codes(fit) and "not rejected" not in str(fit)


def test_under_white_noise_nothing_that_follows_theta_has_an_error():
    x = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=30_000))
    windows = jl.fit_windows(x, 0.1, window=10_000, drift="linear", diffusion="constant")
    fit = windows.overall
    assert re.search(r"D2 = \S+, not resolved", str(fit)) and re.search(r"rate = \S+ ±", str(fit))
    axes = jl.plot.windows(windows, Figure().subplots(3))
    assert "not resolved" in axes[0].get_ylabel()
    drawn = axes[2].collections[0].get_array().compressed()
    assert_allclose(drawn, fit.intensity(0.0), rtol=0.1)


def test_a_windows_interval_reaches_that_of_its_mirror_image(tanh_fit):
    def minimum(value, error):
        centre = SimpleNamespace(formula=np.full(3, value))
        return SimpleNamespace(
            profile=SimpleNamespace(centre=centre, sandwich=error**2 * np.eye(3))
        )

    minima = {0: [minimum(1, 0.1)], 2: [minimum(1, 0.1), minimum(5, 1)]}
    k = _parameters(tanh_fit, minima, 3)["k"]
    assert_allclose(k.value, [1, np.nan, 1])
    assert_allclose(k.interval(), [[0.804, np.nan, 0.804], [1.196, np.nan, 6.96]], atol=1e-3)


def test_a_fit_with_nothing_free_tests_its_equation(traps):
    fit = jl.fit(traps[0], 0.1, drift="-2*tanh(x/0.7)", diffusion="9", theta=0.25)
    assert fit.verdict.trusted and (fit.parameters, fit.degrees_of_freedom) == ({}, 0)


@pytest.mark.slow
def test_under_white_noise_the_formula_is_itos():
    rng, x, path = np.random.default_rng(0), np.zeros(20), []
    for _ in range(25_000):
        x = x - x * 0.005 + np.sqrt((1 + 0.6 * np.tanh(x)) * 0.005) * rng.standard_normal(20)
        path.append(x)
    tracks = list(np.transpose(path[::10]))
    fit = jl.fit(tracks, 0.05, drift="linear", diffusion="a + b*tanh(x)", hidden="white")
    assert holds(fit, {"offset": 0, "rate": 1, "a": 1, "b": 0.6})
    assert fit.parameters["offset"].error < 0.03  # Stratonovich's drift is lower by about 0.12


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "heavy", "uneven", "forced"])
def test_a_formula_combines_with_the_other_options(traps, kind):
    x, times, options = traps[0], np.arange(30_000) * 0.1, {}
    kept = np.random.default_rng(0).random(len(x)) < 0.8
    if kind == "forced":
        options["forcing"] = {"s": 1 + np.sin(0.31 * times)}
        x = driven_paths(
            lambda x, t: -2 * np.tanh(x / 0.7) + 0.5 * (1 + np.sin(0.31 * t)),
            lambda x: 9.0,
            0.25,
            30_000,
            1,
        )[0]
    options |= {"shocks": "heavy"} if kind == "heavy" else {}
    data = {
        "noise": noisy(x, 0.1),
        "uneven": jl.Series(x[kept], times=(times + 1e-3 * np.sin(times * 77))[kept]),
    }.get(kind, x)
    fit = jl.fit(
        data, None if kind == "uneven" else 0.1, drift=TANH, diffusion="constant", **options
    )
    assert holds(fit, TRUTH) and "formula-rejected" not in codes(fit)
    objective = fit.objective
    value, slope = jax.jit(jax.value_and_grad(objective.cost))(objective.point)
    assert abs(slope["parameters"]["D2"]) * fit.parameters["D2"].error < 2
    assert value == pytest.approx(-fit.log_likelihood, abs=0.01 * len(x))


@pytest.mark.slow
def test_a_linear_drift_in_windows_follows_a_falling_rate():
    x = driven_paths(lambda x, t: -(1 - t / 8000) * x, lambda x: 1.0, 0.2, 60_000, 1)[0]
    windows = jl.fit_windows(x, 0.1, window=10_000, step=10_000, drift="linear", theta_start=0.2)
    true, rate = 1 - windows.times / 8000, windows.parameters["rate"]
    low, high = rate.interval(0.999)
    assert np.all((low < true) & (true < high)) and np.all(rate.error < 0.2 * true)
    assert_allclose(windows.rate, rate.value, rtol=0.01)
    spline = jl.fit_windows(x, 0.1, window=10_000, step=10_000, theta_start=0.2, smoothing=1e-3)
    assert np.all(windows.rate_high - windows.rate_low < spline.rate_high - spline.rate_low)


def test_least_squares_solves_each_start_by_itself():
    def valley(p):
        slopes = np.zeros((len(p), 2, 2))
        slopes[:, 0, 0], slopes[:, 1, 0], slopes[:, 1, 1] = -1, -20 * p[:, 0], 10
        return np.c_[1 - p[:, 0], 10 * (p[:, 1] - p[:, 0] ** 2)], slopes

    starts = np.array([[-1.2, 1], [np.nan, 0], [3, 0]])
    ends, costs = least_squares(valley, starts, 1e-12, [[True, True]] * 2 + [[False, True]])
    assert_allclose(ends[[0, 2]], [[1, 1], [3, 9]], atol=1e-5)
    assert_allclose(costs, [0, np.inf, 2], atol=1e-9)
