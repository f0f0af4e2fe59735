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

_MODULES = ("costs", "examples", "plot")
_HOMES = {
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
