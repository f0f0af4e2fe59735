import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

import jaxlangevin as jl
from jaxlangevin._cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Every test runs in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXLANGEVIN_NO_CACHE", "0")  # which a command may change
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)


@pytest.fixture
def run(capsys):
    """The command, in this process."""
    return lambda *words: Outcome(main([*map(str, words)]), *capsys.readouterr())


@pytest.fixture
def refused(run):
    """The one line with which the command refuses."""

    def message(*words):
        status, out, err = run(*words)
        assert (status, out, err.count("\n")) == (2, "", 1)
        return err

    return message


@pytest.fixture
def start():
    """The command, in a process of its own."""

    def popen(*words, **settings):
        command = [sys.executable, "-m", "jaxlangevin", *map(str, words)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **settings)

    return popen


@pytest.fixture(scope="session")
def x():
    return jl.examples.bistable.simulate(100_000, 0.1, scheme="euler")


@pytest.fixture(scope="session")
def data(x, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "data.csv"
    table = np.column_stack([0.1 * np.arange(len(x)), x])
    np.savetxt(path, table, ("%.1f", "%.17g"), ",", header="time,speed", comments="")
    return path


@pytest.fixture(scope="session")
def fitted(x):
    return jl.fit(x, 0.1)
