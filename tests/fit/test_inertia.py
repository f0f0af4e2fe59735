import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import messages
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import butter, lfilter, sosfilt

import jaxlangevin as jl
from jaxlangevin._cli import main
from jaxlangevin._likelihoods.constrained import Constrained
from jaxlangevin._likelihoods.plain_spectra import PlainSpectra
from jaxlangevin._model.constraint import Constraint, nodes_on
from jaxlangevin._model.sensor import SensorSpec

DT, K, GAMMA, D2 = 0.2, 1.5, 0.3, 0.6
WELL = jl.Model(lambda x: x - x**3, lambda x: 0.25, 0, friction=lambda x: 0.5)
LINEAR = {"drift": "linear", "friction": "constant", "diffusion": "constant"}


def exact_law(dt, k=K, gamma=GAMMA, d2=D2, theta=0.0):
    """Of (x, v, y) under a straight force: the step, its covariance and the stationary one."""
    a = np.array([[0, 1, 0], [-k, -gamma, d2**0.5 * bool(theta)], [0, 0, -1 / (theta or 1)]])
    spread = solve_continuous_lyapunov(a, -np.diag([0, d2 * (not theta), 1 / (theta or 1)]))
    step = expm(a * dt)
    return step, spread - step @ spread @ step.T, spread


def ringing(n, dt=DT, theta=0.0, seed=0):
    """x and v, drawn exactly."""
    step, kicks, _ = exact_law(dt, theta=theta)
    kicks = np.random.default_rng(seed).multivariate_normal(np.zeros(3), kicks, n + 500)
    poles, modes = np.linalg.eig(step)
    each = [
        lfilter([1], [1, -p], own)
        for p, own in zip(poles, np.linalg.solve(modes, kicks.T), strict=True)
    ]
    return (modes @ each).real[:2, 500:]


def assert_is_linear(fit, within=0.1, theta=0.0):
    x = np.array([-0.8, 0.8])
    assert_allclose(fit.drift(x), -K * x, within)
    assert_allclose(fit.friction(x), GAMMA, within)
    assert_allclose(fit.intensity(x), D2 * (theta or 1), 1.5 * within)
    assert fit.theta == pytest.approx(theta, rel=within)


@pytest.fixture(scope="module")
def record():
    return ringing(40_000)


@pytest.fixture(scope="module")
def fit(record):
    return jl.fit(record[0], DT, inertia=True)


def test_a_difference_in_the_friction_alone_is_found(fit):
    def other(gamma):
        model = jl.Model(lambda x: -K * x, lambda x: D2, 0, friction=lambda x: gamma)
        return jl.fit(model.simulate(40_000, DT, seed=3), DT, inertia=True)

    alike, damped = (jl.difference(other(gamma), fit) for gamma in (GAMMA, 1.4 * GAMMA))
    assert alike.friction_p_value > 0.01 and damped.friction_p_value < 1e-4
    assert min(damped.p_value, damped.intensity_p_value) > 0.01
    assert damped.friction(0.0) == pytest.approx(0.4 * GAMMA, rel=0.3)
    assert "frictions differ" in " ".join(str(damped).split())


@pytest.mark.parametrize("theta", [0.0, 0.7])
def test_a_simulation_has_the_exact_covariances(theta):
    model = jl.Model(lambda x: -K * x, lambda x: D2, theta, friction=lambda x: GAMMA)
    x = model.simulate(400_000, 0.5)
    step, _, spread = exact_law(0.5, theta=theta)
    wanted = [(np.linalg.matrix_power(step, lag) @ spread)[0, 0] for lag in range(6)]
    found = [x[lag:] @ x[: len(x) - lag] / len(x) for lag in range(6)]
    assert_allclose(found, wanted, atol=0.02 * wanted[0])
    second = 6 * wanted[0] - 8 * wanted[1] + 2 * wanted[2]
    assert np.diff(x, 2).var() == pytest.approx(second, rel=0.02)


def test_a_ringing_record_gives_its_force_friction_and_white_noise(fit):
    assert_is_linear(fit)
    low, high = fit.friction_band(0.0)
    assert low < GAMMA < high < 1.25 * low and fit.verdict.trusted
    assert [part.kind for part in fit.hidden] == ["white"]


