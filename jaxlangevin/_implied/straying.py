"""Whether a simulation of the fit stays where the record did."""

from itertools import islice

import numpy as np

from .._analysis.findings import VALIDATE, Finding
from .counting import Trajectory
from .ensemble import Ensemble, line_of, step_for
from .stable import digits_for
from .subject import Subject

LEAST_SHARE, EXTREMES = 0.02, 5
"""Of its time, that a path must spend beyond the record's range; and of the record's independent
stretches, so many must fit in that share. On average, two do."""


def straying_findings(subject: Subject, record: Trajectory) -> list[Finding]:
    """From 512 paths that begin like the record, and run for some ninety relaxation times."""
    low, high = (record.level + float(end(record.values)) for end in (np.nanmin, np.nanmax))
    line = line_of(subject.equation, subject)
    ensemble = Ensemble(subject, [line], step := step_for(subject, line))
    with np.errstate(all="ignore"):
        paths = np.array([*islice(ensemble.paths(ensemble.like_the_record()), 1, 3)])
    paths = paths.reshape(-1, ensemble.size)[::4]
    below, above = np.mean(paths < line.placed(low)), np.mean(~(paths <= line.placed(high)))
    steps, inside = np.diff(paths, axis=0), np.clip(paths, *line.placed(np.array([low, high])))
    memory = 4 * step * 2 * inside.var() / max(np.median(steps.var(axis=0)), 1e-300)
    memory = max(memory, 2 / subject.damping, *(term.theta for term in line.noise.terms()))
    stretches = np.isfinite(record.values).sum() * subject.dt / memory
    if not below + above > max(LEAST_SHARE, min(EXTREMES / stretches, 0.25)):
        return []
    side, end = ("below", low) if below > above else ("above", high)
    message = (
        f"A simulation of this fit spends {below + above:.0%} of its time outside the record's "
        f"range, mostly {side} {end:.{digits_for(subject, 1e-2)}g}. So its density, passage times "
        "and forecasts do not hold there. If the series has a wall, fit the logarithm of the "
        "distance from it."
    )
    return [Finding("leaves-range", message, (VALIDATE,))]
