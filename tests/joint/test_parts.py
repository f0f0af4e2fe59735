"""The pieces of a fit of two variables, each against a plain computation."""

import jax.flatten_util
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlangevin as jl
from jaxlangevin._costs.plane_quadrature import plane_quadrature
from jaxlangevin._costs.plane_whittle import plane_terms
from jaxlangevin._likelihoods.plane_likelihood import JointLikelihood
from jaxlangevin._likelihoods.reduced_basis import ReducedBasis
from jaxlangevin._model.noise import OrnsteinUhlenbeck, White
from jaxlangevin._model.pair import joined_params
from jaxlangevin._model.params import Params
from jaxlangevin._model.plane import Box, Plane, design, monomials, roughness, surfaces
from jaxlangevin._model.sensor import Sensor, SensorSpec
from jaxlangevin._model.splines import Splines
from jaxlangevin._moments.plane import piece_spectra, plane_features
from jaxlangevin._moments.spectra import LEAST_LEFT, kept_positive
from jaxlangevin._search.candidates import covariance_of
from jaxlangevin._series.pairs import interpolated, named_series, paired
from jaxlangevin._series.views import in_one_array
from jaxlangevin._solve.smoothing import STRENGTHS

PLACES = np.random.default_rng(0).random((400, 2))


def terms_of(plane, x):
    spectra = piece_spectra(plane, x)
    return plane_terms(plane_quadrature(plane, spectra.histogram, False), spectra, SensorSpec())


def test_the_splines_hold_cubics_and_their_roughness_spares_just_those():
    cubics = np.linalg.lstsq(design(PLACES, 81), monomials(PLACES, 3))[0].T
    assert_allclose(surfaces(cubics, PLACES), monomials(PLACES, 3), atol=1e-9)
    assert_allclose(surfaces(cubics, PLACES, (0, 1))[:, 8], 2 * PLACES.prod(axis=1), atol=1e-8)
    assert len(rows := roughness(81, 4)) == 71 and np.abs(rows @ cubics.T).max() < 1e-6


def test_the_stiffest_penalty_leaves_the_errors_of_a_cubic_regression():
    t = 0.5 + 0.12 * np.random.default_rng(0).standard_normal((3000, 2))
    nodes = terms_of(Plane(Box(np.zeros(2), np.ones(2)), 6), t).quadrature
    rough = nodes.of_u[1] / 0.005  # a drift's spread, in spans a step
    information = nodes.u.T * nodes.weights @ nodes.u * 1e6 + 2 * STRENGTHS[-1] * rough.T @ rough
    found = ((nodes.u @ covariance_of(information, np.eye(81))) * nodes.u).sum(axis=1)
    cubics = monomials(nodes.x, 3)
    plain = ((cubics @ np.linalg.inv(cubics.T * nodes.weights @ cubics * 1e6)) * cubics).sum(axis=1)
    assert_allclose(found, plain, rtol=0.01)


def test_a_cubic_from_the_screen_is_smooth_also_where_no_data_are(pair):
    low, high = np.quantile(pair, [0.001, 0.999], axis=0)
    plane, samples = Plane(Box(low, high - low), 6), paired(*named_series(pair, 0.1))
    whole = JointLikelihood(plane, piece_spectra(plane, pair), SensorSpec(), False, samples)
    screen, velocity = ReducedBasis(whole), np.pad(np.ones((2, 10)), ((0, 0), (0, 2)))
    lifted = screen.lifted(Params(White(0.0), Sensor(0.0), Splines(np.zeros((2, 1)), velocity)))
    assert np.abs(whole.quadrature.of_u[1] @ lifted.splines.velocity.T).max() < 1e-9
    assert_allclose(screen.lowered(lifted).splines.velocity, velocity, atol=1e-4)


def test_hermitian_products_lose_their_negative_eigenvalues_and_no_more():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((4, 4)) + 1j * rng.standard_normal((4, 4)))[0]
    mixed, sizes, kept = (
        (axes * values @ axes.conj().T)[None]
        for values in ([3, 2, 1, -1], [4, 2, 5, 7], [3, 2, 1, 7 * LEAST_LEFT])
    )
    assert_allclose(kept_positive(mixed, sizes), kept, atol=1e-8)


def test_the_jacobians_rows_are_the_derivatives_of_the_features():
    plane, t = Plane(Box(np.zeros(2), np.ones(2)), 3), PLACES[:3]
    sums, steps = piece_spectra(plane, t).histogram, 1e-6 * np.eye(2)
    h, moved, u_prime = (own[sums.counts > 0][0] for own in (sums.h, sums.h_moved, sums.u_prime))
    for m in (0, 1):
        ends = (plane_features(plane, np.array([t[1], t[2] + s * steps[m]]))[0] for s in (1, -1))
        wanted = np.r_[
            h * (m == 0) + moved[0, m] / 2, h * (m == 1) + moved[1, m] / 2, -u_prime[m] / 2
        ]
        assert_allclose(np.subtract(*ends) / 2e-6, wanted, atol=1e-7)


