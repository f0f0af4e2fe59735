"""A new noise is one class: this one is defined here, and fitted, filtered and simulated."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import SUBSTEPS, WELLS, driven, relative_errors

import jaxlangevin as jl
from jaxlangevin._base.arrays import namespace
from jaxlangevin._model.mixture import mixture_of
from jaxlangevin._model.noise import Noise, OrnsteinUhlenbeck, StepLaw, Term


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TwoScales(Noise):
    """Two independent OU noises of equal variance; the second is e^log_ratio times faster."""

    log_ratio: float

    def _both(self):
        return [OrnsteinUhlenbeck(self.log_theta - k * self.log_ratio) for k in (0, 1)]

    def readout(self):
        return namespace(self).full(2, 0.5**0.5)

    def spectrum(self, omega):
        return sum(one.spectrum(omega) for one in self._both()) / 2

    def law(self, step):
        xp, of_y = namespace(self, step), self.readout()
        change, gain, end, variance, covariance, tilt = (
            xp.stack([xp.ravel(entry)[0] for entry in pair])
            for pair in zip(*(one.law(step)[:6] for one in self._both()), strict=True)
        )
        rows = of_y * covariance, of_y * tilt
        return StepLaw(xp.diag(change), of_y * gain, xp.diag(end), variance.mean(), *rows)


@pytest.fixture(scope="module")
def x():
    return driven(60_000, [(0.5, 3), (0.5, 30)])[::SUBSTEPS]


@pytest.fixture(scope="module")
def fit(x):
    return jl.fit(x, 1.0, hidden=TwoScales(0.0, 1.5))


def test_what_it_leaves_out_follows_from_its_law():
    same = mixture_of([Term(6, np.inf, 0.5), Term(1.5, np.inf, 0.5)])
    for rate in (0.01, 2.0):
        found = TwoScales(np.log(6), np.log(4)).with_response(rate)
        assert_allclose(found, same.with_response(rate), rtol=1e-3)


def test_it_is_fitted(x, fit):
    assert (fit.theta, np.exp(fit._noise.log_ratio)) == pytest.approx((30, 10), rel=0.25)
    assert relative_errors(fit, WELLS, x)[1:].max() < 0.12
    assert np.searchsorted(fit.theta_interval(0.999), 30) == 1 and "stable state" in str(fit)


@pytest.mark.slow
def test_it_is_simulated_and_filtered(x, fit, tmp_path):
    paths = fit.simulate(10_000, paths=8)
    for lag in (1, 10):
        found, wanted = (np.var(a[..., lag:] - a[..., :-lag]) for a in (paths, x))
        assert found == pytest.approx(wanted, rel=0.08)
    residuals = fit.states(x[:16_000]).residuals[2:]
    assert residuals.std() == pytest.approx(1, abs=0.03)
    assert abs(np.mean(residuals[1:] * residuals[:-1])) < 0.03
    with pytest.raises(jl.InputError, match="TwoScales, cannot be saved"):
        fit.save(tmp_path / "fit.npz")
