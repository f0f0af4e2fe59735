"""The minima of the likelihood over θ: finding them, smoothing each, and choosing among them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._costs.likelihood import Terms
from .._costs.objective import linear_start, scales_of
from .._costs.penalty import level_coupling, penalty_matrices
from .._model.splines import NOISE, THETA, coefficients, flatten, unflatten
from .._solve.batches import SMALL_BATCH, Solution
from .._solve.lbfgs import Status
from .._solve.smoothing import Quadratic, best_weights, occam_penalty
from .problems import MomentProblem, Problem

PILOT_STRENGTH = 2.0
"""λ times the number of samples while minima are sought: just enough to hold empty cells."""
TIE = 4.0
"""A gap in log-likelihood that decides nothing."""
COARSE_RATE = 0.4
"""The `rate` at which the trapezoid rule's error reaches about 2%. It grows as the square."""
UNTRUSTED_RATE = 0.95
"""Above this `rate`, the trapezoid rule behind the continuous scheme fails."""
FAR_LIKELIER = 0.05
"""A gap in log-likelihood a sample that no error of the scheme explains."""


@dataclass(frozen=True, eq=False)
class Basin:
    """A minimum, with the penalty weights that suit it."""

    point: np.ndarray
    weights: np.ndarray
    value: float
    status: int
    curvature: np.ndarray
    evidence: float  # the log marginal likelihood, up to a constant of the problem


class Stage(NamedTuple):
    """A likelihood and its minima, likeliest first."""

    problem: Problem
    scheme: str
    fits_noise: bool
    basins: list[Basin]


def free_mask(size: int, theta: bool, noise: bool) -> np.ndarray:
    free = np.ones(size, dtype=bool)
    free[THETA], free[NOISE] = theta, noise
    return free


def rate(point: np.ndarray, terms: Terms) -> float:
    """How far the drift relaxes in one step: the root mean square of u′/h, about |D1′| dt."""
    h, u = coefficients(unflatten(point))
    used = terms.weights > 0
    return float(np.sqrt(terms.weights[used] @ ((terms.u_slope @ u) / (terms.h @ h))[used] ** 2))


def spread_of_starts(terms: Terms) -> np.ndarray:
    """θ/dt from half a step to the mirror image of one step, which is well above L."""
    return np.geomspace(0.5, max(scales_of(terms).taylor_squared, 16.0), SMALL_BATCH)


def descend(
    problem: MomentProblem,
    starts: np.ndarray,
    weights: np.ndarray,
    noise: bool,
    progress: bool | None = False,
) -> Solution:
    """Fit the curves with θ held, then free θ. So each start ends in the basin that it began in."""
    size = starts.shape[1]
    held = problem.solve(starts, weights, free_mask(size, False, noise), tolerance=1e-4, rounds=1)
    ended = problem.solve(held.parameters, weights, free_mask(size, True, noise), progress=progress)
    return ended._replace(evaluations=ended.evaluations + held.evaluations)


def linear_starts(terms: Terms, steps: np.ndarray, noise: bool | float) -> np.ndarray:
    """Flat starts at θ/dt = `steps`. `noise` is whether to fit it, or its size in spans."""
    starts = flatten(linear_start(terms, steps, 0.3 if noise else 0.0))
    if not isinstance(noise, bool):
        starts[:, NOISE] = noise
    return starts


def _separate(points: np.ndarray) -> list[int]:
    """The rows whose θ differs from all kept before; at both extremes the likelihood is flat."""
    places, kept = np.clip(points[:, THETA], np.log(0.1), np.log(1e5)), list[int]()
    for index, place in enumerate(places):
        if all(abs(place - places[k]) > 0.15 for k in kept):
            kept.append(index)
    return kept


