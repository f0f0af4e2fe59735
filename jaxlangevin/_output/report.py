"""One HTML page that needs no other file: a verdict, the findings, estimates and figures."""

import base64
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._base.units import with_unit
from .._implied.formula import equation_of
from .._implied.passages import DIFFERS
from .._implied.stable import digits_for
from .._implied.stationary import Barrier
from .._model.drive import UNDRIVEN
from .._result import Fit
from .._series.chunks import Samples
from .._summary import summary_rows
from .._version import __version__
from .advice import boxes
from .columns import columns, curve_names, spread_of
from .plots.canvas import rendered
from .plots.comparisons import validation
from .plots.curves import curves, forcing, potential
from .plots.in_time import record
from .plots.noise_spectrum import spectrum

LEVELS = [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]
PYTHON_ONLY = ("spacing", "steps", "route", "lambdas", "extra_drift")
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


def _paragraph(text: str, kind: str = "aside") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _pairs(pairs: Iterable[tuple[str, str]]) -> str:
    lines = (f"<tr><th>{escape(a)}</th><td>{escape(b)}</td></tr>" for a, b in pairs)
    return f"<table>{''.join(lines)}</table>"


def _time(unit: str | None) -> str:
    if unit is None:
        return "Time is in the unit of dt."
    return f"In D1, D2, the options and the saved files, time is in {with_unit('', unit).strip()}."


def _values(fit: Fit) -> str:
    table = columns(fit, fit.source.quantiles(LEVELS))
    # Enough digits to tell the rows apart when x has a large offset.
    digits = next((d for d in range(4, 17) if len({f"{x:.{d - 1}g}" for x in table["x"]}) > 6), 17)
    cells = {"quantile": [f"{level:.0%}" for level in LEVELS]}
    cells["x"] = [f"{x:.{digits}g}" for x in table["x"]]
    names = (fit._setting.drive or UNDRIVEN).names
    responses = {f"response{k}": f"g to {escape(name)}" for k, name in enumerate(names, 1)}
    symbols = dict(zip(curve_names(fit), ("D1", spread_of(fit)[1], "γ"), strict=False))
    for name, symbol in (symbols | responses).items():
        cells[symbol] = [f"{value:.4g}" for value in table[name]]
        if f"{name}_low" in table:
            ends = zip(table[f"{name}_low"], table[f"{name}_high"], strict=True)
            cells[f"95% band of {symbol}"] = [f"{low:.4g} to {high:.4g}" for low, high in ends]
    return _table(cells)


def _table(cells: Mapping[str, list[str]]) -> str:
    lines = ["".join(f"<th>{title}</th>" for title in cells)]
    lines += ["".join(f"<td>{c}</td>" for c in row) for row in zip(*cells.values(), strict=True)]
    return f'<div class="numbers"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def _figure(subject: str, draw: Callable[[Any], Any], panels: int, problems: list[str]) -> str:
    try:
        image = rendered(draw, panels)
    # Whatever goes wrong in a figure, the numbers still stand.
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        problems.append(f"The report has no figure of {subject}: {cause}")
        return _paragraph(problems[-1], "finding")
    content = base64.b64encode(image).decode()
    return f'<img alt="A figure of {subject}" src="data:image/png;base64,{content}">'


def _curves_in_words(fit: Fit) -> str:
    spread = spread_of(fit)[0]
    return f"force, {spread} and friction" if fit._setting.inertia else f"drift and {spread}"


def figure_of_curves(fit: Fit, problems: list[str]) -> str:
    count = len(curve_names(fit))
    return _figure(_curves_in_words(fit), lambda axes: curves(fit, axes=axes), count, problems)


def _barrier(barrier: Barrier) -> str:
    limits = " ({:.2f} to {:.2f})".format(*barrier.interval) if barrier.interval else ""
    return f"{barrier.height:.2f}{limits}"


def _states(fit: Fit, problems: list[str]) -> str:
    """The summary has listed them. Here are the wells that they make, and the ways between."""
    answers = fit._answers
    parts = [_figure("the potential", lambda axes: potential(fit, axes), 2, problems)]
    notes = [*answers.notes] if answers.has_density else []
    if ways := answers.between_neighbours:
        digits = digits_for(answers.subject, 1e-2)
        cells = {
            "from": [f"{passage.a:.{digits}g}" for passage, _ in ways],
            "to": [f"{passage.b:.{digits}g}" for passage, _ in ways],
            "barrier (95%)": [_barrier(barrier) for _, barrier in ways],
            "mean passage time": [passage._time_words for passage, _ in ways],
            "in the record": [
                p._count_words + " (disagrees)" * (DIFFERS in p.notes) for p, _ in ways
            ],
        }
        parts.append(_table(cells))
        parts.append(
            _paragraph(
                "A barrier is the rise of the potential, in kT if the system is in equilibrium. A "
                "passage begins when X reaches a state, having last been at the other."
            )
        )
        notes += [note for passage, _ in ways for note in passage.notes]
    return "".join(parts + [_paragraph(note, "finding") for note in dict.fromkeys(notes)])


