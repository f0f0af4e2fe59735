"""Drift and diffusion as one value for each bin, joined by straight lines."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import AnyArray, namespace
from .._errors import InputError

TAIL_NODES, TAIL_SPANS = 256, 20.0


def interpolate(x: AnyArray, nodes: AnyArray, values: AnyArray) -> AnyArray:
    """Straight lines between the nodes, and the outermost value beyond them."""
    xp = namespace(x, nodes, values)
    if xp is np:
        return np.interp(x, nodes, values)
    x, nodes, values = xp.asarray(x), xp.asarray(nodes), xp.asarray(values)
    # Counting comparisons is faster inside a simulation's loop than a binary search.
    inner = xp.expand_dims(nodes[1:-1], tuple(range(x.ndim)))
    cell = xp.sum(x[..., None] >= inner, axis=-1, dtype="int32")
    share = xp.clip((x - nodes[cell]) / (nodes[cell + 1] - nodes[cell]), 0.0, 1.0)
    return values[cell] + share * (values[cell + 1] - values[cell])


class BinnedCurves(NamedTuple):
    """D1 and D2 in the user's units, constant beyond the outermost bins.

    `extra` is added to the drift. It is a table and not a function, so that it can be saved.
    """

    centres: AnyArray  # (B,): the mean x in each bin that was kept
    drifts: AnyArray  # (B,)
    diffusions: AnyArray  # (B,)
    extra: AnyArray  # (2, T): rising x, and the term there; T = 0 for none

    def drift(self, x: AnyArray) -> AnyArray:
        drift = interpolate(x, self.centres, self.drifts)
        return drift + interpolate(x, self.extra[0], self.extra[1]) if self.extra.size else drift

    def diffusion(self, x: AnyArray) -> AnyArray:
        return interpolate(x, self.centres, self.diffusions)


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
