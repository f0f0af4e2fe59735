"""A series that has more samples than readings: held between them, or interpolated.

Between two readings it is a polynomial, so its differences of the next order vanish there. Rounding
makes differences vanish too, but then those that do not are hardly larger.
"""

import math

import numpy as np

from .._series.chunks import Samples
from .._series.views import excerpt, in_one_array, level_gaps
from .findings import Finding
from .remedies import Remedy

WAYS = {1: "held", 2: "interpolated along straight lines", 4: "interpolated by cubics"}
"""By the order of the differences that vanish."""
LEAST_SHARE = 0.15
"""Of the differences, that vanish beyond chance: as between readings that are 2.4 steps apart."""
MOST_SAMPLES = 2**16
RESAMPLING_SYMPTOMS = (
    *("rounded", "sensor-filter", "measurement-noise", "sharp-lines", "oscillation"),
    *("correlated-residuals", "heavy-tails", "outliers", "calibrated", "jumps"),
)
"""Findings that would only give this one a wrong cause."""


def _spacing(x: np.ndarray, order: int) -> int:
    """The steps from one reading to the next, if differences of this `order` show any; else 1."""
    sizes, last = np.abs(np.diff(x, order)), x[order:]
    # A series that rests at one level, as rain does at zero, has not been filled in.
    levels, counts = np.unique(last[np.diff(x)[order - 1 :] == 0], return_counts=True)
    known = np.isfinite(sizes) & (last != (levels[counts.argmax()] if len(levels) else np.nan))
    if known.sum() < 100:
        return 1
    rounding = np.nanmedian(level_gaps(x)) * (2 ** (order - 1) - 0.5)
    sizes, least = sizes[known], max(rounding, 1e-3 * sizes[known].mean())
    moves = sizes > least
    vanishing = np.mean(~moves) - np.mean(moves & (sizes <= 2 * least))
    if vanishing < LEAST_SHARE or not moves.any() or np.median(sizes[moves]) < 4 * least:
        return 1
    # A reading spoils up to `order` differences in a row. Long runs are a record with filled gaps.
    firsts = np.flatnonzero(moves[1:] & ~moves[:-1])
    if len(firsts) < 20 or moves.sum() > (order + 1) * len(firsts):
        return 1
    spacings = np.diff(np.flatnonzero(moves) if order == 1 else firsts)
    usual = int(np.bincount(spacings).argmax())
    return usual if np.mean(spacings == usual) > 0.7 else math.ceil(spacings.mean() - 0.1)


def resampled_findings(series: Samples, stride: int) -> list[Finding]:
    """`series` is what the `stride` has left."""
    x = in_one_array(excerpt(series, MOST_SAMPLES, parts=8))
    for order, way in WAYS.items():
        if (spacing := _spacing(x, order)) > 1:
            message = (
                f"The series was {way} between readings that are about {spacing} steps apart. That "
                "fakes a memory, so θ, D1 and D2 are wrong."
            )
            thin = Remedy("Fit the readings alone, as with {}.", "stride", spacing * stride)
            return [Finding("resampled", message, (thin,))]
    return []