def distinct(solution: Solution, most: int = 3) -> Solution:
    """The best end point of each minimum, best first.

    Starts that did not converge count only if none did: such a start may be running away along a
    direction that a handful of samples leave free.
    """
    converged = solution.status == Status.CONVERGED
    eligible = np.isfinite(solution.value) & (converged | ~converged.any())
    order = [index for index in np.argsort(solution.value) if eligible[index]]
    kept = [order[k] for k in _separate(solution.parameters[order])]
    return Solution(*(part[kept[:most]] for part in solution))


def _quadratic(
    problem: Problem, point: np.ndarray, weights: np.ndarray, curvature: np.ndarray
) -> Quadratic:
    """The cost in log h and in u itself, with θ and the noise held."""
    penalties = penalty_matrices(unflatten(point), problem.terms)[:, 2:, 2:]
    from_u = (np.eye(len(point)) - level_coupling(unflatten(point)))[:, 2:]
    return Quadratic(point[2:], from_u.T @ curvature @ from_u, penalties, weights, problem.count)


def _reweighted(point: np.ndarray, quadratic: Quadratic) -> tuple[np.ndarray, np.ndarray]:
    """Better weights, and a start for them.

    Left where it was, a rough curve under a heavier penalty can slide into another basin.
    """
    weights, moved = best_weights(quadratic)
    old, new = unflatten(point), unflatten(np.concatenate([point[:2], moved]))
    change = np.clip(new.log_h - old.log_h, -1, 1)  # where data are few, the quadratic is no guide
    velocity = new.velocity * np.exp(-change.mean())
    return weights, flatten(old._replace(log_h=old.log_h + change, velocity=velocity))


def smooth_basins(
    problem: Problem, minima: Solution, weights: np.ndarray, noise: bool, rounds: int
) -> list[Basin]:
    """Alternate `rounds` times between choosing each minimum's weights and following it."""
    free = free_mask(minima.parameters.shape[1], True, noise)
    for remaining in range(rounds, -1, -1):
        curvatures = problem.curvature(minima.parameters, weights, final=not remaining)
        triples = zip(minima.parameters, weights, curvatures, strict=True)
        quadratics = [_quadratic(problem, *triple) for triple in triples]
        if remaining:
            pairs = map(_reweighted, minima.parameters, quadratics)
            chosen, starts = map(np.array, zip(*pairs, strict=True))
            ends = problem.solve(starts, chosen, free)
            if (ends.status != Status.CONVERGED).any():
                ends = problem.solve(minima.parameters, chosen, free)
            # A minimum that does not survive its new weights keeps the old ones.
            lost = ends.status != Status.CONVERGED
            for new, old in zip((*ends, chosen), (*minima, weights), strict=True):
                new[lost] = old[lost]
            minima, weights = ends, chosen
    basins: list[Basin] = []
    for k, quadratic in enumerate(quadratics):
        value = float(minima.value[k])
        evidence = -problem.count * value - occam_penalty(quadratic)
        point, status = minima.parameters[k], int(minima.status[k])
        basins.append(Basin(point, weights[k], value, status, curvatures[k], evidence))
    basins.sort(key=lambda basin: -basin.evidence)
    return [basins[k] for k in _separate(np.array([basin.point for basin in basins]))]


def trusted(stage: Stage, highest_rate: float = UNTRUSTED_RATE) -> list[Basin]:
    """The basins whose drift the sampling resolves, and any that is far likelier than those.

    A drift that relaxes within a step is the mirror image of a noise that does. Between the two
    only small nonlinear terms decide, which is where the scheme is least accurate.
    """
    basins, problem = stage.basins, stage.problem
    resolved = [b for b in basins if rate(b.point, problem.terms) <= highest_rate]
    best = max((b.evidence for b in resolved), default=-np.inf)
    margin = max(FAR_LIKELIER * problem.count, 5 * TIE)
    return [b for b in basins if b in resolved or b.evidence > best + margin]


def choose(basins: list[Basin], tie: float = TIE) -> Basin:
    """The likeliest basin; a tie goes to the smaller θ."""
    best = max(basin.evidence for basin in basins)
    return min((b for b in basins if b.evidence >= best - tie), key=lambda b: b.point[THETA])
