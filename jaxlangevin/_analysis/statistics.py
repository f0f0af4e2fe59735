"""Statistics of a series: its autocorrelation, its densities, and changes along the record."""

from typing import NamedTuple

import numpy as np

from .._series.chunks import Samples
from .._series.views import joined, pieces

POINTS = 1024
PROBES = 2**16
SEGMENTS, BLOCKS_EACH = 8, 8
SIGNIFICANT = 6.0
"""An F ratio on 7 and 56 degrees of freedom that chance exceeds about once in 30,000."""


def autocorrelation(series: Samples, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The ACF at 0 to `lags` steps, NaN where no pair is that far apart, and the pairs at each.

    Pairs reach across gaps but not across tracks. Each lag is normalised by the variance of its
    own pairs, so that gaps do not blur the small fall of the ACF near zero.
    """
    centre = (series.low + series.high) / 2
    mean = centre + sum(np.nansum(part - centre) for part in joined(series)) / series.samples
    length = 1 << max((4 * lags).bit_length(), 14)
    spectra = np.zeros((3, length // 2 + 1), dtype=complex)
    for piece in pieces(series, length - lags, lags, separation=max(lags, 1)):
        present = ~np.isnan(piece)
        x = np.where(present, piece - mean, 0.0) / (series.high - series.low)
        rows = np.stack([present, x, x * x])
        old = np.fft.rfft(rows).conj()
        rows[:, :lags] = 0
        new = np.fft.rfft(rows)
        spectra += [new[0] * old[0], new[1] * old[1], (new[2] * old[0] + new[0] * old[2]) / 2]
    pairs, products, squares = np.fft.irfft(spectra)[:, : lags + 1]
    pairs = np.rint(pairs)
    return np.divide(products, squares, out=np.full(lags + 1, np.nan), where=pairs > 0), pairs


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


def block_means(values: np.ndarray, count: int) -> np.ndarray:
    """The means of `count` consecutive blocks of `values`, which hold no NaN."""
    return values[: len(values) // count * count].reshape(count, -1).mean(axis=1)


def shifting_means(values: np.ndarray) -> np.ndarray | None:
    """The mean of each segment, if they differ by more than the blocks within a segment do."""
    if len(values) < 4 * SEGMENTS * BLOCKS_EACH:
        return None
    blocks = block_means(values, SEGMENTS * BLOCKS_EACH).reshape(SEGMENTS, BLOCKS_EACH)
    means = blocks.mean(axis=1)
    between, within = BLOCKS_EACH * means.var(ddof=1), blocks.var(axis=1, ddof=1).mean()
    return means if between > SIGNIFICANT * within else None
