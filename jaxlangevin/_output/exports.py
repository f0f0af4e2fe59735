"""A result as CSV and as JSON."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .._analysis.findings import Finding
from .._results.fit import Fit
from .._results.joint_fit import JointFit
from .._results.result import Report
from .._uncertainty.hypothesis import Parameter
from .advice import for_the_command
from .curve_columns import curve_columns, curve_table
from .field_columns import field_columns, field_table
from .plain_values import numbers


def as_csv(result: Fit | JointFit) -> str:
    """The header is fixed, so no name from the data can reach a spreadsheet as a formula."""
    table = curve_columns(result) if isinstance(result, Fit) else field_columns(result)
    rows = (",".join(map(repr, row)) for row in np.column_stack([*table.values()]).tolist())
    return "\n".join([",".join(table), *rows, ""])


def parameter_json(parameter: Parameter) -> dict[str, Any]:
    interval = None if np.isnan(parameter.error).all() else [*map(numbers, parameter.interval())]
    return {
        "value": numbers(parameter.value),
        "error": numbers(parameter.error),
        "interval": interval,
    }


def _finding(finding: Finding) -> dict[str, Any]:
    return {
        "code": finding.code,
        "message": finding._worded(for_the_command),
        "remedies": [asdict(remedy) for remedy in finding.remedies],
        "handled": finding.handled,
    }


def findings_json(result: Report) -> dict[str, Any]:
    return {
        "verdict": {"trusted": result.verdict.trusted, "text": str(result.verdict)},
        "findings": [_finding(finding) for finding in result.findings],
    }


def as_json(result: Fit | JointFit) -> dict[str, Any]:
    """Plain values for strict JSON: an interval without an upper limit has None there."""
    source, hypothesis = result._source, result._hypothesis
    return {
        **findings_json(result),
        "dt": result.dt,
        "time_unit": source.time_unit,
        "samples": source.samples,
        "gaps": source.gaps,
        "tracks": source.tracks,
        "notes": list(source.notes),
        "exposure": result.options.get("exposure"),
        "drift": hypothesis.words[0],
        "diffusion": hypothesis.words[1],
        "parameters": {name: parameter_json(found) for name, found in hypothesis.by_name().items()},
        "covariance": numbers(hypothesis.ordered_covariance),
        "p_values": {test.subject: test.p_value for test in hypothesis.tests},
        **(curve_table(result) if isinstance(result, Fit) else field_table(result)),
    }
