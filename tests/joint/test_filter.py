"""The Kalman filter of two variables and its noise, against dense linear algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from scipy.stats import multivariate_normal

from jaxlangevin._base.trees import layout_of, stack
from jaxlangevin._costs.kalman import Lane, Stepping, System, filter_errors
from jaxlangevin._model.mixture import mixture_of
from jaxlangevin._model.noise import Term, White
from jaxlangevin._model.pair import NO_DRIVER, Driver, joined_params
from jaxlangevin._model.params import Params
from jaxlangevin._model.plane import GRADIENT, design, surfaces
from jaxlangevin._model.plane_curves import plane_curves
from jaxlangevin._model.plane_simulation import pair_matrix
from jaxlangevin._model.sensor import Sensor
from jaxlangevin._model.splines import Splines

pytestmark = pytest.mark.usefixtures("x64")
PLACES = np.random.default_rng(0).random((200, 2))
MATRIX = np.array([[-0.1, -0.15], [0.2, -0.05]])


def pair_of(first, second, shared=0.0, angles=(0, 0), driver=NO_DRIVER):
    noises = (mixture_of(terms, padded=True) if terms else White(0.0) for terms in (first, second))
    each = [Params(noise, Sensor(0.0), Splines(np.zeros(1), np.zeros(1))) for noise in noises]
    return joined_params(each, shared, angles, driver).noise


def ou(theta, weight=1.0):
    return Term(theta, np.inf, weight)


@pytest.mark.parametrize("driver", [NO_DRIVER, Driver(1.0, np.array([1.2, -0.5]))])
@pytest.mark.parametrize(("shared", "angles"), [(0.7, (0, 0)), (0, (0.6, -0.4))])
@pytest.mark.parametrize("second", [[], [ou(2), ou(9, 0.5), Term(4, 11, 0.3)]])
def test_the_simulators_noise_has_the_likelihoods_spectrum(second, shared, angles, driver):
    noise, step = pair_of([Term(3, 7, 1), ou(0, 0.5)], second, shared, angles, driver), 0.01
    matrix = pair_matrix(noise, step)[0]
    n = len(matrix) - 4
    for omega in (0.0, 0.4, 1.5):
        shift = np.exp(1j * omega * step) * np.eye(n) - matrix[:n, :n]
        means = matrix[n : n + 2, :n] @ np.linalg.solve(shift, matrix[:n, n:]) + matrix[n:-2, n:]
        assert_allclose(means @ means.conj().T * step, noise.spectrum(np.array(omega)), atol=1e-4)


@pytest.mark.parametrize("theta", [0.02, 1.0, 1e4, 1e7])
def test_two_noises_that_share_their_kicks_have_that_correlation_at_any_theta(theta):
    matrix = pair_matrix(pair_of([ou(theta)], [ou(theta)], shared=4.0), 0.125)[0]
    fresh = matrix[-4:-2, len(matrix) - 4 :]
    assert np.corrcoef(np.c_[fresh, -fresh])[0, 1] == pytest.approx(np.tanh(4.0), abs=1e-4)


def test_the_expansions_are_those_of_the_splines():
    rng = np.random.default_rng(0)
    drift, h, x = rng.standard_normal((2, 49)), rng.uniform(1, 2, (2, 25)), PLACES * 1.2 - 0.1
    with jax.numpy_rank_promotion("allow"):
        (value, gradient, hessian), (log_size, *_) = plane_curves(drift, h, 0.0).expansions(x.T)
    assert_allclose(value.T, surfaces(drift, x), atol=1e-10)
    assert_allclose(np.exp(-log_size).T, surfaces(h, x.clip(0, 1)))
    inside = (np.abs(x - 0.5) < 0.5).all(axis=1)
    for k, orders in enumerate(GRADIENT):
        assert_allclose(gradient[:, k].T[inside], surfaces(drift, x[inside], orders), atol=1e-9)
    assert_allclose(hessian[:, 0, 1].T[inside], surfaces(drift, x[inside], (1, 1)), atol=1e-8)


def dense_covariance(times, exposure, theta, correlation, size):
    """Of dX/dt = MATRIX X + size (Y, white) from X = 0, on a fine grid, after Van Loan."""
    flow = block_diag(MATRIX, -1 / theta) + size * np.eye(3, k=2)
    kicks = np.array(
        [[0, 0], [size * correlation, size * (1 - correlation**2) ** 0.5], [theta**-0.5, 0]]
    )
    whole = expm(np.block([[-flow, kicks @ kicks.T], [0 * flow, flow.T]]) / 20)
    change, count = whole[3:, 3:].T, round(times[-1] * 20) + 1
    variances, powers = [np.diag([0, 0, 0.5])], [np.eye(3)]
    for _ in range(count):
        variances.append(change @ (variances[-1] @ change.T + whole[:3, 3:]))
        powers.append(change @ powers[-1])
    later, earlier = np.tril_indices(count)
    fine = np.zeros((count, count, 2, 2))
    fine[later, earlier] = (np.array(powers)[later - earlier] @ np.array(variances)[earlier])[
        :, :2, :2
    ]
    fine[earlier, later] = fine[later, earlier].swapaxes(1, 2)
    back, width = np.rint(20 * times[1:, None]) - np.arange(count), 20 * exposure
    weights = ((back >= 0) & (back <= width)) / np.where(back % max(width, 1) == 0, 2, 1)
    weights /= weights.sum(axis=1, keepdims=True)
    return np.einsum("ia,abkl,jb->ikjl", weights, fine, weights, optimize=True)


@pytest.mark.parametrize(
    ("is_even", "exposure", "substeps"),
    [(True, 0.0, 1), (True, 1.0, 1), pytest.param(False, 0.5, 2, marks=pytest.mark.exact)],
)
def test_a_linear_system_has_the_dense_likelihood(is_even, exposure, substeps):
    """With a sensor's noise and gaps, for a coloured noise that shares kicks with a white one."""
    rng, size, sd, count = np.random.default_rng(0), 0.02, 0.004, 24
    spans = np.ones(count) if is_even else rng.choice([0.6, 1.0, 1.5], count)
    times = np.cumsum(spans) - spans[0]
    covariance = dense_covariance(times, exposure, 2.0, 0.6, size).reshape(2 * count - 2, -1)
    covariance += sd**2 * np.eye(len(covariance))
    x = np.r_[0, 0, rng.multivariate_normal(np.zeros(len(covariance)), covariance)].reshape(-1, 2)
    x[[9, 15, 16]] = np.nan

    drift = np.linalg.lstsq(design(PLACES, 16), (PLACES - 0.5) @ MATRIX.T)[0].T
    curves = plane_curves(drift, np.full((2, 16), 1 / size), 0.0)
    noise = pair_of([ou(2.0)], [], np.arctanh(0.6))
    sensor, state = Sensor(np.full(2, sd)), noise.narrowed(noise.slots)
    system = System(curves, state, sensor, 1.0, False, 0.0, swing=np.zeros(2), exposure=exposure)
    lane = Lane(x[None] + 0.5, np.arange(count)[None] == 0, None if is_even else spans[None])
    run = jax.jit(filter_errors, static_argnums=2)
    errors, slopes = (a[0].T for a in run(stack([system]), lane, Stepping(substeps, variables=2)))

    # The two begin with other doubts about X, so both are conditioned on the first six samples.
    seen, values = np.isfinite(x[1:].ravel()), x[1:].ravel()
    first, whole = (
        multivariate_normal(cov=covariance[np.ix_(k, k)]).logpdf(values[k])
        for k in (np.arange(12), np.flatnonzero(seen))
    )
    densities = (np.log(slopes) - (errors**2 + np.log(2 * np.pi)) / 2).T[7:]
    assert densities[np.isfinite(x[7:])].sum() == pytest.approx(whole - first, abs=0.015)


