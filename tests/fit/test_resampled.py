"""Series with more samples than readings, and forcings that are held between theirs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import codes, messages
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._analysis.resampling import resampled_findings
from jaxlangevin._moments.timing import impulses
from jaxlangevin._series.views import from_rows

N, DT = 6000, 0.1
PLAIN = {"hidden": "ou", "shocks": "normal", "noise": False, "scheme": "continuous", "bins": 8}


def relaxing(seed=0, n=N, keep=0.9):
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], np.random.default_rng(seed).normal(size=n))


def stride_for(x):
    found = resampled_findings(jl.Series(x, 1.0), 1)
    return found[0].remedies[0].value if found else 1


WAYS = {
    "held": lambda t, knots, x: x[np.searchsorted(knots, t, "right") - 1],
    "straight": np.interp,
    "cubic": lambda t, knots, x: CubicSpline(knots, x)(t),
}


@pytest.mark.parametrize("digits", [3, 15])
@pytest.mark.parametrize(
    ("way", "spacing", "offset", "stride"),
    [
        ("held", 2, 0, 2),
        ("held", 4, 1, 4),
        ("held", 2.5, 0, 3),
        ("straight", 2, 0, 2),
        ("straight", 3, 0.4, 3),
        ("straight", 10, 0, 10),
        ("straight", 4.6, 0, 5),
    ],
)
def test_the_stride_of_the_readings_is_named(way, spacing, offset, stride, digits):
    x = WAYS[way](np.arange(N) + offset, spacing * np.arange(N), relaxing())
    x[1000:1010] = np.nan
    assert stride_for(np.round(x, digits)) == stride


def test_cubics_and_uneven_readings_are_seen_too():
    assert stride_for(WAYS["cubic"](np.arange(N), 8 * np.arange(N), relaxing())) == 8
    knots = np.cumsum(np.random.default_rng(1).gamma(5, 2, N))
    assert stride_for(np.interp(np.arange(N), knots, relaxing())) in (10, 11)


def test_rounding_rests_and_filled_gaps_are_not_resampling():
    filled = relaxing()
    filled[2000:4000] = np.linspace(filled[2000], filled[4000], 2000)
    smooth = lfilter([0.01], [1, -0.99], relaxing(keep=0.99))
    rounded = [np.round(x / step) for x in (relaxing(), smooth) for step in (1e-4, 0.01, 0.1, 1)]
    for x in (relaxing(), np.maximum(relaxing(), 0), filled, smooth, *rounded):
        assert stride_for(x) == 1


def test_the_stride_that_is_named_cures_the_fit():
    x, quick = np.repeat(relaxing(), 4), {"hidden": "ou", "shocks": "normal", "kalman": False}
    fit = jl.fit(x, 0.25, stride=2, **quick)
    assert "stride=4." in messages(fit)["resampled"] and "Do not rely" in fit.verdict
    assert not codes(fit) & {"rounded", "sharp-lines", "correlated-residuals"}
    assert jl.fit(x, 0.25, stride=4, **quick).verdict.trusted


def pushed(s, hold, seed=0):
    """Exact steps of dX/dt = −X + s + white noise, with s held or straight between samples."""
    keep = np.exp(-DT)
    late = {0: (DT - 1 + keep) / DT, 1: 0, -1: 1 - keep}[hold]
    return lfilter([late, 1 - keep - late], [1, -keep], s) + 0.07 * relaxing(seed + 9, len(s), keep)


def stepped(seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(0, 2, N // 10), 10)


def impulse_of(x, s):
    return impulses(from_rows(np.c_[x, (s - s.mean()) / s.std()]), 1)[0]


@pytest.mark.parametrize("hold", [1, 0, -1])
@pytest.mark.parametrize("s", [stepped(), relaxing(3)], ids=["stepped", "rough"])
def test_when_a_forcing_acts_is_found(s, hold):
    impulse = impulse_of(pushed(s, hold), s)
    assert impulse.hold(False) == hold and not impulse.shares_kicks


def test_a_smooth_or_noisy_or_idle_forcing_stays_straight():
    smooth = np.sin(np.arange(N) / 20)
    slow = lfilter([0.1], [1, -0.9], relaxing(4))
    noisy = slow + 0.1 * np.random.default_rng(5).normal(size=N)
    for x, s in ((pushed(smooth, 0), smooth), (pushed(slow, 0), noisy), (relaxing(6), slow)):
        assert impulse_of(x, s).hold(False) == 0 and not impulse_of(x, s).shares_kicks


@pytest.fixture(scope="module")
def held_fit():
    return jl.fit(pushed(stepped(), 1), DT, forcing={"u": stepped()}, **PLAIN)


def holds_the_truth(fit):
    at = np.linspace(0.6, 1.4, 5)
    for (low, high), true in ((fit.response_band("u", at), 1), (fit.drift_band(at), -at)):
        assert np.all((low - 0.01 < true) & (true < high + 0.01) & (high - low < 0.15))


def test_a_held_forcing_gives_the_right_response(held_fit):
    holds_the_truth(held_fit)
    assert "held until the next sample" in str(held_fit) and held_fit.verdict.trusted


def test_a_simulation_holds_it_too(held_fit):
    s = np.r_[np.zeros(20), np.full(5, 1.0)] + 0.5
    mean = held_fit.simulate(25, paths=400, forcing={"u": s}).mean(axis=0)
    assert_allclose(np.diff(mean[19:22]), [0, 1 - np.exp(-DT)], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("hold", [1, -1])
@pytest.mark.parametrize("options", [{"kalman": True}, {"shocks": "heavy"}, {"hidden": "white"}])
def test_every_likelihood_holds_it(options, hold):
    x, forcing = pushed(stepped(), hold), {"u": stepped()}
    holds_the_truth(fit := jl.fit(x, DT, forcing=forcing, **PLAIN | options))
    assert np.nanstd(fit.states(x, forcing=forcing).residuals) == pytest.approx(1, abs=0.04)
    assert fit.validate(x, forcing=forcing).increments[1].distance < 0.04


def test_a_forcing_that_shares_its_kicks_is_no_response():
    x, other = relaxing(0), relaxing(1)
    fit = jl.fit(x, DT, forcing={"y": 0.5 * x + 0.87 * other}, **PLAIN)
    assert '"y"' in messages(fit)["shared-kicks"] and "Do not rely" in fit.verdict
    assert "shared-kicks" not in codes(jl.fit(x, DT, forcing={"y": other}, **PLAIN))
