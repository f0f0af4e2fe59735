"""Heavy shocks as users read them, and what was done about faults and a straying simulation."""

from typing import Any

import numpy as np

from .._base.errors import option
from .._estimate.calibration import MISMATCH, Calibration
from .._model.mixture import is_present
from .._model.shocks import HeavyShocks
from .._series.chunks import Samples
from .._series.faults import Faults, Repairs, clear_of_clipping
from .._series.views import in_one_array
from .findings import Finding, out_of_range

NEARLY_NORMAL = 30
"""Degrees of freedom, at which the kurtosis is 3.2."""


def shock_table(shocks: HeavyShocks | None, dt: float) -> dict[str, Any]:
    """Each wander has its `time`, and the standard deviation that it gives the size's logarithm."""
    if shocks is None:
        return {"kind": "normal", "degrees_of_freedom": None, "wanders": []}
    rows = np.c_[np.exp(shocks.log_times) * dt, np.sqrt(np.diag(shocks.covariance())) / 2]
    rows = sorted(rows[is_present(shocks.log_gains)].tolist())
    wanders = [{"time": time, "log_sd": size} for time, size in rows]
    return {"kind": "heavy", "degrees_of_freedom": float(shocks.freedom), "wanders": wanders}


def shocks_in_words(shocks: HeavyShocks, dt: float) -> str:
    table, nu = shock_table(shocks, dt), shocks.freedom
    tails = "nearly normal tails" if nu > NEARLY_NORMAL else "heavy tails"
    wanders = " and ".join(
        f"by a factor of {np.exp(w['log_sd']):.2f} over times of {w['time']:.3g}"
        for w in table["wanders"]
    )
    strength = f"a strength that wanders {wanders}" if wanders else "a steady strength"
    return f"{tails} (Student's t, {nu:.3g} degrees of freedom), and {strength}"


def calibration_findings(calibration: Calibration | None) -> list[Finding]:
    """A move that is within the likelihood's own errors, and that worked, needs no word."""
    if calibration is None:
        return []
    is_off = calibration.left > 1.5 * MISMATCH
    if not is_off and calibration.loss < np.count_nonzero(calibration.move):
        return []
    message = (
        "The likeliest model did not keep the record's distribution when simulated, so the system "
        "is not quite this equation: it may relax faster when it is agitated, or have skewed "
        "shocks. The curves and the noise were moved towards a match, at a cost of "
        f"{calibration.loss:.0f} in log-likelihood, and the bands span that move."
    )
    if is_off:
        message += " A simulation still differs from the record; look at `fit.validate`."
    return [Finding("calibrated", message)]


def _saturated(faults: Faults, samples: Samples, is_mended: bool) -> Finding:
    x = in_one_array(samples)
    levels = [level for level in (faults.low, faults.high) if np.isfinite(level)]
    share = np.isin(x, levels).sum() / samples.samples
    low, high = clear_of_clipping(faults, samples)
    done = "They were treated as gaps, which still bends" if is_mended else "That bends"
    message = (
        f"{share:.1%} of the samples lie exactly at {' or '.join(f'{v:.6g}' for v in levels)}, as "
        f"those of a clipped sensor do. {done} D1 and D2 near there, and moves θ. Fit with "
        f"{option('bounds', (low, high))} to avoid the clipping. The curves say nothing beyond it."
    )
    return Finding("saturated", message)


def fault_findings(faults: Faults, repairs: Repairs | None, samples: Samples) -> list[Finding]:
    """`samples` still have their faults."""
    findings = []
    if faults.is_clipped:
        findings.append(_saturated(faults, samples, repairs is not None))
    if repairs and repairs.far:
        findings.append(out_of_range(repairs.far))
    if repairs and repairs.places:
        message = (
            f"In {repairs.places:,} place(s) the series jumps far out and back, or stalls, as a "
            f"faulty sensor does. The {repairs.samples:,} value(s) there were treated as gaps. If "
            f"they are real, {option('shocks', 'normal')} keeps them."
        )
        findings.append(Finding("outliers", message))
    return findings
