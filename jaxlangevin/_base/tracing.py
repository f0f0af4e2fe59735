"""What a user's function computes right now.

JAX keeps a compiled program for as long as the function is the same object, even if a variable
that it reads has changed. A `Fingerprint` among the static arguments makes it compile anew.
"""

import hashlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Fingerprint(NamedTuple):
    digest: bytes
    calls_lapack: bool


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Fingerprint:
    """Equal for two calls only if they trace to the same operations on the same constants."""
    traced = jax.jit(lambda *given: function(*given)).trace(*arguments)
    text = traced.lower().as_text()
    digest = hashlib.sha256(text.encode())
    # JAX may pass large constants beside the program, and then they are not in its text.
    for constant in traced.jaxpr.consts:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    if "callback" in text:  # the text does not say which Python function is called
        digest.update(os.urandom(16))
    return Fingerprint(digest.digest(), "@lapack_" in text)
