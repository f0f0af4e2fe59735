"""Intervals and bands: the sandwich, the allowance for bias, and the profile along θ."""

from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.archive import Node, array_at, number_at, rising_at
from .._base.arrays import Array, Scalar, jit_briefly, namespace
from .._base.errors import InputError, positive
from .._base.trees import in_flat, layout_of, unstack
from .._model.basis import Basis, basis_on
from .._model.noise import LOG_THETA_RANGE, OrnsteinUhlenbeck
from .._model.parts import Parts
from .._model.sensor import Sensor
from .._model.splines import Splines
from .._solve.profile import trace_profile
from .basins import Basin
from .moment_problem import scatter

Band = tuple[np.ndarray, np.ndarray]
SUBDIVISIONS = 12
PLACES = 256
"""Values of x that one call differentiates at, so that any number of them share a program."""


class Ridge(NamedTuple):
    """One basin of the likelihood."""

    points: Parts  # the best curves for each of M values of θ, in rising order
    roots: Float[Array, " M"]  # sqrt(2 Δ log-likelihood) at each
    centre: Parts
    covariance: Float[Array, "N N"]  # if the model holds
    sandwich: Float[Array, "N N"]  # whether it holds or not, and with the method's bias


def widening(
    covariance: Float[Array, "N N"], sandwich: Float[Array, "N N"], gradient: Float[Array, "*n N"]
) -> Float[Array, "*n"]:
    """How many times wider the sandwich makes the error of a quantity; never narrower."""
    plain, robust = (((gradient @ c) * gradient).sum(axis=-1) for c in (covariance, sandwich))
    return np.sqrt(np.maximum(robust / plain, 1))


def sandwich_of(basin: Basin) -> Float[Array, "N N"]:
    """The covariance with the scores' measured scatter in place of the one the model expects."""
    measured = scatter(*basin.problem.scores(basin.parts)) + basin.prior.curvature
    return basin.covariance @ measured @ basin.covariance * basin.problem.count


def ridge_of(basin: Basin, sandwich: Float[Array, "N N"], bias: float) -> Ridge:
    """Profile the likelihood along θ, at the basin's own penalty weights.

    `bias` is the scheme's in log θ, which no scatter shows. The penalty adds its own pull on θ, and
    the curves follow θ.
    """
    problem, covariance, centre = basin.problem, basin.covariance, basin.parts
    layout, axis, free = (
        layout_of(centre),
        centre.theta_axis(),
        centre.free(False, basin.fits_noise),
    )
    with_theta = covariance @ axis
    bias += abs(basin.prior.pull @ with_theta) * problem.count
    sandwich = sandwich + (bias / (axis @ with_theta)) ** 2 * np.outer(with_theta, with_theta)

    def solve(starts: Float[Array, "M N"]) -> tuple[Float[Array, "M N"], Float[Array, " M"]]:
        ends = problem.solve(
            layout.unflatten(starts), np.tile(basin.weights, (len(starts), 1)), free
        )
        return layout.flatten(ends.parameters), (ends.value - basin.value) * problem.count

    spacing, target = np.array(problem.profile_strides) * widening(covariance, sandwich, axis)
    limits = (LOG_THETA_RANGE[0] + 1, LOG_THETA_RANGE[1] - 1)  # short of the walls
    points, roots = trace_profile(
        solve, layout.flatten(centre), axis, covariance, limits, spacing, target
    )
    return Ridge(layout.unflatten(points), roots, centre, covariance, sandwich)


class Uncertainty(Protocol):
    """What a method knows of its errors. `z` is the normal quantile of the level."""

    def theta_interval(self, z: float) -> tuple[float, float]: ...

    def drift_band(self, x: np.ndarray, z: float) -> Band: ...

    def diffusion_band(self, x: np.ndarray, z: float) -> Band: ...

    def _to_node(self) -> Node: ...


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
    parts: Parts, basis: Basis, dt: Scalar, x: Float[Array, " n"]
) -> Float[Array, "2 n"]:
    """D1 and log D2."""
    xp, curves = namespace(parts, x), parts.splines.curves(basis, dt)
    return xp.stack([curves.drift(x), xp.log(curves.diffusion(x))])


