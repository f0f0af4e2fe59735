"""The likelihood of raw samples under heavy shocks, which do not reduce to moments.

A filter turns the samples into errors that are uncorrelated and have unit variance. The shocks
then give each error its density, at the strength that the errors before it have shown.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import Array, Scalar, namespace
from .._model.parts import Parts
from .._model.sensor import Reading
from .._model.shocks import CARRIED, HeavyShocks, Shocks, earlier
from .kalman import Lane, Stepping, run_filter, system_of
from .occupancy import Occupancy
from .whittle import log_spectrum_of

HINDSIGHT = 2**13
"""The most errors back that the linear filter reads."""
OMEGA = np.concatenate([[0], np.geomspace(1e-4, 0.2, 96)[:-1], np.linspace(0.2, np.pi, 160)])
"""Where it takes the spectrum."""
WILDEST = 30.0
"""In foreseen standard deviations. An error beyond it counts as no more towards the variance."""
VARIANCE_TOLERANCE = 0.02
"""By how much the model's variance may differ from the record's, at the price of a ½ in
log-likelihood. Left free it would rest on the far tail of the strength, which no record shows."""

Errors = tuple[Float[Array, " n"], Float[Array, " n"]]
"""Of each sample: the error, and its slope in that sample."""


class Whitener(Protocol):
    """A pytree that holds samples, in spans of the knots."""

    def errors(self, parts: Parts) -> Errors: ...


def whitening(log_spectrum: Float[Array, " F"], length: int) -> Array:
    """The causal filter whose gain is 1/sqrt(S), by Kolmogorov's factorisation."""
    xp = namespace(log_spectrum)
    causal = np.sign(length / 2 - np.arange(length)).clip(0) - np.eye(1, length)[0] / 2
    return xp.exp(-xp.fft.rfft(xp.fft.irfft(log_spectrum, length) * causal))


def _convolved(values: Float[Array, " n"], taps: Float[Array, " taps"]) -> Float[Array, " n"]:
    """By overlap and add, in blocks that stay in the processor's cache."""
    size = len(taps)
    blocks = jnp.pad(values, (0, -len(values) % size)).reshape(-1, size)
    wide = jnp.fft.irfft(jnp.fft.rfft(blocks, 2 * size) * jnp.fft.rfft(taps[None], 2 * size))
    return (wide[:, :size].ravel() + earlier(wide[:, size:].ravel(), size))[: len(values)]


class LinearWhitener(NamedTuple):
    """The moments' own model: the hidden noise over each step, whitened by its spectrum."""

    x: Float[Array, " n"]
    joined: Bool[Array, " n"]  # to the sample before
    euler: Bool[Array, ""]
    reading: Reading  # at OMEGA
    occupancy: Occupancy
    drive: Float[Array, "n F"] | None = None

    def _taps(self, parts: Parts) -> Float[Array, " taps"]:
        places = np.interp(np.linspace(0, np.pi, HINDSIGHT + 1), OMEGA, np.arange(len(OMEGA)))
        below = np.minimum(places.astype(int), len(OMEGA) - 2)
        at_nodes = log_spectrum_of(parts, self.reading, self.occupancy)
        log_spectrum = at_nodes[below] + (places - below) * jnp.diff(at_nodes)[below]
        gains = whitening(log_spectrum, 2 * HINDSIGHT)
        rate = jnp.exp(-parts.log_theta)
        stepped = jnp.pad(jnp.r_[1, rate - 1] / rate**0.5, (0, HINDSIGHT - 2))
        return jnp.where(self.euler, stepped, jnp.fft.irfft(gains)[:HINDSIGHT])

    def errors(self, parts: Parts) -> Errors:
        curves = parts.splines.curves(self.occupancy.basis, 1.0).additive()
        big_h, h, u, u_slope = curves.at(self.x, self.drive)
        x_before, big_h_before, h_before, u_before = (jnp.roll(a, 1) for a in (self.x, big_h, h, u))
        stepped = h_before * (self.x - x_before) - u_before
        z = jnp.where(self.euler, stepped, big_h - big_h_before - (u + u_before) / 2)
        taps = self._taps(parts)
        slope = taps[0] * jnp.where(self.euler, h_before, h - u_slope / 2)
        return _convolved(jnp.where(self.joined, z, 0), taps), slope


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KalmanWhitener:
    """For noisy, coarse or broken records. `own` finds each sample in the flattened `lanes`."""

    lanes: Lane
    own: Int[Array, " n"]
    euler: Bool[Array, ""]
    occupancy: Occupancy
    stepping: Stepping = field(metadata={"static": True})

    def errors(self, parts: Parts) -> Errors:
        system = system_of(parts, self.euler, self.occupancy)._replace(shocks=parts.heavy)
        filtered = jax.vmap(lambda lane: run_filter(system, lane, self.stepping)[0])(self.lanes)
        return filtered.residual.ravel()[self.own], filtered.slope.ravel()[self.own]


