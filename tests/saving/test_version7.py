"""Files of format version 7 open in every release. Neither they nor these values may change."""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxlangevin as jl

FOLDER = Path(__file__).parent / "version7"


def test_a_fit_with_a_function_gives_what_it_gave_when_it_was_saved():
    fit = jl.load(FOLDER / "fit-function.npz")
    trap = fit.parameters["trap"]
    wanted = [
        [1.918520733, 0.68128988],
        [0.142770593, 0.04893597],
        [1.693267211, 0.606216547],
        [2.157585905, 0.764607081],
        [-0.025486095, -1.973756333],
        [0.018610791, -1.530448054],
    ]
    found = [trap.value, trap.error, *trap.interval(0.9), *fit.drift_band([0, 1.0])]
    assert_allclose(found, wanted, 1e-7)
    assert fit.log_likelihood == pytest.approx(15085.340837037591)


def test_two_saved_fits_compare_as_they_did():
    function, line = (jl.load(FOLDER / f"fit-{name}.npz") for name in ("function", "linear"))
    assert jl.compare(function, line).gap == pytest.approx(128.50653611991714)
    assert line.parameters["rate"].value == pytest.approx(1.6016039615575641)
    assert line.aic == pytest.approx(-29905.668601835347) and "0.25 (held)" in str(line)


def test_earlier_versions_have_no_parameters_and_no_log_likelihood():
    old = jl.load(FOLDER.parent / "version6/fit-held.npz")
    assert old.parameters == {} and old.covariance.shape == (0, 0)
    with pytest.raises(jl.InputError, match="earlier release"):
        assert old.aic
