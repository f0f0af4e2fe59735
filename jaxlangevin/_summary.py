"""A fit in words: the rows of its summary."""

from typing import TYPE_CHECKING

import numpy as np

from ._analysis.bursts import shocks_in_words
from ._analysis.components import in_words
from ._base.errors import InputError, counted, plain
from ._base.units import duration, durations, per, with_unit
from ._model.drive import SHAPES, UNDRIVEN
from ._model.mixture import Mixture

if TYPE_CHECKING:
    from ._result import Fit


def known_interval(fit: "Fit") -> tuple[float, float] | None:
    """The 95% interval of θ, if the method has one."""
    try:
        return fit.theta_interval(0.95) if fit.theta else None
    except InputError:
        return None


def _theta(fit: "Fit") -> str:
    if not fit.theta:
        return "0 (white noise is assumed)"
    text = duration(fit.theta, unit := fit.source.time_unit)
    if interval := known_interval(fit):
        text += f"  (95%: {durations(*interval, unit, fit.theta, 4)})"
    if any(finding.code == "white-noise" for finding in fit.findings):
        return f"not resolved; best value {text}"
    return text


def _data(fit: "Fit") -> str:
    source = fit.source
    parts = [
        f"{source.samples:,} samples",
        ("uneven steps of about " if fit.details.get("uneven") else "dt = ")
        + with_unit(f"{fit.dt:.6g}", source.time_unit),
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
        said.append(f"max frequency {highest:.4g}{per(unit)}")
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


def _outside(fit: "Fit") -> list[tuple[str, str]]:
    drive, x, rows = fit._setting.drive or UNDRIVEN, fit.source.median, []
    unit = fit.source.time_unit
    for name in drive.names:
        band = "{:.4g} to {:.4g}".format(*fit.response_band(name, x))
        rows.append(
            ("forcing", f"{plain(name)}: g = {fit.response(name, x):.4g} ({band}) at x = {x:.4g}")
        )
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
    if used := fit.details.get("kalman_samples"):
        method += f", Kalman stage on {used:,} samples"
    states = fit.stable_states
    lines = [("stable state", words) for words in states._words]
    lines += [("density", states.note)] if states.note else []
    lines += [("data", _data(fit)), *(("note", note) for note in fit.source.notes)]
    lines += [("method", method), ("theta", _theta(fit))]
    if isinstance(fit._noise, Mixture):
        lines += [("hidden part", in_words(part, unit)) for part in fit.hidden]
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
    return lines
