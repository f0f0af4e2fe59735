"""The Fisher information of the samples, as the scatter of their scores.

Forward derivatives give each sample's score, and suit a whitener that has no loop. Through a Kalman
filter they cost ten to twenty times a backward pass. There, a backward pass under random signs
gives for each lane a random vector whose covariance is that same scatter.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._costs.samples import Block, Weights, block_scatter, gradients_of, no_weights
from .._model.params import Params
from .._tuning import DRAWS
from .blocks import Blocks


class Measured(NamedTuple):
    """The first two are a sample."""

    information: Float[Array, "N N"]
    of_products: Float[Array, "N products"]  # the gradients of the errors' products, if heavy
    scores: Float[Array, "runs N"] | None = None  # unless the groups' own gradients will do


def by_tangents(params: Params, blocks: Blocks, free: Bool[Array, " N"], final: bool) -> Measured:
    """Under heavy shocks. Unless it is `final`, two blocks do."""
    some = blocks.all if final else blocks.all[:: -(-len(blocks.all) // 2)]
    each = threaded_map(lambda block: jax.device_get(block_scatter(params, block, free)), some)
    scatters, scores, of_products = zip(*each, strict=True)
    count = sum(block.flags.scored.sum() for block in some)
    return Measured(sum(scatters) / count, sum(of_products) / count, np.hstack(scores).T)


def _product_gradients(params: Params, blocks: Blocks) -> Float[Array, "N products"]:
    """From one block, in which some lanes stand once for each product."""
    zeros = no_weights(blocks.all[0])
    count, width, _ = zeros.products.shape
    some = np.unique(np.linspace(0, blocks.lanes.count - 1, width // count).astype(int))
    which = np.arange(width) // len(some) == np.arange(count)[:, None]
    (block,) = blocks.of_lanes(np.tile(some, count))
    gradients = gradients_of(params, block, zeros._replace(products=1.0 * which[..., None]))[0]
    return (which @ gradients).T * count / max(_samples_in(block), 1)


def draws_for(blocks: Blocks, final: bool) -> int:
    """A field has several times the parameters of a curve."""
    return DRAWS[final] * blocks.quadrature.variables


def _samples_in(block: Block) -> int:
    return block.flags.scored.sum() // block.whitener.quadrature.variables


def by_random_signs(params: Params, blocks: Blocks, final: bool, seed: int) -> Measured:
    """Each lane is drawn equally often: a few of them hold all that is known of the tails."""
    zeros, lanes = no_weights(blocks.all[0]), blocks.lanes.count
    chosen = np.tile(np.arange(lanes), -(-draws_for(blocks, final) // lanes))

    def scatter(numbered: tuple[int, Block]) -> tuple[Float[Array, "N N"], int]:
        number, block = numbered
        signs = np.random.default_rng([seed, number]).choice([-1.0, 1.0], zeros.probes.shape)
        drawn = gradients_of(params, block, Weights(zeros.costs, signs, zeros.products))[0]
        return drawn.T @ drawn, _samples_in(block)

    scatters, counts = zip(*threaded_map(scatter, enumerate(blocks.of_lanes(chosen))), strict=True)
    information = np.sum(scatters, axis=0) / max(sum(counts), 1)
    if params.shocks.is_heavy:
        return Measured(information, _product_gradients(params, blocks))
    return Measured(information, information[:, :0])
