"""Records that no one equation describes: a tracker's swaps, and tracks with their own levels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import codes, messages
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._analysis.track_levels import track_level_findings
from jaxlangevin._output.exports import as_json
from jaxlangevin._series.faults import faults_of

DT = 0.1
QUICK = {"hidden": "ou", "kalman": False, "noise": False, "shocks": "normal"}


def trapped(shape, seed=0, rate=1.0):
    """Exact samples of dX = −rate X dt + sqrt(2 rate) dW, along the last axis."""
    keep, kicks = np.exp(-rate * DT), np.random.default_rng(seed).normal(size=shape)
    kicks[..., 0] /= np.sqrt(1 - keep**2)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], kicks)


def swapped(swaps, apart, n=20_000, seed=0):
    beads = trapped((2, n), seed) + np.array([[0], [apart]])
    times = np.sort(np.random.default_rng(seed).choice(n // 20, swaps, replace=False)) * 20
    return beads[np.searchsorted(times, np.arange(n)) % 2, np.arange(n)]


@pytest.mark.parametrize(("swaps", "apart"), [(50, 3), (10, 5), (5, 20), (300, 8)])
def test_swaps_are_jumps(swaps, apart):
    assert swaps / 3 <= faults_of(jl.Series(swapped(swaps, apart), DT)).lasting <= swaps


def test_long_intervals_and_held_readings_are_no_jumps():
    kept = np.flatnonzero(np.arange(200_000) % 1000 < 50)
    times = kept + np.random.default_rng(0).uniform(0, 0.3, len(kept))
    assert not faults_of(jl.Series(trapped(200_000, rate=0.02)[kept], times=times)).lasting
    assert not faults_of(jl.Series(trapped(300).repeat(60), DT)).lasting


def test_swapped_beads_keep_their_intensity_and_get_no_barrier():
    fit = jl.fit(swapped(50, 5), DT, **QUICK | {"shocks": "auto"})
    assert "jumps" in codes(fit) and "Do not rely" in fit.verdict
    assert_allclose(fit.intensity([0, 5]), 2, rtol=0.07)
    assert sum(state.is_sure for state in fit.stable_states) == 1
    assert as_json(fit)["passages"] == []
    for answer in (fit.barrier, fit.passage_time):
        with pytest.raises(jl.InputError, match="jumps"):
            answer(0, 5)


def test_tracks_with_their_own_levels_are_told_the_way_to_their_rate():
    tracks = [*(trapped((40, 500)) + np.random.default_rng(1).normal(0, 3, (40, 1)))]
    fit = jl.fit(tracks, DT, **QUICK)
    assert "a level of its own" in fit.verdict and "mean" in messages(fit)["track-levels"]
    assert not codes(fit) & {"correlated-residuals", "long-memory", "non-stationary"}
    centred = jl.fit([x - np.nanmean(x) for x in tracks], DT, **QUICK)
    assert "track-levels" not in codes(centred)
    assert centred.stable_states[0].rate == pytest.approx(1 + 2 / 50, rel=0.1)


@pytest.mark.parametrize(
    ("count", "length", "spread"), [(3, 5000, 1), (300, 120, 2), (40, 2000, 0.5)]
)
def test_levels_are_seen_in_few_or_short_tracks(count, length, spread):
    levels = spread * np.linspace(-1.7, 1.7, count)[:, None]
    assert track_level_findings(jl.Series([*(trapped((count, length)) + levels)], DT), [0.0])


@pytest.mark.parametrize("rate", [1, 0.2, 0.1, 0.02, 0.002])
def test_tracks_of_one_trap_have_no_levels_however_short(rate):
    assert not track_level_findings(jl.Series([*trapped((200, 500), rate=rate)], DT), [0.0])


def test_tracks_that_stay_in_different_wells_have_none_either():
    wells = np.resize([0.0, 8.0], (40, 1))
    assert not track_level_findings(jl.Series([*(trapped((40, 500)) + wells)], DT), [0.0, 8.0])
