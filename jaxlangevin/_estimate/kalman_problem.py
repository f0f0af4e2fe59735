"""The likelihood of the raw samples, by a Kalman filter, a batch of lanes at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar
from .._base.programs import Program
from .._base.threads import threaded_map
from .._base.trees import layout_of, stack, unstack
from .._costs.kalman import LOST_RATE, Lane, Stepping, lane_of, run_filter, system_of
from .._costs.occupancy import Occupancy, occupancy_of_samples
from .._costs.prior import local_prior
from .._model.basis import Basis
from .._model.parts import Parts
from .._model.sensor import SHARP, Blur
from .._model.shocks import Shocks
from .._series.chunks import Samples
from .._series.lanes import BRIDGE, LEAD, Batch, Lanes, with_beside
from .._solve.batches import Solution
from .._solve.streamed import minimise_streamed
from .basins import SAME_BASIN, log_thetas
from .moment_problem import BLOCKS, Pointwise

LOG_LIKELIHOOD_TOLERANCE = 0.02
"""A gain that moves no parameter by more than a fifth of its standard error."""
PROFILE_TOLERANCE = 0.1
"""With θ held. The profile is wanted near a loss of 2, and most of what is left is foreseen."""
ROUGH_DRAWS, FINE_DRAWS = 384, 2048
"""Of lanes, for the information: enough to whiten a search, and to give an error within 2%."""


@partial(Program, static=[5])
def lane_gradients(
    parts: Parts,
    euler: Bool[Array, ""],
    occupancy: Occupancy,
    lanes: Lane,
    weights: Float[Array, "lane 3 step"],
    stepping: Stepping,
) -> tuple[Float[Array, "lane N"], Float[Array, "lane 2 step"]]:
    """For each lane, the gradient of a weighted sum over its samples; their −log p and residuals.

    The first weight is on −log p. The others are on the residual and on the logarithm of its
    slope: given random signs, they make the gradient a random vector whose covariance is the
    Fisher information.
    """

    def total(
        parts: Parts, lane: Lane, weights: Float[Array, "3 step"]
    ) -> tuple[Scalar, Float[Array, "2 step"]]:
        filtered = run_filter(system_of(parts, euler, occupancy), lane, stepping)[0]
        residual, log_slope = filtered.residual, jnp.log(filtered.slope)
        terms = jnp.stack([-Shocks().log_density(residual) - log_slope, residual, log_slope])
        return jnp.sum(jnp.where(weights != 0, weights * terms, 0)), terms[:2]

    gradient, terms = jax.vmap(jax.grad(total, has_aux=True), (None, 0, 0))(parts, lanes, weights)
    return layout_of(parts).flatten(gradient), terms


def lanes_within(
    basis: Basis,
    samples: Samples,
    guided: bool,
    blur: Blur = SHARP,
    lead: int = LEAD,
    longest: float = np.inf,
) -> tuple[Lanes, Occupancy]:
    """The samples in spans from the first knot, selected as for the moments, and where they lie.

    A sample is scored if those before it lie within the knots, wherever it lies itself, since
    selecting on the outcome would bias the fit. One more than a span outside is a gap.
    """
    x, beside = with_beside(samples)
    x = blur.undone(x, BRIDGE)
    spans = np.where(basis.holds(x, 1), (x - basis.knots[0]) / basis.span, np.nan)
    inside = basis.holds(x)
    lanes = Lanes(spans, 0 if guided else BRIDGE, inside, lead=lead, beside=beside, longest=longest)
    lanes.settle()
    return lanes, occupancy_of_samples(basis, np.where(inside, x, np.nan), beside)


def one_by_one(
    starts: Parts, weights: Float[Array, "M W"], free: Parts
) -> Iterator[tuple[Parts, Float[Array, " W"], Parts]]:
    """The arguments of `Problem.solve`, for each start."""
    layout = layout_of(starts, batched=True)
    marks = np.broadcast_to(layout.flatten(free), (len(weights), layout.size))
    return zip(unstack(starts), weights, map(layout.unflatten, marks), strict=True)


def tolerance_for(start: Parts, free: Parts) -> float:
    holds_theta = start.noise.marks().log_theta and not free.log_theta
    return PROFILE_TOLERANCE if holds_theta else LOG_LIKELIHOOD_TOLERANCE


def _are_near(a: Parts, b: Parts) -> bool:
    forms = [(layout_of(p), len(p.noise.terms()), bool(p.sensor.sd)) for p in (a, b)]
    if forms[0] != forms[1]:
        return False
    apart = np.abs(log_thetas(a.noise) - log_thetas(b.noise)).max()
    return bool(abs(a.log_theta - b.log_theta) < SAME_BASIN and apart < 1)


class _Measured(NamedTuple):
    """The Fisher information a sample at a point, from so many `rounds` of all lanes."""

    at: Parts
    information: Float[Array, "N N"]
    rounds: int
    is_minimum: bool

    def holds_at(self, point: Parts) -> bool:
        """Whether the two models' likelihoods differ as those of scales 3% apart, or less."""
        if not _are_near(self.at, point):
            return False
        move = layout_of(point).flatten(point) - layout_of(point).flatten(self.at)
        return bool(move @ self.information @ move / 2 < 0.03**2)


