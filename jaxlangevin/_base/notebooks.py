"""How a notebook shows a result. The package sets that, as it lies above all that draws."""

from collections.abc import Callable
from typing import Any


class HTML:
    of: Callable[[Any], str]
