"""The minima of a likelihood, each with its smoothing and its marginal likelihood."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.trees import filled, layout_of, stack, unstack
from .._costs.prior import LocalPrior
from .._likelihoods.likelihood import FILTERS_BIAS, Bias, Likelihood, Pointwise
from .._likelihoods.periodogram import Periodogram, periodogram_of
from .._model.noise import Noise
from .._model.params import Params
from .._model.splines import Splines
from .._solve.batches import Solution
from .._solve.lbfgs import Status
from .._solve.smoothing import Quadratic, best_weights, occam_penalty, positive_definite
from .._tuning import MOST_SOFTENING, SAME_BASIN
from .choices import Spec


@dataclass(frozen=True, eq=False)
class Candidate:
    """Where a start ended on a `likelihood`, at the penalty `weights`."""

    likelihood: Likelihood
    params: Params
    spec: Spec
    weights: Float[Array, " W"]
    value: float
    status: int
    curvature: Float[Array, "N N"]

    @property
    def converged(self) -> bool:
        return bool(self.status == Status.CONVERGED)

    @property
    def steps(self) -> float:
        """θ/dt."""
        return float(np.exp(self.params.log_theta))

    @cached_property
    def rate(self) -> float:
        return self.likelihood.quadrature.rate(self.params.splines)

    @property
    def noise_share(self) -> float:
        return self.likelihood.quadrature.noise_share(self.params.sensor)

    @cached_property
    def couplings(self) -> int:
        return self.likelihood.quadrature.couplings(self.params, self._rough_covariance)

    @property
    def size(self) -> int:
        """The parameters that it is charged for."""
        return self.spec.size + self.couplings

    @cached_property
    def bias(self) -> Bias:
        return self.likelihood.bias(self.params)

    @property
    def is_broken(self) -> bool:
        """Whether gaps and the ends of tracks have biased it."""
        return self.bias.breaks > FILTERS_BIAS

    @cached_property
    def pointwise(self) -> Pointwise | None:
        return self.likelihood.pointwise(self.params)

    @cached_property
    def periodogram(self) -> Periodogram | None:
        """Of its residuals, if they are at hand."""
        if self.pointwise is None:
            return self.likelihood.periodogram(self.params)
        return periodogram_of(self.pointwise.residuals)

    @cached_property
    def prior(self) -> LocalPrior:
        return self.likelihood.prior(self.params, self.weights)

    @cached_property
    def directions(self) -> Float[Array, "N n"]:
        """The independent moves of all that was fitted."""
        return self.likelihood.directions(self.params, self.params.free(True, self.spec.fits_noise))

    @cached_property
    def information(self) -> Float[Array, "N N"]:
        """Of all samples and the prior, as intervals need it."""
        (final,) = self.likelihood.curvature(stack([self.params]), self.weights[None], True)
        return final * self.likelihood.count

    @cached_property
    def gradient(self) -> Float[Array, " N"]:
        """Of the same. It vanishes along the `directions`."""
        scorer = self.likelihood.scorer(self.params, self.weights)
        return (
            scorer.evaluate(layout_of(self.params).flatten(self.params)).gradient
            * self.likelihood.count
        )

    @cached_property
    def covariance(self) -> Float[Array, "N N"]:
        return covariance_of(self.information, self.directions)

    def _rough_covariance(self) -> Float[Array, "N N"]:
        """By the curvature that the search left, which costs no further pass."""
        return covariance_of(self.curvature * self.likelihood.count, self.directions)

    @property
    def degrees_of_freedom(self) -> float:
        """The number of parameters, less the share of each that the penalty has settled."""
        pairs = zip(
            self.weights * self.likelihood.count, self.prior.difference_jacobians, strict=True
        )
        settled = sum(
            2 * weight * ((rows @ self.covariance) * rows).sum() for weight, rows in pairs
        )
        return float(self.directions.shape[1] - settled)

    def of_velocity(self, covariance: Float[Array, "N N"]) -> Float[Array, "K K"]:
        """The block of the drift's coefficients."""
        mask = filled(self.params, False)._replace(splines=Splines(False, True))
        return covariance[np.ix_(*2 * [layout_of(self.params).flatten(mask)])]

    def drift_error(self, covariance: Float[Array, "N N"]) -> float:
        """The RMS standard error of its `velocity`, over the samples."""
        square = self.likelihood.quadrature.drift_square()
        return float(np.sqrt((square * self.of_velocity(covariance)).sum()))

    def errors_from(self, other: "Candidate") -> float:
        """How far the `other`'s drift lies from this one's, in standard errors."""
        nodes = self.likelihood.quadrature
        change = np.ravel(other.params.splines.velocity - self.params.splines.velocity)
        error = self.drift_error(self._rough_covariance())
        return float(np.sqrt(abs(change @ nodes.drift_square() @ change)) / error)

    @cached_property
    def quadratic(self) -> Quadratic:
        """The cost in the smoothed coefficients, with the rest held."""
        moves = self.likelihood.smoothed_moves(self.params)
        smoothed = np.broadcast_to(self.likelihood.smoothed, len(self.weights))
        differences = [*compress(self.prior.differences, smoothed)]
        derivatives = [
            derivative @ moves for derivative in compress(self.prior.difference_jacobians, smoothed)
        ]
        curvature = moves.T @ self.curvature @ moves
        return Quadratic(
            curvature, differences, derivatives, self.weights[smoothed], self.likelihood.count
        )

    @cached_property
    def occam(self) -> float:
        return occam_penalty(self.quadratic)

    @property
    def evidence(self) -> float:
        """The log marginal likelihood, up to a constant of the data."""
        return -self.likelihood.count * self.value - self.occam


