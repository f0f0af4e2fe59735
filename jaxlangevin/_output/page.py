"""One HTML page that needs no other file: a verdict, the findings, sections, and the options."""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from .._analysis.findings import Finding
from .._analysis.verdict import verdict_of
from .._base.errors import InputError
from .._base.units import with_unit
from .._version import __version__
from .advice import PYTHON_ONLY, box, finding_box
from .plots.canvas import rendered

DISTANCES = (
    "The distance of two pdfs is the share of probability that is misplaced; that of the ACFs is "
    "their largest difference. Chance alone leaves some, the more so in a short series."
)
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.5rem .15rem 0 }
th, .numbers td { white-space: nowrap }
.numbers { overflow-x: auto }
.numbers th, .numbers td { text-align: right }
.finding { border-left: 4px solid #c77700; background: #fff6e5; padding: .5rem .8rem }
.handled { border-left: 4px solid #5b8c5a; background: #f1f7f0; padding: .5rem .8rem }
.verdict { font-size: 1.25rem; font-weight: 600 }
code { background: #0000000d; padding: 0 .2em }
.finding code, .handled code { white-space: nowrap }
.aside { color: #555 }
img { max-width: 100%; height: auto }
"""


def paragraph(text: str, kind: str = "aside") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def pairs(rows: Iterable[tuple[str, str]]) -> str:
    lines = (f"<tr><th>{escape(a)}</th><td>{escape(b)}</td></tr>" for a, b in rows)
    return f"<table>{''.join(lines)}</table>"


def time_words(unit: str | None) -> str:
    if unit is None:
        return "Time is in the unit of dt."
    return f"In D1, D2, the options and the saved files, time is in {with_unit('', unit).strip()}."


def table(cells: Mapping[str, list[str]]) -> str:
    lines = ["".join(f"<th>{title}</th>" for title in cells)]
    lines += ["".join(f"<td>{c}</td>" for c in row) for row in zip(*cells.values(), strict=True)]
    return f'<div class="numbers"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def figure(
    subject: str,
    draw: Callable[[Any], Any],
    panels: int,
    problems: list[str],
    size: tuple[float, float] | None = None,
) -> str:
    try:
        image = rendered(draw, panels, size=size)
    # Whatever goes wrong in a figure, the numbers still stand.
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        problems.append(f"The report has no figure of {subject}: {cause}")
        return paragraph(problems[-1], "finding")
    content = base64.b64encode(image).decode()
    width = f' style="width:{6 * size[0]:g}rem"' if size else ""
    return f'<img{width} alt="A figure of {subject}" src="data:image/png;base64,{content}">'


def _as_flag(name: str, value: Any) -> tuple[str, str]:
    flag = "noise-sd" if name == "noise" and isinstance(value, float) else name.replace("_", "-")
    if name in PYTHON_ONLY:
        return name, str(value)
    if isinstance(value, bool):
        return f"--{'no-' * (not value)}{flag}", ""
    values = value if isinstance(value, list | tuple) else [value]
    values = (
        [f"{key}={entry}" for key, entry in value.items()] if isinstance(value, dict) else values
    )
    return f"--{flag}", ", ".join(map(str, values))


def page(
    name: str | None,
    findings: Sequence[Finding],
    notes: Sequence[str],
    sections: Mapping[str, Any],
    given: Mapping[str, Any],
) -> str:
    """`given` has the `files`, and all options. A section without content is left out."""
    files = ", ".join(Path(file).name for file in given["files"])
    title = f"{name} in {files}" if name else files
    options = [
        _as_flag(k, value) for k, value in given.items() if k != "files" and value is not None
    ]
    sections = {
        "Findings that need you": "\n".join(finding_box(f) for f in findings if not f.handled),
        "Findings that were handled": "\n".join(finding_box(f) for f in findings if f.handled),
        # One such as a suspected code for missing data can matter as much as a finding.
        "Notes on the input": "\n".join(box("note", escape(note), "finding") for note in notes),
        **sections,
        "Options": pairs([("files", files), *options]),
    }
    body = "\n".join(f"<h2>{head}</h2>\n{content}" for head, content in sections.items() if content)
    return f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{escape(title)}</title>
<style>{STYLE}</style>
<h1>{escape(title)}</h1>
{paragraph(f"A Langevin model, fitted by jaxlangevin {__version__}")}
{paragraph(verdict_of(findings), "verdict")}
{body}
</html>
"""
