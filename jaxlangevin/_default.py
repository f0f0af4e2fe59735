"""The default method: its options, the estimator, and the findings that describe the result."""

from typing import Any

import numpy as np

from ._analysis.findings import (
    Finding,
    coarse_grid,
    coarse_sampling,
    few_samples,
    kalman_failed,
    measurement_noise,
    merged,
    mirror,
    not_converged,
    out_of_range,
    unresolved_mirror,
    vague_theta,
    white_noise,
)
from ._analysis.residual_checks import heavy_tails, residual_findings
from ._analysis.series_checks import measure_memory, series_findings
from ._base.errors import InputError, interval, one_of, positive
from ._costs.kalman import COARSE_RATE
from ._estimate.comparison import LIKELIER, least_gap
from ._estimate.estimator import FEWEST_WINDOWS, Estimate, estimate
from ._estimate.kalman_problem import KalmanProblem
from ._estimate.search import Choices
from ._estimate.uncertainty import normal_quantile
from ._model.equation import SCHEMES
from ._moments.compute import moments_on
from ._moments.knots import choose_basis
from ._moments.moments import NODES, WINDOW, Moments, bend_kurtosis
from ._result import Alternative, Fit, source_of
from ._series.chunks import Samples
from ._series.views import excerpt, require_variation, within

LIKELIHOOD_OPTIONS = {"noise": None, "smoothing": None, "theta_start": None, "kalman": None}


def _read_choices(options: dict[str, Any]) -> Choices:
    one_of("scheme", options["scheme"], ("auto", *SCHEMES))
    noise, smoothing, start = options["noise"], options["smoothing"], options["theta_start"]
    if noise is not None:
        is_flag = isinstance(noise, bool | np.bool_) or (np.ndim(noise) == 0 and noise == 0)
        noise = bool(noise) if is_flag else positive("noise", noise)
    if smoothing is not None:
        pair = smoothing if np.shape(smoothing) == (2,) else (smoothing, smoothing)
        smoothing = np.array([0.0 if np.all(s == 0) else positive("smoothing", s) for s in pair])
    scheme = None if options["scheme"] == "auto" else options["scheme"]
    start = None if start is None else positive("theta_start", start)
    one_of("kalman", kalman := options["kalman"], (None, True, False))
    kalman = None if kalman is None else bool(kalman)
    return Choices(scheme, noise, smoothing, start, kalman, options["seed"])


def _require_length(series: Samples) -> None:
    if series.samples < FEWEST_WINDOWS + WINDOW - 1:
        raise InputError(
            f"the series is too short: it has {series.samples:,} valid sample(s), "
            f"and a fit needs at least {FEWEST_WINDOWS + WINDOW - 1}"
        )


def _occupied(series: Samples, bounds: Any) -> tuple[float, float] | None:
    """`bounds` less any part beyond the data, where cells would be wasted."""
    if bounds is None:
        return None
    (low, high), margin = interval("bounds", bounds), 1e-3 * (series.high - series.low)
    narrowed = max(low, series.low - margin), min(high, series.high + margin)
    return narrowed if narrowed[0] < narrowed[1] else (low, high)


def _theta_findings(found: Estimate) -> tuple[list[Finding], list[Finding]]:
    """About which θ holds, and about how well it is known."""
    best, dt, occupancy = found.best, float(found.moments.dt), found.best.problem.occupancy
    own = found.uncertainty._replace(ridges=found.uncertainty.ridges[:1])
    low, high = own.theta_interval(normal_quantile(0.95))
    basis = occupancy.basis
    x = basis.knots[0] + basis.span * occupancy.u @ basis.sites
    typical = occupancy.weights @ best.parts.splines.curves(basis, dt).diffusion(x)
    white = white_noise(best.steps * dt, low, dt, typical)
    findings = [*white]
    for rival in found.rivals:
        if rival.is_open:
            findings.append(mirror(rival.basin.steps * dt, rival.gap))
        # White noise always has a mirror image, which is worth a word only if it fits better.
        elif not rival.trusted and rival.gap < (-1 if white else 1) * least_gap(LIKELIER):
            findings.append(unresolved_mirror(rival.basin.steps * dt, rival.gap))
    return findings, [] if white else vague_theta(low, high)


