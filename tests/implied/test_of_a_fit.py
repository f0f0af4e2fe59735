"""What a fit says of its states, density, passages and formula."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import driven_paths

import jaxlangevin as jl


def test_the_states_follow_the_verdict_and_need_no_compilation(bistable_fit, compilations):
    fit = dataclasses.replace(bistable_fit)
    assert str(fit).splitlines()[1].startswith("stable state") and not compilations
    for state, place in zip(fit.stable_states, (-1, 1), strict=True):
        assert state.x_interval[0] < place < state.x_interval[1] < state.x_interval[0] + 0.05
        assert abs(state.rate - 2) < 0.75 * np.ptp(state.rate_interval) < 0.3
        assert state.certainty == 1
        assert_allclose(fit.drift_band(state.x_interval[0])[0], 0, atol=0.004)
    assert fit.stable_states.note is None


def test_the_density_is_the_records_and_not_that_of_white_noise(bistable_fit, bistable_series):
    own, edges = np.histogram(bistable_series, 60, (-1.8, 1.8), density=True)
    x = (edges[1:] + edges[:-1]) / 2
    density, (low, high) = bistable_fit.density(x), bistable_fit.density_band(x)
    assert np.abs(density - own).sum() * 0.03 < 0.02
    assert np.mean((low <= own) & (own <= high), where=own > 0.05) > 0.8
    assert 1.05 < np.median(high / low) < 1.3
    assert_allclose(bistable_fit.potential(x), -np.log(density))
    barrier = bistable_fit.barrier(-1, 1)
    counted = np.log(own[:30].max() / own[28:32].mean())
    assert barrier.height == pytest.approx(counted, abs=0.1)
    assert barrier.height > 1.8  # 0.53 by the formula for white noise
    assert barrier.interval[0] < counted < barrier.interval[1] < barrier.interval[0] + 0.4
    assert bistable_fit.density(1e9) == 0 and np.isnan(bistable_fit.density(np.nan))
    assert bistable_fit.potential_band(3.0)[1] == np.inf
    axes = jl.plot.potential(bistable_fit)
    assert_allclose(*(np.exp(-axes[1].lines[0].get_ydata()), axes[0].lines[0].get_ydata()))


def test_passages_agree_with_the_count_also_after_saving(bistable_fit, bistable_series, tmp_path):
    a, b = (state.x for state in bistable_fit.stable_states)
    found = bistable_fit.passage_time(a, b)
    sides = np.sign(bistable_series[(bistable_series <= a) | (bistable_series >= b)])
    assert found.counted.passages == np.count_nonzero(np.diff(sides) > 0)
    assert found.interval[0] < found.counted.mean < found.interval[1] < 1.3 * found.interval[0]
    assert f"{found.counted.passages} passages" in str(found)
    assert found.survival(1.0) > 0.99  # unlike an exponential law

    bistable_fit.save(tmp_path / "fit.npz")
    loaded = jl.load(tmp_path / "fit.npz")
    assert str(loaded.passage_time(a, b)) == str(found)
    half = loaded.passage_time(a, b, data=bistable_series[:100_000]).counted
    assert half.passages == pytest.approx(found.counted.passages / 2, rel=0.1)
    assert loaded.formula() == bistable_fit.formula()
    assert loaded.stable_states == bistable_fit.stable_states
    again, passage = pickle.loads(pickle.dumps((bistable_fit, found)))
    assert (str(again), passage.quantiles(0.5)) == (str(bistable_fit), found.quantiles(0.5))


def test_a_passage_beyond_the_budget_is_a_bound_with_warnings(bistable_fit):
    with pytest.warns(UserWarning) as caught:
        found = bistable_fit.passage_time(1, 2.5, budget=2**22)
    assert ["no data" in str(caught[0].message), "lower bound" in str(caught[1].message)] == [1, 1]
    assert found.is_lower_bound and found.interval == (found.mean, np.inf) and found.mean > 1000
    assert "more than" in str(found)
    with pytest.raises(jl.InputError, match="budget"):
        found.survival(1)


@pytest.mark.parametrize(
    ("way", "cause"),
    [
        ((1, 1), "must differ"),
        ((np.nan, 1), "a must be a finite"),
        ((0, [1, 2]), "b must be a finite"),
        ((0, 1e6), "far outside"),
        ((0, 1e-6), "too close"),
        ((0, 1, 95), "level"),
    ],
)
def test_a_bad_way(bistable_fit, way, cause):
    with pytest.raises(jl.InputError, match=cause):
        bistable_fit.passage_time(*way)


def test_the_formula_has_the_true_terms(bistable_fit):
    formula = bistable_fit.formula()
    for found, truth in zip(formula, ({1: 1, 3: -1}, {0: 0.9, 2: 0.2}), strict=True):
        assert found.terms.keys() == truth.keys()
        assert all(abs(found.terms[k] - truth[k]) < 3 * found.errors[k] < 0.1 for k in truth)
    assert_allclose(formula.drift([[0.5]]), [[0.375]], atol=0.02)
    assert ") x - (" in str(formula.drift) and str(formula.drift).endswith(") x^3")
    assert r"\pm" in formula.latex and formula.drift.latex.endswith("x^{3}")


def test_a_formula_far_from_zero_counts_from_a_round_number(bistable_series):
    drift = jl.fit(50 + 0.01 * bistable_series, 0.1).formula().drift
    assert (drift.origin, "(x - 50)^3" in str(drift)) == (50, True)
    assert drift.terms == pytest.approx({1: 1, 3: -1e4}, rel=0.05)


def test_no_formula_fits_a_kink():
    x = jl.Model(lambda x: -2 * x - abs(x), lambda x: 1.0, 0.3).simulate(200_000, 0.05)
    formula = jl.fit(x, 0.05).formula()
    assert formula.drift is None and "no formula" in str(formula)
    assert list(formula.diffusion.terms) == [0]


def test_states_that_the_noise_makes():
    """Itô's density is exp(∫ 2 D1/D2)/D2, so a D2 that peaks at the only zero splits it."""
    model = jl.Model(lambda x: -x, lambda x: 0.5 + 2 / (1 + 8 * x * x), 0.0)
    fit = jl.fit(model.simulate(200_000, 0.01), 0.01, method="markov", bins=30, bounds=(-1.6, 1.6))
    assert [round(state.x) for state in fit.stable_states if state.is_sure] == [0]
    assert "peaks at -0." in fit.stable_states.note and "noise makes" in " ".join(str(fit).split())


