"""D1 and D2 as columns of numbers."""

from contextlib import suppress

import numpy as np

from .._errors import InputError
from .._model.binned import BinnedCurves
from .._result.fit import Fit

POINTS = 201


def columns(fit: Fit, x: np.ndarray) -> dict[str, np.ndarray]:
    """Each curve at `x`, with the ends of its 95% band if the method has one."""
    table = {"x": x}
    for name, curve, band in (
        ("drift", fit.drift, fit.drift_band),
        ("diffusion", fit.diffusion, fit.diffusion_band),
    ):
        table[name] = curve(x)
        with suppress(InputError):
            table[f"{name}_low"], table[f"{name}_high"] = band(x, 0.95)
    return table


def as_csv(fit: Fit) -> str:
    """The header is fixed, so no name from the data can reach a spreadsheet as a formula."""
    is_binned = isinstance(fit._curves, BinnedCurves)
    table = columns(fit, fit._curves.centres if is_binned else np.linspace(*fit.bounds, POINTS))
    rows = (",".join(map(repr, row)) for row in np.column_stack([*table.values()]).tolist())
    return "\n".join([",".join(table), *rows, ""])


def quantiles(fit: Fit, levels: list[float]) -> np.ndarray:
    """Quantiles of the data within the fitted range, from its histogram."""
    shares = np.cumsum([0, *fit.source.counts]) / fit.source.counts.sum()
    return np.interp(levels, shares, fit.source.edges)
