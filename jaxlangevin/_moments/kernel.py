"""The compiled pass: sums of lagged products of polynomial features, by pair of cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, namespace
from .._model.splines import locate, powers, slopes
from .moments import NODES, WINDOW

BLOCK = 1024
"""Windows handled at once: their features stay in the processor's cache."""
OVERLAP = WINDOW - 1


class LagSums(NamedTuple):
    """Σ_i f_i f_{i−l}ᵀ over window ends i, by lag l, the cell of f_i and the cell of f_{i−l}."""

    continuous: AnyArray  # (WINDOW, C, C, 4, 4)
    euler: AnyArray  # (2, C, C, 8, 8)
    histogram: AnyArray  # (2, C, NODES, 4)


def features(knots: AnyArray, x: AnyArray) -> tuple[tuple[AnyArray, AnyArray], ...]:
    """The cells and features of each scheme, along the last axis of `x`.

    Continuous: the powers of each sample's place. Euler, one for each step: the powers at its
    start, and their change along the tangent.
    """
    xp = namespace(knots, x)
    cell, place = locate(knots, x)
    value = powers(place)
    step = xp.diff(x, axis=-1) / xp.diff(knots)[cell[..., :-1]]
    change = slopes(place[..., :-1]) * step[..., None]
    return (cell, value), (cell[..., :-1], xp.concatenate([value[..., :-1, :], change], axis=-1))


def _add_lags(
    sums: Float[Array, "lag c c f f"],
    cell: Int[Array, " n"],
    feature: Float[Array, "n f"],
    weight: Float[Array, " block"],
) -> Float[Array, "lag c c f f"]:
    first = len(cell) - BLOCK
    newest = feature[first:] * weight[:, None]

    def add(lag: Array, sums: Array) -> Array:
        old_cell, old = (
            jax.lax.dynamic_slice_in_dim(a, first - lag, BLOCK) for a in (cell, feature)
        )
        pair = (lag * cells + cell[first:]) * cells + old_cell
        return sums.at[pair].add(newest[:, :, None] * old[:, None, :], mode="promise_in_bounds")

    lags, cells, _, *shape = sums.shape
    flat = jax.lax.fori_loop(jnp.int32(0), jnp.int32(lags), add, sums.reshape(-1, *shape))
    return flat.reshape(sums.shape)


@jax.jit
def lag_sums(
    knots: Float[Array, " knots"],
    x: Float[Array, " overlap+n"],
    usable: Bool[Array, " n"],
    blocks: Int[Array, ""],
) -> LagSums:
    """Sum over the `usable` windows in the first `blocks` blocks of `x`, which must be finite."""
    cells = len(knots) - 1

    def add_block(index: Array, sums: LagSums) -> LagSums:
        values = jax.lax.dynamic_slice_in_dim(x, index * BLOCK, BLOCK + OVERLAP)
        weight = jax.lax.dynamic_slice_in_dim(usable, index * BLOCK, BLOCK).astype(x.dtype)
        continuous, euler = features(knots, values)
        bend = (jnp.diff(values, 2)[-BLOCK:] / (knots[-1] - knots[0])) ** 2
        cell, place = (jnp.stack([a[-BLOCK:], a[-BLOCK - 1 : -1]]) for a in locate(knots, values))
        place = jnp.clip(place, 0.0, 1.0)
        node = jnp.minimum((place * NODES).astype(cell.dtype), NODES - 1)
        node += (jnp.arange(2, dtype=cell.dtype)[:, None] * cells + cell) * NODES
        columns = jnp.stack(jnp.broadcast_arrays(1.0, place, bend[None], bend[None] ** 2), axis=-1)
        histogram = sums.histogram.at[node.ravel()].add(
            (columns * weight[None, :, None]).reshape(-1, 4), mode="promise_in_bounds"
        )
        return LagSums(
            _add_lags(sums.continuous, *continuous, weight),
            _add_lags(sums.euler, *euler, weight),
            histogram,
        )

    shapes = (WINDOW, cells, cells, 4, 4), (2, cells, cells, 8, 8), (2 * cells * NODES, 4)
    sums = jax.lax.fori_loop(
        0, blocks, add_block, LagSums(*(jnp.zeros(s, x.dtype) for s in shapes))
    )
    return sums._replace(histogram=sums.histogram.reshape(2, cells, NODES, 4))
