"""Drift and diffusion as B-splines.

With h = 1/sqrt(D2), u = D1/sqrt(D2) and H′ = h, the equation reads dH(X)/dt = u(X) + Y. Here H
and u are cubic splines. Time is counted in sampling steps and x in spans of the knots.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import AnyArray, namespace


class Grid(NamedTuple):
    """C cells, and the matrices that depend on them alone. There are K = C + 3 cubic B-splines."""

    knots: AnyArray  # (C + 1,), in the user's units
    widths: AnyArray  # (C,), as shares of the span
    cubics: AnyArray  # (C, 4, K): each B-spline as a polynomial in the place within a cell
    integral: AnyArray  # (K, K − 1): the coefficients of h → those of H
    sites: AnyArray  # (K,): the coefficients of the function x
    bend_h: AnyArray  # (K − 3, K − 1): second differences, zero for a straight line
    bend_u: AnyArray  # (K − 2, K)

    @property
    def span(self) -> AnyArray:
        return self.knots[-1] - self.knots[0]


class Parameters(NamedTuple):
    """A model on a grid, free of the data's units.

    `log_theta` is log(θ/dt). `noise` is the measurement noise's standard deviation over the span of
    the knots, up to sign. `log_h` holds the logarithms of the B-spline coefficients of h, which
    keeps D2 positive. `velocity` holds those of u over their geometric mean: for constant D2, it
    is the drift.
    """

    log_theta: AnyArray
    noise: AnyArray
    log_h: AnyArray
    velocity: AnyArray


THETA, NOISE = 0, 1
"""Places in the flat form of `Parameters`."""


def flatten(parameters: Parameters) -> AnyArray:
    """The parameters side by side on the last axis."""
    xp = namespace(parameters)
    scalars = xp.stack(parameters[:2], axis=-1)
    return xp.concatenate([scalars, parameters.log_h, parameters.velocity], axis=-1)


def unflatten(flat: AnyArray) -> Parameters:
    split = (flat.shape[-1] + 1) // 2
    return Parameters(flat[..., THETA], flat[..., NOISE], flat[..., 2:split], flat[..., split:])


def make_grid(knots: np.ndarray) -> Grid:
    """The grid on rising `knots`, with B-splines clamped at both ends."""
    edges = (knots - knots[0]) / (knots[-1] - knots[0])
    widths, padded = np.diff(edges), np.pad(edges, 3, mode="edge")
    # The Cox-de Boor recursion, on polynomials in the place t, where x = edge + width · t.
    splines = np.zeros((len(widths), 4, len(padded) - 1))
    splines[:, 0, 3:-3] = np.eye(len(widths))
    for degree in (1, 2, 3):
        reach = padded[degree:] - padded[:-degree]
        offset = edges[:-1, None, None] - padded[:-degree]
        ramped = offset * splines + widths[:, None, None] * np.roll(splines, 1, axis=1)
        ramped = ramped / np.where(reach > 0, reach, 1.0)
        splines = ramped[..., :-1] + (splines - ramped)[..., 1:]
    sites = np.convolve(padded[1:-1], np.ones(3) / 3, mode="valid")
    integral = np.tri(len(sites), len(sites) - 1, -1) * np.diff(sites)
    h_sites = (padded[2:-3] + padded[3:-2]) / 2
    return Grid(knots, widths, splines, integral, sites, _bend(h_sites), _bend(sites))


def _bend(sites: np.ndarray) -> np.ndarray:
    """The change of slope at each inner site, times the local spacing."""
    steps = np.diff(sites)[:, None]
    slopes = np.diff(np.eye(len(sites)), axis=0) / steps
    return np.diff(slopes, axis=0) * (steps[1:] + steps[:-1]) / 2


def locate(knots: AnyArray, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The cell of each x, and its place there: 0 to 1 inside, and beyond that past the ends."""
    if namespace(knots, x) is np:
        cell = np.searchsorted(knots[1:-1], x, side="right")
    else:
        xp = namespace(knots, x)
        knots, x = xp.asarray(knots), xp.asarray(x)
        inner = xp.expand_dims(knots[1:-1], tuple(range(x.ndim)))
        cell = xp.sum(x[..., None] >= inner, axis=-1, dtype="int32")
    return cell, (x - knots[cell]) / (knots[1:] - knots[:-1])[cell]


