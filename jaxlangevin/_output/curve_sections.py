"""The sections of a report that are about the curves of one variable."""

import re
from functools import partial
from html import escape

from .._implied.formula import equation_of
from .._implied.passages import DIFFERS
from .._implied.stable import digits_for
from .._implied.stationary import Barrier
from .._model.drive import UNDRIVEN
from .._results.fit import Fit
from .._series.chunks import Samples
from .curve_columns import columns, curve_names, spread_of
from .page import figure, paragraph, table
from .plots.curves import curves, forcing, potential
from .plots.noise_spectrum import spectrum

LEVELS = [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]


def _values(fit: Fit) -> str:
    values = columns(fit, fit.source.quantiles(LEVELS))
    # Enough digits to tell the rows apart when x has a large offset.
    digits = next((d for d in range(4, 17) if len({f"{x:.{d - 1}g}" for x in values["x"]}) > 6), 17)
    cells = {"quantile": [f"{level:.0%}" for level in LEVELS]}
    cells["x"] = [f"{x:.{digits}g}" for x in values["x"]]
    names = (fit._setting.drive or UNDRIVEN).names
    responses = {f"response{k}": f"g to {escape(name)}" for k, name in enumerate(names, 1)}
    symbols = dict(zip(curve_names(fit), ("D1", spread_of(fit)[1], "γ"), strict=False))
    for name, symbol in (symbols | responses).items():
        cells[symbol] = [f"{value:.4g}" for value in values[name]]
        if f"{name}_low" in values:
            ends = zip(values[f"{name}_low"], values[f"{name}_high"], strict=True)
            cells[f"95% band of {symbol}"] = [f"{low:.4g} to {high:.4g}" for low, high in ends]
    return table(cells)


def _curves_in_words(fit: Fit) -> str:
    spread = spread_of(fit)[0]
    return f"force, {spread} and friction" if fit._setting.inertia else f"drift and {spread}"


def figure_of_curves(fit: Fit, problems: list[str]) -> str:
    count = len(curve_names(fit))
    return figure(_curves_in_words(fit), lambda axes: curves(fit, axes=axes), count, problems)


def _barrier(barrier: Barrier) -> str:
    limits = " ({:.2f} to {:.2f})".format(*barrier.interval) if barrier.interval else ""
    return f"{barrier.height:.2f}{limits}"


def _states(fit: Fit, problems: list[str]) -> str:
    """The summary has listed them. Here are the wells that they make, and the ways between."""
    answers = fit._answers
    parts = [figure("the potential", lambda axes: potential(fit, axes), 2, problems)]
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
        parts.append(table(cells))
        parts.append(
            paragraph(
                "A barrier is the rise of the potential, in kT if the system is in equilibrium. A "
                "passage begins when X reaches a state, having last been at the other."
            )
        )
        notes += [note for passage, _ in ways for note in passage.notes]
    return "".join(parts + [paragraph(note, "finding") for note in dict.fromkeys(notes)])


def _formula(fit: Fit) -> str:
    """Of the curves that are splines. The estimates have listed any other."""
    given = zip(("drift", spread_of(fit)[0]), fit._hypothesis.words, strict=False)
    names = [name for name, words in given if not words]
    if not names or not fit._answers.subject.has_errors:
        return ""
    words = "The fewest terms that the bands allow, with standard errors, for the data's range."
    found = {name: fit._answers.expression(name) for name in names}
    lines = "<br>".join(escape(equation_of(name, formula)) for name, formula in found.items())
    latex = r", \quad ".join(equation_of(name, formula, True) for name, formula in found.items())
    code = f'<p class="aside">LaTeX: <code>{escape(latex)}</code></p>'
    lines = re.sub(r"\^(\d+)", r"<sup>\1</sup>", lines)
    return f"<p>{lines}</p>{(paragraph(words) + code) * any(found.values())}"


def _spectrum(fit: Fit, series: Samples | None, problems: list[str]) -> str:
    if series is None and fit._periodogram is None:
        return paragraph("This needs the samples or their spectra, and these moments had none.")
    data = series if fit._periodogram is None else None
    return figure("the spectrum", lambda ax: spectrum(fit, data, ax), 1, problems) + paragraph(
        "Where the dots leave the solid line by more than their bars, the noise is not the model's."
    )


def equation_words(fit: Fit) -> str:
    drive = fit._setting.drive
    drift = "D1(X) + Σ g(X) s(t)" if drive else "D1(X)"
    noise = f"√D2(X) Y, where Y is {fit._hidden.words}."
    if fit._setting.inertia:
        return f"d²X/dt² = {drift} − γ(X) dX/dt + {noise}"
    if fit.theta:
        return f"dX/dt = {drift} + {noise}"
    return f"dX = {f'({drift})' if drive else drift} dt + √D2(X) dW, in Itô's sense."


def curve_sections(fit: Fit, series: Samples | None, problems: list[str]) -> dict[str, str]:
    drive, of_curves, of_forcings = fit._setting.drive, figure_of_curves(fit, problems), ""
    if drive:
        panels = len(drive.names + drive.cycles)
        of_forcings = figure("the forcing", partial(forcing, fit), panels, problems)
    return {
        "States, potential and passages": _states(fit, problems),
        _curves_in_words(fit).capitalize(): of_curves + _values(fit),
        "Formula": _formula(fit),
        "Forcing": of_forcings,
        "The hidden noise": _spectrum(fit, series, problems),
    }
