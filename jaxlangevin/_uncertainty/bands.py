"""Intervals and bands, from the profiles of the minima that they span."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float

from .._base.archive import Node, number_at, rising_at, sizes_at
from .._base.arrays import Array, Scalar, namespace
from .._base.errors import InputError, positive
from .._base.programs import Program
from .._base.trees import filled, in_flat, layout_of, unstack
from .._model.basis import FIRST, SECOND, Basis, basis_on, locate, powers
from .._model.mixture import (
    listing_order,
    part_table,
    trimmed,
)
from .._model.noise import White
from .._model.params import Params
from .._model.splines import Splines, rest_at
from .._series.source import Source
from .._tuning import GAIN_STIFFNESS
from .profiles import ThetaProfile, widening
from .saved_profiles import profile_from, profile_node
from .variants import REACH, Band, Equation, Variants, root_of_wider, sigma_moves, spanning

SUBDIVISIONS = 12
MOST_SHRUNK = 0.95
"""A pattern that the penalty has shrunk by a larger share is not known well enough to undo that."""
PLACES = 256
"""Values of x that one call differentiates at, so that any number of them share a program."""


class Uncertainty(Protocol):
    """What a method knows of its errors. `z` is the normal quantile of the level."""

    def theta_interval(self, z: float) -> tuple[float, float]: ...

    def drift_band(self, x: np.ndarray, z: float) -> Band: ...

    def diffusion_band(self, x: np.ndarray, z: float) -> Band: ...

    def intensity_band(self, x: np.ndarray, z: float) -> Band: ...

    def part_intervals(self, z: float) -> Float[Array, "parts 3 2"]: ...

    def variants(self) -> list[Variants]: ...

    def _to_node(self) -> Node: ...


def normal_quantile(level: Any) -> float:
    """The z within which a standard normal falls with probability `level`."""
    if positive("level", level) >= 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def require_errors(uncertainty: Any) -> None:
    if not uncertainty.has_errors:
        raise InputError("this fit has no intervals or bands; see its finding no-errors")


def _between(values: np.ndarray) -> np.ndarray:
    """Straight lines between the rows of `values`."""
    share = (np.arange(SUBDIVISIONS) / SUBDIVISIONS).reshape(-1, *[1] * (values.ndim - 1))
    lines = values[:-1, None] + share * np.diff(values, axis=0)[:, None]
    return np.concatenate([lines.reshape(-1, *values.shape[1:]), values[-1:]])


def _within(roots: np.ndarray, z: float) -> np.ndarray:
    """Fractional indices of `roots`, dense over the stretch in which they are below `z`."""
    inside = np.flatnonzero(roots <= z)
    ends = []
    for index, beyond in ((inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1)):
        closed = 0 <= beyond < len(roots)
        share = (z - roots[index]) / (roots[beyond] - roots[index]) if closed else 0.0
        ends.append(index + share * (beyond - index))
    return _between(np.array([ends[0], *inside, ends[1]]))


def _at(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The rows of `values` at fractional `indices`."""
    below = np.clip(indices.astype(int), 0, max(len(values) - 2, 0))
    share = (indices - below).reshape(-1, *[1] * (values.ndim - 1))
    return values[below] * (1 - share) + values[np.minimum(below + 1, len(values) - 1)] * share


def _curve_values(
    params: Params, basis: Basis, dt: Scalar, x: Float[Array, " n"], returning: bool = True
) -> Float[Array, "3+F n"]:
    """D1, the logarithms of D2 and of the intensity, each response, and any friction."""
    xp, curves = namespace(params, x), params.curves(basis, dt, returning)
    intensity = (
        params.splines.curves(basis, dt).diffusion(x) * params.noise.spectrum(xp.zeros(())) * dt
    )
    own = xp.stack([curves.drift(x), xp.log(curves.diffusion(x)), xp.log(intensity)])
    return xp.concatenate([own, curves.responses(x).T]) if basis.responses else own


