"""Findings from the standardised residuals, which under the model are independent normals.

A check speaks only if its effect is both beyond chance and large enough to matter: a long series
shows every trifle to be significant.
"""

import numpy as np

from .findings import Finding
from .statistics import block_means, shifting_means

LAGS = 8


def heavy_tails(kurtosis: float, count: float) -> list[Finding]:
    if kurtosis < 3 + max(0.5, 8 * np.sqrt(24 / count)):
        return []
    message = (
        f"The residuals have a kurtosis of {kurtosis:.1f}, where the model's have 3. The intervals "
        "are widened for that, but do not rely on the model for extreme changes."
    )
    return [Finding("heavy-tails", message)]


def _wild(residuals: np.ndarray) -> np.ndarray:
    """Which residuals stand far clear of the rest, however heavy the tails of the rest are."""
    sizes = np.abs(residuals)
    return sizes > 3.5 * np.quantile(sizes[:: 1 + len(sizes) // 2**16], 0.99)


def _outliers(residuals: np.ndarray, values: np.ndarray, wild: np.ndarray) -> list[Finding]:
    where = np.flatnonzero(wild)
    if not len(where):
        return []
    # One bad sample also spoils the residuals of the next few.
    firsts = where[np.diff(where, prepend=-2 * LAGS) > LAGS]
    peak = where[np.argmax(np.abs(residuals[where]))]
    worst = firsts[firsts <= peak][-1]
    message = (
        f"In {len(firsts):,} place(s) the series jumps far beyond the model's noise, by up to "
        f"{abs(residuals[peak]):.0f} standard deviations (at the value {values[worst]:.6g}). Such "
        "jumps bias θ and D2; find them with `fit.states`, and if they are faults, set them to NaN."
    )
    return [Finding("outliers", message)]


def _changing(residuals: np.ndarray) -> list[Finding]:
    power = shifting_means(residuals**2)
    memory = shifting_means(residuals[1:] * residuals[:-1])
    if power is not None and power.max() > 1.3 * power.min():
        seen = f"The noise is {np.sqrt(power.max() / power.min()):.1f} times stronger"
    elif power is None and memory is not None and np.ptp(memory) > 0.05:
        seen = f"The residuals' correlation is higher by {np.ptp(memory):.2f}"
    elif (push := shifting_means(residuals)) is not None:
        seen = f"The residuals' mean is higher by {np.ptp(push):.2g}"
    else:
        return []
    message = (
        f"{seen} in one eighth of the record than in another, so the fit is an average over "
        "different conditions. Use `fit_windows` to see how they change."
    )
    return [Finding("non-stationary", message)]


def _power_ratios(residuals: np.ndarray) -> dict[int, float]:
    """The variance of sums over 4, 16, … steps against that of white noise, where they differ."""
    ratios, means, length = {}, residuals, 1
    while len(means) >= 4 * 12:
        means, length = block_means(means, len(means) // 4), 4 * length
        ratio, freedom = length * means.var(ddof=1), len(means) - 1
        # Wilson and Hilferty's cube root makes a χ² variable normal.
        if abs(np.cbrt(ratio) - 1 + 2 / (9 * freedom)) > 4 * np.sqrt(2 / (9 * freedom)):
            ratios[length] = float(ratio)
    return ratios


def _correlated(residuals: np.ndarray, dt: float, memory_time: float) -> list[Finding]:
    findings, ratios = [], _power_ratios(residuals)
    slow = {n: ratio for n, ratio in ratios.items() if n >= max(16, memory_time / dt / 2)}
    if max(slow.values(), default=0) > 1.5:
        length = max(slow, key=lambda n: slow[n])
        message = (
            f"Over times of {length * dt:.3g} the series wanders {np.sqrt(slow[length]):.1f} times "
            "as much as the model does, so its autocorrelation outlasts the model's. Trust the fit "
            "on shorter times only, or remove the slow part and fit again."
        )
        findings.append(Finding("long-memory", message))
        ratios = {}
    acf = np.array([np.mean(residuals[k:] * residuals[:-k]) for k in range(1, LAGS + 1)])
    lag = int(np.argmax(np.abs(acf)))
    length = max(ratios, key=lambda n: abs(np.log(ratios[n])), default=0)
    if abs(acf[lag]) > max(0.03, 4.5 / np.sqrt(len(residuals))):
        seen = f"The residuals are correlated ({acf[lag]:+.2f} at lag {lag + 1})"
    elif length and not 2 / 3 < ratios[length] < 1.5:
        seen = f"Sums of {length} residuals have {ratios[length]:.2f} times the expected variance"
    else:
        return findings
    message = (
        f"{seen}: the series has structure that this model lacks, such as a sensor's filter or a "
        "further time scale. Read θ as an effective value, and see if it holds with a `stride`."
    )
    return [*findings, Finding("correlated-residuals", message)]


def residual_findings(
    residuals: np.ndarray, values: np.ndarray, dt: float, memory_time: float
) -> list[Finding]:
    """`residuals` hold no NaN, and `values` are the samples that they belong to."""
    wild = _wild(residuals)
    findings = _outliers(residuals, values, wild)
    if findings:
        residuals = residuals[np.convolve(wild, np.ones(2 * LAGS + 1), "same") == 0]
    if len(residuals) < 4 * LAGS or not residuals.any():
        return findings
    residuals = residuals / np.sqrt(np.mean(residuals**2))
    findings += heavy_tails(float(np.mean((residuals**2) ** 2)), len(residuals))
    return findings + _changing(residuals) + _correlated(residuals, dt, memory_time)
