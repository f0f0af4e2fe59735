"""The examples in the docstrings, the README and the docs run."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxlangevin as jl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES}


def docstring_examples():
    for module in pkgutil.walk_packages(jl.__path__, "jaxlangevin."):
        found = doctest.DocTestFinder().find(importlib.import_module(module.name))
        yield from (example for example in found if example.examples)


def public_functions():
    names = [getattr(jl, name) for name in jl.__all__]
    names += [
        getattr(module, name)
        for module in (jl.plot, jl.costs, jl.functional)
        for name in module.__all__
    ]
    for owner in (jl.Fit, jl.JointFit, jl.Model, jl.Moments):
        names += [member for name, member in vars(owner).items() if not name.startswith("_")]
    return list(filter(inspect.isfunction, names))


@pytest.mark.parametrize("function", public_functions(), ids=lambda f: f.__qualname__)
def test_a_public_function_describes_its_arguments_and_its_result(function):
    signature, text = inspect.signature(function), inspect.getdoc(function)
    assert signature.parameters.keys() - {"self"} <= set(re.findall(r"^ +\**(\w+): ", text, re.M))
    assert ("Returns:" in text) == (signature.return_annotation is not None)


@pytest.mark.exact
@pytest.mark.parametrize("example", list(docstring_examples()), ids=lambda example: example.name)
def test_a_docstring_prints_what_it_says(example):
    result = doctest.DocTestRunner().run(example)
    assert (result.failed, result.attempted) == (0, len(example.examples))


@pytest.mark.exact
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCKS[p]], ids=lambda page: page.name)
def test_the_code_of_a_page_runs_from_top_to_bottom(page, bistable_series, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.c_[np.arange(20_000) / 10, bistable_series[:20_000]]
    np.savetxt("wind.csv", table, "%.9g", ",", header="time,speed", comments="")
    names = {"__name__": "__main__"}
    for block in BLOCKS[page]:
        exec(compile(block, str(page), "exec"), names)
    plt.close("all")
    assert names["jl"] is jl  # a page stands alone
