from typing import NamedTuple

import jax
import numpy as np
import pytest
from reference import linear_covariances, linear_model, noisy, random_parameters
from scipy.linalg import block_diag, toeplitz
from scipy.stats import multivariate_normal

import jaxlangevin as jl
from jaxlangevin._costs.gaussian import Track
from jaxlangevin._costs.guided import run_guided
from jaxlangevin._costs.kalman import System, smooth
from jaxlangevin._costs.likelihood import information, terms_of
from jaxlangevin._data.lanes import Lanes
from jaxlangevin._estimators.kalman_problem import KalmanProblem, Stepping
from jaxlangevin._model.splines import flatten, make_grid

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


def one_track(x):
    return Track(x, np.arange(len(x)) == 0)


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
    system = System(Linear(1.0), theta, sd**2, dt, False, 0.5)
    run = jax.jit(smooth, static_argnums=2)
    (error, variance), _, smooth_x, smooth_y = jax.device_get(run(system, one_track(x), substeps))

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


def test_guided_filter_matches_the_gaussian_process():
    grid, x = make_grid(np.linspace(0, 1, 5)), linear_model(0.8, 2.0, 0.01).simulate(140, 1.0)
    parameters = jl.costs.Parameters(
        np.log(2.0), 0.0, np.full(6, np.log(10)), (0.5 - grid.sites) / 0.8
    )
    run = jax.jit(run_guided, static_argnums=4)
    residual, slope = run(grid, parameters, 0.5, one_track(x + 0.5), 4)
    found = np.sum((np.log(slope) - residual**2 / 2 - np.log(2 * np.pi) / 2)[SETTLED:])
    covariance = toeplitz(linear_covariances(0.8, 2.0, 0.01, np.arange(140.0))[:, 0, 0])
    assert found == pytest.approx(exact_log_density(covariance, x), abs=0.05)


def problem_on(x, moments):
    lanes = Lanes((x - moments.knots[0]) / moments.grid.span)
    terms = terms_of(moments, "continuous")
    return KalmanProblem(lanes, terms, False, Stepping(1, False), 0, lambda: None)


def test_gradient_matches_finite_differences(bistable_series, bistable_moments):
    x = noisy(bistable_series[:3000], 0.03)
    x[::97] = x[500:520] = np.nan
    problem = problem_on(x, bistable_moments)
    point = flatten(random_parameters(bistable_moments, 0, noise=0.006))
    gradient = problem.blocks(point).scores.sum(axis=0)
    for direction in np.random.default_rng(0).standard_normal((3, len(point))):
        ahead, behind = (problem.blocks(point + s * direction).costs.sum() for s in (1e-8, -1e-8))
        assert (ahead - behind) / 2e-8 == pytest.approx(gradient @ direction, rel=1e-4)


def test_sampled_information_agrees_with_the_moments(bistable_series, bistable_moments):
    best = jax.tree.map(lambda a: a[0, 0], jl.sweep(bistable_moments, [1.0]).parameters)
    problem = problem_on(bistable_series, bistable_moments)
    sampled = problem.curvature(flatten(best)[None], np.zeros((1, 2)), final=True)[0]
    # The two schemes see the finest wiggles of the curves differently, so compare smooth ones.
    sites = bistable_moments.grid.sites - 0.5
    smooth = block_diag([[1], [0]], np.vander(sites[1:], 2), np.vander(sites, 3))
    found, exact = (
        smooth.T @ m @ smooth for m in (sampled, jax.jit(information)(best, problem.terms))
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
