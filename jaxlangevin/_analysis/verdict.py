"""All findings in one sentence."""

from collections.abc import Sequence

from .._base.errors import counted
from .findings import CONDITIONS, Finding

GRAVE = {
    "wrapped": "the series seems to be an angle",
    "resampled": "the series was held or interpolated between its readings",
    "track-levels": "each track has a level of its own",
    "jumps": "the series jumps, and the equation cannot",
    "inertia": "the record seems to have inertia",
    "not-converged": "the fit did not converge",
    "no-errors": "its errors are not known",
    "formula-rejected": "the data reject the formula",
    "theta-rejected": "the data reject the θ that was held",
    "shared-kicks": "a forcing shares its kicks with the series, or follows it",
    "correlated-residuals": "the record has a memory that the model lacks",
    "rounded": "the series is rounded more coarsely than it moves",
    "saturated": "the sensor has clipped the series",
}
"""The findings that put the curves themselves in doubt, the gravest first."""


class Verdict(str):
    """One sentence on whether a fit can be relied on.

    Attributes:
        trusted: Whether no finding needs you. `white-noise` and `assumed-noise` do not count,
            since they only say how to read the result.
    """

    trusted: bool = False


def _sentence(findings: Sequence[Finding], warnings: list[str]) -> str:
    if causes := [cause for code, cause in GRAVE.items() if code in warnings]:
        return f"Do not rely on this equation yet: {causes[0]}."
    if warnings:
        first = f"{counted(len(warnings), 'finding')} first ({', '.join(warnings)})"
        return f"This equation holds only within limits: read {first}."
    clear = "The checks found nothing against this equation"
    if conditions := [CONDITIONS[f.code] for f in findings if f.code in CONDITIONS]:
        return f"{clear}; but {', and '.join(conditions)}."
    return f"{clear}{' that the fit has not allowed for' * bool(findings)}."


def verdict_of(findings: Sequence[Finding]) -> Verdict:
    warnings = [finding.code for finding in findings if finding._is_warning]
    verdict = Verdict(_sentence(findings, warnings))
    verdict.trusted = not warnings
    return verdict
