"""The likelihood of the raw samples, by the Kalman filter, a batch of lanes at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray
from .._costs import objective
from .._costs.gaussian import Track
from .._costs.guided import run_guided
from .._costs.kalman import System, run_filter
from .._costs.likelihood import Terms
from .._data.lanes import LANES, Batch, Lanes
from .._model.splines import THETA, Grid, spline_curves, unflatten
from .._solve.batches import Solution
from .._solve.streamed import minimise_streamed
from .._threads import threaded_map
from .problems import BLOCKS, Blocks

TOLERANCE = 0.02
"""In units of log-likelihood."""
ROUGH_DRAWS, FINE_DRAWS = 384, 2048


class Stepping(NamedTuple):
    """Which filter runs, and in how many substeps a sample."""

    substeps: int
    guided: bool


@partial(jax.jit, static_argnames="stepping")
def lane_gradients(
    flat: Float[Array, " N"],
    grid: Grid,
    settings: tuple[AnyArray, AnyArray],
    track: Track,
    weights: Float[Array, "lane 3 step"],
    stepping: Stepping,
) -> tuple[Float[Array, " lane"], Float[Array, "lane N"], Float[Array, "lane step"]]:
    """For each lane: a weighted sum over its samples, the gradient of that sum, and the residuals.

    The first weight is on −log p. The others are on the residual and on the logarithm of its
    derivative in the sample: given random signs, they make the gradient a random vector whose
    covariance is the Fisher information. `settings` is (whether the scheme is Euler, Λ²).
    """

    def lane(flat: Array, track: Track, weights: Array) -> tuple[Array, Array]:
        parameters = unflatten(flat)
        theta = jnp.exp(parameters.log_theta)
        # For a linear model Var(Y | X) = ½/(1 + θ²/Λ²).
        first = 0.5 / (1 + theta**2 / settings[1])
        if stepping.guided:
            residual, slope = run_guided(grid, parameters, first, track, stepping.substeps)
        else:
            curves = spline_curves(grid, parameters, 1.0)
            system = System(curves, theta, parameters.noise**2, 1.0, settings[0], first)
            error, variance = run_filter(system, track, stepping.substeps)[0]
            residual, slope = error * variance**-0.5, variance**-0.5
        parts = jnp.stack([residual**2 / 2 - jnp.log(slope), residual, jnp.log(slope)])
        return jnp.sum(jnp.where(weights != 0, weights * parts, 0)), residual

    with_gradient = jax.vmap(jax.value_and_grad(lane, has_aux=True), (None, 0, 0))
    (value, residual), gradient = with_gradient(flat, track, weights)
    return value, gradient, residual


_prior = jax.jit(jax.value_and_grad(objective.prior))


class KalmanProblem:
    """A `Problem` over `lanes`, whose values are in spans from the first knot of `terms.grid`."""

    profile_strides = (2.0, 1.5)

    def __init__(
        self,
        lanes: Lanes,
        terms: Terms,
        euler: bool,
        stepping: Stepping,
        seed: int,
        tick: Callable[[], object],
    ) -> None:
        self.lanes, self.terms, self.stepping = lanes, terms, stepping
        self.seed, self.tick = seed, tick
        self.count = float(lanes.scored.sum())
        self.grid = terms.grid._replace(
            knots=(terms.grid.knots - terms.grid.knots[0]) / terms.grid.span
        )
        self.settings = (np.bool_(euler), np.float64(objective.scales_of(terms).taylor_squared))
        self.batches = [lanes.batch(group)._replace(place=np.empty(0)) for group in lanes.groups()]
        self._measured: list[tuple[float, np.ndarray]] = []

    def _run(self, flat: np.ndarray, batch: Batch, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        track = Track(batch.values, batch.restart)
        weights = weights * batch.scored[:, None].astype(float)
        both = lane_gradients(flat, self.grid, self.settings, track, weights, self.stepping)
        return tuple(np.asarray(part) for part in both)

    def _pass(self, flat: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """`lane_gradients` of −log p, for each batch."""
        self.tick()
        return threaded_map(partial(self._run, flat, weights=np.eye(3, 1)), self.batches)

    def _scores(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """−log p of each lane, and its gradient."""
        values, gradients = zip(*(result[:2] for result in self._pass(flat)), strict=True)
        return np.concatenate(values), np.concatenate(gradients)

    def residuals(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = zip(self._pass(point), self.batches, strict=True)
        residuals = np.concatenate([result[2][batch.scored] for result, batch in pairs])
        grid = self.terms.grid
        return residuals, grid.knots[0] + grid.span * self.lanes.values[self.lanes.scored]

    def blocks(self, point: np.ndarray) -> Blocks:
        counts = np.concatenate([batch.scored.sum(axis=1) for batch in self.batches])
        firsts = np.unique(np.linspace(0, self.lanes.count, BLOCKS, endpoint=False, dtype=int))
        return Blocks(*(np.add.reduceat(part, firsts) for part in (*self._scores(point), counts)))

    def _information(self, flat: np.ndarray, draws: int) -> np.ndarray:
        """The Fisher information a sample, from at least `draws` lanes, repeated if need be."""
        count = self.lanes.count
        repeats = -(-draws // count)
        chosen = np.arange(repeats * count) % count
        chosen = np.pad(chosen, (0, -len(chosen) % LANES), constant_values=count + 1)

        def run(first: int) -> np.ndarray:
            batch = self.lanes.batch(chosen[first : first + LANES])
            rng = np.random.default_rng([self.seed, first])
            signs = 2.0 * rng.integers(0, 2, (LANES, 3, self.lanes.length), dtype=np.int8) - 1
            signs[:, 0] = 0
            return self._run(flat, batch, signs)[1]

        draws_made = np.concatenate(list(threaded_map(run, range(0, len(chosen), LANES))))
        self.tick()
        return np.einsum("ij,ik->jk", draws_made, draws_made) / (repeats * self.count)

    def _curvature(self, flat: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A start near a measured minimum, as along a profile, is whitened by that measurement."""
        near = [known for place, known in self._measured if abs(place - flat[THETA]) < 0.15]
        information = near[-1] if near else self._information(flat, ROUGH_DRAWS)
        return information + objective.prior_curvature(flat, weights, self.terms)

    def curvature(self, points: np.ndarray, weights: np.ndarray, final: bool) -> np.ndarray:
        draws, curvatures = FINE_DRAWS if final else ROUGH_DRAWS, []
        for point, weight in zip(points, weights, strict=True):
            self._measured.append((point[THETA], self._information(point, draws)))
            curvatures.append(self._curvature(point, weight))
        return np.array(curvatures)

    def _value_and_gradient(
        self, flat: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray]:
        values, gradients = self._scores(flat)
        prior, slope = map(np.asarray, _prior(flat, weights, self.terms))
        with np.errstate(invalid="ignore", over="ignore"):
            return values.sum() / self.count + prior, gradients.sum(axis=0) / self.count + slope

    def solve(
        self,
        starts: np.ndarray,
        weights: np.ndarray,
        free: np.ndarray,
        tolerance: float = TOLERANCE,
    ) -> Solution:
        ends = [
            minimise_streamed(
                partial(self._value_and_gradient, weights=weight),
                partial(self._curvature, weights=weight),
                start,
                tolerance=tolerance / self.count,
                free=free,
                reach=objective.reach(len(start)),
            )
            for start, weight in zip(starts, weights, strict=True)
        ]
        return Solution(*map(np.array, zip(*ends, strict=True)))
