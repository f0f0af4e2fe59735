"""Every choice between models: of the scheme, of measurement noise, and of the basin.

They are compared one way: by marginal likelihood, in standard errors of the gap, which are
measured over blocks of the record unless the model itself gives them. A tie goes to the simpler.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._costs.kalman import LOST_RATE
from .._moments.moments import WINDOW, Moments, bend_kurtosis
from .._series.chunks import Samples
from .._series.views import tied_share
from .basins import Basin, log_thetas
from .moment_problem import BLOCKS, MomentProblem, scatter
from .spectral_problem import SpectralProblem

LIKELIER, BEYOND_DOUBT = 1.5, 2.0
"""Leads that settle a choice between equals, and that rule a model out. If one of the two models
is true, they are likelihood ratios of about 100 and 3,000."""
FAR_LIKELIER = 0.05
"""A gap in log-likelihood a sample that no error of a scheme explains."""
FEWEST_EULER_STEPS = 1.5
"""In a θ. At one step Euler's Y is white, and so mimics any series without memory."""
MOST_TIES = 0.1
"""The share of samples equal to the one before, above which rounding is no longer white noise."""
CHANCE, TRIFLE = 4.0, 1.2
"""A variance is off if it lies so many standard errors beyond this factor, at which an interval
is 10% too narrow. Some twenty variances are tried, hence the many standard errors."""


def _excess(ratio: float, blocks: float, kurtosis: float) -> float:
    """Of a variance over so many blocks, of this excess kurtosis: beyond ±1, it is off."""
    return float(np.log(ratio) / (np.log(TRIFLE) + CHANCE * np.sqrt((2 + kurtosis) / blocks)))


