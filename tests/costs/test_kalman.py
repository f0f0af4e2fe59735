from typing import NamedTuple

import jax
import numpy as np
import pytest
from reference import linear_covariances, linear_model, noisy, random_parameters
from scipy.linalg import block_diag, toeplitz
from scipy.stats import multivariate_normal

import jaxlangevin as jl
from jaxlangevin._base.trees import layout_of, stack
from jaxlangevin._costs.kalman import Lane, Stepping, System, run_smoother
from jaxlangevin._costs.likelihood import information, terms_of
from jaxlangevin._costs.public import as_params
from jaxlangevin._estimate.kalman_problem import KalmanProblem, lanes_within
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


def smooth(*arguments):
    return jax.device_get(jax.jit(run_smoother, static_argnums=2)(*arguments))


def one_track(x):
    return Lane(x, np.arange(len(x)) == 0)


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
    found = smooth(system, one_track(x), Stepping(substeps))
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


def test_guided_filter_and_smoother_match_the_gaussian_process():
    basis, x = basis_on(np.linspace(-2, 2, 5)), linear_model(0.4, 1.0).simulate(140, 0.5)
    curves = Splines(np.full(6, np.log(8)), (0.5 - basis.sites) / 0.8).curves(basis, 0.5)
    system = System(curves, OrnsteinUhlenbeck(0.0), Sensor(0.0), 0.5, False, 1.0)
    found = smooth(system, one_track(x), Stepping(4, guided=True))
    residual, slope = found.filtered[:2]
    total = np.sum((np.log(slope) - residual**2 / 2 - np.log(2 * np.pi) / 2)[SETTLED:])
    lagged = linear_covariances(0.4, 1.0, 1.0, 0.5 * np.arange(140))
    covariance = toeplitz(lagged[:, 0, 0])
    assert total == pytest.approx(exact_log_density(covariance, x), abs=0.05)
    y = toeplitz(lagged[:, 1, 0], lagged[:, 0, 1]) @ np.linalg.solve(covariance, x)
    np.testing.assert_allclose(found.mean[SETTLED:], np.c_[x, y][SETTLED:], atol=0.005)
    last = covariance[-1, :-1] @ np.linalg.solve(covariance[:-1, :-1], x[:-1])
    assert found.predicted[-1] == pytest.approx(last, abs=1e-3)


def problem_on(x, moments):
    data = lanes_within(moments.grid, jl.Series(x, 1.0), guided=False)
    return KalmanProblem(*data, "continuous", Stepping(), 0, lambda: None)


def test_gradient_matches_finite_differences(bistable_series, bistable_moments):
    x = noisy(bistable_series[:3000], 0.03)
    x[::97] = x[500:520] = np.nan
    problem = problem_on(x, bistable_moments)
    point = as_params(random_parameters(bistable_moments, 0, noise=0.006))
    layout, gradient = layout_of(point), problem.scores(point)[0].sum(axis=0)
    for direction in np.random.default_rng(0).standard_normal((3, layout.size)):
        ends = (layout.unflatten(layout.flatten(point) + s * direction) for s in (1e-8, -1e-8))
        ahead, behind = (problem.pointwise(end).costs.sum() for end in ends)
        assert (ahead - behind) / 2e-8 == pytest.approx(gradient @ direction, rel=1e-4)


def test_sampled_information_agrees_with_the_moments(bistable_series, bistable_moments):
    best = as_params(jax.tree.map(lambda a: a[0, 0], jl.sweep(bistable_moments, [1.0]).parameters))
    problem = problem_on(bistable_series, bistable_moments)
    sampled = problem.curvature(stack([best]), np.zeros((1, 2)), final=True)[0]
    # The two schemes see the finest wiggles of the curves differently, so compare smooth ones.
    sites = bistable_moments.grid.sites - 0.5
    smooth = block_diag([[1], [0]], np.vander(sites[1:], 2), np.vander(sites, 3))
    found, exact = (
        smooth.T @ m @ smooth
        for m in (sampled, jax.jit(information)(best, terms_of(bistable_moments, "continuous")))
    )
    np.testing.assert_allclose(
        np.diag(np.linalg.inv(found)), np.diag(np.linalg.inv(exact)), rtol=0.12
    )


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