@pytest.mark.slow
def test_an_angle_in_degrees():
    x = driven_paths(lambda x, t: 0.6 - np.sin(x), lambda x: 2 + 0 * x, 0.5, 4000, 30)
    fit = jl.fit(list(np.degrees(x) % 360), 0.1, period=360, hidden="ou", noise=False)
    (state,) = fit.stable_states
    assert (state.x, state.rate) == (pytest.approx(36.9, abs=3), pytest.approx(0.8, rel=0.25))
    turn = np.arange(360.0)
    assert fit.density(turn).sum() == pytest.approx(1, abs=1e-3)
    assert_array_equal(fit.density(turn), fit.density(turn - 720))
    slip = fit.passage_time(state.x, state.x + 360)
    assert slip.mean == pytest.approx(slip.counted.mean, rel=0.15)
    drift = fit.formula().drift
    assert drift.terms == pytest.approx({0: 34.4, ("sin", 1): -57.3}, rel=0.08)
    assert "sin(2π x/360)" in repr(drift) and drift(90) == pytest.approx(-22.9, rel=0.1)
    with pytest.raises(jl.InputError, match="within one turn"):
        fit.passage_time(0, 400)


def test_a_method_without_errors_gives_values_alone(bistable_series):
    fit = jl.fit(bistable_series, 0.1, method="direct", bins=8, theta_start=1)
    assert [(round(s.x), s.certainty) for s in fit.stable_states] == [(-1, None), (1, None)]
    for call in (fit.formula, lambda: fit.density_band(0.0)):
        with pytest.raises(jl.InputError, match="no errors"):
            call()


def test_a_trend_has_a_summary_but_no_density():
    x = np.arange(3000.0) + 3 * np.random.default_rng(1).standard_normal(3000).cumsum()
    fit = jl.fit(x, 1, hidden="ou", shocks="normal", kalman=False)
    assert "none within the fitted range" in str(fit)
    with pytest.raises(jl.InputError, match="far beyond the data"):
        fit.density(0.0)
