"""Whatever a caller hands over as data becomes a `Series`."""

from typing import Any

from .series import Series


def as_series(data: Any, dt: Any = None) -> Series:
    """`data` as a `Series`; `dt` is needed unless the data carry their own times."""
    return data if isinstance(data, Series) else Series(data, dt)
