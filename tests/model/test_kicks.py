"""Heavy shocks: their density against SciPy's, and their draws against their own law."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxlangevin._base.trees import stack
from jaxlangevin._costs.volatility import log_volatilities
from jaxlangevin._model.kicks import Bursts, HeavyKicks
from jaxlangevin._model.sensor import Blur
from jaxlangevin._model.shocks import STEADY

WANDERING = STEADY._replace(tail=-1.0, log_times=np.log([5, 80]), log_gains=np.log([0.1, 0.05]))


def draws(shocks, shape, substep=1.0, state=None, blocks=1):
    bursts = Bursts(shocks, 1.0, state)
    kicks = HeavyKicks(np.random.default_rng(0), shape, bursts, substep, np.eye(shape[1])[0])
    return np.concatenate([kicks.draw() for _ in range(blocks)])


def test_the_density_and_the_ranks_are_students():
    e, nu = np.array([-40.0, -2, 0, 0.3, 7]), WANDERING.freedom
    law = stats.t(nu, scale=np.sqrt(3 * (nu - 2) / nu))
    assert law.var() == pytest.approx(3)
    np.testing.assert_allclose(WANDERING.log_density(e**2, np.log(3)), law.logpdf(e))
    np.testing.assert_allclose(WANDERING.as_normal(e / 3**0.5), stats.norm.ppf(law.cdf(e)), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("substep", [1, 1 / 3])
def test_the_variance_is_one_and_the_substeps_of_a_step_share_their_size(substep):
    kicks = draws(WANDERING, (1000, 2, 500), substep, blocks=3)
    assert kicks.var() == pytest.approx(1, rel=0.03)
    sums = kicks.reshape(-1, round(1 / substep), 2, 500).sum(axis=1)
    whole = draws(WANDERING, (3000, 2, 500))
    assert stats.ks_2samp(sums.ravel() * substep**0.5, whole.ravel()).statistic < 0.005


def test_the_filter_turns_its_own_draws_into_independent_normals(x64):
    e = draws(WANDERING, (7001, 1), state=np.zeros(2), blocks=9)[:62_976, 0]
    seen = np.ones(len(e), bool)
    met = jax.jit(log_volatilities)(
        stack([WANDERING]),
        e[None] ** 2 * np.exp(-WANDERING.offset()),
        seen[None],
        ~seen[None],
        seen[None],
    )[1]
    log_variance = np.asarray(met[0]) + WANDERING.offset()
    z = WANDERING.as_normal(e * np.exp(-log_variance / 2))
    assert stats.kstest(z, "norm").pvalue > 0.01
    assert abs(np.corrcoef(z[1:] ** 2, z[:-1] ** 2)[0, 1]) < 0.015
    assert log_variance.var() == pytest.approx(WANDERING.covariance().sum(), rel=0.15)


def test_other_steps_keep_the_times_and_the_sizes():
    finer = WANDERING.in_steps_of(0.25)
    np.testing.assert_allclose(np.exp(finer.log_times), [20, 320])
    np.testing.assert_allclose(np.diag(finer.covariance()), np.diag(WANDERING.covariance()))
    assert not STEADY.in_steps_of(7.0).covariance().sum() > 1e-100


def test_a_blur_goes_on_from_the_samples_before():
    taps = np.poly([0.5, -0.3, 0.8])
    blur, x = Blur(taps / taps.sum()), np.random.default_rng(0).standard_normal(50)
    y = blur.applied(x)
    np.testing.assert_allclose(np.convolve(y, blur.taps, "valid"), x[3:])
    np.testing.assert_allclose(blur.applied(x[20:], before=y[:20]), y[20:], atol=1e-8)