class Record(NamedTuple):
    """What the shocks must know of each sample."""

    scored: Bool[Array, " n"]
    fresh: Bool[Array, " n"]  # the first of a track, or after a long gap
    resolution: Float[Array, " n"]


def unrounded(errors: Float[Array, " n"], resolution: Float[Array, " n"]) -> Float[Array, " n"]:
    """Their squares, none below a rounding's, so that ties cannot draw a density to a point."""
    squares, floor = errors * errors, resolution * resolution / 12
    return namespace(errors).sqrt(squares * squares + floor * floor + 1e-40)


def tamed(errors: Float[Array, " n"], log_variance: Float[Array, " n"]) -> Float[Array, " n"]:
    xp = namespace(errors)
    wildest = WILDEST * xp.exp(log_variance / 2)
    return xp.where(xp.abs(errors) < wildest, errors, xp.sign(errors) * wildest)


class Scored(NamedTuple):
    """For each sample. The costs and the products are zero where it is not scored."""

    costs: Float[Array, " n"]  # −log p
    products: list[Float[Array, " n"]]  # of its error with itself, and with the CARRIED before
    errors: Float[Array, " n"]
    slopes: Float[Array, " n"]
    shocks: Float[Array, " n"]  # the errors less their carry
    log_variance: Float[Array, " n"]
    wanders: list[Float[Array, " n"]]

    @property
    def sums(self) -> Float[Array, " 1+carried"]:
        """Of the products."""
        return namespace(self).stack([product.sum() for product in self.products])


def scored_by(
    shocks: HeavyShocks, errors: Errors, record: Record
) -> tuple[Scored, Float[Array, " wanders"]]:
    """With the wanders after the last sample."""
    e, slope = jnp.where(record.scored, errors[0], 0), jnp.where(record.scored, errors[1], 1)
    squares = unrounded(left := shocks.less_carry(e), record.resolution * slope)
    last, wanders = shocks.wanders(squares, record.scored, record.fresh)
    log_variance = sum(wanders) + shocks.offset()
    costs = jnp.where(record.scored, -shocks.log_density(squares, log_variance) - jnp.log(slope), 0)
    tame = tamed(e, log_variance)
    products = [tame * earlier(tame, lag) for lag in range(1 + CARRIED)]
    return Scored(costs, products, e, slope, left, log_variance, wanders), last


def gain_over_normal(scored: Scored, record: Record) -> float:
    """The log-likelihood that the same errors would lack under normal shocks."""
    squares = unrounded(scored.shocks, record.resolution * scored.slopes)
    normal = -Shocks().log_density(squares**0.5) - np.log(scored.slopes)
    return float(normal[record.scored].sum() - scored.costs.sum())


def mismatches(sums: Float[Array, " 1+carried"], count: Scalar) -> Float[Array, " 1+carried"]:
    """Of the errors' variance from one, and of their correlations from zero, in tolerances.

    The correlations get about the standard errors that they have under heavy shocks.
    """
    xp = namespace(sums)
    return xp.r_[xp.log(sums[0] / count) / VARIANCE_TOLERANCE, sums[1:] / sums[0] * count**0.5 / 2]
