"""The bins of the direct and Markov methods, and curves that have one value in each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.archive import Node, array_at, finite_at, rising_at, sizes_at
from .._base.arrays import Array, namespace
from .._base.errors import InputError, interval, one_of, whole
from .._model.basis import locate
from .._series.chunks import Samples
from .._series.views import excerpt, in_one_array, require_variation

BINS = 20
FEWEST_BINS, MOST_BINS = 2, 200
FEWEST_IN_BIN = 100
SPACINGS = ("width", "count")


TAIL_NODES, TAIL_SPANS = 256, 20.0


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


def choose_edges(series: Samples, bins: Any, bounds: Any, spacing: str) -> np.ndarray:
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
    values = in_one_array(excerpt(series))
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


def _interpolate(
    x: Float[Array, "*n"], nodes: Float[Array, " B"], values: Float[Array, " B"]
) -> Float[Array, "*n"]:
    """Straight lines between the nodes, and the outermost value beyond them."""
    xp = namespace(x, nodes, values)
    if xp is np:
        return np.interp(x, nodes, values)
    (cell, place), values = locate(xp.asarray(nodes), x), xp.asarray(values)
    return values[cell] + xp.clip(place, 0.0, 1.0) * (values[cell + 1] - values[cell])


class BinnedCurves(NamedTuple):
    """D1 and D2 in the user's units, constant beyond the outermost bins.

    `extra` is added to the drift. It is a table and not a function, so that it can be saved.
    """

    centres: Float[Array, " B"]  # the mean x in each bin that was kept
    drifts: Float[Array, " B"]
    diffusions: Float[Array, " B"]
    extra: Float[Array, "2 T"]  # rising x, and the term there; T = 0 for none

    def drift(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        drift = _interpolate(x, self.centres, self.drifts)
        return drift + _interpolate(x, self.extra[0], self.extra[1]) if self.extra.size else drift

    def amplitude(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """sqrt(D2), even where D2 itself would overflow float32."""
        level = self.diffusions.max()
        return level**0.5 * _interpolate(x, self.centres, self.diffusions / level) ** 0.5

    def diffusion(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return _interpolate(x, self.centres, self.diffusions)

    def _to_node(self) -> Node:
        return {
            "kind": "bins",
            "centres": self.centres,
            "drift": self.drifts,
            "diffusion": self.diffusions,
            "extra_drift": self.extra,
        }

    @classmethod
    def _from_node(cls, node: Node) -> "BinnedCurves":
        centres = rising_at(node, "centres")
        return cls(
            centres=centres,
            drifts=finite_at(node, "drift", len(centres)),
            diffusions=sizes_at(node, "diffusion", len(centres)),
            extra=array_at(node, "extra_drift", 2, None),
        )


def tabulated(term: Callable[[Any], Any] | None, centres: np.ndarray) -> np.ndarray:
    """The `extra` of `BinnedCurves`: how much `term` changes beyond the outermost centres.

    Between them the estimate already holds the term, and adding it would count it twice.
    """
    if term is None:
        return np.empty((2, 0))
    low, high = centres[0], centres[-1]
    reach = (high - low) * 0.1 * np.expm1(np.linspace(0, np.log1p(10 * TAIL_SPANS), TAIL_NODES))
    sides = np.stack([low - reach, high + reach])
    try:
        with np.errstate(all="ignore"):
            values = np.vectorize(term, otypes=[float])(sides)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"extra_drift must be a function from x to a number ({error})") from error
    if not np.isfinite(values).all():
        raise InputError(
            f"extra_drift must be finite from {sides.min():.4g} to {sides.max():.4g}, where it is "
            f"tabulated, and is not at x = {sides[~np.isfinite(values)][0]:.4g}; clip it"
        )
    table = np.stack([sides, values - values[:, :1]])
    return np.concatenate([table[:, 0, ::-1], table[:, 1]], axis=1)
