"""The likelihood of a series under any normal noise, from its spectral moments.

With G_b the products in a band, n_b its share of the frequencies and S_b the spectrum there, the
cost a sample is Whittle's, plus the Jacobian from z to x:

    ½ Σ_b (cᵀ G_b c / S_b + n_b log S_b) − Σ_q w_q log(c·J_q)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, absolute, namespace
from .._base.trees import filled, in_flat, layout_of
from .._model.noise import Noise
from .._model.params import Params
from .._model.sensor import Sensor, SensorResponse, SensorSpec, response_at
from .._model.splines import Splines
from .._model.steps import CONTINUOUS
from .._moments.moments import Moments
from .._moments.spectra import EDGES
from .quadrature import Quadrature, quadrature_of_moments


def _sensed(params: Params, quadrature: Quadrature) -> Scalar:
    """ν = σ²⟨h²⟩: the variance that measurement noise has in H."""
    return params.sensor.variance() * quadrature.square_slope(params.splines)


def log_spectrum_of(
    params: Params,
    response: SensorResponse,
    quadrature: Quadrature,
    hidden: Float[Array, "5 B"] | None = None,
) -> Float[Array, " B"]:
    """Of the hidden noise over a step, as the sensor gives it at the frequencies of `response`."""
    hidden = params.noise.spectrum(response.aliases) if hidden is None else hidden
    return response.log_spectrum(hidden, _sensed(params, quadrature), params.sensor.filter)


def sensor_log_gain(
    params: Params,
    omega: Float[Array, " B"],
    spec: SensorSpec,
    beyond: SensorSpec,
    quadrature: Quadrature,
) -> Float[Array, " B"]:
    """Of the power behind a sensor of this `spec`, over that behind another without a filter."""
    sharp = params._replace(sensor=Sensor(params.sensor.sd))
    seen = log_spectrum_of(params, response_at(omega, spec), quadrature)
    return seen - log_spectrum_of(sharp, response_at(omega, beyond), quadrature)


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

    def left_out(self) -> tuple[Scalar, Scalar]:
        """The share of the frequencies that do not count, and the mean of cot²(ω/2) over them."""
        xp = namespace(self)
        shares = xp.where(self.counted, 0, self.shares)
        cotangents = xp.tan(self.response.omega / 2 + 1e-9) ** -2
        return shares.sum(), shares @ cotangents / (shares.sum() + 1e-9)

    def log_jacobian(self, h: Float[Array, "*n"], u_slope: Float[Array, "*n"]) -> Array:
        """log(h − u′/2), less what the bands that do not count hold of it.

        From x to z, the power at ω is multiplied by h² + (u′/2)² cot²(ω/2), times a constant.
        """
        xp, (share, cotangent) = namespace(self, h), self.left_out()
        left_out = xp.log(h**2 + cotangent * u_slope**2 / 4)
        return xp.log(CONTINUOUS.jacobian(h, u_slope)) - share / 2 * left_out

    def _at_nodes(self, splines: Splines) -> tuple[Float[Array, " Q"], Float[Array, " Q"]]:
        """h and u′; at nodes without samples, values that do no harm."""
        (h, u), quadrature, used = (
            splines.coefficients(),
            self.quadrature,
            self.quadrature.weights > 0,
        )
        return jnp.where(used, quadrature.h @ h, 1), jnp.where(used, quadrature.u_slope @ u, 0)

    def powers(self, c: Float[Array, " P"]) -> Float[Array, " B"]:
        """cᵀ G_b c: a band's share times the spectrum that the data show there."""
        return self.products.reshape(len(self.shares), -1) @ namespace(self, c).outer(c, c).ravel()

    def log_spectrum(self, params: Params, hidden: Float[Array, "5 B"] | None = None) -> Array:
        """log S_b. `hidden`, Y's spectrum at the aliases, stands in for that of `params`."""
        return log_spectrum_of(params, self.response, self.quadrature, hidden)

    def cost(self, params: Params, hidden: Float[Array, "5 B"] | None = None) -> Scalar:
        log_s, c = self.log_spectrum(params, hidden), jnp.concatenate(params.splines.coefficients())
        bands = jnp.where(self.counted, self.powers(c) * jnp.exp(-log_s) + self.shares * log_s, 0)
        jacobian = self.log_jacobian(*self._at_nodes(params.splines))
        return bands.sum() / 2 - self.quadrature.weights @ jacobian

    def _sloped(self, params: Params) -> tuple[Float[Array, " B"], Float[Array, "B N"]]:
        """log S_b and its gradient, band by band. The curves enter only through ν."""

        def in_band(moved: tuple[Noise, Scalar, Array], band: SensorResponse) -> Scalar:
            noise, nu, terms = moved
            return band.log_spectrum(noise.spectrum(band.aliases), nu, terms)

        nu, d_nu = jax.value_and_grad(_sensed)(params, self.quadrature)
        each = jax.vmap(jax.value_and_grad(in_band), (None, SensorResponse(0, 1, 1, 0)))
        log_s, (noise, by_nu, terms) = each((params.noise, nu, params.sensor.filter), self.response)
        flatten = layout_of(params).flatten
        direct = filled(params, 0.0)._replace(noise=noise, sensor=Sensor(0.0, terms))
        return log_s, flatten(direct) + jnp.outer(by_nu, flatten(d_nu))

    def information(self, params: Params) -> Float[Array, "N N"]:
        """The Hessian of `cost` less the terms that vanish on average under the model.

        It is what the levels of the bands tell, and what they leave to be told of the curves. In
        a linear model the second vanishes along the drift's rate, and chance can make it negative.
        """

        function, flat = in_flat(lambda p: 2 * (jnp.concatenate(p.splines.coefficients()),), params)
        (d_c, c), (log_s, d_log_s) = jax.jacfwd(function, has_aux=True)(flat), self._sloped(params)
        inverse, applied = jnp.where(self.counted, jnp.exp(-log_s), 0), self.products @ c
        powers, quadrature = jnp.maximum(applied @ c, 1e-300), self.quadrature
        d_log_powers, halves = 2 * applied / powers[:, None], powers * inverse / 2
        of_node = jax.hessian(lambda both: -self.log_jacobian(*both))
        bends = jax.vmap(of_node)(jnp.stack(self._at_nodes(params.splines), axis=1))
        both = quadrature.h, quadrature.u_slope

        def gram(rows: Array, weights: Array, others: Array | None = None) -> Array:
            return rows.T @ (weights[:, None] * (rows if others is None else others))

        hh, hu, uu = (
            gram(both[a], bends[:, a, b] * quadrature.weights, both[b])
            for a, b in ((0, 0), (0, 1), (1, 1))
        )
        jacobian = jnp.block([[hh, hu], [hu.T, uu]])
        whole = jnp.tensordot(inverse, self.products, 1)
        of_curves = whole + jacobian - gram(d_log_powers, halves)
        of_curves = jnp.where(self.exact, of_curves, absolute(of_curves))
        return d_c.T @ of_curves @ d_c + gram(d_log_s - d_log_powers @ d_c, halves)


def spectral_terms(moments: Moments, sensor_spec: SensorSpec) -> SpectralTerms:
    xp, spectra = namespace(moments), moments.spectra
    assert spectra is not None
    quadrature, (counts, sums) = quadrature_of_moments(moments, spectra=True), spectra.bands
    middles = xp.asarray((EDGES[1:] + EDGES[:-1]) / 2, dtype=counts.dtype)
    omega = xp.where(counts > 0, sums / xp.where(counts > 0, counts, 1), middles)
    return SpectralTerms(
        spectra.products / quadrature.count,
        counts / quadrature.count,
        xp.asarray(EDGES[1:]) <= sensor_spec.highest * (1 + 1e-6),
        response_at(omega, sensor_spec),
        quadrature,
        xp.asarray(False),
    )
