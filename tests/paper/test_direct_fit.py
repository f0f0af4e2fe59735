import numpy as np
import pytest
from reference import messages

import jaxlangevin as jl


def direct(x, dt=0.1, **options):
    return jl.fit(x, dt, method="direct", **options)


def codes(fit):
    return [finding.code for finding in fit.findings]


@pytest.mark.slow
@pytest.mark.parametrize("name", jl.examples.SYSTEMS)
def test_the_five_systems_without_a_hint(simulated, curve_errors, name):
    (x, dt), truth = simulated(name), jl.examples.SYSTEMS[name]
    fit = direct(x, dt, bounds=(-0.8, 0.8) if name == "intermittent" else None)
    assert fit.theta == pytest.approx(truth.theta, rel=0.25)
    assert max(curve_errors(fit, truth, x)) < 0.3
    assert codes(fit)[0] == "theta-from-start"
    if name == "multiplicative":
        assert fit.details["decided_by"] == "likelihood"
        assert fit.alternatives[0].theta < 1 < fit.alternatives[0].gap


def test_the_published_stages_give_the_published_theta(simulated):
    fit = direct(*simulated("bistable"), route="regularised", lambdas=(0.1, 1e-6, 0))
    assert fit.details["lambdas"].tolist() == [0.1, 1e-6, 0]
    assert fit.theta == pytest.approx(0.91, rel=0.15)
    assert fit.details["cost"] < 1e-10


def test_the_linear_route_is_free_of_units(short):
    a, b = direct(short, route="linear"), direct(1e-5 * short + 3, 100.0, route="linear")
    x = np.linspace(-1.5, 1.5, 9)
    assert b.theta == pytest.approx(1e3 * a.theta, rel=1e-4)
    np.testing.assert_allclose(b.drift(1e-5 * x + 3), 1e-8 * a.drift(x), rtol=1e-3)
    np.testing.assert_allclose(b.diffusion(1e-5 * x + 3), 1e-16 * a.diffusion(x), rtol=1e-3)


def test_a_further_start_steps_in_where_units_defeat_the_l2_term(simulated):
    fit = direct(10 * simulated("bistable")[0][:300_000])
    thetas, routes = fit.details["candidate_theta"], fit.details["candidate_route"]
    assert thetas[routes == "regularised"].max() < 0.3
    assert fit.details["route"] == "start"
    assert fit.theta == pytest.approx(1, rel=0.25)


def test_extrapolation_with_a_known_term_survives_saving(short, tmp_path):
    options = {"theta_start": 1.0, "bounds": (-1.4, 1.4)}
    plain, fit = direct(short, **options), direct(short, extra_drift=lambda x: -(x**3), **options)
    fit.save(tmp_path / "fit.npz")
    loaded, centres = jl.load(tmp_path / "fit.npz"), fit.details["centres"]
    np.testing.assert_array_equal(loaded.drift(centres), plain.drift(centres))
    assert plain.drift(centres[3:5].mean()) == pytest.approx(plain.drift(centres[3:5]).mean())
    assert plain.drift(9.0) == plain.drift(centres[-1])
    for x, edge in ((3.0, centres[-1]), (-20.0, centres[0])):
        assert loaded.drift(x) - plain.drift(x) == pytest.approx(edge**3 - x**3, rel=1e-3)
    np.testing.assert_array_equal(loaded.model.simulate(99, 0.1), fit.model.simulate(99, 0.1))


def test_moments_give_the_fit_of_their_series_and_no_interval(short):
    moments = jl.compute_moments(short, 0.1, method="direct", bounds=(-3, 3))
    fit = jl.fit(moments, method="direct", theta_start=1.0)
    same = direct(short, bounds=(-3, 3), theta_start=1.0)
    np.testing.assert_array_equal(fit.drift(short[:9]), same.drift(short[:9]))
    assert f"{(moments.counts < 100).sum()} of 20 bins were left out" in repr(fit)
    for call in (fit.theta_interval, lambda: fit.drift_band(0.0)):
        with pytest.raises(jl.InputError, match="zero for every θ"):
            call()


@pytest.mark.slow
def test_findings_on_data_that_the_method_does_not_suit(short, bistable_series):
    noisy = short + 0.03 * np.random.default_rng(0).standard_normal(len(short))
    assert "measurement noise" in repr(direct(noisy, theta_start=1.0).findings)
    assert "continuous process" in repr(direct(bistable_series, theta_start=1.0).findings)
    assert "poor-match" in codes(direct(short, theta_start=6.0))
    assert "unconfined" in codes(direct(short, theta_start=1.0, bounds=(-0.6, 0.6), bins=4))
    white = jl.Model(lambda x: -x, lambda x: 1.0, 0).simulate(100_000, 0.1, scheme="euler")
    assert "white-noise" in codes(direct(white, theta_start=0.15))


def test_tracks_too_short_for_the_acf_are_reported(short):
    fit = direct(list(short[:30_000].reshape(-1, 6)), route="linear")
    assert "correlation length is unknown" in messages(fit)["few-data"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 201}, "from 2 to 200"),
        ({"bins": [0, 1, 1]}, "rising"),
        ({"bounds": (5, 6)}, "fewer `bins`"),
        ({"spacing": "log"}, "spacing"),
        ({"route": "best"}, "route"),
        ({"scheme": "continuous"}, "Euler"),
        ({"lambdas": (0, 0, 0)}, 'route="regularised"'),
        ({"route": "regularised", "lambdas": 0.1}, "three"),
        ({"route": "regularised", "lambdas": (1, -1, 0)}, "positive"),
        ({"theta_start": 0}, "positive"),
        ({"extra_drift": 3}, "function"),
        ({"extra_drift": np.log}, "finite"),
    ],
)
def test_refusals(short, options, message):
    with pytest.raises(jl.InputError, match=message):
        direct(short, **options)
