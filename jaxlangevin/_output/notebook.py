"""A fit as a notebook shows it: its summary, and its curves."""

from html import escape

from .._result import Fit
from .._summary import whole_summary
from .report import figure_of_curves

CELL = 'style="text-align:left;vertical-align:top"'


def as_html(fit: Fit) -> str:
    rows = (
        f"<tr><th {CELL}>{escape(name)}</th><td {CELL}>{escape(text)}</td></tr>"
        for name, text in whole_summary(fit)
    )
    figure = figure_of_curves(fit, []).replace("<img ", '<img style="width:50em;max-width:100%" ')
    return f"<table>{''.join(rows)}</table>{figure}"