@partial(Program, brief=True)
def _curve_slopes(
    params: Params, basis: Basis, dt: Scalar, x: Float[Array, " n"]
) -> Float[Array, "3+F n N"]:
    """The derivatives of `_curve_values` in the flat parameters.

    Beyond the knots the data say nothing of the rule that brings paths back, so there the error is
    that of the splines' own straight continuation.
    """
    function, flat = in_flat(lambda moved: _curve_values(moved, basis, dt, x, False), params)
    return jax.jacfwd(function)(flat)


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
    error, indices = np.sqrt(np.maximum(variance - by_theta, 0)), _within(roots, z)
    with np.errstate(all="ignore"):
        middle, *along = map(values, [centre, *unstack(points)])
        path = _at(np.array(along), indices)
    room = np.sqrt(np.maximum(z**2 - _at(roots, indices) ** 2, 0))[:, None] * error * (not held)
    wider = widening(covariance, sandwich, gradient)
    low, high = np.fmin.reduce(path - room), np.fmax.reduce(path + room)
    return middle + wider * (low - middle), middle + wider * (high - middle)


def _exponential(band: Band) -> Band:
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


def variants_of(profile: ThetaProfile, basis: Basis, dt: float) -> Variants:
    """Only the noise and the curves move. The sensor and the shocks are held."""
    (points, roots, centre, covariance, sandwich), axis = profile, profile.centre.theta_axis()
    layout = layout_of(centre)
    flat, with_theta = layout.flatten(centre), covariance @ axis
    max_step = REACH * widening(covariance, sandwich, axis)
    ends = _at(layout.flatten(points) - flat, _within(roots, max_step)[[0, -1]])
    free_mask = filled(centre, False)._replace(
        noise=filled(centre.noise, True), splines=filled(centre.splines, True)
    )
    held = np.eye(len(flat)) - np.outer(with_theta, axis) / (axis @ with_theta or np.inf)
    held *= (layout.flatten(free_mask) * (1 - axis))[:, None]
    pairs = sigma_moves(root_of_wider(*(held @ c @ held.T for c in (covariance, sandwich))))

    def equation(move: Float[Array, " N"]) -> Equation:
        params = layout.unflatten(flat + np.where(np.abs(move) < 1e-12, 0, move))
        noise = trimmed(params.noise.confined() if move.any() else params.noise)
        in_time = replace(noise, log_theta=noise.log_theta + np.log(dt))
        return Equation(params.curves(basis, dt), None if isinstance(noise, White) else in_time)

    return Variants([*map(equation, np.vstack([0 * flat, ends, pairs]))])


