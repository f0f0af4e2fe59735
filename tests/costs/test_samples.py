"""The likelihood of the samples, against plain loops and differences."""

import jax
import numpy as np
import pytest
from reference import noisy, random_parameters
from scipy.linalg import block_diag

import jaxlangevin as jl
from jaxlangevin._base.trees import layout_of, stack
from jaxlangevin._costs.kalman import Stepping
from jaxlangevin._costs.likelihood import information, terms_of
from jaxlangevin._costs.public import as_params
from jaxlangevin._costs.volatility import log_volatilities
from jaxlangevin._likelihoods import blocks
from jaxlangevin._likelihoods.sample_likelihood import SampleLikelihood
from jaxlangevin._model.shocks import STEADY, Shocks

pytestmark = pytest.mark.usefixtures("x64")
HEAVY = STEADY._replace(tail=-1.0, log_times=np.log([5, 800]), log_gains=np.log([0.1, 0.01]))
KALMAN, SPECTRUM = blocks.Plan(Stepping()), blocks.Plan()


def likelihood_of(x, moments, plan, shocks):
    return SampleLikelihood(blocks.Blocks(moments.grid, jl.Series(x, 1.0), plan), shocks)


def test_the_volatilities_in_lanes_are_those_of_the_whole_recursion():
    rng, n = np.random.default_rng(0), 4096
    squares = rng.standard_t(4, n) ** 2 * np.exp(4 * np.sin(np.arange(n) / 300))
    seen, fresh, nu = rng.random(n) > 0.05, np.arange(n) % 1500 == 700, HEAVY.freedom

    def plain(squares):
        state, met = np.zeros(2), []
        for square, is_seen, is_fresh in zip(squares, seen, fresh, strict=True):
            met.append((state := state * (not is_fresh)).sum())
            q = square * np.exp(-met[-1])
            state = HEAVY.decays * state + HEAVY.gains * is_seen * ((nu + 1) * q / (nu - 2 + q) - 1)
        return state, np.array(met)

    def in_lanes(squares):
        return log_volatilities(
            stack([HEAVY] * 2), *(a.reshape(2, -1) for a in (squares, seen, fresh, squares > -1))
        )

    (last, met), (_, slope) = jax.jit(lambda q: jax.jvp(in_lanes, (q,), (q,)))(squares)
    np.testing.assert_allclose(np.r_[last, met.ravel()], np.hstack(plain(squares)), atol=1e-5)
    change = plain(squares * (1 + 1e-6))[1] - plain(squares * (1 - 1e-6))[1]
    np.testing.assert_allclose(slope.ravel(), change / 2e-6, atol=1e-3)


@pytest.mark.parametrize(
    ("plan", "shocks", "has_filter"),
    [(KALMAN, Shocks(), False), (KALMAN, HEAVY, True), (SPECTRUM, HEAVY, True)],
)
def test_the_gradient_and_the_scores_are_the_slope_of_the_cost(
    bistable_series, bistable_moments, plan, shocks, has_filter
):
    x = noisy(bistable_series[:30_000], 0.03)
    x[::97] = x[500:520] = np.nan
    x[7000:7003] = 1.8  # beyond the knots
    own = likelihood_of(x, bistable_moments, plan, shocks)
    point = own.adopted(as_params(random_parameters(bistable_moments, 0, noise=0.006)))
    if has_filter:
        point = point._replace(sensor=point.sensor._replace(filter=np.linspace(0.4, -0.1, 8)))
    layout, gradient = layout_of(point), own._pass(point).gradients.sum(axis=0)
    free = layout.flatten(point.free(True, True))
    if plan is SPECTRUM:
        scores = own._information(point, True).measured.scores
        np.testing.assert_allclose(scores.sum(axis=0)[free], gradient[free], rtol=1e-5, atol=1e-4)
    for direction in np.random.default_rng(0).standard_normal((2, layout.size)) * free:
        ends = (layout.unflatten(layout.flatten(point) + s * direction) for s in (1e-8, -1e-8))
        ahead, behind = (own.pointwise(end).costs.sum() for end in ends)
        assert (ahead - behind) / 2e-8 == pytest.approx(gradient @ direction, rel=1e-3)


def test_sampled_information_agrees_with_the_moments(bistable_series, bistable_moments):
    best = as_params(jax.tree.map(lambda a: a[0, 0], jl.sweep(bistable_moments, [1.0]).parameters))
    own = likelihood_of(bistable_series, bistable_moments, KALMAN, Shocks())
    free = layout_of(point := own.adopted(best)).flatten(point.free(True, True))
    sampled = own.curvature(stack([point]), np.zeros((1, 2)), final=True)[0][np.ix_(free, free)]
    # The two schemes see the finest wiggles of the curves differently, so compare smooth ones.
    sites = bistable_moments.grid.sites - 0.5
    smooth = block_diag([[1], [0]], np.vander(sites[1:], 2), np.vander(sites, 3))
    exact = jax.jit(information)(best, terms_of(bistable_moments, "continuous"))
    found, exact = (np.diag(np.linalg.inv(smooth.T @ m @ smooth)) for m in (sampled, exact))
    np.testing.assert_allclose(found, exact, rtol=0.12)


@pytest.mark.exact
def test_blocks_change_only_the_strength_after_a_cut(
    bistable_series, bistable_moments, monkeypatch
):
    x, start = bistable_series[:24_000], as_params(random_parameters(bistable_moments, 0))
    whole = likelihood_of(x, bistable_moments, SPECTRUM, HEAVY)
    monkeypatch.setattr(blocks, "STRETCH", blocks.SEGMENT)
    cut = likelihood_of(x, bistable_moments, SPECTRUM, HEAVY)
    assert (len(whole.blocks.all), len(cut.blocks.all)) == (1, 2)
    whole, cut = (own.pointwise(own.adopted(start)) for own in (whole, cut))
    np.testing.assert_allclose(cut.errors, whole.errors, atol=1e-8)
    assert 0 < np.count_nonzero(np.abs(cut.costs - whole.costs) > 1e-3) < 2500
