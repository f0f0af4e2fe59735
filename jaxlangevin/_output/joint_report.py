"""The report of a fit of two variables."""

from collections.abc import Mapping
from functools import cache, partial
from html import escape
from typing import Any

import numpy as np

from .._results.joint_fit import JointFit
from .._results.joint_summary import joint_rows, place_words
from .._series.chunks import Samples
from .page import DISTANCES, figure, page, pairs, paragraph, table, time_words
from .plots.comparisons import cross_correlation, validation
from .plots.fields import intensities, portrait
from .plots.in_time import record

MOST_MATRICES = 6


def figure_of_flow(joint: JointFit, problems: list[str]) -> str:
    return figure("the flow", partial(portrait, joint), 1, problems, (6.4, 5.2))


def _matrices(joint: JointFit) -> str:
    points = [point.x for point in joint.fixed_points if point.is_sure][:MOST_MATRICES]
    x, names = np.array(points or [joint._fullest]), [*map(escape, joint.names)]
    cells = {names[k] + " " * k: [place_words(joint, k, own[k]) for own in x] for k in (0, 1)}
    values, ends = joint.jacobian(x), joint._errors.has_errors and joint.jacobian_band(x)
    for k, m in np.ndindex(2, 2):
        cells[f"∂D1<sub>{names[k]}</sub>/∂{names[m]}"] = [
            f"{values[i, k, m]:.3g}"
            + (
                f"<br><small>{ends[0][i, k, m]:.3g} to {ends[1][i, k, m]:.3g}</small>"
                if ends
                else ""
            )
            for i in range(len(x))
        ]
    where = "each sure fixed point" if points else "the most frequent place"
    return table(cells) + paragraph(f"The drift's matrix at {where}, with 95% intervals.")


def joint_report(
    joint: JointFit, series: Mapping[str, Samples], reading: Mapping[str, Any]
) -> tuple[str, list[str]]:
    """The page, and why any figure is absent."""
    problems: list[str] = []
    validated = cache(lambda: joint.validate(series, seed=joint.options["seed"]))

    def check(name: str, axes: Any) -> None:
        validation(validated().each[name], axes)

    checks = [
        figure("the data beside a simulation", partial(check, name), 3, problems) for name in series
    ]
    checks.append(
        figure(
            "the cross-correlation",
            lambda ax: cross_correlation(validated(), ax),
            1,
            problems,
            (6.4, 3.2),
        )
    )
    equation = "dX/dt = D1(X) + B(X) Y, where X has two variables and Y a hidden noise for each."
    sections = {
        "The series": "".join(
            figure("a series", partial(record, own), 2, problems, (10, 2.6))
            for own in series.values()
        ),
        "Estimates": pairs(row for row in joint_rows(joint) if row[0] != "note")
        + paragraph(f"{equation} {time_words(joint._source.time_unit)}"),
        "The drift": figure_of_flow(joint, problems) + _matrices(joint),
        "The noise": figure("the intensity", partial(intensities, joint), 2, problems),
        "The data beside a simulation of the fit": "".join(checks) + paragraph(DISTANCES),
    }
    notes = [*dict.fromkeys(note for own in joint.sources.values() for note in own.notes)]
    given = {**reading, **joint.options}
    return page(" and ".join(joint.names), joint.findings, notes, sections, given), problems
