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
from .._tuning import FAIR_SHARE, OPEN_GAP, SPLINE_ERROR
from .hypothesis import QUANTILES, Hypothesis, Path, paths_in
from .posterior import extremes
from .profiles import ThetaProfile, widening
from .variants import spanning

MOST_PROFILED = 12
"""A formula with more parameters has intervals from the curvature alone."""
STRIDE, MOST_STRIDES = 1.5, 18
"""In the root of a profile. One that is still flat after so many, each longer, is open."""


def _reaches(
    best: Candidate, constraint: Constraint, roots: Float[Array, "Z P"]
) -> Float[Array, "2 Z P"]:
    """How far each parameter may fall, and rise, before its profile attains these `roots`.

    All sides are walked at once. A stride that rises too steeply is tried again, shorter.
    """
    point, size = best.params, constraint.size
    free = point.free(True, best.spec.fits_noise)._replace(formula=None)
    model = Projection(
        constraint, point, best.information, best.gradient, best.likelihood.directions(point, free)
    )
    covariance, wanted = best.covariance[-size:, -size:], np.tile(roots, 2).T
    errors, held = np.sqrt(np.diag(covariance)), np.tile(np.eye(size, dtype=bool), (2, 1))
    headings = STRIDE * covariance / np.where(errors > 0, errors, 1)[:, None]
    strides, places = np.r_[-headings, headings], np.tile(point.formula, (2 * size, 1))
    least, last = model.solve(point.formula[None])[1][0], np.zeros(2 * size)
    sides, is_walled = [[(0.0, 0.0)] for _ in last], np.zeros(2 * size, bool)
    for _ in range(MOST_STRIDES):
        if not len(going := np.flatnonzero(last < wanted[:, -1])):
            break
        ends, values = model.solve((places + strides)[going], ~held[going])
        for k, end, root in zip(
            going, ends, np.sqrt(2 * np.maximum(values - least, 0)), strict=True
        ):
            if not root - last[k] < 1.5 * STRIDE:
                strides[k], is_walled[k] = strides[k] / 2.5, True
                continue
            longer = STRIDE / max(root - last[k], STRIDE / (1 if is_walled[k] else 4))
            strides[k], places[k], last[k] = (end - places[k]) * longer, end, max(root, last[k])
            sides[k].append((last[k], abs(end - point.formula)[k % size]))
            is_walled[k] = False
    # A side that has kept within a few errors has run into a wall, such as a D2 of zero.
    reaches = [
        np.interp(
            target, side[:, 0], side[:, 1], right=np.inf if side[-1, 1] > 100 * error else None
        )
        for target, side, error in zip(
            wanted, map(np.array, sides), np.tile(errors, 2), strict=True
        )
    ]
    return np.reshape(reaches, (2, size, -1)).swapaxes(1, 2)


def _paths(formulas: Formulas) -> tuple[Path, ...]:
    """The parameters that only a text names stand beside the caller's own."""
    parameters, others = formulas.layout.unflatten(formulas.starts[0])
    if others and not isinstance(parameters, dict):
        parameters = {"p": parameters}
    return *paths_in(parameters), *paths_in(others)


def hypothesis_of(
    best: Candidate, profiles: Sequence[ThetaProfile], constraint: Constraint
) -> Hypothesis:
    """An interval spans the profile of θ, that of the parameter itself, and any other minimum."""
    if (formulas := constraint.formulas) is None:
        return Hypothesis()
    size, first = formulas.size, profiles[0]
    words = tuple(formulas.words(k, constraint.nodes.origin) for k in range(len(CURVES)))
    values = first.centre.formula
    unknown = np.full((size, size), np.nan), np.full((2, len(QUANTILES), size), np.nan)
    bare = Hypothesis(words, _paths(formulas), formulas.layout.shapes, values, *unknown)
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
