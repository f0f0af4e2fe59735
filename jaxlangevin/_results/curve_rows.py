"""A fit of one variable in words: the rows of its summary."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._analysis.bursts import shocks_in_words
from .._analysis.components import in_words, unresolved_in
from .._base.errors import InputError, counted, plain
from .._base.units import duration, durations, per, rate
from .._model.drive import SHAPES, UNDRIVEN
from .._model.mixture import Mixture
from .._uncertainty.curves import ProfileUncertainty
from .rows import data_rows, formula_rows

if TYPE_CHECKING:
    from .fit import Fit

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
        caveat = fit._noise and unresolved_in(
            part, fit.dt, record / (fit.source.tracks or 1), record
        )
        is_white = fit._is_white and bool(np.isclose(part.theta, fit.theta, atol=0))
        found.append(("theta", "share") if is_white else caveat.unresolved if caveat else ())
    return found


def is_resolved(fit: "Fit") -> bool:
    """Of the fit's θ."""
    is_leading = (np.isclose(part.theta, fit.theta, atol=0) for part in fit.hidden)
    return not any(a and "theta" in b for a, b in zip(is_leading, unresolved(fit), strict=True))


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
    of_best, *others = (sorted(t.kind for t in p.centre.noise.terms()) for p in errors.profiles)
    forms = dict.fromkeys(" + ".join(kinds) for kinds in others if kinds != of_best)
    return [("other noise", f"{form} fits about as well; the bands span it") for form in forms]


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


def summary_rows(fit: "Fit") -> list[tuple[str, str]]:
    """The summary's labels and values, without the findings."""
    method, unit = f"{fit.method}, {fit.scheme} scheme", fit.source.time_unit
    method += ", with inertia" * fit._setting.inertia
    if used := fit.details.get("kalman_samples"):
        method += f", Kalman stage on {used:,} samples"
    states = fit.stable_states
    has_open_level = fit._is_white and not fit.options.get("theta")
    lines = [*formula_rows(fit._hypothesis, has_open_level), *states._rows]
    lines += [("density", states.note)] if states.note else []
    if fit._setting.inertia and not fit._hypothesis.words[2]:
        lines.append(("friction", _at_median(fit, "γ", fit.friction, fit.friction_band, per(unit))))
    lines += data_rows(fit.source, fit.dt, fit.details.get("uneven", False))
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
