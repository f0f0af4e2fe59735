"""A fit as a notebook shows it: its summary, and its curves or its flow."""

from html import escape

from .._results.fit import Fit
from .._results.joint_fit import JointFit
from .curve_sections import figure_of_curves
from .field_sections import figure_of_flow

CELL = 'style="text-align:left;vertical-align:top"'


def _table(rows: list[tuple[str, str]]) -> str:
    lines = (f"<tr><th {CELL}>{escape(a)}</th><td {CELL}>{escape(b)}</td></tr>" for a, b in rows)
    return f"<table>{''.join(lines)}</table>"


def as_html(result: Fit | JointFit) -> str:
    if isinstance(result, JointFit):
        return _table(result._summary()) + figure_of_flow(result, [])
    figure = figure_of_curves(result, []).replace(
        "<img ", '<img style="width:50em;max-width:100%" '
    )
    return _table(result._summary()) + figure
