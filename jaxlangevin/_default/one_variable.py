"""The default method: its options, the estimator, and the findings that describe the result."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._analysis.bursts import calibration_findings
from .._analysis.components import parts_of, unresolved_parts
from .._analysis.findings import (
    Finding,
    assumed_noise,
    broken_record,
    coarse_grid,
    coarse_sampling,
    codes_of,
    few_samples,
    follows,
    inertia,
    is_unresolved,
    kalman_failed,
    measurement_noise,
    merged,
    mirror,
    no_errors,
    not_converged,
    out_of_range,
    sensor_filter,
    shared_kicks,
    steep_filter,
    stubs,
    unresolved_mirror,
    vague_theta,
    white_noise,
)
from .._analysis.formula_checks import formula_findings
from .._analysis.periodic import line_findings, slow_cycle_findings
from .._analysis.residual_checks import heavy_tails, residual_findings
from .._analysis.scores import Goodness, Kept
from .._analysis.series_checks import fault_findings, measure_memory, series_findings
from .._base.errors import InputError, option
from .._costs.likelihood import cost_offset
from .._estimate.conclusion import Estimate
from .._estimate.cycles import anomalies
from .._estimate.estimator import estimate
from .._estimate.first_pass import far_limits, first_pass, is_bounded, with_shaped_cycles
from .._estimate.posterior import Objective
from .._implied.counting import UNCOUNTED, record_of
from .._likelihoods.tangent import level_move, require_precision
from .._model.constraint import Constraint, nodes_on
from .._model.drive import UNDRIVEN, Drive, named_forcings
from .._model.formulas import CURVES, Formulas, read_formulas, require_steady
from .._model.mixture import compact
from .._model.noise import OrnsteinUhlenbeck, White
from .._model.sensor import response_at
from .._model.shocks import HeavyShocks
from .._moments.features import NODES
from .._moments.moments import WINDOW, Moments, difference_kurtosis
from .._moments.setting import Setting, setting_of
from .._moments.timing import impulses
from .._results.fit import Fit
from .._results.saved import Alternative, Trace
from .._search.candidates import Candidate, log_thetas
from .._search.choices import Choices, read_choices
from .._search.on_moments import Data
from .._series.angles import projected
from .._series.chunks import Samples
from .._series.lanes import YOUNG
from .._series.source import source_of
from .._series.views import excerpt, require_variation, thinned, within
from .._tuning import COARSE_RATE, FEWEST_WINDOWS, TIE
from .._uncertainty.hypothesis import NO_HYPOTHESIS, Hypothesis
from .._uncertainty.posterior import normal_quantile

LIKELIHOOD_OPTIONS = {
    "noise": None,
    "smoothing": None,
    "theta_start": None,
    "kalman": None,
    "hidden": "auto",
    "shocks": "auto",
    "exposure": None,
    "max_frequency": None,
    "period": None,
    "forcing": None,
    "cycle": None,
    "calibrate": True,
    "drift": None,
    "diffusion": None,
    "start": None,
    "theta": None,
    "inertia": False,
    "friction": None,
}
_STEPS_WITH_NOISE = "Euler steps with measurement noise need the Kalman stage, and the samples"


def _require_length(series: Samples) -> None:
    if series.samples < FEWEST_WINDOWS + WINDOW - 1:
        raise InputError(
            f"the series is too short: it has {series.samples:,} valid sample(s), "
            f"and a fit needs at least {FEWEST_WINDOWS + WINDOW - 1}"
        )


def _other_theta(best: Candidate, rival: Candidate) -> float:
    """The θ of a rival, in steps, that the best has least of."""
    thetas = np.array([term.theta for term in rival.params.noise.terms() if term.theta] or [1.0])
    apart = np.abs(np.subtract.outer(np.log(thetas), log_thetas(best.params.noise)))
    return float(thetas[apart.min(axis=1).argmax()])


def _theta_findings(found: Estimate, fit: Fit) -> tuple[list[Finding], list[Finding]]:
    """About which θ holds, and about how well it and the other parts are known."""
    best, dt, unit, findings = found.best, fit.dt, fit.source.time_unit, []
    if not found.uncertainty.has_errors:
        return [no_errors()], []
    if not fit.theta or (fit.options["theta"] and fit._noise is None):
        return [], []
    of_best = replace(found.uncertainty, profiles=found.uncertainty.profiles[:1])
    low, high = of_best.theta_interval(normal_quantile(0.95))
    may_be_white = any(isinstance(p.centre.noise, White) for p in found.uncertainty.profiles)
    if is_white := not fit.options["theta"] and (
        may_be_white or is_unresolved(best.steps, low / dt)
    ):
        x = fit.source.median
        findings.append(
            white_noise(dt, unit, x, *map(float, (fit.intensity(x), *fit.intensity_band(x))))
        )
    for rival, (theta, gap) in zip(found.rivals, fit.alternatives, strict=True):
        if rival.is_open:
            findings.append(mirror(theta, gap, unit))
        # White noise always has a mirror image, which is worth a word only if it fits better.
        elif not rival.is_resolved and gap < (-1 if is_white else 1) * TIE:
            findings.append(unresolved_mirror(theta, gap, unit))
    # The intervals allow for a vague θ, so it is a warning only if it leaves D1 open too.
    places = fit.source.quantiles(np.linspace(0.02, 0.98, 25))
    is_narrow = bool(np.ptp(fit.drift_band(places), axis=0).mean() < 2 * fit.drift(places).std())
    vague = [] if is_white else vague_theta(low, high, unit, is_narrow)
    if fit._noise is not None:
        record, spectra = best.likelihood.count * dt, found.moments.spectra
        runs = fit.source.tracks or (spectra.breaks[0] if spectra else 1)
        parts = [
            p
            for p in parts_of(fit._noise, of_best)
            if not (is_white and math.isclose(p.theta, fit.theta))
        ]
        vague += unresolved_parts(parts, dt, unit, record / max(runs, 1), record, is_narrow)
    return findings, vague


def _sampling_findings(found: Estimate, fit: Fit) -> list[Finding]:
    best, unit, findings = found.best, fit.source.time_unit, []
    if sd := abs(best.params.sensor.sd):
        share = sd / np.sqrt(best.likelihood.quadrature.variance())
        findings.append(measurement_noise(sd * found.moments.grid.span, share, found.kalman))
    if best.likelihood.scheme == "continuous" and best.rate > COARSE_RATE:
        findings.append(coarse_sampling(best.rate, found.kalman, found.moments.grid.order))
    cycles = 1 / (2 * np.pi * float(found.moments.dt))
    if "max_frequency" in fit.details:
        findings.append(steep_filter(found.sensor_spec.highest * cycles, unit))
    elif fit.details["sensor_filter"]:
        omega = np.linspace(0, found.sensor_spec.highest, 200)
        log_gains = response_at(omega, found.sensor_spec, found.moments.grid.order).log_gain(
            found.filter
        )
        findings.append(sensor_filter(omega * cycles, log_gains, unit))
    if found.kalman in ("skipped", "failed") and best.is_broken:
        findings.append(broken_record(found.kalman))
    if fit.details.get("kalman_young", 0) > YOUNG:
        findings.append(stubs())
    return findings + coarse_grid(found.moments.histogram[0, ..., 0].sum(axis=1))


def _data_findings(found: Estimate, bounded: bool, drive: Drive | None) -> list[Finding]:
    """The ways in which the data depart from the fit."""
    moments, samples, pointwise = found.moments, found.samples, found.pointwise
    total = int(moments.samples)
    tails = heavy_tails(difference_kurtosis(moments), float(moments.count))
    if samples is None or pointwise is None:
        return tails + few_samples(total)
    findings, is_excerpt = [], samples.samples < total
    low, high = far_limits(moments)
    if not bounded and (samples.low < low or samples.high > high):
        # They were gaps to the fit, and one of them would swamp every statistic of the series.
        everything, samples = samples, within(samples, low, high)
        findings.append(out_of_range(everything.samples - samples.samples))
    shown = projected(samples) if samples.period else samples
    shown = anomalies(shown, drive) if drive else shown
    memory = measure_memory(shown)
    terms = found.best.params.noise.terms()
    ringing = max((4 * t.theta + t.period for t in terms if t.kind == "oscillator"), default=0)
    is_forced = bool(drive and drive.names)
    # A rotation, a forcing and inertia make waves in the autocorrelation.
    has_waves = bool(samples.period or is_forced or moments.grid.order > 1)
    ringing = math.inf if has_waves else ringing * samples.dt
    of_series = series_findings(samples, memory, total, ringing, shown)
    findings += [
        finding for finding in of_series if not is_forced or finding.code != "non-stationary"
    ]
    findings += residual_findings(
        pointwise.residuals,
        pointwise.values,
        samples.dt,
        memory.time,
        pointwise.errors,
        samples.time_unit,
    )
    rings = any(term.kind == "oscillator" for term in terms) and not is_forced
    lines = []
    if rings or codes_of(findings) & {"sharp-lines", "oscillation", "correlated-residuals"}:
        lines = line_findings(samples, moments.grid, found.params.splines, drive or UNDRIVEN)
    findings += lines or ([] if has_waves else slow_cycle_findings(shown))
    if drive and drive.names:
        pairs = zip(
            drive.names, impulses(samples, len(drive.names), moments.grid.order), strict=False
        )
        findings += [shared_kicks(name) for name, impulse in pairs if impulse.shares_kicks]
        findings += [follows(name, lead, samples.time_unit) for name, lead in drive.leads]
    # Spikes outside an excerpt have entered the moments all the same.
    unseen = (
        is_excerpt and difference_kurtosis(moments) > 5 and "heavy-tails" not in codes_of(findings)
    )
    return findings + (tails if unseen and not found.params.shocks.is_heavy else [])


def _findings(found: Estimate, fit: Fit) -> tuple[Finding, ...]:
    findings = [] if found.best.converged else [not_converged()]
    if found.inertia.is_better:
        findings.append(inertia(found.inertia.gain))
    findings += formula_findings(found.hypothesis, found.miss)
    which, vague = _theta_findings(found, fit)
    findings += (
        which
        + _sampling_findings(found, fit)
        + _data_findings(found, is_bounded(fit.options), fit._setting.drive)
    )
    findings += calibration_findings(found.calibration) + vague
    findings += [assumed_noise()] * found.assumes_noise
    return merged(findings + ([kalman_failed()] if found.kalman == "failed" else []))


def _notes(series: Samples | None, setting: Setting, options: dict[str, Any]) -> tuple[str, ...]:
    notes = []
    if series and setting.period and options["period"] is None:
        notes.append(f"The file declares an angle; {option('period', False)} fits it as a line.")
    if series and options["cycle"] and series.tracks > 1 and series._starts is None:
        notes.append("The tracks have no times, so each was taken to begin at the same phase.")
    return tuple(notes)


def _written(options: dict[str, Any], hypothesis: Hypothesis) -> dict[str, Any]:
    """The formulas as a fit keeps them among its options: a function by its name alone."""
    pairs = zip(CURVES, hypothesis.words, strict=True)
    names = {name: words for name, words in pairs if callable(options[name])}
    start = None if names else jax.tree.map(float, _as_dictionaries(options["start"]))
    return names | {"start": start}


def _as_dictionaries(start: Any) -> Any:
    return [*map(dict, start)] if isinstance(start, list | tuple) else start and dict(start)


def _goodness(found: Estimate) -> Goodness:
    best, freedom = found.best, max(found.best.degrees_of_freedom, 0.0)
    if found.samples is not None:
        return Goodness(freedom)
    cost = best.value - best.prior.value + cost_offset(found.moments.grid)
    return Goodness(freedom, total=float(-cost * best.likelihood.count))


def _as_fit(
    found: Estimate, series: Samples | None, options: dict[str, Any], setting: Setting
) -> Fit:
    # What is saved of the options holds no samples.
    drive = setting.drive or UNDRIVEN
    cycles = [cycle.period for cycle in drive.cycles]
    options = options | {"forcing": list(drive.names) or None, "cycle": cycles or None}
    options |= _written(options, found.hypothesis)
    best, moments, spec = found.best, found.moments, found.sensor_spec
    dt, counts = float(moments.dt), np.array(moments.histogram[0, ..., 0]).ravel()
    cells = np.arange(len(moments.knots))
    edges = np.interp(np.arange(len(counts) + 1) / NODES, cells, moments.knots)
    details: dict[str, Any] = {
        "knots": np.array(moments.knots),
        "smoothing": np.array(best.weights),
    }
    found_edge = spec.highest < read_choices(options, dt).sensor_spec.highest
    details |= {"sensor_filter": bool(found_edge or np.any(found.filter)), "kalman_samples": 0}
    shocks = found.params.shocks if isinstance(found.params.shocks, HeavyShocks) else None
    details["shocks"] = "heavy" if shocks else "normal"
    details["uneven"] = bool(series and series.uneven)
    if drive.names:
        details["delays"] = drive.named_delays
    if found_edge:
        details["max_frequency"] = float(spec.highest / (2 * np.pi * dt))
    details |= best.likelihood.details()
    noise, theta = compact(found.params.noise), float(np.exp(found.params.log_theta)) * dt
    if isinstance(noise, White):
        noise, theta = White(0.0), 0.0
    else:
        theta = float(options["theta"] or theta)  # to the last digit
        noise = replace(noise, log_theta=np.log(theta))
    fit = Fit(
        method="likelihood",
        scheme=best.likelihood.scheme,
        theta=theta,
        noise_sd=float(abs(found.params.sensor.sd) * moments.grid.span),
        dt=dt,
        alternatives=tuple(
            Alternative(_other_theta(best, r.candidate) * dt, float(r.gap)) for r in found.rivals
        ),
        findings=(),
        source=source_of(
            series, int(moments.samples), edges, counts, _notes(series, setting, options)
        ),
        options=options,
        details=details,
        decisions=tuple(found.decisions),
        _curves=found.params.curves(moments.grid, dt),
        _uncertainty=found.uncertainty,
        _noise=None if isinstance(noise, OrnsteinUhlenbeck) else noise,
        _blur=found.blur,
        _periodogram=found.periodogram,
        _shocks=shocks,
        _setting=setting,
        _record=Trace(
            record_of(found.samples, setting.period) if found.samples else UNCOUNTED,
            Kept(found.samples, found.samples) if found.samples else None,
            Objective(best, found.constraint, moments.grid, dt, setting),
        ),
        _hypothesis=found.hypothesis if found.constraint else NO_HYPOTHESIS,
        _goodness=_goodness(found),
    )
    fit = replace(fit, findings=_findings(found, fit))
    if fit._is_white and found.constraint and found.constraint.given[1]:
        # As θ falls, D2 rises at the same intensity. Nothing then bounds what scales with it.
        move = level_move(found.constraint, best.params)
        fit = replace(fit, _hypothesis=fit._hypothesis.with_open_level(move))
    return fit


def _choices(options: dict[str, Any], formulas: Formulas | None, moments: Moments) -> Choices:
    """Once the knots are known."""
    choices = read_choices(options, dt := float(moments.dt), moments.grid.responses)
    if formulas is None and options["theta"] is None:
        return choices
    if moments.grid.ring is not None and "linear" in (options["drift"], options["diffusion"]):
        raise InputError(
            '"linear" cannot meet itself round a circle; write a formula that repeats, such as '
            '"-k*sin(x - x0)"'
        )
    held = None if options["theta"] is None else np.log(options["theta"] / dt)
    constraint = Constraint(formulas, nodes_on(moments.grid, dt), held)
    require_precision(constraint)
    return choices._replace(constraint=constraint)


def _fit_moments(moments: Moments, options: dict[str, Any]) -> Fit:
    if options["inertia"] and not moments._setting.inertia:
        raise InputError("these moments are of the first order; pass inertia to compute_moments")
    options = options | {"inertia": moments._setting.inertia}
    formulas = read_formulas(options, (moments._setting.drive or UNDRIVEN).names)
    require_steady(formulas, "a fit of moments")
    choices = _choices(options, formulas, moments)
    for name in ("period", "forcing", "cycle"):
        if options[name] is not None and options[name] is not False:
            raise InputError(f"moments have a fixed {name}; pass it to compute_moments")
    if choices.scheme == "euler" and choices.noise:
        raise InputError(_STEPS_WITH_NOISE)
    if choices.kalman:
        raise InputError("the Kalman stage needs the samples; pass the series, not its moments")
    if choices.shocks == "heavy":
        raise InputError("heavy shocks need the samples; pass the series, not its moments")
    if choices.needs_spectra and moments.spectra is None:
        raise InputError(
            "these moments have no spectra, which this `hidden`, an exposure or a "
            "max_frequency needs; pass the series, or use compute_moments(..., spectra=True)"
        )
    return _as_fit(estimate(Data(moments), choices), None, options, moments._setting)


def fit_likelihood(data: Samples | Moments, options: dict[str, Any], progress: bool | None) -> Fit:
    """A series comes before its `stride`, as its forcings do."""
    if isinstance(data, Moments):
        return _fit_moments(data, options)
    formulas = read_formulas(options, named_forcings(options["forcing"]))
    setting, measured = setting_of(data, options, options["stride"])
    series = thinned(setting.bound(data, measured), options["stride"])
    choices = read_choices(options, series.dt)
    if choices.scheme == "euler" and choices.noise and choices.kalman is False:
        raise InputError(_STEPS_WITH_NOISE)
    _require_length(series)
    require_variation(series)
    whole, domain = excerpt(series), setting.domain._replace(highest=choices.sensor_spec.highest)
    passed, faults, repairs = first_pass(series, whole, options, domain, progress)
    passed, setting = with_shaped_cycles(passed, setting, progress)
    choices = _choices(options, formulas, passed.moments)
    fit = _as_fit(estimate(passed, choices, progress), series, options, setting)
    return replace(fit, findings=merged([*fault_findings(faults, repairs, whole), *fit.findings]))
