"""The likelihood of raw samples. A whitener gives their errors, and the shocks give each its
density, at the strength that the errors before it have shown.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, namespace
from .._base.programs import Program
from .._base.trees import layout_of, stack
from .._model.noise import Slots
from .._model.params import Params
from .._model.shocks import CARRIED, STEADY, VOLATILITIES, HeavyShocks, Shocks, earlier
from .._tuning import CORRELATION_TOLERANCE, VARIANCE_TOLERANCE, WILDEST
from .innovations import Errors, KalmanWhitener, Whitener
from .volatility import log_volatilities

RUN = 32
"""Samples whose scores are summed before they go into long blocks."""


class Flags(NamedTuple):
    """What the shocks must know of each sample."""

    scored: Bool[Array, "groups n"]
    fresh: Bool[Array, "groups n"]  # the first of a track, or after a long gap
    resolution: Float[Array, "groups n"]  # to which it was rounded
    real: Bool[Array, "groups n"]  # a sample or a gap, and no padding


class Block(NamedTuple):
    whitener: Whitener
    samples: Any  # as that whitener reads them
    flags: Flags


class Scored(NamedTuple):
    """For each sample, or summed over each RUN of them. What is not scored adds nothing."""

    costs: Float[Array, "groups n"]  # −log p
    # The scatter of their gradients, under independent random signs, is the Fisher information.
    probes: Float[Array, "2 groups n"]
    products: Float[Array, "products groups runs"]  # whose means are held to those of the model
    errors: Float[Array, "groups n"]
    derivatives: Float[Array, "groups n"]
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


def _where_scored(errors: Errors, flags: Flags) -> Errors:
    return jnp.where(flags.scored, errors[0], 0), jnp.where(flags.scored, errors[1], 1)


def scored_as_normal(_: HeavyShocks, errors: Errors, flags: Flags) -> Scored:
    e, derivative = _where_scored(errors, flags)
    costs = jnp.where(flags.scored, -Shocks().log_density(e) - jnp.log(derivative), 0)
    probes = jnp.stack([e, jnp.log(derivative)])
    products = in_runs(jnp.zeros((1 + CARRIED, *e.shape)))
    return Scored(costs, probes, products, e, derivative, e, 0 * e, jnp.zeros(VOLATILITIES))


def scored_as_heavy(shocks: HeavyShocks, errors: Errors, flags: Flags) -> Scored:
    """Each group has its own copy of the `shocks`."""
    e, derivative = _where_scored(errors, flags)
    shares, offset = shocks.shares, jax.vmap(HeavyShocks.offset)(shocks)[:, None]
    left = e - sum(shares[:, k, None] * _earlier(e, 1 + k) for k in range(CARRIED))
    squares = unrounded(left, flags.resolution * derivative)
    last, met = log_volatilities(
        shocks, squares * jnp.exp(-offset), flags.scored, flags.fresh, flags.real
    )
    density = jax.vmap(HeavyShocks.log_density)(shocks, squares, log_variance := met + offset)
    costs = jnp.where(flags.scored, -density - jnp.log(derivative), 0)
    wildest = WILDEST * jnp.exp(log_variance / 2)
    tame = jnp.clip(e, -wildest, wildest)
    products = jnp.stack([in_runs(tame * _earlier(tame, lag)) for lag in range(1 + CARRIED)])
    probes = jnp.stack([costs, jnp.zeros_like(costs)])
    return Scored(costs, probes, products, e, derivative, left, log_variance, last)


def _off(sums: Float[Array, " products"], count: Scalar) -> Float[Array, " products"]:
    xp, sums = namespace(sums), sums.reshape(-1, 1 + CARRIED)
    of_variance = xp.log(sums[:, :1] / count) / VARIANCE_TOLERANCE
    of_correlations = count**0.5 / CORRELATION_TOLERANCE / sums[:, :1] * sums[:, 1:]
    return xp.concatenate([of_variance, of_correlations], axis=1).ravel()


def mismatches(
    sums: Float[Array, " products"], count: Scalar
) -> tuple[Float[Array, " products"], Float[Array, "products products"]]:
    """Of each variable's errors, in tolerances: their variance from one, and their correlations
    from zero. With them come their derivatives in the `sums` of the products.
    """
    off = _off(sums, count)
    jacobian = np.zeros((len(sums), len(sums)))
    for first in range(0, len(sums), 1 + CARRIED):
        lagged = np.arange(first + 1, first + 1 + CARRIED)
        jacobian[lagged, lagged] = count**0.5 / CORRELATION_TOLERANCE / sums[first]
        jacobian[first, first] = 1 / VARIANCE_TOLERANCE / sums[first]
        jacobian[lagged, first] = -off[lagged] / sums[first]
    return off, jacobian


def _copies(params: Params, flags: Flags) -> Params:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (len(flags.scored), *jnp.shape(a))), params)


def _scored(copies: Params, block: Block, heavy: Bool[Array, ""], slots: Slots) -> Scored:
    errors = block.whitener.errors(copies, block.samples, slots)
    score = partial(jax.lax.cond, heavy, scored_as_heavy, scored_as_normal)
    if copies.sensor.sd.ndim == 1:
        return score(copies.shocks, errors, block.flags)
    # Each of two variables has its shocks, and its half of each group.
    halves = jax.tree.map(lambda a: a.reshape(len(a), 2, -1), (errors, block.flags))
    each = jax.vmap(score, 1, -2)(copies.shocks, *halves)
    scored = Scored(*(part.reshape(*part.shape[:-2], -1) for part in each))
    products = jnp.moveaxis(each.products, -2, 0)
    return scored._replace(products=products.reshape(-1, *products.shape[2:]))


def _in_layout(params: Params) -> Params:
    """Normal shocks get the parameters of heavy ones too, and leave them unread."""
    if params.shocks.is_heavy:
        return params
    return params._replace(shocks=stack([STEADY] * 2) if np.ndim(params.sensor.sd) else STEADY)


def summed_cost(params: Params, blocks: list[Block], count: float, slots: Slots) -> Scalar:
    """−log p of all `count` samples, with the penalty on mismatches. Blocks run one at a time."""
    heavy = params.shocks.is_heavy

    @jax.checkpoint  # type: ignore[attr-defined]
    def sums(block: Block) -> tuple[Scalar, Float[Array, " products"]]:
        scored = _scored(_copies(_in_layout(params), block.flags), block, heavy, slots)
        return scored.costs.sum(), scored.products.sum(axis=(1, 2))

    costs, products = jax.lax.map(sums, jax.tree.map(lambda *parts: jnp.stack(parts), *blocks))
    if not heavy:
        return costs.sum()
    return costs.sum() + jnp.sum(_off(products.sum(axis=0), count) ** 2) / 2


class Weights(NamedTuple):
    """Of the parts of `Scored`, in a sum whose gradient is wanted."""

    costs: Scalar
    probes: Float[Array, "2 groups n"]
    products: Float[Array, "products groups 1"]


def no_weights(block: Block) -> Weights:
    shape, products = block.flags.scored.shape, block.whitener.quadrature.variables * (1 + CARRIED)
    return Weights(np.zeros(()), np.zeros((2, *shape)), np.zeros((products, shape[0], 1)))


@partial(Program, static=(4,))
def block_gradients(
    params: Params, block: Block, weights: Weights, heavy: Bool[Array, ""], slots: Slots
) -> tuple[Float[Array, "groups N"], Scored]:
    def total(copies: Params) -> tuple[Scalar, Scored]:
        scored = _scored(copies, block, heavy, slots)
        sums = (jnp.sum(weight * part) for weight, part in zip(weights, scored[:3], strict=True))
        return sum(sums), scored

    gradients, scored = jax.grad(total, has_aux=True)(_copies(params, block.flags))
    return layout_of(params).flatten(gradients), scored


def slots_in(block: Block, params: Params) -> Slots:
    """Only a Kalman filter has a state."""
    return params.noise.slots if isinstance(block.whitener, KalmanWhitener) else Slots()


def gradients_of(
    params: Params, block: Block, weights: Weights
) -> tuple[Float[Array, "groups N"], Scored]:
    """For the host: each group's gradient of the sum under these `weights`, and all it summed."""
    heavy, given = params.shocks.is_heavy, jax.tree.map(np.float64, _in_layout(params))
    with jax.enable_x64(True):
        found = block_gradients(given, block, weights, np.bool_(heavy), slots_in(block, params))
    gradients, scored = jax.device_get(found)
    scored = scored if heavy else scored._replace(products=scored.products[:0])
    return gradients[:, : layout_of(params).size], scored


