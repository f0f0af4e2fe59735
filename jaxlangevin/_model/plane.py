"""Where two variables lie: a box, and the products of cubic B-splines on its even cells."""

from functools import cache
from math import comb, isqrt
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.archive import Node, finite_at
from .._base.arrays import Array, namespace
from .basis import DERIVATIVE, banded, cubics_on, powers

MOST_CELLS = 12
NODES, REGION = 32, 4
"""Of the histogram, along each side of the box; and along each side of a region."""


CARDINAL = cubics_on(np.arange(8.0))[0]
"""The four B-splines within a cell among even ones, as weights of the `powers`."""


@cache
def clamping(size: int) -> Float[Array, "K K"]:
    """From the coefficients of B-splines that are clamped at both ends, to those of even ones.

    Clamped ones can follow a peak with positive coefficients alone, as h must.
    """
    even, clamped = np.arange(size + 4.0), np.pad(np.arange(size - 2.0), 3, "edge")
    return np.linalg.lstsq(*(cubics_on(knots).reshape(-1, size) for knots in (even, clamped)))[0]


def along(t: Float[Array, " n"], size: int, order: int = 0) -> Float[Array, "n K"]:
    """So many B-splines from 0 to 1, or their derivatives of this `order`. They go on straight."""
    xp, cells = namespace(t), size - 3
    cell = xp.clip(xp.floor(xp.nan_to_num(t) * cells), 0, cells - 1).astype(int)
    place = t * cells - cell
    terms = powers(xp.clip(place, 0, 1) if order else place)
    values = terms @ (np.linalg.matrix_power(cells * DERIVATIVE.T, order) @ CARDINAL)
    return banded(values, cell, size) @ clamping(size)


def sides(
    t: Float[Array, "n 2"], count: int, orders: tuple[int, int] = (0, 0)
) -> list[Float[Array, "n K"]]:
    """The two factors of `count` products."""
    return [along(t[:, k], isqrt(count), order) for k, order in enumerate(orders)]


def design(t: Float[Array, "n 2"], count: int, orders: tuple[int, int] = (0, 0)) -> Array:
    """All `count` products at each place, or their derivatives of these `orders`."""
    first, second = sides(t, count, orders)
    return (first[:, :, None] * second[:, None]).reshape(len(t), count)


def surfaces(
    coefficients: Float[Array, "m P"], t: Float[Array, "n 2"], orders: tuple[int, int] = (0, 0)
) -> Float[Array, "n m"]:
    """`design` times the coefficients, without forming it."""
    first, second = sides(t, coefficients.shape[1], orders)
    square = coefficients.reshape(-1, first.shape[1], first.shape[1])
    return ((first[None] @ square) * second[None]).sum(axis=2).T


GRADIENT = ((1, 0), (0, 1))


def modes(count: int, order: int) -> tuple[Float[Array, " m"], Float[Array, "P P"]]:
    """The principal axes of the sum of squares of all differences of this total `order`, as rows;
    and the roots of that sum along the first m. The others span the polynomials of a lower degree.
    """
    even = clamping(isqrt(count))
    differences = (
        comb(order, k) ** 0.5 * np.kron(np.diff(even, k, axis=0), np.diff(even, order - k, axis=0))
        for k in range(order + 1)
    )
    _, sizes, axes = np.linalg.svd(np.vstack([*differences]))
    return sizes[sizes > 1e-7], axes


def roughness(count: int, order: int) -> Float[Array, "m P"]:
    """Independent rows with that sum of squares."""
    sizes, axes = modes(count, order)
    return sizes[:, None] * axes[: len(sizes)]


def monomials(t: Float[Array, "n 2"], degree: int) -> Float[Array, "n m"]:
    """By rising degree, and within each by the rising power of the second variable."""
    a, b = (np.vander(coordinate, degree + 1, increasing=True).T for coordinate in t.T)
    return np.transpose(
        [a[total - k] * b[k] for total in range(degree + 1) for k in range(total + 1)]
    )


def node_of(t: Float[Array, "n 2"]) -> Int[Array, " n"]:
    return np.clip(t * NODES, 0, NODES - 1).astype(int) @ [NODES, 1]


def region_of(nodes: Int[Array, " n"]) -> Int[Array, " n"]:
    """A region is a square of REGION nodes a side."""
    return nodes // NODES // REGION * (NODES // REGION) + nodes % NODES // REGION


def by_region(values: Float[Array, "*n Q"]) -> Float[Array, "*n R"]:
    """The sums of values at the nodes."""
    return values @ np.eye((NODES // REGION) ** 2)[region_of(np.arange(NODES**2))]


def node_centres() -> Float[Array, "Q 2"]:
    return (np.indices((NODES, NODES)).reshape(2, -1).T + 0.5) / NODES


class Box(NamedTuple):
    """A place `t` counts each variable in its span, from its lowest value."""

    low: Float[Array, "2"]
    span: Float[Array, "2"]

    def to_spans(self, x: Float[Array, "n 2"]) -> Float[Array, "n 2"]:
        return (x - self.low[None]) / self.span[None]

    def points(self, t: Float[Array, "n 2"]) -> Float[Array, "n 2"]:
        return self.low[None] + t * self.span[None]

    def holds(self, x: Float[Array, "n 2"], spans: float = 0) -> Bool[Array, " n"]:
        return (np.abs(self.to_spans(x) - 0.5) <= 0.5 + spans).all(axis=1)

    def _to_node(self) -> Node:
        return {"low": self.low, "span": self.span}

    @classmethod
    def _from_node(cls, node: Node) -> "Box":
        if ((span := finite_at(node, "span", 2)) <= 0).any():
            raise ValueError("its range is empty")
        return cls(finite_at(node, "low", 2), span)


class Plane(NamedTuple):
    """The drift has so many `cells` along each side of the box. The noise has two thirds."""

    box: Box
    cells: int

    @property
    def sizes(self) -> tuple[int, int]:
        """The coefficients of one h, and of one component of the drift."""
        return (max(2 * self.cells // 3, 1) + 3) ** 2, (self.cells + 3) ** 2
