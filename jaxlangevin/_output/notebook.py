"""A fit as a notebook shows it: its summary, and its curves or its flow."""

from html import escape

from .._results.fit import Fit
from .._results.joint_fit import JointFit
from .._results.result import Report
from .curve_sections import figure_of_curves
from .field_sections import figure_of_flow

CELL = 'style="text-align:left;vertical-align:top"'


def _table(rows: list[tuple[str, str]]) -> str:
    lines = (f"<tr><th {CELL}>{escape(a)}</th><td {CELL}>{escape(b)}</td></tr>" for a, b in rows)
    return f"<table>{''.join(lines)}</table>"


def as_html(result: Report) -> str:
    if not isinstance(result, Fit | JointFit):
        return _table(result._summary())
    if isinstance(result, JointFit):
        return _table(result._summary()) + figure_of_flow(result, [])
    figure = figure_of_curves(result, []).replace(
        "<img ", '<img style="width:50em;max-width:100%" '
    )
    return _table(result._summary()) + figure
