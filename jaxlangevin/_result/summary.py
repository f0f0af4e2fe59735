"""A fit in a few lines, for a terminal, a notebook or a program."""

import math
import textwrap
from html import escape
from typing import TYPE_CHECKING, Any

from .._errors import InputError

if TYPE_CHECKING:
    from .fit import Fit


def known_interval(fit: "Fit") -> tuple[float, float] | None:
    """The 95% interval of θ, if the method has one."""
    try:
        return fit.theta_interval(0.95) if fit.theta else None
    except InputError:
        return None


def _theta(fit: "Fit") -> str:
    if not fit.theta:
        return "0 (white noise is assumed)"
    text, interval = f"{fit.theta:.4g}", known_interval(fit)
    if interval:
        text += f"  (95%: {interval[0]:.4g} to {interval[1]:.4g})"
    if any(finding.code == "white-noise" for finding in fit.findings):
        return f"not resolved; best value {text}"
    return text


def _data(fit: "Fit") -> str:
    source = fit.source
    parts = [f"{source.samples:,} samples", f"dt = {fit.dt:.6g}"]
    if source.gaps is not None:
        parts.append(f"{source.gaps:,} gap{'s' * (source.gaps != 1)}")
    if (source.tracks or 1) > 1:
        parts.append(f"{source.tracks:,} tracks")
    return (f"{source.name}: " if source.name else "") + ", ".join(parts)


def rows(fit: "Fit") -> list[tuple[str, str]]:
    """The summary's labels and values, without the findings."""
    method = f"{fit.method}, {fit.scheme} scheme"
    if used := fit.details.get("kalman_samples"):
        method += f", Kalman stage on {used:,} samples"
    lines = [("data", _data(fit)), *(("note", note) for note in fit.source.notes)]
    lines += [("method", method), ("theta", _theta(fit))]
    if fit.method == "likelihood":
        lines.append(("noise sd", f"{fit.noise_sd:.3g}" if fit.noise_sd else "0 (none fitted)"))
    lines.append(("x range", "{:.6g} to {:.6g}".format(*fit.bounds)))
    for other in fit.alternatives:
        side = "lower" if other.gap >= 0 else "higher"
        lines.append(
            (
                "other minimum",
                f"theta {other.theta:.4g}, log-likelihood {abs(other.gap):.1f} {side}",
            )
        )
    return lines


def as_text(fit: "Fit") -> str:
    findings = [("finding", f"[{code}] {message}") for code, message in fit.findings]
    lines = [
        textwrap.fill(text, 99, initial_indent=f"{label:<15}", subsequent_indent=" " * 15)
        for label, text in rows(fit) + (findings or [("findings", "none")])
    ]
    return "\n".join(lines)


def as_html(fit: "Fit") -> str:
    cell = 'style="text-align:left;vertical-align:top"'
    lines = [*rows(fit), *(fit.findings or [("findings", "none")])]
    body = (f"<tr><th {cell}>{escape(a)}</th><td {cell}>{escape(b)}</td></tr>" for a, b in lines)
    return f"<table>{''.join(body)}</table>"


def as_json(fit: "Fit") -> dict[str, Any]:
    """Plain values for strict JSON: an interval without an upper limit has None there."""
    interval = known_interval(fit)
    return {
        "column": fit.source.name,
        "dt": fit.dt,
        "samples": fit.samples,
        "gaps": fit.source.gaps,
        "tracks": fit.source.tracks,
        "notes": list(fit.source.notes),
        "method": fit.method,
        "scheme": fit.scheme,
        "theta": fit.theta,
        "theta_interval": interval and [end if math.isfinite(end) else None for end in interval],
        "noise_sd": fit.noise_sd,
        "bounds": list(fit.bounds),
        "alternatives": [other._asdict() for other in fit.alternatives],
        "findings": [finding._asdict() for finding in fit.findings],
    }
