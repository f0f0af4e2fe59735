"""The likelihood of raw samples. A whitener gives their errors, and the shocks give each its
density, at the strength that the errors before it have shown.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, namespace
from .._base.programs import Program
from .._base.trees import layout_of
from .._model.params import Params
from .._model.shocks import CARRIED, HeavyShocks, Shocks, earlier
from .._tuning import CORRELATION_TOLERANCE, VARIANCE_TOLERANCE, WILDEST
from .volatility import log_volatilities
from .whiteners import Errors, Whitener

RUN = 64
"""Samples whose scores are summed before they go into long blocks. No lane answers for fewer."""


class Flags(NamedTuple):
    """What the shocks must know of each sample."""

    scored: Bool[Array, "groups n"]
    fresh: Bool[Array, "groups n"]  # the first of a track, or after a long gap
    resolution: Float[Array, "groups n"]  # to which it was rounded


class Block(NamedTuple):
    whitener: Whitener
    flags: Flags


class Scored(NamedTuple):
    """For each sample, or summed over each RUN of them. What is not scored adds nothing."""

    costs: Float[Array, "groups n"]  # −log p
    # The scatter of their gradients, under independent random signs, is the Fisher information.
    probes: Float[Array, "probes groups n"]
    products: Float[Array, "held groups runs"]  # whose means are held to those of the model
    errors: Float[Array, "groups n"]
    slopes: Float[Array, "groups n"]
    shocks: Float[Array, "groups n"]  # the errors less their carry
    log_variance: Float[Array, "groups n"]
    last: Float[Array, " volatilities"]  # the log volatilities after the last sample


def unrounded(errors: Float[Array, "*n"], resolution: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Their squares, none below a rounding's, so that ties cannot draw a density to a point."""
    squares, floor = errors * errors, resolution * resolution / 12
    return namespace(errors).sqrt(squares * squares + floor * floor + 1e-40)


def _earlier(values: Float[Array, "groups n"], lag: int) -> Float[Array, "groups n"]:
    return earlier(values.ravel(), lag).reshape(values.shape)


def in_runs(values: Float[Array, "*groups n"]) -> Float[Array, "*groups runs"]:
    return values.reshape(*values.shape[:-1], values.shape[-1] // RUN, RUN).sum(axis=-1)


def scored_by(shocks: Shocks | HeavyShocks, errors: Errors, flags: Flags) -> Scored:
    """Each group has its own copy of the `shocks`."""
    e, slope = jnp.where(flags.scored, errors[0], 0), jnp.where(flags.scored, errors[1], 1)
    log_slope = jnp.log(slope)
    if not shocks.is_heavy:
        costs = jnp.where(flags.scored, -Shocks().log_density(e) - log_slope, 0)
        probes = jnp.stack([e, log_slope])
        return Scored(costs, probes, in_runs(probes[:0]), e, slope, e, 0 * e, jnp.zeros(0))
    assert isinstance(shocks, HeavyShocks)
    shares, offset = shocks.shares, jax.vmap(HeavyShocks.offset)(shocks)[:, None]
    left = e - sum(shares[:, k, None] * _earlier(e, 1 + k) for k in range(CARRIED))
    squares = unrounded(left, flags.resolution * slope)
    last, met = log_volatilities(shocks, squares * jnp.exp(-offset), flags.scored, flags.fresh)
    density = jax.vmap(HeavyShocks.log_density)(shocks, squares, log_variance := met + offset)
    costs = jnp.where(flags.scored, -density - log_slope, 0)
    wildest = WILDEST * jnp.exp(log_variance / 2)
    tame = jnp.clip(e, -wildest, wildest)
    products = jnp.stack([in_runs(tame * _earlier(tame, lag)) for lag in range(1 + CARRIED)])
    return Scored(costs, costs[None], products, e, slope, left, log_variance, last)


def _off(sums: Float[Array, " held"], count: Scalar) -> Float[Array, " held"]:
    xp, scale = namespace(sums), count**0.5 / CORRELATION_TOLERANCE / sums[:1]
    return xp.concatenate([xp.log(sums[:1] / count) / VARIANCE_TOLERANCE, scale * sums[1:]])


def mismatches(
    sums: Float[Array, " held"], count: Scalar
) -> tuple[Float[Array, " held"], Float[Array, "held held"]]:
    """Of the errors' variance from one and their correlations from zero, in tolerances.

    With them come their derivatives in the `sums` of the products.
    """
    if not len(sums):
        return sums, np.zeros((0, 0))
    off = _off(sums, count)
    slopes = count**0.5 / CORRELATION_TOLERANCE / sums[0] * np.eye(len(sums))
    slopes[:, 0] = np.r_[1 / VARIANCE_TOLERANCE, -off[1:]] / sums[0]
    return off, slopes


def _copies(params: Params, flags: Flags) -> Params:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (len(flags.scored), *jnp.shape(a))), params)


