"""Estimate dX/dt = D1(X) + sqrt(D2(X)) Y from a series of X, with Y a hidden correlated noise.

Names load on first use, so that the command line answers `--help` without importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from ._data.read import read as read
    from ._data.series import Series as Series
    from ._errors import InputError as InputError
    from ._estimators.fit import fit as fit
    from ._estimators.linear import linear_estimate as linear_estimate
    from ._estimators.sweep import sweep as sweep
    from ._estimators.windows import fit_windows as fit_windows
    from ._model.equation import Model as Model
    from ._model.integrate import DivergenceError as DivergenceError
    from ._moments.entry import compute_moments as compute_moments
    from ._moments.moments import Moments as Moments
    from ._output.saved import load as load
    from ._result.fit import Fit as Fit

_MODULES = ("costs", "examples", "plot")
_HOMES = {
    "load": "_output.saved",
    "linear_estimate": "_estimators.linear",
    "fit_windows": "_estimators.windows",
    "Model": "_model.equation",
    "DivergenceError": "_model.integrate",
    "Moments": "_moments.moments",
    "compute_moments": "_moments.entry",
    "Fit": "_result.fit",
    "fit": "_estimators.fit",
    "sweep": "_estimators.sweep",
    "InputError": "_errors",
    "Series": "_data.series",
    "read": "_data.read",
}
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
