"""A fit as a notebook shows it: its summary, and its curves or its flow."""

from html import escape

from .._results.fit import Fit
from .._results.joint_fit import JointFit
from .._results.joint_summary import joint_summary
from .._results.summary import whole_summary
from .joint_report import figure_of_flow
from .report import figure_of_curves

CELL = 'style="text-align:left;vertical-align:top"'


def _table(rows: list[tuple[str, str]]) -> str:
    lines = (f"<tr><th {CELL}>{escape(a)}</th><td {CELL}>{escape(b)}</td></tr>" for a, b in rows)
    return f"<table>{''.join(lines)}</table>"


def as_html(fit: Fit) -> str:
    figure = figure_of_curves(fit, []).replace("<img ", '<img style="width:50em;max-width:100%" ')
    return _table(whole_summary(fit)) + figure


def joint_html(joint: JointFit) -> str:
    return _table(joint_summary(joint)) + figure_of_flow(joint, [])
