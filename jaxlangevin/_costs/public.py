"""The default method's costs as users call them: functions of (parameters, moments)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, namespace
from .._base.errors import InputError
from .._model.basis import FIRST
from .._model.drive import UNDRIVEN
from .._model.noise import OrnsteinUhlenbeck, part_spectrum
from .._model.params import Params
from .._model.sensor import Sensor, SensorSpec
from .._model.splines import SplineCurves, Splines
from .._moments.moments import Moments
from .._series.angles import on_turn
from .._tuning import TRACE_NOISE_SHARE
from .likelihood import cost_offset, terms_of
from .prior import roughness_parts
from .quadrature import Quadrature, quadrature_of_moments
from .whittle import spectral_terms

_mean_cost = jax.jit(lambda params, terms: terms.cost(params))
"""A user's cost is traced anew at every sweep. This part of it is then looked up."""


class Parameters(NamedTuple):
    """A model on the knots of some moments, free of the data's units.

    Attributes:
        log_theta: log(θ/dt).
        noise: The measurement noise's standard deviation over the span of the knots, up to sign.
        log_h: The logarithms of the B-spline coefficients of h = 1/sqrt(D2).
        velocity: Those of u = D1 h, over the geometric mean of h's; for constant D2, the drift.
            For each forcing or shape of a cycle there follow as many as `log_h` has: those of g h,
            each over that of h. With inertia the last so many are those of the friction.
    """

    log_theta: Scalar
    noise: Scalar
    log_h: Float[Array, " K-1"]
    velocity: Float[Array, " K"]


def as_params(parameters: Parameters) -> Params:
    log_theta, noise, log_h, velocity = parameters
    size, gains = np.shape(log_h)[-1], None
    if forcings := np.shape(velocity)[-1] // size - 1:
        velocity, gains = velocity[..., : -forcings * size], velocity[..., -forcings * size :]
        gains = gains.reshape(*gains.shape[:-1], forcings, size)
    return Params(OrnsteinUhlenbeck(log_theta), Sensor(noise), Splines(log_h, velocity, gains))


def as_parameters(params: Params) -> Parameters:
    """Of a model, or of a tree of one number for each leaf."""
    log_h, velocity, gains = params.splines
    if gains is not None and np.ndim(gains):
        in_a_row = gains.reshape(*gains.shape[:-2], -1)
        velocity = namespace(params).concatenate([velocity, in_a_row], -1)
    return Parameters(params.log_theta, params.sensor.sd, log_h, velocity)


def usual_terms(moments: Moments, scheme: str, quadrature: Quadrature | None = None) -> Any:
    """For one OU noise. The lags hold only the first order."""
    if moments.grid.order == FIRST:
        return terms_of(moments, scheme, quadrature)
    if scheme != "continuous":
        raise InputError(f'inertia cannot be combined with scheme="{scheme}"')
    return spectral_terms(moments, SensorSpec())


def _in_spans(parameters: Parameters, moments: Moments, x: Array) -> tuple[SplineCurves, Array]:
    """The curves and `x`, in spans and steps. In the data's units, float32 could overflow."""
    basis, setting = moments.grid, moments._setting
    x = namespace(x).asarray(x)
    if setting.cut is not None and setting.period is not None:
        x = on_turn(x, setting.cut, setting.period)
    return as_params(parameters).splines.curves(basis.in_spans(), 1.0), basis.to_spans(x)


def initial_parameters(moments: Moments, theta: Float[Array, "*batch"]) -> Parameters:
    """A linear model with the scales of the series: a start for an optimiser.

    It has a trace of measurement noise, too little to change the cost, from which a search finds
    the true amount. The cost is even in `noise`, so one that is set to zero stays there.

    Args:
        moments: From `compute_moments`.
        theta: Its correlation time, in the unit of dt. An array gives a start for each.

    Returns:
        Its `Parameters`.
    """
    quadrature = quadrature_of_moments(moments)
    return as_parameters(quadrature.starts.linear_start(theta / moments.dt, TRACE_NOISE_SHARE))


def likelihood(parameters: Parameters, moments: Moments, scheme: str = "continuous") -> Scalar:
    """The negative log-likelihood a sample: −log p(x_i | the samples before), in the data's units.

    Args:
        parameters: The model, as `Parameters`.
        moments: From `compute_moments`.
        scheme: "continuous" or "euler", which ignores `parameters.noise`. It is static under `jit`.
            Moments with inertia are continuous, and their cost is the `spectral_likelihood`.

    Returns:
        One number; NaN for a drift that repels by more than 2/dt where there are data.
    """
    params = as_params(jax.tree.map(jnp.asarray, parameters))
    return _mean_cost(params, usual_terms(moments, scheme)) + cost_offset(moments.grid)


