"""The classical direct estimate of dX = D1 dt + sqrt(D2) dW (Itô)."""

from typing import Any

import numpy as np

from .._checks import of_bins, of_fit
from .._checks.finding import Finding
from .._data.series import Series
from .._data.stream import excerpt
from .._errors import InputError, whole
from .._model.binned import BinnedCurves
from .._moments.bins import FEWEST_BINS, FEWEST_IN_BIN, choose_edges, require_bins
from .._moments.compute import EXCERPT
from .._moments.increments import Increments, increments
from .._result.binned import MarkovUncertainty, binned_source
from .._result.fit import Fit

OPTIONS = {"spacing": "width", "steps": 1}
MOST_STEPS = 10
COARSE_RATES = (0.05, 0.4)
"""|D1′| times the longest increment's time at which D2 is about 5% off: without and with
extrapolation."""


def _estimate(found: Increments, dt: float, steps: int) -> MarkovUncertainty:
    """⟨Δ⟩/t and (⟨Δ²⟩ − ⟨Δ⟩²)/t at t = dt … steps · dt, and their polynomial's value at t = 0.

    The polynomial is a constant for one step, a line for two and a parabola for more.
    """
    most, lags = found.means.shape[1] // 2, np.arange(1.0, steps + 1)
    weights = np.linalg.pinv(np.vander(lags, min(steps, 3), increasing=True))[0] / (lags * dt)
    weights = np.tile(np.pad(weights, (0, most - steps)), (len(found.counts), 1))
    first, second = found.means[:, :most], found.means[:, most:]
    gradients = np.hstack([weights, 0 * weights]), np.hstack([-2 * first * weights, weights])
    variances = (np.einsum("bi,bij,bj->b", g, found.covariance, g) for g in gradients)
    drift_errors, diffusion_errors = (np.sqrt(np.maximum(v, 0)) for v in variances)
    drifts, diffusions = ((weights * part).sum(axis=1) for part in (first, second - first**2))
    return MarkovUncertainty(found.centres, drifts, drift_errors, diffusions, diffusion_errors)


def _curves(values: MarkovUncertainty, used: np.ndarray) -> BinnedCurves:
    parts = (values.centres, values.drifts, values.diffusions)
    centres, drifts, diffusions = (part[used] for part in parts)
    return BinnedCurves(centres, drifts, diffusions, np.empty((2, 0)))


def _coarse(
    one: MarkovUncertainty, used: np.ndarray, counts: np.ndarray, dt: float, steps: int
) -> list[Finding]:
    """The rate is the root mean square of D1′, less the share that the bins' errors add to it."""
    centres, drifts, errors, counts = (a[used] for a in (*one[:3], counts))
    squares = (np.diff(drifts) ** 2 - errors[1:] ** 2 - errors[:-1] ** 2) / np.diff(centres) ** 2
    weights = np.minimum(counts[1:], counts[:-1])
    rate = dt * steps * np.sqrt(max(np.average(squares, weights=weights), 0))
    if rate <= COARSE_RATES[steps > 1]:
        return []
    cure = "Use fewer `steps`" if steps > 1 else "Extrapolate with steps=3"
    message = (
        f"The drift changes within the {'longest increment' if steps > 1 else 'step'} (|D1′|·t is "
        f"{rate:.2g}), which biases D1 and D2 beyond their bands. {cure}, or sample faster."
    )
    return [Finding("coarse-sampling", message)]


def fit_markov(series: Series, options: dict[str, Any], progress: bool | None) -> Fit:
    steps, dt = whole("steps", options["steps"], 1, MOST_STEPS), series.dt
    if options["scheme"] != "auto":
        raise InputError('method="markov" takes no `scheme`; `steps` extrapolates to a step of 0')
    edges = choose_edges(series, options["bins"], options["bounds"], options["spacing"])
    found = increments(edges, steps, series, progress)
    one, values = _estimate(found, dt, 1), _estimate(found, dt, steps)
    used = (found.counts >= FEWEST_IN_BIN) & (one.diffusions > 1e-9 * one.drifts**2 * dt)
    require_bins(used, edges, f"samples that {steps} more follow")
    if (used := used & (values.diffusions > 0)).sum() < FEWEST_BINS:
        raise InputError(
            "D2 extrapolates to zero or less, as it does when the noise is not white; "
            "use the default method"
        )
    curves = _curves(values, used)
    uncertainty = MarkovUncertainty(*(part[used] for part in values))

    samples = excerpt(series, EXCERPT, parts=8)
    findings = of_bins.sample_findings(_curves(one, used), 0.0, samples, series.samples)
    findings += _coarse(one, used, found.counts, dt, steps)
    findings += of_bins.escaping(curves) + of_bins.sparse_bins(used, found.histogram)
    details = {
        "used": used,
        "centres": curves.centres,
        "drift_errors": uncertainty.drift_errors,
        "diffusion_errors": uncertainty.diffusion_errors,
    }
    notes = of_bins.left_out(used, curves)
    return Fit(
        "markov",
        "euler" if steps == 1 else "continuous",
        0.0,
        0.0,
        dt,
        (),
        of_fit.merged(findings),
        binned_source(series, edges, found.histogram, series.samples, notes),
        options,
        details,
        curves,
        uncertainty,
    )