def _scored(copies: Params, block: Block) -> Scored:
    return scored_by(copies.shocks, block.whitener.errors(copies), block.flags)


def summed_cost(params: Params, blocks: list[Block], count: float) -> Scalar:
    """−log p of all `count` samples, and the price of the mismatches. Blocks run one at a time."""

    @jax.checkpoint  # type: ignore[attr-defined]
    def sums(block: Block) -> tuple[Scalar, Float[Array, " held"]]:
        scored = _scored(_copies(params, block.flags), block)
        return scored.costs.sum(), scored.products.sum(axis=(1, 2))

    costs, products = jax.lax.map(sums, jax.tree.map(lambda *parts: jnp.stack(parts), *blocks))
    return costs.sum() + jnp.sum(_off(products.sum(axis=0), count) ** 2) / 2


@Program
def block_errors(params: Params, block: Block) -> Errors:
    return block.whitener.errors(_copies(params, block.flags))


@Program
def block_gradients(
    params: Params, block: Block, weights: tuple[Array, Array, Array]
) -> tuple[Float[Array, "groups N"], Scored]:
    """By group, the gradient of the costs, the probes and the products under these `weights`.

    There is one for all costs, one for each probe of each sample, and one for each product in
    each group.
    """

    def total(copies: Params) -> tuple[Scalar, Scored]:
        scored = _scored(copies, block)
        sums = scored.costs, weights[1] * scored.probes, weights[2] * scored.products.sum(axis=2)
        return weights[0] * sums[0].sum() + sums[1].sum() + sums[2].sum(), scored

    gradients, scored = jax.grad(total, has_aux=True)(_copies(params, block.flags))
    return layout_of(params).flatten(gradients), scored


@Program
def block_scatter(
    params: Params, block: Block, free: Bool[Array, " N"]
) -> tuple[Float[Array, "N N"], Float[Array, "N runs"], Float[Array, "N held"]]:
    """In the `free` parameters: the scatter of the probes' gradients, the scores, and the gradient
    of each product. One parameter is taken at a time, so that the work stays in the cache.
    """
    layout = layout_of(params)

    def terms(flat: Float[Array, " N"]) -> tuple[Array, Array, Array]:
        scored = _scored(_copies(layout.unflatten(flat), block.flags), block)
        return scored.probes.ravel(), in_runs(scored.costs.ravel()), scored.products.sum((1, 2))

    like, along = jax.linearize(terms, layout.flatten(params))
    order, zeros = jnp.argsort(~free), [jnp.zeros((len(free), len(part))) for part in like]

    def fill(k: Array, rows: list[Array]) -> list[Array]:
        slopes = along(jax.nn.one_hot(order[k], len(free)))
        return [part.at[order[k]].set(row) for part, row in zip(rows, slopes, strict=True)]

    probes, scores, pull = jax.lax.fori_loop(0, free.sum(), fill, zeros)
    return probes @ probes.T, scores, pull


@Program
def shock_scores(
    point: tuple[HeavyShocks, Scalar], errors: Errors, flags: Flags
) -> tuple[Scalar, Float[Array, " N"], Float[Array, "N N"]]:
    """Of held `errors`, in shocks and a log scale: −log p, its gradient, the scores' scatter."""
    layout = layout_of(point)

    def costs(flat: Float[Array, " N"]) -> tuple[Array, Array]:
        shocks, log_scale = layout.unflatten(flat[None])
        scaled = tuple(part * jnp.exp(-log_scale[:, None]) for part in errors)
        return 2 * (scored_by(shocks, scaled, flags).costs[0],)  # type: ignore[arg-type,return-value]

    scores, each = jax.jacfwd(costs, has_aux=True)(layout.flatten(point))
    return each.sum(), scores.sum(axis=0), scores.T @ scores
