"""Files of format version 3 open in every release. Neither they nor these values may change."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import jaxlangevin as jl

FOLDER = Path(__file__).parent / "version3"


def test_a_fit_gives_what_it_gave_when_it_was_saved():
    fit, x = jl.load(FOLDER / "fit-heavy.npz"), [-1.2, 0.4]
    found = [fit.drift(x), fit.diffusion(x), fit.drift_band(0.4, 0.9), fit.intensity_band(0.4, 0.9)]
    wanted = [
        [0.521116396, 0.273121566],
        [1.201388786, 1.035101611],
        [0.194454104, 0.351512938],
        [0.933166026, 1.42491715],
    ]
    assert_allclose(found, wanted, rtol=1e-7)
    words = " ".join(str(fit).split())
    assert "10.5 degrees of freedom" in words and "factor of 1.51 over times of 4.87" in words


def test_its_shocks_score_a_series_as_they_did():
    x = np.load(FOLDER.parent / "version1/series.npy")[:200]
    states = jl.load(FOLDER / "fit-heavy.npz").states(x)
    found = states.strength[-1], states.log_density[2:].mean(), states.residuals[-1]
    assert_allclose(found, [1.83957445, 1.98475837, -0.637730936], rtol=1e-6)


def test_earlier_versions_have_normal_shocks():
    assert "shocks" not in str(jl.load(FOLDER.parent / "version2/fit-sum.npz"))
