"""The spectra of one variable under any normal noise, for Whittle's likelihood in `bands`.

With G_b the products of the features in a band and c the coefficients, P_b = cᵀ G_b c, and the
Jacobian adds −Σ_q w_q log(c·J_q).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, absolute, namespace
from .._base.trees import filled, in_flat, layout_of
from .._model.noise import Noise
from .._model.params import Params
from .._model.sensor import Sensor, SensorResponse, SensorSpec, response_at
from .._moments.moments import Moments
from .._moments.spectra import EDGES, MIDDLES
from .bands import Blocks, band_cost, band_information
from .quadrature import Quadrature, quadrature_of_moments

_COTANGENT_RANGES = -np.diff(np.tan(np.maximum(EDGES, EDGES[1]) / 2) ** -2)


def _sensed(params: Params, quadrature: Quadrature) -> Float[Array, " m"]:
    """ν, which without inertia is σ²⟨h²⟩: the variance that measurement noise has in H."""
    return params.sensor.variance() * quadrature.sensed(params.splines)


def spectrum_of(
    params: Params,
    response: SensorResponse,
    quadrature: Quadrature,
    hidden: Float[Array, "5 B"] | None = None,
) -> Float[Array, " B"]:
    """Of the hidden noise over a step, as the sensor gives it at the frequencies of `response`."""
    hidden = params.noise.spectrum(response.aliases) if hidden is None else hidden
    return response.spectrum(hidden, _sensed(params, quadrature), params.sensor.filter)


def whitening(log_spectrum: Float[Array, " F"], length: int) -> Array:
    """The causal filter whose gain is 1/sqrt(S), by Kolmogorov's factorisation."""
    xp = namespace(log_spectrum)
    causal = np.sign(length / 2 - np.arange(length)).clip(0) - np.eye(1, length)[0] / 2
    return xp.exp(-xp.fft.rfft(xp.fft.irfft(log_spectrum, length) * causal))


def sensor_log_gain(
    params: Params,
    omega: Float[Array, " B"],
    spec: SensorSpec,
    beyond: SensorSpec,
    quadrature: Quadrature,
) -> Float[Array, " B"]:
    """Of the power behind a sensor of this `spec`, over that behind another without a filter."""
    sharp = params._replace(sensor=Sensor(params.sensor.sd))
    seen = spectrum_of(params, response_at(omega, spec, quadrature.basis.order), quadrature)
    other = spectrum_of(sharp, response_at(omega, beyond, quadrature.basis.order), quadrature)
    return namespace(seen).log(seen / other)


