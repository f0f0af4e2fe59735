"""What is loaded equals what was saved."""

import dataclasses
import json
import math
import zipfile
from collections.abc import Mapping

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxlangevin as jl
from jaxlangevin._api import loading
from jaxlangevin._base import archive as container

PLACES = np.linspace(-3, 3, 13)


def assert_equal(a, b):
    if dataclasses.is_dataclass(a):
        assert type(a) is type(b)
        names = [field.name for field in dataclasses.fields(a) if field.name != "_record"]
        a, b = ([getattr(o, name) for name in names] for o in (a, b))
    if isinstance(a, Mapping):
        assert list(a) == list(b)
        a, b = list(a.values()), list(b.values())
    if isinstance(a, list | tuple):
        assert type(a) is type(b)
        for pair in zip(a, b, strict=True):
            assert_equal(*pair)
    else:
        assert isinstance(a, np.ndarray) == isinstance(b, np.ndarray)
        assert_array_equal(a, b)


def answers(fit, x):
    found = [repr(fit), fit._repr_html_(), fit.drift(PLACES), fit.diffusion(PLACES)]
    found += [fit.model.simulate(300, 0.1, 4), fit.forecast(x[:400], 5, paths=8)]
    if fit.method != "direct":
        found += [fit.drift_band(PLACES, 0.5), fit.diffusion_band(PLACES, 0.999)]
    return [*found, fit.theta_interval(0.8)] if fit.method == "likelihood" else found


FITS = {
    "of moments": lambda x: jl.fit(jl.compute_moments(x, 0.1)),
    "on given knots": lambda x: jl.fit(x, 0.1, bins=np.linspace(-1.7, 1.7, 17)),
    "direct": lambda x: jl.fit(
        x, 0.1, method="direct", bins=8, theta_start=1, extra_drift=lambda x: -(x**3)
    ),
    "markov": lambda x: jl.fit(x, 0.1, method="markov", bounds=[-1.5, 1.5]),
}


@pytest.mark.parametrize("kind", ["default", *FITS])
def test_a_loaded_fit_is_equal_in_everything(kind, x, fitted, path):
    fit = fitted if kind == "default" else FITS[kind](x)
    fit.save(path)
    loaded, first = jl.load(path), path.read_bytes()
    assert_equal(loaded, fit)
    assert_equal(answers(loaded, x), answers(fit, x))
    loaded.save(path)
    assert path.read_bytes() == first


@pytest.mark.parametrize("method", ["likelihood", "direct"])
def test_loaded_moments_are_equal_and_add(method, x, path):
    moments = jl.compute_moments(x, 0.1, method=method)
    moments.save(path)
    assert_equal(jl.load(path), moments)
    assert_equal(jl.load(path) + moments, moments + moments)


def test_moments_that_went_through_jax_are_saved_but_a_stack_is_refused(x, path):
    moments = jl.compute_moments(x, 0.1)
    with jax.enable_x64(True):
        jax.jit(lambda same: same)(moments).save(path)
    with pytest.raises(jl.InputError, match="cannot be saved"):
        jax.tree.map(lambda leaf: np.stack([leaf, leaf]), moments).save(path)
    assert_equal(jl.load(path), moments)


def test_any_plain_details_survive_in_strict_json(fitted, path):
    details = {
        "limits": (0.1 + 0.2, math.inf, -math.inf, math.nan),
        "nested": ((np.arange(3), None), [True, "θ"], {"empty": ()}),
        "words": np.array(["linear", "start"]),
        "mask": np.array([[True], [False]]),
    }
    dataclasses.replace(fitted, details=details).save(path)
    assert_equal(jl.load(path).details, details)
    with zipfile.ZipFile(path) as archive:
        document = json.loads(archive.read("jaxlangevin.json"), parse_constant=pytest.fail)
    assert (document["format_version"], document["package_version"]) == (13, jl.__version__)
    assert document["fit"]["options"]["seed"] == 2**70
    with np.load(path, allow_pickle=False) as arrays:
        assert_array_equal(arrays["fit.source.edges"], fitted.source.edges)


def test_a_fit_saved_again_by_a_later_release_still_names_the_first(fitted, path, monkeypatch):
    fitted.save(path)
    first = path.read_bytes()
    for module in (loading, container):
        monkeypatch.setattr(module, "__version__", "99.0")
    loaded = jl.load(path)
    assert loaded.details["package_version"] == jl.__version__
    loaded.save(path)
    assert path.read_bytes() == first
