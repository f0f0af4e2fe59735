"""Where the cells of the splines lie."""

from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError, interval, whole
from .._model.basis import FIRST, Basis, Order, basis_on
from .._model.drive import Drive
from .._series.chunks import Samples
from .._series.views import excerpt, in_one_array, require_variation

CELLS = 16
FEWEST_CELLS, MOST_CELLS = 3, 64
FEWEST_LEVELS = 8
PROBES = 2**15
LEVELS = 128


def _probe(series: Samples) -> np.ndarray:
    """A few tens of thousands of the samples, evenly spread. The series must fit in memory."""
    values = in_one_array(series) if series.tracks + series.gaps > 1 else series.values
    values = values[:: max(series.samples // PROBES, 1)]
    return values[~np.isnan(values)]


def given_knots(bins: Any, bounds: Any, usual: int = CELLS) -> np.ndarray | None:
    """The knots, if the options fix them without a look at the data. Checks both options."""
    if np.ndim(bins):
        knots = np.array(bins, dtype=float)
        rising = knots.ndim == 1 and np.isfinite(knots).all() and (np.diff(knots) > 0).all()
        if not rising or not 1 < len(knots) <= MOST_CELLS + 1:
            raise InputError(f"bins must be a count, or 2 to {MOST_CELLS + 1} rising, finite edges")
        if bounds is not None:
            raise InputError("give either the edges in `bins` or `bounds`, not both")
        return knots
    cells = usual if bins is None else whole("bins", bins, 1, MOST_CELLS)
    return None if bounds is None else np.linspace(*interval("bounds", bounds), cells + 1)


def _quantiles(ordered: np.ndarray, share: float) -> np.ndarray:
    """The values with `share` of the others below, and above."""
    skipped = int(share * len(ordered))
    return ordered[[skipped, -1 - skipped]]


def _levels(ordered: np.ndarray, low: float, high: float) -> int:
    """How many distinct values lie from `low` to `high`.

    With about a cell for each, the likelihood of rounded data grows without bound.
    """
    count = 1 + int(np.count_nonzero(np.diff(ordered[(ordered >= low) & (ordered <= high)])))
    if count < FEWEST_LEVELS:
        raise InputError(
            f"the series is rounded too coarsely for a continuous model: nearly all of it takes "
            f"only {count} distinct values, and a fit needs {FEWEST_LEVELS}"
        )
    return count


def _knots_from_data(
    values: np.ndarray, bins: int | None, usual: int, is_heavy: bool
) -> np.ndarray:
    """Knots halfway between equal widths and equal counts, over all but the rarest values.

    Equal counts alone would leave the tails unresolved, equal widths the peak. Heavy shocks throw
    a few samples very far, so then the last 0.5% on each side hardly count for their width.
    """
    values = np.sort(values)
    lower, upper = _quantiles(values, 0.02)
    if lower == upper:
        raise InputError(
            f"the series is almost constant: at least 96% of its samples equal {lower:g}"
        )
    # Spikes must not stretch the grid; the margin keeps rounded values off its very edge.
    core = upper - lower
    values = values[(values > lower - 1.5 * core) & (values < upper + 1.5 * core)]
    low, high = _quantiles(values, 1e-4) + 1e-3 * core * np.array([-1, 1])
    cells = int(bins or min(usual, _levels(values, lower, upper) // 2))
    # Each value is shared between two levels, so that rounded data do not make knots coincide.
    position = np.clip((values - low) / (high - low) * LEVELS - 0.5, 0, LEVELS - 1)
    level = np.minimum(position.astype(int), LEVELS - 2)
    share = position - level
    mass = np.bincount(level, 1 - share, LEVELS) + np.bincount(level + 1, share, LEVELS)
    below = np.cumsum(mass / len(values))
    widths = np.where(is_heavy & (np.abs(below - 0.5) > 0.495), 0.25, 1)
    measure = np.concatenate([[0.0], below + np.cumsum(widths / widths.sum())])
    marks = np.linspace(0, measure[-1], cells + 1)
    return np.interp(marks, measure, np.linspace(low, high, LEVELS + 1))


def _knots_round(values: np.ndarray, bins: Any, seam: float, period: float) -> np.ndarray:
    """Once round from the `seam`, halfway between equal widths and equal counts."""
    if np.ndim(bins):
        if np.size(bins) < 5:
            raise InputError("with a period, bins must be a count, or at least 5 edges")
        return np.asarray(given_knots(bins, None))
    turns = np.sort((values - seam) / period % 1)
    levels = _levels(np.round(turns, 9), 0, 1)
    cells = min(CELLS, levels // 2) if bins is None else whole("bins", bins, 4, MOST_CELLS)
    count = min(LEVELS, levels)  # none finer than the rounding
    mass = np.bincount((turns * count).astype(int) % count, minlength=count) / len(turns)
    measure = np.r_[0, np.cumsum(mass + 1 / count)]
    return seam + period * np.interp(
        np.linspace(0, measure[-1], cells + 1), measure, np.linspace(0, 1, count + 1)
    )


class Domain(NamedTuple):
    """What a basis must know besides the samples: where a circle is cut, any forcings, the order
    of the equation, and the `highest` frequency that counts, in radians a step.
    """

    seam: float | None = None
    drive: Drive | None = None
    order: Order = FIRST
    highest: float = np.inf


LINE = Domain()


def _visible_cells(series: Samples, domain: Domain) -> int:
    """With inertia, x swings through all cells in half a period, so a wiggle over a few of them
    acts at a high harmonic. Where that does not count, it would fit chance at no cost.
    """
    if domain.order == FIRST or domain.highest >= np.pi:
        return CELLS
    x = in_one_array(excerpt(series))
    moves = np.diff(x)[np.isfinite(np.diff(x))]
    harmonics = domain.highest * np.nanstd(x) * np.sqrt(len(moves) / (moves @ moves or np.inf))
    return int(np.clip(2 * harmonics, FEWEST_CELLS, CELLS))


def choose_basis(
    series: Samples, bins: Any, bounds: Any, is_heavy: bool = False, domain: Domain = LINE
) -> Basis:
    if domain.seam is not None:
        assert series.period is not None
        knots = _knots_round(_probe(excerpt(series)), bins, domain.seam, series.period)
        return basis_on(knots, True).under(domain.drive)
    usual = _visible_cells(series, domain)
    given = given_knots(bins, bounds, usual)
    if given is None:
        require_variation(series)
        given = _knots_from_data(_probe(excerpt(series)), bins, usual, is_heavy)
    return basis_on(given).under(domain.drive)._replace(order=domain.order)
