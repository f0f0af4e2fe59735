"""What a candidate's residuals say of it. Under the model they are independent standard normals."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._likelihoods.likelihood import scatter
from .._moments.moments import WINDOW
from .._tuning import BLOCKS, CHANCE, TRIFLE
from .candidates import Candidate


def _excess(ratio: float, blocks: float, kurtosis: float) -> float:
    """Of a variance over so many blocks, of this excess kurtosis: beyond ±1, it is off."""
    return float(np.log(ratio) / (np.log(TRIFLE) + CHANCE * np.sqrt((2 + kurtosis) / blocks)))


def _block_excess(terms: Float[Array, " n"], kurtosis: float) -> Iterator[float]:
    """That of sums of 1, 8, 64, … `terms`, which should be uncorrelated and of unit variance."""
    length = 1
    while len(terms) >= BLOCKS / 2:
        yield _excess(terms.var() / length + 1e-300, len(terms), kurtosis / length)
        terms, length = terms[: len(terms) // 8 * 8].reshape(-1, 8).sum(axis=1), 8 * length


def departs(candidate: Candidate) -> bool:
    """Whether the data are unlike the model's, in a way that bears on errors and comparisons.

    A drift, a diffusion and a memory are measured by sums of e, of e² and of e times the e before,
    with e the residual. Under the model those sums have known variances over blocks of any length.
    """
    if candidate.pointwise is None:
        return _excess(candidate.likelihood.dispersion, candidate.likelihood.count, 12) > 1
    e = candidate.pointwise.residuals
    # Each with unit variance, and with its excess kurtosis.
    sums = (e, 0), ((e * e - 1) / np.sqrt(2), 12), (e[1:] * e[:-1], 6)
    return any(abs(off) > 1 for terms in sums for off in _block_excess(*terms))


def seems_heavy(candidate: Candidate) -> bool:
    """Whether the squared residuals vary more than normal ones do, singly or in blocks."""
    assert candidate.pointwise is not None
    squares = candidate.pointwise.residuals**2
    return any(off > 1 for off in _block_excess((squares / squares.mean() - 1) / np.sqrt(2), 12))


def unexplained(candidate: Candidate) -> float:
    """The log-likelihood that a further filter on the residuals would gain, beyond chance."""
    if candidate.pointwise is None:
        return 0.0
    e = candidate.pointwise.residuals
    squares = sum(np.mean(e[lag:] * e[:-lag]) ** 2 for lag in range(1, WINDOW + 1))
    return float(len(e) * squares - WINDOW - CHANCE * np.sqrt(2 * WINDOW)) / 2


def lead(a: Candidate, b: Candidate, allowance: float = 0.0) -> float:
    """By how many standard errors `a` is the likelier, beyond an `allowance` in log-likelihood.

    Both must be fits to the same samples. If either model is true, a gap has a variance of twice
    its size. Where the data depart from the likelier, blocks may show more; elsewhere they would
    only add the scatter that the cuts between them make.
    """
    gap = a.evidence - b.evidence
    variance, likelier = 2 * abs(gap), a if gap > 0 else b
    if likelier.pointwise is None:
        variance *= a.likelihood.dispersion
    elif departs(likelier):
        assert a.pointwise is not None and b.pointwise is not None
        gaps = b.pointwise.costs - a.pointwise.costs
        blocks = gaps[: len(gaps) // BLOCKS * BLOCKS].reshape(BLOCKS, -1)
        measured = scatter(blocks.sum(axis=1)[:, None], np.full(BLOCKS, blocks.shape[1]))
        variance = max(variance, measured.item() * a.likelihood.count)
    return float((gap - allowance) / np.sqrt(variance + 1e-12))
