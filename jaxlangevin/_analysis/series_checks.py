"""Findings that rest on the series alone, whichever method was fitted."""

from typing import NamedTuple

import numpy as np

from .._base.units import duration
from .._series.chunks import Samples
from .._series.faults import Faults, Repairs, clear_of_clipping
from .._series.spacing import simplest
from .._series.views import excerpt, in_one_array, thinned, tied_share
from .findings import IN_WINDOWS, Finding, few_samples, out_of_range
from .remedies import Remedy
from .statistics import autocorrelation, shifting_means

ACF_SAMPLES = 2**17
FEWEST_MEMORIES = 50


class Memory(NamedTuple):
    """The ACF out to many times its first fall, at lags `step` apart."""

    step: float
    acf: np.ndarray
    error: np.ndarray  # Bartlett's standard error, for lags past the first fall
    time: float  # where the ACF first falls below 1/e


def measure_memory(series: Samples) -> Memory:
    """From a bounded number of samples, thinned further for as long as the ACF has not fallen."""
    stride = 1
    while True:
        part = excerpt(thinned(series, stride), ACF_SAMPLES, parts=4)
        lags = max(min(1024, part.samples // part.tracks // 2, part.samples // 4), 2)
        acf, pairs = autocorrelation(part, lags)
        fallen = np.flatnonzero(acf < np.exp(-1))
        first = int(fallen[0]) if len(fallen) else lags
        if 16 * first <= lags or lags < 1024:
            break
        stride *= 4
    spread = 2 * np.nansum(acf[: 3 * first + 1] ** 2) - 1
    return Memory(part.dt, acf, np.sqrt(spread / np.maximum(pairs, 1)), first * part.dt)


def _oscillation(memory: Memory, ringing: float, unit: str | None) -> list[Finding]:
    """After the time `ringing`, the model's ACF neither dips below zero nor climbs again."""
    known = np.flatnonzero(np.isfinite(memory.acf))
    known = known[known * memory.step >= ringing]
    acf, error = memory.acf[known], memory.error[known]
    dip = np.where(acf < -np.maximum(0.05, 4.5 * error), -acf, 0)
    climb = acf - np.minimum.accumulate(acf)
    climb = np.where(climb > np.maximum(0.1, 8 * error), climb, 0)
    if not dip.any() and not climb.any():
        return []
    at, verb, period = dip.argmax(), "falls", None
    if climb.any():  # to its first peak that is about as high as any
        tops = np.flatnonzero(climb > 0.8 * climb.max())
        first = np.split(tops, np.flatnonzero(np.diff(tops) > tops[0] / 4) + 1)[0]
        at, verb = first[acf[first].argmax()], "climbs again"
        lag = known[at] * memory.step
        period = float(simplest(lag, memory.step + lag / 200))
    message = (
        f"The autocorrelation {verb} to {acf[at]:.2f} at lag "
        f"{duration(known[at] * memory.step, unit, 5)}, which this model cannot do. The system "
        "may have inertia."
    )
    cycle = Remedy("If a cycle drives it, give the exact period, as in {}.", "cycle", period)
    return [Finding("oscillation", message, (cycle,))]


def series_findings(
    series: Samples,
    memory: Memory,
    samples: int,
    ringing: float = 0.0,
    level: Samples | None = None,
    has_splines: bool = True,
) -> list[Finding]:
    """`series` is in memory, and may be an excerpt of one with `samples` samples.

    `ringing` is the time within which the model's oscillators die away. If the model lets the
    mean move, `level` is what should stay put.
    """
    findings = _oscillation(memory, ringing, series.time_unit)
    values = in_one_array(level or series)
    values, stuck = values[~np.isnan(values)], tied_share(series)
    if stuck > 0.5:
        message = (
            f"{stuck:.0%} of the samples equal the one before: the series is rounded more coarsely "
            "than it moves, or is held between readings."
        )
        thin = Remedy("Fit it with a larger {}.", "stride")
        findings.append(Finding("rounded", message, (thin,)))
    means = shifting_means(values)
    if means is not None and means.std() > 0.65 * values.std():
        message = (
            f"The mean moves from {means.min():.4g} to {means.max():.4g} between eighths of the "
            "record, so one fixed model may not describe it. Detrend it."
        )
        findings.append(Finding("non-stationary", message, (IN_WINDOWS,)))
    memories = samples * series.dt / memory.time
    if memories < FEWEST_MEMORIES and series.tracks < FEWEST_MEMORIES:
        message = (
            f"The record lasts only about {memories:.0f} correlation times. "
            "The drift and θ are poorly determined, and may be biased; fit a longer record."
        )
        findings.append(Finding("few-data", message))
    return findings + few_samples(samples) if has_splines else findings


def _saturated(faults: Faults, samples: Samples, is_mended: bool) -> Finding:
    x = in_one_array(samples)
    levels = [level for level in (faults.low, faults.high) if np.isfinite(level)]
    share = np.isin(x, levels).sum() / samples.samples
    done = "They were treated as gaps, which still bends" if is_mended else "That bends"
    message = (
        f"{share:.1%} of the samples lie exactly at {' or '.join(f'{v:.6g}' for v in levels)}, as "
        f"those of a clipped sensor do. {done} D1 and D2 near there, and moves θ. The curves "
        "say nothing beyond the clipping."
    )
    avoid = Remedy("Fit with {} to avoid it.", "bounds", clear_of_clipping(faults, samples))
    return Finding("saturated", message, (avoid,))


def _jumps(count: int, is_mended: bool) -> Finding:
    done = "The record was cut there, so the curves are those between the jumps."
    if not is_mended:
        done = "They were left in, and bias the curves."
    message = (
        f"In {count:,} place(s) the series jumps within one step, far beyond any tail of its "
        "noise, as when a tracker swaps two particles, a sensor is reset, or the system has jumps "
        f"of its own. {done} The equation has no such jumps, so it gives no barrier or passage "
        "time, and any further state may be their work."
    )
    return Finding("jumps", message)


def fault_findings(faults: Faults, repairs: Repairs | None, samples: Samples) -> list[Finding]:
    """`samples` still have their faults."""
    findings = []
    if faults.is_clipped:
        findings.append(_saturated(faults, samples, repairs is not None))
    if faults.lasting:
        findings.append(_jumps(faults.lasting, repairs is not None))
    if repairs and repairs.far:
        findings.append(out_of_range(repairs.far))
    if repairs and repairs.places:
        message = (
            f"In {repairs.places:,} place(s) the series jumps far out and back, or stalls, as a "
            f"faulty sensor does. The {repairs.samples:,} value(s) there were treated as gaps."
        )
        keep = Remedy("If the spikes or stalls are real, {} keeps them.", "shocks", "normal")
        findings.append(Finding("outliers", message, (keep,), handled=True))
    return findings
