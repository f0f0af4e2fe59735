"""The costs as pure functions of (parameters, moments), for your own `jit`, `grad` and `vmap`.

They follow the dtype of their input; work inside `jax.enable_x64(True)` for full precision.
`likelihood` and `roughness` are the default method's. `drift` and `diffusion` turn its
`Parameters` into the data's units, for a prior or a plot.
"""

from ._costs.likelihood import likelihood
from ._costs.objective import diffusion, drift, initial_parameters
from ._costs.penalty import roughness
from ._model.splines import Parameters

__all__ = ["Parameters", "diffusion", "drift", "initial_parameters", "likelihood", "roughness"]
