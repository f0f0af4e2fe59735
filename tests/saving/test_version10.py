"""Files of format version 10 open in every release. Neither they nor these values may change."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import jaxlangevin as jl

FOLDER = Path(__file__).parent / "version10"


def test_a_fit_with_a_delay_gives_what_it_gave_when_it_was_saved():
    fit, x = jl.load(FOLDER / "fit-delayed.npz"), [-0.5, 0.7]
    wanted = [
        [0.546193365, -0.739728216],
        [1.078941019, 1.078970146],
        [1.019623752, 1.019647203],
        [1.138342971, 1.13837776],
    ]
    assert_allclose([fit.drift(x), fit.response("u", x), *fit.response_band("u", x)], wanted, 1e-7)
    stepped, level = (fit.simulate(6, forcing={"u": u}) for u in ([1, 1, 9, 9, 9, 9], [1] * 6))
    assert np.isclose(stepped, level).tolist() == [True] * 5 + [False]
    remedies = [(remedy.option, remedy.value) for remedy in fit.findings[0].remedies]
    assert remedies == [("hidden", "white"), ("exposure", None)]


def test_an_earlier_fit_keeps_its_advice_and_loses_the_false_limit_of_d2():
    fit = jl.load(FOLDER.parent / "version9/fit-white-formula.npz")
    assert 'hidden="white" (--hidden white)' in fit.findings[0].message
    assert_allclose(fit.parameters["D2"].interval(), [2331.008898760015, np.inf])
    assert_allclose(fit.parameters["rate"].interval(), [0.7977178562490765, 1.0805169027560433])
