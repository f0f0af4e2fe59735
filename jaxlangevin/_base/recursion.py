"""A linear recursion on the host. SciPy's `lfilter` would take longer to import than to run."""

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dtbtrs

from .arrays import Array

STRETCH = 2**13


def autoregression(
    taps: Float[Array, " 1+order"], x: Float[Array, "n *paths"], past: Float[Array, "order *paths"]
) -> Float[Array, "order+n *paths"]:
    """The `past`, and then the y for which Σ_k taps[k] y[i − k] = x[i]: a banded system."""
    order, size = len(past), len(past) + min(len(x), STRETCH)
    band = np.repeat(taps[None], size, axis=0)
    for k in range(order):  # the rows of the past are those of the identity
        band[k, : order - k] = np.eye(1, order - k)
    y = np.concatenate([past, x], dtype=float)
    columns = y.reshape(len(y), -1)
    for first in range(0, len(x), STRETCH):
        own = columns[first : first + size]
        own[:] = dtbtrs(band[: len(own)].T, own, uplo="L")[0]
    return y
