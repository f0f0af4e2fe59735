"""Compiled programs, kept on disk from one run to the next.

JAX's own cache is looked up by the lowered program, so each run would still trace and lower it,
which takes a quarter as long as compiling. Here the function and its arguments' types name it.
"""

import hashlib
import io
import os
import pickle
import platform
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache, partial
from pathlib import Path
from threading import Lock
from types import FunctionType
from typing import Any

import jax
import numpy as np
import optax
from jax.experimental import serialize_executable
from jaxlib import utils as jaxlib_utils

from . import cache
from .tracing import is_traced

KNOWN_PACKAGES = ("jaxlangevin", "jax", "jaxlib", "numpy", "builtins", "copyreg")
"""Those whose code the `_circumstances` pin down."""
WARNINGS, ONLY_FATAL = 1, 3
"""Levels of XLA's log. The first is JAX's default."""


def _options(brief: bool) -> dict[str, Any]:
    """On a CPU, XLA's older way to emit loops and fewer of LLVM's passes compile these programs in
    under half the time, and they run as fast. An option that XLA does not know is an error, so
    these are given only to releases that were tried.
    """
    if jax.default_backend() != "cpu" or jax.__version_info__ >= (0, 11):
        return {}
    return {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1 - brief}


@lru_cache
def _circumstances() -> bytes:
    """All that a compiled program depends on, besides its function and its arguments."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    device, settings = jax.devices()[0], os.environ.items()
    processor = platform.node(), np.show_config("dicts").get("SIMD Extensions")
    facts = (
        [jax.__version__, jax.lib.__version__, optax.__version__, np.__version__],
        [processor, device.device_kind, device.client.platform_version, jax.device_count()],
        sorted(pair for pair in settings if pair[0].startswith(("JAX_", "XLA_"))),
    )
    return hashlib.sha256(repr(facts).encode() + b"".join(map(Path.read_bytes, sources))).digest()


class _Namer(pickle.Pickler):
    """Refuses a user's function or class, whose code may change under the same name."""

    def reducer_override(self, given: Any) -> Any:
        is_code = isinstance(given, type | FunctionType)
        if is_code and given.__module__.partition(".")[0] not in KNOWN_PACKAGES:
            raise pickle.PicklingError(given)
        return NotImplemented


def _path_of(key: Any) -> Path | None:
    """Where a program is kept; None if nowhere. A user who sets up JAX's own cache gets that."""
    if cache.is_off() or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return None
    namer = _Namer(written := io.BytesIO())
    namer.fast = True  # so that equal keys give equal bytes, whichever parts they share
    try:
        namer.dump(key)
    except (pickle.PicklingError, AttributeError, TypeError):  # a local function, or a device
        return None
    folder = cache.private_folder()
    name = hashlib.sha256(_circumstances() + written.getvalue()).hexdigest()
    return folder and folder / f"{name}-cache"


@contextmanager
def _without_xla_log() -> Iterator[None]:
    """On a processor with AVX-512, XLA takes two tuning flags of its own for instructions that the
    processor lacks. It loads each program all the same, but prints a page about SIGILL for it
    (openxla/xla#44565). A user who has chosen a level of logging keeps it.
    """
    is_chosen = jax.config.jax_logging_level not in (None, "NOTSET")  # type: ignore[attr-defined]
    if is_chosen or os.environ.get("TF_CPP_MIN_LOG_LEVEL") != str(WARNINGS):
        yield
        return
    jaxlib_utils.absl_set_min_log_level(ONLY_FATAL)
    try:
        yield
    finally:
        jaxlib_utils.absl_set_min_log_level(WARNINGS)


def _read(path: Path) -> Callable | None:
    """None if there is no such entry, or a damaged one. It begins with its own digest."""
    with suppress(Exception), _without_xla_log():  # unpickling can raise anything
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            load, given = serialize_executable.deserialize_and_load, pickle.loads(content[32:])
            return partial(load, execution_devices=jax.devices()[:1])(*given)
    return None


def _write(path: Path, compiled: Any) -> None:
    """Whole or not at all. Not every backend can serialise a program."""
    with suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(compiled))
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix="-cache", delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
    cache.trim(path.parent, cache.MOST_BYTES)


class Program:
    """`jit` for a function that is called from the host alone, and never from another such.

    The arguments at the places `static` are so. A `brief` one is small, and runs so seldom that
    optimising it would take longer.
    """

    def __init__(self, function: Callable, static: Sequence[int] = (), brief: bool = False) -> None:
        self.function, self.brief = function, brief
        self.name, self.static = f"{function.__module__}.{function.__name__}", static
        self._loaded: dict[Any, Callable | None] = {}
        self._lock = Lock()

    @cached_property
    def jitted(self) -> Any:
        options = _options(self.brief)
        return jax.jit(self.function, static_argnums=self.static, compiler_options=options)

    def __call__(self, *arguments: Any) -> Any:
        # A kept program is loaded onto the first device.
        is_elsewhere = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
        if is_elsewhere or jax.config.jax_disable_jit or is_traced(arguments):  # type: ignore[attr-defined]
            return self.jitted(*arguments)
        fixed = tuple(arguments[k] for k in self.static)
        free = tuple(given for k, given in enumerate(arguments) if k not in self.static)
        leaves, structure = jax.tree.flatten(free)
        types = [(np.shape(leaf), str(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves]
        key = fixed, structure, tuple(types), jax.enable_x64.value
        with self._lock:
            if key not in self._loaded:
                self._loaded[key] = self._kept(key, arguments)
        return compiled(*free) if (compiled := self._loaded[key]) else self.jitted(*arguments)

    def _kept(self, key: Any, arguments: tuple) -> Callable | None:
        if (path := _path_of((self.name, key))) is None:
            return None
        if (compiled := _read(path)) is None:
            _write(path, compiled := self.jitted.lower(*arguments).compile())
        return compiled
