"""Forcings that act late."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import codes, messages
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._moments.setting import setting_of

N, DT, FINE = 6000, 0.1, 10
PLAIN = {"hidden": "ou", "shocks": "normal", "noise": False, "scheme": "continuous", "bins": 8}


def wandering(seed, time):
    """An OU process of unit variance, at FINE places in each step."""
    keep, rng = np.exp(-DT / FINE / time), np.random.default_rng(seed)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=N * FINE))


def stepped(seed):
    return np.repeat(np.random.default_rng(seed).normal(size=N // 10), 10 * FINE)


def response(*pushes, noise=0.02):
    """Samples of dX/dt = −X + Y + each forcing, so many steps late. `noise` is the θ of Y."""
    total = sum(np.roll(s, round(late * FINE)) for s, late in pushes)
    total = total + 0.15 / noise**0.5 * wandering(99, noise)
    keep = np.exp(-DT / FINE)
    return lfilter([0, 1 - keep], [1, -keep], total)[::FINE]


def drive_of(x, stride=1, times=None, **forcing):
    options = {"period": None, "cycle": None, "forcing": forcing}
    series = jl.Series(x, DT) if times is None else jl.Series(x, times=times)
    return setting_of(series, options, stride)[0].drive


@pytest.mark.parametrize("noise", [0.02, 4.0])
@pytest.mark.parametrize("late", [0, 1, 2.5, 40])
def test_a_delay_is_found_whatever_the_noise(late, noise):
    s = wandering(0, 2.0)
    drive = drive_of(response((s, late), noise=noise), u=s[::FINE])
    acts = drive.named_delays["u"] + DT * sum(drive.holds) / 2  # a hold is half a step late
    assert acts == pytest.approx(late * DT, abs=1e-9) and not drive.leads


def test_a_held_forcing_keeps_its_hold_and_each_has_its_own_delay():
    held, smooth = stepped(1), wandering(2, 1.0)
    drive = drive_of(response((held, 3), (smooth, 0)), held=held[::FINE], smooth=smooth[::FINE])
    assert drive.holds == (1, 0)
    assert drive.named_delays == pytest.approx({"held": 0.3, "smooth": 0})


def test_a_delay_is_in_time_under_a_stride_in_tracks_and_at_uneven_times():
    s = wandering(3, 2.0)
    x, u = response((s, 6)), s[::FINE]
    kept = np.sort(np.random.default_rng(0).choice(N, 5000, replace=False))
    times = DT * (kept + np.random.default_rng(1).uniform(0, 0.05, len(kept)))
    for drive in (
        drive_of(x, stride=2, u=u),
        drive_of([*x.reshape(30, -1)], u=[*u.reshape(30, -1)]),
        drive_of(x[kept], times=times, u=u[kept]),
    ):
        assert drive.named_delays["u"] == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize("late", [0, 3])
def test_spikes_and_codes_neither_fake_nor_hide_a_delay(late):
    s = wandering(6, 2.0)
    x = response((s, late))
    x[::397] += 30
    x[::997], x[5000:5020] = -9999, -9999
    drive = drive_of(x, u=s[::FINE])
    assert drive.named_delays["u"] == pytest.approx(late * DT) and not drive.leads


def test_a_delay_is_found_under_inertia():
    s, h = wandering(7, 2.0), DT / FINE
    push = np.roll(s, 3 * FINE) + wandering(8, 0.02)
    x = lfilter([0, h**2], [1 + h / 4, h**2 - 2, 1 - h / 4], push)[::FINE]
    options = {"period": None, "cycle": None, "forcing": {"u": s[::FINE]}, "inertia": True}
    assert setting_of(jl.Series(x, DT), options, 1)[0].drive.delays == pytest.approx([0.3])


def test_a_sinusoid_under_a_slow_noise_and_an_idle_forcing_get_no_delay():
    sine, idle = np.sin(0.007 * np.arange(N * FINE)), wandering(4, 2.0)
    drive = drive_of(response((sine, 0), noise=4.0), sine=sine[::FINE], idle=idle[::FINE])
    assert drive.delays == drive.leads == ()


@pytest.fixture(scope="module")
def late():
    s = wandering(5, 2.0)
    x, forcing = response((s, 4)), {"u": s[::FINE]}
    return x, forcing, jl.fit(x, DT, forcing=forcing, **PLAIN)


def test_a_late_forcing_gives_the_right_rate_and_response(late):
    fit = late[2]
    assert fit.details["delays"] == pytest.approx({"u": 0.4}) and fit.verdict.trusted
    assert_allclose([fit.stable_states[0].rate, fit.response("u", 0.0)], 1, rtol=0.07)
    assert "a delay of 0.4" in str(fit)


def test_a_saved_fit_simulates_and_filters_with_the_delay(late, tmp_path):
    x, forcing, fit = late
    fit.save(tmp_path / "fit.npz")
    fit, step = jl.load(tmp_path / "fit.npz"), 1.0 * (np.arange(30) >= 20)
    moved = fit.simulate(30, forcing={"u": step}) - fit.simulate(30, forcing={"u": 0 * step})
    assert np.flatnonzero(np.abs(moved) > 1e-3)[0] == 24
    residuals = fit.states(x, forcing=forcing).residuals
    assert np.nanstd(residuals) == pytest.approx(1, abs=0.03)


def test_a_forcing_that_comes_after_the_series_is_no_input():
    s = wandering(5, 2.0)
    fit = jl.fit(response((s, -4)), DT, forcing={"u": s[::FINE]}, **PLAIN)
    assert "shared-kicks" in codes(fit) and "by about 0.4" in messages(fit)["shared-kicks"]
    assert fit.details["delays"] == {"u": 0} and "Do not rely" in fit.verdict