def spectrum(
    frequency: Float[Array, "*n"], theta: Scalar, period: Scalar = math.inf
) -> Float[Array, "*n"]:
    """The two-sided spectrum of an OU noise, or of a damped oscillator, of variance ½.

    Parts add: weight each by its share of the variance.

    Args:
        frequency: In cycles a unit of time.
        theta: The time in which the autocorrelation decays by e.
        period: That of an oscillator.

    Returns:
        An array shaped like `frequency`.
    """
    return part_spectrum(2 * math.pi * frequency, theta, 2 * math.pi * theta / period)


def spectral_likelihood(
    parameters: Parameters,
    moments: Moments,
    spectrum: Callable[[Float[Array, " n"]], Float[Array, " n"]] | None = None,
    *,
    exposure: Scalar = 0.0,
    max_frequency: Scalar = math.inf,
) -> Scalar:
    """The negative log-likelihood a sample under any normal noise, in Whittle's approximation.

    Args:
        parameters: The curves and the measurement noise.
        moments: From `compute_moments(..., spectra=True)`.
        spectrum: Y's two-sided spectrum in continuous time, as a function of an array of
            frequencies in cycles a unit of time. By default, the OU noise of `parameters`.
        exposure: The time over which the sensor averages each sample.
        max_frequency: Higher frequencies are left out. Costs compare only at the same one.

    Returns:
        One number.
    """
    if moments.spectra is None:
        raise InputError("these moments have no spectra; use compute_moments(..., spectra=True)")
    params, dt = as_params(jax.tree.map(jnp.asarray, parameters)), moments.dt
    highest = jnp.minimum(2 * math.pi * max_frequency * dt, math.pi)
    terms, hidden = spectral_terms(moments, SensorSpec(exposure / dt, highest)), None
    if spectrum is not None:
        frequencies = terms.response.aliases / (2 * math.pi * dt)
        values = jnp.broadcast_to(spectrum(frequencies.ravel()), frequencies.size)
        hidden = values.reshape(frequencies.shape) / dt
    return terms.cost(params, hidden) + cost_offset(moments.grid)


def roughness(parameters: Parameters, moments: Moments) -> Scalar:
    """The penalty that λ multiplies: zero when D1/sqrt(D2) and log D2 are straight lines.

    Args:
        parameters: The model, as `Parameters`.
        moments: From `compute_moments`.

    Returns:
        One number.
    """
    return roughness_parts(as_params(parameters).splines, quadrature_of_moments(moments)).sum()


def drift(parameters: Parameters, moments: Moments, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """D1 of some parameters, in the data's units.

    Args:
        parameters: The model, as `Parameters`.
        moments: From `compute_moments`.
        x: Values of X: a number, or an array of any shape.

    Returns:
        An array shaped like `x`.
    """
    return SplineCurves.drift(*_in_spans(parameters, moments, x)) * moments.grid.speed(moments.dt)


def diffusion(
    parameters: Parameters, moments: Moments, x: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """D2 of some parameters, in the data's units.

    Args:
        parameters: The model, as `Parameters`.
        moments: From `compute_moments`.
        x: Values of X: a number, or an array of any shape.

    Returns:
        An array shaped like `x`.
    """
    speed = moments.grid.speed(moments.dt)
    return (SplineCurves.amplitude(*_in_spans(parameters, moments, x)) * speed) ** 2


def friction(parameters: Parameters, moments: Moments, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The friction γ of some parameters, in the data's units.

    Args:
        parameters: The model, as `Parameters`.
        moments: From `compute_moments(..., inertia=True)`.
        x: Values of X: a number, or an array of any shape.

    Returns:
        An array shaped like `x`.
    """
    if moments.grid.order == FIRST:
        raise InputError("these moments have no friction; use compute_moments(..., inertia=True)")
    return SplineCurves.friction(*_in_spans(parameters, moments, x)) / moments.dt


def response(
    parameters: Parameters, moments: Moments, name: str, x: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """The response g of some parameters: what one unit of a measured forcing adds to dX/dt.

    Args:
        parameters: The model, as `Parameters`.
        moments: From `compute_moments(..., forcing=...)`.
        name: That of the forcing.
        x: Values of X: a number, or an array of any shape.

    Returns:
        An array shaped like `x`.
    """
    k, scale = (moments._setting.drive or UNDRIVEN).place_of(name)
    gain = SplineCurves.responses(*_in_spans(parameters, moments, x))[..., k]
    return gain * (moments.grid.speed(moments.dt) / scale)
