"""The short cuts of the heavy likelihood, against the whole recursion."""

import numpy as np
import pytest

from jaxlangevin._base.trees import layout_of
from jaxlangevin._estimate import heavy_blocks, heavy_scores
from jaxlangevin._estimate.heavy_stage import linear_problem
from jaxlangevin._estimate.search import Choices, search
from jaxlangevin._model.shocks import STEADY
from jaxlangevin._series.series import as_series

SHOCKS = STEADY._replace(tail=-1.0, log_times=np.log([5, 80]), log_gains=np.log([0.1, 0.03]))


@pytest.fixture
def problem_of(bistable_series, bistable_moments, monkeypatch, x64):
    """A point off the minimum, and the problem in blocks of some length."""
    x = bistable_series[:40_000].copy()
    x[[900, 20_001]] = x[30_000:30_020] = np.nan
    found = search(bistable_moments, Choices("continuous", False))

    def problem(longest):
        monkeypatch.setattr(heavy_blocks, "LONGEST_BLOCK", longest)
        return linear_problem(found, as_series(x, 0.1), lambda: None)

    return found[0].parts._replace(shocks=SHOCKS), problem


@pytest.mark.parametrize("longest", [50_000, 25_000])
def test_the_scores_sum_to_the_slope_of_the_cost(problem_of, longest, monkeypatch):
    monkeypatch.setattr(heavy_scores, "mismatches", lambda sums, _: 0 * sums)  # `cost` has no price
    point, problem = problem_of
    problem, layout = problem(longest), layout_of(point)
    flat, free = layout.flatten(point), layout.flatten(point.free(True, False))
    slopes = [
        (problem.cost(layout.unflatten(flat + h)) - problem.cost(layout.unflatten(flat - h))) / 2e-6
        for h in 1e-6 * np.eye(layout.size)[free]
    ]
    scores, counts = problem.scores(point)
    assert counts.sum() == problem.count and np.abs(slopes).max() > 100
    np.testing.assert_allclose(scores.sum(axis=0)[free], slopes, rtol=1e-3, atol=0.2)


def test_blocks_change_only_the_strength_after_a_cut(problem_of):
    point, problem = problem_of
    whole, cut = problem(50_000), problem(25_000)
    assert (len(whole.blocks), len(cut.blocks)) == (1, 2)
    whole, cut = whole.pointwise(point), cut.pointwise(point)
    np.testing.assert_allclose(cut.errors, whole.errors, atol=1e-8)
    assert 0 < np.count_nonzero(np.abs(cut.costs - whole.costs) > 1e-3) < 500
