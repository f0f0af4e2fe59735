"""Heavy shocks as users read them, and what was done about a simulation that strayed."""

from typing import Any

import numpy as np

from .._base.units import duration
from .._estimate.conclusion import Calibration
from .._model.mixture import is_present
from .._model.shocks import HeavyShocks
from .._tuning import MISMATCH
from .findings import VALIDATE, Finding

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


def shocks_in_words(shocks: HeavyShocks, dt: float, unit: str | None) -> str:
    table, nu = shock_table(shocks, dt), shocks.freedom
    tails = "nearly normal tails" if nu > NEARLY_NORMAL else "heavy tails"
    wanders = " and ".join(
        f"by a factor of {np.exp(w['log_sd']):.2f} over times of {duration(w['time'], unit, 3)}"
        for w in table["wanders"]
    )
    strength = f"a strength that wanders {wanders}" if wanders else "a steady strength"
    return f"{tails} (Student's t, {nu:.3g} degrees of freedom), and {strength}"


def calibration_findings(calibration: Calibration | None) -> list[Finding]:
    """A move that is within the likelihood's own errors, and that worked, needs no word."""
    if calibration is None:
        return []
    is_off = calibration.left > 1.5 * MISMATCH
    if not is_off and calibration.loss < (np.count_nonzero(calibration.move) or 1):
        return []
    message = (
        "The likeliest model did not keep the record's distribution when simulated, so the system "
        "is not quite this equation: it may relax faster when it is agitated, or have skewed "
        "shocks."
    )
    if calibration.move.any():
        message += (
            " The curves and the noise, as far as no formula sets them, were moved towards a "
            "match, "
            f"at a cost of {calibration.loss:.0f} in log-likelihood, and the bands span that move."
        )
    if is_off:
        message += " A simulation still differs from the record."
    return [Finding("calibrated", message, (VALIDATE,) if is_off else ())]
