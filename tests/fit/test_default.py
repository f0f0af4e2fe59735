import numpy as np
import pandas as pd
import pytest
from reference import codes, linear_model, relative_errors

import jaxlangevin as jl

BISTABLE = jl.examples.bistable


@pytest.mark.parametrize("scheme", ["continuous", "euler"])
@pytest.mark.parametrize("name", ["bistable", "multiplicative"])
def test_recovers_the_model_and_its_scheme(name, scheme):
    model = jl.examples.SYSTEMS[name]
    x = model.simulate(500_000, 0.1, seed=3, scheme=scheme)
    fit = jl.fit(x, 0.1)
    assert (fit.scheme, fit.noise_sd, fit.findings) == (scheme, 0, ())
    assert relative_errors(fit, model, x).max() < 0.06


def test_keeps_the_other_minimum_and_can_be_sent_there():
    x = jl.examples.multiplicative.simulate(300_000, 0.1)
    (other,) = jl.fit(x, 0.1).alternatives
    assert other.theta == pytest.approx(0.5, rel=0.1)  # the relaxation time
    assert other.gap > 30
    assert jl.fit(x, 0.1, theta_start=0.4).theta == pytest.approx(other.theta, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_tie_goes_to_the_smaller_theta_and_says_so(seed):
    fit = jl.fit(linear_model(1.0, 5.0).simulate(200_000, 0.1, seed), 0.1)
    assert fit.theta == pytest.approx(1, rel=0.1)
    assert codes(fit) == {"mirror", "assumed-noise"}
    low, high = fit.theta_interval()
    assert low < 1.05
    assert high > 4.8
    assert fit.drift_band(1.0)[0] < -0.95


@pytest.mark.parametrize(
    ("scale", "offset", "clock"), [(1e-9, 0, 1e6), (1e4, 5e7, 1e-7), (-1, 3, 1)]
)
def test_units_do_not_matter(bistable_series, bistable_fit, scale, offset, clock):
    fit = jl.fit(scale * bistable_series + offset, 0.1 * clock)
    x, close = np.linspace(-1.5, 1.5, 9), {"rtol": 1e-4, "atol": 1e-4}
    np.testing.assert_allclose(
        fit.theta_interval(), np.multiply(bistable_fit.theta_interval(), clock), rtol=1e-4
    )
    np.testing.assert_allclose(
        fit.drift(scale * x + offset) * clock / scale, bistable_fit.drift(x), **close
    )
    np.testing.assert_allclose(
        fit.diffusion(scale * x + offset) * (clock / scale) ** 2, bistable_fit.diffusion(x), **close
    )


def test_every_form_of_data_gives_the_same_fit(bistable_series, bistable_moments, bistable_fit):
    stamps = pd.date_range("2020-01-01", periods=len(bistable_series), freq="100ms")
    for data in (
        bistable_moments,
        pd.Series(bistable_series, stamps),
        jl.Series([bistable_series], 0.1),
    ):
        assert jl.fit(data).theta == pytest.approx(bistable_fit.theta, rel=1e-9)


@pytest.mark.slow
def test_gaps_and_shuffled_tracks(bistable_series):
    rng = np.random.default_rng(0)
    holed = np.where(rng.random(len(bistable_series)) < 0.02, np.nan, bistable_series)
    for data in (holed, list(rng.permutation(bistable_series.reshape(-1, 100)))):
        fit = jl.fit(data, 0.1)
        assert fit.findings == ()
        assert relative_errors(fit, BISTABLE, bistable_series).max() < 0.07


def test_tight_bounds_do_not_bias_the_inside(bistable_series):
    fit = jl.fit(bistable_series, 0.1, bounds=(-1.1, 1.1))
    assert fit.bounds == (-1.1, 1.1)
    assert relative_errors(fit, BISTABLE, np.linspace(-1, 1, 50)).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(-3, 3), (-6, 2), (-1.9, 5)])
@pytest.mark.parametrize("samples", [14_000, 200_000])
def test_empty_cells_do_no_harm(bistable_series, samples, bounds):
    x = bistable_series[:samples]
    fit = jl.fit(jl.compute_moments(x, 0.1, bounds=bounds))
    assert fit.theta == pytest.approx(jl.fit(x, 0.1).theta, rel=0.05)
    assert np.isfinite(fit.drift_band(np.linspace(*bounds, 20))).all()


