import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference import driven_paths
from scipy.stats import norm

import jaxlangevin as jl
from jaxlangevin._cli import main

OLD = Path(__file__).parents[1] / "saving/version1/fit-likelihood.npz"


@pytest.fixture(scope="module")
def other_fit(traps):
    return jl.fit(traps[1], 0.1)


def test_the_log_likelihood_is_a_sum_over_the_samples(traps, tanh_fit):
    x = traps[0].copy()
    markov = jl.fit(x, 0.1, method="markov")
    before, after = traps[0][:-1], traps[0][1:]
    x[:] = 0  # the fit has its own copy
    each = norm.logpdf(
        after, before + 0.1 * markov.drift(before), np.sqrt(0.1 * markov.diffusion(before))
    )
    assert markov.log_likelihood == pytest.approx(each.sum())
    assert markov.aic == pytest.approx(2 * markov.degrees_of_freedom - 2 * each.sum())
    found = jl.compare(tanh_fit, markov)
    assert found.gap > 20 * found.error and found.samples == len(x) - 2


@pytest.mark.slow
def test_the_default_methods_log_likelihood_is_that_of_its_states(traps, tanh_fit):
    assert tanh_fit.log_likelihood == pytest.approx(
        np.nansum(tanh_fit.states(traps[0]).log_density)
    )


def test_the_true_formula_beats_a_wrong_one_and_is_level_with_the_spline(
    tanh_fit, line_fit, spline_fit
):
    found, back = jl.compare(tanh_fit, line_fit), jl.compare(line_fit, tanh_fit)
    assert found.gap > 4 * found.error and "first fit is better" in str(found)
    assert (back.gap, back.error) == (-found.gap, found.error)
    level = jl.compare(tanh_fit, spline_fit)
    assert level.gap == pytest.approx((spline_fit.aic - tanh_fit.aic) / 2) and abs(level.gap) < 15
    assert 6 < spline_fit.degrees_of_freedom < 25


def test_only_shared_samples_are_compared(traps, tanh_fit, tmp_path):
    inner = jl.fit(traps[0], 0.1, drift="-k*tanh(x/w)", diffusion="constant", bounds=(-1.2, 1.2))
    found = jl.compare(tanh_fit, inner)
    assert found.samples == np.sum(np.abs(traps[0][1:-1]) <= 1.2) and abs(found.gap) < 10
    inner.save(tmp_path / "inner.npz")
    with pytest.raises(jl.InputError, match="score different samples"):
        jl.compare(tanh_fit, jl.load(tmp_path / "inner.npz"))


def test_compare_refuses_what_it_cannot_score(traps, spline_fit, other_fit):
    of_moments = jl.fit(jl.compute_moments(traps[0], 0.1))
    assert of_moments.log_likelihood == pytest.approx(spline_fit.log_likelihood, abs=40)
    for other, message in (
        (other_fit, "different records"),
        (of_moments, "made from moments"),
        (jl.load(OLD), "earlier release"),
        (traps[0], "two results"),
    ):
        with pytest.raises(jl.InputError, match=message):
            jl.compare(spline_fit, other)


def test_two_records_of_one_system_show_no_difference(spline_fit, other_fit, tanh_fit):
    found = jl.difference(spline_fit, other_fit)
    assert (
        min(found.p_value, found.intensity_p_value, jl.difference(tanh_fit, other_fit).p_value)
        > 0.005
    )
    assert jl.difference(other_fit, spline_fit).p_value == pytest.approx(found.p_value)
    assert found.drift(1.0) == spline_fit.drift(1.0) - other_fit.drift(1.0)
    assert np.isnan(found.drift(found.bounds[1] + 0.1))
    with pytest.warns(UserWarning, match="one record"):
        jl.difference(spline_fit, tanh_fit)


def test_a_ripple_too_fine_for_the_cells_is_no_difference():
    paths = driven_paths(lambda x, _: np.sin(5 * x) - x, lambda x: 4.0, 0.25, 30_000, 4, seed=1)
    edges = np.linspace(-4, 4, 17)
    a, b = (
        jl.fit(paths[k], 0.1, hidden="ou", kalman=False, shocks="normal", bins=edges + shift)
        for k, shift in ((0, 0.0), (3, 0.25))
    )
    assert jl.difference(a, b).p_value > 0.01  # place by place, it is far smaller


