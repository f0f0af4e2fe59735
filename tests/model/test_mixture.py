"""A sum of noises and a sensor, against matrix exponentials and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import smoothed
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov, toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import jaxlangevin as jl
from jaxlangevin._costs.kalman import Stepping, System
from jaxlangevin._model.basis import basis_on
from jaxlangevin._model.mixture import compact, mixture_of
from jaxlangevin._model.noise import OrnsteinUhlenbeck, Term
from jaxlangevin._model.sensor import Blur, Sensor, SensorSpec, blur_of, bridged, response_at
from jaxlangevin._model.splines import Splines

WHITE = 0.4
TERMS = [
    Term(6.0, np.inf, 0.5),
    Term(1.5, np.inf, 0.2),
    Term(8.0, 11.0, 0.3),
    Term(0, np.inf, WHITE),
]
NOISE = mixture_of(TERMS)
TURN = 2 * np.pi / 11
RATES = block_diag(-1 / 6, -1 / 1.5, [[-1 / 8, TURN], [-TURN, -1 / 8]])
READOUT = np.sqrt([0.5, 0.2, 0.3, 0])
KICKS = np.diag([1 / 6, 1 / 1.5, 1 / 8, 1 / 8])
OMEGA = np.array([0, 0.01, 0.3, 1.5, 3, np.pi])


def with_x(rate):
    """The rates and the kicks of (X, S), for dX/dt = −rate X + Y."""
    return np.block([[-rate, READOUT], [np.zeros((4, 1)), RATES]]), block_diag(WHITE, KICKS)


def covariance_of_x(lags):
    rates, kicks = with_x(1 / 3)
    stationary = solve_continuous_lyapunov(rates, -kicks)
    return np.array([(expm(rates * lag) @ stationary)[0, 0] for lag in lags])


@pytest.mark.parametrize("step", [1e-3, 0.7, 30.0])
def test_the_law_of_a_step_is_that_of_the_linear_system(step):
    rates, kicks = with_x(0.0)
    move, law = expm(rates * step), NOISE.law(step)
    spread = quad_vec(lambda t: expm(rates * t) @ kicks @ expm(rates * t).T, 0, step, epsrel=1e-11)[
        0
    ]
    assert_allclose(np.eye(4) + law.change, move[1:, 1:], atol=1e-12)
    assert_allclose(law.mean_gain * step, move[0, 1:], atol=1e-12)
    assert_allclose(law.end_covariance, spread[1:, 1:], atol=1e-10)
    assert_allclose(law.covariance * step, spread[0, 1:], rtol=1e-6, atol=1e-13)
    assert law.mean_variance * step**2 == pytest.approx(spread[0, 0], rel=1e-8)


def test_the_spectrum_and_the_response_are_those_of_the_linear_system():
    gains = [READOUT @ np.linalg.inv(1j * w * np.eye(4) - RATES) for w in OMEGA]
    wanted = [WHITE + (gain @ KICKS @ gain.conj()).real for gain in gains]
    for noise in (NOISE, mixture_of(TERMS[::-1], padded=True)):
        assert_allclose(noise.spectrum(OMEGA), wanted)
        assert_allclose(compact(noise).terms(), TERMS)
    rates, kicks = with_x(0.3)
    assert_allclose(NOISE.with_response(0.3), solve_continuous_lyapunov(rates, -kicks)[0, 1:])


@pytest.mark.parametrize("exposure", [0, 0.5, 1])
def test_an_exposure_blurs_white_noise_into_one_lag(exposure):
    found = np.log(response_at(OMEGA, SensorSpec(exposure)).spectrum(np.ones((5, 6)), 0.0, None))
    assert_allclose(np.exp(found), 1 - exposure / 3 + exposure / 3 * np.cos(OMEGA))


@pytest.mark.parametrize("theta", [0.05, 0.5, 20])
def test_the_aliases_sum_to_the_spectrum_of_the_means(theta):
    r, k, reading = 1 / theta, np.arange(1, 2000), response_at(OMEGA, SensorSpec())
    later = ((1 - np.exp(-r)) / r) ** 2 * np.exp(-(k - 1) * r)
    wanted = (r - 1 + np.exp(-r)) / r**2 + np.cos(np.outer(OMEGA, k)) @ later
    hidden = OrnsteinUhlenbeck(np.log(theta)).spectrum(reading.aliases)
    assert_allclose(reading.spectrum(hidden, 0.0, None), wanted, rtol=0.01)


def test_it_is_simulated():
    model = jl.Model(lambda x: -x / 3, lambda x: 1.0, 6.0, _noise=NOISE)
    (x, y), lags = model.simulate(100_000, 1.0, hidden=True, y0=0.3, x0=0), [1, 3, 6, 30]
    found = [np.mean((x[lag:] - x[:-lag]) ** 2) / 2 for lag in lags]
    assert_allclose(found, covariance_of_x([0]) - covariance_of_x(lags), rtol=0.04)
    assert (y[0], y.var()) == (pytest.approx(0.3), pytest.approx(0.5, rel=0.04))
    with pytest.raises(jl.InputError, match="only one OU noise has Euler steps"):
        model.simulate(10, 1.0, scheme="euler")


@pytest.mark.parametrize("guided", [False, True])
def test_the_filters_give_the_exact_likelihood_from_the_first_sample_on(guided, x64):
    covariance = toeplitz(covariance_of_x(range(100))) + 0.05**2 * np.eye(100)
    x = np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal(100)
    basis = basis_on(np.linspace(-10, 10, 5))
    curves = Splines(np.full(6, np.log(20)), (0.5 - basis.sites) / 3).curves(basis, 1.0)
    system = System(curves, NOISE, Sensor(0.05), 1.0, False, 1 / 3)
    found = smoothed(system, x, Stepping(3, guided)).filtered
    terms = np.log(found.derivative) - (found.residual**2 + np.log(2 * np.pi)) / 2
    first, whole = (multivariate_normal(cov=covariance[:n, :n]).logpdf(x[:n]) for n in (1, 100))
    assert float(terms[1:].sum()) == pytest.approx(whole - first, abs=0.05)


def test_a_blur_is_found_from_its_gain_applied_and_undone():
    omega, taps = np.linspace(0, np.pi, 2000), np.array([2.0, -1.4, 0.4])
    blur = blur_of(omega, -2 * np.log(np.abs(np.polyval(taps, np.exp(1j * omega)))))
    assert_allclose(blur.taps, taps, atol=1e-4)
    x = 5 + np.r_[np.zeros(3), np.random.default_rng(0).standard_normal(50).cumsum()]
    y = Blur(taps).applied(x)
    assert_allclose(y, 5 + lfilter([1], taps, x - 5))
    assert_allclose(Blur(taps).applied(x[30:], before=y[:30]), y[30:])
    # A second track, far away, takes nothing from the first.
    both = Blur(taps).undone(np.r_[y, np.full(4, np.nan), y + 100], bridge=3)
    assert_allclose(both[[*range(1, 53), *range(58, 110)]], np.r_[x[1:], x[1:] + 100])


def test_only_short_gaps_are_bridged():
    x = np.array([np.nan, 0, np.nan, np.nan, 3, np.nan, np.nan, np.nan, 7, np.nan])
    assert_allclose(bridged(x, 2), [np.nan, 0, 1, 2, 3, *x[5:]])