def block_excess(terms: Float[Array, " n"], kurtosis: float) -> Iterator[float]:
    """That of sums of 1, 8, 64, … `terms`, which should be uncorrelated and of unit variance."""
    length = 1
    while len(terms) >= BLOCKS / 2:
        yield _excess(terms.var() / length + 1e-300, len(terms), kurtosis / length)
        terms, length = terms[: len(terms) // 8 * 8].reshape(-1, 8).sum(axis=1), 8 * length


def trapezoid_bias(rate: float) -> float:
    """In log θ, at this |D1′|·dt. The factor is measured, on the paper's systems."""
    return rate**2 / 10


def tail_factor(moments: Moments) -> float:
    """By how much heavy tails raise the variance of a squared residual, as far as moments tell."""
    return max((bend_kurtosis(moments) - 1) / 2, 1.0)


def _tails(basin: Basin) -> float:
    return tail_factor(basin.problem.moments) if isinstance(basin.problem, MomentProblem) else 1.0


def departs(basin: Basin) -> bool:
    """Whether the data are unlike the model's, in a way that bears on errors and comparisons.

    A drift, a diffusion and a memory are measured by sums of e, of e² and of e times the e before,
    with e the residual. Under the model those sums have known variances over blocks of any length.
    """
    if basin.pointwise is None:
        return _excess(_tails(basin), basin.problem.count, 12) > 1
    e = basin.pointwise.residuals
    # Each with unit variance, and with its excess kurtosis.
    sums = (e, 0), ((e * e - 1) / np.sqrt(2), 12), (e[1:] * e[:-1], 6)
    return any(abs(off) > 1 for terms in sums for off in block_excess(*terms))


def is_coloured(basin: Basin, trifle: float = 0.006) -> bool:
    """Whether the residuals' spectrum is uneven enough to be worth a search for another noise.

    A false alarm costs only time, so three standard errors do, in wide bands or in narrow ones. But
    a long record shows every trifle, so the spectrum must also be off by more than a `trifle`, in
    RMS.
    """
    assert basin.periodogram is not None
    for width in (4, 12):
        bands = basin.periodogram.pooled(width)
        freedom = (len(bands.counts) - 1) / 2
        if bands.gain() > freedom + 3 * np.sqrt(freedom) + trifle**2 / 4 * bands.counts.sum():
            return True
    return False


def lead(a: Basin, b: Basin, allowance: float = 0.0) -> float:
    """By how many standard errors `a` is the likelier, beyond an `allowance` in log-likelihood.

    Both must be fits to the same samples. If either model is true, a gap has a variance of twice
    its size. Where the data depart from the likelier, blocks may show more; elsewhere they would
    only add the scatter that the cuts between them make.
    """
    gap = a.evidence - b.evidence
    variance, likelier = 2 * abs(gap), a if gap > 0 else b
    if likelier.pointwise is None:
        variance *= _tails(a)
    elif departs(likelier):
        assert a.pointwise is not None and b.pointwise is not None
        gaps = b.pointwise.costs - a.pointwise.costs
        blocks = gaps[: len(gaps) // BLOCKS * BLOCKS].reshape(BLOCKS, -1)
        measured = scatter(blocks.sum(axis=1)[:, None], np.full(BLOCKS, blocks.shape[1]))
        variance = max(variance, measured.item() * a.problem.count)
    return float((gap - allowance) / np.sqrt(variance)) if gap else 0.0


def least_gap(by: float) -> float:
    """The gap in log-likelihood below which nothing leads by so much."""
    return 2 * by**2


def beats(a: Basin, b: Basin, by: float, allowance: float = 0.0) -> bool:
    """Whether `a` leads by so much. A gap that is too small in any case spares the blocks."""
    return a.evidence - b.evidence > least_gap(by) and lead(a, b, allowance) > by


def trusted(basins: list[Basin], highest_rate: float | None = None) -> list[Basin]:
    """The basins whose drift the sampling resolves, and any that is far likelier than those.

    A drift that relaxes within a step is the mirror image of a noise that does. Between the two
    only small nonlinear terms decide, which is where a scheme is least accurate: its error is the
    same all along the record, so blocks do not show it.
    """
    resolved = [b for b in basins if b.rate <= (highest_rate or b.problem.lost_rate)]
    if not resolved:
        return basins
    bar = resolved[0].evidence + FAR_LIKELIER * resolved[0].problem.count
    return [
        b
        for b in basins
        if b in resolved or (b.evidence > bar and beats(b, resolved[0], BEYOND_DOUBT))
    ]


def choose(basins: list[Basin]) -> Basin:
    """The fastest noise that the likeliest basin, which comes first, does not beat.

    Spectral moments trust a coarse drift, so there the lead must also pass that step's own error.
    """
    first, is_spectral = basins[0], isinstance(basins[0].problem, SpectralProblem)
    error = first.problem.count * trapezoid_bias(first.rate) ** 2 if is_spectral else 0.0
    rising = sorted(basins, key=lambda basin: log_thetas(basin.parts.noise).sum())
    return next(b for b in rising if not beats(first, b, LIKELIER, error))


def exceeds_scheme_error(noisy: Basin, substeps: int = 1) -> bool:
    """Whether a noise is more than a step's own error, which looks like ν = r (D1′ dt)²/144.

    That is the leading term only, so the noise must have twice its standard deviation.
    """
    nu = noisy.parts.sensor.variance() * noisy.problem.occupancy.square_slope(noisy.parts.splines)
    return bool(nu > 4 * min(1 / noisy.steps, 1) * (noisy.rate / substeps) ** 2 / 144)


def _unexplained(basin: Basin) -> float:
    """The log-likelihood that a further filter on the residuals would gain, beyond chance."""
    if basin.pointwise is None:
        return 0.0
    e = basin.pointwise.residuals
    squares = sum(np.mean(e[lag:] * e[:-lag]) ** 2 for lag in range(1, WINDOW + 1))
    return float(len(e) * squares - WINDOW - CHANCE * np.sqrt(2 * WINDOW)) / 2


def could_be_euler(basin: Basin, samples: Samples | None) -> bool:
    """Whether single steps show at all: both time scales are resolved, and few samples are tied."""
    ties = 0.0 if samples is None else tied_share(samples)
    return basin.steps > FEWEST_EULER_STEPS and basin.rate < LOST_RATE and ties < MOST_TIES


def are_euler_steps(euler: list[Basin], continuous: Basin, samples: Samples | None) -> bool:
    """Whether the data are Euler steps beyond doubt. `continuous` must be free to fit noise.

    No measurement is, but many things bring one nearer to Euler steps than to the continuous
    model, so a lead is not enough. Under noise it must pass the filters' own error, which on the
    paper's systems stays below a twentieth of the noise's share of the variance, a sample. And the
    steps must explain the data, as they do not if Y has a white part: what they leave may be a
    twentieth of what they gain, for the splines' own error.
    """
    if not euler:
        return False
    error = euler[0].parts.sensor.variance() / euler[0].problem.occupancy.variance() / 20
    return (
        beats(euler[0], continuous, BEYOND_DOUBT, error * euler[0].problem.count)
        and could_be_euler(choose(trusted(euler)), samples)
        and _unexplained(euler[0]) < (euler[0].evidence - continuous.evidence) / 20
    )
