"""What JAX is tracing, and what a user's function computes right now.

JAX keeps a compiled program for as long as the function is the same object, even if a variable
that it reads has changed. A `Fingerprint` among the static arguments makes it compile anew.
"""

import hashlib
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .errors import Untraceable


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def require_numbers(*trees: Any, what: str = "this") -> None:
    if is_traced(*trees):
        raise Untraceable(what)


class Fingerprint(NamedTuple):
    digest: bytes
    calls_lapack: bool


def _programs(program: Any) -> Iterator[Any]:
    """A traced program, and all that are nested in it."""
    yield program
    for equation in program.eqns:
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from _programs(inner)


def _bytes(constant: Any) -> bytes:
    require_numbers(constant)
    if jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Fingerprint:
    """Equal for two calls only if they trace to the same operations on the same constants."""
    traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    digest, names = hashlib.sha256(str(traced).encode()), set[str]()
    # The text of a program leaves out its arrays, and may round its numbers.
    for program in _programs(traced):
        names.update(equation.primitive.name for equation in program.eqns)
        inputs = (variable for equation in program.eqns for variable in equation.invars)
        variables = [*inputs, *getattr(program, "jaxpr", program).outvars]
        literals = [variable.val for variable in variables if hasattr(variable, "val")]
        for constant in (*getattr(program, "consts", ()), *literals):
            digest.update(_bytes(constant))
    if any("callback" in name for name in names):  # nothing says what Python will do
        digest.update(os.urandom(16))
    return Fingerprint(digest.digest(), any(hasattr(jax.lax.linalg, f"{n}_p") for n in names))
