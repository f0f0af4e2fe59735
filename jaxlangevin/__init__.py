"""Estimate dX/dt = D1(X) + sqrt(D2(X)) Y from a series of X, with Y a hidden correlated noise.

Names load on first use, so that the command line answers `--help` without importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._base.notebooks import HTML as _HTML
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from ._api.comparison import compare as compare
    from ._api.difference import difference as difference
    from ._api.fitting import compute_moments as compute_moments
    from ._api.fitting import fit as fit
    from ._api.joint import fit_joint as fit_joint
    from ._api.loading import load as load
    from ._api.many import fit_many as fit_many
    from ._api.sweeping import sweep as sweep
    from ._api.trend import fit_trend as fit_trend
    from ._api.windows import fit_windows as fit_windows
    from ._base.errors import InputError as InputError
    from ._model.equation import Model as Model
    from ._model.simulation import DivergenceError as DivergenceError
    from ._moments.moments import Moments as Moments
    from ._published.linear import linear_estimate as linear_estimate
    from ._reading.read import read as read
    from ._results.fit import Fit as Fit
    from ._results.joint_fit import JointFit as JointFit
    from ._series.series import Series as Series
    from ._solve.multistart import multistart as multistart

_MODULES = ("costs", "examples", "functional", "plot")
_HOMES = {
    "compare": "_api.comparison",
    "difference": "_api.difference",
    "load": "_api.loading",
    "linear_estimate": "_published.linear",
    "fit_windows": "_api.windows",
    "fit_trend": "_api.trend",
    "fit_many": "_api.many",
    "Model": "_model.equation",
    "DivergenceError": "_model.simulation",
    "Moments": "_moments.moments",
    "compute_moments": "_api.fitting",
    "Fit": "_results.fit",
    "fit": "_api.fitting",
    "fit_joint": "_api.joint",
    "JointFit": "_results.joint_fit",
    "sweep": "_api.sweeping",
    "multistart": "_solve.multistart",
    "InputError": "_base.errors",
    "Series": "_series.series",
    "read": "_reading.read",
}
__all__ = [*_HOMES, *_MODULES]


def _as_html(result: Any) -> str:
    from ._output.notebook import as_html  # matplotlib loads only when something is drawn

    return as_html(result)


_HTML.of = _as_html


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
