"""The errors of a formula's parameters; and how well the splines follow the formula."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._likelihoods.projection import Projection
from .._likelihoods.tangent import tangent_at
from .._model.constraint import PLACES, Constraint
from .._model.formulas import CURVES, Formulas
from .._search.candidates import Candidate
from .._solve.profile import reaches_of
from .._tuning import FAIR_SHARE, OPEN_GAP, SPLINE_ERROR
from .hypothesis import QUANTILES, Hypothesis, Path, paths_in
from .posterior import extremes
from .profiles import ThetaProfile, widening
from .variants import spanning

MOST_PROFILED = 12
"""A formula with more parameters has intervals from the curvature alone."""


def _reaches(
    best: Candidate, constraint: Constraint, roots: Float[Array, "Z P"]
) -> Float[Array, "2 Z P"]:
    """On the likelihood's quadratic model."""
    point, size = best.params, constraint.size
    free = point.free(True, best.spec.fits_noise)._replace(formula=None)
    model = Projection(
        constraint, point, best.information, best.gradient, best.likelihood.directions(point, free)
    )
    least, covariance = model.solve(point.formula[None])[1][0], best.covariance[-size:, -size:]
    return reaches_of(model.solve, point.formula, least, covariance, roots)


def _paths(formulas: Formulas) -> tuple[Path, ...]:
    """The parameters that only a text names stand beside the caller's own."""
    parameters, others = formulas.layout.unflatten(formulas.starts[0])
    if others and not isinstance(parameters, dict):
        parameters = {"p": parameters}
    return *paths_in(parameters), *paths_in(others)


def bare_hypothesis(formulas: Formulas, origin: float) -> Hypothesis:
    """With the words and the names, and no numbers yet."""
    words, size = tuple(formulas.words(k, origin) for k in range(len(CURVES))), formulas.size
    unknown = np.full((size, size), np.nan), np.full((2, len(QUANTILES), size), np.nan)
    return Hypothesis(words, _paths(formulas), formulas.layout.shapes, np.zeros(size), *unknown)


def hypothesis_of(
    best: Candidate, profiles: Sequence[ThetaProfile], constraint: Constraint
) -> Hypothesis:
    """An interval spans the profile of θ, that of the parameter itself, and any other minimum."""
    if (formulas := constraint.formulas) is None:
        return Hypothesis()
    size, first = formulas.size, profiles[0]
    values = first.centre.formula
    bare = bare_hypothesis(formulas, constraint.nodes.origin)._replace(values=values)
    if not size or not all(profile.has_errors for profile in profiles):
        return bare

    def picking(profile: ThetaProfile) -> Float[Array, "P N"]:
        return np.eye(len(profile.covariance))[-size:]

    def of(profile: ThetaProfile, held: bool = False) -> Float[Array, "2 Z P"]:
        """With all else `held`, it is the range along the profile of θ alone."""
        return np.stack(
            [extremes(profile, lambda q: q.formula, picking(profile), z, held) for z in QUANTILES],
            1,
        )

    wider = widening(first.covariance, first.sandwich, picking(first))
    each = [*map(of, profiles[1:])]
    each.append(of(first, is_profiled := size <= MOST_PROFILED))
    if is_profiled:
        each.append(
            values + _reaches(best, constraint, np.outer(QUANTILES, wider)) * [[[-1]], [[1]]]
        )
    ends = np.array(spanning(each))
    apart = np.array([profile.centre.formula - values for profile in profiles]) / OPEN_GAP
    covariance = first.covariance[-size:, -size:] * np.outer(wider, wider) + apart.T @ apart
    idle = tangent_at(constraint, first.centre).whitening()[1]
    covariance[idle], covariance[:, idle], covariance[idle, idle] = np.nan, np.nan, np.inf
    ends[0][:, idle], ends[1][:, idle] = -np.inf, np.inf
    return bare._replace(covariance=covariance, ends=ends)


class Miss(NamedTuple):
    """By how much the splines miss the formula of each of the `CURVES`, over the data."""

    slack: tuple[float, ...]  # what bands allow for: in D1, in log D2, and in γ
    shares: Float[Array, "3"]
    matters: Bool[Array, "3"]
    places: Float[Array, "3"]  # the worst


def miss_of(best: Candidate, constraint: Constraint) -> Miss:
    nodes, quadrature, splines = constraint.nodes, best.likelihood.quadrature, best.params.splines
    weights = quadrature.weights.reshape(len(quadrature.basis.widths) * PLACES, -1).sum(axis=1)
    squares = weights * tangent_at(constraint, best.params).misses ** 2
    friction = nodes.h @ splines.friction if constraint.given[2] else 0 * weights
    sizes = (
        np.sqrt([weights @ (nodes.u @ splines.velocity) ** 2, 1, weights @ friction**2]) + 1e-300
    )
    shares, of_variance = np.sqrt(squares.sum(axis=1)) / sizes, np.sqrt(2 / best.likelihood.count)
    errors = [
        best.drift_error(best.covariance) / sizes[0],
        of_variance,
        of_variance / sizes[2] ** 0.5,
    ]
    slack = (3 * shares + 1e-12) * constraint.given * sizes * [nodes.speed, 1, 1 / nodes.dt]
    matters = shares > 2 * SPLINE_ERROR + FAIR_SHARE * np.array(errors)
    return Miss(tuple(slack.tolist()), shares, matters, nodes.x[squares.argmax(axis=1)])
