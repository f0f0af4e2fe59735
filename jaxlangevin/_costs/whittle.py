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
from .._model.parts import Parts
from .._model.sensor import Reading, Sensor, Setup, reading_at
from .._model.splines import Splines
from .._moments.moments import Moments
from .._moments.spectra import EDGES
from .occupancy import Occupancy, occupancy_of_moments


def _sensed(parts: Parts, occupancy: Occupancy) -> Scalar:
    """ν = σ²⟨h²⟩: the variance that measurement noise has in H."""
    return parts.sensor.variance() * occupancy.square_slope(parts.splines)


def log_spectrum_of(
    parts: Parts, reading: Reading, occupancy: Occupancy, hidden: Float[Array, "5 B"] | None = None
) -> Float[Array, " B"]:
    """Of the hidden noise over a step, as the sensor gives it at the frequencies of `reading`."""
    hidden = parts.noise.spectrum(reading.aliases) if hidden is None else hidden
    return reading.log_spectrum(hidden, _sensed(parts, occupancy), parts.sensor.filter)


class SpectralTerms(NamedTuple):
    """The spectral moments as means. Bands above a sensor's highest frequency do not count.

    Their share of the Jacobian goes with them. A free level for each would not do: where a filter
    leaves next to nothing, any bend in H adds much, and D2 would be forced to be constant.
    """

    products: Float[Array, "B P P"]
    shares: Float[Array, " B"]
    counted: Bool[Array, " B"]
    reading: Reading
    occupancy: Occupancy
    exact: Bool[Array, ""]  # whether `information` may have negative directions

    def left_out(self) -> tuple[Scalar, Scalar]:
        """The share of the frequencies that do not count, and the mean of cot²(ω/2) over them."""
        xp = namespace(self)
        shares = xp.where(self.counted, 0, self.shares)
        cotangents = xp.tan(self.reading.omega / 2 + 1e-9) ** -2
        return shares.sum(), shares @ cotangents / (shares.sum() + 1e-9)

    def log_jacobian(self, h: Float[Array, "*n"], u_slope: Float[Array, "*n"]) -> Array:
        """log(h − u′/2), less what the bands that do not count hold of it.

        From x to z, the power at ω is multiplied by h² + (u′/2)² cot²(ω/2), times a constant.
        """
        xp, (share, cotangent) = namespace(self, h), self.left_out()
        return xp.log(h - u_slope / 2) - share / 2 * xp.log(h**2 + cotangent * u_slope**2 / 4)

    def _at_nodes(self, splines: Splines) -> tuple[Float[Array, " Q"], Float[Array, " Q"]]:
        """h and u′; at nodes without samples, values that do no harm."""
        (h, u), occupancy, used = splines.coefficients(), self.occupancy, self.occupancy.weights > 0
        return jnp.where(used, occupancy.h @ h, 1), jnp.where(used, occupancy.u_slope @ u, 0)

    def powers(self, c: Float[Array, " P"]) -> Float[Array, " B"]:
        """cᵀ G_b c: a band's share times the spectrum that the data show there."""
        return self.products.reshape(len(self.shares), -1) @ namespace(self, c).outer(c, c).ravel()

    def log_spectrum(self, parts: Parts, hidden: Float[Array, "5 B"] | None = None) -> Array:
        """log S_b. `hidden`, Y's spectrum at the aliases, stands in for that of `parts`."""
        return log_spectrum_of(parts, self.reading, self.occupancy, hidden)

    def cost(self, parts: Parts, hidden: Float[Array, "5 B"] | None = None) -> Scalar:
        log_s, c = self.log_spectrum(parts, hidden), jnp.concatenate(parts.splines.coefficients())
        bands = jnp.where(self.counted, self.powers(c) * jnp.exp(-log_s) + self.shares * log_s, 0)
        jacobian = self.log_jacobian(*self._at_nodes(parts.splines))
        return bands.sum() / 2 - self.occupancy.weights @ jacobian

    def _sloped(self, parts: Parts) -> tuple[Float[Array, " B"], Float[Array, "B N"]]:
        """log S_b and its gradient, band by band. The curves enter only through ν."""

        def in_band(moved: tuple[Noise, Scalar, Array], band: Reading) -> Scalar:
            noise, nu, terms = moved
            return band.log_spectrum(noise.spectrum(band.aliases), nu, terms)

        nu, d_nu = jax.value_and_grad(_sensed)(parts, self.occupancy)
        each = jax.vmap(jax.value_and_grad(in_band), (None, Reading(0, 1, 1, 0)))
        log_s, (noise, by_nu, terms) = each((parts.noise, nu, parts.sensor.filter), self.reading)
        flatten = layout_of(parts).flatten
        direct = filled(parts, 0.0)._replace(noise=noise, sensor=Sensor(0.0, terms))
        return log_s, flatten(direct) + jnp.outer(by_nu, flatten(d_nu))

    def information(self, parts: Parts) -> Float[Array, "N N"]:
        """The Hessian of `cost` less the terms that vanish on average under the model.

        It is what the levels of the bands tell, and what they leave to be told of the curves. In
        a linear model the second vanishes along the drift's rate, and chance can make it negative.
        """

        function, flat = in_flat(lambda p: 2 * (jnp.concatenate(p.splines.coefficients()),), parts)
        (d_c, c), (log_s, d_log_s) = jax.jacfwd(function, has_aux=True)(flat), self._sloped(parts)
        inverse, applied = jnp.where(self.counted, jnp.exp(-log_s), 0), self.products @ c
        powers, occupancy = jnp.maximum(applied @ c, 1e-300), self.occupancy
        d_log_powers, halves = 2 * applied / powers[:, None], powers * inverse / 2
        of_node = jax.hessian(lambda both: -self.log_jacobian(*both))
        bends = jax.vmap(of_node)(jnp.stack(self._at_nodes(parts.splines), axis=1))
        both = occupancy.h, occupancy.u_slope

        def gram(rows: Array, weights: Array, others: Array | None = None) -> Array:
            return rows.T @ (weights[:, None] * (rows if others is None else others))

        hh, hu, uu = (
            gram(both[a], bends[:, a, b] * occupancy.weights, both[b])
            for a, b in ((0, 0), (0, 1), (1, 1))
        )
        jacobian = jnp.block([[hh, hu], [hu.T, uu]])
        whole = jnp.tensordot(inverse, self.products, 1)
        of_curves = whole + jacobian - gram(d_log_powers, halves)
        of_curves = jnp.where(self.exact, of_curves, absolute(of_curves))
        return d_c.T @ of_curves @ d_c + gram(d_log_s - d_log_powers @ d_c, halves)


def spectral_terms(moments: Moments, setup: Setup) -> SpectralTerms:
    xp, spectra = namespace(moments), moments.spectra
    assert spectra is not None
    occupancy, (counts, sums) = occupancy_of_moments(moments, spectra=True), spectra.bands
    middles = xp.asarray((EDGES[1:] + EDGES[:-1]) / 2, dtype=counts.dtype)
    omega = xp.where(counts > 0, sums / xp.where(counts > 0, counts, 1), middles)
    return SpectralTerms(
        spectra.products / occupancy.count,
        counts / occupancy.count,
        xp.asarray(EDGES[1:]) <= setup.highest * (1 + 1e-6),
        reading_at(omega, setup),
        occupancy,
        xp.asarray(False),
    )
