"""The Fisher information of the samples, as the scatter of their scores.

Forward derivatives through a Kalman filter cost ten to twenty times a backward pass. But a backward
pass under random signs gives for each lane a random vector whose covariance is that same scatter.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._costs.samples import Block, Weights, gradients_of, no_weights
from .._model.params import Params
from .blocks import Blocks


class Measured(NamedTuple):
    """Both are a sample."""

    information: Float[Array, "N N"]
    product_gradients: Float[Array, "N products"]  # of the errors' products; none if normal


def _product_gradients(params: Params, blocks: Blocks) -> Float[Array, "N products"]:
    """From one block, in which some lanes stand once for each product."""
    zeros = no_weights(blocks.all[0])
    count, width = zeros.products.shape
    some = np.unique(np.linspace(0, blocks.lanes.count - 1, width // count).astype(int))
    which = np.arange(width) // len(some) == np.arange(count)[:, None]
    (block,) = blocks.of(np.tile(some, count))
    gradients = gradients_of(params, block, zeros._replace(products=1.0 * which))[0]
    return (which @ gradients).T * count / max(block.flags.scored.sum(), 1)


def measure(params: Params, blocks: Blocks, draws: int, seed: int) -> Measured:
    """From at least so many `draws` of a lane. Each lane is drawn equally often."""
    zeros, lanes = no_weights(blocks.all[0]), blocks.lanes.count
    rounds = -(-draws // lanes)

    def scatter(numbered: tuple[int, Block]) -> Float[Array, "N N"]:
        number, block = numbered
        signs = np.random.default_rng([seed, number]).choice([-1.0, 1.0], zeros.probes.shape)
        drawn = gradients_of(params, block, Weights(zeros.costs, signs, zeros.products))[0]
        return drawn.T @ drawn

    each = threaded_map(scatter, enumerate(blocks.of(np.tile(np.arange(lanes), rounds))))
    information = sum(each) / rounds / blocks.scored.sum()
    if params.shocks.is_heavy:
        return Measured(information, _product_gradients(params, blocks))
    return Measured(information, information[:, :0])
