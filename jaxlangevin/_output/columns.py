"""A fit as plain numbers: D1 and D2 in columns, and the rest as JSON."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._published.bins import BinnedCurves
from .._result import Fit, known_interval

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


def as_json(fit: Fit) -> dict[str, Any]:
    """Plain values for strict JSON: an interval without an upper limit has None there."""
    interval = known_interval(fit)
    return {
        "column": fit.source.name,
        "dt": fit.dt,
        "samples": fit.samples,
        "gaps": fit.source.gaps,
        "tracks": fit.source.tracks,
        "notes": list(fit.source.notes),
        "method": fit.method,
        "scheme": fit.scheme,
        "theta": fit.theta,
        "theta_interval": interval and [end if math.isfinite(end) else None for end in interval],
        "noise_sd": fit.noise_sd,
        "bounds": list(fit.bounds),
        "alternatives": [other._asdict() for other in fit.alternatives],
        "findings": [finding._asdict() for finding in fit.findings],
    }
