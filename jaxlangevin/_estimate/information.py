"""The Fisher information of the samples, as the scatter of their scores.

Forward derivatives give each sample's score, and suit a whitener that has no loop. Through a Kalman
filter they cost ten to twenty times a backward pass. There, a backward pass under random signs
gives for each lane a random vector whose covariance is that same scatter.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._base.trees import joined
from .._costs.samples import Block, block_gradients, block_scatter
from .._model.params import Params
from .._model.shocks import CARRIED
from .._tuning import DRAWS


class Measured(NamedTuple):
    """The first two are a sample."""

    information: Float[Array, "N N"]
    pull: Float[Array, "N held"]  # the gradient of each product of the errors
    scores: Float[Array, "groups N"] | None  # in runs of equal length; only if it is fit for errors


def weights_for(params: Params, block: Block) -> tuple[Array, Array, Array]:
    """Those of `block_gradients`, all zero."""
    shape = block.flags.scored.shape
    probes, held = (1, 1 + CARRIED) if params.shocks.is_heavy else (2, 0)
    return np.zeros(()), np.zeros((probes, *shape)), np.zeros((held, shape[0]))


def _count(blocks: list[Block]) -> int:
    return sum(block.flags.scored.sum() for block in blocks)


def by_tangents(
    params: Params, blocks: list[Block], free: Bool[Array, " N"], final: bool, seed: int
) -> Measured:
    """Unless it is `final`, two blocks do."""
    some = blocks if final else blocks[:: -(-len(blocks) // 2)]
    each = threaded_map(lambda b: jax.device_get(block_scatter(params, b, free)), some)
    (scatters, scores, pulls), count = zip(*each, strict=True), _count(some)
    whole = np.hstack(scores).T if len(some) == len(blocks) else None
    return Measured(sum(scatters) / count, sum(pulls) / count, whole)


def by_random_signs(
    blocks_of: Callable[[Int[Array, " n"]], Iterable[Block]],
    lanes: int,
    params: Params,
    blocks: list[Block],
    free: Bool[Array, " N"],
    final: bool,
    seed: int,
) -> Measured:
    """`blocks_of` lays out any of so many `lanes`. Each is drawn equally often."""
    zeros, rounds = weights_for(params, blocks[0]), -(-DRAWS[final] // lanes)
    held, width = zeros[2].shape

    def gradients(given: tuple[Block, tuple]) -> Float[Array, "lanes N"]:
        with jax.enable_x64(True):
            return np.asarray(block_gradients(params, *given)[0])

    def drawn(given: tuple[int, Block]) -> Float[Array, "N N"]:
        signs = np.random.default_rng([seed, given[0]]).integers(0, 2, zeros[1].shape, np.int8)
        draws = gradients((given[1], (zeros[0], 2.0 * signs - 1, zeros[2])))
        return draws.T @ draws

    each = threaded_map(drawn, enumerate(blocks_of(np.tile(np.arange(lanes), rounds))))
    information, pull, scores = (
        sum(each) / rounds / _count(blocks),
        np.zeros((len(free), held)),
        None,
    )
    if held:  # some lanes, each once for each product
        some = np.unique(np.linspace(0, lanes - 1, width // held).astype(int))
        which = np.arange(width) // len(some) == np.arange(held)[:, None]
        (block,) = blocks_of(np.tile(some, held))
        pull = (which @ gradients((block, (*zeros[:2], 1.0 * which)))).T * held / _count([block])
    if final:
        scores = joined(threaded_map(gradients, ((b, (np.ones(()), *zeros[1:])) for b in blocks)))
    return Measured(information, pull, scores)
