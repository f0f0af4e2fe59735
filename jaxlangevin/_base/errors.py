"""The refusal of bad input: the error, the shared checks, and the phrases of its messages.

A phrase serves a caller in Python and a user of the command alike.
"""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the cure."""


class Untraceable(InputError, TypeError):
    """A value that JAX is tracing. Like JAX's own complaints about one, it is a TypeError."""

    def __init__(self, what: str = "this") -> None:
        super().__init__(
            f"{what} needs plain numbers, so it cannot run under jax.jit, jax.vmap or jax.grad. "
            "These can: Model.simulate; a fit's drift, diffusion, intensity, response and "
            "objective; and all of jaxlangevin.functional and jaxlangevin.costs"
        )


def positive(name: str, value: Any) -> float:
    """`value` as a float, if it is a finite number above zero."""
    try:
        number = value.item() if getattr(value, "shape", None) == () else value
    except TypeError:  # JAX is tracing it
        raise Untraceable(name) from None
    if isinstance(number, bool) or not isinstance(number, Real) or not 0 < float(number) < math.inf:
        raise InputError(f"{name} must be a positive, finite number; got {number!r}")
    return float(number)


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`. 1e6 counts as one."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {int(high):,}"
        raise InputError(f"{name} must be a whole number {span}; got {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if getattr(value, "ndim", 0) or value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def interval(name: str, value: Any) -> tuple[float, float]:
    """`value` as (low, high), if it is two finite numbers in rising order."""
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"{name} must be two finite numbers (low, high), low first; got {value!r}")
    return low, high


def as_keyword(name: str, value: Any = None) -> str:
    """An option as Python takes it, such as `dayfirst=True`."""
    if value is None:
        return f"{name}=..."
    if isinstance(value, bool):
        return f"{name}={value}"
    if isinstance(value, str):
        return f'{name}="{value}"'
    if isinstance(value, tuple):
        return f"{name}=({', '.join(f'{end:.15g}' for end in value)})"
    return f"{name}={value:.15g}"


def as_flag(name: str, value: Any = None) -> str:
    """An option as the command takes it, such as `--dayfirst`."""
    flag = name.replace("_", "-")
    if value is None or value is True:
        return f"--{flag}"
    if value is False:
        return f"--no-{flag}"
    if isinstance(value, str):
        typed = value if value.replace("/", "").isalnum() else f'"{value}"'
        return f"--{flag} {typed}"
    if isinstance(value, tuple):
        return f"--{flag} {' '.join(f'{end:.15g}' for end in value)}"
    return f"--{flag} {value:.15g}"


def option(name: str, value: Any = None) -> str:
    """An option in both spellings, such as `dayfirst=True (--dayfirst)`."""
    return f"{as_keyword(name, value)} ({as_flag(name, value)})"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def plain(text: Any, longest: int = 60) -> str:
    """Text from a file, cut short and with nothing in it that a terminal would obey."""
    shown = "".join(c if c.isprintable() else "?" for c in str(text)[: longest + 1])
    return shown if len(shown) <= longest else shown[:longest] + "..."


def quoted(text: Any) -> str:
    return f'"{plain(text)}"'


def listed(names: Sequence[Any], most: int = 20) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(plain(name) for name in names[:most]) + rest
