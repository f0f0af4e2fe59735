"""The report of a fit."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

from .._results.fit import Fit
from .._results.joint_fit import JointFit
from .._series.chunks import Samples
from .curve_sections import curve_sections, equation_words
from .field_sections import EQUATION, field_sections
from .page import DISTANCES, figure, page, pairs, paragraph, time_words
from .plots.comparisons import cross_correlation, validation
from .plots.in_time import record


def _beside_simulation(
    result: Fit | JointFit, series: list[Samples], forcings: Any, problems: list[str]
) -> str:
    if not series:
        return paragraph("This needs the samples, and the fit was made from saved moments.")

    @cache
    def validated() -> Any:
        if isinstance(result, Fit):
            return result.validate(series[0], forcing=forcings, seed=result.options["seed"])
        return result.validate(
            dict(zip(result.names, series, strict=True)), seed=result.options["seed"]
        )

    def draw(k: int, axes: Any) -> None:
        validation([*validated().each.values()][k] if len(series) > 1 else validated(), axes)

    subject = "the data beside a simulation"
    figures = [figure(subject, partial(draw, k), 3, problems) for k in range(len(series))]
    if len(series) > 1:
        subject, size = "the cross-correlation", (6.4, 3.2)
        figures.append(
            figure(subject, lambda ax: cross_correlation(validated(), ax), 1, problems, size)
        )
    return "".join(figures) + paragraph(DISTANCES)


def report(
    result: Fit | JointFit, series: list[Samples], reading: Mapping[str, Any], forcings: Any = None
) -> tuple[str, list[str]]:
    """The page, and why any figure is absent. `reading` has the `files`, and their options.

    There is one of the `series` for each variable, or none for a fit to saved moments.
    """
    problems: list[str] = []
    if isinstance(result, Fit):
        equation, size = equation_words(result), None
        particular = curve_sections(result, series[0] if series else None, problems)
    else:
        equation, size, particular = EQUATION, (10, 2.6), field_sections(result, problems)
    source, rows = result._source, (row for row in result._rows() if row[0] != "note")
    records = (figure("the series", partial(record, each), 2, problems, size) for each in series)
    sections = {
        "The series": "".join(records),
        "Estimates": pairs(rows) + paragraph(f"{equation} {time_words(source.time_unit)}"),
        **particular,
        "The data beside a simulation of the fit": _beside_simulation(
            result, series, forcings, problems
        ),
    }
    given = {**reading, **result.options, "inertia": result.options.get("inertia") or None}
    return page(source.name, result.findings, source.notes, sections, given), problems
