"""What a fit may claim: states, cycles, formulas, and the verdict on them."""

import json

import numpy as np
import pytest
from reference import codes, driven, messages
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._analysis.findings import codes_of
from jaxlangevin._analysis.periodic import slow_cycle_findings
from jaxlangevin._analysis.residual_checks import residual_findings
from jaxlangevin._implied.counting import Way, record_of
from jaxlangevin._output.exports import as_csv, as_json

N = 5000
QUICK = {"hidden": "ou", "shocks": "normal", "kalman": False}


def relaxing(seed=0, n=N, keep=0.9):
    """An AR(1) of unit variance."""
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], np.random.default_rng(seed).normal(size=n))


def hopping(passages, seed=0):
    """Between levels six standard deviations apart, which it approaches at its own rate."""
    times = np.sort(np.random.default_rng(seed).choice(np.arange(1, 50), passages, False)) * N // 50
    level = 6.0 * (np.searchsorted(times, np.arange(N), "right") % 2)
    return relaxing(seed) + lfilter([0.1], [1, -0.9], level)


def stable_zeros(drift, low, high):
    values = drift(np.linspace(low, high, 2000))
    return int(np.sum((values[:-1] > 0) & (values[1:] <= 0)))


@pytest.fixture(scope="module")
def linear():
    return jl.fit(relaxing(), 1.0)


@pytest.fixture(scope="module")
def shifted():
    return jl.fit(hopping(1), 1.0, **QUICK)


def test_a_linear_record_says_what_its_drift_rests_on_and_stays_trusted(linear):
    assert codes(linear) == {"white-noise", "assumed-noise"} and linear.verdict.trusted
    assert "no further slow part" in linear.verdict
    (decision,) = (d for d in linear.decisions if d.subject == "drift")
    assert abs(decision.gap) < 2
    assert "assumed-noise" not in codes(jl.fit(relaxing(), 1.0, hidden="ou"))


def test_a_clearly_nonlinear_record_assumes_nothing():
    fit = jl.fit(driven(50_000, [(1.0, 10.0, np.inf)])[::4], 1.0)
    assert not fit.findings and fit.verdict.trusted


def test_one_shift_of_the_level_is_no_second_state(shifted):
    assert len(shifted.stable_states) == 2
    assert sum(state.is_sure for state in shifted.stable_states) == 1
    assert "holds 1 passage between" in messages(shifted)["few-passages"]
    assert not shifted.verdict.trusted
    labels = [line[:15].strip() for line in str(shifted).splitlines()]
    assert labels.count("stable state") == labels.count("minor zero") == 1
    assert labels[0] == "verdict" and labels.index("finding") < labels.index("stable state")


def test_a_saved_fit_keeps_what_supports_its_states(shifted, tmp_path):
    shifted.save(tmp_path / "fit.npz")
    loaded = jl.load(tmp_path / "fit.npz")
    assert loaded.stable_states == shifted.stable_states
    assert (loaded.verdict, loaded.verdict.trusted) == (shifted.verdict, False)


def test_ten_passages_make_two_states():
    fit = jl.fit(hopping(10), 1.0, **QUICK)
    assert [state.is_sure for state in fit.stable_states] == [True, True]
    assert "few-passages" not in codes(fit)


def test_a_formula_has_no_state_that_the_fit_is_not_sure_of(shifted):
    formula = shifted.formula()
    assert formula.drift is None or stable_zeros(formula.drift, *shifted.bounds) == 1
    for text in (str(formula), formula.latex, formula.diffusion.latex):
        assert "not to be trusted" in text and "few-passages" in text


def test_a_formula_carries_the_conditions_of_a_trusted_fit(linear):
    drift, diffusion = linear.formula()
    assert set(drift.terms) <= {0, 1} and "trusted" not in drift.latex
    assert "no further slow part" in drift.latex and "only the shape" in str(diffusion)


def test_states_at_a_wall_are_not_sure():
    x = relaxing(0, 8000, 0.99) ** 2  # the square of a normal process
    fit = jl.fit(x, 1.0, **QUICK)
    assert "logarithm" in messages(fit)["wall"] and not fit.verdict.trusted
    assert not any(state.is_sure for state in fit.stable_states if state.x < 0.1)


