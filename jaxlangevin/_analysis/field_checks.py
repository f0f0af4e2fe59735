"""The findings of a fit of two variables, beyond those that each has as one variable would."""

from dataclasses import replace
from itertools import compress

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft

from .._base.arrays import Array
from .._base.errors import quoted
from .._base.units import duration
from .._model.plane import monomials, node_centres, region_of
from .._moments.spectra import in_bands
from .._tuning import CHANCE, SPLINE_ERROR
from .findings import GIVE_EXPOSURE, MORE_BINS, Finding

FEWEST_IN_REGION = 50
LEAST_MISS = 0.1
"""The RMS miss that is reported: of a drift or a D2, as a share of itself; or of a correlation."""


def about(name: str, findings: list[Finding]) -> list[Finding]:
    """Each with the name of its variable."""
    return [replace(found, seen=f"For {quoted(name)}: {found.seen}") for found in findings]


def _excess(values: Float[Array, " n"], regions: Array) -> float:
    """The variance of their means between the regions, or 0 if chance explains it."""
    counts = np.bincount(regions)
    is_full = counts >= FEWEST_IN_REGION
    values = (values - values.mean()) * is_full[regions]
    sums, squares = (np.bincount(regions, power)[is_full] for power in (values, values**2))
    if (freedom := len(sums) - 1) < 1:
        return 0.0
    if np.sum(sums**2 / (squares + 1e-300)) < freedom + 1.5 * CHANCE * np.sqrt(2 * freedom):
        return 0.0
    return float(np.sum((sums**2 - squares) / counts[is_full]) / counts[is_full].sum())


def place_findings(
    residuals: Float[Array, "n 2"],
    nodes: Int[Array, " n"],
    of_drift: Float[Array, "2"],
    names: tuple[str, ...],
    splines: list[bool],
) -> list[Finding]:
    """Whether the residuals depend on the `nodes` at which their steps began.

    `of_drift` is the variance that the drift has taken from each. Formulas have tests of their
    own, so only those of the drift and D2 count that are `splines`.
    """
    regions = region_of(nodes)
    e, findings = residuals / residuals.std(axis=0), []
    # What the other variable's past leaves in a residual is smooth, and no fault of the splines.
    cubics = monomials(node_centres() - 0.5, 3)[nodes]
    rough = residuals - cubics @ np.linalg.lstsq(cubics.T @ cubics, cubics.T @ residuals)[0]
    for k, name in enumerate(names):
        missed = _excess(rough[:, k], regions) / (of_drift[k] + 1e-300)
        misses = {"drift": missed, "noise's size": _excess(e[:, k] ** 2, regions)}
        for what, square in compress(misses.items(), splines):
            message = (
                f"The {what} changes faster over the plane than the splines can follow; they miss "
                f"it by about {square**0.5:.0%}."
            )
            if square > LEAST_MISS**2:
                findings += about(name, [Finding("coarse-grid", message, (MORE_BINS,))])
    if (square := _excess(e.prod(axis=1), regions)) > LEAST_MISS**2:
        message = (
            f"The correlation of the two noises changes over the plane, by {square**0.5:.2f}. "
            "The model holds it constant, so the intensity off its diagonal is only an average, "
            "and the drift may be biased. Other coordinates may mend that."
        )
        findings.append(Finding("varying-correlation", message))
    return findings


def coherence_of(residuals: Float[Array, "2 n"]) -> tuple[Complex[Array, " B"], Float[Array, " B"]]:
    """The cross-spectrum of two residuals in bands, and the number of frequencies in each."""
    count, length = residuals.shape[1], fft.next_fast_len(residuals.shape[1], real=True)
    waves, (counts, _) = in_bands(fft.rfft(residuals, length), length, count)
    return np.array([first @ second.conj() for first, second in waves]) / (counts + 1e-9), counts


def coherence_findings(miss: Complex[Array, " B"], counts: Float[Array, " B"]) -> list[Finding]:
    """`miss` is the data's coherence less the model's. It is pooled over an octave or so."""
    firsts = np.arange(0, len(counts), 12)
    pooled = np.add.reduceat(counts, firsts) + 1e-9
    sizes = np.abs(np.add.reduceat(miss * counts, firsts)) / pooled
    sizes = sizes * (sizes * np.sqrt(pooled) > 1.5 * CHANCE)
    if sizes.max() < 1.5 * LEAST_MISS:
        return []
    message = (
        f"At some frequencies the coherence of the two noises is off by {sizes.max():.2f}: they "
        "are tied in a way that this model lacks, such as a delay between the sensors or a third "
        "variable. That can pass for a coupling, so do not trust the drift."
    )
    return [Finding("correlated-residuals", message)]


def assumed_no_driver() -> Finding:
    message = (
        "A slow hidden noise that pushes both variables fits just as well as their coupling, so "
        "the coupling holds only if there is no such common cause."
    )
    return Finding("assumed-noise", message)


def fast_part(dt: float, unit: str | None) -> Finding:
    message = (
        f"A part of the noise is not clearly slower than a step ({duration(dt, unit)}). It may be "
        "white, or the sensor's averaging, so do not report its θ or its share."
    )
    return Finding("white-noise", message, (GIVE_EXPOSURE,))


def missed_formula(name: str, share: float) -> list[Finding]:
    message = (
        f"The splines that stand for the formula of the {name} miss it by {share:.1%}, so its "
        "parameters may be biased."
    )
    return [Finding("coarse-grid", message, (MORE_BINS,))] if share > 5 * SPLINE_ERROR else []


def uneven_sensor() -> Finding:
    message = (
        "The sensor's noise is an average, as its size varies over the plane. The fit takes it to "
        "vary as the hidden noise does, so the intensity has the shape of both together."
    )
    return Finding("measurement-noise", message)
