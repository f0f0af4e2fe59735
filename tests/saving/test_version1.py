"""Files of format version 1 open in every release. Neither they nor these values may change."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlangevin as jl

FOLDER = Path(__file__).parent / "version1"
PLACES = np.array([-2.5, -1.2, 0.4])
EXPECTED = {
    "likelihood": {
        "scheme": "euler",
        "findings": [],
        "theta": 0.945017194,
        "drift": [7.60931963, 0.489876291, 0.378496694],
        "diffusion": [1.44685096, 1.12312642, 0.874364395],
        "drift_band": [0.326377946, 0.430457053],
        "diffusion_band": [0.817097449, 0.938909538],
        "theta_interval": [0.887744804, 1.00999085],
    },
    "direct": {
        "scheme": "euler",
        "findings": ["theta-from-start"],
        "theta": 0.999999647,
        "drift": [14.1799759, 0.563453216, 0.348424578],
        "diffusion": [1.53103355, 1.37762213, 0.948319079],
    },
    "markov": {
        "scheme": "euler",
        "findings": ["correlated-residuals"],
        "theta": 0.0,
        "drift": [0.078059542, 0.0333579664, 0.0199844946],
        "diffusion": [0.0176370875, 0.0201588701, 0.0518972648],
        "drift_band": [-0.0289477668, 0.0689167559],
        "diffusion_band": [0.0475143825, 0.0566934571],
    },
}


@pytest.mark.parametrize("method", EXPECTED)
def test_a_fit_gives_what_it_gave_when_it_was_saved(method):
    fit = jl.load(FOLDER / f"fit-{method}.npz")
    assert (fit.method, fit.dt, fit.noise_sd, fit.options["seed"]) == (method, 0.1, 0, 3)
    assert (fit.source.name, fit.samples, fit.source.gaps) == ("x", 29_995, 1)
    answers = {
        "theta": lambda: fit.theta,
        "drift": lambda: fit.drift(PLACES),
        "diffusion": lambda: fit.diffusion(PLACES),
        "drift_band": lambda: fit.drift_band(0.4, 0.9),
        "diffusion_band": lambda: fit.diffusion_band(0.4, 0.9),
        "theta_interval": lambda: fit.theta_interval(0.9),
    }
    expected = dict(EXPECTED[method])
    assert fit.scheme == expected.pop("scheme")
    assert [finding.code for finding in fit.findings] == expected.pop("findings")
    for name, wanted in expected.items():
        assert answers[name]() == pytest.approx(wanted, rel=1e-7), name
    assert "29,995 samples" in repr(fit)
    assert 0.5 < fit.model.simulate(20_000, 0.1).std() < 1.5


@pytest.mark.parametrize(
    ("method", "count", "wanted", "sums"),
    [
        ("likelihood", "count", 1981, ["products", "histogram"]),
        ("direct", "counts", [1191, 784], ["sums", "offsets", "histogram"]),
    ],
)
def test_moments_mean_what_they_meant_when_they_were_saved(method, count, wanted, sums):
    """Otherwise old moments would add to new ones, and be fitted, without any error."""
    old = jl.load(FOLDER / f"moments-{method}.npz")
    assert (old.samples, old.dt, getattr(old, count).tolist()) == (1995, 0.1, wanted)
    x = np.load(FOLDER / "series.npy")
    both = old + jl.compute_moments(x, 0.1, method=method, bins=2, bounds=(-2, 2))
    for name in sums:
        assert_allclose(getattr(both, name), 2 * getattr(old, name), rtol=1e-8, atol=1e-9)


def test_the_documented_formula_gives_the_curves_without_the_package():
    with np.load(FOLDER / "fit-likelihood.npz") as file:
        curves = json.loads(file["jaxlangevin.json"])["fit"]["curves"]
        knots, rows, tails = (file[curves[k]["$array"]] for k in ("knots", "polynomials", "tails"))
    cell = np.searchsorted(knots[1:-1], PLACES)
    place = (PLACES - knots[cell]) / np.diff(knots)[cell]
    t, p = place.clip(0, 1), rows[cell].T
    h = p[0] + p[1] * t + p[2] * t**2
    u = p[3] + p[4] * t + p[5] * t**2 + p[6] * t**3 + (place - t) * np.where(place < 0, *tails)
    wanted = EXPECTED["likelihood"]
    assert_allclose([u / h, h**-2], [wanted["drift"], wanted["diffusion"]], rtol=1e-7)
