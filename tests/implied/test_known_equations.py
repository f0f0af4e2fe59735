"""Quadrature and the ensemble, on equations that were not fitted, against analytic answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import erfc, i0
from scipy.stats import norm

from jaxlangevin._implied.counting import Way, record_of
from jaxlangevin._implied.ensemble import BUDGET
from jaxlangevin._implied.passages import passage_of
from jaxlangevin._implied.stationary import Stationary
from jaxlangevin._implied.subject import Subject
from jaxlangevin._model.equation import Model
from jaxlangevin._model.mixture import mixture_of
from jaxlangevin._model.noise import OrnsteinUhlenbeck, Term, White
from jaxlangevin._series.series import as_series
from jaxlangevin._series.source import source_of
from jaxlangevin._uncertainty.variants import Variants, root_of_wider, sigma_moves

TURN = 2 * np.pi


def subject(drift, diffusion=lambda x: 2 + 0 * x, noise=None, period=None, spread=1.0):
    edges = np.linspace(0, period, 65) if period else np.linspace(-4, 4, 65) * spread
    counts = np.full(64, 1e4) if period else 1e7 * np.diff(norm.cdf(edges / spread))
    equation = Model(drift, diffusion, np.exp(noise.log_theta) if noise else 0.0, _noise=noise)
    source = source_of(None, 10**5, edges, counts)
    return Subject([Variants([equation])], source, period, None, 0.1, 0, None)


def passage(known, a, b):
    return passage_of(known, Way(a, b, known.period), 0.95, 1.96, BUDGET)


def siegert(a, b):
    """For dX = −X dt + sqrt(2) dW."""
    return quad(lambda x: np.sqrt(np.pi / 2) * np.exp(x * x / 2) * erfc(-x / 2**0.5), a, b)[0]


def test_itos_density_under_a_diffusion_that_varies():
    x = np.linspace(-3, 3, 25)
    found = Stationary(subject(lambda x: -2 * x, lambda x: 1 + x * x)).potential(x)
    assert_allclose(np.exp(-found), 8 / (3 * np.pi) / (1 + x * x) ** 3, rtol=1e-4)


@pytest.mark.parametrize(("a", "b"), [(0, 2), (-1, 0.5), (1, -1), (3, 0), (0, 7)])
def test_siegerts_passage_time(a, b):
    exact = siegert(a, b) if b > a else siegert(-a, -b)
    assert passage(subject(lambda x: -x), a, b).mean == pytest.approx(exact, rel=1e-3)


def test_a_circle_with_and_without_a_current():
    x = np.linspace(-7, 7, 29)
    found = Stationary(subject(lambda x: -np.sin(x), period=TURN)).potential(x)
    assert_allclose(np.exp(-found), np.exp(np.cos(x)) / (TURN * i0(1)), rtol=1e-4)
    # With next to no noise, X lingers by the inverse of its speed.
    running = subject(lambda x: 2 + np.sin(x), lambda x: 0.002 + 0 * x, period=TURN)
    assert_allclose(
        np.exp(-Stationary(running).potential(x)), 3**0.5 / TURN / (2 + np.sin(x)), rtol=0.01
    )
    assert passage(running, 1, 1 + TURN).mean == pytest.approx(TURN / 3**0.5, rel=0.01)
    free = subject(lambda x: 0 * x, period=TURN)
    assert passage(free, 1, 3).mean == pytest.approx(2 * (TURN - 2) / 2, rel=0.005)


@pytest.mark.parametrize("noise", [White(0.0), OrnsteinUhlenbeck(np.log(1e-5))])
def test_the_ensemble_makes_up_for_the_crossings_that_its_steps_miss(noise):
    """Without that, the time would be a third too long."""
    level = 2 / float(noise.spectrum(np.zeros(())))
    found = passage(subject(lambda x: -x, lambda x: level + 0 * x, noise), 0, 2)
    assert found.mean == pytest.approx(siegert(0, 2), rel=0.05)
    times = np.linspace(0, 200, 2001)
    assert np.trapezoid(found.survival(times), times) == pytest.approx(found.mean, rel=0.05)
    assert_allclose(found.survival(found.quantiles([0.2, 0.5, 0.9999])), [0.8, 0.5, 1e-4])


def test_a_start_to_which_x_never_returns():
    found = passage(subject(lambda x: -x, noise=White(0.0)), 7, 1)
    assert found.mean == pytest.approx(siegert(-7, -1), rel=0.04)
    assert "seldom comes back" in found.notes[-1]


def test_a_linear_system_under_a_sum_of_noises_is_normal():
    noise = mixture_of([Term(3.0, np.inf, 0.5), Term(2.0, 4.0, 0.5), Term(0.0, np.inf, 0.2)])
    variance = quad(lambda w: 2 * noise.spectrum(np.array(w)) / (1 + w * w), 0, np.inf)[0] / np.pi
    known = subject(lambda x: -x, noise=noise, spread=variance**0.5)
    x = np.linspace(-3, 3, 601) * variance**0.5
    found = Stationary(known).potential(x)
    assert_allclose(found, -norm.logpdf(x, scale=variance**0.5), atol=0.04)
    assert (np.diff(found, 2) > 0).all()


@pytest.mark.slow
def test_wells_that_never_exchange_are_not_weighed_in_silence():
    deep = subject(lambda x: x - x**3, lambda x: 0.05 + 0 * x, OrnsteinUhlenbeck(0.0), spread=0.4)
    found = Stationary(deep)
    assert "too seldom" in found.notes[0]


NAN = [np.nan]


@pytest.mark.parametrize(
    ("x", "way", "count"),
    [
        ([0, -1, 0, -2, 0, 1, 0, 2, -1, 3], Way(-1, 1, None), (2, 2.5)),
        ([0, -1, 0, -2, 0, 1, 0, 2, -1, 3], Way(1, -1, None), (1, 3.0)),
        ([-1, 0, 0, 0], Way(-1, 1, None), (0, None)),
        ([-1, *NAN * 3, 1], Way(-1, 1, None), (1, 4.0)),
        ([-1, 0, *NAN * 30, 1, -1, 1], Way(-1, 1, None), (1, 2.0)),
        ([350, 20, 355, 20, 100, 200, 300, 20], Way(10, 370, 360), (1, 6.0)),
        ([20, 0, 300, 200, 100, 50, 0, 100], Way(10, 90, 360), (2, 2.5)),
    ],
)
def test_passages_counted_by_hand(x, way, count):
    assert record_of(as_series(np.array(x, float), 1.0), way.period).counted(way) == count


def test_sigma_points_carry_a_covariance_exactly():
    first, second = np.diag([1.0, 4.0, 0.0]), np.diag([9.0, 1.0, 0.0])
    moves = np.vstack([np.zeros((3, 3)), sigma_moves(root_of_wider(first, second))])
    errors = Variants([]).moves(moves)
    assert_allclose(errors.T @ errors, np.diag([9, 4, 0]), atol=1e-12)
