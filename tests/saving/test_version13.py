"""Files of format version 13 open in every release. Neither they nor these values may change."""

from pathlib import Path

from numpy.testing import assert_allclose

import jaxlangevin as jl

FOLDER = Path(__file__).parent / "version13"


def test_many_records_give_what_they_gave():
    many = jl.load(FOLDER / "many.npz")
    k, table = many.pooled("k"), many.to_pandas()
    assert_allclose(
        [k.value, *k.interval(), many.pooled("theta").value],
        [1.09034, 0.68494742, 1.4957326, 0.21816495],
        1e-7,
    )
    assert_allclose(
        table.loc["c", ["k", "k_high", "theta_low"]].tolist(),
        [0.79705502, 1.3498066, 0.14093617],
        1e-7,
    )
    assert table.status["empty"] == "no-data"


def test_a_formula_in_time_gives_what_it_gave():
    fit = jl.load(FOLDER / "driven.npz")
    assert_allclose(
        [*fit.parameters["r"].interval(), *fit.theta_interval()],
        [0.0057963012, 0.011097498, 0.16552292, 0.22584044],
        1e-7,
    )
    assert "D1 = -k*x + r*t" in str(fit)
