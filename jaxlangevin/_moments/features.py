"""The hidden noise's features for any basis, a row for each step: with angles and forcings too."""

from functools import partial

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, namespace
from .._model.basis import DERIVATIVE, FIRST, Basis, banded, locate, powers, turns_of
from .._model.drive import step_ends
from .._model.inertia import SecondOrder
from .._model.steps import FirstOrder

NODES = 16
"""Histogram nodes in a cell."""


def _cubics_at(
    basis: Basis, x: Float[Array, " n"], derivatives: bool = False
) -> Float[Array, "n K"]:
    """The cubic B-splines, or their `derivatives` at the nearest place within the knots."""
    xp, (cell, place) = namespace(basis, x), locate(basis.knots, x)
    columns = np.arange(len(basis.widths))[:, None] + np.arange(4)  # four shape a cell
    shapes = xp.take_along_axis(basis.cubics, columns[:, None], 2)
    terms = powers(xp.clip(place, 0, 1) if derivatives else place)
    if derivatives:
        terms = terms @ DERIVATIVE.T / basis.widths[cell, None]
    return banded(xp.einsum("np,npk->nk", terms, shapes[cell]), cell, len(basis.sites))


def noise_features(basis: Basis, rows: Float[Array, "n 1+F"], euler: bool = False) -> Array:
    """z for each step between `rows` of a sample and its forcings; c·z is the hidden noise.

    With inertia, it is for each two steps.
    """
    xp, x, tangent = namespace(basis, rows), rows[:, 0], None
    turns, folded = (0 * x, x) if basis.ring is None else turns_of(basis.knots, x)
    u = basis.of_u(values := _cubics_at(basis, folded))
    ends = [u[:-1], u[1:]]
    if euler or basis.responses:
        derivatives = _cubics_at(basis, folded, derivatives=True)
        w = derivatives @ basis.integral
        forcings = step_ends(rows[:-1, 1:], rows[1:, 1:], basis.held)
        for k, end in enumerate((slice(-1), slice(1, None))):
            ends[k] = xp.hstack([u[end], *(w[end] * s[:, None] for s in forcings[k].T)])
        tangent = derivatives[:-1] * xp.diff(x)[:, None] / basis.span
    if basis.order != FIRST:
        second, of_h = SecondOrder(), w[1:-1] * xp.diff(x, 2)[:, None] / basis.span
        of_forcings = second.forced(*(end[:, u.shape[1] :] for end in ends))
        return xp.hstack(
            [of_h, second.push(u[:-1], u[1:]), of_forcings, second.drag(values) @ basis.integral]
        )
    pushes = (equation := FirstOrder(euler)).push(*ends)
    if basis.ring is not None:  # the last coefficient of H is its gain over the knots
        values[:, -1] += turns - turns[0]
    return xp.hstack([equation.rise(values, tangent) @ basis.integral, pushes])


def node_sums(
    basis: Basis, x: Float[Array, " n"], *others: Float[Array, " n"], weights: Array = 1.0
) -> Float[Array, "C nodes _"]:
    """At each node: the number of the samples, and the sums of their places and of `others`."""
    xp, (cell, place) = namespace(basis, x), locate(basis.knots, basis.folded(x))
    place, size = xp.clip(place, 0, 1), len(basis.widths) * NODES
    node = cell * NODES + xp.minimum(place * NODES, NODES - 1).astype(cell.dtype)
    count = partial(np.bincount, minlength=size) if xp is np else partial(xp.bincount, length=size)
    sums = [count(node, part * weights) for part in (xp.ones_like(place), place, *others)]
    return xp.stack(sums, axis=-1).reshape(len(basis.widths), NODES, -1)
