"""How the likelihood of heavy shocks answers, stretch by stretch, to each parameter.

A change in one error is felt in the strength long after it, so each parameter would need its own
run of the shocks' recursion. Instead the record is cut into short groups. One backward pass finds
how every error bears on the cost of its group, and on the wanders at the group's end. A parameter
then takes only weighted sums, and the recursion runs over groups.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dtbtrs

from .._base.arrays import Array
from .._costs.heavy import Errors, Record, Scored, mismatches, tamed, unrounded
from .._model.shocks import CARRIED, WANDERS, HeavyShocks, earlier
from .moment_problem import BLOCKS, scatter

GROUPS = 2**14
"""About so many. The scatter of their scores is the information."""
NUDGE = 1e-6

Change = tuple[Float[Array, "1+wanders groups"], Float[Array, " 1+carried"]]
"""In the cost and the last wanders of each group on its own, and in the sums of the products."""


class Derivatives(NamedTuple):
    information: Float[Array, "N N"]  # a sample
    scores: Float[Array, "blocks N"]
    counts: Float[Array, " blocks"]


class Groups(NamedTuple):
    """Those of several blocks join end to end."""

    scores: Float[Array, "groups N"]
    products: Float[Array, "groups 1+carried"]
    counts: Float[Array, " groups"]
    pulls: Float[Array, "blocks N 1+carried"]  # of each parameter, on the sums of the products


class Linearised:
    """Around `shocks`, and a block as they have `scored` it, of a record of `count` samples."""

    def __init__(self, shocks: HeavyShocks, scored: Scored, record: Record, count: float) -> None:
        self.shocks, self.scored, self.seen = shocks, scored, record.scored
        self.length = 2 ** max(int(np.log2(count / GROUPS) + 0.5), 0)
        self.squares = unrounded(scored.shocks, record.resolution * scored.slopes)
        self.here = self._step(shocks, scored.wanders, self.squares)
        nudged = (scored.wanders + NUDGE * unit[:, None] for unit in np.eye(WANDERS))
        of_wanders = np.array([self._moved(shocks, each, self.squares) for each in nudged])
        self._trace_back(self._grouped(of_wanders * ~record.fresh / NUDGE))
        # The shock makes this share of a square, and the rounding makes the rest.
        share = np.square(np.square(scored.shocks) / self.squares)
        of_log = self._felt(self._moved(shocks, scored.wanders, self.squares * (1 + NUDGE)) / NUDGE)
        self.by_shock = 2 * of_log * self._grouped(share / np.where(share, scored.shocks, 1))
        self.by_slope = 2 * of_log * self._grouped((1 - share) / scored.slopes)
        self.by_slope[0] -= self._grouped(self.seen / scored.slopes)
        tame = tamed(scored.errors, scored.log_variance)
        either = [earlier(tame, k) + earlier(tame[::-1], k)[::-1] for k in range(1 + CARRIED)]
        self.by_error = np.array(either) * (tame == scored.errors)

    def _grouped(self, values: Float[Array, "*k n"]) -> Float[Array, "*k length groups"]:
        grouped = values.reshape(*values.shape[:-1], -1, self.length)
        return np.ascontiguousarray(grouped.swapaxes(-1, -2))

    def _step(self, shocks: HeavyShocks, wanders: Array, squares: Array) -> Array:
        """Each sample's cost but for its slope, and the wanders after it."""
        log_variance, seen = sum(wanders) + shocks.offset(), self.seen
        after = shocks.rule()(wanders, squares * np.exp(-log_variance), seen)
        return np.array([-shocks.log_density(squares, log_variance) * seen, *after])

    def _moved(self, shocks: HeavyShocks, wanders: Array, squares: Array) -> Array:
        return self._step(shocks, wanders, squares) - self.here

    def _trace_back(self, of_wanders: Float[Array, "wanders 1+wanders length groups"]) -> None:
        """How each group's outcome depends on the wanders after each sample, and on its `first`."""
        self.later = np.empty((1 + WANDERS, WANDERS, *of_wanders.shape[2:]))
        later = np.eye(1 + WANDERS)[:, 1:, None]
        for place in reversed(range(self.length)):
            self.later[:, :, place], own = later, of_wanders[:, :, place]
            later = np.einsum("okg,jkg->ojg", self.later[:, :, place], own[:, 1:])
            later[0] += own[:, 0]
        self.first = later

    def _felt(self, step: Float[Array, "1+wanders n"]) -> Float[Array, "1+wanders length groups"]:
        """What a change of each `_step` does to the outcome of its group."""
        step = self._grouped(step)
        felt = np.einsum("oklg,klg->olg", self.later, step[1:])
        felt[0] += step[0]
        return felt

    def _summed(self, weights: Array, rise: Float[Array, " n"]) -> Array:
        return np.einsum("olg,lg->og", weights, self._grouped(rise))

    def of_errors(self, errors: Errors) -> Change:
        """Under `errors` that differ a little."""
        rise = np.where(self.seen, errors[0] - self.scored.errors, 0)
        outcome = self._summed(self.by_shock, self.shocks.less_carry(rise))
        outcome += self._summed(
            self.by_slope, np.where(self.seen, errors[1] - self.scored.slopes, 0)
        )
        return outcome, np.einsum("kn,n->k", self.by_error, rise)

    def of_shocks(self, shocks: HeavyShocks) -> Change:
        """Under `shocks` that differ a little."""
        scored = self.scored
        outcome = self._summed(self.by_shock, shocks.less_carry(scored.errors) - scored.shocks)
        outcome += self._felt(self._moved(shocks, scored.wanders, self.squares)).sum(axis=1)
        return outcome, np.zeros(1 + CARRIED)

    def _chained(self, outcomes: Float[Array, "N 1+wanders groups"]) -> Float[Array, "groups N"]:
        """The changes in cost, once each group begins with the wanders that the last one left."""
        bands = np.zeros((2 * WANDERS, outcomes.shape[2], WANDERS))
        for k, j in np.ndindex(WANDERS, WANDERS):
            bands[WANDERS + k - j, :-1, j] = -self.first[1 + k, j, 1:]
        bands, scores = np.asfortranarray(bands.reshape(len(bands), -1)), outcomes[:, 0].copy()
        for row, outcome in zip(scores, outcomes, strict=True):
            left = dtbtrs(bands, outcome[1:].T.ravel(), "L", diag="U")[0].reshape(-1, WANDERS)
            row[1:] += np.einsum("jg,gj->g", self.first[0, :, 1:], left[:-1])
        return scores.T

    def groups(self, changes: Iterable[Change], sizes: Float[Array, " N"]) -> Groups:
        """In parameters that made these `changes`, each when it moved by its size."""
        outcomes, pull = map(np.array, zip(*changes, strict=True))
        counts = self._grouped(self.seen).sum(axis=0)
        products = self._grouped(np.array(self.scored.products)).sum(axis=1).T
        scores, own = np.nan_to_num(self._chained(outcomes)) / sizes, counts > 0
        pulls = np.nan_to_num(pull)[None] / sizes[:, None]
        return Groups(scores[own], products[own], counts[own], pulls)


def derivatives_of(groups: Groups) -> Derivatives:
    scores, products, counts, pulls = groups
    count, sums = counts.sum(), products.sum(axis=0)
    # The mismatches are nearly linear in the sums of the products.
    nudges = NUDGE * sums[0] * np.eye(len(sums))
    rates = np.array([mismatches(sums + n, count) - mismatches(sums, count) for n in nudges])
    pull = pulls.sum(axis=0) @ (rates := rates / nudges[0, 0])
    information = scatter(scores, counts) + pull @ pull.T / count
    scores = scores + products @ rates @ pull.T
    firsts = np.unique(np.searchsorted(counts.cumsum(), np.arange(BLOCKS) / BLOCKS * count))
    return Derivatives(information, *(np.add.reduceat(a, firsts) for a in (scores, counts)))
