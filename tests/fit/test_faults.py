"""Spikes, dropouts, stalls and clipping."""

import re

import dask.array as da
import numpy as np
import pytest
from reference import codes, messages, relative_errors
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._series.faults import faults_of, repaired


def blanked(x, wrap=lambda x: x):
    series = jl.Series(wrap(x), 1.0)
    clean = repaired(series, faults_of(jl.Series(x, 1.0)), -np.inf, np.inf)[0]
    return np.flatnonzero(np.isnan(clean.values)).tolist()


def walk(kicks, memory=0.9):
    return 20 + lfilter([1], np.poly([memory, 0.98]), kicks)


@pytest.mark.parametrize("memory", [0, 0.9])
@pytest.mark.parametrize("wrap", [np.asarray, lambda x: da.from_array(x, chunks=7000)])
def test_each_kind_of_fault_is_cut_out_exactly(memory, wrap):
    x = walk(np.random.default_rng(0).standard_normal(20_000), memory)
    x[100] += 15
    x[[500, 502]] -= 20
    x[3000:3004] -= 40
    x[9000:9060] = -999
    x[12_000:12_020] = x[12_000]
    x[15_000:15_030] = np.linspace(x[15_000], x[15_029], 30)
    wanted = np.r_[100, 500, 502, 3000:3004, 9000:9060, 12_000:12_020, 15_000:15_030]
    assert blanked(x, wrap) == wanted.tolist()


@pytest.mark.parametrize("memory", [0, 0.9])
@pytest.mark.parametrize("kind", ["normal", "heavy", "bursts", "rounded"])
def test_what_the_system_does_is_no_fault(kind, memory):
    rng, n = np.random.default_rng(1), 100_000
    kicks = rng.standard_t(3, n) if kind == "heavy" else rng.standard_normal(n)
    x = walk(kicks * np.exp(2 * np.sin(np.arange(n) / 40)) if kind == "bursts" else kicks, memory)
    assert not faults_of(jl.Series(np.round(x / 4) if kind == "rounded" else x, 1.0))


@pytest.mark.parametrize("memory", [0, 0.9])
def test_a_lasting_jump_cuts_the_record_and_nothing_else_does(memory):
    x = walk(np.random.default_rng(1).standard_normal(20_000), memory)
    cut = blanked(x + 30 * (np.arange(20_000) // 2000))
    assert set(np.add.outer(2000 * np.arange(1, 10), range(4)).ravel()) <= set(cut)
    assert len(cut) < 100


def test_spikes_and_dropouts_do_not_move_the_fit(bistable_series, bistable_fit):
    x, rng = bistable_series.copy(), np.random.default_rng(0)
    x[np.arange(30) * 6000 + 77] += rng.choice([-0.5, 0.5], 30)
    x[100_000:100_200] = 0
    fit = jl.fit(x, 0.1)
    assert relative_errors(fit, bistable_fit.model, x).max() < 0.005
    assert (fit.details["kalman_samples"], fit.details["shocks"]) == (0, "normal")
    assert codes(fit) == {"outliers"} and "In 31 place(s)" in fit.findings[0].message
    assert (fit.samples, fit.source.gaps) == (len(x), 0)
    kept = jl.fit(x, 0.1, hidden="ou", shocks="normal", kalman=False)
    assert relative_errors(kept, bistable_fit.model, x).max() > 0.05


def test_spikes_outside_the_excerpt_are_found(bistable_series, bistable_fit, monkeypatch):
    monkeypatch.setattr("jaxlangevin._series.views.EXCERPT", 64_000)
    x = bistable_series.copy()
    x[[2000, 5000]] += 1.5
    fit = jl.fit(x, 0.1)
    assert "In 2 place(s)" in messages(fit)["outliers"]
    assert fit.theta == pytest.approx(bistable_fit.theta, rel=0.01)


@pytest.mark.slow
def test_a_clipped_sensor_is_told_the_bounds_that_avoid_it(bistable_series):
    x = np.clip(bistable_series, -1.25, 1.25)
    for options in ({}, {"shocks": "normal", "hidden": "ou", "kalman": False}):
        text = messages(jl.fit(x, 0.1, **options))["saturated"]
        assert "-1.25 or 1.25" in text
    low, high = map(float, re.search(r"bounds=\((\S+), (\S+)\)", text).groups())
    fit = jl.fit(x, 0.1, bounds=(low, high))
    assert not codes(fit)
    inside = x[(x > low) & (x < high)]
    unclipped = jl.fit(bistable_series, 0.1, bounds=(low, high))
    assert relative_errors(fit, unclipped.model, inside).max() < 0.02


def test_one_clipped_side_also_of_rounded_samples(bistable_series):
    x = np.maximum(np.round(bistable_series, 2), -1.3)
    faults = faults_of(jl.Series(x, 0.1))
    assert (faults.low, faults.high) == (-1.3, np.inf)
