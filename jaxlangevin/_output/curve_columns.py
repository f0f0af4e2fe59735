"""A fit of one variable as plain numbers: its curves in columns, and the rest as JSON."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from .._analysis.bursts import shock_table
from .._base.errors import InputError
from .._implied.formula import Expression
from .._implied.passages import Passage
from .._implied.stable import StableState
from .._implied.stationary import Barrier
from .._model.drive import UNDRIVEN
from .._published.bins import BinnedCurves
from .._results.curve_rows import HOLDS, is_resolved, known_interval
from .._results.fit import Fit
from .._uncertainty.posterior import normal_quantile
from .plain_values import limits, numbers, part_table

POINTS = 201


def spread_of(fit: Fit) -> tuple[str, str]:
    """The name and the symbol of the curve that is to be reported beside the drift."""
    return ("intensity", "intensity") if fit._is_white else ("diffusion", "D2")


def curve_names(fit: Fit) -> list[str]:
    return ["drift", spread_of(fit)[0], *["friction"] * fit._setting.inertia]


def columns(fit: Fit, x: np.ndarray) -> dict[str, np.ndarray]:
    """Each curve at `x`, with the ends of its 95% band if the fit has one."""
    table = {"x": x}
    curves = {n: (getattr(fit, n), getattr(fit, f"{n}_band")) for n in curve_names(fit)}
    for k, name in enumerate((fit._setting.drive or UNDRIVEN).names, 1):
        curves[f"response{k}"] = partial(fit.response, name), partial(fit.response_band, name)
    for name, (curve, band) in curves.items():
        table[name] = curve(x)
        with suppress(InputError):
            table[f"{name}_low"], table[f"{name}_high"] = band(x, 0.95)
    return table


def curve_columns(fit: Fit) -> dict[str, np.ndarray]:
    is_binned = isinstance(fit._curves, BinnedCurves)
    x = fit._curves.centres if is_binned else np.linspace(*fit.bounds, POINTS)
    return columns(fit, x)


def _at_median(fit: Fit, curve: Callable, band: Callable) -> dict[str, Any]:
    x, interval = fit.source.median, None
    with suppress(InputError):
        interval = limits(band(x))
    return {"x": x, "value": float(curve(x)), "interval": interval}


def _response(fit: Fit, name: str, hold: int) -> dict[str, Any]:
    response = _at_median(fit, partial(fit.response, name), partial(fit.response_band, name))
    delay = (fit._setting.drive or UNDRIVEN).named_delays[name]
    return {"name": name, **response, "held": HOLDS.get(hold), "delay": delay}


def _with_limits(table: dict[str, Any]) -> dict[str, Any]:
    return {name: limits(entry) if "interval" in name else entry for name, entry in table.items()}


def _state(state: StableState) -> dict[str, Any]:
    return _with_limits(asdict(state))


def _potential(fit: Fit) -> dict[str, Any]:
    x, stationary = np.linspace(*fit.bounds, POINTS), fit._answers.stationary
    table = {"x": x.tolist(), "value": numbers(stationary.potential(x)), "low": None, "high": None}
    if fit._answers.subject.has_errors:
        table["low"], table["high"] = map(
            numbers, stationary.potential_band(x, normal_quantile(0.95))
        )
    return table | {"notes": list(fit._answers.notes)}


def _passage(passage: Passage, barrier: Barrier) -> dict[str, Any]:
    is_known = math.isfinite(passage.mean) and not passage.is_lower_bound
    return {
        "from": passage.a,
        "to": passage.b,
        "mean": passage.mean if is_known else None,
        "interval": limits(passage.interval),
        "counted": passage.counted and passage.counted._asdict(),
        "barrier": barrier.height,
        "barrier_interval": limits(barrier.interval),
        "notes": list(passage.notes),
    }


def _expression(expression: Expression | None) -> dict[str, Any] | None:
    if expression is None:
        return None
    terms = [
        {"function": "power", "order": key}
        if isinstance(key, int)
        else {"function": key[0], "order": key[1]}
        for key in expression.terms
    ]
    for term, key in zip(terms, expression.terms, strict=True):
        term |= {"value": expression.terms[key], "error": expression.errors[key]}
    words = {"text": repr(expression), "latex": expression.latex, "caveats": [*expression.caveats]}
    return words | {"origin": expression.origin, "terms": terms}


def _implied(fit: Fit) -> dict[str, Any]:
    answers, formula = fit._answers, None
    if answers.subject.has_errors:
        formula = {name: _expression(each) for name, each in fit.formula()._asdict().items()}
    return {
        "stable_states": [_state(state) for state in fit.stable_states],
        "stable_states_note": fit.stable_states.note,
        "limit_cycles": [_with_limits(c._asdict()) for c in fit.stable_states.limit_cycles],
        "potential": _potential(fit) if answers.has_density else None,
        "passages": [_passage(*pair) for pair in answers.between_neighbours],
        "formula": formula,
    }


def _likelihood(fit: Fit) -> dict[str, Any]:
    table = dict.fromkeys(("log_likelihood", "degrees_of_freedom", "aic"))
    with suppress(InputError):
        table = {name: getattr(fit, name) for name in table}
    return table


def curve_table(fit: Fit) -> dict[str, Any]:
    drive = fit._setting.drive or UNDRIVEN
    return {
        "column": fit.source.name,
        **_implied(fit),
        "friction": fit._hypothesis.words[2],
        **_likelihood(fit),
        "method": fit.method,
        "scheme": fit.scheme,
        "theta": fit.theta,
        "theta_interval": limits(known_interval(fit)),
        "theta_resolved": bool(fit.theta) and is_resolved(fit),
        "hidden": [part_table(part) for part in fit.hidden],
        "shocks": shock_table(fit._shocks, fit.dt),
        "intensity": _at_median(fit, fit.intensity, fit.intensity_band),
        "inertia": fit._setting.inertia,
        "damping": _at_median(fit, fit.friction, fit.friction_band)
        if fit._setting.inertia
        else None,
        "noise_sd": fit.noise_sd,
        "max_frequency": fit.details.get("max_frequency", fit.options.get("max_frequency")),
        "sensor_filter": fit.details.get("sensor_filter", False),
        "uneven": fit.details.get("uneven", False),
        "period": fit.period,
        "forcing": [_response(fit, *pair) for pair in zip_longest(drive.names, drive.holds)],
        "cycles": [
            {"period": c.period, "harmonics": c.harmonics, "swells": bool(c.swell)}
            for c in drive.cycles
        ],
        "bounds": list(fit.bounds),
        "alternatives": [other._asdict() for other in fit.alternatives],
    }
