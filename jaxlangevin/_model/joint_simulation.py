"""Paths of two variables, as the sensor would record them. Time is counted in steps."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag, expm

from .._base.arrays import Array
from .._base.programs import Program
from .._base.progress import progress_bar
from .noise import Noise
from .pair import LONGEST_DELAY, JointParams, Pair
from .plane import surfaces
from .simulation import device_for

BLOCK_VALUES = 2**14
STEP_RATE, FEWEST_SUBSTEPS, EXPOSED_SUBSTEPS = 0.1, 2, 8
"""The most that the drift may turn or relax within a substep, and the fewest in a sample."""


def _dynamics(noise: Noise) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
    """dS = first·S dt + second·dW, for the parts' states and, last, the integral of Y.

    The first of the kicks is that of the first part.
    """
    blocks, white = [], 0.0
    kicks: list[float] = []
    readout: list[float] = []
    for theta, period, weight in noise.terms():
        if not theta:
            white = weight
            continue
        size, turn = 1 + math.isfinite(period), 2 * np.pi / period
        blocks.append(np.array([[-1 / theta, -turn], [turn, -1 / theta]])[:size, :size])
        kicks, readout = kicks + [theta**-0.5] * size, readout + [weight**0.5, 0.0][:size]
    flow = block_diag(*blocks, 0.0)
    flow[-1, :-1] = readout
    return flow, np.diag([*kicks, white**0.5])


def _discretised(
    flow: Float[Array, "d d"], spread: Float[Array, "d d"], step: float
) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
    """The transition Φ and the covariance Q of dS = flow·S dt + dW over a step; Cov dW = spread dt.

    Van Loan's block exponential holds exp(−flow·t), which grows and swamps Q in rounding. So it is
    taken over a short part of the step, which is then doubled: Q ← Q + Φ Q Φᵀ, Φ ← Φ².
    """
    size, doublings = len(flow), math.ceil(math.log2(max(np.abs(flow).max() * step, 1)))
    whole = expm(np.block([[-flow, spread], [0 * flow, flow.T]]) * step / 2**doublings)
    change = whole[size:, size:].T
    covariance = change @ whole[:size, size:]
    for _ in range(doublings):
        covariance = covariance + change @ covariance @ change.T
        change = change @ change
    return change, covariance


def substep_law(pair: Pair, step: float) -> tuple[Float[Array, "d+2 d"], Float[Array, "d+2 d+2"]]:
    """From the state, and from normal shocks, to the state's end and the two pushes' integrals."""
    flows, kicks = zip(*map(_dynamics, pair.components()), strict=True)
    flow, kick, first = block_diag(*flows), block_diag(*kicks), len(flows[0])
    shared = np.eye(size := len(flow))
    shared[0, first] = shared[first, 0] = np.tanh(pair.shared)
    change, covariance = _discretised(flow, kick @ shared @ kick, step)
    integrals = np.cumsum([*map(len, flows)]) - 1
    of_driver = pair.driver.gains * np.exp(-pair.driver.log_theta / 2)
    loads = np.c_[pair.mixing(), of_driver][:, : len(flows)]
    states = np.delete(np.eye(size), integrals, axis=0)
    order = np.vstack([states, loads @ np.eye(size)[integrals]])
    sizes, axes = np.linalg.eigh(order @ (covariance + covariance.T) / 2 @ order.T)
    return order @ change @ states.T, axes * np.maximum(sizes, 0) ** 0.5


@partial(Program, static=(0,))
def _advance(
    substeps: int, curves: tuple, law: tuple, state: tuple, shocks: Float[Array, "n paths d+2"]
) -> tuple[tuple, Float[Array, "n paths 2"]]:
    """By Heun's steps. Beyond the box the curves go on level, and a pull leads back."""
    h, u, pull = curves

    def move(t: Array, pushes: Array) -> Array:
        within = jnp.clip(t, 0, 1)
        pushed = (surfaces(u, within) / substeps + pushes) / surfaces(h, within)
        return pushed - pull * (t - within) / substeps

    def step(state: tuple, shock: Array) -> tuple[tuple, Array]:
        t, ends = state[0], state[1] @ law[0].T + shock @ law[1].T
        first = move(t, pushes := ends[:, -2:])
        return (t + (first + move(t + first, pushes)) / 2, ends[:, :-2]), t

    return jax.lax.scan(step, state, shocks)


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
    coefficients: tuple[Float[Array, "2 H"], Float[Array, "2 U"]],
    rate: float,
    exposure: float,
    starts: Float[Array, "paths 2"],
    n: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Float[Array, "paths n 2"]:
    """Places in the box, after the paths have forgotten their `starts`. `rate` is the drift's."""
    fewest = EXPOSED_SUBSTEPS if exposure or params.noise.delay else FEWEST_SUBSTEPS
    substeps = max(math.ceil(rate / STEP_RATE), fewest)
    law, paths = substep_law(params.noise, 1 / substeps), len(starts)
    memory = max(1 / max(rate, 1e-3), *(term.theta for term in params.noise.terms()))
    warm_up, block = int(min(10 * memory, 1e4)), max(BLOCK_VALUES // (paths * substeps), 1)
    curves, before = (
        (*coefficients, max(rate, 1e-3)),
        np.tile(starts, (LONGEST_DELAY * substeps, 1, 1)),
    )
    weights = _reading_weights(exposure, params.noise.delay, substeps)
    state = starts, rng.standard_normal((paths, law[0].shape[1])) / np.sqrt(2)
    out = np.empty((-(-(warm_up + n) // block) * block, paths, 2))
    with (
        jax.enable_x64(True),
        device_for(paths),
        progress_bar("simulating", progress, len(out), "steps") as bar,
    ):
        for own in out.reshape(-1, block, paths, 2):
            shocks = rng.standard_normal((block * substeps, paths, len(law[1])))
            state, visited = jax.device_get(_advance(substeps, curves, law, state, shocks))
            visited = np.concatenate([before, visited, state[0][None]])
            before = visited[-1 - len(before) : -1]
            own[:] = sum(w * visited[k::substeps][:block] for k, w in enumerate(weights))
            own += params.sensor.sd * rng.standard_normal(own.shape)
            bar.update(block)
    return out[warm_up : warm_up + n].swapaxes(0, 1)
