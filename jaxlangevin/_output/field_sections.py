"""The sections of a report that are about the fields of two variables."""

from functools import partial
from html import escape

import numpy as np

from .._results.field_rows import place_words
from .._results.joint_fit import JointFit
from .page import figure, paragraph, table
from .plots.fields import intensities, portrait

MOST_MATRICES = 6
EQUATION = "dX/dt = D1(X) + B(X) Y, where X has two variables and Y a hidden noise for each."


def figure_of_flow(joint: JointFit, problems: list[str]) -> str:
    return figure("the flow", partial(portrait, joint), 1, problems, (6.4, 5.2))


def _matrices(joint: JointFit) -> str:
    points = [point.x for point in joint.fixed_points if point.is_sure][:MOST_MATRICES]
    x, names = np.array(points or [joint._fullest]), [*map(escape, joint.names)]
    cells = {names[k] + " " * k: [place_words(joint, k, point[k]) for point in x] for k in (0, 1)}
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


def field_sections(joint: JointFit, problems: list[str]) -> dict[str, str]:
    return {
        "The drift": figure_of_flow(joint, problems) + _matrices(joint),
        "The noise": figure("the intensity", partial(intensities, joint), 2, problems),
    }
