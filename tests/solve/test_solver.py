import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jaxlangevin._solve.batches import Objective, minimise
from jaxlangevin._solve.lbfgs import Limits, Status
from jaxlangevin._solve.profile import trace_profile
from jaxlangevin._solve.scoring import Evaluation, Scorer, minimise_by_scoring
from jaxlangevin._solve.smoothing import STRENGTHS, Quadratic, best_weights, occam_penalty


def valley(p, target, _):
    """Rosenbrock's function with its minimum at (target, target²), undefined for p[0] < −3."""
    return (p[0] - target) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2 + 0 * jnp.log(p[0] + 3)


def identity(p, *_):
    return jnp.eye(2)


VALLEY = Objective(valley, identity)


def test_each_start_gets_its_own_minimum_and_status():
    starts = np.array([[-1.2, 1.0], [-5.0, 0.0], [2.0, -2.0], [np.nan, 0.0]] * 5)
    targets = np.linspace(0.5, 1.5, 20)
    ends = minimise(VALLEY, starts, targets, None, tolerance=1e-16)
    assert ends.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE] * 10
    np.testing.assert_allclose(ends.parameters[::2], np.c_[targets, targets**2][::2], atol=1e-5)


def test_held_parameters_stay_and_the_limit_is_reported():
    start, target = np.array([[-1.2, 1.0]]), np.ones(1)
    held = minimise(VALLEY, start, target, None, tolerance=1e-16, free=np.array([False, True]))
    np.testing.assert_allclose(held.parameters[0], [-1.2, 1.44])
    cut = minimise(VALLEY, start, target, None, tolerance=1e-16, rounds=1)
    assert cut.status[0] == Status.STEP_LIMIT
    assert cut.value[0] < 24.2


def scored(cost, information, start, max_step=np.inf, **options):
    def evaluate(p):
        return Evaluation(*cost(p), 0 * information)

    limits = Limits(np.ones(len(start), bool), np.full(len(start), max_step), 1e-12)
    return minimise_by_scoring(Scorer(evaluate, lambda _: information), start, limits, **options)


def test_scoring_solves_an_ill_conditioned_quadratic_at_once():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    matrix = rotation @ np.diag(np.geomspace(1, 1e7, 6)) @ rotation.T
    end = scored(lambda p: ((p - 1) @ matrix @ (p - 1) / 2, matrix @ (p - 1)), matrix, np.zeros(6))
    assert (end.status, end.evaluations <= 4) == (Status.CONVERGED, True)
    np.testing.assert_allclose(end.parameters, 1, atol=1e-5)


def test_a_flat_direction_does_not_hold_back_the_others():
    visited, sizes = [], np.array([1e-6, 1.0])

    def cost(p):
        visited.append(p)
        return sizes @ (p - [5, 0.5]) ** 2 / 2, sizes * (p - [5, 0.5])

    assert scored(cost, np.diag(sizes), np.zeros(2), 1.0).status == Status.CONVERGED
    np.testing.assert_allclose(visited[1], [1, 0.5], rtol=0.11)


def test_a_wrong_gradient_stalls():
    end = scored(lambda p: (p @ p, -p), np.eye(6), np.ones(6))
    assert (end.status, end.value) == (Status.STALLED, 6)


def test_a_search_is_given_up_only_if_it_has_no_hope():
    def search(bar):
        given = lambda p: (np.cosh(p).sum(), np.sinh(p)), np.eye(3), np.array([1.0, -0.5, 0.8])
        return scored(*given, bar=bar)

    hopeless, hopeful = search(2.5), search(3.01)
    assert (hopeless.status, hopeful.status) == (Status.STALLED, Status.CONVERGED)
    assert hopeless.evaluations < hopeful.evaluations and hopeful.value == pytest.approx(3)


def test_best_weight_maximises_the_exact_marginal_likelihood():
    count, y = 50.0, np.random.default_rng(1).normal(0, 0.5, 30)  # y ~ N(p, 1/count)
    pilot = np.array([0.01])
    quadratic = Quadratic(
        1.01 * np.eye(30), [y / 1.01 / 2**0.5], [np.eye(30) / 2**0.5], pilot, count
    )
    (weight,), move, _ = best_weights(quadratic)
    exact = [multivariate_normal(cov=(1 / count + 1 / s) * np.eye(30)).logpdf(y) for s in STRENGTHS]
    assert weight * count == pytest.approx(STRENGTHS[np.argmax(exact)])
    np.testing.assert_allclose(y / 1.01 + move, y / (1 + weight))
    # Before the data the volume is that of the prior, and after them that of the posterior.
    assert occam_penalty(quadratic) == pytest.approx(30 * np.log(1.01 / 0.01) / 2)


def test_profile_follows_a_skewed_cost_and_leaves_a_flat_side_open():
    def root(t):
        return np.abs(np.expm1(t))  # never above 1 to the left

    def solve(starts):
        return starts, root(starts[:, 0]) ** 2 / 2

    points, roots = trace_profile(solve, np.zeros(1), np.ones(1), np.eye(1), (-4.0, 4.0), 0.5, 3.0)
    assert points[0, 0] <= -4
    assert roots[0] < 1
    right = points[:, 0] >= 0
    assert np.interp(2, roots[right], points[right, 0]) == pytest.approx(np.log(3), abs=0.02)