def powers(place: AnyArray) -> AnyArray:
    """1, t, t², t³ on a last axis, each continued as a straight line outside 0 ≤ t ≤ 1."""
    xp = namespace(place)
    t = xp.clip(place, 0.0, 1.0)
    out = place - t
    return xp.stack([xp.ones_like(t), place, t * (t + 2 * out), t * t * (t + 3 * out)], axis=-1)


def slopes(place: AnyArray) -> AnyArray:
    """The derivatives of `powers`."""
    xp = namespace(place)
    t = xp.clip(place, 0.0, 1.0)
    return xp.stack([xp.zeros_like(t), xp.ones_like(t), 2 * t, 3 * t * t], axis=-1)


def coefficients(parameters: Parameters) -> tuple[AnyArray, AnyArray]:
    """The B-spline coefficients of h and of u."""
    xp = namespace(parameters)
    return xp.exp(parameters.log_h), parameters.velocity * xp.exp(parameters.log_h.mean())


def polynomials(grid: Grid, h: AnyArray, u: AnyArray) -> tuple[AnyArray, AnyArray]:
    """H and u in every cell, as (C, 4) weights of `powers`, from `coefficients`."""
    return grid.cubics @ (grid.integral @ h), grid.cubics @ u


def evaluate(grid: Grid, table: tuple[AnyArray, AnyArray], x: AnyArray) -> list[AnyArray]:
    """H, h, u and u′ at `x`, from `polynomials`."""
    xp = namespace(grid, table, x)
    cell, place = locate(grid.knots, x)
    t, width = xp.clip(place, 0, 1), xp.asarray(grid.widths)[cell]
    rows, values = xp.concatenate(table, axis=1)[cell], []
    for first in (0, 4):
        a, b, c, d = (rows[..., first + k] for k in range(4))
        slope = b + t * (2 * c + 3 * t * d)
        values += [a + t * (b + t * (c + t * d)) + (place - t) * slope, slope / width]
    return values


def bases(grid: Grid, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The matrices that take `coefficients` to h(x) and to u(x)."""
    xp = namespace(grid, x)
    cell, place = locate(grid.knots, x)
    cubics = xp.asarray(grid.cubics)[cell]
    rates = slopes(place) / xp.asarray(grid.widths)[cell][..., None]
    h = xp.einsum("...p,...pk->...k", rates, cubics) @ grid.integral
    return h, xp.einsum("...p,...pk->...k", powers(place), cubics)


class SplineCurves(NamedTuple):
    """D1 and D2 in the user's units, ready to evaluate.

    Beyond the knots D2 is constant and D1 is a straight line that falls at least as steeply as the
    mean slope between its extremes, so that a simulated path comes back.
    """

    knots: AnyArray
    table: AnyArray  # (C, 7): the polynomial of h, then that of u
    tails: AnyArray  # (2,): the slope of u below and above the knots, against the place

    def _values(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(self, x)
        cell, place = locate(self.knots, x if xp is not np else np.asarray(x, dtype=float))
        t = xp.clip(place, 0.0, 1.0)
        c = xp.moveaxis(xp.asarray(self.table)[cell], -1, 0)
        outside = (place - t) * xp.where(place < 0, self.tails[0], self.tails[1])
        return c[0] + t * (c[1] + t * c[2]), c[3] + t * (c[4] + t * (c[5] + t * c[6])) + outside

    def drift(self, x: AnyArray) -> AnyArray:
        h, u = self._values(x)
        return u / h

    def diffusion(self, x: AnyArray) -> AnyArray:
        return self._values(x)[0] ** -2


def spline_curves(grid: Grid, parameters: Parameters, dt: AnyArray) -> SplineCurves:
    """The curves that `parameters` stand for, at sampling step `dt`."""
    xp = namespace(grid, parameters)
    big_h, u = polynomials(grid, *coefficients(parameters))
    h = xp.stack([k * big_h[:, k] / grid.widths for k in (1, 2, 3)], axis=1) * dt / grid.span
    own = xp.stack([u[0, 1], u[-1, 1] + 2 * u[-1, 2] + 3 * u[-1, 3]])
    typical = -xp.ptp(u[:, 0]) * xp.stack([grid.widths[0], grid.widths[-1]])
    return SplineCurves(grid.knots, xp.concatenate([h, u], axis=1), xp.minimum(own, typical))
