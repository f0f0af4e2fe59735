"""The examples in the docstrings, the README and the docs run."""

import doctest
import importlib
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


@pytest.mark.parametrize("example", docstring_examples(), ids=lambda example: example.name)
def test_a_docstring_prints_what_it_says(example):
    result = doctest.DocTestRunner().run(example)
    assert (result.failed, result.attempted) == (0, len(example.examples))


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
