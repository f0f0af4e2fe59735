"""The rows that every summary has, and a summary as text."""

import textwrap
from functools import partial

import numpy as np

from .._analysis.formula_checks import p_words
from .._base.errors import counted
from .._base.units import with_unit
from .._model.formulas import CURVES
from .._series.source import Source
from .._uncertainty.hypothesis import Hypothesis, Parameter

Row = tuple[str, str]
"""A label, and what it says."""
MOST_LISTED = 6
"""Of the numbers in an array of parameters. With more, the summary only counts them."""


def data_rows(source: Source, dt: float, uneven: bool) -> list[Row]:
    parts = [
        f"{source.samples:,} samples",
        ("uneven steps of about " if uneven else "dt = ")
        + with_unit(f"{dt:.6g}", source.time_unit),
    ]
    if source.gaps is not None:
        parts.append(counted(source.gaps, "gap"))
    if (source.tracks or 1) > 1:
        parts.append(f"{source.tracks:,} tracks")
    words = (f"{source.name}: " if source.name else "") + ", ".join(parts)
    return [("data", words), *(("note", note) for note in source.notes)]


def parameter_words(parameter: Parameter) -> str:
    """Of a single number."""
    if np.isnan(parameter.error):
        return repr(parameter)
    if not np.isfinite(ends := parameter.interval()).any():
        return f"{parameter.value:.4g}, undetermined"
    error = parameter.error if np.isfinite(parameter.error) else abs(parameter.value)
    digits = int(np.clip(np.log10(abs(parameter.value) / (error or 1) + 1) + 3, 3, 16))
    low, high = (f"{end:.{digits}g}" for end in ends)
    if np.isinf(ends).any():
        limit = f"above {low}" if ends[1] == np.inf else f"below {high}"
        return f"{parameter.value:.4g}, not resolved (95%: {limit})"
    return f"{parameter!r}  (95%: {low} to {high})"


def _parameter_rows(hypothesis: Hypothesis) -> list[Row]:
    rows = []
    for name, parameter in hypothesis.by_name().items():
        if np.size(parameter.value) > MOST_LISTED:
            rows.append(("parameter", f"{name}: {counted(parameter.value.size, 'number')}"))
            continue
        for index in np.ndindex(np.shape(parameter.value)):
            rows.append(
                ("parameter", f"{name}{[*index] or ''} = {parameter_words(parameter._at(index))}")
            )
    return rows


def formula_rows(hypothesis: Hypothesis, has_open_level: bool = False) -> list[Row]:
    """Each formula with its test, and then the parameters."""
    rows, tests = [], {test.subject: test for test in hypothesis.tests}
    for name, symbol, words in zip(CURVES, ("D1", "D2", "γ"), hypothesis.words, strict=True):
        if words:
            said = f"{symbol} is constant" if words in ("D2", "gamma") else f"{symbol} = {words}"
            if test := tests.get(name):
                outcome = "rejected" if test.rejects else "not rejected"
                said += f"; {outcome} beside a spline ({p_words(test.p_value)})"
            if name == "diffusion" and has_open_level:
                said += "; its size is no better resolved than θ, so report the intensity"
            rows.append((name, said))
    return rows + _parameter_rows(hypothesis)


def as_text(rows: list[Row]) -> str:
    fill = partial(textwrap.fill, width=99, subsequent_indent=" " * 15, break_on_hyphens=False)
    return "\n".join(fill(text, initial_indent=f"{name:<15}") for name, text in rows)
