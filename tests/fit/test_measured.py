"""Public records, which belong to others and are not part of the project."""

from pathlib import Path

import numpy as np
import pytest
from reference import codes

import jaxlangevin as jl

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the measured series are not here")


@pytest.mark.slow
def test_grid_frequency():
    series = jl.read(DATA / "grid-frequency.csv", column="frequency")
    fit = jl.fit(series, shocks="normal")  # the benchmark has the default, which is slower
    papers = jl.fit(series, hidden="ou", shocks="normal", kalman=False)
    assert papers.theta == pytest.approx(1.4, rel=0.1)
    assert papers.noise_sd == pytest.approx(0.36e-3, rel=0.1)
    # In the dead band of ±10 mHz nothing steers the frequency back.
    inside, outside = (papers.drift(50 - away) - papers.drift(50 + away) for away in (0.008, 0.04))
    assert abs(inside / 0.008) < outside / 0.04 / 2
    assert "correlated-residuals" in codes(papers) and len(fit.hidden) > 1
    x = fit.simulate(10_000, paths=32)
    assert x.std() == pytest.approx(np.nanstd(series.values), rel=0.1)
    assert np.diff(x).std() == pytest.approx(np.nanstd(np.diff(series.values)), rel=0.1)


@pytest.mark.slow
def test_the_gas_analysers_filter():
    series = jl.read(DATA / "sonic-1245.dat", column="h2o")
    fit, papers = jl.fit(series), jl.fit(series, hidden="ou", shocks="normal", kalman=False)
    assert "correlated-residuals" in codes(papers) - codes(fit)
    assert "sensor-filter" in codes(fit)
    later = jl.read(DATA / "sonic-1300.dat", column="h2o")
    assert np.nanmean(fit.states(later).log_density) > 1.75  # as AR(10)-GARCH(1,1)-t scores
    assert fit.simulate(8000, paths=32).std() == pytest.approx(series.values.std(), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("sonic-1245.dat", {"column": "Uz"}, {"white-noise", "heavy-tails"}),
        ("sonic-1300.dat", {"column": "Uz"}, {"white-noise", "heavy-tails"}),
        ("buoy-wind.txt", {"column": "WSPD"}, {"white-noise"}),
        ("ice-core.csv", {"column": "Ca", "log": True}, {"measurement-noise"}),
        ("cell-tracks.txt", {"tracks": "rows", "dt": 0.25}, {"measurement-noise", "heavy-tails"}),
    ],
)
def test_findings_of_one_ou_noise(name, options, expected):
    fit = jl.fit(jl.read(DATA / name, **options), hidden="ou", shocks="normal", kalman=False)
    assert expected <= codes(fit)
    assert fit.scheme == "continuous"
    x = np.linspace(*fit.bounds, 50)
    assert np.isfinite([fit.drift(x), fit.diffusion(x), *fit.drift_band(x)]).all()
