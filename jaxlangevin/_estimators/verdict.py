"""Which minimum to report, how the data depart from it, and what the other minima are worth."""

from typing import NamedTuple

import numpy as np

from .._checks import of_fit
from .._checks.finding import Finding
from .._checks.of_residuals import heavy_tails, residual_findings
from .._checks.of_series import measure_memory, series_findings
from .._data.series import Series
from .._data.stream import joined
from .._moments.moments import Moments
from .basins import TIE, Basin, Stage, choose, trusted
from .problems import Problem, scatter

DOUBTFUL_RATE = 0.5
"""Once the model is known not to hold, a drift this fast is as likely the trace of a filter."""
PRIOR_DOUBT = 4.0
"""What the smoothing priors alone can put between two basins. It widens a tie."""


class Rival(NamedTuple):
    """Another minimum, and the log-likelihood by which it is worse."""

    basin: Basin
    gap: float
    trusted: bool
    close: bool


class Verdict(NamedTuple):
    best: Basin
    rivals: list[Rival]
    findings: list[Finding]
    holds: bool  # whether the data look like the model's


def bend_kurtosis(moments: Moments) -> float:
    """The kurtosis of the second difference within a cell: all that the moments know of tails."""
    count, _, squares, fourths = moments.histogram[1].sum(axis=1).T
    used = (count > 30) & (squares > 0)
    if not used.any():
        return 3.0
    return float(np.average((fourths * count)[used] / squares[used] ** 2, weights=count[used]))


class _Examiner:
    """Finds the ways in which the data depart from a minimum."""

    def __init__(self, moments: Moments, samples: Series | None, bounded: bool) -> None:
        self.samples, count = samples, float(moments.count)
        if samples is None:
            self.general = heavy_tails(bend_kurtosis(moments), count)
            self.general += of_fit.few_samples(int(moments.samples))
            return
        self.memory = measure_memory(samples)
        self.general = series_findings(samples, self.memory, int(moments.samples))
        low, high = moments.knots[0] - moments.grid.span, moments.knots[-1] + moments.grid.span
        if not bounded and (samples.low < low or samples.high > high):
            far = sum(np.count_nonzero((part < low) | (part > high)) for part in joined(samples))
            self.general.append(of_fit.out_of_range(int(far)))
        if samples.samples < moments.samples and bend_kurtosis(moments) > 5:
            # Spikes outside the excerpt have entered the moments all the same.
            self.general += heavy_tails(bend_kurtosis(moments), count)

    def __call__(self, problem: Problem, basin: Basin) -> list[Finding]:
        if self.samples is None:
            return self.general
        residuals, values = problem.residuals(basin.point)
        return self.general + residual_findings(
            residuals, values, self.samples.dt, self.memory.time
        )


def _tie(problem: Problem, a: Basin, b: Basin) -> float:
    """Vuong's test: the gap that the scatter of the gaps in long blocks would explain."""
    one, other = problem.blocks(a.point), problem.blocks(b.point)
    variance = scatter((one.costs - other.costs)[:, None], one.counts)[0, 0]
    return float(np.fmax(TIE, 2.5 * np.sqrt(variance * problem.count / one.counts.sum())))


def judge(
    found: Stage, stage: Stage, moments: Moments, samples: Series | None, bounded: bool
) -> Verdict:
    """`found` is the moment stage, and `stage` the last that ran.

    Mirror minima differ only in small nonlinear terms, so where the model does not hold, a gap
    between them counts only if it shows all along the record.
    """
    examine, problem = _Examiner(moments, samples, bounded), stage.problem
    candidates = trusted(found) if stage is found else stage.basins
    best = choose(candidates)
    findings = examine(problem, best)
    holds, tie = all(finding.code == "few-data" for finding in findings), TIE
    if not holds and len(candidates) > 1:
        candidates = trusted(stage._replace(basins=candidates), DOUBTFUL_RATE)
        if len(candidates) > 1 and samples is not None:
            tie = _tie(problem, *candidates[:2])
        if (again := choose(candidates, tie)) is not best:
            best, findings = again, examine(problem, again)

    gaps = [(b, best.evidence - b.evidence) for b in stage.basins if b is not best]
    if stage is not found:
        # A minimum that the Kalman stage was not given keeps its gap in the moments.
        given = trusted(found)
        gaps += [(b, choose(given).evidence - b.evidence) for b in found.basins if b not in given]
    rivals = [Rival(b, float(gap), b in candidates, gap < tie + PRIOR_DOUBT) for b, gap in gaps]
    return Verdict(best, sorted(rivals, key=lambda rival: rival.gap), findings, holds)
