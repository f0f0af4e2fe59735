"""The fit of a formula that holds the time or a forcing, with the profiles of its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._analysis.findings import Finding, merged, not_converged
from .._analysis.formula_checks import formula_findings
from .._analysis.residual_checks import residual_findings
from .._base.arrays import Array
from .._base.errors import InputError
from .._base.trees import pick, stack
from .._costs.scores import Information
from .._estimate.parametric import Errors, errors_of, information_at, mode_by_scoring
from .._model.formulas import CURVES, TIME, Formulas
from .._results.fit import Fit
from .._results.parametric import DrivenFit
from .._series.chunks import Samples
from .._solve.batches import Solution
from .._solve.lbfgs import Status
from .._solve.profile import reaches_of
from .._tuning import OPEN_GAP
from .._uncertainty.hypothesis import QUANTILES, Hypothesis
from .._uncertainty.parameters import bare_hypothesis
from .._uncertainty.variants import spanning
from .parametric import Problem, preferred, problems_of

FURTHEST = 3.0
"""In standard errors, to which a profile is followed. Beyond that level an interval is open."""


def best_of(problem: Problem) -> Solution:
    """The first record's best minimum over all starts. Of starts that end alike, the first."""
    best = Solution(problem.starts[0], np.inf, Status.NOT_FINITE, 0)
    for start in problem.starts:
        end = mode_by_scoring(start, pick(problem.cuts, 0), problem.sampled, bar=best.value)
        best = end if end.value < best.value - 0.05 else best
    if not np.isfinite(best.value):
        raise InputError("the formula has no finite likelihood at any start; give another `start`")
    return best


def _information(problem: Problem, best: Solution) -> Information:
    return information_at(best.parameters, pick(problem.cuts, 0), problem.family)


def _profiled(problem: Problem, best: Solution, errors: Errors, bare: Hypothesis) -> Hypothesis:
    """The `bare` formulas, with their parameters and the profile interval of each."""
    cut = pick(problem.cuts, 0)
    size, sampled = len(bare.values), problem.sampled
    values, wider, is_idle = (a[-size:] for a in (best.parameters, *errors[1:]))
    target = sampled.curves(values[None])[0][0]

    def solved(point: Float[Array, " N"], free: Bool[Array, " N"]) -> Solution:
        """A formula's valley may bend, so the others begin where the curves are as at the best."""
        rows = np.where(free, [point, best.parameters, *problem.starts], point)[:, -size:]
        rows, misses = sampled.nearest(target, rows, free[-size:])
        start = np.r_[best.parameters[:-size], rows[misses.argmin()]]
        return mode_by_scoring(start, cut, sampled, free, best.value + roots.max() ** 2)

    def solve(points: Float[Array, "M N"], free: Bool[Array, "M N"]) -> tuple[Array, Array]:
        return stack(map(solved, points, free))[:2]

    roots = np.outer(QUANTILES[QUANTILES <= FURTHEST], wider)
    reaches = reaches_of(solve, best.parameters, best.value, errors.covariance, roots, False)
    beyond = (0, 0), (0, len(QUANTILES) - len(roots)), (0, 0)
    reaches = np.pad(reaches, beyond, constant_values=np.inf)
    ends = values + np.where(is_idle, np.inf, reaches) * [[[-1]], [[1]]]
    covariance = errors.covariance[-size:, -size:] * np.outer(wider, wider)
    covariance[is_idle], covariance[:, is_idle] = np.nan, np.nan
    covariance[is_idle, is_idle] = np.inf
    return bare._replace(values=values, covariance=covariance, ends=ends)


def common_fields(problem: Problem, series: Samples, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that a `DrivenFit` and a `Many` share."""
    pilot, formulas = problem.pilot, problem.family.formulas
    bare = bare_hypothesis(formulas, problem.family.places[-1]) if formulas else Hypothesis()
    as_given = {name: options.get(name) for name in ("hidden", "shocks")}
    written: dict[str, Any] = dict(zip(CURVES, bare.words, strict=True))
    written["forcing"] = (
        [*map(str, options["forcing"])] if options.get("forcing") is not None else None
    )
    return {
        "hidden": tuple(part.kind for part in pilot.hidden),
        "dt": pilot.dt,
        "source": replace(
            pilot.source, samples=series.samples, gaps=series.gaps, tracks=series.tracks
        ),
        "options": {**pilot.options, **{k: v or "auto" for k, v in as_given.items()}, **written},
        "_hypothesis": bare,
    }


def fit_driven(
    fit: Callable[..., Fit], series: Samples, formulas: Formulas, options: Mapping[str, Any]
) -> DrivenFit:
    problems = problems_of(fit, series, series, formulas, options, apart=False)
    ends = [*map(best_of, problems)]
    thetas = [problem.theta(end.parameters) for problem, end in zip(problems, ends, strict=True)]
    (k, *images), inherited = preferred(problems, [np.array([end.value]) for end in ends], thetas)
    problem, best = problems[k], ends[k]
    z, family, fields = best.parameters, problem.family, common_fields(problem, series, options)
    information = _information(problem, best)
    errors = errors_of(information, family)
    theta_error = float(problem.log_theta(z, errors.errors)[1])
    if formulas.size:
        found = _profiled(problem, best, errors, fields["_hypothesis"])
        for image in images:  # the intervals span it
            mirror, end = problems[image], ends[image]
            its_errors = errors_of(_information(mirror, end), mirror.family)
            other = _profiled(mirror, end, its_errors, found)
            found = found._replace(ends=np.array(spanning([found.ends, other.ends])))
            theta_error += np.log(thetas[image] / thetas[k]) / OPEN_GAP
        fields["_hypothesis"] = found
    is_scored, dt = problem.cuts.scored.ravel(), problem.pilot.dt
    checked = information.residuals[is_scored], problem.cuts.lanes.values.ravel()[is_scored]
    findings = [] if best.status == Status.CONVERGED else [not_converged()]
    findings += formula_findings(fields["_hypothesis"], None) + inherited
    findings += residual_findings(*checked, dt, 1 / family.system.rate, None, series.time_unit)
    if TIME in formulas.inputs:
        message = (
            "The formula was not tested against another. Beyond the record it is an assumption, "
            "and any date that it gives rests on it."
        )
        findings.append(Finding("assumed-formula", message))
    return DrivenFit(
        theta=thetas[k],
        noise_sd=float(problem.noise_sd(z)),
        findings=merged(findings),
        _theta_error=theta_error,
        **fields,
    )
