"""Files of format version 8 open in every release. Neither they nor these values may change."""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxlangevin as jl


def test_a_fit_with_inertia_gives_what_it_gave_when_it_was_saved():
    fit = jl.load(Path(__file__).parent / "version8/fit-inertia.npz")
    state, gamma = fit.stable_states[1], fit.parameters["gamma"]
    wanted = [
        [0.380243312, -1.86126233],
        [0.319692596, -1.995370576],
        [0.440794028, -1.727154084],
        [0.456804008, 0.561635252],
        [0.457883096, 0.560556265],
        [0.221704779, 0.254609815],
    ]
    found = [fit.drift([0.5, 1.5]), *fit.drift_band([0.5, 1.5]), fit.friction_band(0.0)]
    assert_allclose([*found, gamma.interval(), (state.frequency, state.rate)], wanted, 1e-7)
    assert fit.log_likelihood == pytest.approx(14912.02786169916)
