"""Drift, diffusion and the responses to forcings, as splines.

With h = 1/sqrt(D2), u = D1 h, w = g h and H′ = h, the equation reads dH(X)/dt = u + Σ w s + Y. Here
H and u are cubic splines, and each w is a quadratic one. Every forcing s is standardised. With
inertia there is a last w, which is h times the friction.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.archive import Node, finite_at, rising_at
from .._base.arrays import Array, Scalar, namespace
from .basis import Basis, locate, turns_of

Forcing = Float[Array, "*n F"] | None


def _responses(rows: Float[Array, "*n 3*F"], t: Float[Array, "*n"]) -> tuple[Array, Array]:
    """Each w on a last axis, and its derivative against the place in the cell."""
    a, b, c, t = rows[..., 0::3], rows[..., 1::3], rows[..., 2::3], t[..., None]
    return a + t * (b + t * c), b + 2 * t * c


def _pushed(w: Float[Array, "*n F"], s: Float[Array, "*#n F"]) -> Float[Array, "*n"]:
    xp = namespace(w, s)
    return xp.multiply(*xp.broadcast_arrays(w, s)).sum(axis=-1)


class Additive(NamedTuple):
    """H and u, in which the noise is additive. Beyond the knots of a line both go on straight."""

    knots: Float[Array, " C+1"]
    table: Float[Array, "C 8+3*F"]  # polynomials in the place within a cell: H, u, then each w
    turn: Scalar | None = None  # on a circle: what H gains each time round

    def cells(self, x: Float[Array, "*n"]) -> Int[Array, "*n"]:
        return locate(self.knots, x if self.turn is None else turns_of(self.knots, x)[1])[0]

    def with_ends_of(self, other: "Additive") -> "Additive":
        return self._replace(turn=other.turn)

    def at(
        self, x: Float[Array, "*n"], s: Forcing = None, shifts: Array | None = None
    ) -> list[Float[Array, "*n"]]:
        """H, h, u and u′. Given the forcings `s`, u includes them. `shifts` add to the table."""
        xp = namespace(self, x)
        turns, x = (0, x) if self.turn is None else turns_of(self.knots, x)
        cell, place = locate(self.knots, x)
        t, width = xp.clip(place, 0, 1), xp.diff(self.knots)[cell]
        rows, values = xp.asarray(self.table)[cell], []
        rows = rows if shifts is None else rows + shifts
        for first in (0, 4):
            a, b, c, d = (rows[..., first + k] for k in range(4))
            derivative = b + t * (2 * c + 3 * t * d)
            values += [a + t * (b + t * (c + t * d)) + (place - t) * derivative, derivative / width]
        if self.turn is not None:
            values[0] += turns * self.turn
        if s is not None:
            w, derivative = _responses(rows[..., 8:], t)
            values[2] += _pushed(w, s)
            values[3] += xp.where(place == t, _pushed(derivative, s) / width, 0)
        return values


class SplineCurves(NamedTuple):
    """D1, D2 and the responses in the user's units, ready to evaluate.

    Beyond the knots of a line D2 is constant, and D1 is a straight line that falls at least as
    steeply as the mean slope between its extremes, so that a simulated path comes back. For the
    same reason a friction is constant there, or if it is negative, turns to its opposite.
    """

    knots: Float[Array, " C+1"]
    table: Float[Array, "C 7+3*F"]  # polynomials in the place within a cell: h, u, then each w
    tails: Float[Array, "2"] | None  # u′ beyond the knots, against the place; None on a circle
    rest: Float[Array, " F"] | None = None  # as in `Basis`

    @property
    def _first_order_columns(self) -> int:
        return 7 if self.rest is None else 7 + 3 * self.rest.shape[-1]

    @property
    def has_inertia(self) -> bool:
        return self.table.shape[-1] > self._first_order_columns

    @property
    def unit(self) -> Scalar:
        """A size of sqrt(D2), in which h is near one.

        In the user's units the powers of h, and derivatives in it, can overflow float32.
        """
        size = 1 / self.table[0, 0]
        return size if namespace(size) is np else jax.lax.stop_gradient(size)

    def _rows(self, x: Float[Array, "*n"]) -> tuple[Array, Array, Array]:
        """The cell of each x, its place there, and the cell's polynomials."""
        xp = namespace(self, x)
        x = xp.asarray(x, dtype=float) if xp is np else xp.asarray(x)
        cell, place = locate(self.knots, turns_of(self.knots, x)[1] if self.tails is None else x)
        return cell, place, xp.asarray(self.table)[cell]

    def cells(self, x: Float[Array, "*n"]) -> Int[Array, "*n"]:
        return self._rows(x)[0]

    def with_ends_of(self, other: "SplineCurves") -> "SplineCurves":
        return self._replace(tails=other.tails)

    def values(
        self,
        x: Float[Array, "*n"],
        s: Forcing = None,
        shifts: Array | None = None,
        unit: Scalar = 1.0,
    ) -> tuple[Array, ...]:
        """h and u, and with inertia the friction's w. `shifts` add to the table.

        h and that w come multiplied by the `unit`.
        """
        xp, (_, place, rows) = namespace(self, x), self._rows(x)
        rows = rows if shifts is None else rows + shifts
        t, c = xp.clip(place, 0.0, 1.0), xp.moveaxis(rows, -1, 0)
        u = c[3] + t * (c[4] + t * (c[5] + t * c[6]))
        if self.tails is not None:
            u += (place - t) * xp.where(place < 0, self.tails[0], self.tails[1])
        if self.rest is not None:
            w = _responses(rows[..., 7 : self._first_order_columns], t)[0]
            u += _pushed(w, self.rest if s is None else s)
        h = unit * c[0] + t * (unit * c[1] + t * (unit * c[2]))
        if not self.has_inertia:
            return h, u
        w = unit * c[-3] + t * (unit * c[-2] + t * (unit * c[-1]))
        return h, u, w - xp.minimum(w, 0) * xp.minimum(xp.abs(place - t), 2)

    def drift(self, x: Float[Array, "*n"], s: Forcing = None) -> Float[Array, "*n"]:
        """Under the forcings `s`; by default, at rest."""
        h, u, *_ = self.values(x, s, unit=self.unit)
        return self.unit * (u / h)

    def friction(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        h, _, w = self.values(x, unit=self.unit)
        return w / h

    def amplitude(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """sqrt(D2)."""
        return self.unit * (1 / self.values(x, unit=self.unit)[0])

    def diffusion(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return self.amplitude(x) ** 2

    def responses(self, x: Float[Array, "*n"]) -> Float[Array, "*n F"]:
        """Each g, to the standardised forcing; and then any friction."""
        _, place, rows = self._rows(x)
        xp, (h, _, *friction) = namespace(place), self.values(x, unit=self.unit)
        w = _responses(rows[..., 7 : self._first_order_columns], xp.clip(place, 0.0, 1.0))[0]
        gains = self.unit * (w / h[..., None])
        return xp.concatenate([gains, *((gain / h)[..., None] for gain in friction)], axis=-1)

    def additive(self, friction: bool = False) -> Additive:
        """With `friction`, its w and the integral of that stand in the place of h and H."""
        xp, others = namespace(self), self.table[:, 3 : self._first_order_columns]
        h = self.table[:, -3:] if friction else self.table[:, :3]
        rises = h / xp.arange(1, 4, dtype=h.dtype)[None] * xp.diff(self.knots)[:, None]
        across = rises.sum(axis=1, keepdims=True)
        table = xp.concatenate([xp.cumsum(across, axis=0) - across, rises, others], axis=1)
        return Additive(self.knots, table, across.sum() if self.tails is None else None)

    def _to_node(self) -> Node:
        arrays = {"knots": self.knots, "polynomials": self.table, "tails": self.tails}
        return {"kind": "splines", **arrays, "rest": self.rest, "inertia": self.has_inertia}

    @classmethod
    def _from_node(cls, node: Node) -> "SplineCurves":
        knots, rest = rising_at(node, "knots"), rest_at(node)
        width = 7 + 3 * ((0 if rest is None else len(rest)) + bool(node.get("inertia")))
        table = finite_at(node, "polynomials", len(knots) - 1, width)
        if (table[:, 0] <= 0).any():
            raise ValueError("its D2 is impossible")
        return cls(
            knots, table, None if node["tails"] is None else finite_at(node, "tails", 2), rest
        )


def rest_at(node: Node) -> Float[Array, " F"] | None:
    return None if node.get("rest") is None else finite_at(node, "rest", None)


class ItoCurves(NamedTuple):
    """The Markov model's D1 and D2, for the `splines` of white noise whose spectrum is 1."""

    splines: SplineCurves

    def drift(self, x: Float[Array, "*n"], s: Forcing = None) -> Float[Array, "*n"]:
        """Stratonovich's, plus D2′/4."""
        xp, unit = namespace(self, x), self.splines.unit
        h, u = self.splines.values(x, s, unit=unit)
        cell, place, rows = self.splines._rows(x)
        rise = unit * rows[..., 1] + 2 * place * (unit * rows[..., 2])
        derivative = rise * xp.asarray(unit / xp.diff(self.splines.knots))[cell]
        return unit * (u / h - xp.where((place < 0) | (place > 1), 0, derivative) / (2 * h**3))

    def amplitude(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return self.splines.amplitude(x)

    def diffusion(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return self.splines.diffusion(x)

    def responses(self, x: Float[Array, "*n"]) -> Float[Array, "*n F"]:
        return self.splines.responses(x)

    def _to_node(self) -> Node:
        return self.splines._to_node() | {"kind": "ito-splines"}

    @classmethod
    def _from_node(cls, node: Node) -> "ItoCurves":
        return cls(SplineCurves._from_node(node))


def ito_curves(curves: SplineCurves, white: Scalar) -> ItoCurves | SplineCurves:
    """For `curves` that are driven by white noise of this spectrum.

    With inertia X is smooth, and so there is no difference between Itô's sense and Stratonovich's.
    """
    table, tails = jax.tree.map(lambda part: part / white**0.5, (curves.table, curves.tails))
    scaled = curves._replace(table=table, tails=tails)
    return scaled if curves.has_inertia else ItoCurves(scaled)


class Splines(NamedTuple):
    """The B-spline coefficients on a `Basis`, with time in steps and x in spans of the knots.

    `log_h` holds the logarithms of those of h, which keeps D2 positive. `velocity` holds those of
    u over the geometric mean of h's: for constant D2, it is the drift. `gains` holds those of each
    w over h's own, so that equal gains make a constant g or a constant friction, whatever D2 is.
    """

    log_h: Float[Array, " K-1"]
    velocity: Float[Array, " K"]
    gains: Float[Array, "F K-1"] | None = None

    @property
    def friction(self) -> Float[Array, " K-1"]:
        """With inertia, the last of the `gains`."""
        assert self.gains is not None
        return self.gains[-1]

    def coefficients(self) -> tuple[Float[Array, " K-1"], Float[Array, " P-K+1"]]:
        """Those of h; and those of u, followed by those of each w."""
        xp = namespace(self)
        h, u = xp.exp(self.log_h), self.velocity * xp.exp(self.log_h.mean())
        return h, u if self.gains is None else xp.concatenate([u, (self.gains * h[None]).ravel()])

    def curves(self, basis: Basis, dt: Scalar, returning: bool = True) -> SplineCurves:
        """What they stand for at sampling step `dt`. Unless `returning`, u goes on as it ends."""
        xp, (h, u), size = namespace(self, basis), self.coefficients(), len(self.velocity)

        def quadratic(coefficients: Float[Array, " K-1"]) -> Float[Array, "C 3"]:
            integral = basis.cubics @ (basis.integral @ coefficients)
            return xp.stack([k * integral[:, k] / basis.widths for k in (1, 2, 3)], axis=1)

        responses = [quadratic(w) for w in u[size:].reshape(basis.responses, len(h))]
        responses[basis.forcings :] = [w * dt / basis.span for w in responses[basis.forcings :]]
        h = quadratic(h) * dt ** int(basis.order) / basis.span
        u = basis.of_u(basis.cubics) @ u[:size]
        table = xp.concatenate([h, u, *responses], axis=1)
        if basis.ring is not None:
            return SplineCurves(basis.knots, table, None, basis.rest)
        at_ends = xp.stack([u[0, 1], u[-1, 1] + 2 * u[-1, 2] + 3 * u[-1, 3]])
        ends = xp.stack([h[0, 0], h[-1].sum()])
        spread = xp.maximum(xp.ptp(u[:, 0]), xp.ptp(u[:, 0] / h[:, 0]) * ends)
        typical = -spread * xp.stack([basis.widths[0], basis.widths[-1]])
        tails = xp.minimum(at_ends, typical) if returning else at_ends
        return SplineCurves(basis.knots, table, tails, basis.rest)
