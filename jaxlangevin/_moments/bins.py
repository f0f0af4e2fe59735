"""Where the bins of the direct and Markov methods lie."""

from typing import Any

import numpy as np

from .._data.series import Series
from .._data.stream import excerpt, in_one_array
from .._errors import InputError, interval, one_of, whole
from .compute import EXCERPT, require_variation

BINS = 20
FEWEST_BINS, MOST_BINS = 2, 200
FEWEST_IN_BIN = 100
SPACINGS = ("width", "count")


def bin_of(edges: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The bin of each x; the number of bins for NaN and for a value outside them all."""
    inside = (x >= edges[0]) & (x <= edges[-1])
    return np.where(inside, np.searchsorted(edges[1:-1], x, side="right"), len(edges) - 1)


def _given_edges(bins: Any, bounds: Any, spacing: str) -> np.ndarray:
    try:
        edges = np.array(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    rising = edges.ndim == 1 and np.isfinite(edges).all() and (np.diff(edges) > 0).all()
    if not rising or not FEWEST_BINS < len(edges) <= MOST_BINS + 1:
        raise InputError(
            f"bins must be a count, or {FEWEST_BINS + 1} to {MOST_BINS + 1} rising, finite edges"
        )
    if bounds is not None or spacing != "width":
        raise InputError("edges in `bins` leave nothing for `bounds` or `spacing` to decide")
    return edges


def choose_edges(series: Series, bins: Any, bounds: Any, spacing: str) -> np.ndarray:
    """Bins of equal width or equal count, over `bounds` or else from the minimum to the maximum."""
    one_of("spacing", spacing, SPACINGS)
    if isinstance(bins, list | tuple) or np.ndim(bins):
        return _given_edges(bins, bounds, spacing)
    count = BINS if bins is None else whole("bins", bins, FEWEST_BINS, MOST_BINS)
    if bounds is None:
        require_variation(series)
    low, high = (series.low, series.high) if bounds is None else interval("bounds", bounds)
    if spacing == "width":
        return np.linspace(low, high, count + 1)
    values = in_one_array(excerpt(series, EXCERPT))
    values = values[(values >= low) & (values <= high)]
    if not len(values):
        raise InputError(f"no sample lies within the bounds, {low:g} to {high:g}")
    # Rounded data can make quantiles coincide, which leaves fewer bins.
    return np.unique([low, *np.quantile(values, np.arange(1, count) / count), high])


def require_bins(used: np.ndarray, edges: np.ndarray, what: str) -> None:
    """Refuse a fit on fewer than two usable bins. `what` names the things that a bin counts."""
    if used.sum() < FEWEST_BINS:
        raise InputError(
            f"the series is too short, or too unevenly spread, for {len(used)} bins from "
            f"{edges[0]:.6g} to {edges[-1]:.6g}: a fit needs {FEWEST_BINS} that each hold "
            f"{FEWEST_IN_BIN} {what}, not all alike, and there are {used.sum()}; "
            "use fewer `bins`, or `bounds` around the bulk of the data"
        )
