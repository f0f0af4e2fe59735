"""A fit in words: the rows of its summary."""

import textwrap
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._analysis.bursts import shocks_in_words
from .._analysis.components import doubt_of, in_words
from .._analysis.findings import Finding
from .._analysis.formula_checks import p_words
from .._analysis.remedies import Spelling, in_python
from .._analysis.verdict import verdict_of
from .._base.errors import InputError, counted, plain
from .._base.units import duration, durations, per, rate, with_unit
from .._model.drive import SHAPES, UNDRIVEN
from .._model.formulas import CURVES
from .._model.mixture import Mixture
from .._series.source import Source
from .._uncertainty.bands import ProfileUncertainty
from .._uncertainty.hypothesis import Hypothesis, Parameter

if TYPE_CHECKING:
    from .fit import Fit

MOST_LISTED = 6
"""Of the numbers in an array of parameters. With more, the summary only counts them."""
HOLDS = {1: "until the next", -1: "since the last"}


def known_interval(fit: "Fit") -> tuple[float, float] | None:
    """The 95% interval of θ, if the method has one."""
    try:
        return fit.theta_interval(0.95) if fit.theta else None
    except InputError:
        return None


def unresolved(fit: "Fit") -> list[tuple[str, ...]]:
    """For each hidden part, the quantities that get no interval in print."""
    record = fit.samples * fit.dt
    found = []
    for part in fit.hidden:
        doubt = fit._noise and doubt_of(part, fit.dt, record / (fit.source.tracks or 1), record)
        is_white = fit._is_white and bool(np.isclose(part.theta, fit.theta, atol=0))
        found.append(("theta", "share") if is_white else doubt.unresolved if doubt else ())
    return found


def is_resolved(fit: "Fit") -> bool:
    """Of the fit's θ."""
    own = (np.isclose(part.theta, fit.theta, atol=0) for part in fit.hidden)
    return not any(a and "theta" in b for a, b in zip(own, unresolved(fit), strict=True))


def _theta(fit: "Fit") -> str:
    if not fit.theta:
        is_chosen = fit.options.get("hidden") == "auto"
        return f"0 ({'the noise shows no memory' if is_chosen else 'white noise is assumed'})"
    text = duration(fit.theta, unit := fit.source.time_unit)
    if fit.options.get("theta"):
        return f"{text} (held)"
    if not is_resolved(fit):
        return f"not resolved; best value {text}"
    if interval := known_interval(fit):
        text += f"  (95%: {durations(*interval, unit, fit.theta, 4)})"
    return text


def _other_forms(fit: "Fit") -> list[tuple[str, str]]:
    """The noises with other parts that the bands span."""
    if not isinstance(errors := fit._uncertainty, ProfileUncertainty) or not errors.has_errors:
        return []
    own, *others = (sorted(t.kind for t in p.centre.noise.terms()) for p in errors.profiles)
    forms = dict.fromkeys(" + ".join(kinds) for kinds in others if kinds != own)
    return [("other noise", f"{form} fits about as well; the bands span it") for form in forms]


def data_words(source: Source, dt: float, uneven: bool = False) -> str:
    parts = [
        f"{source.samples:,} samples",
        ("uneven steps of about " if uneven else "dt = ")
        + with_unit(f"{dt:.6g}", source.time_unit),
    ]
    if source.gaps is not None:
        parts.append(counted(source.gaps, "gap"))
    if (source.tracks or 1) > 1:
        parts.append(f"{source.tracks:,} tracks")
    return (f"{source.name}: " if source.name else "") + ", ".join(parts)


def _sensor(fit: "Fit") -> str:
    known, unit, said = {**fit.options, **fit.details}, fit.source.time_unit, []
    if exposure := known.get("exposure"):
        said.append(f"exposure {duration(exposure, unit)}")
    if highest := known.get("max_frequency"):
        said.append(f"max frequency {rate(highest, unit, 4)}")
    return ", ".join(said + ["a short filter, fitted"] * fit.details.get("sensor_filter", False))


