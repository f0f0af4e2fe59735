"""The record of what a fit compared."""

from typing import NamedTuple

import numpy as np

from .._base.archive import Node, number_at, typed_at
from .candidates import Candidate


class Decision(NamedTuple):
    """One comparison on the way to a fit.

    Attributes:
        subject: What was at stake: "noise", "basin", "drift", "scheme", "shocks", "formula" or
            "equation".
        chosen: What was kept, in words. Times are in steps.
        other: What it was held against.
        gap: The log marginal likelihood by which `chosen` is better. It is negative where a larger
            model did not gain enough, or a tie went to the faster noise.
        error: The standard error of that gap, if either model is true.
        on: What was scored: "moments", "spectra" or "samples".
    """

    subject: str
    chosen: str
    other: str
    gap: float
    error: float
    on: str

    def _to_node(self) -> Node:
        return dict(zip(("subject", "chosen", "other", "gap", "error", "on"), self, strict=True))

    @classmethod
    def _from_node(cls, node: Node) -> "Decision":
        subject, chosen, other, on = (
            typed_at(node, k, str) for k in ("subject", "chosen", "other", "on")
        )
        return cls(subject, chosen, other, number_at(node, "gap"), number_at(node, "error"), on)


def decision(
    subject: str, chosen: str, other: str, gap: float, on: str, dispersion: float = 1.0
) -> Decision:
    """If either model is true, a gap has a variance of twice its size."""
    return Decision(subject, chosen, other, float(gap), float(2 * abs(gap) * dispersion) ** 0.5, on)


def _in_words(candidate: Candidate) -> str:
    thetas = np.sort([term.theta for term in candidate.params.noise.terms() if term.theta])
    times = f" (θ/dt = {', '.join(f'{theta:.3g}' for theta in thetas)})" if len(thetas) else ""
    return f"{candidate.spec}{times}"


def between(chosen: Candidate, other: Candidate) -> Decision:
    """Of two fits to the same terms."""
    subject, words = "basin" if chosen.spec == other.spec else "noise", (chosen, other)
    said = [*map(_in_words, words)]
    if chosen.likelihood.scheme != other.likelihood.scheme:
        subject, said = "scheme", [c.likelihood.scheme for c in words]
    likelihood, gap = chosen.likelihood, chosen.evidence - other.evidence
    return decision(subject, said[0], said[1], gap, likelihood.name, likelihood.dispersion)
