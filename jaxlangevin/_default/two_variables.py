"""Two variables: their options, the estimator, and the findings that describe the result."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._analysis.components import unresolved_parts
from .._analysis.field_checks import (
    about,
    assumed_no_driver,
    coherence_findings,
    coherence_of,
    fast_part,
    missed_formula,
    place_findings,
    uneven_sensor,
)
from .._analysis.findings import (
    UNRESOLVED_STEPS,
    Finding,
    assumed_noise,
    broken_record,
    coarse_sampling,
    explained,
    kalman_failed,
    measurement_noise,
    merged,
    mirror,
    no_errors,
    not_converged,
    out_of_range,
    stubs,
)
from .._analysis.formula_checks import formula_findings
from .._analysis.pair_refusals import require_two, require_unwrapped
from .._analysis.resampling import RESAMPLING_SYMPTOMS, resampled_findings
from .._analysis.residual_checks import residual_findings
from .._analysis.series_checks import fault_findings, measure_memory, series_findings
from .._base.errors import InputError, listed, quoted, whole
from .._base.progress import progress_bar
from .._costs.plane_quadrature import nearest_spline
from .._estimate.plane_estimator import JointEstimate, estimate_joint
from .._implied.flow import Occupancy, nonlinearity_of
from .._likelihoods.plane_likelihood import JointLikelihood
from .._likelihoods.tangent import tangent_at
from .._model.constraint import round_origin
from .._model.field_formula import FieldConstraint, FieldFormulas, FieldNodes, read_field_formulas
from .._model.formulas import CURVES
from .._model.pair import DRIVER
from .._model.plane import MOST_CELLS, NODES, Box, Plane, node_of, roughness
from .._moments.knots import choose_basis
from .._moments.plane import plane_spectra
from .._results.joint_fit import JointFit
from .._search.candidates import log_thetas
from .._search.choices import read_choices
from .._search.pair_choices import JointChoices, is_ito
from .._series.chunks import Samples
from .._series.faults import faults_of, repaired
from .._series.lanes import YOUNG
from .._series.pairs import apart, at_mean_step, interpolated, paired
from .._series.source import source_of
from .._series.views import excerpt, thinned
from .._tuning import COARSE_RATE, CONTENDING, FEWEST_JOINT, FEWEST_WINDOWS, PLANE_CELLS, SAME_BASIN
from .._uncertainty.fields import JointUncertainty
from .one_variable import LIKELIHOOD_OPTIONS

JOINT_OPTIONS = {
    name: LIKELIHOOD_OPTIONS[name]
    for name in (
        "hidden",
        "noise",
        "theta_start",
        "exposure",
        "shocks",
        "kalman",
        "drift",
        "diffusion",
        "start",
    )
}
BY_NAME = ("hidden", "noise", "theta_start")
"""The options that may be a dictionary, with a value for each variable."""


def _choices(
    options: Mapping[str, Any], names: tuple[str, ...], dt: float, uneven: bool
) -> JointChoices:
    each = []
    for name in names:
        settings = {**LIKELIHOOD_OPTIONS, **options, "scheme": "continuous"}
        for key in (key for key in BY_NAME if isinstance(settings[key], Mapping)):
            for other in settings[key].keys() - set(names):
                raise InputError(f"{key} names {quoted(other)}; the variables are {listed(names)}")
            settings[key] = settings[key].get(name, JOINT_OPTIONS[key])
        choices = read_choices(settings, dt)
        plainest = "coloured" if choices.theta_start else "white"
        each.append(choices._replace(plainest=plainest, filters=False))
    if uneven and choices.kalman is False:
        raise InputError("kalman=False cannot be combined with uneven times, which have no moments")
    noise = None if all(settled.noise is None for settled in each) else False
    kalman = True if uneven else choices.kalman
    return JointChoices((*each,), noise, kalman, choices.shocks, choices.sensor_spec, choices.seed)


def _mended(series: Samples, is_kept: bool) -> tuple[Samples, np.ndarray, list[Finding]]:
    """Without its faults, unless they are kept; the range to fit; and what was found."""
    samples, repairs = excerpt(series), None
    try:
        ends = choose_basis(samples, None, None).knots[[0, -1]]
    except InputError as error:
        raise InputError(f"{quoted(series.name)}: {error}") from None
    if (faults := faults_of(samples)) and not is_kept:
        with suppress(InputError):  # too little may be left, as of a series that mostly rests
            clean, repairs = repaired(series, faults, *ends + np.ptp(ends) * np.array([-1, 1]))
            series, ends = clean, choose_basis(clean, None, None).knots[[0, -1]]
    return series, ends, fault_findings(faults, repairs, samples)


def _constraint(formulas: FieldFormulas, likelihood: JointLikelihood, dt: float) -> FieldConstraint:
    nodes, box = likelihood.quadrature, likelihood.plane.box
    x = box.points(np.where(nodes.weights[:, None] > 0, nodes.x, nodes.x[nodes.weights.argmax()]))
    origin = np.array([*map(round_origin, box.low, nodes.weights @ x, box.low + box.span)])
    to_h = nearest_spline(nodes.h, nodes.weights, 1e3 * roughness(nodes.h.shape[1], 1))
    maps = nodes.u, nodes.to_u, nodes.h, to_h
    places = FieldNodes(x, origin, box.span / dt, np.float64(dt), *maps, nodes.weights)
    return FieldConstraint(formulas, places)


def _noise_findings(found: JointEstimate, joint: JointFit, choices: JointChoices) -> list[Finding]:
    """About which noise holds, and about how well its parts are known."""
    if not joint._errors.has_errors:
        return [no_errors()]
    best: Any = found.best
    dt, unit, findings = joint.dt, joint._source.time_unit, []
    record, runs = joint.samples * dt, joint._source.tracks or 1
    for k, parts in enumerate(joint._parts):
        slow = [part for part in parts if not 0 < part.theta < UNRESOLVED_STEPS * dt]
        of_parts = unresolved_parts(slow, dt, unit, record / runs, record, False)
        if len(slow) < len(parts):
            findings.append(fast_part(dt, unit))
        for rival in (r for r in found.rivals if r.is_open):
            other: Any = rival.candidate
            ours, its = (log_thetas(c.params.noise.components()[k]) for c in (best, other))
            if (change := np.abs(its - ours)).max() > SAME_BASIN:
                of_parts += [mirror(float(np.exp(its[change.argmax()])) * dt, rival.gap, unit)]
        findings += of_parts if k == DRIVER else about(joint.names[k], of_parts)
    is_open = (
        settled.hidden is None and nonlinearity_of(joint._errors, joint._occupancy, k) < CONTENDING
        for k, settled in enumerate(choices.each)
    )
    if any(is_open):
        findings.append(assumed_noise())
    if found.assumes_no_driver:
        findings.append(assumed_no_driver())
    return findings


def _sampling_findings(found: JointEstimate, joint: JointFit) -> list[Finding]:
    best, kalman, findings = found.best, found.kalman, []
    shares = np.abs(best.params.sensor.sd) / best.likelihood.quadrature.variance() ** 0.5
    for (name, sd), share in zip(joint.noise_sd.items(), shares, strict=True):
        if sd:
            findings += about(name, [measurement_noise(sd, share, kalman, has_states=False)])
    if kalman != "used" and not best.likelihood.quadrature.allows(best.params.sensor):  # type: ignore[attr-defined]
        findings.append(uneven_sensor())
    if best.rate > COARSE_RATE:
        findings.append(coarse_sampling(best.rate, kalman))
    if kalman in ("skipped", "failed", "unfit") and best.is_broken:
        findings.append(broken_record(kalman))
    if best.likelihood.details().get("kalman_young", 0) > YOUNG:
        findings.append(stubs())
    return findings + ([kalman_failed()] if kalman == "failed" else [])


def _data_findings(found: JointEstimate, joint: JointFit, samples: Samples) -> list[Finding]:
    best, spectra, findings = found.best, found.spectra, []
    params = spectra.adopted(best.params)
    nodes = spectra.quadrature
    words = found.hypothesis.words[:2]
    assert best.pointwise is not None
    residuals, _, values, errors = jax.tree.map(
        lambda a: a.reshape(2, -1), best.pointwise._replace(costs=None)
    )
    for k, series in enumerate(apart(samples, joint.names)):
        memory, of_variable = measure_memory(series), []
        of_variable += series_findings(
            series, memory, joint.samples, math.inf, has_splines=not all(words)
        )
        given = (
            residuals[k],
            values[k],
            joint.dt,
            memory.time,
            errors if errors is None else errors[k],
        )
        of_variable += residual_findings(*given, series.time_unit)
        if far := int(
            np.sum(np.abs((series.values - nodes.box.low[k]) / nodes.box.span[k] - 0.5) > 1.5)
        ):
            of_variable.append(out_of_range(far))
        if resampled := resampled_findings(series, joint.options["stride"]):
            of_variable = explained(of_variable, resampled, RESAMPLING_SYMPTOMS)
        findings += about(joint.names[k], of_variable)
    of_drift, before = spectra.whitened(params).of_drift.var(axis=0), np.roll(values.T, 1, axis=0)
    where, are_splines = node_of(nodes.box.to_spans(before)), [not text for text in words]
    findings += place_findings(residuals.T, where, of_drift, joint.names, are_splines)
    if best.likelihood.unconstrained is not spectra:
        return findings + coherence_findings(*coherence_of(residuals))
    seen, model = spectra.ratios(params)
    miss = seen - model
    apart_by = (miss[:, 0, 1] + miss[:, 1, 0] + 1j * (miss[:, 0, 1] - miss[:, 1, 0])) / 2
    counts = spectra.terms.shares * spectra.count / spectra.dispersion
    return findings + coherence_findings(apart_by, counts)


def _findings(
    found: JointEstimate, joint: JointFit, samples: Samples, choices: JointChoices
) -> list[Finding]:
    best = found.best
    findings = [] if best.converged else [not_converged()]
    findings += formula_findings(found.hypothesis, None)
    if constraint := choices.constraint:
        misses = tangent_at(constraint, best.params).misses
        for name, squares in zip(CURVES, constraint.nodes.weights @ misses**2, strict=False):
            findings += missed_formula(name, float(squares.max() ** 0.5))
    findings += _sampling_findings(found, joint)
    findings += _data_findings(found, joint, samples)
    return findings + _noise_findings(found, joint, choices)


def _written(options: Mapping[str, Any], found: JointEstimate) -> dict[str, Any]:
    """As a fit keeps them: a formula in its words, and a function by its name alone."""
    pairs = zip(CURVES[:2], found.hypothesis.words, strict=False)
    worded = {key: words for key, words in pairs if not isinstance(options[key], str)}
    by_name = {key: dict(options[key]) for key in BY_NAME if isinstance(options[key], Mapping)}
    return {**options, **by_name, **worded, "start": None}


def fit_pair(given: list[Samples], options: dict[str, Any], progress: bool | None) -> JointFit:
    """The two series come before their `stride`."""
    names, stride = (str(given[0].name), str(given[1].name)), options["stride"]
    formulas = read_field_formulas(options, names)
    fewest = FEWEST_WINDOWS if formulas and formulas.given[0] else FEWEST_JOINT
    for series in given:
        require_unwrapped(excerpt(series))
    cells = (
        PLANE_CELLS if options["bins"] is None else whole("bins", options["bins"], 1, MOST_CELLS)
    )
    each, ends, faults = zip(
        *(_mended(s, options["shocks"] == "normal") for s in given), strict=True
    )
    series, (low, high) = at_mean_step(thinned(paired(*each), stride)), np.transpose(ends)
    choices, samples = _choices(options, names, dt := series.dt, series.uneven), excerpt(series)
    require_two(even := interpolated(samples), names, fewest)
    plane = Plane(Box(low, high - low), cells)
    spectra = plane_spectra(plane, even if series.uneven else series, progress)
    if (count := spectra.histogram.counts.sum()) < fewest:
        raise InputError(
            f"the runs between the gaps are too short: a fit needs {fewest} samples that "
            f"follow two others, and there are {count:.0f}"
        )
    sensor_spec = choices.each[0].sensor_spec
    ito = is_ito(options["hidden"], names)
    likelihood = JointLikelihood(plane, spectra, sensor_spec, ito, even)
    choices = choices._replace(constraint=formulas and _constraint(formulas, likelihood, dt))
    with progress_bar("search", progress, unit="rounds") as bar:
        found = estimate_joint(likelihood, samples, choices, bar.update)

    errors, nodes = JointUncertainty(plane.box, dt, found.profiles, cells), likelihood.quadrature
    counts, sources = spectra.histogram.counts, {}
    for k, variable in enumerate(given):
        edges = np.linspace(low[k], high[k], NODES + 1)
        source = source_of(series, 0, edges, counts.reshape(NODES, NODES).sum(axis=1 - k))
        sources[names[k]] = replace(source, name=variable.name, notes=variable.notes)
    joint = JointFit(
        names,
        dt,
        (),
        sources,
        _written(options, found),
        (*found.decisions,),
        errors,
        Occupancy(counts, nodes.x),
        found.u,
        found.best.rate,
        found.hypothesis,
        found.shocks,
        series.uneven,
    )
    findings = [
        f for name, of_variable in zip(names, faults, strict=True) for f in about(name, of_variable)
    ]
    return replace(joint, findings=merged(findings + _findings(found, joint, samples, choices)))
