"""Intervals and bands of any function of a model, from the profiles of the minima they span."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.errors import InputError, positive
from .._base.programs import Program
from .._base.trees import in_flat, joined, unstack
from .._model.mixture import (
    listing_order,
    part_table,
)
from .._model.params import Params
from .profiles import ThetaProfile, widening
from .variants import Band, spanning

SUBDIVISIONS = 12
PLACES = 256
"""Values of x that one call differentiates at, so that any number of them share a program."""
MOST_PLACES = 16 * PLACES
"""Whose derivatives are in memory at once."""

Function = Callable[[Params, Any, Scalar, Float[Array, "n ..."]], Float[Array, "n ..."]]
"""Anything that a model gives at some places: from its parameters, its space, dt and those."""


def normal_quantile(level: Any) -> float:
    """The z within which a standard normal falls with probability `level`."""
    if positive("level", level) >= 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def _between(values: np.ndarray) -> np.ndarray:
    """Straight lines between the rows of `values`."""
    share = (np.arange(SUBDIVISIONS) / SUBDIVISIONS).reshape(-1, *[1] * (values.ndim - 1))
    lines = values[:-1, None] + share * np.diff(values, axis=0)[:, None]
    return np.concatenate([lines.reshape(-1, *values.shape[1:]), values[-1:]])


def indices_within(roots: np.ndarray, z: float) -> np.ndarray:
    """Fractional indices of `roots`, dense over the stretch in which they are below `z`."""
    inside = np.flatnonzero(roots <= z)
    ends = []
    for index, beyond in ((inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1)):
        closed = 0 <= beyond < len(roots)
        share = (z - roots[index]) / (roots[beyond] - roots[index]) if closed else 0.0
        ends.append(index + share * (beyond - index))
    return _between(np.array([ends[0], *inside, ends[1]]))


def rows_at(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The rows of `values` at fractional `indices`."""
    below = np.clip(indices.astype(int), 0, max(len(values) - 2, 0))
    share = (indices - below).reshape(-1, *[1] * (values.ndim - 1))
    return values[below] * (1 - share) + values[np.minimum(below + 1, len(values) - 1)] * share


def extremes(
    profile: ThetaProfile,
    values: Callable[[Params], Float[Array, " n"]],
    gradient: Float[Array, "n N"],
    z: float,
    held: bool = False,
) -> Band:
    """The lowest and highest `values` over the likelihood-ratio region.

    At a θ whose root is ζ, the other parameters have sqrt(z² − ζ²) standard errors to spend,
    unless they are `held` at their best.
    """
    (points, roots, centre, covariance, sandwich), axis = profile, profile.centre.theta_axis()
    by_theta = (gradient @ covariance @ axis) ** 2 / (axis @ covariance @ axis or np.inf)
    variance = ((gradient @ covariance) * gradient).sum(axis=1)
    error, indices = np.sqrt(np.maximum(variance - by_theta, 0)), indices_within(roots, z)
    with np.errstate(all="ignore"):
        middle, *along = map(values, [centre, *unstack(points)])
        path = rows_at(np.array(along), indices)
    room = np.sqrt(np.maximum(z**2 - rows_at(roots, indices) ** 2, 0))[:, None] * error * (not held)
    wider = widening(covariance, sandwich, gradient)
    low, high = np.fmin.reduce(path - room), np.fmax.reduce(path + room)
    return middle + wider * (low - middle), middle + wider * (high - middle)


def exponential(band: Band) -> Band:
    with np.errstate(over="ignore"):
        return np.exp(band[0]), np.exp(band[1])


def _part_extremes(profile: ThetaProfile, z: float) -> Band:
    """Of the logarithms of each part's θ, period and share; of 1 for one that it does not have."""
    order = listing_order(profile.centre.noise)

    def values(params: Params) -> Float[Array, " 3*parts"]:
        table = part_table(params.noise)[order].ravel()
        return np.log(np.where((table > 0) & (table < np.inf), table, 1))

    function, flat = in_flat(values, profile.centre)
    moves = 1e-6 * np.eye(len(flat))
    gradient = np.array([function(flat + move) - function(flat - move) for move in moves]).T / 2e-6
    return extremes(profile, values, gradient, z)


