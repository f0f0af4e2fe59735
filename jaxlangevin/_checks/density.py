"""Gaussian kernel densities on a grid, at the price of one histogram."""

from typing import NamedTuple

import numpy as np

POINTS = 1024
PROBES = 2**16


class Kernel(NamedTuple):
    """An even grid, and the kernel's standard deviation."""

    grid: np.ndarray
    bandwidth: float


def _probe(values: np.ndarray) -> np.ndarray:
    return values[:: 1 + len(values) // PROBES]


def resolution(values: np.ndarray) -> float:
    """The step to which `values`, which hold no NaN, were rounded; 0 if they were not."""
    probe = _probe(values)
    levels = np.unique(probe)
    if not 1 < len(levels) <= len(probe) / 2:
        return 0.0
    gaps = np.diff(levels)
    step = np.quantile(gaps, 0.25, method="lower")
    multiples = np.rint(gaps / step)
    if np.mean((multiples > 0) & (np.abs(gaps / step - multiples) < 0.2)) < 0.9:
        return 0.0
    return float(gaps[multiples == 1].mean())


def choose_kernel(values: np.ndarray, step: float) -> Kernel:
    """Silverman's bandwidth, but wide enough to hide a rounding to `step`.

    At 0.7 steps the ripple that the rounding leaves is one part in 8,000.
    """
    least, lower, upper, most = np.quantile(_probe(values), [0.001, 0.25, 0.75, 0.999])
    spread = min(values.std(), (upper - lower) / 1.349 or np.inf)
    # A few spikes must not stretch the grid until the bulk falls between two of its points.
    room = 2 * (most - least or np.ptp(values))
    low, high = max(values.min(), least - room), min(values.max(), most + room)
    bandwidth = max(0.9 * spread * len(values) ** -0.2, 0.7 * step, 2 * (high - low) / POINTS)
    bandwidth = float(bandwidth or abs(low) * 1e-3 or 1.0)
    return Kernel(np.linspace(low - 4 * bandwidth, high + 4 * bandwidth, POINTS), bandwidth)


def density(values: np.ndarray, kernel: Kernel) -> np.ndarray:
    """The density on the grid. Its integral falls short of 1 by the share that lies off it."""
    cell = kernel.grid[1] - kernel.grid[0]
    place = (values - kernel.grid[0]) / cell
    place = place[(place >= 0) & (place < POINTS - 1)]
    below = place.astype(int)
    share = place - below
    mass = np.bincount(below, 1 - share, POINTS) + np.bincount(below + 1, share, POINTS)
    reach = min(int(6 * kernel.bandwidth / cell), POINTS // 2 - 1)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) * cell / kernel.bandwidth) ** 2)
    return np.convolve(mass, weights / weights.sum(), "same") / (len(values) * cell)


def total_variation(grid: np.ndarray, p: np.ndarray, q: np.ndarray) -> float:
    """½ ∫|p − q|: the share of the probability that is misplaced, on the grid or off it."""
    cell = grid[1] - grid[0]
    return float((np.abs(p - q).sum() + abs(p.sum() - q.sum())) * cell / 2)
