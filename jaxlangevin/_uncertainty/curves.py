"""The errors of the curves of one variable."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from jaxtyping import Float

from .._base.archive import Node, number_at, rising_at, sizes_at
from .._base.arrays import Array, Scalar, namespace
from .._base.errors import positive
from .._base.trees import filled, layout_of
from .._model.basis import FIRST, SECOND, Basis, basis_on, locate, powers
from .._model.equation import Model, model_of
from .._model.mixture import (
    trimmed,
)
from .._model.noise import White
from .._model.params import Params
from .._model.splines import Splines, rest_at
from .._series.source import Source
from .._tuning import GAIN_STIFFNESS
from .posterior import Posterior, exponential, indices_within, rows_at
from .profiles import ThetaProfile, widening
from .saved_profiles import profile_from, profile_node
from .variants import REACH, Band, Variants, root_of_wider, sigma_moves

MOST_SHRUNK = 0.95
"""A pattern that the penalty has shrunk by a larger share is not known well enough to undo that."""


class Uncertainty(Protocol):
    """What a method knows of its errors. `z` is the normal quantile of the level."""

    def theta_interval(self, z: float) -> tuple[float, float]: ...

    def drift_band(self, x: np.ndarray, z: float) -> Band: ...

    def diffusion_band(self, x: np.ndarray, z: float) -> Band: ...

    def intensity_band(self, x: np.ndarray, z: float) -> Band: ...

    def part_intervals(self, z: float) -> Float[Array, "parts 3 2"]: ...

    def variants(self) -> list[Variants]: ...

    def _to_node(self) -> Node: ...


def _curve_values(
    params: Params, basis: Basis, dt: Scalar, x: Float[Array, " n"], returning: bool = True
) -> Float[Array, "n 3+F"]:
    """D1, the logarithms of D2 and of the intensity, each response, and any friction."""
    xp, curves = namespace(params, x), params.curves(basis, dt, returning)
    intensity = (
        params.splines.curves(basis, dt).diffusion(x) * params.noise.spectrum(xp.zeros(())) * dt
    )
    values = xp.stack([curves.drift(x), xp.log(curves.diffusion(x)), xp.log(intensity)])
    return xp.concatenate([values.T, curves.responses(x)], axis=1) if basis.responses else values.T


def _continued_values(params: Params, basis: Basis, dt: Scalar, x: Float[Array, " n"]) -> Array:
    """Beyond the knots the data say nothing of the rule that brings paths back, so there the error
    is that of the splines' own straight continuation.
    """
    return _curve_values(params, basis, dt, x, returning=False)


def variants_of(profile: ThetaProfile, basis: Basis, dt: float) -> Variants:
    """Only the noise and the curves move. The sensor and the shocks are held."""
    (points, roots, centre, covariance, sandwich), axis = profile, profile.centre.theta_axis()
    layout = layout_of(centre)
    flat, with_theta = layout.flatten(centre), covariance @ axis
    max_step = REACH * widening(covariance, sandwich, axis)
    ends = rows_at(layout.flatten(points) - flat, indices_within(roots, max_step)[[0, -1]])
    free_mask = filled(centre, False)._replace(
        noise=filled(centre.noise, True), splines=filled(centre.splines, True)
    )
    held = np.eye(len(flat)) - np.outer(with_theta, axis) / (axis @ with_theta or np.inf)
    held *= (layout.flatten(free_mask) * (1 - axis))[:, None]
    pairs = sigma_moves(root_of_wider(*(held @ c @ held.T for c in (covariance, sandwich))))

    def equation(move: Float[Array, " N"]) -> Model:
        params = layout.unflatten(flat + np.where(np.abs(move) < 1e-12, 0, move))
        noise = trimmed(params.noise.confined() if move.any() else params.noise)
        theta = 0.0 if isinstance(noise, White) else np.exp(noise.log_theta) * dt
        return model_of(params.curves(basis, dt), theta, noise=noise)

    return Variants([*map(equation, np.vstack([0 * flat, ends, pairs]))])


@dataclass(frozen=True, eq=False)
class ProfileUncertainty(Posterior):
    """Of the curves of one variable. Its `space` is their `Basis`."""

    slack: tuple[float, ...] = (0.0, 0.0, 0.0)  # as in `Miss`

    @property
    def basis(self) -> Basis:
        return self.space

    def variants(self) -> list[Variants]:
        return [variants_of(p, self.basis, self.dt) for p in self.profiles if self.has_errors]

    def straightening(
        self, weight: float, x: Float[Array, " n"], shares: Float[Array, " n"]
    ) -> Float[Array, "n n"]:
        """The matrix that takes a true drift at `x` to what the penalty would cut from it.

        `weight` is λ times the number of samples, and `shares` are those of the data at each x.
        """
        (_, _, centre, covariance, _), basis = self.profiles[0], self.basis
        jacobian = self._derivatives(centre, x)[0]
        free_mask = filled(centre, False)._replace(splines=Splines(False, True))
        is_fitted, root = layout_of(centre).flatten(free_mask), np.sqrt(shares + 1e-6)
        coefficients = np.linalg.pinv(jacobian[:, is_fitted] * root[:, None]) * root
        values = (
            jacobian[:, is_fitted] @ centre.splines.velocity / jacobian[:, is_fitted].sum(axis=1)
        )
        spread = np.cov(values, aweights=shares, ddof=0)
        penalty = 2 * weight / spread * basis.differences_u.T @ basis.differences_u
        return jacobian @ covariance[:, is_fitted] @ penalty @ coefficients

    def _friction_differences(self, centre: Params, source: Source) -> Float[Array, "m N"]:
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
        of_u = flatten(still._replace(splines=Splines(0.0, basis.differences_u))) * np.sqrt(
            weights[0] / spread
        )
        of_h = flatten(still._replace(splines=Splines(basis.differences_h, 0.0)))
        of_h = of_h * np.sqrt(weights[1])
        differences = np.sqrt(2) * np.r_[of_u, of_h]
        if basis.order == SECOND:
            of_friction = self._friction_differences(centre, source) * np.sqrt(weights[-1])
            differences = np.r_[differences, np.sqrt(2) * of_friction]
        # Each pattern has been shrunk by its share of the penalty.
        shrunk, axes = np.linalg.eigh(differences @ covariance @ differences.T)
        patterns = self._derivatives(centre, x)[curve] @ covariance @ differences.T @ axes
        sizes = differences @ flatten(centre) @ axes
        left = np.maximum(1 - shrunk, 1e-6)
        undone = (shrunk < MOST_SHRUNK) / left
        settled = (shrunk >= MOST_SHRUNK) / (left * np.maximum(shrunk, 1e-6))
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
            return exponential(self._band(x, z, 2))
        coloured = (p for p, white in zip(self.profiles, is_white, strict=True) if not white)
        low, high = exponential(replace(self, profiles=(*coloured,))._band(x, z, 1))
        return low, high + (np.inf if any(is_white) else 0)

    def intensity_band(self, x: Float[Array, " n"], z: float) -> Band:
        return exponential(self._band(x, z, 2))

    def response_band(self, k: int, x: Float[Array, " n"], z: float) -> Band:
        return self._band(x, z, 3 + k)

    def _derivatives(self, params: Params, x: Float[Array, " n"]) -> Float[Array, "3+F n N"]:
        return self.derivatives(_continued_values, params, x).swapaxes(0, 1)

    def _band(self, x: Float[Array, " n"], z: float, curve: int) -> Band:
        low, high = (end[:, curve] for end in self.band(_curve_values, x, z, _continued_values))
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