def test_a_simulation_that_leaves_the_range_is_reported():
    """The series is reflected at zero, which a smooth drift cannot do."""
    x = np.abs(relaxing(n=20_000, keep=0.97))
    fit = jl.fit(x, 1.0, smoothing=1.0, **QUICK)
    share = np.mean(fit.simulate(2000, paths=50) < x.min())
    said = messages(fit)["leaves-range"]
    assert "mostly below" in said
    assert float(said.split("spends ")[1].split("%")[0]) == pytest.approx(100 * share, abs=2)


def test_a_passage_time_that_the_count_contradicts_says_so():
    fit = jl.fit(x := hopping(10), 1.0, hidden="white", shocks="normal", kalman=False)
    a, b = (state.x for state in fit.stable_states)
    with pytest.warns(UserWarning, match="disagrees with the record's own count"):
        passage = fit.passage_time(a, b, data=np.tile(x[::10], 10))
    assert "disagrees" in str(passage)


def test_the_verdict_knows_if_the_count_contradicts_the_passage_times(bistable_fit):
    """Two wells under a noise with a memory, which is taken as white."""
    assert "passages-disagree" not in codes(bistable_fit)
    x = jl.examples.bistable.simulate(100_000, 0.1)[::5]
    fit = jl.fit(x, 0.5, hidden="white", shocks="normal", kalman=False, noise=False)
    assert "passages-disagree" in codes(fit) and not fit.verdict.trusted
    with pytest.warns(UserWarning, match="disagrees"):
        fit.passage_time(*(state.x for state in fit.stable_states))


def test_short_tracks_count_the_passage_time_of_the_whole_record(bistable_series):
    whole, cut = (
        record_of(jl.Series(data, 0.1), None).counted(Way(-1, 1, None))
        for data in (bistable_series, [*bistable_series.reshape(-1, 200)])
    )
    assert cut.passages < 0.9 * whole.passages
    assert cut.mean == pytest.approx(whole.mean, rel=0.07)


@pytest.mark.parametrize("turns", [5, 7.3, 20, 100])
def test_a_cycle_of_few_turns_is_named(turns):
    x = relaxing(1) + 3 * np.sin(2 * np.pi * turns * np.arange(N) / N + 1)
    (finding,) = slow_cycle_findings(jl.Series(x, 0.5))
    assert (finding.code, finding.remedies[0].option) == ("sharp-lines", "cycle")
    assert finding.remedies[0].value == pytest.approx(0.5 * N / turns, rel=0.2 / turns)


def test_red_noise_and_random_hops_are_no_cycle():
    records = [
        *(relaxing(seed, keep=0.99) for seed in range(10)),
        *(relaxing(seed).cumsum() for seed in range(10)),
        *(hopping(10, seed) for seed in range(10)),
    ]
    assert not any(slow_cycle_findings(jl.Series(x, 1.0)) for x in records)


def test_a_cycle_is_named_although_the_fit_has_made_wells_of_it():
    fit = jl.fit(relaxing() + 4 * np.sin(2 * np.pi * np.arange(N) / 1000), 1.0, **QUICK)
    assert "cycle=1000." in messages(fit)["sharp-lines"] and not fit.verdict.trusted


@pytest.mark.parametrize(("sign", "way"), [(1, "up"), (-1, "down")])
def test_one_sided_jumps_are_skewed_and_heavy_tails_are_not(sign, way):
    rng = np.random.default_rng(0)
    kicks = rng.normal(size=N) + sign * (rng.random(N) < 0.01) * rng.exponential(6, N)
    assert (
        f"go {way}"
        in {f.code: f.seen for f in residual_findings(kicks, kicks, 1.0, 10.0)}["skewed"]
    )
    heavy = sign * rng.standard_t(3, N)
    assert "skewed" not in codes_of(residual_findings(heavy, heavy, 1.0, 10.0))


def test_an_unresolved_theta_gets_no_interval_and_the_intensity_stands_for_d2(linear):
    (line,) = (line for line in str(linear).splitlines() if line.startswith("theta"))
    assert "not resolved" in line and " to " not in line
    header, *rows = as_csv(linear).splitlines()
    assert header == "x,drift,drift_low,drift_high,intensity,intensity_low,intensity_high"
    low, high = map(float, rows[100].split(",")[-2:])
    assert low < -2 * np.log(0.9) < high < 1.2 * low  # twice the rate, for a unit variance
    assert jl.plot.curves(linear)[1].get_ylabel() == "intensity"


