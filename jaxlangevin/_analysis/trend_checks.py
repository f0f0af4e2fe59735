"""What keeps the trend of a record from being believed."""

from collections import Counter
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._tuning import TREND_FASTEST, TREND_RECOVERIES
from .findings import Finding
from .remedies import Remedy
from .residual_checks import residual_findings

FEWEST_SAMPLES = 100
DOUBTS = {
    "not-converged": "The fit did not converge.",
    "jumps": "The level jumps, and the model's is smooth. A jump passes for a slow recovery; fit "
    "the stretches on either side of it.",
    "coarse-sampling": "The system recovers within a step, so the samples cannot show how fast.",
    "few-data": f"The record holds under {TREND_RECOVERIES} recoveries, too few to tell a slow "
    "recovery from a level that moves.",
    "outliers": "Some samples lie far beyond the noise. If they are faults, set them to NaN.",
    "sharp-lines": "The spectrum has sharp lines, as of a season.",
    "correlated-residuals": "The record has a memory that one rate and one θ cannot make, such as "
    "a cycle or a further time scale. A change in that can pass for one in the rate.",
}
"""Each is also the status of a record. The first that holds counts."""
_CYCLE = (Remedy("If you know the period of a cycle, give {}.", "cycle"),)


def unfit_status(values: Float[Array, " n"]) -> str:
    """Why a record gets no fit; empty if it does."""
    if not len(known := values[~np.isnan(values)]):
        return "no-data"
    if np.isinf(known).any():
        return "not-finite"
    if len(known) < FEWEST_SAMPLES:
        return "too-few-samples"
    # Sea ice, or a dry season: a record that mostly rests has no rate.
    return "constant" if np.mean(np.abs(np.diff(known, 2)) <= 1e-12 * np.ptp(known)) > 0.5 else ""


def _jumps(values: Float[Array, " n"], residuals: Float[Array, " n"], memory: float) -> bool:
    """Whether the largest shock is beyond chance, and has not died away when it should have."""
    at, reach = int(np.abs(residuals[1:]).argmax()) + 1, int(np.clip(3 * memory, 3, len(values)))
    if abs(residuals[at]) < np.sqrt(2 * np.log(100 * len(values))):
        return False
    shift = np.median(values[at:][:reach]) - np.median(values[:at][-reach:])
    return bool(abs(shift) > 1.5 * np.median(np.abs(values[reach:] - values[:-reach])) / 0.95)


def doubts_of(
    values: Float[Array, " n"], residuals: Float[Array, " n"], rates: Array, converged: bool
) -> list[str]:
    """The `rates` are in steps, at even places over the record."""
    residuals, values = residuals[~np.isnan(values)], values[~np.isnan(values)]
    memory = 1 / rates.mean()
    codes = {finding.code for finding in residual_findings(residuals, values, 1.0, memory)}
    holds = {
        "not-converged": not converged,
        "jumps": _jumps(values, residuals, memory),
        "coarse-sampling": rates.min() > TREND_FASTEST / 2,
        "few-data": len(values) < TREND_RECOVERIES * memory,
    }
    return [code for code in DOUBTS if holds.get(code, code in codes)]


def trend_findings(doubts: list[list[str]], is_single: bool) -> tuple[Finding, ...]:
    """Among many records, those with a doubt get no q-value, and so it is handled."""
    counts = Counter(code for codes in doubts for code in codes[: None if is_single else 1])
    findings = [
        Finding(code, message, _CYCLE if code in ("sharp-lines", "correlated-residuals") else ())
        for code, message in DOUBTS.items()
        if counts[code]
    ]
    if is_single:
        return tuple(findings)
    return tuple(
        replace(
            finding,
            seen=f"In {counts[finding.code]:,} records, without a q-value: {finding.seen}",
            handled=counts[finding.code] < len(doubts) / 10,
        )
        for finding in findings
    )
