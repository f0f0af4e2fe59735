"""Tracks that each settle about a level of their own, which no one equation describes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc

from .._base.arrays import Array
from .._series.beside import places_of
from .._series.chunks import Samples
from .findings import Finding

BLOCKS, FEWEST_IN_BLOCK = 8, 4
UNSETTLED = 2.5
"""The mean square change of a track's level over half its length, against that over an eighth. It
is 1 if the track forgets quickly, 5.5 if it diffuses, and this if it lasts six relaxation times."""
MEMORY = 3.0
"""Times that ratio, the most by which a track's memory raises the variance of its mean."""
FALSE_ALARM, LEAST_SHARE = 1e-3, 0.05
"""The level of the test; and the share of the variance from which the levels bias a rate."""
LEVEL_SYMPTOMS = (
    *("sensor-filter", "measurement-noise", "unresolved-part", "oscillation", "inertia", "mirror"),
    *("correlated-residuals", "long-memory", "non-stationary", "assumed-noise", "calibrated"),
)
"""Findings that would only give this one a wrong cause."""


def _block_means(samples: Samples) -> Float[Array, "tracks BLOCKS"]:
    """Of each track that is long enough."""
    places, tracks, _ = places_of(samples)
    known = ~np.isnan(samples.values[places])
    x, tracks = samples.values[places[known]], tracks[known]
    _, firsts, tracks, lengths = np.unique(
        tracks, return_index=True, return_inverse=True, return_counts=True
    )
    blocks = BLOCKS * tracks + BLOCKS * (np.arange(len(x)) - firsts[tracks]) // lengths[tracks]
    sums, counts = (np.bincount(blocks, weights, BLOCKS * len(lengths)) for weights in (x, None))
    means = (sums / np.maximum(counts, 1)).reshape(-1, BLOCKS)
    return means[lengths >= BLOCKS * FEWEST_IN_BLOCK]


def track_level_findings(samples: Samples, states: Sequence[float]) -> list[Finding]:
    """By an analysis of variance. A level counts from the nearest of the stable `states`, since
    tracks may well stay in different wells of one equation.
    """
    if samples.tracks < 2 or len(means := _block_means(samples)) < 2:
        return []
    near, far = (np.mean((means[:, lag:] - means[:, :-lag]) ** 2) for lag in (1, BLOCKS // 2))
    if not 0 < far < UNSETTLED * near:
        return []
    levels, count = means.mean(axis=1), len(means)
    if len(states) > 1:
        offsets = np.subtract.outer(levels, states)
        levels = offsets[np.arange(count), np.abs(offsets).argmin(axis=1)]
    quarters = means.reshape(count, 4, -1).mean(axis=2)
    between, by_chance = levels.var(ddof=1), quarters.var(axis=1, ddof=1).mean() / 4
    expected = MEMORY * max(far / near, 1) * by_chance
    is_chance = fdtrc(count - 1, 3 * count, between / expected) > FALSE_ALARM
    within = np.nanvar(samples.values) - means.mean(axis=1).var()
    if is_chance or between - by_chance < LEAST_SHARE * within:
        return []
    duration = samples.samples / samples.tracks * samples.dt
    message = (
        "Each track settles about a level of its own, and those levels scatter by "
        f"{(between - by_chance) ** 0.5:.3g}. One equation for all takes that for a slow drift "
        "under an odd noise, so its rates, states and noise are not the system's. Subtract each "
        "track's mean from it, as [x - np.nanmean(x) for x in tracks] does, and fit again. That "
        f"raises the recovery rate by about 2 over a track's duration, here {2 / duration:.2g}."
    )
    return [Finding("track-levels", message)]
