"""The few minima of the moments that go on to the samples."""

from .._tuning import (
    CONTENDING,
    LOST_RATE,
    MOST_CONTENDERS,
    PARAMETER_PENALTY,
    TIE,
)
from .candidates import Candidate, polish
from .choices import Choices
from .ranking import contenders, is_resolved, step_error
from .select import Selection


def shortlist(found: Selection, choices: Choices) -> list[Candidate]:
    """Those that may win on the samples: the contenders, the mirror images and simpler forms."""
    if not found.candidates:
        return []
    best, *finalists = found.candidates
    likelihood = best.likelihood

    def may_win(other: Candidate) -> bool:
        if other.rate > 2 * LOST_RATE:  # at 2, the trapezoid rule stands for an infinite rate
            return False
        gap = (
            best.evidence - other.evidence - PARAMETER_PENALTY * (best.spec.size - other.spec.size)
        )
        errors = likelihood.count * (step_error(best) ** 2 + step_error(other) ** 2)
        is_near = gap < CONTENDING * likelihood.dispersion + errors + likelihood.slack
        return gap < -TIE or (is_near and is_resolved(best, other))

    near = contenders(found.candidates, choices)[1:]
    images = [c for c in finalists if c.spec == best.spec]
    smaller = [c for c in (*finalists, *found.others) if c.spec.size < best.spec.size]
    plain = [c for c in smaller if c.spec.is_plain]
    simpler = [
        c if c in finalists else polish([c], choices.smoothing is None)[0]
        for c in dict.fromkeys([*smaller[:1], *plain[:1]])
    ]
    listed = [best, *filter(may_win, dict.fromkeys([*images, *near, *simpler]))]
    if found.wider:
        listed += [c for c in contenders(found.wider, choices) if c.spec.is_sum]
    return listed[: MOST_CONTENDERS + 1]