def _sampling_findings(found: Estimate) -> list[Finding]:
    best, findings = found.best, []
    if sd := abs(best.parts.sensor.sd):
        share = sd / np.sqrt(best.problem.occupancy.variance())
        findings.append(measurement_noise(sd * found.moments.grid.span, share, found.kalman))
    if best.problem.scheme == "continuous" and best.rate > COARSE_RATE:
        findings.append(coarse_sampling(best.rate, found.kalman))
    return findings + coarse_grid(found.moments.histogram[0, ..., 0].sum(axis=1))


def _data_findings(found: Estimate, bounded: bool) -> list[Finding]:
    """The ways in which the data depart from the fit."""
    moments, samples, pointwise = found.moments, found.samples, found.best.pointwise
    total, tails = int(moments.samples), heavy_tails(bend_kurtosis(moments), float(moments.count))
    if samples is None or pointwise is None:
        return tails + few_samples(total)
    findings, is_excerpt = [], samples.samples < total
    low, high = moments.knots[0] - moments.grid.span, moments.knots[-1] + moments.grid.span
    if not bounded and (samples.low < low or samples.high > high):
        # They were gaps to the fit, and one of them would swamp every statistic of the series.
        everything, samples = samples, within(samples, low, high)
        findings.append(out_of_range(everything.samples - samples.samples))
    memory = measure_memory(samples)
    findings += series_findings(samples, memory, total)
    findings += residual_findings(pointwise.residuals, pointwise.values, samples.dt, memory.time)
    # Spikes outside an excerpt have entered the moments all the same.
    unseen = is_excerpt and bend_kurtosis(moments) > 5 and "heavy-tails" not in dict(findings)
    return findings + (tails if unseen else [])


def _as_fit(found: Estimate, series: Samples | None, options: dict[str, Any]) -> Fit:
    best, moments, problem = found.best, found.moments, found.best.problem
    dt, counts = float(moments.dt), np.array(moments.histogram[0, ..., 0]).ravel()
    cells = np.arange(len(moments.knots))
    edges = np.interp(np.arange(len(counts) + 1) / NODES, cells, moments.knots)
    bounded = options["bounds"] is not None or np.ndim(options["bins"]) > 0
    findings, (which, vague) = [] if best.converged else [not_converged()], _theta_findings(found)
    findings += which + _sampling_findings(found) + _data_findings(found, bounded) + vague
    findings += [kalman_failed()] if found.kalman == "failed" else []
    details: dict[str, Any] = {
        "knots": np.array(moments.knots),
        "smoothing": np.array(best.weights),
    }
    details["kalman_samples"] = 0
    if isinstance(problem, KalmanProblem):
        details["kalman_samples"] = int(problem.count)
        details["kalman_substeps"], details["kalman_guided"] = problem.stepping
    return Fit(
        method="likelihood",
        scheme=problem.scheme,
        theta=best.steps * dt,
        noise_sd=float(abs(best.parts.sensor.sd) * moments.grid.span),
        dt=dt,
        alternatives=tuple(Alternative(r.basin.steps * dt, float(r.gap)) for r in found.rivals),
        findings=merged(findings),
        source=source_of(series, int(moments.samples), edges, counts),
        options=options,
        details=details,
        _curves=best.parts.splines.curves(moments.grid, dt),
        _uncertainty=found.uncertainty,
    )


def fit_likelihood(data: Samples | Moments, options: dict[str, Any], progress: bool | None) -> Fit:
    choices, is_moments = _read_choices(options), isinstance(data, Moments)
    if choices.scheme == "euler" and choices.noise and (is_moments or choices.kalman is False):
        raise InputError(
            "Euler steps with measurement noise need the Kalman stage, and the samples"
        )
    if isinstance(data, Moments):
        if choices.kalman:
            raise InputError("the Kalman stage needs the samples; pass the series, not its moments")
        return _as_fit(estimate(data, None, choices), None, options)
    _require_length(data)
    require_variation(data)
    samples = excerpt(data)
    basis = choose_basis(samples, options["bins"], _occupied(data, options["bounds"]))
    found = estimate(moments_on(basis, data, progress), samples, choices, progress)
    return _as_fit(found, data, options)
