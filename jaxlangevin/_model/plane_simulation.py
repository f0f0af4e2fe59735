"""Paths of two variables, as the sensor would record them. Time is counted in steps."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._base.progress import progress_bar
from .._base.trees import unstack
from .kicks import Bursts, kicks_for
from .pair import LONGEST_DELAY, JointParams, Pair
from .plane import surfaces
from .shocks import HeavyShocks
from .simulation import (
    PURE,
    PathState,
    block_length,
    compiled_steps,
    device_for,
    runge_kutta,
    step_matrix,
    times_matrix,
)

STEP_RATE, FEWEST_SUBSTEPS, EXPOSED_SUBSTEPS = 0.1, 2, 8
"""The most that the drift may turn or relax within a substep, and the fewest in a sample."""


class Fields(NamedTuple):
    """The coefficients of each h and of each u = h D1. Beyond the box those go on level, and a
    drift of this `rate` leads back.
    """

    h: Float[Array, "2 H"]
    u: Float[Array, "2 U"]
    rate: Scalar

    def velocity(self, t: Float[Array, "2 paths"], y: Float[Array, "2 paths"]) -> Array:
        within = jnp.clip(t, 0, 1)
        h, u = (surfaces(coefficients, within.T).T for coefficients in (self.h, self.u))
        return (u + y) / h - self.rate * (t - within)


def _step(fields: Fields, constants: Any, state: PathState, shocks: Any) -> PathState:
    (dt, matrix), (x, y, *start) = constants, state
    *end, mean_x, mean_y, rise_x, rise_y = times_matrix(matrix, [*start, *shocks])
    mean, half_rise = jnp.stack([mean_x, mean_y]), jnp.stack([rise_x, rise_y])
    return *runge_kutta(fields.velocity, jnp.stack([x, y]), mean, half_rise, dt), *end


def pair_matrix(pair: Pair, step: float) -> tuple[Float[Array, "d+4 2*d+3"], list[Array]]:
    """From the noise's state and normal kicks to its end, the mean pushes and half their rises.

    The first kicks move the first variable, and the others move only the second, unless the noises
    are mixed. For each of those two groups, it also returns how far each kick moves its variable.
    """
    noise = pair.narrowed(pair.slots)
    size, each = noise.size, noise.size // 2
    of_first, of_second = np.r_[:each, size, size - 1, size + 2], np.r_[each : 2 * each, size + 1]
    matrix, effect = step_matrix(noise.unmixed_law(step), np.r_[of_first, of_second])
    ends, means, half_rises = np.split(matrix, [size, size + 3])
    first, second = noise.loads @ effect
    effects = [first[: len(of_first)], second[len(of_first) :]]
    return np.vstack([ends, noise.loads @ means, noise.loads @ half_rises]), effects


def _reading_weights(exposure: float, delay: float, substeps: int) -> Float[Array, "window 2"]:
    """On the substeps up to a sample, for each variable: the mean of the straight lines between
    them. One of the two is read earlier by the `delay`.
    """
    last = (1 + LONGEST_DELAY) * substeps
    ends = last - np.rint(substeps * np.clip([delay, -delay], 0, LONGEST_DELAY))
    times = ends - substeps * exposure * (np.arange(256)[:, None] + 0.5) / 256
    return np.maximum(1 - np.abs(times - np.arange(last + 1)[:, None, None]), 0).mean(axis=1)


def simulate_pair(
    params: JointParams,
    fields: Fields,
    shocks: HeavyShocks | None,
    exposure: float,
    starts: Float[Array, "paths 2"],
    times: Float[Array, " n"],
    rng: np.random.Generator,
    progress: bool | None,
) -> Float[Array, "paths n 2"]:
    """Places in the box at the substeps nearest to these rising `times`, which begin once the paths
    have forgotten their `starts`.
    """
    noise, paths = params.noise, len(starts)
    is_plain = not (exposure or noise.delay or np.any(times % 1))
    fewest = FEWEST_SUBSTEPS if is_plain else EXPOSED_SUBSTEPS
    substeps = max(math.ceil(fields.rate / STEP_RATE), fewest)
    memory = max(1 / fields.rate, *(term.theta for term in noise.terms()))
    warm_up, block = int(min(10 * memory, 1e4)), block_length(2 * paths)
    matrix, effects = pair_matrix(noise, 1 / substeps)
    bursts = [Bursts(law, 1.0) for law in unstack(shocks)] if shocks else [None, None]
    sources = [
        kicks_for(rng, (block, len(effect), paths), law, 1 / substeps, effect)
        for law, effect in zip(bursts, effects, strict=True)
    ]
    weights = _reading_weights(exposure, noise.delay, substeps)
    before = np.tile(starts, (len(weights) - 1, 1, 1))
    state = *starts.T, *rng.standard_normal((len(matrix) - 4, paths)) / np.sqrt(2)
    due, out = np.rint((warm_up + times) * substeps).astype(int), np.empty((len(times), paths, 2))
    with (
        jax.enable_x64(True),
        device_for(paths),
        progress_bar("simulating", progress, len(out), "steps") as bar,
    ):
        for first in range(0, due[-1] + 1, block):
            kicks = np.concatenate([source.draw() for source in sources], axis=1)
            given = fields, (1 / substeps, matrix), state, kicks
            state, visited = jax.device_get(compiled_steps(PURE, _step, 2, *given))
            path = np.concatenate([before, np.stack(visited, axis=-1)])
            before = path[-len(before) :]
            read = slice(*np.searchsorted(due, [first, first + block]))
            out[read] = sum(w * path[due[read] - first + k] for k, w in enumerate(weights))
            out[read] += params.sensor.sd * rng.standard_normal(out[read].shape)
            bar.update(len(due[read]))
    return out.swapaxes(0, 1)
