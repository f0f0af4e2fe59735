"""Files of format version 2 open in every release. Neither they nor these values may change."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlangevin as jl

FOLDER = Path(__file__).parent / "version2"
EXPECTED = {  # D1 and D2 at −1.2 and 0.4; the 90% bands of D1 and of the intensity at 0.4
    "sum": [
        [0.563719306, 0.306931604],
        [1.23452829, 0.983714417],
        [0.271853333, 0.342002275],
        [0.27120457, 0.347673618],
    ],
    "white": [
        [0.478747521, 0.310176129],
        [0.350555894, 0.281233137],
        [0.273503439, 0.346848819],
        [0.272683796, 0.290050523],
    ],
}


@pytest.mark.parametrize("noise", EXPECTED)
def test_a_fit_gives_what_it_gave_when_it_was_saved(noise):
    fit, x = jl.load(FOLDER / f"fit-{noise}.npz"), [-1.2, 0.4]
    found = [fit.drift(x), fit.diffusion(x), fit.drift_band(0.4, 0.9), fit.intensity_band(0.4, 0.9)]
    assert_allclose(found, EXPECTED[noise], rtol=1e-7)
    assert (fit.samples, fit.findings, fit.theta > 0) == (30_000, (), noise == "sum")


def test_the_parts_and_the_sensor_are_kept():
    fit = jl.load(FOLDER / "fit-sum.npz")
    slow, ringing = fit.hidden
    found = [slow.theta, ringing.theta, ringing.period, ringing.share, *ringing.period_interval()]
    wanted = [0.49354331, 3.90927319, 3.95935667, 0.460961294, 3.86636707, 4.05602066]
    assert_allclose(found, wanted, rtol=1e-7)
    assert "exposure 0.05" in str(fit)
    taps = [1.04174152, -0.0537031908, 0.0152307764, -0.00475474737, 0.00148564357]
    sharp = np.convolve(fit.simulate(100), taps, "valid")
    assert_allclose(sharp, fit.model.simulate(132, 0.1)[-96:], atol=1e-7)


def test_spectra_mean_what_they_meant_when_they_were_saved():
    old, x = jl.load(FOLDER / "moments-spectra.npz"), np.load(FOLDER.parent / "version1/series.npy")
    both = old + jl.compute_moments(x, 0.1, bins=2, bounds=(-2, 2), spectra=True)
    for summed, once in zip(*map(jax.tree.leaves, (both.spectra, old.spectra)), strict=True):
        assert_allclose(summed, 2 * once, rtol=1e-6, atol=1e-7)


def test_a_fit_of_version_1_has_one_part_and_an_intensity():
    fit = jl.load(FOLDER.parent / "version1/fit-likelihood.npz")
    assert [(part.kind, part.theta) for part in fit.hidden] == [("ou", pytest.approx(fit.theta))]
    low, high = fit.intensity_band(0.4)
    assert (low * high) ** 0.5 == pytest.approx(fit.theta * fit.diffusion(0.4), rel=0.1)