@jit_briefly
def _curve_slopes(
    parts: Parts, basis: Basis, dt: Scalar, x: Float[Array, " n"]
) -> Float[Array, "2 n N"]:
    """The derivatives of D1 and log D2 in the flat parameters.

    Beyond the knots the data say nothing of the rule that brings paths back, so there the error is
    that of the splines' own straight continuation.
    """

    def values(moved: Parts) -> Float[Array, "2 n"]:
        _, h, u, _ = moved.splines.curves(basis, dt).additive().at(x)
        return jnp.stack([u / h, -2 * jnp.log(h)])

    function, flat = in_flat(values, parts)
    return jax.jacfwd(function)(flat)


class ProfileUncertainty(NamedTuple):
    """The fitted basin first, then any that fits about as well. Results span them all."""

    basis: Basis
    dt: float
    ridges: tuple[Ridge, ...]

    def theta_interval(self, z: float) -> tuple[float, float]:
        ends = []
        for points, roots, centre, covariance, sandwich in self.ridges:
            limit = z * widening(covariance, sandwich, centre.theta_axis())
            low, high = np.exp(_at(points.log_theta, _within(roots, limit)[[0, -1]])) * self.dt
            ends += [low if roots[0] > limit else 0.0, high if roots[-1] > limit else np.inf]
        return float(min(ends)), float(max(ends))

    def drift_band(self, x: Float[Array, " n"], z: float) -> Band:
        return self._band(x, z, 0)

    def diffusion_band(self, x: Float[Array, " n"], z: float) -> Band:
        with np.errstate(over="ignore"):
            low, high = np.exp(self._band(x, z, 1))
        return low, high

    def _slopes(self, parts: Parts, x: Float[Array, " n"]) -> Float[Array, "2 n N"]:
        rows = np.resize(x, (len(x) // PLACES + 1, PLACES))
        # A band is plain numbers, also when a user's compiled cost asks for it.
        with jax.core.eval_context(), jax.enable_x64(True):
            slopes = [_curve_slopes(parts, self.basis, self.dt, row) for row in rows]
            return np.concatenate(slopes, axis=1)[:, : len(x)]

    def _band(self, x: Float[Array, " n"], z: float, curve: int) -> Band:
        """The extremes of a curve's value over the likelihood-ratio region.

        At a θ whose root is ζ, the other parameters have sqrt(z² − ζ²) standard errors to spend.
        """
        lows, highs = [], []
        for points, roots, centre, covariance, sandwich in self.ridges:
            gradient, axis = self._slopes(centre, x)[curve], centre.theta_axis()
            by_theta = (gradient @ covariance @ axis) ** 2 / (axis @ covariance @ axis)
            variance = ((gradient @ covariance) * gradient).sum(axis=1)
            error, indices = np.sqrt(np.maximum(variance - by_theta, 0)), _within(roots, z)
            with np.errstate(all="ignore"):
                every = [centre, *unstack(points)]
                middle, *along = (_curve_values(p, self.basis, self.dt, x)[curve] for p in every)
                path = _at(np.array(along), indices)
            room = np.sqrt(np.maximum(z**2 - _at(roots, indices) ** 2, 0))[:, None] * error
            wider = widening(covariance, sandwich, gradient)
            lows.append(middle + wider * (np.fmin.reduce(path - room) - middle))
            highs.append(middle + wider * (np.fmax.reduce(path + room) - middle))
        return np.min(lows, axis=0), np.max(highs, axis=0)

    def _to_node(self) -> Node:
        basins = [
            {
                "points": layout_of(ridge.centre).flatten(ridge.points),
                "roots": ridge.roots,
                "centre": layout_of(ridge.centre).flatten(ridge.centre),
                "covariance": ridge.covariance,
                "sandwich": ridge.sandwich,
            }
            for ridge in self.ridges
        ]
        return {"kind": "profile", "knots": self.basis.knots, "dt": self.dt, "basins": basins}

    @classmethod
    def _from_node(cls, node: Node) -> "ProfileUncertainty":
        basis = basis_on(rising_at(node, "knots"))
        splines = Splines(basis.sites[1:], basis.sites)
        layout = layout_of(Parts(OrnsteinUhlenbeck(0.0), Sensor(0.0), splines))
        size = layout.size
        ridges = tuple(
            Ridge(
                points=layout.unflatten(array_at(basin, "points", len(basin["roots"]), size)),
                roots=array_at(basin, "roots", None),
                centre=layout.unflatten(array_at(basin, "centre", size)),
                covariance=array_at(basin, "covariance", size, size),
                sandwich=array_at(basin, "sandwich", size, size),
            )
            for basin in node["basins"]
        )
        if not ridges:
            raise ValueError("it has no basin")
        return cls(basis, number_at(node, "dt"), ridges)
