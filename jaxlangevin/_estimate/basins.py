"""The minima of a likelihood over θ, each with its smoothing and its marginal likelihood."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.trees import filled, layout_of, pick, stack, unstack
from .._costs.prior import LocalPrior, local_prior
from .._model.noise import Noise
from .._model.parts import Parts
from .._model.splines import Splines
from .._solve.batches import Solution
from .._solve.lbfgs import Status
from .._solve.smoothing import Quadratic, best_weights, occam_penalty, steadied
from .moment_problem import Pointwise, Problem
from .periodogram import Periodogram, periodogram_of

SAME_BASIN = 0.15
"""In log θ. Starts that meet in one minimum end far closer, and mirror images this close merge."""
MOST_BASINS = 3
"""θ, its mirror image, and the white-noise limit."""


@dataclass(frozen=True, eq=False)
class Basin:
    """A minimum of `problem` at the penalty `weights`."""

    problem: Problem
    parts: Parts
    weights: Float[Array, " W"]
    fits_noise: bool
    value: float
    status: int
    curvature: Float[Array, "N N"]

    @property
    def converged(self) -> bool:
        return bool(self.status == Status.CONVERGED)

    @property
    def steps(self) -> float:
        """θ/dt."""
        return float(np.exp(self.parts.log_theta))

    @cached_property
    def rate(self) -> float:
        return self.problem.occupancy.rate(self.parts.splines)

    @property
    def noise_share(self) -> float:
        return self.problem.occupancy.noise_share(self.parts.sensor)

    @cached_property
    def pointwise(self) -> Pointwise | None:
        return self.problem.pointwise(self.parts)

    @cached_property
    def periodogram(self) -> Periodogram | None:
        return None if self.pointwise is None else periodogram_of(self.pointwise.residuals)

    @cached_property
    def prior(self) -> LocalPrior:
        return local_prior(self.parts, self.weights, self.problem.occupancy)

    @cached_property
    def covariance(self) -> Float[Array, "N N"]:
        return covariance_of(self.curvature * self.problem.count, self.parts, self.fits_noise)

    @cached_property
    def quadratic(self) -> Quadratic:
        """The cost in the splines' coefficients, with the rest held."""
        marks = filled(self.parts, False)._replace(splines=filled(self.parts.splines, True))
        moving = layout_of(self.parts).flatten(marks)
        slopes = [slope[:, moving] for slope in self.prior.bend_slopes]
        curvature = self.curvature[np.ix_(moving, moving)]
        return Quadratic(curvature, self.prior.bends, slopes, self.weights, self.problem.count)

    @cached_property
    def evidence(self) -> float:
        """The log marginal likelihood, up to a constant of the data."""
        return -self.problem.count * self.value - occam_penalty(self.quadratic)


def covariance_of(
    information: Float[Array, "N N"], parts: Parts, fits_noise: bool
) -> Float[Array, "N N"]:
    """The inverse of the penalised information, zero for a parameter that was not fitted."""
    free = np.ix_(*2 * [layout_of(parts).flatten(parts.free(True, fits_noise))])
    curvature = steadied(information[free])
    scale = np.outer(*2 * [np.diag(curvature) ** -0.5])
    covariance = np.zeros_like(information)
    covariance[free] = np.linalg.inv(curvature * scale) * scale
    return covariance


def log_thetas(noise: Noise) -> Float[Array, " n"]:
    """The logarithms of its parts' θ, in rising order. At both extremes the likelihood is flat."""
    return np.log(np.clip(sorted(term.theta for term in noise.terms()), 0.1, 1e5))


def _separate(noises: Iterable[Noise]) -> list[int]:
    """Of noises of one form, those that differ from all kept before."""
    places, kept = list(map(log_thetas, noises)), list[int]()
    for index, place in enumerate(places):
        if all(np.abs(place - places[k]).max() > SAME_BASIN for k in kept):
            kept.append(index)
    return kept


def distinct(ends: Solution) -> list[int]:
    """The rows that hold the best end point of each minimum, best first.

    Starts that did not converge count only if none did: such a start may be running away along a
    direction that a handful of samples leave free.
    """
    converged = ends.status == Status.CONVERGED
    eligible = np.isfinite(ends.value) & (converged | ~converged.any())
    order = [index for index in np.argsort(ends.value) if eligible[index]]
    kept = _separate(pick(ends.parameters.noise, k) for k in order)
    return [order[k] for k in kept[:MOST_BASINS]]


def basins_at(
    problem: Problem,
    ends: Solution,
    weights: Float[Array, "M W"],
    fits_noise: bool,
    final: bool = False,
) -> list[Basin]:
    """The distinct minima among `ends`, likeliest first."""
    ordered = (point._replace(noise=point.noise.ordered()) for point in unstack(ends.parameters))
    ends = ends._replace(parameters=stack(ordered))
    curvatures = problem.curvature(ends.parameters, weights, final)
    basins = [
        Basin(
            problem,
            end.parameters,
            weight,
            fits_noise,
            float(end.value),
            int(end.status),
            curvature,
        )
        for end, weight, curvature in zip(unstack(ends), weights, curvatures, strict=True)
    ]
    basins.sort(key=lambda basin: -basin.evidence)
    return [basins[k] for k in _separate(basin.parts.noise for basin in basins)]


def _reweighted(basin: Basin) -> tuple[Float[Array, "2"], Parts]:
    """Better weights, and a start for them.

    Left where it was, a rough curve under a heavier penalty can slide into another basin.
    """
    weights, move = best_weights(basin.quadratic, basin.problem.least_weights)
    old = basin.parts.splines
    move = layout_of(old).unflatten(move)
    change = np.clip(move.log_h, -1, 1)  # where data are few, the quadratic is no guide
    # The quadratic holds for u, which is `velocity` times the geometric mean of h.
    velocity = (old.velocity * (1 + move.log_h.mean()) + move.velocity) * np.exp(-change.mean())
    gains = None if old.gains is None else old.gains + move.gains
    return weights, basin.parts._replace(splines=Splines(old.log_h + change, velocity, gains))


def smoothed(basins: list[Basin], rounds: int, reweigh: bool = True) -> list[Basin]:
    """Alternate `rounds` times between choosing each minimum's weights and following it.

    Unless `reweigh`, the weights stay.
    """
    problem, fits_noise = basins[0].problem, basins[0].fits_noise
    free = basins[0].parts.free(True, fits_noise)
    for remaining in reversed(range(max(rounds, 1))):
        ends, weights = stack((Solution(b.parts, b.value, b.status, 0), b.weights) for b in basins)
        if rounds:
            chosen, starts = (
                stack(map(_reweighted, basins)) if reweigh else (weights, ends.parameters)
            )
            moved = problem.solve(starts, chosen, free)
            if (moved.status != Status.CONVERGED).any():
                moved = problem.solve(ends.parameters, chosen, free)
            # A minimum that does not survive its new weights keeps the old ones.
            pairs = zip(unstack((moved, chosen)), unstack((ends, weights)), strict=True)
            ends, weights = stack(
                new if new[0].status == Status.CONVERGED else old for new, old in pairs
            )
        basins = basins_at(problem, ends, weights, fits_noise, final=not remaining)
    return basins
