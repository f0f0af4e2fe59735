"""The findings about a user's formulas, and about a θ that was held."""

import numpy as np

from .._base.errors import listed
from .._model.formulas import CURVES
from .._uncertainty.hypothesis import Hypothesis, Parameter
from .._uncertainty.parameters import Miss
from .findings import MORE_BINS, Finding


def p_words(p_value: float) -> str:
    return "p < 1e-6" if p_value < 1e-6 else f"p = {p_value:.2g}"


def is_open(parameter: Parameter) -> bool:
    """Whether the data leave it without a limit on some side."""
    return not np.isnan(parameter.error).any() and bool(np.isinf(parameter.interval()).any())


def formula_findings(hypothesis: Hypothesis, miss: Miss | None) -> list[Finding]:
    findings = []
    for test in (test for test in hypothesis.tests if test.rejects):
        better = (
            f"fits better, by about {test.gain:,.0f} in log-likelihood ({p_words(test.p_value)})."
        )
        if test.subject == "theta":
            message = (
                f"A free θ {better} The curves make up for the one that was held, and their bands "
                "do not show that. Fit without it, to see what the data say."
            )
        else:
            message = (
                f"The data reject the formula for the {test.subject}: a spline {better} The "
                "parameters describe only the nearest curve of that form, and the bands, θ and all "
                "that follows rest on it. Fit without the formula, to see where the two part."
            )
        findings.append(
            Finding("theta-rejected" if test.subject == "theta" else "formula-rejected", message)
        )
    for name, share, matters, place in zip(CURVES, *miss[1:], strict=True) if miss else ():
        message = (
            f"The splines that stand for the formula of the {name} miss it by {share:.1%}, mostly "
            f"near x = {place:.4g}, so its parameters may be biased. It bends too sharply "
            "there, or does not meet itself round a circle."
        )
        if matters:
            findings.append(Finding("coarse-grid", message, (MORE_BINS,)))
    vague = {name: found for name, found in hypothesis.by_name().items() if is_open(found)}
    if vague:
        message = (
            f"The data set no limit to {listed([*vague], 6)} on some side, since other values give "
            "the same curves or nearly so. The curves and their bands hold. Report those, or write "
            "the formula with fewer parameters."
        )
        # Nobody reports the weights of a network.
        are_weights = any(np.ndim(parameter.value) for parameter in vague.values())
        findings.append(Finding("undetermined", message, handled=are_weights))
    return findings
