"""A Kalman filter for coarse samples, linearised along a path that ends on the new sample.

Over a long step a prediction is too vague to linearise along, and the fit stays biased however
many substeps are taken. The new sample says much better where X went. The residual is then a
nonlinear function of that sample, and its density takes the exact derivative of that function:
with anything less the density is not normalised, and an optimiser will find the excess.

This filter works on H(X), where only u is nonlinear. It needs tracks without gaps.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.hidden import hidden_step
from .._model.splines import Grid, Parameters, coefficients, evaluate, polynomials
from .gaussian import Belief, Move, Track, either, first_belief, growth, observe, propagate


def _simpson(values: Float[Array, " 2*substeps+1"]) -> Float[Array, " substeps"]:
    return (values[:-1:2] + 4 * values[1::2] + values[2::2]) / 6


def run_guided(
    grid: Grid, parameters: Parameters, first_variance: Array, track: Track, substeps: int
) -> tuple[Array, Array]:
    """Each sample's standardised residual, and the derivative of that in the sample."""
    step, r = 1 / substeps, jnp.exp(-parameters.log_theta)
    law = hidden_step(step * r)
    table = polynomials(grid, *coefficients(parameters))
    s = jnp.linspace(0, 1, 2 * substeps + 1)

    def substep(b: Belief, given: Any) -> tuple[Belief, None]:
        k, centre, rest, rest_rise = given
        # Where in the substep, from its middle, the forcing that survives to its end has acted.
        late = -k / jnp.sqrt(144 + 4 * k**2)
        gain = growth(k)
        shift = gain * (rest + k * (b.x - centre) + late * rest_rise)
        move = Move(shift, 1 + k * gain, gain * step, gain * step * 12 * law.tilt * late)
        return propagate(b, law, move), None

    def residual(value: Array, before: Array, b: Belief) -> tuple[Array, Any]:
        _, h, u, u_slope = evaluate(grid, table, before)
        # The velocity at the start bows the path, for as long as it is remembered.
        bow = ((u + b.y) / h - (value - before)) * s * (1 - s) * (1 - s / 2)
        path = before + (value - before) * s + bow / (1 + (r**2 + (u_slope / h) ** 2) / 20)
        big_h, h, u, u_slope = evaluate(grid, table, path)
        k = jnp.minimum(step * _simpson(u_slope / h), 2.0)
        rest_rise = step * jnp.diff(u[::2]) - k * jnp.diff(big_h[::2])
        b = jax.lax.scan(substep, b, (k, _simpson(big_h), step * _simpson(u), rest_rise))[0]
        noise = (parameters.noise * h[-1]) ** 2
        b, (error, variance) = observe(b, big_h[-1], noise, jnp.asarray(True))
        first = first_belief(big_h[-1], u[-1], noise, first_variance)
        return error * variance**-0.5, (b, first, h[-1] * variance**-0.5)

    @jax.checkpoint  # type: ignore[attr-defined]
    def sample(b: Belief, given: Any) -> tuple[Belief, tuple[Array, Array]]:
        value, before, restart = given
        one = jnp.ones_like(value)
        e, slope, (b, first, plain) = jax.jvp(
            lambda value: residual(value, before, b), (value,), (one,), has_aux=True
        )
        # A wild sample can fold the map back on itself; it must not end the whole fit.
        return either(restart, first, b), (e, jnp.maximum(slope, 0.05 * plain))

    values = track.values
    before = jnp.where(track.restart, values, jnp.roll(values, 1))
    start = first_belief(values[0], jnp.zeros(()), jnp.zeros(()), first_variance)
    return jax.lax.scan(sample, start, (values, before, track.restart))[1]
