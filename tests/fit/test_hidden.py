"""Noises other than one OU, and sensors. Time is counted in samples, except for the camera."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import SUBSTEPS, WELLS, codes, coloured, driven, in_wells, messages, relative_errors
from scipy.signal import butter, lfilter, sosfilt

import jaxlangevin as jl
from jaxlangevin._output.exports import as_json

N = 120_000
AT = np.linspace(-1.3, 1.3, 11)


def kinds(fit):
    return [part.kind for part in fit.hidden]


def lag_one(x):
    steps = np.diff(x)
    return np.corrcoef(steps[1:], steps[:-1])[0, 1]


@pytest.fixture(scope="module")
def x():
    return driven(N, [(0.6, 3), (0.4, 60)])[::SUBSTEPS]


@pytest.fixture(scope="module")
def fit(x):
    return jl.fit(x, 1.0)


@pytest.mark.slow
def test_two_ou_parts_are_found_and_work_everywhere(x, fit, tmp_path):
    assert (kinds(fit), fit.findings) == (["ou", "ou"], ())
    for part, theta, share in zip(fit.hidden, (3, 60), (0.6, 0.4), strict=True):
        assert part.theta == pytest.approx(theta, rel=0.2)
        assert np.searchsorted(part.theta_interval(0.999), theta) == 1
        assert np.searchsorted(part.share_interval(0.999), share) == 1
    assert fit.theta == pytest.approx(fit.hidden[0].theta)
    assert relative_errors(fit, WELLS, x)[1:].max() < 0.1
    low, high = fit.intensity_band(AT, 0.999)
    assert (low < 25.8 * WELLS.diffusion(AT)).all() and (25.8 * WELLS.diffusion(AT) < high).all()
    assert np.divide(*fit.intensity_band(AT)).min() > 0.5
    assert str(fit).count("hidden part") == 2
    assert json.loads(json.dumps(as_json(fit), allow_nan=False))["hidden"][1]["period"] is None

    papers = jl.fit(x, 1.0, hidden="ou", kalman=False)
    assert kinds(papers) == ["ou"] and relative_errors(papers, WELLS, x)[1] > 0.25
    assert fit.validate(x).acf.distance < 0.1

    fit.save(tmp_path / "fit.npz")
    for again in (jl.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert str(again) == str(fit)
        assert_allclose(again.intensity_band(AT), fit.intensity_band(AT))
        assert_allclose(again.simulate(50, seed=3), fit.simulate(50, seed=3), rtol=1e-6)

    residuals = fit.states(x[:16_000]).residuals[2:]
    assert residuals.std() == pytest.approx(1, abs=0.03)
    assert abs(np.mean(residuals[1:] * residuals[:-1])) < 0.03
    ahead = fit.forecast(x[:5000], 1).ensemble[:, 0]
    assert ahead.mean() == pytest.approx(fit.states(x[:5001]).predicted[-1], abs=0.15 * ahead.std())

    axis = jl.plot.spectrum(fit)
    data, model, *parts = axis.lines
    assert len(parts) == 2
    assert_allclose(
        data.get_ydata()[-10:], np.interp(data.get_xdata(), *model.get_data())[-10:], rtol=0.1
    )
    assert parts[1].get_ydata()[0] == pytest.approx(24, rel=0.3)

    windows = jl.fit_windows(x, 1.0, window=N // 2, step=N // 2, hidden=["ou", "ou"])
    assert_allclose(windows.theta, 3, rtol=0.1)
    assert_allclose(windows.drift(1.4), WELLS.drift(1.4), rtol=0.2)


def test_the_decisions_say_what_was_compared(fit, bistable_fit, tmp_path):
    others = {d.other.split(" (")[0]: d for d in fit.decisions if d.on == "spectra"}
    plain = next(d for form, d in others.items() if form.count("ou") == 1)
    assert plain.chosen.startswith("ou + ou") and plain.gap > 5 * plain.error > 0
    (scheme,) = (d for d in bistable_fit.decisions if d.subject == "scheme")
    assert (scheme.chosen, scheme.other, scheme.gap > 100) == ("continuous", "euler", True)
    fit.save(tmp_path / "fit.npz")
    assert jl.load(tmp_path / "fit.npz").decisions == fit.decisions


@pytest.mark.slow
def test_gaps_tracks_and_moments(x):
    gappy = np.where(np.random.default_rng(0).random(N) < 0.02, np.nan, x)
    tracks = list(gappy.reshape(-1, 300))
    for data, said in (
        (jl.compute_moments(tracks, 1.0, spectra=True), {"broken-record"}),
        (tracks, set()),
    ):
        fit = jl.fit(data, 1.0)
        assert (kinds(fit), codes(fit)) == (["ou", "ou"], said)
        assert relative_errors(fit, WELLS, x)[1:].max() < 0.12
    assert fit.details["kalman_samples"] > 0.96 * N


def test_a_white_part_and_ringing():
    x = driven(N, [(0.6, 30), (0.4, 40, 25)], white=1.0)[::SUBSTEPS]
    fit = jl.fit(x, 1.0)
    assert (kinds(fit), fit.findings) == (["white", "ou", "oscillator"], ())
    white, slow, ringing = fit.hidden
    assert_allclose([white.share, slow.theta, ringing.theta], [1 / 19.2, 30, 40], rtol=0.25)
    assert np.searchsorted(ringing.period_interval(0.999), 25) == 1
    assert relative_errors(fit, WELLS, x)[1] < 0.1
    with pytest.raises(jl.InputError, match="has no period"):
        slow.period_interval()


def test_where_one_ou_noise_wins_the_fit_is_that_of_the_paper(bistable_series, bistable_fit):
    (part,) = (fit := bistable_fit).hidden
    assert (part.kind, part.share, part.period) == ("ou", 1, None)
    assert_allclose([part.theta, *part.theta_interval()], [fit.theta, *fit.theta_interval()])
    assert fit.theta == jl.fit(bistable_series, 0.1, hidden="ou").theta
    assert_allclose(fit.intensity(AT), fit.theta * fit.diffusion(AT))


@pytest.mark.slow
def test_a_camera_that_films_white_noise(tmp_path):
    path, dt = driven(N, [], white=2.0), 0.01
    x = lfilter(np.r_[0.5, np.ones(SUBSTEPS - 1), 0.5] / SUBSTEPS, 1, path)[SUBSTEPS::SUBSTEPS]
    intensity = 2 * WELLS.diffusion(AT) / dt
    default = jl.fit(x, dt, exposure=dt)
    assert codes(default) == {"white-noise"}
    assert_allclose(default.intensity(AT), intensity, rtol=0.08)

    jl.fit(x, dt, hidden="white", exposure=dt).save(tmp_path / "fit.npz")
    fit = jl.load(tmp_path / "fit.npz")
    assert (fit.theta, kinds(fit), fit.findings, fit.model.theta) == (0, ["white"], (), 0)
    assert_allclose(fit.diffusion(AT), intensity, rtol=0.08)
    assert_allclose(fit.intensity_band(AT), fit.diffusion_band(AT))
    # Itô's drift is Stratonovich's plus D2′/4, which shows best where that is zero.
    wells = np.array([-1.0, 1.0])
    assert_allclose(fit.drift(wells) - default.drift(wells), 0.2 * wells, atol=0.05)
    low, high = fit.drift_band(AT)
    assert (low < fit.drift(AT)).all() and (high - low < 2).all()

    again = fit.simulate(50_000)
    assert lag_one(again) == pytest.approx(lag_one(x), abs=0.02)
    assert np.diff(again).std() == pytest.approx(np.diff(x).std(), rel=0.03)
    states = fit.states(x[:16_000])
    e = states.residuals[2:]
    assert abs(np.mean(e[1:] * e[:-1])) < 0.03 and np.isnan(states.y).all()
    errors = x[2:16_000] - states.predicted[2:]
    assert states.log_density[2:].mean() == pytest.approx(-np.log(errors.std() * 4.133), abs=0.02)
    assert fit.forecast(x[:999], 1).ensemble.mean() == pytest.approx(
        states.predicted[999], abs=0.02
    )
    with pytest.warns(UserWarning, match="read without it"):
        assert np.nanstd(fit.states(x[:40_000:4], 4 * dt).residuals) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("max_frequency", [0.25, None])
def test_an_optical_trap_behind_a_steep_filter(max_frequency):
    rng = np.random.default_rng(0)
    y = coloured(rng, 10 * N, 20) + np.sqrt(10) * rng.standard_normal(10 * N)
    x = sosfilt(butter(8, 0.7, output="sos"), lfilter([0.1], [1, -np.exp(-1 / 200)], y)[::10])
    fit = jl.fit(x, 1.0, max_frequency=max_frequency)
    assert kinds(fit) == ["white", "ou"]
    assert fit.theta == pytest.approx(2, rel=0.2)
    assert 8 / (fit.drift(-4) - fit.drift(4)) == pytest.approx(20, rel=0.1)
    assert codes(fit) - {"mirror", "assumed-noise"} == (
        set() if max_frequency else {"sensor-filter"}
    )
    assert lag_one(fit.simulate(50_000)) == pytest.approx(lag_one(x), abs=0.02)


def test_a_short_filter_is_fitted_and_leaves_theta_alone(bistable_series):
    fit = jl.fit(np.convolve(bistable_series, [0.125, 0.75, 0.125], "valid"), 0.1)
    assert (kinds(fit), codes(fit)) == (["ou"], {"sensor-filter"})
    assert "exposure" in fit.findings[0].message and "max_frequency" in fit.findings[0].message
    assert relative_errors(fit, jl.examples.bistable, bistable_series).max() < 0.07


@pytest.mark.slow
def test_an_echo_is_outside_the_family_and_said_to_be():
    y = coloured(np.random.default_rng(0), 40_000 * SUBSTEPS, 3 * SUBSTEPS)
    x = in_wells((y + 0.7 * np.roll(y, 60 * SUBSTEPS)) / 1.22)[::SUBSTEPS]
    assert "do not trust" in messages(jl.fit(x, 1.0, kalman=False))["correlated-residuals"]


@pytest.mark.slow
def test_hum_is_a_line_and_a_slow_part_a_trend(x):
    hum = x + 0.015 * np.sin(np.arange(N) * 2 * np.pi / 3.3)
    assert (
        "period(s) 3.3,"
        in messages(jl.fit(hum, 1.0, hidden=["ou", "ou"], kalman=False))["sharp-lines"]
    )
    short = driven(20_000, [(0.5, 3), (0.5, 20_000)])[::SUBSTEPS]
    assert "acts as a trend" in messages(jl.fit(short, 1.0, kalman=False))["unresolved-part"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hidden": "pink"}, "hidden must be"),
        ({"hidden": []}, "hidden must be"),
        ({"hidden": ["auto", "ou"]}, "hidden must be"),
        ({"hidden": ["ou"] * 5}, 'at most 4 parts of the kind "ou"'),
        ({"exposure": 1.5}, "longer than the step"),
        ({"exposure": -1}, "exposure must be a positive"),
        ({"max_frequency": 1e-4}, "next to nothing"),
        ({"max_frequency": "high"}, "max_frequency must be a positive"),
        ({"hidden": "white", "scheme": "euler"}, "Euler steps have one OU noise"),
    ],
)
def test_bad_options_are_refused_by_name(options, cause):
    with pytest.raises(jl.InputError, match=cause):
        jl.fit(np.random.default_rng(0).standard_normal(500), 1.0, **options)


def test_a_long_record_gets_no_part_that_only_fits_the_error_of_the_steps():
    model = jl.examples.multiplicative
    fit = jl.fit(x := model.simulate(10**6, 0.1, seed=1), 0.1)
    assert [part.kind for part in fit.hidden] == ["ou"]
    assert relative_errors(fit, model, x).max() < 0.03


def test_the_ends_of_short_tracks_make_no_parts():
    model, rng = jl.examples.multiplicative, np.random.default_rng(0)
    x = model.simulate(400_000, 0.1, seed=2)
    fit = jl.fit(list(rng.permutation(x.reshape(-1, 100))), 0.1)
    assert ([part.kind for part in fit.hidden], fit.details["kalman_samples"]) == (["ou"], 0)
    assert relative_errors(fit, model, x).max() < 0.05
