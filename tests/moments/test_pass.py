from itertools import pairwise

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import random_parameters, sample_by_sample

import jaxlangevin as jl
from jaxlangevin._moments.kernel import PIECE
from jaxlangevin._series.chunks import Chunk, Samples


def assert_same(a, b):
    for mine, other in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(mine, other, rtol=1e-9, atol=1e-9)


def assert_cost_is_the_sum_over_samples(tracks, scheme, noise=0.0, tolerance=2e-5, **options):
    moments = jl.compute_moments(tracks, 0.1, **options)
    parameters = random_parameters(moments, 0, noise=noise)
    residuals, jacobians = sample_by_sample(parameters, moments.knots, tracks, scheme)
    assert moments.count == len(residuals)
    expected = np.mean(residuals**2 / 2 - np.log(jacobians)) + np.log(2 * np.pi) / 2
    with jax.enable_x64(True):
        cost = float(jl.costs.likelihood(parameters, moments, scheme))
    # The quadratic part is exact; the Jacobian's logarithm is summed over a histogram.
    assert cost == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("scheme", "noise"), [("continuous", 0), ("continuous", 0.002), ("euler", 0)]
)
def test_cost_equals_the_sum_over_samples(bistable_series, scheme, noise):
    assert_cost_is_the_sum_over_samples([bistable_series], scheme, noise, 1e-4)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    cuts=st.lists(st.integers(1, 2999), unique=True, max_size=60),
    holes=st.lists(st.integers(0, 2999), max_size=60),
    bounds=st.sampled_from([None, (-1.3, 1.1), (-4, 4)]),
    scheme=st.sampled_from(["continuous", "euler"]),
)
def test_no_window_crosses_a_gap_a_track_or_a_bound(bistable_series, cuts, holes, bounds, scheme):
    x = bistable_series[:3000].copy()
    x[holes] = np.nan
    assert_cost_is_the_sum_over_samples(np.split(x, sorted(cuts)), scheme, 0, 3e-4, bounds=bounds)


def test_chunking_changes_nothing(bistable_series, bistable_moments):
    cuts = [0, 1, 3, 1024, 1031, 131_072, 131_075, 200_000]
    chunks = [Chunk(bistable_series[a:b], a) for a, b in pairwise(cuts)]
    chunked = Samples(lambda: chunks, 0.1)
    assert_same(jl.compute_moments(chunked), bistable_moments)
    # Leading gaps move every sample to another place in the compiled blocks, and split the pass.
    shifted = np.concatenate([np.full(PIECE - 77_777, np.nan), bistable_series])
    assert_same(jl.compute_moments(shifted, 0.1, bins=bistable_moments.knots), bistable_moments)


def test_moments_add(bistable_series):
    halves = np.split(bistable_series[:20_000], [7_001])
    parts = [jl.compute_moments(half, 0.1, bounds=(-2, 2)) for half in halves]
    assert_same(sum(parts), jl.compute_moments(halves, 0.1, bounds=(-2, 2)))
    with pytest.raises(jl.InputError, match="different grids"):
        parts[0] + jl.compute_moments(halves[1], 0.1)
    with pytest.raises(jl.InputError, match="different steps"):
        parts[0] + jl.compute_moments(halves[1], 0.2, bounds=(-2, 2))


def test_stride_is_slicing(bistable_series):
    x = bistable_series[:30_001]
    assert_same(jl.compute_moments(x, 0.1, stride=3), jl.compute_moments(x[::3], 0.1 * 3))


@pytest.mark.slow
def test_a_new_length_compiles_nothing(bistable_series, bistable_fit, compilations):
    for length in (5_003, 131_073, 177_777):
        jl.compute_moments(bistable_series[:length], 0.1)
        jl.fit(bistable_series[:length], 0.1)
    assert compilations == []
    jax.jit(lambda x: x + 1)(1.0)
    assert len(compilations) == 1  # so the listener does work
