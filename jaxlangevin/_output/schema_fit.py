"""A fit in a saved file."""

from .._checks.finding import Finding
from .._errors import positive
from .._result.fit import Alternative, Fit
from .._result.source import Source
from .schema import Node, array, field, number, read_part, write_part
from .schema_curves import CURVES, UNCERTAINTIES


def write_fit(fit: Fit) -> Node:
    return {
        "method": fit.method,
        "scheme": fit.scheme,
        "theta": fit.theta,
        "noise_sd": fit.noise_sd,
        "dt": fit.dt,
        "alternatives": [{"theta": other.theta, "gap": other.gap} for other in fit.alternatives],
        "findings": [{"code": found.code, "message": found.message} for found in fit.findings],
        "source": _write_source(fit.source),
        "options": dict(fit.options),
        "details": dict(fit.details),
        "curves": write_part(CURVES, fit._curves),
        "uncertainty": write_part(UNCERTAINTIES, fit._uncertainty),
    }


def read_fit(node: Node) -> Fit:
    return Fit(
        method=field(node, "method", str),
        scheme=field(node, "scheme", str),
        theta=number(node, "theta"),
        noise_sd=number(node, "noise_sd"),
        dt=positive("dt", number(node, "dt")),
        alternatives=tuple(
            Alternative(theta=number(other, "theta"), gap=number(other, "gap"))
            for other in node["alternatives"]
        ),
        findings=tuple(
            Finding(code=field(found, "code", str), message=field(found, "message", str))
            for found in node["findings"]
        ),
        source=_read_source(node["source"]),
        options=field(node, "options", dict),
        details=field(node, "details", dict),
        _curves=read_part(CURVES, node["curves"]),
        _uncertainty=read_part(UNCERTAINTIES, node["uncertainty"]),
    )


def _write_source(source: Source) -> Node:
    return {
        "name": source.name,
        "samples": source.samples,
        "gaps": source.gaps,
        "tracks": source.tracks,
        "notes": list(source.notes),
        "edges": source.edges,
        "counts": source.counts,
    }


def _read_source(node: Node) -> Source:
    edges = array(node, "edges", None)
    return Source(
        name=field(node, "name", str | None),
        samples=int(number(node, "samples")),
        gaps=None if node["gaps"] is None else int(number(node, "gaps")),
        tracks=None if node["tracks"] is None else int(number(node, "tracks")),
        notes=tuple(map(str, field(node, "notes", list))),
        edges=edges,
        counts=array(node, "counts", len(edges) - 1),
    )
