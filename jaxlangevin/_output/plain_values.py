"""Numbers and intervals for strict JSON, which has None for what is not finite."""

import math
from typing import Any

import numpy as np

from .._analysis.components import QUANTITIES, HiddenPart, known_intervals


def numbers(values: Any) -> Any:
    """A number or nested lists, with None for what is not finite."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def limits(interval: tuple[float, float] | None) -> list[float | None] | None:
    return interval and [float(end) if math.isfinite(end) else None for end in interval]


def part_table(part: HiddenPart) -> dict[str, Any]:
    table: dict[str, Any] = {"kind": part.kind}
    intervals = known_intervals(part)
    for name in QUANTITIES:
        table |= {name: getattr(part, name), f"{name}_interval": limits(intervals.get(name))}
    return table