class ProfileUncertainty(NamedTuple):
    """The fitted basin first, then any that fits about as well. Results span them all."""

    basis: Basis
    dt: float
    profiles: tuple[ThetaProfile, ...]
    slack: tuple[float, ...] = (0.0, 0.0, 0.0)  # as in `Miss`

    @property
    def has_errors(self) -> bool:
        return all(profile.has_errors for profile in self.profiles)

    def theta_interval(self, z: float) -> tuple[float, float]:
        require_errors(self)
        ends = []
        for points, roots, centre, covariance, sandwich in self.profiles:
            if not (covariance @ centre.theta_axis()).any():  # it was held
                ends.append(centre.noise.terms()[0].theta * self.dt)
                continue
            limit = z * widening(covariance, sandwich, centre.theta_axis())
            low, high = np.exp(_at(points.log_theta, _within(roots, limit)[[0, -1]])) * self.dt
            ends += [low if roots[0] > limit else 0.0, high if roots[-1] > limit else np.inf]
        return float(min(ends)), float(max(ends))

    def part_intervals(self, z: float) -> Float[Array, "parts 3 2"]:
        """For the θ, the period and the share of each part, as `Fit.hidden` lists them."""
        require_errors(self)
        tables, kinds = [], [sorted(t.kind for t in p.centre.noise.terms()) for p in self.profiles]
        for profile in (p for p, own in zip(self.profiles, kinds, strict=True) if own == kinds[0]):
            table = np.stack(_exponential(_part_extremes(profile, z))).reshape(2, -1, 3)
            table = np.minimum(table * [self.dt, self.dt, 1], [np.inf, np.inf, 1])
            # The first part's θ has a profile of its own, which may be open.
            first = listing_order(profile.centre.noise).index(0)
            table[:, first, 0] = self._replace(profiles=(profile,)).theta_interval(z)
            tables.append((table[0], table[1]))
        return np.stack(spanning(tables), axis=-1)

    def variants(self) -> list[Variants]:
        return [variants_of(p, self.basis, self.dt) for p in self.profiles if self.has_errors]

    def straightening(
        self, weight: float, x: Float[Array, " n"], shares: Float[Array, " n"]
    ) -> Float[Array, "n n"]:
        """The matrix that takes a true drift at `x` to what the penalty would cut from it.

        `weight` is λ times the number of samples, and `shares` are those of the data at each x.
        """
        (_, _, centre, covariance, _), basis = self.profiles[0], self.basis
        slopes = self._slopes(centre, x)[0]
        free_mask = filled(centre, False)._replace(splines=Splines(False, True))
        own, root = layout_of(centre).flatten(free_mask), np.sqrt(shares + 1e-6)
        coefficients = np.linalg.pinv(slopes[:, own] * root[:, None]) * root
        values = slopes[:, own] @ centre.splines.velocity / slopes[:, own].sum(axis=1)
        spread = np.cov(values, aweights=shares, ddof=0)
        penalty = 2 * weight / spread * basis.bend_u.T @ basis.bend_u
        return slopes @ covariance[:, own] @ penalty @ coefficients

    def _friction_bends(self, centre: Params, source: Source) -> Float[Array, "m N"]:
        """From the flat parameters to the terms whose squares the friction's penalty sums."""
        middles = (source.edges[1:] + source.edges[:-1]) / 2
        friction = centre.splines.curves(self.basis, self.dt).friction(middles) * self.dt
        size = np.sqrt(np.average(friction**2, weights=source.counts)) + 1e-300
        steps = GAIN_STIFFNESS * np.diff(np.eye(len(centre.splines.friction)), axis=0) / size
        gains = steps[:, None] * np.eye(self.basis.responses)[-1, :, None]
        still = filled(centre, 0.0)
        return layout_of(centre).flatten(still._replace(splines=Splines(0.0, 0.0, gains)))

    def unsmoothed(
        self,
        basin: int,
        weights: Float[Array, " W"],
        source: Source,
        x: Float[Array, " n"],
        curve: int,
    ) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, "n n"]]:
        """What undoes the penalty's pull on a `curve` at `x`, in the patterns that the data
        measure.

        With that change come the covariance that the lack of a penalty adds, and the whole
        covariance of the other patterns. `weights` are the λ times the number of samples, and
        curves are numbered as in `_curve_values`.
        """
        (_, _, centre, covariance, _), basis = self.profiles[basin], self.basis
        cell, place = locate(basis.knots, (source.edges[1:] + source.edges[:-1]) / 2)
        values = basis.of_u(np.einsum("np,npk->nk", powers(place), basis.cubics[cell]))
        spread = np.cov(values @ centre.splines.velocity, aweights=source.counts, ddof=0) + 1e-300
        flatten, still = layout_of(centre).flatten, filled(centre, 0.0)
        of_u = flatten(still._replace(splines=Splines(0.0, basis.bend_u))) * np.sqrt(
            weights[0] / spread
        )
        of_h = flatten(still._replace(splines=Splines(basis.bend_h, 0.0))) * np.sqrt(weights[1])
        bends = np.sqrt(2) * np.r_[of_u, of_h]
        if basis.order == SECOND:
            of_friction = self._friction_bends(centre, source) * np.sqrt(weights[-1])
            bends = np.r_[bends, np.sqrt(2) * of_friction]
        # Each pattern has been shrunk by its share of the penalty.
        shrunk, axes = np.linalg.eigh(bends @ covariance @ bends.T)
        patterns, sizes = (
            self._slopes(centre, x)[curve] @ covariance @ bends.T @ axes,
            bends @ flatten(centre) @ axes,
        )
        left = np.maximum(1 - shrunk, 1e-6)
        undone, settled = (
            (shrunk < MOST_SHRUNK) / left,
            (shrunk >= MOST_SHRUNK) / (left * np.maximum(shrunk, 1e-6)),
        )
        return (
            patterns @ (undone * sizes),
            patterns / left @ patterns.T,
            patterns * settled @ patterns.T,
        )

    def drift_band(self, x: Float[Array, " n"], z: float) -> Band:
        return self._band(x, z, 0)

    def diffusion_band(self, x: Float[Array, " n"], z: float) -> Band:
        """Under white noise D2 is the intensity. A coloured one that may be white has no limit."""
        is_white = [isinstance(profile.centre.noise, White) for profile in self.profiles]
        if is_white[0]:
            return _exponential(self._band(x, z, 2))
        coloured = (p for p, own in zip(self.profiles, is_white, strict=True) if not own)
        low, high = _exponential(self._replace(profiles=(*coloured,))._band(x, z, 1))
        return low, high + (np.inf if any(is_white) else 0)

    def intensity_band(self, x: Float[Array, " n"], z: float) -> Band:
        return _exponential(self._band(x, z, 2))

    def response_band(self, k: int, x: Float[Array, " n"], z: float) -> Band:
        return self._band(x, z, 3 + k)

    def _slopes(self, params: Params, x: Float[Array, " n"]) -> Float[Array, "3+F n N"]:
        rows = np.resize(x, (len(x) // PLACES + 1, PLACES))
        # A band is plain numbers, also when a user's compiled cost asks for it.
        with jax.core.eval_context(), jax.enable_x64(True):
            slopes = [_curve_slopes(params, self.basis, self.dt, row) for row in rows]
            return np.concatenate(slopes, axis=1)[:, : len(x)]

    def _band(self, x: Float[Array, " n"], z: float, curve: int) -> Band:
        def values(params: Params) -> Float[Array, " n"]:
            return _curve_values(params, self.basis, self.dt, x)[curve]

        require_errors(self)
        low, high = spanning(
            extremes(profile, values, self._slopes(profile.centre, x)[curve], z)
            for profile in self.profiles
        )
        of_drift, of_log, of_friction = self.slack
        slack = (of_drift, of_log, of_log, *[0] * self.basis.forcings, of_friction)[curve]
        return low - slack, high + slack

    def _to_node(self) -> Node:
        return {
            "kind": "profile",
            "knots": self.basis.knots,
            "circle": self.basis.ring is not None,
            "rest": self.basis.rest,
            "inertia": self.basis.order == SECOND,
            "dt": self.dt,
            "basins": [*map(profile_node, self.profiles)],
            "slack": np.array(self.slack),
        }

    @classmethod
    def _from_node(cls, node: Node) -> "ProfileUncertainty":
        basis = basis_on(rising_at(node, "knots"), bool(node.get("circle")), rest_at(node))
        basis = basis._replace(order=SECOND if node.get("inertia") else FIRST)
        # Before format version 5, all basins had one form, which stood beside them.
        profiles = tuple(profile_from(node | basin, basis) for basin in node["basins"])
        if not profiles:
            raise ValueError("it has no basin")
        size = len(node.get("slack", ()))  # 2 in format version 7, which had no friction
        slack = (*(sizes_at(node, "slack", 2 + (size > 2)) if size else ()), 0.0, 0.0, 0.0)[:3]
        return cls(basis, positive("dt", number_at(node, "dt")), profiles, slack)
