"""What all results have in common; and what all fits of one equation have."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._analysis.findings import Finding
from .._analysis.remedies import Spelling, in_python
from .._analysis.verdict import Verdict, verdict_of
from .._base.notebooks import HTML
from .._base.spelling import printable
from .._series.source import Source
from .._uncertainty.hypothesis import Hypothesis
from .rows import Row, as_text


class Report(ABC):
    """Its subclasses are frozen dataclasses with these fields."""

    dt: float
    findings: tuple[Finding, ...]

    @abstractmethod
    def _rows(self) -> list[Row]:
        """The numbers in the summary."""

    @property
    def verdict(self) -> Verdict:
        """One sentence on whether the fit can be relied on. Its `trusted` says so as a flag."""
        return verdict_of(self.findings)

    def _summary(self, spelling: Spelling = in_python) -> list[Row]:
        """The verdict, the findings that need the user, the numbers, and the other findings."""

        def worded(handled: bool) -> list[Row]:
            chosen = (finding for finding in self.findings if finding.handled == handled)
            return [("finding", f"[{f.code}] {f._worded(spelling)}") for f in chosen]

        last = worded(True) if self.findings else [("findings", "none")]
        return [("verdict", self.verdict), *worded(False), *self._rows(), *last]

    def __repr__(self) -> str:
        return as_text(self._summary())

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        return HTML.of(self)


class Result(Report):
    options: Mapping[str, Any]
    _hypothesis: Hypothesis

    @property
    @abstractmethod
    def _source(self) -> Source:
        """What was read, with the names and the notes of all variables."""

    @property
    def samples(self) -> int:
        """The number of times at which every variable has a valid sample."""
        return self._source.samples

    @property
    def parameters(self) -> Any:
        """Those of your formulas, each a `Parameter` with its `value`, `error` and `interval`.

        They are in a dictionary by name. Those of a function are nested as its `start` was.
        """
        return self._hypothesis.parameters

    @property
    def covariance(self) -> np.ndarray:
        """Of the `parameters`, in their order, and with the numbers of an array side by side."""
        return self._hypothesis.ordered_covariance
