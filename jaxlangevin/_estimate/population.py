"""The mean and the spread of the parameters over many records, as normal random effects.

A mean of the records' estimates keeps the bias of each, which does not shrink with their number.
Here each record's likelihood is a parabola about its posterior mode, and is integrated over the
population (Lindstrom and Bates 1990). For a drift that is linear in its parameters that is exact.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.progress import progress_bar
from .._base.trees import pick, put
from .._costs.parametric import Cut
from .._costs.scores import Information
from .parametric import SampledFormulas, covariances_of, informations_at, longest_steps

MOST_PASSES, ROUNDS = 30, 100
SETTLED = 0.25
"""A move of the mean that is not worth another pass, in its standard errors."""


class Population(NamedTuple):
    mean: Float[Array, " N"]
    error: Float[Array, " N"]
    spread: Float[Array, " N"]
    modes: Float[Array, "records N"]
    converged: bool = False


def _random_effects(
    pulls: Float[Array, "records N"], fisher: Float[Array, "records N N"]
) -> Population:
    """The REML mean and spread, where each record's cost is zᵀ fisher z/2 − pulls·z.

    The variances take the multiplicative steps of Zhou et al. (2019), each of which gains.
    """
    scales = (np.diagonal(fisher.mean(axis=0)) + 1e-300) ** -0.5
    pulls, fisher = pulls * scales, fisher * np.outer(scales, scales)
    variances = np.ones(len(scales))
    for _ in range(ROUNDS):
        shrinking = np.linalg.inv(fisher * variances + np.eye(len(scales)))
        weights, shrunk = shrinking @ fisher, (shrinking @ pulls[..., None])[..., 0]
        covariance = covariances_of(weights.sum(axis=0))
        mean = covariance @ shrunk.sum(axis=0)
        scores, used = shrunk - weights @ mean, variances
        expected = np.diagonal(weights - weights @ covariance @ weights, 0, 1, 2)
        variances = variances * np.sqrt((scores**2).sum(axis=0) / expected.sum(axis=0).clip(1e-100))
    measured = covariance @ scores.T @ scores @ covariance
    error = np.sqrt(np.maximum(np.diag(covariance), np.diag(measured)))
    spread = np.sqrt(used).round(2)  # to a hundredth of one record's error
    return Population(*(part * scales for part in (mean, error, spread, mean + scores * used)))


def population_of(
    start: Float[Array, " N"], cuts: Cut, sampled: SampledFormulas, progress: bool | None
) -> tuple[Population, Information]:
    """The random-effects fit, and each record's information at its posterior mode."""
    family = sampled.family
    z, longest = np.tile(start, (len(cuts.scored), 1)), longest_steps(family)
    at, prior = informations_at(z, cuts, family), np.diag(family.precisions) / len(z)
    found = Population(start, 0 * start, 0 * start, z)
    with progress_bar("records", progress, unit="passes") as bar:
        for number in range(MOST_PASSES):
            is_finite = np.isfinite(at.fisher).all(axis=(1, 2))
            fisher, gradient = (np.where(is_finite, a.T, 0).T for a in (at.fisher, at.gradient))
            before, pulls = found, (fisher @ z[..., None])[..., 0] - gradient
            found = _random_effects(pulls, fisher + prior)
            moves = (found.modes - z) / (1 if number < 2 else 2)
            lengths = np.einsum("ri,rij,rj->r", moves, fisher, moves)
            if (
                np.all(np.abs(found.mean - before.mean) < SETTLED * found.error)
                and lengths.mean() < 1
            ):
                return found._replace(modes=z, converged=True), at
            moves /= np.maximum(np.abs(moves / longest).max(axis=1, keepdims=True), 1)
            rows = np.arange(len(z))
            for share in 1, 1 / 4:  # a step must not leave the formulas' range, or lose by far
                trial = sampled.moved(z[rows], share * moves[rows])
                there = informations_at(trial, pick(cuts, rows), family)
                is_sound = there.cost < at.cost[rows] + lengths[rows] + len(start)
                z[rows[is_sound]] = trial[is_sound]
                put(at, rows[is_sound], pick(there, is_sound))
                if not len(rows := rows[~is_sound]):
                    break
            bar.update()
    return found._replace(modes=z), at
