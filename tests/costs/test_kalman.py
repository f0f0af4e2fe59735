from typing import NamedTuple

import numpy as np
import pytest
from reference import linear_covariances, linear_model, noisy, smoothed
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

from jaxlangevin._costs.kalman import Stepping, System
from jaxlangevin._model.basis import basis_on
from jaxlangevin._model.noise import OrnsteinUhlenbeck
from jaxlangevin._model.sensor import Sensor
from jaxlangevin._model.splines import Splines
from jaxlangevin._series.lanes import Lanes

pytestmark = pytest.mark.usefixtures("x64")
SETTLED = 40


class Linear(NamedTuple):
    relaxation: float

    def drift(self, x):
        return -x / self.relaxation

    def diffusion(self, x):
        return 1.0 + 0 * x


def exact_log_density(covariance, x):
    """Of all the valid samples after the first SETTLED, given those."""

    def joint(count):
        seen = np.flatnonzero(~np.isnan(x[:count]))
        return multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(x[seen])

    return joint(len(x)) - joint(SETTLED)


@pytest.mark.parametrize(
    ("theta", "dt", "substeps"), [(0.5, 0.1, 1), (0.02, 0.1, 1), (2.0, 1.0, 4)]
)
def test_filter_and_smoother_match_the_gaussian_process(theta, dt, substeps):
    x = linear_model(1.0, theta).simulate(140, dt, seed=2)
    sd = 0.1 * x.std()
    x = noisy(x, 0.1)
    x[[60, 61, 90]] = np.nan
    lagged = linear_covariances(1.0, theta, 1.0, dt * np.arange(len(x)))
    of_x = toeplitz(lagged[:, 0, 0])
    covariance = of_x + sd**2 * np.eye(len(x))
    system = System(Linear(1.0), OrnsteinUhlenbeck(np.log(theta)), Sensor(sd), dt, False, 1.0)
    found = smoothed(system, x, Stepping(substeps))
    (_, _, error, variance), (smooth_x, smooth_y) = found.filtered, found.mean.T

    seen = ~np.isnan(x)
    terms = -(error**2 / variance + np.log(2 * np.pi * variance)) / 2
    assert terms[SETTLED:][seen[SETTLED:]].sum() == pytest.approx(
        exact_log_density(covariance, x), abs=0.05
    )
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], x[seen])
    y_with_x = toeplitz(lagged[:, 1, 0], lagged[:, 0, 1])
    np.testing.assert_allclose(
        smooth_x[SETTLED:], (of_x[:, seen] @ weights)[SETTLED:], atol=0.02 * sd
    )
    np.testing.assert_allclose(
        smooth_y[SETTLED:], (y_with_x[:, seen] @ weights)[SETTLED:], atol=0.005
    )


@pytest.mark.parametrize(("theta", "exposure"), [(0.03, 1.0), (0.5, 1.0), (0.1, 0.5)])
def test_an_exposure_matches_the_gaussian_process_of_the_means(theta, exposure):
    dt, count = 0.1, 100
    within = exposure * dt * (np.arange(40) + 0.5) / 40
    lags = np.abs(dt * np.arange(count)[:, None] + np.subtract.outer(within, within).ravel())
    of_x = (np.exp(-lags) - theta * np.exp(-lags / theta)) * theta / (2 * (1 - theta**2))
    covariance = toeplitz(of_x.mean(axis=1))
    x = np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal(count)
    x[[60, 61, 90]] = np.nan
    seen, noise = ~np.isnan(x), OrnsteinUhlenbeck(np.log(theta))
    system = System(Linear(1.0), noise, Sensor(0.0), dt, False, 1.0, exposure=exposure)
    found = smoothed(system, x, Stepping(1 if exposure == 1 else 2))
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    residuals, slopes = (column[seen][2:] for column in found.filtered[:2])
    np.testing.assert_allclose(residuals, np.linalg.solve(root, x[seen])[2:], atol=0.08)
    first, *later = slopes * np.diag(root)[2:]  # the law at the start is only roughly right
    assert first == pytest.approx(1, abs=0.06) and later == pytest.approx(
        len(later) * [1], abs=0.03
    )


def test_guided_filter_and_smoother_match_the_gaussian_process():
    basis, x = basis_on(np.linspace(-2, 2, 5)), linear_model(0.4, 1.0).simulate(140, 0.5)
    curves = Splines(np.full(6, np.log(8)), (0.5 - basis.sites) / 0.8).curves(basis, 0.5)
    system = System(curves, OrnsteinUhlenbeck(0.0), Sensor(0.0), 0.5, False, 1.0)
    found = smoothed(system, x, Stepping(4, guided=True))
    residual, slope = found.filtered[:2]
    total = np.sum((np.log(slope) - residual**2 / 2 - np.log(2 * np.pi) / 2)[SETTLED:])
    lagged = linear_covariances(0.4, 1.0, 1.0, 0.5 * np.arange(140))
    covariance = toeplitz(lagged[:, 0, 0])
    assert total == pytest.approx(exact_log_density(covariance, x), abs=0.05)
    y = toeplitz(lagged[:, 1, 0], lagged[:, 0, 1]) @ np.linalg.solve(covariance, x)
    np.testing.assert_allclose(found.mean[SETTLED:], np.c_[x, y][SETTLED:], atol=0.005)
    last = covariance[-1, :-1] @ np.linalg.solve(covariance[:-1, :-1], x[:-1])
    assert found.predicted[-1] == pytest.approx(last, abs=1e-3)


def test_lanes_score_every_sample_once():
    x = np.arange(3000.0)
    x[[5, 255, 256, 257]] = x[700:720] = x[1230:1234] = np.nan
    lanes = Lanes(x)
    batch = lanes.batch(next(lanes.groups()))
    unscored = [0, 1, 720, 721, 1234, 1235]  # the first two after each long gap
    np.testing.assert_array_equal(
        batch.values[batch.scored], np.setdiff1d(x[~np.isnan(x)], unscored)
    )
    assert not np.isnan(batch.values[batch.restart]).any()


def test_a_lane_that_begins_just_before_a_gap_begins_at_its_own_sample():
    x = np.where(np.arange(3000) % 7 < 5, np.arange(3000.0), np.nan)
    lanes = Lanes(x)
    values, restart, *_ = lanes.batch(np.arange(1, lanes.count - 1))
    last_restart = restart.shape[1] - 1 - restart[:, ::-1].argmax(axis=1)
    first = np.take_along_axis(values, last_restart[:, None], 1)[:, 0]
    assert np.all(np.abs(first - (np.arange(1, lanes.count - 1) * lanes.body - lanes.lead)) <= 2)