def _formula(fit: Fit) -> str:
    """Of the curves that are splines. The estimates have listed any other."""
    pairs = zip(("drift", spread_of(fit)[0]), fit._hypothesis.words, strict=False)
    names = [name for name, words in pairs if not words]
    if not names or not fit._answers.subject.has_errors:
        return ""
    words = "The fewest terms that the bands allow, with standard errors, for the data's range."
    found = {name: fit._answers.expression(name) for name in names}
    lines = "<br>".join(escape(equation_of(name, own)) for name, own in found.items())
    latex = r", \quad ".join(equation_of(name, own, True) for name, own in found.items())
    code = f'<p class="aside">LaTeX: <code>{escape(latex)}</code></p>'
    lines = re.sub(r"\^(\d+)", r"<sup>\1</sup>", lines)
    return f"<p>{lines}</p>{(_paragraph(words) + code) * any(found.values())}"


def _spectrum(fit: Fit, series: Samples | None, problems: list[str]) -> str:
    if series is None and fit._periodogram is None:
        return _paragraph("This needs the samples or their spectra, and these moments had none.")
    data = series if fit._periodogram is None else None
    return _figure("the spectrum", lambda ax: spectrum(fit, data, ax), 1, problems) + _paragraph(
        "Where the dots leave the solid line by more than their bars, the noise is not the model's."
    )


def _check(fit: Fit, series: Samples | None, given: Any, problems: list[str]) -> str:
    if series is None:
        return _paragraph("This needs the samples, and the fit was made from saved moments.")

    def draw(axes: Any) -> None:
        validation(fit.validate(series, forcing=given, seed=fit.options["seed"]), axes)

    return _figure("the data beside a simulation", draw, 3, problems) + _paragraph(
        "The distance of two pdfs is the share of probability that is misplaced; that of the ACFs "
        "is their largest difference. Chance alone leaves some, the more so in a short series."
    )


def _as_flag(name: str, value: Any) -> tuple[str, str]:
    flag = "noise-sd" if name == "noise" and isinstance(value, float) else name.replace("_", "-")
    if name in PYTHON_ONLY:
        return name, str(value)
    if isinstance(value, bool):
        return f"--{'no-' * (not value)}{flag}", ""
    values = value if isinstance(value, list | tuple) else [value]
    values = [f"{key}={own}" for key, own in value.items()] if isinstance(value, dict) else values
    return f"--{flag}", ", ".join(map(str, values))


def _equation(fit: Fit) -> str:
    drive = fit._setting.drive
    drift, noise = (
        "D1(X) + Σ g(X) s(t)" if drive else "D1(X)",
        f"√D2(X) Y, where Y is {fit._hidden.words}.",
    )
    if fit._setting.inertia:
        return f"d²X/dt² = {drift} − γ(X) dX/dt + {noise}"
    if fit.theta:
        return f"dX/dt = {drift} + {noise}"
    return f"dX = {f'({drift})' if drive else drift} dt + √D2(X) dW, in Itô's sense."


def report(
    fit: Fit, series: Samples | None, reading: Mapping[str, Any], forcings: Any = None
) -> tuple[str, list[str]]:
    """The page, and why any figure is absent. `reading` has the `files`, and their options."""
    problems: list[str] = []
    names = ", ".join(Path(file).name for file in reading["files"])
    title = f"{fit.source.name} in {names}" if fit.source.name else names
    drive = fit._setting.drive
    figure = figure_of_curves(fit, problems)
    given = {name: value for name, value in {**reading, **fit.options}.items() if name != "files"}
    given["inertia"] = given.get("inertia") or None
    options = [_as_flag(name, value) for name, value in given.items() if value is not None]
    sections = {
        "Findings that need you": boxes([f for f in fit.findings if not f.handled], "finding"),
        "Findings that were handled": boxes([f for f in fit.findings if f.handled], "handled"),
        # One such as a suspected code for missing data can matter as much as a finding.
        "Notes on the input": boxes([("note", note) for note in fit.source.notes], "finding"),
        "The series": series and _figure("the series", partial(record, series), 2, problems),
        "Estimates": _pairs(row for row in summary_rows(fit) if row[0] != "note")
        + _paragraph(f"{_equation(fit)} {_time(fit.source.time_unit)}"),
        "States, potential and passages": _states(fit, problems),
        _curves_in_words(fit).capitalize(): figure + _values(fit),
        "Formula": _formula(fit),
        "Forcing": drive
        and _figure(
            "the forcing",
            lambda axes: forcing(fit, axes),
            len(drive.names + drive.cycles),
            problems,
        ),
        "The hidden noise": _spectrum(fit, series, problems),
        "The data beside a simulation of the fit": _check(fit, series, forcings, problems),
        "Options": _pairs([("files", names), *options]),
    }
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items() if content)
    page = f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{escape(title)}</title>
<style>{STYLE}</style>
<h1>{escape(title)}</h1>
{_paragraph(f"A Langevin model, fitted by jaxlangevin {__version__}")}
{_paragraph(fit.verdict, "verdict")}
{body}
</html>
"""
    return page, problems
