"""The five systems of Willers and Kamps, as models.

`SYSTEMS` holds them by name, and `STEPS` the time step at which the paper simulates each.
"""

from ._base.arrays import namespace as _namespace
from ._model.equation import Model

__all__ = ["STEPS", "SYSTEMS", "bistable", "intermittent", "multiplicative", "nonlinear", "ou"]

ou = Model(lambda x: -x, lambda x: 1.0 + 0.0 * x, 1.0)
multiplicative = Model(lambda x: -2 * x, lambda x: _namespace(x).exp(-0.5 * (x - 1) ** 2), 5.0)
nonlinear = Model(lambda x: -x - x**3, lambda x: 0.2 * (x + 2) ** 2, 0.1)
intermittent = Model(
    lambda x: -0.25 * _namespace(x).arctan(4 * x) - 0.1 * x**9, lambda x: 0.03 + 0.2 * x**2, 1 / 0.7
)
bistable = Model(lambda x: x - x**3, lambda x: 0.9 + 0.2 * x**2, 1.0)

SYSTEMS = {
    "ou": ou,
    "multiplicative": multiplicative,
    "nonlinear": nonlinear,
    "intermittent": intermittent,
    "bistable": bistable,
}
STEPS = dict.fromkeys(SYSTEMS, 0.1) | {"nonlinear": 0.01}
