"""The grid and its regression, on records whose answer is known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import codes
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._model.sensor import SHARP_SENSOR, response_at
from jaxlangevin._search.choices import Choices
from jaxlangevin._search.regression import NO_FILTER, Regression, Spectrum

LINE = np.linspace(-1, 1, 5)


def regression_on(parts, white, sensor=0.0):
    """Of the exact spectrum of a noise's means over a step; `parts` are θ and a variance."""
    omega = np.geomspace(1e-3, 3.1, 120)
    aliases = omega + 2 * np.pi * np.arange(-400, 401)[:, None]
    hidden = sum(2 * theta * variance / (1 + (aliases * theta) ** 2) for theta, variance in parts)
    of_sensor = 2 - 2 * np.cos(omega)
    levels = (hidden * np.sinc(aliases / 2 / np.pi) ** 2).sum(axis=0) + white + sensor * of_sensor
    counts, response = 1e5 * np.gradient(omega) / np.pi, response_at(omega, SHARP_SENSOR)
    spectrum = Spectrum(omega, counts, levels, response, of_sensor)
    return Regression(spectrum, Choices("continuous"))


def form_of(regression, kinds, noisy=False):
    forms = regression.larger(NO_FILTER)
    alike = (f for f in forms if sorted(t.kind for t in f.terms) == kinds)
    return next(form for form in alike if (form.variance > 0) == noisy)


def test_the_regression_reads_two_parts_and_a_sensor_off_their_spectrum():
    form = form_of(regression_on([(2, 1), (60, 0.5)], 0, sensor=0.1), ["ou", "ou"], noisy=True)
    assert_allclose(sorted(term.theta for term in form.terms), [2, 60], rtol=0.15)
    assert form.variance == pytest.approx(0.1, rel=0.1)


def test_a_white_part_takes_in_a_short_one_and_leaves_the_slow_one_its_place():
    form = form_of(regression_on([(0.2, 5), (40, 0.02)], 1), ["ou", "white"])
    assert form.of_kind("ou")[0].theta == pytest.approx(40, rel=0.3)


def linear_at(times, rate, theta, seed):
    """Exact draws of dX/dt = −rate X + Y."""
    matrix, rng = np.array([[-rate, 1], [0, -1 / theta]]), np.random.default_rng(seed)
    balance = solve_continuous_lyapunov(matrix, -np.diag([0, 2 / theta]))
    steps = expm(matrix * np.diff(times)[:, None, None])
    spreads = np.linalg.cholesky(balance - steps @ balance @ steps.transpose(0, 2, 1))
    states = [np.linalg.cholesky(balance) @ rng.normal(size=2)]
    for step, spread in zip(steps, spreads, strict=True):
        states.append(step @ states[-1] + spread @ rng.normal(size=2))
    return np.array(states)[:, 0]


@pytest.mark.exact
def test_the_band_spans_both_images_of_a_linear_drift_that_relaxes_within_a_step():
    x = linear_at(0.1 * np.arange(30_000), rate=7.0, theta=2.0, seed=0)
    fit = jl.fit(x, 0.1)
    low, high = fit.stable_states[0].rate_interval
    assert "mirror" in codes(fit) and 0.3 < low < 1 / 2 and 7 < high < 12


@pytest.mark.exact
def test_bursts_with_long_pauses_give_the_slow_rate():
    rng = np.random.default_rng(0)
    nights = np.flatnonzero(rng.random(1200) < 0.3)
    times = (nights[:, None] + np.cumsum(rng.uniform(0.005, 0.05, (len(nights), 10)), 1)).ravel()
    x = linear_at(times, rate=0.05, theta=0.005, seed=1)
    fit = jl.fit(jl.Series(x + 0.1 * x.std() * rng.normal(size=len(x)), times=times))
    (state,) = fit.stable_states
    assert state.rate_interval[0] < 0.05 < state.rate_interval[1] < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_autoregression_keeps_a_narrow_band(seed):
    x = lfilter([0.19**0.5], [1, -0.9], np.random.default_rng(seed).normal(size=5000))
    default, white = (jl.fit(x, 1.0, hidden=hidden) for hidden in ("auto", "white"))
    widths = [np.ptp(fit.drift_band(LINE), axis=0).mean() for fit in (default, white)]
    assert widths[0] < 2.5 * widths[1]


def test_the_intensitys_band_allows_for_an_exposure_that_was_not_given():
    keep = np.exp(-0.1 / 40)
    kicks = np.random.default_rng(0).normal(size=40 * 30_000)
    x = lfilter([(1 - keep**2) ** 0.5], [1, -keep], kicks).reshape(-1, 40).mean(axis=1)
    low, high = jl.fit(x, 1.0).intensity_band(LINE)
    assert (low < 0.2).all() and (high > 0.2).all()  # twice the rate, for a unit variance
    assert (high < 1.3 * low).all()
