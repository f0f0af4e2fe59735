"""The hidden noise's features for any basis, a row for each step: with angles and forcings too."""

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._model.basis import DERIVATIVE, FIRST, Basis, locate, powers, turns_of
from .._model.drive import step_ends
from .._model.inertia import SecondOrder
from .._model.steps import FirstOrder

NODES = 16
"""Histogram nodes in a cell."""


def _cubics_at(basis: Basis, x: Float[Array, " n"], slopes: bool = False) -> Float[Array, "n K"]:
    """The cubic B-splines, or their `slopes` at the nearest place within the knots."""
    cell, place = locate(basis.knots, x)
    own = np.arange(len(basis.widths))[:, None] + np.arange(4)  # four shape a cell
    shapes = np.take_along_axis(basis.cubics, own[:, None], 2)
    terms = powers(np.clip(place, 0, 1) if slopes else place)
    if slopes:
        terms = terms @ DERIVATIVE.T / basis.widths[cell, None]
    table = np.zeros((len(x), len(basis.sites)))
    np.put_along_axis(table, own[cell], np.einsum("np,npk->nk", terms, shapes[cell]), 1)
    return table


def noise_features(basis: Basis, rows: Float[Array, "n 1+F"], euler: bool = False) -> Array:
    """z for each step between `rows` of a sample and its forcings; c·z is the hidden noise.

    With inertia, it is for each two steps.
    """
    x, tangent = rows[:, 0], None
    turns, folded = (0 * x, x) if basis.ring is None else turns_of(basis.knots, x)
    u = basis.of_u(values := _cubics_at(basis, folded))
    ends = [u[:-1], u[1:]]
    if euler or basis.responses:
        slopes = _cubics_at(basis, folded, slopes=True)
        w, forcings = slopes @ basis.integral, step_ends(rows[:-1, 1:], rows[1:, 1:], basis.held)
        for k, end in enumerate((slice(-1), slice(1, None))):
            ends[k] = np.hstack([u[end], *(w[end] * s[:, None] for s in forcings[k].T)])
        tangent = slopes[:-1] * np.diff(x)[:, None] / basis.span
    if basis.order != FIRST:
        second, of_h = SecondOrder(), w[1:-1] * np.diff(x, 2)[:, None] / basis.span
        of_forcings = second.forced(*(end[:, u.shape[1] :] for end in ends))
        return np.hstack(
            [of_h, second.push(u[:-1], u[1:]), of_forcings, second.drag(values) @ basis.integral]
        )
    pushes = (equation := FirstOrder(euler)).push(*ends)
    values[:, -1] += turns - turns[0]  # the last coefficient of H is its gain over the knots
    return np.hstack([equation.rise(values, tangent) @ basis.integral, pushes])


def node_sums(
    basis: Basis, x: Float[Array, " n"], *others: Float[Array, " n"]
) -> Float[Array, "C nodes _"]:
    """At each node: the number of the samples, and the sums of their places and of `others`."""
    cell, place = locate(basis.knots, basis.folded(x))
    place = np.clip(place, 0, 1)
    node = cell * NODES + np.minimum(place * NODES, NODES - 1).astype(int)
    sums = [
        np.bincount(node, part, len(basis.widths) * NODES) for part in (place**0, place, *others)
    ]
    return np.stack(sums, axis=-1).reshape(len(basis.widths), NODES, -1)