def test_a_difference_warns_of_strides_and_cannot_be_traced(traps):
    found = jl.difference(*(jl.fit(traps[0], 0.1, method="markov", stride=n) for n in (1, 2)))
    assert "different strides" in str(found)
    with pytest.raises(jl.InputError, match="These can"):
        jax.jit(found.drift)(0.0)


def test_a_tilt_shows_in_the_drift_alone_and_within_its_band(spline_fit):
    x = driven_paths(
        lambda x, _: 0.3 - 2 * np.tanh(x / 0.7), lambda x: 9.0, 0.25, 30_000, 1, seed=6
    )
    found = jl.difference(jl.fit(x[0], 0.1), spline_fit)
    assert (
        found.p_value < 1e-6 and found.intensity_p_value > 0.005 and "drifts differ" in str(found)
    )
    low, high = found.drift_band(0.0, 0.999)
    assert low < 0.3 < high < 0.7 and found.drift_band(0.0)[0] > 0
    axes = jl.plot.difference(found, Figure().subplots(1, 2))
    grid, drawn = axes[0].lines[1].get_data()
    assert_allclose(drawn, found.drift(grid))


def test_difference_refuses_fits_that_mean_different_things(traps, spline_fit):
    far = jl.fit(traps[1] + 20, 0.1, method="markov")
    for a, b, message in (
        (spline_fit, far, "Itô"),
        (jl.fit(traps[0], 0.1, method="markov"), far, "next to no range"),
        (
            replace(far, source=replace(far.source, time_unit="s")),
            replace(far, source=replace(far.source, time_unit="ps")),
            "one unit",
        ),
    ):
        with pytest.raises(jl.InputError, match=message):
            jl.difference(a, b)


def test_the_command_compares_one_record_or_two(
    tanh_fit, line_fit, other_fit, tmp_path, capsys, monkeypatch
):
    monkeypatch.setenv("JAXLANGEVIN_NO_CACHE", "1")
    monkeypatch.chdir(tmp_path)
    for name, fit in (("fit", tanh_fit), ("line", line_fit), ("other", other_fit)):
        fit.save(f"{name}.npz")
    assert main(["compare", ".", "line.npz", "--json"]) == 0
    found, wanted = json.loads(capsys.readouterr().out), jl.compare(tanh_fit, line_fit)
    assert (found["records"], found["gap"], found["error"]) == (1, wanted.gap, wanted.error)
    assert main(["compare", "fit.npz", "other.npz", "--json", "--out", "apart.svg"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["p_value"] == pytest.approx(jl.difference(tanh_fit, other_fit).p_value)
    assert "<svg" in Path("apart.svg").read_text()
    assert main(["compare", "fit.npz", "other.npz", "--out", "apart.svg"]) == 2


def test_the_command_takes_a_formula_that_begins_with_a_minus(
    traps, tanh_fit, tmp_path, capsys, monkeypatch
):
    monkeypatch.setenv("JAXLANGEVIN_NO_CACHE", "1")
    np.save(path := tmp_path / "x.npy", traps[0])
    given = ["fit", str(path), "--dt", "0.1", "--drift", "-k*tanh(x/w)", "--diffusion", "constant"]
    assert main([*given, "--start", "k=-1", "w=-1", "--start", "D2=3", "--theta", "0.25"]) == 0
    out = capsys.readouterr().out
    assert "k = -2." in out or "k = -1.9" in out
    assert "0.25 (held)" in out
    assert main([*given, "--start", "k"]) == 2 and "NAME=VALUE" in capsys.readouterr().err


def test_the_json_and_the_report_have_the_parameters(traps, tanh_fit):
    from jaxlangevin._output.curve_sections import _formula
    from jaxlangevin._output.exports import as_json
    from jaxlangevin._results.curve_rows import summary_rows

    table, k = (
        json.loads(json.dumps(as_json(tanh_fit), allow_nan=False)),
        tanh_fit.parameters["k"],
    )
    assert table["parameters"]["k"] == {
        "value": k.value,
        "error": k.error,
        "interval": [*k.interval()],
    }
    assert (table["drift"], table["aic"]) == ("-k*tanh(x/w)", tanh_fit.aic)
    assert [name for name, _ in summary_rows(tanh_fit)].count("parameter") == 3
    assert not _formula(tanh_fit)  # no polynomial stands beside the user's own


def test_the_report_offers_no_terms_where_it_found_none(spline_fit, monkeypatch):
    from jaxlangevin._output.curve_sections import _formula

    monkeypatch.setattr(type(spline_fit._answers), "expression", lambda *_: None)
    assert "fewest terms" not in _formula(spline_fit)