class SpectralTerms(NamedTuple):
    """The spectral moments as means. Bands above a sensor's highest frequency do not count.

    Their share of the Jacobian goes with them. A free level for each would not do: where a filter
    leaves next to nothing, any bend in H adds much, and D2 would be forced to be constant.
    """

    products: Float[Array, "B P P"]
    shares: Float[Array, " B"]
    counted: Bool[Array, " B"]
    response: SensorResponse
    quadrature: Quadrature
    exact: Bool[Array, ""]  # whether `information` may have negative directions
    jitter: Float[Array, "Q P"]  # c → the Jacobian's standard deviation over uneven steps

    def left_out(self) -> tuple[Float[Array, " groups"], ...]:
        """In groups, the share of the frequencies that do not count, and the mean and the range of
        their cot²(ω/2). The groups are narrowest next to those that count.
        """
        xp, count = namespace(self), self.quadrature.left_out_groups
        rank = xp.cumsum(~self.counted) - 1
        group = xp.floor(count * xp.sqrt(xp.abs(rank) / xp.maximum(rank[-1] + 1, 1)))
        is_in = (group[None] == xp.arange(count)[:, None]) & ~self.counted[None]
        shares = xp.where(is_in, self.shares[None], 0)
        cotangents = xp.tan(self.response.omega / 2 + 1e-9) ** -2
        ranges = xp.where(is_in, _COTANGENT_RANGES[None], 0).sum(axis=1)
        return shares.sum(axis=1), shares @ cotangents / (shares.sum(axis=1) + 1e-9), ranges

    def log_jacobian(self, *derivatives: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The equation's, less what the bands that do not count hold of it.

        A group's gain is read at two places, which keep its logarithm right at a sharp resonance.
        """
        xp, (shares, cotangents, ranges) = namespace(self, derivatives), self.left_out()
        equation, each = self.quadrature.equation, [xp.asarray(s)[..., None] for s in derivatives]
        sides = (cotangents + side * ranges / (2 * math.e) for side in (-1, 1))
        gains = sum(equation.gain(*xp.broadcast_arrays(side, *each)) for side in sides) / 2
        return xp.log(equation.jacobian(*derivatives)) - xp.log(gains) @ shares / 2

    def powers(self, c: Float[Array, " P"]) -> Float[Array, " B"]:
        """cᵀ G_b c: a band's share times the spectrum that the data show there."""
        return self.products.reshape(len(self.shares), -1) @ namespace(self, c).outer(c, c).ravel()

    def spectrum(self, params: Params, hidden: Float[Array, "5 B"] | None = None) -> Array:
        """S_b. `hidden`, Y's spectrum at the aliases, stands in for that of `params`."""
        return spectrum_of(params, self.response, self.quadrature, hidden)

    def _blocks(self, spectrum: Array, powers: Array) -> tuple[Blocks, Blocks]:
        """Bands that do not count have no power, and a spectrum of 1."""
        blocks = jnp.where(self.counted, spectrum, 1), jnp.where(self.counted, powers, 0)
        return blocks[0][:, None, None], blocks[1][:, None, None]

    def cost(self, params: Params, hidden: Float[Array, "5 B"] | None = None) -> Scalar:
        c = jnp.concatenate(params.splines.coefficients())
        bands = band_cost(*self._blocks(self.spectrum(params, hidden), self.powers(c)), self.shares)
        derivatives = self.quadrature.derivatives(params.splines)
        jacobian = self.log_jacobian(*derivatives) - (self.jitter @ c / derivatives[0]) ** 2 / 2
        return bands - self.quadrature.weights @ jacobian

    def _with_jacobian(self, params: Params) -> tuple[Float[Array, " B"], Float[Array, "B N"]]:
        """S_b and its gradient, band by band. The curves enter only through ν."""

        def in_band(moved: tuple[Noise, Array, Array], band: SensorResponse) -> Scalar:
            noise, nu, terms = moved
            return band.spectrum(noise.spectrum(band.aliases), nu, terms)

        nu, d_nu = _sensed(params, self.quadrature), jax.jacrev(_sensed)(params, self.quadrature)
        each = jax.vmap(jax.value_and_grad(in_band), (None, SensorResponse(0, 1, 1, 0, 0)))
        s, (noise, by_nu, terms) = each((params.noise, nu, params.sensor.filter), self.response)
        flatten = layout_of(params).flatten
        direct = filled(params, 0.0)._replace(noise=noise, sensor=Sensor(0.0, terms))
        return s, flatten(direct) + by_nu @ flatten(d_nu)

    def information(self, params: Params) -> Float[Array, "N N"]:
        """The Hessian of `cost` less the terms that vanish on average under the model.

        It is what the levels of the bands tell, and what they leave to be told of the curves. In
        a linear model the second vanishes along the drift's rate, and chance can make it negative.
        """

        function, flat = in_flat(lambda p: 2 * (jnp.concatenate(p.splines.coefficients()),), params)
        d_c, c = jax.jacfwd(function, has_aux=True)(flat)
        s, d_s = self._with_jacobian(params)
        inverse, applied = jnp.where(self.counted, 1 / s, 0), self.products @ c
        powers, quadrature = jnp.maximum(applied @ c, 1e-300), self.quadrature
        of_node = jax.hessian(lambda derivatives: -self.log_jacobian(*derivatives))
        hessians = jax.vmap(of_node)(jnp.stack(quadrature.derivatives(params.splines), axis=1))
        rows = jnp.stack(quadrature.derivative_rows(), axis=1)
        bent = (hessians[..., None] * rows[:, None]).sum(axis=2) * quadrature.weights[:, None, None]
        of_curves = jnp.tensordot(inverse, self.products, 1)
        of_curves += jnp.tensordot(rows, bent, ((0, 1), (0, 1)))
        of_levels = 2 * applied.T @ (applied * (inverse / powers)[:, None])
        of_curves = jnp.where(self.exact, of_curves, absolute(of_curves - of_levels) + of_levels)
        derivatives = (jnp.where(self.counted[:, None], d, 0) for d in (d_s, 2 * applied @ d_c))
        return d_c.T @ of_curves @ d_c + band_information(*self._blocks(s, powers), *derivatives)


def band_response(
    omega: Float[Array, " B"], spec: SensorSpec, order: int, folded: float = 0.5
) -> SensorResponse:
    """At the middles of the bands; but with inertia, measurement noise is a mean over each.

    In z that noise all but vanishes at a resonance, which may be narrower than a band.
    """
    middle = response_at(omega, spec, order, folded)
    if order == 1:
        return middle
    aside = namespace(omega).asarray(np.diff(EDGES) / 12**0.5, dtype=omega.dtype)  # Gauss's points
    low, high = (response_at(omega + side * aside, spec, order).noises for side in (-1, 1))
    return middle._replace(noises=(low + high) / 2)


def spectral_terms(moments: Moments, sensor_spec: SensorSpec) -> SpectralTerms:
    xp, spectra = namespace(moments), moments.spectra
    assert spectra is not None
    quadrature, (counts, sums) = quadrature_of_moments(moments, spectra=True), spectra.bands
    middles = xp.asarray(MIDDLES, dtype=counts.dtype)
    omega = xp.where(counts > 0, sums / xp.where(counts > 0, counts, 1), middles)
    return SpectralTerms(
        spectra.products / quadrature.count,
        counts / quadrature.count,
        xp.asarray(EDGES[1:]) <= sensor_spec.highest * (1 + 1e-6),
        band_response(omega, sensor_spec, moments.grid.order),
        quadrature,
        xp.asarray(False),
        xp.zeros((len(quadrature.weights), spectra.products.shape[1]), counts.dtype),
    )
