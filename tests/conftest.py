import os
from pathlib import Path

# Tests run in several processes, and BLAS threads in each would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of their time goes into compiling programs that run once.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

import jaxlangevin as jl

# Some users work with this setting, and it turns a slip in a shape into an error.
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked as slow")


def pytest_collection_modifyitems(config, items):
    """The notebooks go first; left to the end, they would keep one worker busy alone."""
    if not config.getoption("--slow"):
        for item in items:
            if item.get_closest_marker("slow") or item.get_closest_marker("exact"):
                item.add_marker(pytest.mark.skip(reason="slow; --slow runs it"))
    items.sort(key=lambda item: item.path.name != "test_notebooks.py")


@pytest.fixture(scope="session", autouse=True)
def programs(tmp_path_factory):
    """All processes of one run keep their compiled programs for each other."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("platformdirs.user_cache_path", cache_path)
        patch.setenv("XDG_CACHE_HOME", str(folder))
        patch.setenv("JAXLANGEVIN_NO_CACHE", "0")
        yield


def cache_path(name, **_):
    """As on Linux, on every system."""
    return Path(os.environ["XDG_CACHE_HOME"], name)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that gains the name of every program compiled during the test."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def bistable_series():
    """200,000 samples of the continuous bistable system at dt = 0.1."""
    x = jl.examples.bistable.simulate(200_000, 0.1, seed=11)
    x.flags.writeable = False
    return x


@pytest.fixture(scope="session")
def bistable_moments(bistable_series):
    return jl.compute_moments(bistable_series, 0.1)


@pytest.fixture(scope="session")
def bistable_fit(bistable_series):
    return jl.fit(bistable_series, 0.1)