class KalmanProblem:
    """A `Problem` over the result of `lanes_within`. `tick` is called once for each pass.

    A search that has no hope of a cost below `bar` is given up.
    """

    profile_strides = (2.0, 1.5)  # a point costs many passes, and the profile is nearly a parabola
    least_weights, lost_rate, bar = 0.0, LOST_RATE, np.inf

    def __init__(
        self,
        lanes: Lanes,
        occupancy: Occupancy,
        scheme: str,
        stepping: Stepping,
        seed: int,
        tick: Callable[[], object],
    ) -> None:
        self.lanes, self.occupancy, self.scheme, self.stepping = lanes, occupancy, scheme, stepping
        self.seed, self.tick, self.count = seed, tick, float(lanes.scored.sum())
        self._settings = np.bool_(scheme == "euler"), occupancy.in_spans()
        self._batches = [lanes.batch(group)._replace(place=np.empty(0)) for group in lanes.groups()]
        self._measured: list[_Measured] = []
        self._latest: tuple[bytes, Any] = b"", None

    def _run(
        self, point: Parts, batch: Batch, weights: Float[Array, "*lane 3 #step"]
    ) -> tuple[Float[Array, "lane N"], Float[Array, "lane 2 step"]]:
        lanes, weights = lane_of(batch), weights * batch.scored[:, None]
        return jax.device_get(lane_gradients(point, *self._settings, lanes, weights, self.stepping))

    def _pass(self, point: Parts) -> tuple[Float[Array, "lane N"], Float[Array, "2 n"]]:
        """The gradient of −log p in each lane; and −log p and the residual of each sample."""

        def run(batch: Batch) -> tuple[Array, Array]:
            gradients, terms = self._run(point, batch, np.eye(3, 1))
            return gradients, terms.swapaxes(0, 1)[:, batch.scored]

        if (key := layout_of(point).flatten(point).tobytes()) != self._latest[0]:
            self.tick()
            gradients, terms = zip(*threaded_map(run, self._batches), strict=True)
            self._latest = key, (np.concatenate(gradients), np.concatenate(terms, axis=1))
        return self._latest[1]

    def pointwise(self, point: Parts) -> Pointwise:
        (costs, residuals), basis = self._pass(point)[1], self.occupancy.basis
        values = basis.knots[0] + basis.span * self.lanes.values[self.lanes.scored]
        return Pointwise(residuals, costs, values)

    def scores(self, point: Parts) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        counts = np.concatenate([batch.scored.sum(axis=1) for batch in self._batches])
        firsts = np.unique(np.linspace(0, self.lanes.count, BLOCKS, endpoint=False, dtype=int))
        return np.add.reduceat(self._pass(point)[0], firsts), np.add.reduceat(counts, firsts)

    def _drawn(self, point: Parts, rounds: range) -> Float[Array, "N N"]:
        """The Fisher information a sample, summed over `rounds` that draw every lane once."""
        count, width = self.lanes.count, self.lanes.width
        chosen = np.arange(len(rounds) * count) % count
        chosen = np.pad(chosen, (0, -len(chosen) % width), constant_values=count + 1)

        def run(first: int) -> Float[Array, "lane N"]:
            batch = self.lanes.batch(chosen[first : first + width])
            rng = np.random.default_rng([self.seed, rounds[0] * count + first])
            signs = 2.0 * rng.integers(0, 2, (width, 3, self.lanes.length), dtype=np.int8) - 1
            signs[:, 0] = 0
            return self._run(point, batch, signs)[0]

        draws = np.concatenate(list(threaded_map(run, range(0, len(chosen), width))))
        self.tick()
        return np.einsum("ij,ik->jk", draws, draws) / self.count

    def _measure(self, point: Parts, draws: int, is_minimum: bool) -> _Measured:
        """From at least so many `draws`. Any that were made close by count towards them."""
        known = next((known for known in self._measured[::-1] if known.holds_at(point)), None)
        at, information, done, _ = known or _Measured(point, 0.0, 0, False)
        if (rounds := -(-draws // self.lanes.count)) > done:
            information = (done * information + self._drawn(point, range(done, rounds))) / rounds
        self._measured.append(_Measured(at, information, max(done, rounds), is_minimum))
        return self._measured[-1]

    def _curvature(self, point: Parts, weights: Float[Array, " W"]) -> Float[Array, "N N"]:
        """A start near a measured minimum, as along a profile, is whitened by that measurement."""
        near = [m for m in self._measured if m.is_minimum and _are_near(m.at, point)]
        known = near[-1] if near else self._measure(point, ROUGH_DRAWS, False)
        return known.information + local_prior(point, weights, self.occupancy).curvature

    def curvature(
        self, points: Parts, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        return np.array(
            [
                self._measure(point, FINE_DRAWS if final else ROUGH_DRAWS, True).information
                + local_prior(point, weight, self.occupancy).curvature
                for point, weight in zip(unstack(points), weights, strict=True)
            ]
        )

    def _value_and_gradient(
        self, point: Parts, weights: Float[Array, " W"]
    ) -> tuple[float, Float[Array, " N"]]:
        gradients, (costs, _) = self._pass(point)
        prior = local_prior(point, weights, self.occupancy)
        with np.errstate(invalid="ignore", over="ignore"):
            return costs.mean() + prior.value, gradients.sum(axis=0) / self.count + prior.gradient

    def solve(self, starts: Parts, weights: Float[Array, "M W"], free: Parts) -> Solution:
        return stack(
            minimise_streamed(
                partial(self._value_and_gradient, weights=weight),
                partial(self._curvature, weights=weight),
                start,
                tolerance=tolerance_for(start, marks) / self.count,
                free=marks,
                reach=start.reach(),
                is_lost=lambda _, hope: hope > self.bar,
            )
            for start, weight, marks in one_by_one(starts, weights, free)
        )
