"""The fields of two variables as a polynomial in each cell, which a filter reads quickly."""

from functools import cache
from math import isqrt
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Array, Scalar
from .plane import CARDINAL, clamping

Expansion = tuple[Float[Array, "2 lanes"], Float[Array, "2 2 lanes"], Float[Array, "2 2 2 lanes"]]
"""Of two surfaces: the values, the gradients and the Hessians."""


@cache
def _to_powers(size: int) -> Float[Array, "cells*4 K"]:
    """From so many coefficients along a side, to the weights of 1, t, t², t³ in each cell."""
    return np.vstack([CARDINAL @ clamping(size)[cell : cell + 4] for cell in range(size - 3)])


def _polynomials(coefficients: Float[Array, "2 P"]) -> Float[Array, "cells**2 32"]:
    size = isqrt(coefficients.shape[1])
    to_powers = _to_powers(size)
    weights = to_powers @ coefficients.reshape(2, size, size) @ to_powers.T
    return weights.reshape(2, size - 3, 4, size - 3, 4).transpose(1, 3, 0, 2, 4).reshape(-1, 32)


def _locate(t: Float[Array, "*n"], cells: Scalar) -> tuple[Int[Array, "*n"], Float[Array, "*n"]]:
    cell = jnp.clip(jnp.floor(jnp.nan_to_num(t) * cells), 0, cells - 1)
    return cell.astype("int32"), t * cells - cell


def _derivatives(weights: Float[Array, "4 *n"], place: Array, slope: Array) -> list[Array]:
    """Of a cubic, up to the second. Beyond its cell it goes on straight, times the `slope`."""
    (a, b, c, d), t = weights, jnp.clip(place, 0, 1)
    first, is_inside = b + t * (2 * c + 3 * t * d), place == t
    value = a + t * (b + t * (c + t * d)) + slope * (place - t) * first
    return [value, jnp.where(is_inside, 1, slope) * first, is_inside * (2 * c + 6 * t * d)]


class PlaneCurves(NamedTuple):
    """D1 and h = 1/sqrt(D2) of both variables, with time in steps and places in the box.

    Beyond the box the drift goes on straight, and h is constant.
    """

    table: Float[Array, "C 32"]  # a row for each cell of the drift, and then for each of h
    cells_a_side: Int[Array, "2"]  # of the drift, and of h
    is_stratonovich: Scalar  # 0 if the drift is Itô's

    def with_ends_of(self, other: "PlaneCurves") -> "PlaneCurves":
        return self

    def cells(self, x: Float[Array, "*n 2 lanes"]) -> Int[Array, "*n 2 lanes"]:
        """The rows of the table for each point: that of the drift, and that of h."""
        rows = []
        for first, count in zip((0, self.cells_a_side[0] ** 2), self.cells_a_side, strict=True):
            cell = _locate(x, count)[0]
            rows.append(first + cell[..., 0, :] * count + cell[..., 1, :])
        return jnp.stack(rows, axis=-2)

    def _expansion(self, k: int, rows: Float[Array, "lanes 32"], x: Array) -> Expansion:
        count = self.cells_a_side[k]
        place, slope = _locate(x, count)[1], 1 - k  # beyond the box, h is level
        weights = rows.reshape(-1, 2, 4, 4).transpose(3, 2, 1, 0)
        along_y = jnp.stack(_derivatives(weights, place[1], slope), axis=1)
        (value, by_y, by_yy), (by_x, by_xy, _), (by_xx, _, _) = _derivatives(
            along_y, place[0], slope
        )
        hessian = jnp.stack([jnp.stack([by_xx, by_xy], 1), jnp.stack([by_xy, by_yy], 1)], 1)
        return value, jnp.stack([by_x, by_y], 1) * count, hessian * count**2

    def expansions(
        self, x: Float[Array, "2 lanes"], shifts: Float[Array, "2 lanes 32"] | None = None
    ) -> tuple[Expansion, Expansion]:
        """Of D1 and of log sqrt(D2) about `x`. `shifts` add to the rows of the table."""
        rows = self.table[self.cells(x)] + (0 if shifts is None else shifts)
        h, gradient, hessian = self._expansion(1, rows[1], x)
        gradient = gradient / h[:, None]
        hessian = gradient[:, :, None] * gradient[:, None] - hessian / h[:, None, None]
        return self._expansion(0, rows[0], x), (-jnp.log(h), -gradient, hessian)


def plane_curves(drift: Float[Array, "2 U"], h: Float[Array, "2 H"], ito: Scalar) -> PlaneCurves:
    """From the coefficients of their B-splines."""
    cells = np.array([isqrt(part.shape[1]) - 3 for part in (drift, h)], "int32")
    return PlaneCurves(jnp.concatenate([_polynomials(drift), _polynomials(h)]), cells, 1 - ito)
