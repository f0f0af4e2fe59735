"""The likelihood of a linear system that changes smoothly. Time is counted in steps.

    X = level + Z,    dZ/dt = −rate · Z + sqrt(intensity/θ) Y

The logarithms of the rate, of θ and of the intensity are cubics in a place s from −1 to 1, which is
the time or a control. The level is a spline in s, plus any cycle. Its modes are random effects,
whose size is a parameter. They are integrated out by Laplace's rule, so that a level which bends
freely does not make the rest seem faster.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, namespace
from .._base.trees import in_flat
from .._tuning import TREND_FASTEST, TREND_PRIOR, TREND_WALL
from .gaussian import DiscreteNoise, Gaussian, Linearisation, predict, update
from .scores import Information, Whitened, information_of, normal_cost, with_derivatives

NODES = 16
"""The samples over which the spectrum is averaged for Laplace's rule."""


class Dynamics(NamedTuple):
    """The first three weight the `cubics`; the intensity also any cycle's first harmonic."""

    log_rate: Float[Array, "4"]
    log_theta: Float[Array, "4"]
    log_intensity: Float[Array, " 4+c"]
    sensor: Scalar  # the variance of its noise


class TrendParams(NamedTuple):
    dynamics: Dynamics
    log_bending: Scalar  # the prior size of a mode whose `stiffness` is 1
    level: Float[Array, " K"]  # each mode, in units of about its posterior error


