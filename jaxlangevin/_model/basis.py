"""Where x lies: cells on a line or round a circle, and the cubic B-splines on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.interpolate import BSpline

from .._base.arrays import Array, Scalar, namespace
from .drive import Drive, Held

DERIVATIVE = np.diag([1.0, 2.0, 3.0], -1)
"""Takes 1, t, t², t³ to their derivatives."""


def locate(
    knots: Float[Array, " C+1"], x: Float[Array, "*n"]
) -> tuple[Int[Array, "*n"], Float[Array, "*n"]]:
    """The cell of each x, and its place there: 0 to 1 inside, and beyond that past the ends."""
    if namespace(knots, x) is np:
        cell = np.searchsorted(knots[1:-1], x, side="right")
    else:
        # Counting comparisons is faster inside a compiled loop than a binary search.
        knots, x = jnp.asarray(knots), jnp.asarray(x)
        inner = jnp.expand_dims(knots[1:-1], tuple(range(x.ndim)))
        cell = jnp.sum(x[..., None] >= inner, axis=-1, dtype="int32")  # type: ignore[assignment]
    return cell, (x - knots[cell]) / (knots[1:] - knots[:-1])[cell]


def turns_of(knots: Float[Array, " C+1"], x: Float[Array, "*n"]) -> tuple[Float[Array, "*n"], ...]:
    """For knots that go once round a circle: the whole turns in x, and x without them."""
    span = knots[-1] - knots[0]
    turns = namespace(knots, x).floor((x - knots[0]) / span)
    return turns, x - turns * span


def powers(place: Float[Array, "*n"]) -> Float[Array, "*n 4"]:
    """1, t, t², t³ on a last axis, each continued as a straight line outside 0 ≤ t ≤ 1."""
    xp = namespace(place)
    t = xp.clip(place, 0.0, 1.0)
    out = place - t
    return xp.stack([xp.ones_like(t), place, t * (t + 2 * out), t * t * (t + 3 * out)], axis=-1)


def banded(values: Float[Array, "n 4"], first: Int[Array, " n"], size: int) -> Float[Array, "n K"]:
    """Rows of this `size` that are zero but for the `values`, from the column `first` on."""
    xp = namespace(values, first)
    table, columns = xp.zeros((len(first), size), values.dtype), first[:, None] + xp.arange(4)[None]
    if xp is not np:
        return table.at[xp.arange(len(first))[:, None], columns].set(values)
    np.put_along_axis(table, columns, values, 1)
    return table


@jax.tree_util.register_static
class Order(int):
    """Of the equation in time: 2 with inertia. It is static under `jit`."""


FIRST, SECOND = Order(1), Order(2)


class Basis(NamedTuple):
    """C cells, and the matrices that depend on them alone. There are K = C + 3 cubic B-splines.

    All but the `knots` count x in spans of the knots, from the first. On a line h has K − 1
    coefficients and u has K. On a circle each has C.
    """

    knots: Float[Array, " C+1"]
    widths: Float[Array, " C"]
    cubics: Float[Array, "C 4 K"]  # each B-spline as weights of the `powers` within a cell
    integral: Float[Array, "K K-1"]  # a quadratic spline's coefficients → those of its integral
    sites: Float[Array, " K"]  # the coefficients of the function x
    differences_h: Float[Array, "K-3 K-1"]  # the second ones; 0 for a straight quadratic spline
    differences_u: Float[Array, "K-2 K"]  # the same for a cubic one
    ring: Float[Array, "K C"] | None = None  # on a circle: u's coefficients → those of the cubics
    rest: Float[Array, " F"] | None = None  # each forcing, standardised, where it is zero
    held: Held = None
    order: Order = FIRST

    @property
    def is_plain(self) -> bool:
        return self.ring is None and self.rest is None and self.order == FIRST

    @property
    def forcings(self) -> int:
        return 0 if self.rest is None else len(self.rest)

    @property
    def responses(self) -> int:
        """One to each forcing; and with inertia, last, the friction: that to minus the velocity."""
        return self.forcings + self.order - 1

    def under(self, drive: Drive | None) -> "Basis":
        """With the forcings of this `drive`."""
        return self if drive is None else self._replace(rest=drive.rest, held=drive.held)

    def of_u(self, cubics: Float[Array, "*n K"]) -> Float[Array, "*n _"]:
        """Weights of the cubic B-splines, as those of u's coefficients."""
        return cubics if self.ring is None else cubics @ self.ring

    def folded(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return x if self.ring is None else turns_of(self.knots, x)[1]

    def holds(self, x: Float[Array, "*n"], spans: float = 0) -> Bool[Array, "*n"]:
        """Whether each x is a number, and no more than so many `spans` beyond the knots."""
        room = spans * self.span if self.ring is None else np.inf
        return (x >= self.knots[0] - room) & (x <= self.knots[-1] + room)

    @property
    def span(self) -> Scalar:
        return self.knots[-1] - self.knots[0]

    def to_spans(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return (x - self.knots[0]) / self.span

    def points(self, t: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The inverse of `to_spans`."""
        return self.knots[0] + self.span * t

    def in_spans(self) -> "Basis":
        """With the knots running from 0 to 1."""
        return self._replace(knots=self.to_spans(self.knots))

    def speed(self, dt: Scalar) -> Scalar:
        """A drift of one span a step, or with inertia a step², in the data's units."""
        return self.span / dt ** int(self.order)

    def design(self, place: Float[Array, "C n"]) -> tuple[Float[Array, "C*n K"], ...]:
        """The B-splines at n places within each cell, and their first and second derivatives."""
        xp, terms = namespace(self, place), [powers(place)]
        derivative = xp.asarray(DERIVATIVE.T, dtype=terms[0].dtype)
        for _ in range(2):
            terms.append(terms[-1] @ derivative / self.widths[:, None, None])
        return tuple((rows @ self.cubics).reshape(place.size, -1) for rows in terms)


def basis_on(
    knots: Float[Array, " C+1"], circle: bool = False, rest: Float[Array, " F"] | None = None
) -> Basis:
    """The basis on rising `knots`: clamped at both ends, or with the ends joined."""
    xp = namespace(knots)
    edges = (knots - knots[0]) / (knots[-1] - knots[0])
    widths, padded = xp.diff(edges), xp.pad(edges, 3, mode="edge")
    sites = (padded[1:-3] + padded[2:-2] + padded[3:-1]) / 3
    h_sites = (padded[2:-3] + padded[3:-2]) / 2
    integral = xp.tri(len(sites), len(h_sites), -1, dtype=edges.dtype) * xp.diff(sites)[None]
    if not circle:
        return Basis(
            knots,
            widths,
            cubics_on(padded),
            integral,
            sites,
            _second_differences(h_sites),
            _second_differences(sites),
            None,
            rest,
        )
    quadratics = BSpline(padded[1:-1], np.eye(len(h_sites)), 2)
    splines = BSpline(padded, np.eye(len(sites)), 3)
    of_h, differences_h = _joined(edges, quadratics)
    ring, differences_u = _joined(edges, splines)
    return Basis(
        knots,
        widths,
        cubics_on(padded),
        integral @ of_h,
        sites,
        differences_h,
        differences_u,
        ring,
        rest,
    )


def cubics_on(padded: Float[Array, " C+7"]) -> Float[Array, "C 4 K"]:
    """By the recursion of Cox and de Boor, on the polynomials within each cell."""
    xp, cells = namespace(padded), len(padded) - 7
    starts, widths = padded[3:-4, None, None], xp.diff(padded)[3:-3, None, None]
    splines = xp.asarray(
        np.eye(4)[None, :, :1] * np.eye(cells, cells + 6, 3)[:, None], padded.dtype
    )
    for degree in (1, 2, 3):
        spans = (padded[degree:] - padded[:-degree])[None, None]
        times_t = xp.roll(splines, 1, axis=1)
        rising = ((starts - padded[None, None, :-degree]) * splines + widths * times_t) / xp.where(
            spans > 0, spans, 1
        )
        splines = rising[..., :-1] + (splines - rising)[..., 1:]
    return splines


def _joined(edges: Float[Array, " C+1"], clamped: BSpline) -> tuple[Array, Array]:
    """The periodic B-splines as sums of the `clamped` ones, and their second differences.

    Those sum to zero round the circle, so C − 1 combinations of them stand for all.
    """
    cells, degree = len(edges) - 1, clamped.k
    around = np.r_[edges[-1 - degree : -1] - 1, edges, edges[1 : degree + 1] + 1]
    again = np.eye(cells)[np.arange(cells + degree) % cells]
    x = np.interp(np.arange(4 * cells + 1) / 4, np.arange(cells + 1), edges)
    sums = np.linalg.lstsq(clamped(x), BSpline(around, again, degree)(x), rcond=None)[0]
    sites = np.convolve(around[1:-1], np.ones(degree) / degree, mode="valid")[: cells + 2]
    _, sizes, axes = np.linalg.svd(_second_differences(sites) @ again[: cells + 2])
    return np.where(np.abs(sums) < 1e-12, 0, sums), (sizes[:, None] * axes)[:-1]


def _second_differences(sites: Float[Array, " K"]) -> Float[Array, "K-2 K"]:
    """The change of slope at each inner site, times the local spacing."""
    xp = namespace(sites)
    steps = xp.diff(sites)[:, None]
    derivatives = xp.diff(xp.eye(len(sites), dtype=sites.dtype), axis=0) / steps
    return xp.diff(derivatives, axis=0) * (steps[1:] + steps[:-1]) / 2
