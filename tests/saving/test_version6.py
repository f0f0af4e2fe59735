"""Files of format version 6 open in every release. Neither they nor these values may change."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import jaxlangevin as jl

FOLDER = Path(__file__).parent / "version6"


def test_a_fit_with_a_held_forcing_gives_what_it_gave_when_it_was_saved():
    fit, x = jl.load(FOLDER / "fit-held.npz"), [0.7, 1.3]
    wanted = [
        [-0.694406584, -1.334210661],
        [0.998289121, 1.023092097],
        [0.972004624, 0.997386873],
        [1.024573618, 1.048797321],
    ]
    assert_allclose([fit.drift(x), fit.response("u", x), *fit.response_band("u", x)], wanted, 1e-7)
    assert "held until the next sample" in str(fit)
    stepped, level = (fit.simulate(4, forcing={"u": np.array(u)}) for u in ([1, 1, 1, 9], [1] * 4))
    assert_allclose(stepped, level)


def test_earlier_versions_have_straight_forcings():
    assert "held" not in str(jl.load(FOLDER.parent / "version4/fit-driven.npz"))
