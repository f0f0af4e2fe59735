"""Files of format version 5 open in every release. Neither they nor these values may change."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlangevin as jl

FOLDER = Path(__file__).parent / "version5"


def test_a_fit_whose_bands_span_two_forms_gives_what_it_gave_when_it_was_saved():
    fit, x = jl.load(FOLDER / "fit-two-forms.npz"), [9.761133, 10.459628]
    wanted = [
        [0.000827012, -0.000922387],
        [0.000781147, -0.001204615],
        [0.00110245, -0.000865063],
        [0.000418978, 0.0006742],
        [0.000890131, 0.001437038],
    ]
    assert_allclose([fit.drift(x), *fit.drift_band(x), *fit.intensity_band(x)], wanted, atol=1e-9)
    first = fit.decisions[0]
    assert (len(fit.decisions), first.subject, first.on) == (9, "noise", "moments")
    assert (first.gap, first.error) == pytest.approx((-6.550957217, 3.622520988))


def test_moments_keep_their_period_and_their_forcing():
    moments = jl.load(FOLDER / "moments-driven.npz")
    found = moments.count, moments.products.sum(), np.abs(moments.drive).sum(), moments.knots[1]
    assert_allclose(found, [3993, 15626.43086, 1016.16003, 1.565560339], rtol=1e-8)
    start = jl.costs.initial_parameters(moments, 1.0)
    assert jl.costs.response(start, moments, "wind", 1.0) == 0
    assert_allclose(*jl.costs.drift(start, moments, np.array([1.0, 1 + 2 * np.pi])))


def test_earlier_versions_have_no_decisions():
    assert jl.load(FOLDER.parent / "version4/fit-driven.npz").decisions == ()
