"""However an array is cut into blocks, the result is that of the array in memory."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxlangevin as jl
from jaxlangevin._moments import passes
from jaxlangevin._moments.kernel import PIECE
from jaxlangevin._series import views
from jaxlangevin._series.views import excerpt

da = pytest.importorskip("dask.array")

CUTS = {
    "one block": [],
    "even": [175_000, 350_000, 525_000],
    "at the pieces": [PIECE, 2 * PIECE, 3 * PIECE + 1],
    "tiny": [1, 2, 5, *range(PIECE - 4, PIECE + 9), 699_997, 699_999],
    "empty": [0, 0, 200_000, 200_000, 200_003, 200_003, 700_000],
    "in and at a gap": [400_000, 400_010, 400_500, 401_000],
    "many": range(7001, 700_000, 7001),
}


def blocks(values, cuts):
    return da.from_array(values, chunks=(tuple(np.diff([0, *cuts, len(values)]).tolist()),))


@pytest.fixture
def short_excerpt(monkeypatch):
    monkeypatch.setattr(views, "EXCERPT", 2**18)


@pytest.mark.slow
@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("cuts", CUTS.values(), ids=CUTS)
def test_blocks_change_neither_knots_nor_moments(x, cuts, stride, short_excerpt, assert_same):
    wanted = jl.compute_moments(x, 0.1, stride=stride)
    assert_same(jl.compute_moments(blocks(x, cuts), 0.1, stride=stride), wanted)


@pytest.mark.parametrize("name", ["tiny", "empty"])
def test_blocks_do_not_change_the_binned_methods(x, name):
    both = blocks(x, CUTS[name]), x
    got, wanted = (jl.compute_moments(data, 0.1, method="direct") for data in both)
    assert_array_equal([got.counts, got.histogram], [wanted.counts, wanted.histogram])
    np.testing.assert_allclose(got.sums, wanted.sums, rtol=1e-9, atol=1e-12)
    got, wanted = (jl.fit(data, 0.1, method="markov", steps=2) for data in both)
    np.testing.assert_allclose(got.drift_band([-1, 1]), wanted.drift_band([-1, 1]), rtol=1e-6)


def test_sums_meet_in_a_tree():
    depth = passes.Pass(lambda piece: 0, lambda a, b: max(a, b) + 1, 10, 0)
    series = jl.Series(da.arange(5120.0, chunks=10), 1)
    assert passes.summed(depth, series) == 3 * (passes.FAN_IN - 1)  # in a row, 511


@pytest.mark.parametrize("seed", range(20))
def test_the_pieces_are_those_of_one_process(seed):
    rng = np.random.default_rng(seed)
    values = np.arange(float(rng.integers(1, 200)))
    lazy = blocks(values, np.sort(rng.integers(0, len(values) + 1, rng.integers(40))))
    job = passes.Pass(lambda piece: piece[None], lambda *two: np.vstack(two), 8, seed % 11)
    assert_array_equal(*(passes.summed(job, jl.Series(data, 1)) for data in (lazy, values)))


def test_masked_float32_blocks(x, assert_same):
    masked = np.ma.masked_array(np.nan_to_num(x).astype(np.float32), np.isnan(x))
    lazy = da.from_array(masked, 150_000, asarray=False)
    assert_same(jl.compute_moments(lazy, 0.1), jl.compute_moments(masked, 0.1))


def test_an_excerpt_holds_evenly_spread_stretches_at_their_own_times():
    values = np.arange(10_000.0)
    values[::3] = values[4950:5200] = np.nan
    valid = values[~np.isnan(values)]
    firsts = np.linspace(0, len(valid) - 200, 5).astype(int)
    wanted = np.concatenate([valid[first : first + 200] for first in firsts])
    for data in (values, da.from_array(values, 99)):
        part = excerpt(jl.Series(data, 1), 1000, parts=5)
        present = ~np.isnan(part.values)
        assert_array_equal(part.values[present], wanted)
        assert_array_equal(part.times[present], wanted)


def test_an_excerpt_computes_only_the_blocks_it_needs():
    computed = []

    def note(block, block_id=None):
        computed.append(block_id[0])
        return block

    series = jl.Series(da.arange(1e4, chunks=100).map_blocks(note, meta=np.empty(0)), 1)
    computed.clear()
    assert excerpt(series, 100, parts=2).samples == 100
    assert sorted(computed) == [0, 99]


def test_no_block_is_pulled_through_the_caller(x, short_excerpt):
    coded = np.where(np.isnan(x), -9999, x)
    series = jl.Series(da.from_array(coded, 100_000), 0.1)
    assert f"-9999 ({np.isnan(x).sum():,} samples)" in series.notes[0]
    series._source = lambda: pytest.fail("the blocks were fetched one by one")
    assert jl.compute_moments(series, stride=2).samples == 350_000


def test_a_worker_of_another_version_refuses():
    job = passes.Pass(np.sum, np.add, 4, 0)
    assert passes._total(job, jl.__version__, [np.ones(4)] * 2) == 8
    with pytest.raises(jl.InputError, match=r"install 0\.0 there too"):
        passes._total(job, "0.0", [np.ones(4)])
