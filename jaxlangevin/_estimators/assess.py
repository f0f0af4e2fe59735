"""From the minima of a likelihood to a `Fit`: the choice, its errors and its findings."""

from typing import Any

import numpy as np

from .._checks import of_fit
from .._checks.finding import Finding
from .._checks.of_residuals import heavy_tails, residual_findings
from .._checks.of_series import measure_memory, series_findings
from .._costs.objective import scales_of
from .._data.series import Series
from .._data.stream import joined
from .._model.splines import NOISE, THETA, spline_curves, unflatten
from .._moments.moments import Moments
from .._result.fit import Alternative, Fit
from .._result.source import Source
from .._result.uncertainty import ProfileUncertainty, normal_quantile
from .._solve.lbfgs import Status
from .basins import TIE, Basin, choose, rate, trusted
from .errors import covariance_of, ridge_of, sandwich_of, theta_widening
from .refine import COARSE_RATE, Refined
from .survey import Survey


def _bend_kurtosis(moments: Moments) -> float:
    """The kurtosis of the second difference within a cell: all that the moments know of tails."""
    count, _, squares, fourths = moments.histogram[1].sum(axis=1).T
    used = (count > 30) & (squares > 0)
    if not used.any():
        return 3.0
    return float(np.average((fourths * count)[used] / squares[used] ** 2, weights=count[used]))


def _misfits(
    stage: Survey | Refined, best: Basin, moments: Moments, samples: Series | None, bounded: bool
) -> list[Finding]:
    """The ways in which the data depart from the model."""
    if samples is None:
        return heavy_tails(_bend_kurtosis(moments), float(moments.count))
    memory = measure_memory(samples)
    findings = series_findings(samples, memory, int(moments.samples))
    low, high = moments.knots[0] - moments.grid.span, moments.knots[-1] + moments.grid.span
    if not bounded and (samples.low < low or samples.high > high):
        far = sum(np.count_nonzero((part < low) | (part > high)) for part in joined(samples))
        findings.append(of_fit.out_of_range(int(far)))
    residuals, values = stage.problem.residuals(best.point)
    findings += residual_findings(residuals, values, samples.dt, memory.time)
    if samples.samples < moments.samples:
        # Spikes outside the excerpt have still entered the moments.
        findings += heavy_tails(_bend_kurtosis(moments) - 1, float(moments.count))
    return findings


def _alternatives(found: Survey, stage: Survey | Refined, best: Basin, dt: float) -> list[Any]:
    """(alternative, basin) pairs. A minimum that was not trusted keeps its gap in the moments."""
    kept = trusted(found.basins, found.problem)
    others = stage.basins if stage is not found else kept
    pairs = [(b, best.evidence - b.evidence, True) for b in others if b is not best]
    reference = choose(kept).evidence
    pairs += [
        (b, reference - b.evidence, False) for b in found.basins if not any(b is k for k in kept)
    ]
    listed = [
        (Alternative(float(np.exp(b.point[THETA]) * dt), float(gap)), b if ok else None)
        for b, gap, ok in pairs
    ]
    return sorted(listed, key=lambda pair: pair[0].gap)


def assess(
    found: Survey,
    refined: Refined | None,
    moments: Moments,
    samples: Series | None,
    source: Source,
    options: dict[str, Any],
) -> Fit:
    """The fit of the last stage that ran."""
    stage, grid, dt = refined or found, moments.grid, float(moments.dt)
    problem = stage.problem
    best = choose(refined.basins if refined else trusted(found.basins, problem))
    bounded = options["bounds"] is not None or np.ndim(options["bins"]) > 0
    misfits = _misfits(stage, best, moments, samples, bounded)

    def errors(basin: Basin) -> tuple[np.ndarray, np.ndarray]:
        covariance = covariance_of(basin, problem, stage.fits_noise)
        if all(finding.code == "few-data" for finding in misfits):
            return covariance, covariance
        if samples is None:
            return covariance, covariance * (_bend_kurtosis(moments) - 1) / 2
        return covariance, sandwich_of(basin, problem, covariance)

    ridges = [ridge_of(best, problem, stage.fits_noise, *errors(best))]
    low, high = ProfileUncertainty(grid, dt, tuple(ridges)).theta_interval(normal_quantile(0.95))
    theta, noise_sd = (
        float(np.exp(best.point[THETA]) * dt),
        float(abs(best.point[NOISE]) * grid.span),
    )
    curves = spline_curves(grid, unflatten(best.point), dt)
    centres = (source.edges[1:] + source.edges[:-1]) / 2
    typical = np.average(curves.diffusion(centres), weights=source.counts)

    findings = [of_fit.not_converged()] if best.status != Status.CONVERGED else []
    findings += (white := of_fit.white_noise(theta, low, dt, typical))
    tie = TIE * theta_widening(ridges[0].covariance, ridges[0].sandwich) ** 2
    alternatives = _alternatives(found, stage, best, dt)
    for other, basin in alternatives:
        if basin is not None and other.gap < tie:
            findings.append(of_fit.mirror(*other))
            ridges.append(ridge_of(basin, problem, stage.fits_noise, *errors(basin)))
        elif basin is None and other.gap < -tie:
            findings.append(of_fit.unresolved_mirror(*other))
    if noise_sd:
        share = abs(best.point[NOISE]) / np.sqrt(scales_of(found.problem.terms).variance)
        findings.append(of_fit.measurement_noise(noise_sd, share, refined is not None))
    relaxation = rate(best.point, problem.terms)
    if stage.scheme == "continuous" and relaxation > COARSE_RATE:
        findings.append(of_fit.coarse_sampling(relaxation, refined is not None))
    findings += misfits + ([] if white else of_fit.vague_theta(low, high))
    if samples is None:
        findings += of_fit.few_samples(int(moments.samples))

    details = {
        "knots": np.array(moments.knots),
        "smoothing": np.array(best.weights),
        "kalman_samples": int(refined.problem.count) if refined else 0,
    }
    return Fit(
        "likelihood",
        stage.scheme,
        theta,
        noise_sd,
        dt,
        tuple(other for other, _ in alternatives),
        of_fit.merged(findings),
        source,
        options,
        details,
        curves,
        ProfileUncertainty(grid, dt, tuple(ridges)),
    )
