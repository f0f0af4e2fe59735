"""One formula for both NumPy and JAX: the host evaluates without compiling, the core traces."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = Any
"""A NumPy array, a JAX array or a number."""


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf of `trees` is a JAX array, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np
