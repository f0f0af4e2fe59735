"""The pass and the solver as pure functions, for your own `jit`, `grad` and `vmap`.

With the costs of `jaxlangevin.costs` between them, they make a whole fit that has derivatives in
the samples and in any weight. Work inside `jax.enable_x64(True)` for full precision.
"""

from ._moments.pure import moments
from ._solve.implicit import minimize

__all__ = ["minimize", "moments"]
