"""The spectra of two variables, for Whittle's likelihood in `bands`.

With J the derivative of the pushes z in a step's end, the Jacobian adds −Σ_q w_q log det J_q.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from .._base.arrays import Array, Scalar, namespace
from .._base.trees import filled, in_flat, layout_of
from .._model.pair import Pair, hermitian
from .._model.params import Params
from .._model.sensor import NEAR_ALIASES, SensorResponse, SensorSpec, response_at
from .._moments.spectra import MIDDLES, Spectra
from .bands import band_cost, band_information, inverses
from .plane_quadrature import PlaneQuadrature

_SIGNS = np.r_[np.sign(NEAR_ALIASES + 0.25), 0]
"""Whether each alias is a positive frequency. The far ones are of both signs."""


def _rows(h: Float[Array, "2 H"], u: Float[Array, "2 U"]) -> Float[Array, "2 P"]:
    """The weights of the features in each z."""
    xp = namespace(h, u)
    return xp.concatenate([(xp.eye(2)[:, :, None] * h[None]).reshape(2, -1), u], axis=1)


def _phases(delay: Scalar, omega: Float[Array, "*B"]) -> Complex[Array, "A *B"]:
    """exp(−iΩτ) at each alias Ω, for the `delay` τ; and its mean over the far ones.

    That mean is a white noise's, whose cross-spectrum is known whole: a step of one variable
    overlaps two of the other's.
    """
    xp = namespace(delay, omega)
    near = xp.stack([omega + 2 * np.pi * k for k in NEAR_ALIASES])
    phases, weights = xp.exp(-1j * near * delay), xp.sinc(near / (2 * np.pi)) ** 2
    steps, share = xp.divmod(delay, 1.0)
    whole = xp.exp(-1j * omega * steps) * (1 - share + share * xp.exp(-1j * omega)) - 1
    far = 1 + (whole - (weights * (phases - 1)).sum(axis=0)) / (1 + 1e-9 - weights.sum(axis=0))
    return xp.concatenate([phases, far[None]])


def _product(left: Complex[Array, "*n 2 2"], right: Complex[Array, "*n 2 2"]) -> Array:
    return left[..., :, :1] * right[..., :1, :] + left[..., :, 1:] * right[..., 1:, :]


def _spectrum(noise: Pair, means: Float[Array, "4 2 2"], bands: SensorResponse) -> Array:
    """Of z, in one band or in all. `means` are those of `PlaneTerms._means`.

    A delay multiplies each entry of the pushes' spectrum by a phase in Φ. The trapezoid rule then
    multiplies an alias Ω by 1 + i (A cot(ω/2)/2 − A∘Φ/Ω), with the drift's matrix A. For one
    variable that is a mere phase; for two it would pass for a coupling.
    """
    xp, (omega, aliases, weights, *_) = namespace(noise, means, bands), bands

    def full(array: Array, axes: slice) -> Array:
        """With unit axes, for those of alias, band, row and column that it lacks."""
        shape = [1] * (aliases.ndim + 2)
        shape[axes] = array.shape
        return array.reshape(shape)

    signs, matrix = full(_SIGNS, slice(1)), full(means[3], slice(-2, None))
    ones = xp.ones_like(aliases)
    phases = hermitian(ones, ones, _phases(noise.delay, omega))
    pushes = noise.spectrum(aliases)
    pushes = (pushes.real + 1j * signs * pushes.imag) * phases
    cotangents = full(0.5 / xp.tan((omega + 1e-9) / 2), slice(1, -2))
    turning = matrix * (cotangents - phases * signs / full(aliases + 1e-9, slice(-2)))
    gain = full(xp.eye(2), slice(-2, None)) + 1j * turning
    each = _product(_product(gain, pushes), gain.conj().swapaxes(-1, -2))
    summed = (full(weights, slice(-2)) * (each.real + each.imag)).sum(axis=0)
    shapes = xp.stack([2 - 2 * xp.cos(omega), (1 + xp.cos(omega)) / 2, xp.sin(omega)], axis=-1)
    return summed + xp.tensordot(shapes, means[:3], 1)


class PlaneTerms(NamedTuple):
    """The spectral moments as means. A sensor's noise enters z in proportion to h, of which the
    spectrum knows only the mean square. So that noise flattens each h, until the samples mend it.
    """

    products: Float[Array, "B P P"]
    shares: Float[Array, " B"]
    response: SensorResponse
    quadrature: PlaneQuadrature

    def _means(self, h: Array, u: Array, sd: Float[Array, "2"]) -> Float[Array, "4 2 2"]:
        """What the sensors' noise becomes in z, at 4 sin², cos² and 2 sin cos of ω/2; and the
        drift's matrix, in the units of z.
        """
        xp, weights = namespace(self, h, sd), self.quadrature.weights
        level, derivative = self.quadrature.derivatives(h, u)
        matrix = xp.tensordot(weights, derivative, 1) / (weights @ level)[None]
        rows = xp.concatenate(
            [level * sd[None], (derivative * sd[None, None]).reshape(-1, 4)], axis=1
        )
        gram = rows.T @ (weights[:, None] * rows)
        mixed = gram[2:, :2].reshape(2, 2, 2).diagonal(0, 1, 2)
        of_derivatives = gram[2::2, 2::2] + gram[3::2, 3::2]
        return xp.stack([gram[:2, :2] * xp.eye(2), of_derivatives, mixed - mixed.T, matrix])

    def spectrum(self, params: Params) -> Float[Array, "B 2 2"]:
        means = self._means(*self.quadrature.coefficients(params), params.sensor.sd)
        return _spectrum(params.noise, means, self.response)  # type: ignore[arg-type]

    def _applied(self, rows: Float[Array, "2 P"]) -> Float[Array, "B P 2"]:
        return (self.products.reshape(-1, rows.shape[1]) @ rows.T).reshape(len(self.shares), -1, 2)

    def powers(self, params: Params) -> Float[Array, "B 2 2"]:
        """P_b: a band's share times the spectrum that the data show there."""
        rows = _rows(*self.quadrature.coefficients(params))
        return namespace(self, params).einsum("kp,bpl->bkl", rows, self._applied(rows))

    def jacobians(self, h: Array, u: Array) -> Float[Array, "Q 2 2"]:
        """At nodes without samples, ones that do no harm."""
        xp, (level, derivative) = namespace(self, h), self.quadrature.derivatives(h, u)
        is_used, eye = self.quadrature.weights[:, None, None] > 0, xp.eye(2)[None]
        return xp.where(is_used, level[:, :, None] * eye - derivative / 2, eye)

    def cost(self, params: Params) -> Scalar:
        s, (h, u) = self.spectrum(params), self.quadrature.coefficients(params)
        j = self.jacobians(h, u)
        log_j = jnp.log(j[:, 0, 0] * j[:, 1, 1] - j[:, 0, 1] * j[:, 1, 0])
        return band_cost(s, self.powers(params), self.shares) - self.quadrature.weights @ log_j

    def _of_curves(self, inverse: Float[Array, "B 2 2"], h: Array, u: Array) -> Array:
        """The Hessian of the cost at a fixed spectrum, in the `_rows`."""
        means, weights = self.quadrature.means, self.quadrature.weights
        j, eye = self.jacobians(h, u), jnp.eye(2)
        adjugate = jnp.array([[j[:, 1, 1], -j[:, 0, 1]], [-j[:, 1, 0], j[:, 0, 0]]])
        j_inverse = adjugate / (j[:, 0, 0] * j[:, 1, 1] - j[:, 0, 1] * j[:, 1, 0])[None, None]
        of_h = means.h_moved / 2 + eye[None, :, :, None] * means.h[:, None, None]
        features = jnp.concatenate([*of_h.swapaxes(0, 1), means.u_prime / -2], axis=2)
        moves = (features[None] * j_inverse.transpose(1, 2, 0)[..., None]).sum(axis=2)
        blocks = [[(moves[m].T * weights[None]) @ moves[k] for m in (0, 1)] for k in (0, 1)]
        whole = jnp.tensordot(inverse, self.products, (0, 0)).transpose(0, 2, 1, 3)
        whole = whole.reshape(2 * features.shape[2], -1)
        return jnp.block(blocks) + (whole + whole.T) / 2

    def information(self, params: Params) -> Float[Array, "N N"]:
        """The Hessian of `cost` less the terms that vanish on average under the model.

        As for one variable, it may have negative directions by chance, or far from a minimum.
        """
        nodes, flatten = self.quadrature, layout_of(params).flatten
        (h, u), sd = nodes.coefficients(params), params.sensor.sd
        function, flat = in_flat(lambda moved: _rows(*nodes.coefficients(moved)).ravel(), params)
        d_rows, rows, size = jax.jacfwd(function)(flat), _rows(h, u), h.shape[1]

        def means_of(rows: Float[Array, "2 P"], sd: Float[Array, "2"]) -> Array:
            h = jnp.stack([rows[0, :size], rows[1, size : 2 * size]])
            return self._means(h, rows[:, 2 * size :], sd)

        by_rows, by_sd = jax.jacrev(means_of, (0, 1))(rows, sd)
        still, s = filled(params, 0.0), self.spectrum(params)
        d_means = by_rows.reshape(16, -1) @ d_rows
        d_means += flatten(still._replace(sensor=still.sensor._replace(sd=by_sd.reshape(16, 2))))
        each = jax.vmap(jax.jacrev(_spectrum, (0, 1)), (None, None, SensorResponse(0, 1, 1, 0, 0)))
        by_noise, by_means = each(params.noise, means_of(rows, sd), self.response)
        d_s = flatten(still._replace(noise=by_noise)).reshape(-1, len(flat))
        d_s += by_means.reshape(-1, 16) @ d_means

        right, left, eye = self._applied(rows), rows @ self.products, jnp.eye(2)
        d_powers = jnp.einsum("km,bpl->bklmp", eye, right) + jnp.einsum("lm,bkp->bklmp", eye, left)
        d_powers = d_powers.reshape(len(d_s), -1) @ d_rows
        of_bands = band_information(s, jnp.einsum("kp,bpl->bkl", rows, right), d_s, d_powers)
        return d_rows.T @ self._of_curves(inverses(s), h, u) @ d_rows + of_bands


def plane_terms(
    quadrature: PlaneQuadrature, spectra: Spectra, sensor_spec: SensorSpec
) -> PlaneTerms:
    counts, sums = spectra.bands
    omega = np.where(counts > 0, sums / np.maximum(counts, 1e-300), MIDDLES)
    products, shares = spectra.products / quadrature.count, counts / quadrature.count
    return PlaneTerms(products, shares, response_at(omega, sensor_spec), quadrature)
