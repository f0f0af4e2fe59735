"""Findings from the standardised residuals, which under the model are independent normals.

A check speaks only if its effect is both beyond chance and large enough to matter: a long series
shows every trifle to be significant.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import bdtrc

from .._base.units import duration
from .._likelihoods.periodogram import periodogram_of
from .._moments.spectra import LONGEST_LAG
from .findings import IN_WINDOWS, Finding
from .remedies import Remedy
from .statistics import block_means, shifting_means

LAGS = 8
NEAR, FAR = (0.03, 4.5), (0.05, 5.5)
"""The least correlation that is reported, in size and in standard errors: at the first LAGS lags,
and as the largest of thousands beyond. 0.05 is a ripple of a tenth in the spectrum."""
FACTOR = 1.5
"""By which the power in a band, or over a time, must be off to be reported."""
LEAST_SKEW = 0.5
"""Under a D2 that varies, an exposure or a linearised filter leaves a fraction of this."""
POOLED = 16
LINE_SAMPLES = 2**18
"""Enough for such a correlation at any lag, and for a line with a trifle of the variance."""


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
        "jumps bias θ and D2; if they are faults, set them to NaN."
    )
    find = Remedy("The residuals of {} show where they are.", function="fit.states")
    return [Finding("outliers", message, (find,))]


def _skewed(residuals: np.ndarray) -> list[Finding]:
    """Whether the largest have one sign, by three to one. Heavy tails leave the signs fair."""
    if abs(np.mean(residuals**3)) < LEAST_SKEW * np.mean(residuals**2) ** 1.5:
        return []
    signs = np.sign(residuals[np.argsort(-np.abs(residuals))[: len(residuals) // 10]])
    count = max(12, len(residuals) // 1000)
    while count <= len(signs):
        up = int(np.sum(signs[:count] > 0))
        if (most := max(up, count - up)) > 0.75 * count and bdtrc(most - 1, count, 0.5) < 3e-4:
            message = (
                f"Of the {count:,} largest shocks, {most:,} go {'up' if most == up else 'down'}. "
                "The model's go both ways alike, so its simulations, density, barriers and "
                "passage times do not hold, and D1 may have taken up the jumps' mean."
            )
            return [Finding("skewed", message)]
        count += count // 2
    return []


def _changing(residuals: np.ndarray, errors: np.ndarray) -> list[Finding]:
    """The `errors` still have any strength that wanders. It counts if it outlasts a block."""
    power = shifting_means(errors**2)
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
        "different conditions."
    )
    return [Finding("non-stationary", message, (IN_WINDOWS,))]


def _errors_off(ratio: Any, freedom: Any) -> Any:
    """Of a χ² variable over its `freedom`, which Wilson and Hilferty's cube root makes normal."""
    return np.abs(np.cbrt(ratio) - 1 + 2 / (9 * freedom)) / np.sqrt(2 / (9 * freedom))