@Program
def block_scatter(
    params: Params, block: Block, free: Bool[Array, " N"]
) -> tuple[Float[Array, "N N"], Float[Array, "N runs"], Float[Array, "N products"]]:
    """Under heavy shocks, and in the `free` parameters: the scatter of the samples' scores, their
    sums, and the gradient of each product. One parameter at a time keeps the work in the cache.
    """
    layout = layout_of(params)

    def terms(flat: Float[Array, " N"]) -> tuple[Array, Array]:
        copies = _copies(layout.unflatten(flat), block.flags)
        errors = block.whitener.errors(copies, block.samples, Slots())
        scored = scored_as_heavy(copies.shocks, errors, block.flags)  # type: ignore[arg-type]
        return scored.costs.ravel(), scored.products.sum((1, 2))

    like, along = jax.linearize(terms, layout.flatten(params))
    order, zeros = jnp.argsort(~free), [jnp.zeros((len(free), len(part))) for part in like]

    def fill(k: Array, rows: list[Array]) -> list[Array]:
        derivatives = along(jax.nn.one_hot(order[k], len(free)))
        return [part.at[order[k]].set(row) for part, row in zip(rows, derivatives, strict=True)]

    scores, of_products = jax.lax.fori_loop(0, free.sum(), fill, zeros)
    return scores @ scores.T, in_runs(scores), of_products


@Program
def shock_scores(
    point: tuple[HeavyShocks, Scalar], errors: Errors, flags: Flags
) -> tuple[Scalar, Float[Array, " N"], Float[Array, "N N"]]:
    """Of held `errors`, in shocks and a log scale: −log p, its gradient, the scores' scatter."""
    layout = layout_of(point)

    def costs(flat: Float[Array, " N"]) -> tuple[Array, Array]:
        shocks, log_scale = layout.unflatten(flat[None])
        scaled = tuple(part * jnp.exp(-log_scale[:, None]) for part in errors)
        return 2 * (scored_as_heavy(shocks, scaled, flags).costs[0],)  # type: ignore[arg-type,return-value]

    scores, each = jax.jacfwd(costs, has_aux=True)(layout.flatten(point))
    return each.sum(), scores.sum(axis=0), scores.T @ scores
