"""When a measured forcing acts between two samples, from the response of x to an impulse in it.

A change of the forcing at one sample shows in x at that same sample only if it began earlier. So of
the whole response, that sample has half if the forcing runs straight between samples, none if it is
held until the next, and all if it was held since the last. No forcing can give much more than that.
A linear regression measures the response, whatever the noise's memory.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._series.chunks import Samples
from .._series.views import excerpt, in_one_array
from .._tuning import CHANCE, FEWEST_WINDOWS, PARAMETER_PENALTY

REACHES = ((6, 2), (1, 1), (1, 0))
"""The lags and leads of the regression; the first for which the runs are long enough. Without
leads, the sample of a noisy forcing would stand in for the later ones, and seem to act early."""
MOST_SAMPLES = 2**17


class Shares(NamedTuple):
    """What comes at once, over what comes a step later, in an equation of some order."""

    straight: float
    exposed: float  # of a straight forcing, if x is averaged over the whole step
    since_last: float
    limit: float  # beyond what any forcing can give


SHARES = {1: Shares(0.5, 0.2, 1.0, 1.5), 2: Shares(1 / 6, 1 / 13, 1 / 3, 0.4)}


class Impulse(NamedTuple):
    """The response `at_once` and a step `later`, which has `decayed` by then; their covariance."""

    at_once: float
    later: float
    decayed: float
    covariance: np.ndarray
    shares: Shares

    def excess(self, share: float) -> float:
        """By how many standard errors more than this `share` of the response comes at once."""
        contrast = np.array([1, -share / self.decayed])
        return float(contrast @ self[:2] / np.sqrt(contrast @ self.covariance @ contrast + 1e-300))

    def hold(self, is_exposed: bool) -> int:
        """As in `Held`. It is straight unless a hold is likelier by the penalty of a parameter."""
        straight = (
            self.excess(self.shares.exposed if is_exposed else self.shares.straight) ** 2 / 2
            - PARAMETER_PENALTY
        )
        costs = {0: straight, 1: self.excess(0) ** 2 / 2}
        costs |= {} if is_exposed else {-1: self.excess(self.shares.since_last) ** 2 / 2}
        return 0 if self.shares_kicks else min(costs, key=costs.__getitem__)

    @property
    def shares_kicks(self) -> bool:
        """Whether what comes at once lies well outside the range from none to all."""
        low, high = sorted([self.excess(-self.shares.straight), self.excess(self.shares.limit)])
        return low > CHANCE or high < -CHANCE


def impulses(series: Samples, count: int, order: int = 1) -> list[Impulse]:
    """For the first `count` forcings of a series; none if it has too few unbroken samples."""
    rows = in_one_array(excerpt(series, MOST_SAMPLES), rows=True)
    rows = np.c_[rows[:, 0], rows[:, 1 + series.uneven :][:, :count]]
    rows[:, 0] = (rows[:, 0] - np.nanmean(rows[:, 0])) / (np.nanstd(rows[:, 0]) or 1)
    for lags, leads in REACHES:
        if len(rows) < 2 * FEWEST_WINDOWS:
            break
        windows = sliding_window_view(rows, leads + 2 + lags, axis=0)[..., ::-1]
        windows = windows[np.isfinite(windows).all(axis=(1, 2))]
        if len(windows) >= max(2 * FEWEST_WINDOWS, np.isfinite(rows[:, 0]).sum() / 4):
            return _regressed(windows[:, 0, leads:], windows[:, 1:], leads, SHARES[order])
    return []


def _regressed(x: np.ndarray, forcings: np.ndarray, leads: int, shares: Shares) -> list[Impulse]:
    """Each row runs from late to early. The errors allow for a noise whose size changes."""
    design = np.c_[x[:, 1:], forcings.reshape(len(x), -1), np.ones(len(x))]
    # The lags of a very smooth forcing are all but dependent, and then get vast errors.
    inverse = np.linalg.inv(design.T @ design + 1e-10 * len(x) * np.eye(design.shape[1]))
    weights = inverse @ design.T @ x[:, 0]
    left = x[:, 0] - design @ weights
    scores = design * left[:, None]
    covariance = (
        inverse @ (scores.T @ scores + 1e-10 * left @ left * np.eye(len(inverse))) @ inverse
    )
    found, memory = [], weights[:2]
    for first in x.shape[1] - 1 + leads + forcings.shape[2] * np.arange(forcings.shape[1]):
        both = np.array([[1, 0], [memory[0], 1]])
        at_once, later = both @ weights[first : first + 2]
        last = memory @ [later, at_once] + weights[first + 2]
        decayed = float(np.clip(last / (later or 1), np.exp(-1), 1))
        block = covariance[first : first + 2, first : first + 2]
        found.append(Impulse(at_once, later, decayed, both @ block @ both.T, shares))
    return found
