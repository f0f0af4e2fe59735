"""From the minima of a likelihood to a `Fit`, with its errors and findings."""

from typing import Any

import numpy as np

from .._checks import of_fit
from .._checks.finding import Finding
from .._costs.objective import scales_of
from .._data.series import Series
from .._model.splines import NOISE, THETA, spline_curves, unflatten
from .._moments.moments import Moments
from .._result.fit import Alternative, Fit
from .._result.source import Source
from .._result.uncertainty import ProfileUncertainty, Ridge, normal_quantile
from .._solve.lbfgs import Status
from .basins import COARSE_RATE, TIE, Basin, Stage, rate
from .errors import bias_allowance, covariance_of, ridge_of, sandwich_of
from .verdict import bend_kurtosis, judge


def _sampling_findings(stage: Stage, best: Basin, span: float, kalman: str) -> list[Finding]:
    findings, terms, noise = [], stage.problem.terms, abs(best.point[NOISE])
    if noise:
        share = noise / np.sqrt(scales_of(terms).variance)
        findings.append(of_fit.measurement_noise(noise * span, share, kalman))
    if stage.scheme == "continuous" and rate(best.point, terms) > COARSE_RATE:
        findings.append(of_fit.coarse_sampling(rate(best.point, terms), kalman))
    return findings


def assess(
    found: Stage,
    stage: Stage,
    kalman: str,
    moments: Moments,
    samples: Series | None,
    source: Source,
    options: dict[str, Any],
) -> Fit:
    """The fit of `stage`, the last that held. `kalman` is "used", "skipped" or "failed"."""
    grid, dt, problem = moments.grid, float(moments.dt), stage.problem
    bounded = options["bounds"] is not None or np.ndim(options["bins"]) > 0
    best, rivals, misfits, holds = judge(found, stage, moments, samples, bounded)

    def theta_of(basin: Basin) -> float:
        return float(np.exp(basin.point[THETA]) * dt)

    def ridge(basin: Basin) -> Ridge:
        covariance = sandwich = covariance_of(basin.curvature * problem.count, stage.fits_noise)
        if not holds and samples is None:
            sandwich = covariance * (bend_kurtosis(moments) - 1) / 2
        elif not holds:
            sandwich = sandwich_of(basin, problem, covariance)
        trapezoid = stage is found and stage.scheme == "continuous"
        sandwich = sandwich + bias_allowance(basin, problem, covariance, trapezoid)
        return ridge_of(basin, problem, stage.fits_noise, covariance, sandwich)

    ridges = tuple(map(ridge, [best, *(r.basin for r in rivals if r.trusted and r.close)]))
    low, high = ProfileUncertainty(grid, dt, ridges[:1]).theta_interval(normal_quantile(0.95))
    curves = spline_curves(grid, unflatten(best.point), dt)
    centres = (source.edges[1:] + source.edges[:-1]) / 2
    typical = np.average(curves.diffusion(centres), weights=source.counts)

    findings = [of_fit.not_converged()] if best.status != Status.CONVERGED else []
    findings += (white := of_fit.white_noise(theta_of(best), low, dt, typical))
    for rival in rivals:
        if rival.trusted and rival.close:
            findings.append(of_fit.mirror(theta_of(rival.basin), rival.gap))
        # White noise always has a mirror image, which is worth a word only if it fits better.
        elif not rival.trusted and rival.gap < (-TIE if white else TIE):
            findings.append(of_fit.unresolved_mirror(theta_of(rival.basin), rival.gap))
    findings += _sampling_findings(stage, best, grid.span, kalman) + misfits
    findings += of_fit.coarse_grid(moments.histogram[0, ..., 0].sum(axis=1))
    findings += [] if white else of_fit.vague_theta(low, high)
    findings += [of_fit.kalman_failed()] if kalman == "failed" else []
    return Fit(
        method="likelihood",
        scheme=stage.scheme,
        theta=theta_of(best),
        noise_sd=float(abs(best.point[NOISE]) * grid.span),
        dt=dt,
        alternatives=tuple(Alternative(theta_of(rival.basin), rival.gap) for rival in rivals),
        findings=of_fit.merged(findings),
        source=source,
        options=options,
        details={
            "knots": np.array(moments.knots),
            "smoothing": np.array(best.weights),
            "kalman_samples": int(problem.count) if kalman == "used" else 0,
        },
        _curves=curves,
        _uncertainty=ProfileUncertainty(grid, dt, ridges),
    )
