"""What a caller has settled of the equation: formulas for its curves, or its θ.

A formula gives h and u at fixed nodes, and a fixed linear map gives the splines' coefficients from
those. So a model under a constraint is one of the splines' own models, with some of its numbers
tied to others, and every likelihood takes it unchanged.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar
from .._base.trees import filled
from .basis import FIRST, Basis, Order
from .formulas import CURVES, Formulas
from .noise import White
from .params import Params
from .splines import Splines

PLACES = 8
"""In each cell, at which a formula is read."""


class Nodes(NamedTuple):
    """The places at which formulas are read. Each matrix takes coefficients to values, or back."""

    x: Float[Array, " n"]  # in the data's units
    origin: Scalar  # of x in a named formula
    speed: Scalar  # a drift of one span a step, or with inertia a step², in the data's units
    dt: Scalar
    h: Float[Array, "n K-1"]
    h_prime: Float[Array, "n K-1"]
    u: Float[Array, "n K"]
    to_h: Float[Array, "K-1 n"]
    to_u: Float[Array, "K n"]
    rest: Float[Array, " F"] | None
    order: Order


def round_origin(low: float, middle: float, high: float) -> float:
    """Zero if it lies among the data; otherwise a round number near their `middle`."""
    if low < 0 < high:
        return 0.0
    first = -math.ceil(math.log10(high - low))
    rounded = (round(middle, digits) for digits in range(first, first + 4))
    return next(n for n in rounded if abs(n - middle) < (high - low) / 8) + 0.0


def nodes_on(basis: Basis, dt: float) -> Nodes:
    place = np.tile((np.arange(PLACES) + 0.5) / PLACES, (len(basis.widths), 1))
    values, derivative, curvature = basis.design(place)
    x = (basis.knots[:-1, None] + place * np.diff(basis.knots)[:, None]).ravel()
    h, u = derivative @ basis.integral, basis.of_u(values)
    origin = round_origin(float(x[0]), float(np.median(x)), float(x[-1]))
    scales = np.float64(origin), basis.speed(dt), np.float64(dt)
    maps = h, curvature @ basis.integral, u, np.linalg.pinv(h), np.linalg.pinv(u)
    return Nodes(x, *scales, *maps, basis.rest, basis.order)


class Constraint(NamedTuple):
    """`log_theta` is held, in steps, unless it is None. `Params.formula` has the parameters."""

    formulas: Formulas | None
    nodes: Nodes
    log_theta: Scalar | None = None

    @property
    def given(self) -> tuple[bool, ...]:
        """Whether each of the `CURVES` has a formula."""
        return self.formulas.given if self.formulas else (False,) * len(CURVES)

    @property
    def size(self) -> int:
        return self.formulas.size if self.formulas else 0

    def smoothed(self, penalties: int) -> Bool[Array, " W"]:
        """Which curves keep their penalty. A formula needs none, unless it has as many parameters
        as the spline, as a network does.
        """
        given = np.pad(self.given[:2], (0, penalties - 2))
        given[-1] |= self.given[2]
        return ~given | (self.size >= self.nodes.u.shape[1])

    def likely_sizes(self, params: Params) -> list[float]:
        """Of a parameter: powers of the data's spread, times some size of the curves."""
        nodes, splines, spread = self.nodes, params.splines, self.nodes.x.std()
        h = np.exp(splines.log_h.mean()) / nodes.speed
        drift = np.std(nodes.u @ splines.velocity) * nodes.speed + 1e-300
        friction = np.abs(splines.friction).mean() / nodes.dt if self.given[2] else 0
        sizes = [1, *4 * [spread], *2 * [1 / spread], spread**2, drift, drift / spread, 1 / h]
        return [*sizes, h**-2, *[friction, friction / spread**2] * self.given[2]]

    def _set(self) -> Splines:
        """True for each coefficient that a formula sets. A friction has the last of the gains."""
        rows = 1 + (0 if self.nodes.rest is None else len(self.nodes.rest))
        last = np.arange(rows)[:, None] + np.zeros(self.nodes.h.shape[1]) == rows - 1
        return Splines(self.given[1], self.given[0], last if self.given[2] else None)

    def mask(self, params: Params) -> Params:
        """The same among all `params`."""
        return filled(params, False)._replace(splines=self._set())

    def untied(self, free: Params) -> Params:
        """Of the mask `free`, the entries on what no formula or held θ sets."""
        pairs = zip(free.splines, self._set(), strict=True)
        splines = Splines(*(a if b is None else a & np.logical_not(b) for a, b in pairs))
        free = free._replace(splines=splines)
        return free if self.log_theta is None else free.at_log_theta(False)

    def _h(self, params: Params) -> Float[Array, " n"]:
        """At the nodes, by the diffusion's formula. White noise has its spectrum in D2."""
        assert self.formulas is not None
        nodes = self.nodes
        white = params.noise.white() * nodes.dt if isinstance(params.noise, White) else 1.0
        diffusion = self.formulas.value(1, params.formula, nodes.x, nodes.origin)
        return nodes.speed * (diffusion / white) ** -0.5

    def _u(self, params: Params) -> Float[Array, " n"]:
        """At the nodes, by the drift's formula: at rest, and in Itô's sense where that differs."""
        assert self.formulas is not None
        nodes, (log_h, _, gains) = self.nodes, params.splines
        h = nodes.h @ jnp.exp(log_h)
        u = self.formulas.value(0, params.formula, nodes.x, nodes.origin) / nodes.speed * h
        if isinstance(params.noise, White) and nodes.order == FIRST:
            u += params.noise.white() * (nodes.h_prime @ jnp.exp(log_h)) / (2 * h**2)
        if nodes.rest is None or gains is None:
            return u
        return u - nodes.h @ (nodes.rest @ gains[: len(nodes.rest)] * jnp.exp(log_h))

    def _w(self, params: Params) -> Float[Array, " n"]:
        """At the nodes, by the friction's formula."""
        assert self.formulas is not None
        nodes = self.nodes
        friction = self.formulas.value(2, params.formula, nodes.x, nodes.origin) * nodes.dt
        return friction * (nodes.h @ jnp.exp(params.splines.log_h))

    def tied(self, params: Params) -> Params:
        """With the coefficients that the formulas give, and the θ that is held."""
        if self.log_theta is not None:
            params = params._replace(noise=replace(params.noise, log_theta=self.log_theta))
        if self.given[1]:
            # Beside a steep rise the nearest spline can dip below zero, where no h may be.
            h = self._h(params)
            least = 1 / (self.nodes.h.T @ (1 / h) / self.nodes.h.sum(axis=0)) / 20
            log_h = jnp.log(jnp.maximum(self.nodes.to_h @ h, least))
            params = params._replace(splines=params.splines._replace(log_h=log_h))
        if self.given[0]:
            velocity = self.nodes.to_u @ self._u(params) * jnp.exp(-params.splines.log_h.mean())
            params = params._replace(splines=params.splines._replace(velocity=velocity))
        if self.given[2]:
            friction = self.nodes.to_h @ self._w(params) * jnp.exp(-params.splines.log_h)
            gains = jnp.asarray(params.splines.gains).at[-1].set(friction)
            params = params._replace(splines=params.splines._replace(gains=gains))
        return params

    def misses(self, params: Params) -> Float[Array, "3 n"]:
        """At the nodes, by how much the splines miss the formulas: in D1, in log D2, and in γ.

        Time is in steps, and x in spans.
        """
        (of_h, u), nodes = params.splines.coefficients(), self.nodes
        h, w, u = nodes.h @ of_h, nodes.h @ u[-len(of_h) :], nodes.u @ u[: nodes.u.shape[1]]
        return jnp.stack(
            [
                (u - self._u(params)) / h if self.given[0] else 0 * h,
                2 * jnp.log(self._h(params) / h) if self.given[1] else 0 * h,
                (w - self._w(params)) / h if self.given[2] else 0 * h,
            ]
        )