def covariance_of(
    information: Float[Array, "N N"], directions: Float[Array, "N n"]
) -> Float[Array, "N N"]:
    """The inverse of the penalised information along the `directions` that were fitted."""
    used = np.ix_(*2 * [directions.any(axis=1)])  # what was not fitted may have any information
    moves = directions[directions.any(axis=1)]
    curvature = positive_definite(moves.T @ information[used] @ moves)
    scale = np.outer(*2 * [np.diag(curvature) ** -0.5])
    return directions @ (np.linalg.inv(curvature * scale) * scale) @ directions.T


def log_thetas(noise: Noise) -> Float[Array, " n"]:
    """The logarithms of its parts' θ, in rising order. At both extremes the likelihood is flat."""
    each = (sorted(term.theta for term in component.terms()) for component in noise.components())
    return np.log(np.clip(np.concatenate([*each]), 0.1, 1e5))


class Basins:
    """Those that a search has met."""

    def __init__(self, met: Iterable[Candidate] = ()) -> None:
        self.places: dict[Spec, list[Float[Array, " n"]]] = defaultdict(list)
        for candidate in met:
            self.add(candidate.spec, candidate.params)

    def add(self, spec: Spec, params: Params) -> bool:
        """Whether it is new."""
        known, place = self.places[spec], log_thetas(params.noise)
        is_new = all(np.abs(place - other).max() > SAME_BASIN for other in known)
        if is_new:
            known.append(place)
        return is_new


def candidates_at(
    likelihood: Likelihood, ends: Iterable[tuple[Solution, Spec, Float[Array, " W"]]]
) -> list[Candidate]:
    """From each end, with its form and its weights. One whose curvature is not finite is none."""
    if not (ends := list(ends)):
        return []
    points = [likelihood.ordered(end.parameters) for end, *_ in ends]
    curvatures = likelihood.curvature(stack(points), np.array([end[2] for end in ends]), False)
    return [
        Candidate(likelihood, point, spec, weights, float(end.value), int(end.status), curvature)
        for point, (end, spec, weights), curvature in zip(points, ends, curvatures, strict=True)
        if np.isfinite(curvature).all()
    ]


def _reweighted(candidate: Candidate) -> tuple[Float[Array, " W"], Params, float]:
    """Better weights, a start for them, and what they gain in evidence.

    Left where it was, a rough curve under a heavier penalty can slide into another basin.
    """
    likelihood, weights, old = candidate.likelihood, candidate.weights.copy(), candidate.params
    smoothed = np.broadcast_to(likelihood.smoothed, len(weights))
    least = np.broadcast_to(likelihood.least_weights, len(weights))[smoothed]
    if not likelihood.is_precise:
        least = np.maximum(least, weights[smoothed] / MOST_SOFTENING)
    weights[smoothed], move, gain = best_weights(candidate.quadratic, least)
    move = layout_of(old).unflatten(likelihood.smoothed_moves(old) @ move).splines
    return (
        weights,
        old._replace(splines=likelihood.quadrature.roughness.smoothed(old.splines, move)),
        gain,
    )


def _followed(candidates: list[Candidate], weights: Array, starts: Params) -> list[Candidate]:
    """To their very ends. A minimum that does not survive its new `weights` keeps the old ones."""
    likelihood, noisy = candidates[0].likelihood, np.array([c.spec.fits_noise for c in candidates])
    points, tolerance = stack(c.params for c in candidates), likelihood.tolerances.final
    free, tolerance = points.free(True, noisy), tolerance / likelihood.count
    ends = likelihood.minimise(starts, weights, free, tolerance)
    if (ends.status == Status.NOT_FINITE).any():
        ends = likelihood.minimise(points, weights, free, tolerance)
    followed = []
    for old, end, row in zip(candidates, unstack(ends), weights, strict=True):
        rows = [(end, old.spec, row)] if end.status == Status.CONVERGED else []
        followed.append(next(iter(candidates_at(likelihood, rows)), old))
    return followed


def polish(candidates: list[Candidate], reweigh: bool) -> list[Candidate]:
    """Follow each to its very end; with `reweigh`, up to twice, at its likeliest weights."""
    likelihood = candidates[0].likelihood
    reweigh = reweigh and bool(np.any(likelihood.smoothed))
    is_rough = likelihood.tolerances.final < likelihood.tolerances.search
    done: list[Candidate] = []
    for _ in range(2 if reweigh and likelihood.is_precise else 1):
        moving, rows = [], []
        for c in candidates:
            weights, start, gain = _reweighted(c) if reweigh else (c.weights, c.params, 0.0)
            if gain < 2 * likelihood.tolerances.search and c.converged and not is_rough:
                done.append(c)
            else:
                moving.append(c)
                rows.append((weights, start))
        candidates, is_rough = moving and _followed(moving, *stack(rows)), False
    return done + candidates
