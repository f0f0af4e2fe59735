"""What to do about a finding, as data. Python, the command and the report each word it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import as_keyword

PLACEHOLDER = "{}"
AMOUNTS = ("bins", "bounds", "steps", "stride")
"""Options of which a remedy asks for more or less, whatever was given."""


@dataclass(frozen=True)
class Remedy:
    """One piece of advice in a finding, which names an option or a function.

    Attributes:
        text: A sentence, with `{}` in the place of that option or function.
        option: The name of an option of `fit`, or None.
        value: What to give that option; None if only you can know.
        function: The name of a function or a method, or None.
    """

    text: str
    option: str | None = None
    value: Any = None
    function: str | None = None


Spelling = Callable[[Remedy], str]
"""How a front end names the option or the function of a remedy."""


def in_python(remedy: Remedy) -> str:
    if remedy.option is None:
        return f"`{remedy.function}`"
    if remedy.value is None:
        return f"`{remedy.option}`"
    return as_keyword(remedy.option, remedy.value)


def is_taken(remedy: Remedy, options: Mapping[str, Any]) -> bool:
    """Whether a fit with these `options` has followed it already."""
    if remedy.option is None:
        return False
    given = options.get(remedy.option)
    if remedy.value is None:
        return remedy.option not in AMOUNTS and given not in (None, False, "auto")
    if isinstance(remedy.value, bool | str):
        return isinstance(given, bool | str) and given == remedy.value
    if isinstance(remedy.value, tuple) or given is None:
        return False
    return bool(np.isclose(given, remedy.value, rtol=0.01, atol=0).any())