@pytest.mark.exact
def test_the_gradient_in_the_fields_is_the_slope_of_the_cost():
    rng = np.random.default_rng(1)
    x = 0.5 + 0.03 * rng.standard_normal((1, 40, 2)).cumsum(axis=1)
    noise, lane = pair_of([ou(2.0)], [], 0.3), Lane(x, np.arange(40)[None] == 0)
    point = 0.02 * rng.standard_normal((2, 36)), rng.uniform(25, 35, (2, 25))
    state, layout = noise.narrowed(noise.slots), layout_of(point)

    @jax.jit
    @jax.value_and_grad
    def cost(flat):
        curves = plane_curves(*layout.unflatten(flat), 0.0)
        system = System(curves, state, Sensor(np.full(2, 0.01)), 1.0, False, 0.0, swing=np.zeros(2))
        copies = jax.tree.map(lambda a: jax.numpy.asarray(a)[None], system)
        errors, slopes = filter_errors(copies, lane, Stepping(2, variables=2))
        return (errors**2 / 2 - jax.numpy.log(slopes))[:, 2:].sum()

    flat = layout.flatten(point)
    move = 1e-6 * flat * rng.standard_normal(len(flat))
    rise = (cost(flat + move)[0] - cost(flat - move)[0]) / 2
    assert cost(flat)[1] @ move == pytest.approx(float(rise), rel=1e-5)
