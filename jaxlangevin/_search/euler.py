"""The test for Euler steps.

No measurement is Euler data, but a white part in Y, rounding and much noise each bring one nearer
to them than to the continuous model. So a lead is not enough: the steps must also explain the data.
"""

from collections.abc import Iterable

from .._model.params import Params
from .._series.chunks import Samples
from .._series.views import tied_share
from .._tuning import EULER_SLACK, FEWEST_EULER_STEPS, LOST_RATE, MOST_TIES, OPEN_GAP
from .candidates import Candidate
from .choices import Choices
from .decisions import between
from .residuals import lead, unexplained
from .select import Selection, select


def shows_steps(candidate: Candidate) -> bool:
    """Whether one coloured part makes most of a step, and both it and the drift are resolved."""
    terms = candidate.params.noise.terms()
    coloured = [term.kind for term in terms if term.theta > FEWEST_EULER_STEPS]
    is_resolved = candidate.steps > FEWEST_EULER_STEPS and candidate.rate < LOST_RATE
    return coloured == ["ou"] and candidate.params.noise.white() < 1 / 2 and is_resolved


def try_euler(
    found: Selection, starts: Iterable[Params], samples: Samples | None, choices: Choices
) -> Selection:
    """Euler steps from these `starts`, if they beat the best that was `found` beyond doubt."""
    rival = found.candidates[0]
    if choices.scheme or choices.needs_spectra or not (steps := rival.likelihood.under("euler")):
        return found
    tried = select(steps, starts, choices, like=rival, bar=rival.value)
    if not tried.candidates:
        return found
    best, likeliest = tried.candidates[0], max(found.candidates, key=lambda c: c.evidence)
    is_likelier = best.converged and best.evidence > likeliest.evidence
    if is_likelier and not likeliest.spec.is_plain:
        # A white part mimics the steps, so their lead is taken over one OU noise.
        plain = select(rival.likelihood, [best.params], choices, like=rival).candidates
        likeliest = next(iter(plain), likeliest)
    own_error = EULER_SLACK * best.params.sensor.variance() / steps.quadrature.variance()
    if (
        is_likelier
        and shows_steps(best)
        and (samples is None or tied_share(samples) < MOST_TIES)
        and lead(best, likeliest, own_error * steps.count) > OPEN_GAP
        and unexplained(best) < EULER_SLACK * (best.evidence - likeliest.evidence)
    ):
        return Selection(tried.candidates, [between(best, rival), *tried.decisions])
    return found._replace(decisions=[*found.decisions, between(rival, best)])