@pytest.mark.parametrize("gaps", [0, 0.01])
def test_the_true_model_foresees_the_bands_of_noisy_samples(linear, gaps):
    """Their imaginary parts too, which a correlation of kicks and the sensors' noise both make."""
    truth, rng = linear(correlation=0.8, thetas=np.array([0.15, 1.0])), np.random.default_rng(1)
    x = truth.series(60_000) + [0.05, 0.01] * rng.standard_normal((60_000, 2))
    x[rng.random(len(x)) < gaps] = np.nan
    plane = Plane(Box(np.full(2, -4.0), np.full(2, 8.0)), 1)
    terms = terms_of(plane, x)
    velocity = (terms.quadrature.to_u @ ((terms.quadrature.x - 0.5) @ truth.matrix.T * truth.dt)).T
    each = [
        Params(
            OrnsteinUhlenbeck(np.log(theta / truth.dt)),
            Sensor(sd / 8),
            Splines(np.full(16, np.log(8 * theta**0.5 / truth.dt)), own),
        )
        for theta, sd, own in zip(truth.thetas, (0.05, 0.01), velocity, strict=True)
    ]
    params = joined_params(each, np.arctanh(0.8), (0, 0))
    model = terms.spectrum(params) * terms.shares[:, None, None]
    seen, model = (np.add.reduceat(own, [0, 80, 100, 120]) for own in (terms.powers(params), model))
    scale = np.sqrt(np.einsum("bkk,bll->bkl", model, model))
    assert np.abs((model - model.swapaxes(1, 2)) / scale).max() > 0.5
    assert_allclose((seen / scale)[1:], (model / scale)[1:], atol=0.03)
    assert_allclose((seen / scale)[0], (model / scale)[0], atol=0.07)  # of few frequencies


@pytest.mark.parametrize("delay", [-0.5, 0.25, 1.25])
def test_the_true_model_foresees_the_bands_of_readings_with_a_delay(linear, delay):
    truth = linear(thetas=np.full(2, 1e-5), correlation=0.8, dt=0.025)
    fine, plane = truth.series(200_000), Plane(Box(np.full(2, -4.0), np.full(2, 8.0)), 1)
    terms = terms_of(plane, np.c_[fine[:, 0], np.roll(fine[:, 1], -round(4 * delay))][8:-8:4])
    velocity = (terms.quadrature.to_u @ ((terms.quadrature.x - 0.5) @ truth.matrix.T * 0.1)).T
    log_h = np.full(16, np.log(8 / 0.1**0.5))
    each = [Params(White(0.0), Sensor(0.0), Splines(log_h, row)) for row in velocity]
    params = joined_params(each, np.arctanh(0.8), (0, 0), delay=delay)
    model = terms.spectrum(params) * terms.shares[:, None, None]
    bands = [0, 100, 115, 130]
    seen, model = (np.add.reduceat(part, bands) for part in (terms.powers(params), model))
    shares = np.add.reduceat(terms.shares, bands)[:, None, None]
    assert_allclose(seen / shares, model / shares, atol=0.04 + 0.05 * delay**2)  # of second order


def test_two_series_are_matched_by_their_times_and_share_their_gaps():
    times = pd.date_range("2020", periods=100, freq="s")
    x = pd.Series(np.arange(100.0), times).drop(times[40:45])
    rows = in_one_array(
        paired(*named_series({"x": x, "y": -x.iloc[10:].drop(times[70])}, None)), rows=True
    )
    known = rows[~np.isnan(rows[:, 0])]
    assert len(known) == 84 and (known[:, 0] == -known[:, 1]).all()
    late = x.shift(freq="500ms")
    with pytest.raises(jl.InputError, match="not sampled at the same times"):
        jl.fit_joint({"x": x, "y": late})


def test_uneven_series_are_matched_by_their_times():
    times = np.random.default_rng(0).exponential(size=200).cumsum()
    x, y = (
        jl.Series(sign * times[rows], times=times[rows])
        for sign, rows in ((1, slice(190)), (-1, slice(5, None)))
    )
    series = paired(*named_series({"x": x, "y": y}, None))
    known = (rows := in_one_array(series, rows=True))[~np.isnan(rows[:, 0])]
    assert len(known) == 185 and (known[:, 0] == -known[:, 2]).all()
    steps = np.diff(in_one_array(interpolated(series), rows=True), axis=0)
    assert_allclose(steps[~np.isnan(steps[:, 0])] / series.dt * [1, -1], 1)
    with pytest.raises(jl.InputError, match="at the same time"):
        jl.fit_joint({"x": x, "y": jl.Series(times, times=times + 0.1)})


@pytest.mark.exact
def test_the_information_is_the_hessian_at_a_minimum(pair, joint, x64):
    plane, params = joint._errors.plane, joint._errors.params
    terms, covariance = terms_of(plane, pair), joint._errors.profiles[0].covariance
    in_splines = terms.quadrature.modes
    nodes = terms.quadrature._replace(
        u=terms.quadrature.u @ in_splines, u_prime=terms.quadrature.u_prime @ in_splines
    )
    terms = terms._replace(quadrature=nodes)
    move = np.random.default_rng(0).multivariate_normal(np.zeros(len(covariance)), covariance)
    flat, unflatten = jax.flatten_util.ravel_pytree(params)
    gradient = jax.jit(jax.grad(lambda flat: terms.cost(unflatten(flat))))
    rise = (gradient(flat + move / 100) - gradient(flat - move / 100)) * 50
    assert_allclose(move @ rise, move @ jax.jit(terms.information)(params) @ move, rtol=0.1)
