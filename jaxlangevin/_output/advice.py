"""Remedies in the words of the command, and of its report."""

from html import escape

from .._analysis.findings import Finding
from .._analysis.remedies import Remedy, in_python
from .._base.errors import as_flag

PYTHON_ONLY = ("spacing", "steps", "route", "lambdas", "extra_drift")
"""The options that have no flag."""


def _flag(remedy: Remedy) -> str | None:
    if remedy.option is None or remedy.option in PYTHON_ONLY:
        return None
    return as_flag(remedy.option, remedy.value)


def for_the_command(remedy: Remedy) -> str:
    return _flag(remedy) or f"Python's {in_python(remedy)}"


def _as_html(remedy: Remedy) -> str:
    if flag := _flag(remedy):
        return f"<code>{escape(flag)}</code>"
    return f"Python's <code>{escape(in_python(remedy).strip('`'))}</code>"


def box(name: str, html: str, kind: str) -> str:
    return f'<p class="{kind}"><strong>{escape(name)}</strong>: {html}</p>'


def finding_box(finding: Finding) -> str:
    kind = "handled" if finding.handled else "finding"
    return box(finding.code, finding._worded(_as_html, escape), kind)
