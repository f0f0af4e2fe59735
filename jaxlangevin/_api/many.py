"""`fit_many`: one form of equation, and its parameters in each of many records."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._analysis.findings import Finding, merged
from .._analysis.residual_checks import short_range_findings
from .._base.arrays import Array
from .._base.errors import InputError
from .._base.trees import pick, put
from .._default.driven import best_of, common_fields
from .._default.parametric import Problem, preferred, problems_of
from .._estimate.parametric import errors_of, informations_at, modes_by_descent
from .._estimate.population import Population, population_of
from .._model.drive import named_forcings
from .._model.formulas import read_formulas
from .._results.parametric import Many
from .._series.chunks import Samples
from .._series.records import as_tracks
from .._series.views import mapped
from .._solve.multistart import ends_of
from .fitting import fit

PILOT_SAMPLES, DECIDING_SAMPLES = 2**15, 2**16
"""Those that propose the forms of the noise, and those on which one of them is chosen."""
SAMPLES_A_PARAMETER = 5
"""With fewer, a record gets no fit of its own. It still counts for the population."""


class _Solved(NamedTuple):
    """A record that is too short for a fit of its own has NaN, and an empty status."""

    population: Population
    z: Float[Array, "records N"]
    costs: Float[Array, " records"]
    status: np.ndarray


def _solved(problem: Problem, progress: bool | None) -> _Solved:
    cuts, family, start = problem.cuts, problem.family, problem.starts[0]
    counts = cuts.scored.sum(axis=(1, 2))
    if not (is_long := counts >= SAMPLES_A_PARAMETER * len(start)).any():
        raise InputError("no record is long enough for a fit of its own; `fit` takes them together")
    if family.formulas and family.formulas.inputs:  # which the pilot followed only roughly
        start = best_of(problem._replace(cuts=pick(cuts, [counts.argmax()]))).parameters
    population, at = population_of(start, cuts, problem.sampled, progress)
    ends = modes_by_descent(
        population.modes[is_long], pick(at, is_long), pick(cuts, is_long), family
    )
    found = population.modes * np.nan, counts * np.nan, np.full(len(counts), "", "U15")
    put(found, is_long, ends_of(ends)[:3])
    return _Solved(population, *found)


def _spread_out(records: np.ndarray, samples: int, wanted: int) -> np.ndarray:
    """Eight or more of them, which hold about so many of their `samples`."""
    count = max(-(-wanted * len(records) // samples), 8)
    return records[np.unique(np.linspace(0, len(records) - 1, count).astype(int))]


def _only(series: Samples, tracks: np.ndarray) -> Samples:
    """The others become gaps, so that any forcings still line up."""
    kept = set(tracks.tolist())
    return mapped(series, lambda c: c.values if c.track in kept else c.values * np.nan)


def _census(series: Samples, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each track: its samples, and whether they vary."""
    samples, limits = np.zeros(count, int), np.full((2, count), np.nan)
    for values, _, track in series._chunks():
        samples[track] += np.sum(~np.isnan(values))
        for row, extreme in zip(limits, (np.fmin, np.fmax), strict=True):
            row[track] = extreme.reduce(values, initial=row[track])
    return samples, limits[0] < limits[1]


def fit_many(records: Any, dt: Any = None, *, progress: bool | None = None, **options: Any) -> Many:
    """Fit each of many records, all with one form of noise and in one compiled batch.

    Args:
        records: A list or a dictionary of records, which may differ in length; a `Series` of
            tracks; a table's columns; or an array with time as its last axis.
        dt: The step, unless the records carry their own times.
        progress: Show a progress bar. By default, only for long work on a terminal.
        **options: Those of the default `fit`, but for `shocks="heavy"` and `kalman=False`. A curve
            without a formula has the population's shape, corrected by a cubic in each record.

    Returns:
        The parameters of each record, and those of the population.

    Raises:
        InputError: The data or an option cannot be used. A record that cannot be fitted only gets
            a status.
    """
    if options.get("method", "likelihood") != "likelihood":
        raise InputError("fit_many fits by likelihood, and takes no other `method`")
    (series, axes), forcing = as_tracks(records, dt), named_forcings(options.get("forcing"))
    for name, values in forcing.items():
        forcing[name] = (
            as_tracks(values, series.dt)[0] if getattr(values, "ndim", 1) > 1 else values
        )
    options |= {"forcing": forcing or None}
    formulas = read_formulas(options, forcing)
    samples, varies = _census(series, count := int(np.prod(axes.shape)))
    if varies.sum() < 2:
        raise InputError("fit_many needs two records or more that vary; for one, use `fit`")
    usable = np.flatnonzero(varies)
    longer = usable[samples[usable] >= np.median(samples[usable]) / 2]
    some = _only(series, _spread_out(longer, samples[longer].sum(), PILOT_SAMPLES))
    given = _only(series, usable), some, formulas, options
    problems = problems_of(partial(fit, progress=progress), *given, apart=True)
    problem, findings = problems[0], problems[0].findings
    if len(problems) > 1:
        rows = _spread_out(np.arange(len(problem.numbers)), samples.sum(), DECIDING_SAMPLES)
        some_of = [p._replace(cuts=pick(p.cuts, rows)) for p in problems]
        each = [_solved(p, progress) for p in some_of]
        thetas = [p.theta(solved.population.mean) for p, solved in zip(problems, each, strict=True)]
        (k, *_), findings = preferred(some_of, [solved.costs for solved in each], thetas)
        problem = problems[k]
    population, ends, _, statuses = _solved(problem, progress)

    information = informations_at(np.nan_to_num(ends), problem.cuts, problem.family)
    z, errors = np.full((2, count, ends.shape[1]), np.nan)
    z[problem.numbers] = ends
    errors[problem.numbers] = errors_of(information, problem.family).errors + 0 * ends
    status = np.where(varies | (samples == 1), "too-few-samples", "constant")
    status[samples == 0] = "no-data"
    status[problem.numbers[statuses != ""]] = statuses[statuses != ""]
    is_checked = problem.cuts.scored.reshape(len(ends), -1) & (statuses == "converged")[:, None]
    findings += short_range_findings(information.residuals[is_checked]) if is_checked.any() else []
    if not population.converged:
        findings.append(Finding("not-converged", "The population's mean has not settled."))
    log_theta, error = problem.log_theta(z, errors)
    of_theta = (
        *problem.log_theta(*population[:2]),
        problem.log_theta(population.mean, population.spread)[1],
    )
    of_formulas = np.s_[..., z.shape[1] - (formulas.size if formulas else 0) :]
    return Many(
        theta=axes.shaped(np.exp(log_theta)),
        noise_sd=axes.shaped(problem.noise_sd(z)),
        findings=merged(findings),
        status=axes.shaped(status),
        _theta_error=axes.shaped(error),
        _axes=axes,
        _estimates=np.array([axes.shaped(z[of_formulas]), axes.shaped(errors[of_formulas])]),
        _population=np.c_[np.array(of_theta), np.array(population[:3])[of_formulas]],
        **common_fields(problem, series, options),
    )
