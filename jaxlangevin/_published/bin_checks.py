"""Findings of the binned methods, and the residuals behind them."""

import numpy as np

from .._analysis.findings import VALIDATE, Finding
from .._analysis.remedies import Remedy
from .._analysis.residual_checks import residual_findings
from .._analysis.series_checks import measure_memory, series_findings
from .._series.chunks import Samples
from .._series.views import in_one_array
from .bins import FEWEST_IN_BIN, BinnedCurves


def theta_from_start(origin: str) -> Finding:
    message = (
        f"The published cost is zero for every θ, so this one comes from {origin}, and D1 "
        "and D2 scale with it. For a θ that the data determine, with an interval, use the default "
        "method."
    )
    return Finding("theta-from-start", message)


def unresolved(theta: float, dt: float, typical_diffusion: float) -> list[Finding]:
    """The ACF of a white-noise process has a Taylor length that gives a θ of 1.5 to 3 steps."""
    if theta >= 3 * dt:
        return []
    message = (
        "θ is under three steps, where this method cannot tell it from white noise. "
        f"Do not report θ or D2; the intensity θ·D2 is about {theta * typical_diffusion:.4g}. "
        "Use the default method."
    )
    markov = Remedy("With {}, that fits the Markov model.", "hidden", "white")
    return [Finding("white-noise", message, (markov,))]


def short_acf(last: float) -> list[Finding]:
    """`last` is the ACF at the longest lag that could be measured."""
    if last <= 0.05:
        return []
    message = (
        f"The ACF is still {last:.2f} where the tracks end, so the correlation length is unknown, "
        "and θ may be wrong by any factor. Use longer tracks, or the default method."
    )
    return [Finding("few-data", message)]


def sparse_bins(used: np.ndarray, histogram: np.ndarray) -> list[Finding]:
    """Bins left out in the far tails are usual; this speaks once they hold 1% of the samples."""
    share = histogram[~used].sum() / histogram.sum()
    if share < 0.01:
        return []
    message = (
        f"{share:.1%} of the samples lie in bins that were left out, where D1 and D2 are only "
        "interpolated or held constant."
    )
    return [Finding("few-data", message, (Remedy("Use fewer {}, or a longer record.", "bins"),))]


def left_out(used: np.ndarray, curves: BinnedCurves) -> tuple[str, ...]:
    """The note that reports the bins that were left out."""
    if used.all():
        return ()
    return (
        f"{(~used).sum()} of {len(used)} bins were left out, for having fewer than "
        f"{FEWEST_IN_BIN} terms or no spread; the estimate reaches from {curves.centres[0]:.4g} "
        f"to {curves.centres[-1]:.4g}",
    )


def escaping(curves: BinnedCurves) -> list[Finding]:
    far = curves.centres[[0, -1]] + np.ptp(curves.centres) * np.array([-10, 10])
    if not (outward := curves.drift(far) * [-1, 1] >= 0).any():
        return []
    message = (
        f"D1 does not point inward beyond x = {curves.centres[[0, -1]][outward][0]:.4g}, "
        "so a simulated path may wander off."
    )
    remedies = (
        Remedy("Set {} where D1 points inward.", "bounds"),
        Remedy("Or use {}.", "spacing", "count"),
    )
    return [Finding("unconfined", message, remedies)]


def poor_match(distances: np.ndarray, chance: float) -> list[Finding]:
    """`distances` are those of the pdf, the increments and the ACF; `chance` is a usual sum."""
    if distances.sum() <= 0.2 + 2 * chance:
        return []
    seen = (
        "differs from the data by {:.2f} in the pdf, {:.2f} in the increments and {:.2f} in the ACF"
    )
    message = (
        f"A series simulated from this fit "
        f"{seen.format(*distances) if np.isfinite(distances).all() else 'diverges'}. "
        "Compare the default method."
    )
    return [Finding("poor-match", message, (VALIDATE,))]


def residuals_of(
    curves: BinnedCurves, theta: float, series: Samples
) -> tuple[np.ndarray, np.ndarray]:
    """χ, or for θ = 0 the standardised increments, and the samples that they lead to.

    They are NaN at gaps, and where they rest on curves beyond the outermost bins.
    """
    x, dt = in_one_array(series), series.dt
    old = np.where((x >= curves.centres[0]) & (x <= curves.centres[-1]), x, np.nan)[:-1]
    y = ((x[1:] - old) / dt - curves.drift(old)) / np.sqrt(curves.diffusion(old))
    if not theta:
        return y * dt**0.5, x[1:]
    return (y[1:] - (1 - dt / theta) * y[:-1]) * (theta / dt) ** 0.5, x[2:]


def _serial(residuals: np.ndarray, theta: float) -> list[Finding]:
    """What it means for each method if neighbouring residuals are correlated."""
    both = ~np.isnan(residuals[1:] + residuals[:-1])
    new, old = residuals[1:][both], residuals[:-1][both]
    if len(new) < 20 or not (new.any() and old.any()):
        return []
    correlation = new @ old / np.sqrt((new @ new) * (old @ old))
    if abs(correlation) < max(0.05 if theta else 0.03, 4.5 / np.sqrt(len(new))):
        return []
    if not theta:
        cause = "the noise has memory" if correlation > 0 else "measurement noise would do this"
        message = (
            f"Successive increments are correlated ({correlation:+.2f}) beyond what the drift "
            f"explains ({cause}), so white noise does not hold, and these D1 and D2 are not the "
            "system's. Use the default method."
        )
        thin = Remedy("Or use a {} at which this finding goes away.", "stride")
        return [Finding("correlated-residuals", message, (thin,))]
    if correlation > 0:
        message = (
            f"Successive χ are correlated ({correlation:+.2f}), so the data are not Euler steps of "
            "this model. Samples of a continuous process give +0.25, and a D2 that is a third too "
            "small. Use the default method."
        )
    else:
        message = (
            f"Successive χ are anticorrelated ({correlation:+.2f}), as measurement noise or "
            "rounding makes them. That inflates D1 and D2, by any factor. Use the default method."
        )
    return [Finding("correlated-residuals", message)]


def sample_findings(
    curves: BinnedCurves, theta: float, samples: Samples, total: int
) -> list[Finding]:
    """All that the samples say against the fit. They may be an excerpt of `total` samples."""
    memory = measure_memory(samples)
    residuals, values = residuals_of(curves, theta, samples)
    findings = _serial(residuals, theta)
    known = ~np.isnan(residuals)
    if known.sum() >= FEWEST_IN_BIN:
        others = residual_findings(residuals[known], values[known], samples.dt, memory.time)
        skipped = ["long-memory"] if findings else []  # it would only restate the correlation
        if theta:
            # The direct method has no intervals to widen, and its own bias correlates χ slightly.
            skipped = ["heavy-tails", "long-memory", "correlated-residuals"]
        findings += [finding for finding in others if finding.code not in skipped]
    return findings + series_findings(samples, memory, total)
