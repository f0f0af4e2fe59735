"""The paper's trial and error: candidates are ranked by a simulation, never by their cost."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._analysis.findings import Finding, other_basin
from .._analysis.validation import Reference
from .._base.errors import InputError
from .._default.one_variable import LIKELIHOOD_OPTIONS, fit_likelihood
from .._model.equation import Model
from .._results.fit import Fit
from .._results.saved import Alternative
from .._series.chunks import Samples
from .._series.series import as_series
from .direct_routes import RouteEnd

CLOSE = 2.0
"""Binning biases every candidate, so a distance up to this many times the best decides nothing."""
SAME_THETA = 0.1
FAR = 1.3
"""The ratio beyond which two values of θ disagree."""


class Ranking(NamedTuple):
    """The choice, and what it rests on."""

    chosen: int
    distances: np.ndarray  # (candidates, 3): pdf, increments and ACF; inf for one that diverges
    chance: float  # the sum of the distances between two simulations of one model
    decided_by: str
    alternatives: tuple[Alternative, ...]
    findings: list[Finding]


def _distances(reference: Reference, model: Model, seed: int) -> list[float]:
    try:
        path = reference.simulate(model, 0.0, seed)
    except InputError:  # it diverges, or θ is too short for Euler steps
        return [np.inf] * 3
    return [*reference.compare(path).distances.values()]


def _chance(reference: Reference, model: Model, seed: int) -> float:
    try:
        path = reference.simulate(model, 0.0, seed + 1)[: reference.series.samples]
        twin = Reference(as_series(path, reference.series.dt), (1,))
    except InputError:
        return 0.0
    return float(np.nan_to_num(sum(_distances(twin, model, seed)), posinf=0.0))


def _by_likelihood(series: Samples, bounds: object, seed: int) -> Fit | None:
    """The default method's fit to the moments, if the series allows one.

    The candidates' own likelihoods will not do: the bias of binning outweighs the gap between two
    branches.
    """
    shared = {"scheme": "auto", "bins": None, "bounds": bounds, "stride": 1, "seed": seed}
    try:
        options = shared | LIKELIHOOD_OPTIONS | {"kalman": False, "shocks": "normal"}
        return fit_likelihood(series, options, False)
    except InputError:
        return None


def _mirror(theta: float) -> Finding:
    message = (
        f"A model with θ = {theta:.4g} matches the data about as well, and the likelihood "
        "does not decide. Choose on physical grounds."
    )
    return Finding("mirror", message, (other_basin(theta),))


def _far(theta: float) -> Finding:
    message = (
        f"The likelihood puts θ near {theta:.3g}, far from every candidate that matches the data. "
        "Use the default method."
    )
    return Finding("poor-match", message)


def rank(
    candidates: list[RouteEnd],
    models: list[Model],
    samples: Samples,
    bounds: object,
    seed: int,
    advance: Callable[[], object],
) -> Ranking:
    """All simulations share their random numbers, so that chance favours none.

    The likelihood decides among those that match about equally well. A start outside the paper's
    routes is chosen only if none of theirs both matches and agrees with the likelihood.
    """
    reference = Reference(samples, (1,))
    distances = np.empty((len(models), 3))
    for row, model in zip(distances, models, strict=True):
        row[:] = _distances(reference, model, seed)
        advance()
    total, logs = distances.sum(axis=1), np.log([candidate.theta for candidate in candidates])
    if not np.isfinite(total.min()):
        return Ranking(0, distances, 0.0, "nothing", (), [])
    chance = _chance(reference, models[total.argmin()], seed)
    close = total <= CLOSE * total.min() + chance
    published = close & [candidate.route != "start" for candidate in candidates]

    def best_of(among: np.ndarray) -> int:
        return int(np.where(among, total, np.inf).argmin())

    def best_near(theta: float) -> int:
        away = np.abs(logs - np.log(theta))
        among = published if (published & (away < np.log(FAR))).any() else close
        nearest = logs[among][away[among].argmin()]
        return best_of(among & (np.abs(logs - nearest) < SAME_THETA))

    chosen = best_of(published if published.any() else close)
    apart = np.where(close, np.abs(logs - logs[chosen]), 0)
    judge = _by_likelihood(samples, bounds, seed) if np.ptp(logs) >= SAME_THETA else None
    if judge is None:
        rivals = [_mirror(candidates[apart.argmax()].theta)] if apart.max() > np.log(FAR) else []
        return Ranking(chosen, distances, chance, "simulation", (), rivals)
    chosen = best_near(judge.theta)
    pairs = [(best_near(theta), theta, gap) for theta, gap in judge.alternatives[::-1]]
    gaps = {k: gap for k, theta, gap in pairs if abs(logs[k] - np.log(theta)) < np.log(2)}
    rest = (k for k in gaps if abs(logs[k] - logs[chosen]) > SAME_THETA)
    others = [Alternative(candidates[k].theta, gaps[k]) for k in rest]
    others.sort(key=lambda other: other.gap)
    undecided = any(finding.code == "mirror" for finding in judge.findings)
    findings = [_mirror(judge.alternatives[0].theta)] if undecided and judge.alternatives else []
    if not undecided and abs(logs[chosen] - np.log(judge.theta)) > np.log(FAR):
        findings, others = [_far(judge.theta)], []
    decided_by = "simulation" if apart.max() < SAME_THETA else "likelihood"
    return Ranking(chosen, distances, chance, decided_by, tuple(others), findings)