class Design(NamedTuple):
    """What all records share."""

    spans: Float[Array, " n"]  # since the sample before; the first is so long that all is forgotten
    shapes: Float[Array, "n 4+c"]  # the `cubics`, and then any cycle's first harmonic
    modes: Float[Array, "n K"]  # of the level, each with a mean square of about 1
    stiffness: Float[Array, " K"]  # 0 for a straight line and for a cycle
    omegas: Float[Array, " K"]  # how fast each mode turns

    @property
    def start(self) -> Float[Array, "4"]:
        """The `cubics` over the first quarter. At one sample, two time scales are too vague to
        have an order.
        """
        return self.shapes[: len(self.shapes) // 4, :4].mean(axis=0)


class Record(NamedTuple):
    values: Float[Array, " n"]  # NaN where one is missing
    precisions: Float[Array, " K"]  # about those with which the data know each mode
    side: Scalar  # 1 if the drift is the slower of the two time scales at the start, and else −1


def cubics(s: Float[Array, "*n"]) -> Float[Array, "*n 4"]:
    """The last two vanish at both ends, so the second alone gives the change."""
    return namespace(s).stack([s**0, s, 1 - s**2, s * (1 - s**2)], axis=-1)


def _curves(dynamics: Dynamics, shapes: Float[Array, "n 4+c"]) -> tuple[Array, Array, Array]:
    """The rate, 1/θ and the intensity."""
    log_rate, log_theta, log_intensity, _ = dynamics
    logs = shapes[:, :4] @ log_rate, -shapes[:, :4] @ log_theta, shapes @ log_intensity
    return jnp.exp(logs[0]), jnp.exp(logs[1]), jnp.exp(logs[2])


def prior_precisions(log_bending: Array, stiffness: Float[Array, " K"]) -> Float[Array, "*n K"]:
    return stiffness * namespace(log_bending).exp(-2 * log_bending) + TREND_PRIOR["level"] ** -2


def mode_units(log_bending: Array, record: Record, design: Design) -> Float[Array, "*n K"]:
    """In these the cost is near a parabola, whether the prior or the data settle a mode."""
    return (prior_precisions(log_bending, design.stiffness) + record.precisions) ** -0.5


def _steps(dynamics: Dynamics, design: Design) -> tuple[Array, DiscreteNoise]:
    """What is left of Z after each step; and the law of the push, which is exact.

    The covariances are those that keep the stationary ones, Σ − F Σ Fᵀ. Nothing in them is singular
    where θ passes the relaxation time.
    """
    (a, b, intensity), span = _curves(dynamics, design.shapes), design.spans
    lost_z, lost_y = jnp.expm1(-a * span), jnp.expm1(-b * span)
    apart, is_apart = (a - b) * span, jnp.abs(a - b) > 1e-5 * (a + b)
    slope = (lost_y - lost_z) / jnp.where(is_apart, apart, 1)
    gain = span * jnp.where(is_apart, slope, 1 + (lost_z + lost_y) / 2)
    with_y, size = 0.5 / (a + b), jnp.sqrt(intensity * b)
    of_y = -lost_y * (2 + lost_y) / 2
    across = -with_y * (lost_z + lost_y + lost_z * lost_y) - gain * (1 + lost_y) / 2
    of_z = -with_y * (lost_z * (2 + lost_z) / a + 2 * (1 + lost_z) * gain) - gain**2 / 2
    entries = 1 + lost_y, size * gain, of_y, size * across, size**2 * of_z
    return 1 + lost_z, DiscreteNoise(*(entry[:, None, None] for entry in entries))


@jax.numpy_rank_promotion("allow")
def whitened(dynamics: Dynamics, z: Float[Array, " n"], design: Design) -> Whitened:
    """The Kalman filter's errors, of samples less their level."""
    is_seen, one = ~jnp.isnan(z), jnp.ones((1, 1))

    @jax.checkpoint  # type: ignore[attr-defined]
    def step(state: Gaussian, given: tuple) -> tuple[Gaussian, tuple[Array, Array]]:
        (left, noise), value, seen = given
        moved = Linearisation(left * state.x + noise.gain[0] * state.s, left * one, one)
        ahead = predict(state, noise, moved)
        state, error, variance = update(ahead, 0, value, dynamics.sensor, seen)
        return state, (error, variance)

    start = Gaussian(0 * one[0], 0 * one[0], one, 0 * one, one)
    given = _steps(dynamics, design), jnp.where(is_seen, z, 0), is_seen
    errors, variances = jax.lax.scan(step, start, given, unroll=2)[1]
    return errors * jax.lax.rsqrt(variances), jnp.where(is_seen, jnp.log(variances) / 2, 0)


def _deviations(params: TrendParams, record: Record, design: Design) -> Float[Array, " n"]:
    units = mode_units(params.log_bending, record, design)
    return record.values - design.modes @ (params.level * units)


def _spectra(dynamics: Dynamics, shapes: Array, omegas: Float[Array, " K"]) -> Float[Array, "n K"]:
    """Of the samples, at the frequency of each mode."""
    a, b, intensity = (curve[:, None] for curve in _curves(dynamics, shapes))
    squares = omegas[None] ** 2
    of_z = intensity / (2 * a * jnp.tanh(a / 2) + squares) / (1 + squares / b**2)
    return of_z + dynamics.sensor


def _prior_residuals(dynamics: Dynamics, side: Scalar, design: Design) -> Float[Array, " m"]:
    """The prior is half their sum of squares. Walls keep the two time scales in their order at
    the start, and the rate within what the samples can show.
    """
    log_rate, log_theta, log_intensity, _ = dynamics
    of_intensity = jnp.pad(jnp.array(TREND_PRIOR["intensity"]), (0, len(log_intensity) - 4), "edge")
    crossed = jnp.maximum(side * design.start @ (log_rate + log_theta), 0)
    too_fast = jnp.maximum(cubics(jnp.linspace(-1, 1, 3)) @ log_rate - jnp.log(TREND_FASTEST), 0)
    return jnp.concatenate(
        [
            log_rate / jnp.array(TREND_PRIOR["rate"]),
            log_theta / jnp.array(TREND_PRIOR["theta"]),
            log_intensity / of_intensity,
            crossed[None] / TREND_WALL,
            too_fast / TREND_WALL,
        ]
    )


def trend_cost(params: TrendParams, record: Record, design: Design) -> Scalar:
    """The negative logarithm of the posterior, with the level integrated out."""
    dynamics, priors = params.dynamics, prior_precisions(params.log_bending, design.stiffness)
    modes = params.level * mode_units(params.log_bending, record, design)
    some = design.shapes[(2 * np.arange(NODES) + 1) * len(design.shapes) // (2 * NODES)]
    precisions = jnp.sum(~jnp.isnan(record.values)) / _spectra(dynamics, some, design.omegas)
    of_level = priors @ modes**2 + jnp.log1p(precisions / priors[None]).mean(axis=0).sum()
    of_prior = jnp.sum(_prior_residuals(dynamics, record.side, design) ** 2)
    of_prior += (params.log_bending / TREND_PRIOR["bending"]) ** 2
    errors = whitened(dynamics, _deviations(params, record, design), design)
    return normal_cost(errors) + (of_level + of_prior) / 2


def trend_information(params: TrendParams, record: Record, design: Design) -> Information:
    """With the prior's curvature. A mean and a covariance share no information, so it has a block
    for the dynamics and one for the level. The `gradient` and the `scatter` are of the first.
    """
    dynamics, z = params.dynamics, _deviations(params, record, design)

    def shifted(move: Float[Array, "4"]) -> Whitened:
        curves = (curve.at[0].add(move[k]) for k, curve in enumerate(dynamics[:3]))
        return whitened(Dynamics(*curves, dynamics.sensor + move[3]), z, design)  # type: ignore[call-arg]

    # The filter soon forgets, so each error answers only to the curves near its own time.
    errors, derivatives = with_derivatives(shifted, jnp.zeros(4))
    shapes = *2 * [design.shapes[:, :4]], design.shapes, design.shapes[:, :1]
    spread = (jnp.hstack([d[:, k, None] * s for k, s in enumerate(shapes)]) for d in derivatives)
    found = information_of(errors, (*spread,))
    function, flat = in_flat(lambda moved: _prior_residuals(moved, record.side, design), dynamics)
    rows = jax.jacfwd(function)(flat)
    of_prior = rows.T @ rows

    units = mode_units(params.log_bending, record, design)
    priors = prior_precisions(params.log_bending, design.stiffness) * units**2
    weights = jax.lax.rsqrt(_spectra(dynamics, design.shapes, design.omegas))
    columns = jnp.where(jnp.isnan(z)[:, None], 0, design.modes * weights) * units[None]
    of_bending = 2 * jnp.sum((1 - priors) ** 2 * (design.stiffness > 0)) + 0.2
    of_level = columns.T @ columns + jnp.diag(priors)
    fisher = jax.scipy.linalg.block_diag(found.fisher + of_prior, of_bending, of_level)
    return found._replace(fisher=fisher, scatter=found.scatter + of_prior)