def test_the_verdict_leads_every_view(linear):
    table = json.loads(json.dumps(as_json(linear)))
    assert next(iter(table.items())) == ("verdict", {"trusted": True, "text": linear.verdict})
    assert table["theta_resolved"] is False
    html = linear._repr_html_()
    assert html.index("verdict") < html.index("finding") < html.index("stable state")
    assert 'src="data:image/png' in html


def test_advice_leaves_out_an_option_that_was_given(linear):
    assert "`exposure`" in messages(linear)["white-noise"]
    given = jl.fit(relaxing(), 1.0, exposure=0.1, shocks="normal", kalman=False)
    assert "white-noise" in codes(given) and "`exposure`" not in str(given)


def test_a_theta_at_its_limit_leaves_the_other_errors_whole():
    """So stiff a drift pulls hard on θ, in whose logarithm the likelihood is flat."""
    fit = jl.fit(x := np.abs(relaxing(n=20_000, keep=0.97)), 1.0, smoothing=1.0, **QUICK)
    low, high = fit.intensity_band(1.0)
    assert fit.theta < 0.5 and high < 1.3 * low
    assert np.ptp(fit.drift_band(np.quantile(x, [0.1, 0.9])), axis=0).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_independent_samples_get_errors_that_can_be_used_or_none(seed):
    fit = jl.fit(np.random.default_rng(seed).normal(size=1600), 1.0)
    assert not fit.verdict.trusted
    if "no-errors" not in codes(fit):
        assert np.isfinite([fit.drift_band(0.0), fit.stable_states[0].rate_interval]).all()
    assert json.dumps(as_json(fit), allow_nan=False)


def test_a_fit_without_errors_prints_none(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxlangevin._uncertainty.profiles.FLAT_ERROR", 1e-3)
    fit = jl.fit(relaxing(), 1.0, **QUICK)
    assert "no-errors" in codes(fit) and not fit.verdict.trusted
    fit.save(tmp_path / "fit.npz")
    for each in (fit, jl.load(tmp_path / "fit.npz")):
        for ask in (each.theta_interval, each.formula, lambda f=each: f.drift_band(0.0)):
            with pytest.raises(jl.InputError, match="no-errors"):
                ask()
    assert "95%" not in str(fit) and as_csv(fit).startswith("x,drift,diffusion\n")
    assert as_json(fit)["intensity"]["interval"] is None and "<img" in fit._repr_html_()


def test_a_rounded_record_has_no_comb():
    source = jl.fit(np.round(relaxing() / 0.15) * 0.15, 1.0, **QUICK).source
    middles, widths = (source.edges[1:] + source.edges[:-1]) / 2, np.diff(source.edges)
    density = (source.counts / widths / source.counts.sum())[np.abs(middles) < 1]
    assert density.min() > 0.15 and density.max() < 0.5


def test_axes_leave_out_a_long_tail():
    x = np.exp(relaxing())
    fit = jl.fit(x, 1.0, **QUICK)
    assert np.quantile(x, 0.99) < jl.plot.curves(fit)[0].get_xlim()[1] < 0.85 * fit.bounds[1]


def test_a_rate_is_given_in_a_unit_that_suits_it():
    fit = jl.fit(jl.Series(relaxing(), 86_400, time_unit="s"), **QUICK)
    rate, unit = str(fit.stable_states).split("recovery rate ")[1].split(" (")[0].split(" per ")
    assert unit == "day" and float(rate) == pytest.approx(86_400 * fit.stable_states[0].rate, 0.01)


def test_the_band_spans_a_faster_drift_that_fits_better():
    """A stiffening drift under a white and a slow noise, which the record hardly shows."""
    rng, dt, x, path = np.random.default_rng(0), 0.02, 0.0, []
    slow = 0.55 * relaxing(100, 16_000, np.exp(-dt / 2))
    for push in (slow * dt + rng.normal(0, np.sqrt(0.3 * dt), len(slow))).tolist():
        path.append(x := x - (0.5 * x + x**3) * dt + push)
    fit, at = jl.fit(path[::4], 4 * dt), np.array([-0.8, 0.8])
    (low, high), true = fit.drift_band(at), -0.5 * at - at**3
    assert np.all(np.abs(fit.drift(at)) < 0.7 * np.abs(true)) and "assumed-noise" in codes(fit)
    assert np.all((low < true) & (true < high)) and "other noise" in str(fit)