def test_a_state_has_its_frequency_and_decay(fit):
    (state,) = pickle.loads(pickle.dumps(fit.stable_states))
    frequency = np.sqrt(K - GAMMA**2 / 4) / (2 * np.pi)
    assert (
        state.rate_interval[0] < GAMMA / 2 < state.rate_interval[1] < 1.25 * state.rate_interval[0]
    )
    assert state.frequency == pytest.approx(frequency, rel=0.03)
    assert "decay rate" in str(fit) and not fit.stable_states.limit_cycles


def test_the_velocity_is_as_near_as_positions_allow(fit, record):
    x, v = record[:, :3000]
    states = fit.states(x)
    assert np.std((states.velocity - v)[1:-1]) < 0.95 * np.std((np.gradient(x, DT) - v)[1:-1])
    assert np.nanstd(states.residuals) == pytest.approx(1, abs=0.04)


def test_a_saved_fit_is_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    again, x = jl.load(tmp_path / "fit.npz"), np.linspace(-5, 5, 9)
    assert str(again) == str(fit)
    assert_allclose(again.friction_band(x), fit.friction_band(x))
    assert_allclose(again.simulate(50), fit.simulate(50))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"period": 6.3}, "inertia cannot be combined with a period"),
        ({"cycle": 5.0}, "inertia cannot be combined with a cycle"),
        ({"scheme": "euler"}, "inertia cannot be combined with scheme"),
        ({"method": "markov"}, "no option `inertia`"),
        ({"inertia": False, "friction": "constant"}, "inertia=True"),
        ({"inertia": "yes"}, "inertia"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(record, options, cause):
    with pytest.raises(jl.InputError, match=cause):
        jl.fit(record[0], DT, **{"inertia": True} | options)


def test_other_refusals(record, fit, bistable_fit, bistable_moments):
    x = record[0]
    for call in (
        lambda: jl.fit(jl.Series(x, times=np.arange(len(x)) ** 1.1), inertia=True),
        lambda: jl.fit(list(x[:5000].reshape(-1, 5)), DT, inertia=True),
        lambda: jl.fit_windows(x, DT, window=5000, inertia=True),
        lambda: jl.fit(bistable_moments, inertia=True),
        lambda: jl.difference(fit, bistable_fit),
        lambda: bistable_fit.friction(0.0),
        lambda: WELL.simulate(10, DT, scheme="euler"),
    ):
        with pytest.raises(jl.InputError, match="inertia"):
            call()


def test_a_first_order_record_is_not_even_asked(bistable_fit):
    assert "equation" not in [decision.subject for decision in bistable_fit.decisions]


@pytest.mark.slow
def test_the_default_names_inertia_and_compare_agrees(record):
    assert "inertia=True" in messages(jl.fit(record[0, :6000], DT))["inertia"]
    x = WELL.simulate(20_000, DT)
    first = jl.fit(x, DT)
    assert "inertia" in first.verdict and not first.verdict.trusted
    comparison = jl.compare(jl.fit(x, DT, inertia=True), first)
    assert comparison.gap > 4 * comparison.error


@pytest.mark.exact
def test_a_free_swing_is_the_damped_cosine_also_under_a_gradient(x64):
    def end(gamma):
        model = jl.Model(lambda x: -K * x, lambda x: 1e-20, 0, friction=lambda x: gamma)
        return model.simulate(21, DT, jax.random.key(0), x0=1.0, v0=0.5)[-1]

    def exact(gamma):
        return (exact_law(20 * DT, gamma=gamma)[0] @ [1, 0.5, 0])[0]

    value, slope = jax.value_and_grad(end)(GAMMA)
    assert value == pytest.approx(exact(GAMMA), abs=1e-6)
    assert slope == pytest.approx((exact(GAMMA + 1e-6) - exact(GAMMA)) / 1e-6, rel=1e-4)


@pytest.mark.exact
def test_the_filter_gives_the_exact_likelihood_of_noisy_samples():
    rng = np.random.default_rng(1)
    y = ringing(30_000, theta=0.7)[0] + 0.02 * rng.standard_normal(30_000)
    fit = jl.fit(y, DT, inertia=True, hidden="ou", **LINEAR)
    assert_is_linear(fit, theta=0.7)
    own = {name: each.value for name, each in fit.parameters.items()}
    step, kicks, spread = exact_law(DT, own["stiffness"], own["gamma"], own["D2"], fit.theta)
    mean, logs = np.zeros(3), []
    for value in y[:300] - own["offset"] / own["stiffness"]:
        error, variance = value - mean[0], spread[0, 0] + fit.noise_sd**2
        logs.append(-(error**2 / variance + np.log(2 * np.pi * variance)) / 2)
        gain = spread[0] / variance
        mean = step @ (mean + gain * error)
        spread = step @ (spread - np.outer(gain, spread[0])) @ step.T + kicks
    assert_allclose(fit.states(y[:300]).log_density[20:], logs[20:], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["exposure", "filter", "gaps", "tracks", "coarse"])
def test_sensors_and_broken_records(case):
    theta, dt = 0.7, 0.55 if case == "coarse" else DT
    fine = ringing(400_000, dt / 10, theta)[0]
    x, options = fine[::10].copy(), {}
    if case == "exposure":
        x, options = (
            np.convolve(fine, np.r_[0.5, [1] * 9, 0.5] / 10, "valid")[::10],
            {"exposure": dt},
        )
    elif case == "filter":
        x, options = sosfilt(butter(6, 0.5, output="sos"), x)[100:], {"max_frequency": 0.9}
    elif case == "gaps":
        x[np.random.default_rng(0).random(len(x)) < 0.05] = np.nan
    elif case == "tracks":
        x = list(x.reshape(-1, 25))
    fit = jl.fit(x, dt, inertia=True, **options)
    assert_is_linear(fit, theta=theta)
    assert fit.details["shocks"] == "normal"


def test_frequencies_that_do_not_count_leave_no_wiggles_in_the_force(record):
    fit = jl.fit(record[0], DT, inertia=True, max_frequency=0.8)
    assert_is_linear(fit, within=0.15)
    assert fit.stable_states[0].frequency == pytest.approx(K**0.5 / 2 / np.pi, rel=0.03)


def test_a_formula_does_not_hide_a_resonance_that_the_data_cannot_show(record):
    fit = jl.fit(record[0], DT, inertia=True, max_frequency=0.8)
    basis, ringing_below = fit._uncertainty.basis, fit._uncertainty.profiles[0].centre
    splines = ringing_below.splines
    ringing_above = ringing_below._replace(
        splines=splines._replace(velocity=100 * splines.velocity)
    )
    moments = jl.compute_moments(record[0], DT, bins=basis.knots, inertia=True)
    spectra = PlainSpectra(moments, SensorSpec(highest=2 * np.pi * 0.8 * DT))
    tied = Constrained(spectra, Constraint(None, nodes_on(basis, DT)))
    assert tied.sees(ringing_below) and not tied.sees(ringing_above)


def test_a_max_frequency_below_the_resonance_is_refused(record):
    with pytest.raises(jl.InputError, match="rings above max_frequency"):
        jl.fit(record[0], DT, inertia=True, max_frequency=0.12)


@pytest.mark.slow
def test_a_rough_forcing_has_its_response_under_coloured_noise():
    n, rng = 40_000, np.random.default_rng(2)
    s = lfilter([0.3], [1, -0.9], rng.standard_normal(n))
    fine = np.interp(np.arange(20 * n) / 20, np.arange(n), s)
    poles = np.exp(np.roots([1, GAMMA, K]) * DT / 20)
    pushed = lfilter([0, np.abs(poles[0]) * (DT / 20) ** 2], np.poly(poles).real, 0.5 * fine)[::20]
    fit = jl.fit(ringing(n, theta=0.7)[0] + pushed, DT, inertia=True, forcing={"s": s})
    assert fit.response("s", 0.0) == pytest.approx(0.5, rel=0.04)
    assert_is_linear(fit, theta=0.7)


@pytest.mark.slow
def test_heavy_shocks():
    rng, poles = np.random.default_rng(3), np.exp(np.roots([1, GAMMA, K]) * DT / 10)
    sizes = np.repeat(np.sqrt(3 / rng.chisquare(5, 40_000)), 10)
    kicks = sizes * rng.standard_normal(len(sizes)) * np.sqrt(D2 * (DT / 10) ** 3)
    fit = jl.fit(lfilter([1], np.poly(poles).real, kicks)[9::10], DT, inertia=True)
    assert fit.details["shocks"] == "heavy"
    assert_is_linear(fit)


@pytest.mark.slow
def test_van_der_pol_has_its_limit_cycle_and_no_stable_state():
    model = jl.Model(lambda x: -x, lambda x: 0.3, 0, friction=lambda x: x**2 - 1)
    x = model.simulate(40_000, 0.1)
    fit = jl.fit(x, 0.1, inertia=True)
    (cycle,) = fit.stable_states.limit_cycles
    assert not fit.stable_states and "limit cycle" in str(fit) and cycle.certainty > 0.99
    assert_allclose([-cycle.low, cycle.high, 1 / cycle.frequency], [2.0086, 2.0086, 6.6633], 0.02)
    written = jl.fit(x, 0.1, inertia=True, friction="mu*(x^2 - 1)")
    assert written.parameters["mu"].value == pytest.approx(1, abs=0.04)
    wrong = jl.fit(x, 0.1, inertia=True, friction="constant", shocks="normal", hidden="white")
    assert "for the friction" in messages(wrong)["formula-rejected"]


@pytest.mark.slow
def test_a_double_well_has_boltzmanns_density_and_the_records_passages():
    x = WELL.simulate(200_000, DT)
    fit, grid = jl.fit(x, DT, inertia=True), np.linspace(-3, 3, 601)
    density = np.exp(4 * (grid**2 / 2 - grid**4 / 4))
    assert_allclose(fit.density(grid), density / density.sum() / 0.01, atol=0.03)
    passage = fit.passage_time(-1, 1)
    assert passage.mean == pytest.approx(passage.counted.mean, rel=0.12)
    assert max(fit.validate(x).distances.values()) < 0.05


@pytest.mark.slow
def test_a_forecast_swings_on(fit, record):
    x, v = record[:, : 1 + np.argmax(record[1, :5000])]
    wanted = [(exact_law(k * DT)[0] @ [x[-1], v[-1], 0])[0] for k in range(1, 16)]
    assert_allclose(fit.forecast(x, 15).ensemble.mean(axis=0), wanted, atol=0.25)


@pytest.mark.slow
def test_moments_are_saved_fitted_and_swept(tmp_path):
    jl.compute_moments(ringing(40_000, theta=0.7)[0], DT, inertia=True).save(tmp_path / "m.npz")
    moments = jl.load(tmp_path / "m.npz")
    assert_is_linear(jl.fit(moments), theta=0.7)
    both = jl.sweep([moments, 2 * moments], [0.3, 3.0], [1e-3])
    assert_allclose(both.theta, 0.7, 0.1)
    assert both[0].model(0).friction(0.0) == pytest.approx(GAMMA, rel=0.2)
    own = jl.sweep(moments, [0.5], [1e-3], cost=jl.costs.likelihood)
    assert own.cost[0, 0] == pytest.approx(both.cost[0, 0, 0], abs=1e-6)
    end = jax.tree.map(lambda leaf: leaf[0, 0], own.parameters)
    assert jl.costs.friction(end, moments, jnp.zeros(())) == pytest.approx(GAMMA, rel=0.2)


@pytest.mark.slow
def test_the_command_writes_the_friction_everywhere(record, tmp_path, capsys):
    np.save(file := tmp_path / "x.npy", record[0])
    flags = ["--dt", "0.2", "--inertia", "--friction", "constant", "--json", "--no-cache", "--out"]
    assert not main(["fit", str(file), *flags, str(tmp_path / "out")])
    out, err = capsys.readouterr()
    found = json.loads(out)
    assert found["inertia"] and found["stable_states"][0]["frequency"] > 0.18
    assert found["parameters"]["gamma"]["value"] == pytest.approx(GAMMA, rel=0.1)
    assert "friction_high" in (tmp_path / "out/curves.csv").read_text() and "no figure" not in err
    assert "d²X/dt²" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_a_first_order_fit_outlasts_a_noise_that_is_all_fast_oscillators():
    model = jl.Model(lambda x: -x - 0.3 * x**3, lambda x: 0.08, 1.0, friction=lambda x: 0.05)
    assert "inertia" in messages(jl.fit(model.simulate(30_000, 0.7), 0.7, kalman=False))


@pytest.mark.slow
def test_the_swings_of_a_stepped_input_are_no_inertia():
    rng, kept = np.random.default_rng(4), np.exp(-0.1)
    s = np.repeat(rng.choice([-1.0, 1.0], 300), 20)
    x = lfilter([0, 1], [1, -kept], (1 - kept) * s + 0.02 * rng.standard_normal(len(s)))
    assert "inertia" not in messages(jl.fit(x, 0.1, forcing={"s": s}))


@pytest.mark.slow
def test_a_theta_start_asks_for_a_coloured_noise():
    x = ringing(40_000, theta=0.7)[0]
    fit = jl.fit(x, DT, inertia=True, theta_start=1.0)
    assert [part.kind for part in fit.hidden] == ["ou"]
    assert_is_linear(fit, within=0.2, theta=0.7)
