"""`compare`: which of two fits describes one record better."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._analysis.scores import Scores, scores_of
from .._base.errors import InputError
from .._likelihoods.likelihood import scatter
from .._results.fit import Fit
from .._series.views import EXCERPT
from .._tuning import BLOCKS, OPEN_GAP


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a sentence.

    Attributes:
        gap: The log-likelihood by which the first fit is better, with each charged one for each of
            its degrees of freedom. That is half the difference in `aic`.
        error: Its standard error, from its scatter over blocks of the record.
        samples: Those on which both were scored.
    """

    gap: float
    error: float
    samples: int

    def __repr__(self) -> str:
        better, size = "first" if self.gap > 0 else "second", abs(self.gap)
        amount = (
            f"by {size:,.1f} ± {self.error:,.1f} in log-likelihood over {self.samples:,} samples, "
            "with their degrees of freedom allowed for"
        )
        if size > OPEN_GAP * max(self.error, 1):
            return f"The {better} fit is better, {amount}."
        return f"The record does not decide between the two fits: the {better} leads {amount}."


def require_fits(user: str, *given: Any) -> None:
    for each in given:
        if not isinstance(each, Fit):
            raise InputError(
                f"{user} takes two results of `fit` or `load`; got {type(each).__name__}"
            )


def are_of_one_record(a: Fit, b: Fit) -> bool:
    """A fit without scores is known by the histogram of its samples."""
    if a._record_digest and b._record_digest:
        return a._record_digest == b._record_digest
    return (a.samples, a.dt) == (b.samples, b.dt) and np.array_equal(
        a.source.counts, b.source.counts
    )


def _scores(fit: Fit, which: str) -> Scores:
    if fit._scores is None:
        raise InputError(
            f"the {which} fit has no scores of its samples: it was made from moments, or saved by "
            "an earlier release. Fit the series again"
        )
    return fit._scores


def compare(a: Fit, b: Fit) -> Comparison:
    """Score two fits of one record on the same samples.

    They may differ in anything else: their formulas, their noises, even their methods.

    Args:
        a: The result of `fit` or `load`.
        b: Another, of the same samples at the same step.

    Returns:
        The `gap`, which is positive if `a` is better, and its `error`.

    Raises:
        InputError: The fits are of different records; `difference` is for those.
    """
    require_fits("compare", a, b)
    first, second = _scores(a, "first"), _scores(b, "second")
    if first.record != second.record:
        raise InputError(
            "these are fits of different records, or of one at different strides, so their "
            "likelihoods cannot be compared. `difference` tests two records for one equation"
        )
    if a._log_densities is not None and b._log_densities is not None:
        pair = a._log_densities, b._log_densities
        both = np.isfinite(pair).all(axis=0)
        first, second = (
            scores_of(np.where(both, densities, np.nan), first.record) for densities in pair
        )
    same = (first.counts == second.counts) & (first.checksums == second.checksums)
    if (count := first.counts[same].sum()) <= 0.9 * max(first.counts.sum(), second.counts.sum()):
        raise InputError(
            "these fits score different samples in much of the record, and a saved fit has only "
            "their sums. Fit both in one Python program, and compare them there"
        )
    gaps, counts = (
        (c * same).reshape(BLOCKS, -1).sum(axis=1) for c in (first.sums - second.sums, first.counts)
    )
    # A fit flatters itself by its degrees of freedom, spread over all the samples that it saw.
    dearer = (a.degrees_of_freedom - b.degrees_of_freedom) * min(EXCERPT / a.samples, 1)
    variance = scatter(gaps[counts > 0, None], counts[counts > 0]).item() * count
    return Comparison(float(gaps.sum() - dearer), float(np.sqrt(variance)), int(count))