def _power_ratios(residuals: np.ndarray) -> dict[int, float]:
    """The variance of sums over 4, 16, … steps against that of white noise, where they differ."""
    ratios, means, length = {}, residuals, 1
    while len(means) >= 4 * 12:
        means, length = block_means(means, len(means) // 4), 4 * length
        ratio, freedom = length * means.var(ddof=1), len(means) - 1
        if _errors_off(ratio, freedom) > 4:
            ratios[length] = float(ratio)
    return ratios


def _at_a_lag(residuals: np.ndarray, lags: Iterable[int]) -> str | None:
    """A wandering strength makes chance correlations larger, so each has its own error."""
    seen = {}
    for lag in lags:
        products, (least, errors) = residuals[lag:] * residuals[:-lag], NEAR if lag <= LAGS else FAR
        mean, error = products.mean(), np.sqrt(np.mean(products**2) / len(products))
        if abs(mean) > max(least, errors * error):
            seen[abs(mean)] = f"The residuals are correlated ({mean:+.2f} at lag {lag})"
    return seen[max(seen)] if seen else None


def _without_lines(
    residuals: np.ndarray, dt: float, unit: str | None
) -> tuple[np.ndarray, list[Finding]]:
    """A line has several times the power of the frequencies around it; an echo gives at most twice.

    Lines wander a little, so the power is averaged over POOLED frequencies. Each mean is held
    against the median of as many on either side.
    """
    residuals = residuals[: fft.prev_fast_len(min(len(residuals), LINE_SAMPLES), real=True)]
    waves = fft.rfft(residuals)
    power = np.abs(waves) ** 2
    narrow = np.pad(power, (0, -len(power) % POOLED), "reflect").reshape(-1, POOLED).mean(axis=1)
    around = np.median(sliding_window_view(np.pad(narrow, POOLED, "reflect"), 2 * POOLED + 1), 1)
    is_line = (narrow > 3.5 * around) & (np.arange(len(narrow)) > POOLED)
    is_cut = (np.convolve(is_line, np.ones(5))[2:-2] > 0) & (narrow > around)  # with the flanks
    shares = np.repeat(is_cut * (1 - around / np.maximum(narrow, 1e-300)), POOLED)[: len(power)]
    if not shares.any():
        return residuals, []
    clear = fft.irfft(waves * np.sqrt(1 - shares), len(residuals))
    share = shares @ power / power.sum()
    if share < 0.01:
        return clear, []
    spans = np.flatnonzero(np.diff(shares > 0.5, prepend=False, append=False)).reshape(-1, 2)
    peaks = [
        low + power[low:high].argmax()
        for low, high in sorted(spans, key=lambda s: -power[s[0] : s[1]].sum())
    ]
    periods = dict.fromkeys(duration(len(residuals) * dt / k, unit, 3) for k in peaks)
    message = (
        f"The spectrum has sharp lines, at the period(s) {', '.join(list(periods)[:5])}, with "
        f"{share:.0%} of the residuals' variance. They are cycles of the system or of its sensor, "
        "which no noise can make. The fit takes their power for noise."
    )
    return clear, [Finding("sharp-lines", message)]


def _in_an_echo(residuals: np.ndarray, clear: np.ndarray) -> str | None:
    """It must show both with the lines and `clear` of them."""
    acf = fft.irfft(np.abs(fft.rfft(clear)) ** 2)[LAGS + 1 : min(LONGEST_LAG, len(clear) // 4)]
    lags = (lag for lag in LAGS + 1 + np.argsort(-np.abs(acf))[:3] if _at_a_lag(clear, [lag]))
    return _at_a_lag(residuals, lags)


def _in_a_band(
    residuals: np.ndarray, clear: np.ndarray, dt: float, slowest: float, unit: str | None
) -> str | None:
    """A band that is right with its lines, or `clear` of them, is right.

    Periods beyond the `slowest` show in the series' own autocorrelation, and are judged there.
    """
    omega, ratios, counts = periodogram_of(clear).pooled(4)
    if not np.shares_memory(clear, residuals):
        ratios = np.clip(1, ratios, periodogram_of(residuals[: len(clear)]).pooled(4).ratios)
    wandering = max(np.mean((residuals[LAGS:] * residuals[:-LAGS]) ** 2), 1)
    errors = _errors_off(ratios, counts) / np.sqrt(wandering)
    periods = 2 * np.pi * dt / omega
    errors = np.where(((ratios > FACTOR) | (ratios < 1 / FACTOR)) & (periods < slowest), errors, 0)
    if errors[band := errors.argmax()] < 4.5:
        return None
    where = f"At periods near {duration(periods[band], unit, 3)}"
    return f"{where} the noise has {ratios[band]:.2f} times the model's power"


def _correlated(seen: str) -> Finding:
    message = (
        f"{seen}: the series has structure that this model lacks, such as an echo, a sensor's "
        "filter or a further time scale. A wrong noise biases D1 and D2 beyond their bands, so do "
        "not trust them, and read θ as an effective value."
    )
    return Finding("correlated-residuals", message)


def _symptoms(
    residuals: np.ndarray, dt: float, memory_time: float, unit: str | None
) -> dict[str, Finding]:
    """Each way in which they are not white."""
    residuals = residuals / np.sqrt(np.mean(residuals**2))
    found, ratios, sums = {}, _power_ratios(residuals), None
    slow = {n: ratio for n, ratio in ratios.items() if n >= max(16, memory_time / dt / 2)}
    if max(slow.values(), default=0) > FACTOR:
        length = max(slow, key=lambda n: slow[n])
        message = (
            f"Over times of {duration(length * dt, unit, 3)} the series wanders "
            f"{np.sqrt(slow[length]):.1f} times "
            "as much as the model does, so its autocorrelation outlasts the model's. Trust the fit "
            "on shorter times only, or remove the slow part and fit again."
        )
        found["slow"] = Finding("long-memory", message)
    elif ratios:
        length = max(ratios, key=lambda n: abs(np.log(ratios[n])))
        if not 1 / FACTOR < ratios[length] < FACTOR:
            sums = (
                f"Sums of {length} residuals have {ratios[length]:.2f} times the expected variance"
            )
    clear, lines = _without_lines(residuals, dt, unit)
    seen = {
        "lag": _at_a_lag(residuals, range(1, LAGS + 1)),
        "echo": _in_an_echo(residuals, clear),
        "band": _in_a_band(residuals, clear, dt, 2 * memory_time, unit),
        "sums": sums,
    }
    found |= dict(zip(["lines"], lines, strict=False))
    return found | {name: _correlated(text) for name, text in seen.items() if text}


def short_range_findings(residuals: np.ndarray) -> list[Finding]:
    """Of many records end to end. Each has a fit of its own, which takes up any slow part."""
    residuals = residuals[~(wild := _wild(residuals))]
    seen = _at_a_lag(residuals / np.sqrt(np.mean(residuals**2)), range(1, LAGS + 1))
    message = (
        f"{wild.sum():,} sample(s) lie far beyond the noise. If they are faults, set them to NaN."
    )
    findings = [Finding("outliers", message)] if wild.any() else []
    return findings + ([_correlated(seen)] if seen else [])


def residual_findings(
    residuals: np.ndarray,
    values: np.ndarray,
    dt: float,
    memory_time: float,
    errors: np.ndarray | None = None,
    unit: str | None = None,
) -> list[Finding]:
    """`residuals` hold no NaN, and `values` are the samples that they belong to.

    `errors` are what the residuals were before heavy shocks made them normal. A wrong spectrum
    shows in both. The ranks alone are correlated if quiet stretches are smoother than loud ones.
    """
    wild = _wild(residuals)
    findings = _skewed(residuals if errors is None else errors) + _outliers(residuals, values, wild)
    if wild.any():
        clear = np.convolve(wild, np.ones(2 * LAGS + 1), "same") == 0
        residuals, errors = residuals[clear], None if errors is None else errors[clear]
    if len(residuals) < 4 * LAGS or not residuals.any():
        return findings
    residuals = residuals / np.sqrt(np.mean(residuals**2))
    findings += heavy_tails(float(np.mean((residuals**2) ** 2)), len(residuals))
    findings += _changing(residuals, residuals if errors is None else errors)
    symptoms = _symptoms(residuals, dt, memory_time, unit)
    shared = (
        _symptoms(errors, dt, memory_time, unit) if symptoms and errors is not None else symptoms
    )
    firsts: dict[str, Finding] = {}
    for name, finding in symptoms.items():
        if name in shared:
            firsts.setdefault(finding.code, finding)
    return [*findings, *firsts.values()]
