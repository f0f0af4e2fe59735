"""The findings of a fit of two variables, beyond those that each has as one variable would."""

from dataclasses import replace
from itertools import compress

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import quoted
from .._base.units import duration
from .._likelihoods.joint_likelihood import Whitened
from .._likelihoods.likelihood import FILTERS_BIAS
from .._model.plane import NODES, monomials, node_centres
from .._tuning import CHANCE, COARSE_RATE, SPLINE_ERROR
from .findings import GIVE_EXPOSURE, MORE_BINS, Finding

REGION = 4
"""Nodes along each side of one."""
FEWEST_IN_REGION = 50
MOST_NOISE = 0.1
"""Of a series' standard deviation. A sensor's noise beyond it blurs the fields."""
MOST_BREAKS = 0.25
"""Runs of twice the memory, which were still fitted well."""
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
    sums, squares = (np.bincount(regions, own)[is_full] for own in (values, values**2))
    if (freedom := len(sums) - 1) < 1:
        return 0.0
    if np.sum(sums**2 / (squares + 1e-300)) < freedom + 1.5 * CHANCE * np.sqrt(2 * freedom):
        return 0.0
    return float(np.sum((sums**2 - squares) / counts[is_full]) / counts[is_full].sum())


def place_findings(found: Whitened, names: tuple[str, ...], splines: list[bool]) -> list[Finding]:
    """Whether the residuals depend on where a step began. Formulas have tests of their own, so only
    those of the drift and D2 count that are `splines`.
    """
    regions = (found.nodes // NODES // REGION) * NODES + found.nodes % NODES // REGION
    e, findings = found.residuals / found.residuals.std(axis=0), []
    # What the other variable's past leaves in a residual is smooth, and no fault of the splines.
    cubics = monomials(node_centres() - 0.5, 3)[found.nodes]
    rough = (
        found.residuals - cubics @ np.linalg.lstsq(cubics.T @ cubics, cubics.T @ found.residuals)[0]
    )
    for k, name in enumerate(names):
        of_drift = _excess(rough[:, k], regions) / (found.of_drift[:, k].var() + 1e-300)
        misses = {"drift": of_drift, "noise's size": _excess(e[:, k] ** 2, regions)}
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


def coherence_findings(
    seen: Float[Array, "B 2 2"], model: Float[Array, "B 2 2"], counts: Float[Array, " B"]
) -> list[Finding]:
    """Whether the two residuals share more or less, in some octave or so, than the model has it."""
    miss, firsts = seen - model, np.arange(0, len(counts), 12)
    parts = np.c_[miss[:, 0, 1] + miss[:, 1, 0], miss[:, 0, 1] - miss[:, 1, 0]] / 2
    pooled = np.add.reduceat(counts, firsts) + 1e-9
    sizes = np.linalg.norm(np.add.reduceat(parts * counts[:, None], firsts), axis=1) / pooled
    sizes = sizes * (sizes * np.sqrt(pooled) > 1.5 * CHANCE)
    if sizes.max() < 1.5 * LEAST_MISS:
        return []
    message = (
        f"At some frequencies the coherence of the two noises is off by {sizes.max():.2f}: they "
        "are tied in a way that this model lacks, such as a delay between the sensors or a third "
        "variable. That can pass for a coupling, so do not trust the drift."
    )
    return [Finding("correlated-residuals", message)]


def sampling_findings(rate: float, breaks: float, of_tracks: float) -> list[Finding]:
    """`breaks` is half the share of the samples within a memory of an edge, and `of_tracks` the
    part of that which is due to the ends of tracks.
    """
    message = (
        f"The drift acts within a step or two (it turns or relaxes by {rate:.2g} a step). The "
        "bands allow for the bias from that only roughly. Sample faster."
    )
    findings = [Finding("coarse-sampling", message)] * (rate > COARSE_RATE)
    message = "Gaps or the ends of tracks cut into the noise's memory. The fit allows for that"
    if is_doubtful := breaks > MOST_BREAKS or of_tracks > FILTERS_BIAS:
        message += (
            " only if each run begins in balance and outlasts that memory. Tracks that were "
            "started in one place bias θ and the drift"
        )
    broken = Finding("broken-record", f"{message}.", handled=not is_doubtful)
    return findings + [broken] * bool(breaks > FILTERS_BIAS)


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
    return [Finding("coarse-grid", message, (MORE_BINS,))] * (share > 5 * SPLINE_ERROR)


def sensor_findings(sd: float, share: float, is_even: bool) -> list[Finding]:
    """`share` is that of the series' own standard deviation."""
    message = f"The samples carry white noise of sd {sd:.3g}, {share:.1%} of the series' own. "
    is_small = is_even and share <= MOST_NOISE
    if not is_even:
        message += (
            "That is an average, as its size varies over the plane. The fit takes it to vary as "
            "the hidden noise does, so the intensity has the shape of both together."
        )
    elif is_small:
        message += "The fit has allowed for that."
    else:
        message += "So much noise blurs the fields, which may lie outside their bands."
    return [Finding("measurement-noise", message, handled=bool(is_small))] * bool(sd)
