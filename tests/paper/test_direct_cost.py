import jax
import numpy as np
import pytest

import jaxlangevin as jl
from jaxlangevin._published.direct_routes import corner

DT = 0.1


def moments_of(x, **options):
    return jl.compute_moments(x, DT, method="direct", **options)


def some_parameters(bins):
    rng = np.random.default_rng(0)
    return jl.costs.DirectParameters(rng.normal(size=bins), rng.normal(0, 0.3, bins), np.log(0.7))


def test_cost_equals_that_of_chi_sample_by_sample(short, x64):
    x = short.copy()
    x[np.random.default_rng(1).random(len(x)) < 0.02] = np.nan
    moments, p = moments_of(x, bounds=(-2, 1.5)), some_parameters(20)
    a, b, c, theta, total, kept = x[:-2], x[1:-1], x[2:], 0.7, 0.0, []
    for k, (low, high) in enumerate(zip(moments.edges, moments.edges[1:], strict=False)):
        here = (a >= low) & (a < high) & (b >= low) & (b < high) & ~np.isnan(c)
        if here.sum() < 100:
            continue
        d1, root = p.drift[k], np.exp(p.log_diffusion[k] / 2)
        y = (b - a - d1 * DT) / (root * DT)
        phi = b + (d1 + root * y) * DT - root * y * DT**2 / theta
        chi = ((c - phi) / (root * DT**1.5 / np.sqrt(theta)))[here]
        total += chi.mean() ** 2 + (np.mean(chi**2) - 1) ** 2
        kept.append(k)
    assert 10 < len(kept) < 20
    assert jax.jit(jl.costs.direct)(p, moments) == pytest.approx(total, rel=1e-10)
    l2 = np.sum(p.drift[kept] ** 2 + np.exp(2 * p.log_diffusion[kept])) + 2 * len(kept) / theta**2
    assert jax.jit(jl.costs.direct_l2)(p, moments) == pytest.approx(l2, rel=1e-12)


def test_the_closed_form_is_a_zero_for_any_theta(short, x64):
    moments = moments_of(short)
    costs = jax.vmap(lambda t: jl.costs.direct(jl.costs.direct_zero(moments, t), moments))
    assert jax.jit(costs)(np.geomspace(0.1, 100, 7)).max() < 1e-24


def test_gradient_matches_finite_differences_with_empty_bins(short, x64):
    moments, p = moments_of(short, bounds=(-3, 3)), some_parameters(20)
    gradient = jax.jit(jax.grad(jl.costs.direct))(p, moments)
    ends = [jax.tree.map(lambda a, s=s: a + s, p) for s in (1e-6, -1e-6)]
    slope = (jl.costs.direct(ends[0], moments) - jl.costs.direct(ends[1], moments)) / 2e-6
    assert sum(np.sum(part) for part in gradient) == pytest.approx(float(slope), rel=1e-6)


def test_moments_of_tracks_add_and_are_saved(short, tmp_path):
    tracks = np.split(short, [70_001])
    parts = [moments_of(track, bounds=(-2, 2)) for track in tracks]
    sum(parts).save(tmp_path / "m.npz")
    loaded, together = jl.load(tmp_path / "m.npz"), moments_of(tracks, bounds=(-2, 2))
    for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(together), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-12)
    assert together.histogram.sum() == len(short)
    with pytest.raises(jl.InputError, match="different bins"):
        parts[0] + moments_of(tracks[1])


def test_bins_of_equal_count(short):
    assert np.ptp(moments_of(short, spacing="count").histogram) <= 2


def test_sweep_stays_in_the_flat_valley_until_the_l2_term_picks_theta(short, x64):
    moments, thetas = moments_of(short), np.array([0.3, 1.0, 4.0, -1.0])
    ends = jl.sweep(moments, thetas, [0, 1e-6], method="direct")
    assert ends.status.tolist() == [["converged"] * 2] * 3 + [["not-finite"] * 2]
    np.testing.assert_allclose(ends.theta[:3, 0], thetas[:3], rtol=1e-2)
    assert ends.cost[:3, 0].max() < 1e-10
    grid = np.geomspace(0.5, 2, 400)
    l2 = [jl.costs.direct_l2(jl.costs.direct_zero(moments, t), moments) for t in grid]
    np.testing.assert_allclose(ends.theta[:3, 1], grid[np.argmin(l2)], rtol=5e-3)
    zero, used = jl.costs.direct_zero(moments, ends.theta[1, 0]), moments.used
    found = ends.model(1).drift(moments.centres[used])
    np.testing.assert_allclose(found, zero.drift[used], atol=1e-4)


def test_corner_of_a_tikhonov_problem_is_near_the_least_error():
    singular, lambdas = np.geomspace(1, 1e-6, 60), np.geomspace(1e-12, 1, 37)[:, None]
    data = singular * singular + 1e-4 * np.random.default_rng(0).standard_normal(60)
    solutions = singular * data / (singular**2 + lambdas)
    misfit = ((singular * solutions - data) ** 2).sum(axis=1)
    errors = np.linalg.norm(solutions - singular, axis=1)
    assert errors[corner(misfit, (solutions**2).sum(axis=1))] < min(errors[[0, -1]]) / 5
    # A problem that can be solved exactly has no corner.
    weights = lambdas[:, 0]
    assert corner((weights / (1 + weights)) ** 2, (1 + weights) ** -2.0) == 0


def test_the_wrong_kind_of_moments_is_refused_with_the_cure(short):
    binned, splines = moments_of(short), jl.compute_moments(short, DT)
    cure = r'compute_moments\(.*method="direct"\)'
    for call, message in [
        (lambda: jl.sweep(splines, method="direct"), cure),
        (lambda: jl.fit(splines, method="direct"), cure),
        (lambda: jl.costs.direct(some_parameters(20), splines), cure),
        (lambda: jl.fit(binned), 'pass method="direct"'),
        (lambda: jl.fit(binned, method="markov"), "fit the series"),
        (lambda: jl.fit(binned, method="direct"), "theta_start"),
        (lambda: jl.sweep(binned, noise=True), "without measurement noise"),
    ]:
        with pytest.raises(jl.InputError, match=message):
            call()
