"""A Kalman filter for samples of X plus white measurement noise, linearised along its prediction.

Y is moved exactly, so no θ is too short for a step. X is moved by the exact solution of the
equation linearised over where X is expected to be during the step.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import AnyArray
from .._model.hidden import HiddenStep, hidden_step
from .gaussian import (
    Belief,
    Innovations,
    Move,
    Track,
    either,
    first_belief,
    growth,
    kept,
    observe,
    propagate,
)


class System(NamedTuple):
    """A model as the filter reads it. `curves` is a pytree with `drift` and `diffusion` methods."""

    curves: Any
    theta: AnyArray
    noise_variance: AnyArray
    dt: AnyArray
    euler: AnyArray
    first_variance: AnyArray  # of Y given X, where a track begins


def _law(system: System, substeps: int) -> HiddenStep:
    r = system.dt / substeps / system.theta
    euler = HiddenStep(1 - r, 1.0, r, 0.0, 0.0, 0.0)
    return jax.tree.map(lambda a, b: jnp.where(system.euler, a, b), euler, hidden_step(r))


def _velocity(curves: Any, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    return curves.drift(x), jnp.sqrt(curves.diffusion(x))


def _linearise(system: System, law: HiddenStep, step: Array, b: Belief) -> Move:
    keep = partial(kept, anchor=system.theta)
    here = keep(_velocity(system.curves, b.x))
    lead = jnp.where(system.euler, 0, step)  # an Euler step reads the curves at its start
    mean_y = law.mean_gain * b.y
    mean_yy, mean_xy = law.mean_gain**2 * b.yy + law.mean_variance, law.mean_gain * b.xy
    move, push = lead * (here[0] + here[1] * mean_y), lead * here[1]
    centre = b.x + move / 2
    spread = jnp.abs(b.xx + push * mean_xy + push**2 * mean_yy / 3) + move**2 / 12

    # Three-point Gauss-Hermite: the means and slopes of D1 and sqrt(D2) over that spread.
    reach = jnp.sqrt(3 * spread + (1e-4 * step * here[1]) ** 2)
    points = keep(jnp.stack([centre - reach, centre, centre + reach]))
    sampled = keep(_velocity(system.curves, points))
    f, g = keep([(v[0] + 4 * v[1] + v[2]) / 6 for v in sampled])
    f_slope, g_slope = keep([(v[2] - v[0]) / (2 * reach) for v in sampled])

    k = keep(jnp.minimum(step * (f_slope + g_slope * mean_y), 2.0))
    gain = keep(jnp.where(system.euler, 1, growth(k)))
    # The covariance of X with Y gives the drift that multiplicative noise induces.
    induced = g_slope * (mean_xy + push * mean_yy / 2)
    return Move(
        shift=gain * (step * (f + induced) - k * move / 2),
        of_x=1 + k * gain,
        of_mean=gain * step * g,
        of_rise=gain * step**2 * law.tilt * (g_slope * f - f_slope * g),
    )


def run_filter(
    system: System, track: Track, substeps: int, nudges: Float[Array, "n 2"] | None = None
) -> tuple[Innovations, Belief]:
    """The innovation of each sample and the belief after it. `nudges` shift that belief's mean."""
    law, step, noise = _law(system, substeps), system.dt / substeps, system.noise_variance
    values = jnp.nan_to_num(track.values)
    u = jnp.divide(*_velocity(system.curves, values))

    def substep(_: Array, b: Belief) -> Belief:
        move = kept(_linearise(system, law, step, b), system.theta)
        return kept(propagate(b, law, move), system.theta)

    @jax.checkpoint  # type: ignore[attr-defined]
    def sample(b: Belief, given: Any) -> tuple[Belief, tuple[Innovations, Belief]]:
        value, u, seen, restart, nudge = given
        b, innovations = observe(jax.lax.fori_loop(0, substeps, substep, b), value, noise, seen)
        b = either(restart, first_belief(value, u, noise, system.first_variance), b)
        if nudge is not None:
            b = b._replace(x=b.x + nudge[0], y=b.y + nudge[1])
        return b, (innovations, b)

    start = first_belief(values[0], u[0], noise, system.first_variance)
    return jax.lax.scan(
        sample, start, (values, u, ~jnp.isnan(track.values), track.restart, nudges)
    )[1]


def smooth(system: System, track: Track, substeps: int) -> tuple[Innovations, Belief, Array, Array]:
    """The results of `run_filter`, and the means of X and of Y given the whole track.

    The smoothed mean is the filtered one plus the covariance times the gradient of the later
    samples' log-likelihood in that mean, so reverse-mode differentiation is the backward pass.
    """

    def later(nudges: Array) -> tuple[Array, tuple[Innovations, Belief]]:
        innovations, belief = run_filter(system, track, substeps, nudges)
        misfit = innovations.error**2 / jax.lax.stop_gradient(innovations.variance)
        return -jnp.sum(jnp.where(track.restart, 0, misfit)) / 2, (innovations, belief)

    pull, (innovations, b) = jax.grad(later, has_aux=True)(jnp.zeros((len(track.values), 2)))
    x = b.x + b.xx * pull[:, 0] + b.xy * pull[:, 1]
    return innovations, b, x, b.y + b.xy * pull[:, 0] + b.yy * pull[:, 1]