@partial(Program, static=(0,), brief=True)
def _derivatives(function: Function, params: Params, space: Any, dt: Scalar, x: Array) -> Array:
    of_flat, flat = in_flat(lambda moved: function(moved, space, dt, x), params)
    return jax.jacfwd(of_flat)(flat)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The profiles of the fitted minimum, then of any that fits about as well. Results span all."""

    space: Any  # where the curves lie
    dt: float
    profiles: tuple[ThetaProfile, ...]

    @property
    def has_errors(self) -> bool:
        return all(profile.has_errors for profile in self.profiles)

    def require_errors(self) -> None:
        if not self.has_errors:
            raise InputError("this fit has no intervals or bands; see its finding no-errors")

    def value(self, function: Function, x: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        return function(self.profiles[0].centre, self.space, self.dt, x)

    def derivatives(self, function: Function, params: Params, x: Array) -> Float[Array, "n ... N"]:
        """In the flat parameters."""
        rows = np.resize(x, (-(-len(x) // PLACES) or 1, PLACES, *x.shape[1:]))
        # A band is plain numbers, also when a user's compiled cost asks for it.
        with jax.core.eval_context(), jax.enable_x64(True):
            parts = [_derivatives(function, params, self.space, self.dt, row) for row in rows]
            return np.concatenate(parts)[: len(x)]

    def band(
        self, function: Function, x: Array, z: float, linearised: Function | None = None
    ) -> Band:
        """The errors are those of the function that is `linearised`, by default the same."""
        self.require_errors()

        def of_profile(profile: ThetaProfile, x: Array) -> Band:
            def values(params: Params) -> Array:
                return function(params, self.space, self.dt, x).ravel()

            gradient = self.derivatives(linearised or function, profile.centre, x)
            low, high = extremes(profile, values, gradient.reshape(-1, gradient.shape[-1]), z)
            return low.reshape(gradient.shape[:-1]), high.reshape(gradient.shape[:-1])

        parts = np.array_split(x, len(x) // MOST_PLACES + 1)
        return joined(spanning(of_profile(p, part) for p in self.profiles) for part in parts)

    def theta_interval(self, z: float) -> tuple[float, float]:
        self.require_errors()
        ends = []
        for points, roots, centre, covariance, sandwich in self.profiles:
            if not (covariance @ centre.theta_axis()).any():  # it was held
                ends.append(centre.noise.terms()[0].theta * self.dt)
                continue
            limit = z * widening(covariance, sandwich, centre.theta_axis())
            low, high = (
                np.exp(rows_at(points.log_theta, indices_within(roots, limit)[[0, -1]])) * self.dt
            )
            ends += [low if roots[0] > limit else 0.0, high if roots[-1] > limit else np.inf]
        return float(min(ends)), float(max(ends))

    def part_intervals(self, z: float) -> Float[Array, "parts 3 2"]:
        """For the θ, the period and the share of each part, as `Fit.hidden` lists them."""
        self.require_errors()
        tables, kinds = [], [sorted(t.kind for t in p.centre.noise.terms()) for p in self.profiles]
        for profile in (
            p for p, form in zip(self.profiles, kinds, strict=True) if form == kinds[0]
        ):
            table = np.stack(exponential(_part_extremes(profile, z))).reshape(2, -1, 3)
            table = np.minimum(table * [self.dt, self.dt, 1], [np.inf, np.inf, 1])
            # The first part's θ has a profile of its own, which may be open.
            first = listing_order(profile.centre.noise).index(0)
            table[:, first, 0] = replace(self, profiles=(profile,)).theta_interval(z)
            tables.append((table[0], table[1]))
        return np.stack(spanning(tables), axis=-1)