@pytest.mark.slow
def test_smoothing_is_not_misled_by_a_nearly_empty_cell(bistable_series):
    x = bistable_series[:14_000]
    for beyond in (3, 5, 9):  # about so many samples lie in the last cell that has any
        high = 2 * np.sort(x)[-beyond]
        fit = jl.fit(jl.compute_moments(x, 0.1, bounds=(-high, high)))
        assert fit.theta == pytest.approx(jl.fit(x, 0.1).theta, rel=0.03)


def test_bounds_far_beyond_the_data(bistable_series, bistable_fit):
    fit = jl.fit(bistable_series, 0.1, bounds=(-20, 20))
    assert (fit.theta, fit.findings) == (pytest.approx(bistable_fit.theta, rel=0.01), ())
    assert "coarse-grid" in codes(
        jl.fit(jl.compute_moments(bistable_series, 0.1, bounds=(-20, 20)))
    )


def test_choices_can_be_overridden(bistable_series, bistable_fit):
    assert jl.fit(bistable_series, 0.1, scheme="euler").theta > 1.1 * bistable_fit.theta
    stiff = jl.fit(bistable_series, 0.1, smoothing=(1e-5, 1e3), noise=False)
    np.testing.assert_allclose(np.diff(np.log(stiff.diffusion([-1, 0, 1])), 2), 0, atol=2e-3)
    assert jl.fit(bistable_series, 0.1, noise=1e-3, kalman=False).noise_sd == pytest.approx(1e-3)
    assert jl.fit(bistable_series, 0.1, stride=2, kalman=False).dt == 0.2


def test_fitted_model_simulates_like_the_data_and_returns_from_afar(bistable_series, bistable_fit):
    x = bistable_fit.model.simulate(200_000, dt=0.1, seed=0)
    assert x.std() == pytest.approx(bistable_series.std(), rel=0.02)
    assert np.diff(x).std() == pytest.approx(np.diff(bistable_series).std(), rel=0.02)
    assert np.abs(bistable_fit.model.simulate(100, 0.1, paths=2, x0=[-40, 40])[:, -1]).max() < 3


def test_results_are_float64_in_the_shape_of_x(bistable_fit):
    assert isinstance(bistable_fit.drift(0), np.float64)
    for values in (
        bistable_fit.diffusion(np.ones((2, 3), "f4")),
        *bistable_fit.drift_band(np.ones((2, 3))),
    ):
        assert (values.shape, values.dtype) == ((2, 3), np.float64)


def test_summary(bistable_series):
    fit = jl.fit(jl.Series(bistable_series, 0.1, name="<b>"))
    assert "200,000 samples" in str(fit)
    assert f"{fit.theta:.4g}" in repr(fit)
    assert "&lt;b&gt;" in fit._repr_html_()


WALK = np.cumsum(np.random.default_rng(0).standard_normal(2000))


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ([], {}, "empty"),
        (np.ones(500), {}, "constant"),
        (np.r_[np.ones(5000), 2], {}, "almost constant"),
        (np.sign(WALK - np.median(WALK)), {}, "rounded too coarsely"),
        (WALK[:20], {}, "too short"),
        (list(WALK[:300].reshape(-1, 5)), {}, "too short between"),
        (np.full(500, np.nan), {}, "NaN"),
        (np.r_[WALK, np.inf], {}, "infinite"),
        (WALK.reshape(4, -1), {}, "ambiguous"),
        (np.arange(2000.0), {}, "deterministic"),
        (WALK, {"dt": 0}, "dt must"),
        (WALK, {"dt": None}, "dt"),
        (WALK, {"bounds": (500, 600)}, "outside the bounds"),
        (WALK, {"bounds": (1, 0)}, "bounds must"),
        (WALK, {"bins": 1000}, "bins must"),
        (WALK, {"scheme": "heun"}, "scheme must"),
        (WALK, {"smoothing": -1}, "smoothing must"),
        (WALK, {"kalmann": True}, "no option"),
    ],
)
def test_bad_input_names_its_cause(data, options, cause):
    with pytest.raises(jl.InputError, match=cause):
        jl.fit(data, **({"dt": 1.0} | options))


@pytest.mark.parametrize("options", [{"kalman": True}, {"bins": 8}, {"dt": 0.5}])
def test_moments_refuse_what_they_cannot_do(bistable_moments, options):
    with pytest.raises(jl.InputError, match="moments"):
        jl.fit(bistable_moments, **options)