def cycle_range(fit: "Fit", k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times through a turn of cycle `k`, what it adds at the median of x, and any swell's shape."""
    drive = fit._setting.drive or UNDRIVEN
    cycle, first = drive.cycles[k], len(drive._replace(cycles=drive.cycles[:k]).rest)
    times = np.linspace(0, cycle.period, 8 * max(cycle.amplitudes.shape[1], 32) + 1)
    shapes = np.array(cycle._replace(swell=None).at(drive.origin + times))
    pushes = (
        shapes * fit._curves.responses(np.asarray(fit.source.median))[first:, None][: len(shapes)]
    )
    return times, pushes[:SHAPES].sum(axis=0), pushes[SHAPES:].sum(axis=0)


def _at_median(fit: "Fit", symbol: str, curve: Callable, band: Callable, unit: str = "") -> str:
    said = f"{symbol} = {curve(x := fit.source.median):.4g}{unit}"
    with suppress(InputError):
        said += " ({:.4g} to {:.4g})".format(*band(x))
    return f"{said} at x = {x:.4g}"


def _outside(fit: "Fit") -> list[tuple[str, str]]:
    drive, unit, rows = fit._setting.drive or UNDRIVEN, fit.source.time_unit, []
    for name, hold in zip(drive.names, drive.holds or [0] * len(drive.names), strict=True):
        said = _at_median(fit, "g", partial(fit.response, name), partial(fit.response_band, name))
        held = f"; held {HOLDS[hold]} sample" if hold else ""
        if delay := drive.named_delays[name]:
            said += f"; it acts after a delay of {duration(delay, unit)}"
        rows.append(("forcing", f"{plain(name)}: {said}{held}"))
    for k, cycle in enumerate(drive.cycles):
        _, push, swell = cycle_range(fit, k)
        said = f"{duration(cycle.period, unit)}, {counted(cycle.harmonics, 'harmonic')}"
        said += f"; it adds {push.min():.3g} to {push.max():.3g} to the drift"
        if cycle.swell:
            said += (
                f", and a part of RMS {swell.std():.3g} that waxes and wanes (correlation "
                f"{cycle.swell.memory:.2f} from turn to turn)"
            )
        rows.append(("cycle", said))
    return rows


def parameter_words(parameter: Parameter) -> str:
    """Of a single number."""
    if np.isnan(parameter.error):
        return repr(parameter)
    if not np.isfinite(ends := parameter.interval()).any():
        return f"{parameter.value:.4g}, undetermined"
    error = parameter.error if np.isfinite(parameter.error) else abs(parameter.value)
    digits = int(np.clip(np.log10(abs(parameter.value) / (error or 1) + 1) + 3, 3, 16))
    low, high = (f"{end:.{digits}g}" for end in ends)
    if np.isinf(ends).any():
        limit = f"above {low}" if ends[1] == np.inf else f"below {high}"
        return f"{parameter.value:.4g}, not resolved (95%: {limit})"
    return f"{parameter!r}  (95%: {low} to {high})"


def _formulas(fit: "Fit") -> list[tuple[str, str]]:
    hypothesis, rows = fit._hypothesis, []
    tests = {test.subject: test for test in hypothesis.tests}
    for name, symbol, words in zip(CURVES, ("D1", "D2", "γ"), hypothesis.words, strict=True):
        if words:
            said = f"{symbol} is constant" if words in ("D2", "gamma") else f"{symbol} = {words}"
            if test := tests.get(name):
                outcome = "rejected" if test.rejects else "not rejected"
                said += f"; {outcome} beside a spline ({p_words(test.p_value)})"
            if name == "diffusion" and fit._is_white and not fit.options.get("theta"):
                said += "; its size is no better resolved than θ, so report the intensity"
            rows.append((name, said))
    return rows + parameter_rows(hypothesis)


def parameter_rows(hypothesis: Hypothesis) -> list[tuple[str, str]]:
    rows = []
    for name, own in hypothesis.by_name().items():
        if np.size(own.value) > MOST_LISTED:
            rows.append(("parameter", f"{name}: {counted(own.value.size, 'number')}"))
            continue
        for index in np.ndindex(np.shape(own.value)):
            rows.append(
                ("parameter", f"{name}{[*index] or ''} = {parameter_words(own._at(index))}")
            )
    return rows


def summary_rows(fit: "Fit") -> list[tuple[str, str]]:
    """The summary's labels and values, without the findings."""
    method, unit = f"{fit.method}, {fit.scheme} scheme", fit.source.time_unit
    method += ", with inertia" * fit._setting.inertia
    if used := fit.details.get("kalman_samples"):
        method += f", Kalman stage on {used:,} samples"
    states = fit.stable_states
    lines = [*_formulas(fit), *states._rows]
    lines += [("density", states.note)] if states.note else []
    if fit._setting.inertia and not fit._hypothesis.words[2]:
        lines.append(("friction", _at_median(fit, "γ", fit.friction, fit.friction_band, per(unit))))
    lines += [("data", data_words(fit.source, fit.dt, fit.details.get("uneven", False)))]
    lines += [("note", note) for note in fit.source.notes]
    lines += [("method", method), ("theta", _theta(fit))]
    if isinstance(fit._noise, Mixture):
        pairs = zip(fit.hidden, unresolved(fit), strict=True)
        lines += [("hidden part", in_words(part, unit, vague)) for part, vague in pairs]
    if fit._shocks:
        lines.append(("shocks", shocks_in_words(fit._shocks, fit.dt, unit)))
    lines += _outside(fit)
    if sensor := _sensor(fit):
        lines.append(("sensor", sensor))
    if fit.method == "likelihood":
        lines.append(("noise sd", f"{fit.noise_sd:.3g}" if fit.noise_sd else "0 (none fitted)"))
    circle = f", on a circle of {fit.period:.6g}" if fit.period else ""
    lines.append(("x range", "{:.6g} to {:.6g}".format(*fit.bounds) + circle))
    for theta, gap in fit.alternatives:
        likelihood = f"log-likelihood {abs(gap):.1f} {'lower' if gap >= 0 else 'higher'}"
        lines.append(("other minimum", f"theta {duration(theta, unit)}, {likelihood}"))
    return lines + _other_forms(fit)


def around_rows(
    findings: Sequence[Finding], numbers: list[tuple[str, str]], spelling: Spelling
) -> list[tuple[str, str]]:
    """The verdict, the findings that need the user, the `numbers`, and the findings that do not."""
    rows = {False: [], True: []}  # type: ignore[var-annotated]
    for finding in findings:
        rows[finding.handled].append(("finding", f"[{finding.code}] {finding._worded(spelling)}"))
    last = rows[True] if findings else [("findings", "none")]
    return [("verdict", verdict_of(findings)), *rows[False], *numbers, *last]


def whole_summary(fit: "Fit", spelling: Spelling = in_python) -> list[tuple[str, str]]:
    return around_rows(fit.findings, summary_rows(fit), spelling)


def as_text(rows: list[tuple[str, str]]) -> str:
    fill = partial(textwrap.fill, width=99, subsequent_indent=" " * 15, break_on_hyphens=False)
    return "\n".join(fill(text, initial_indent=f"{name:<15}") for name, text in rows)
