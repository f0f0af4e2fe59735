"""The costs as pure functions of (parameters, moments), for your own `jit`, `grad` and `vmap`.

They follow the dtype of their input; work inside `jax.enable_x64(True)` for full precision.
`likelihood` and `roughness` are the default method's, for one OU noise. `spectral_likelihood` takes
any noise, such as a sum of `spectrum`s. `drift`, `diffusion`, `friction` and `response` turn their
`Parameters` into the data's units, for a prior or a plot.

`direct` and `direct_l2` are the published cost and its L² term. They take `DirectParameters` and
the moments of `compute_moments(..., method="direct")`; `direct_zero` solves `direct` for any θ.
"""

from ._costs.public import (
    Parameters,
    diffusion,
    drift,
    friction,
    initial_parameters,
    likelihood,
    response,
    roughness,
    spectral_likelihood,
    spectrum,
)
from ._published.direct_cost import DirectParameters, direct, direct_l2, direct_zero

__all__ = [
    "DirectParameters",
    "Parameters",
    "diffusion",
    "direct",
    "direct_l2",
    "direct_zero",
    "drift",
    "friction",
    "initial_parameters",
    "likelihood",
    "response",
    "roughness",
    "spectral_likelihood",
    "spectrum",
]
