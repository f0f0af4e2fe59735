"""Whittle's likelihood of d variables, on a d×d block for each band of frequencies.

With P_b the products of the pushes z in a band, n_b its share of the frequencies and S_b the
spectrum there, the cost a sample is

    ½ Σ_b (tr S_b⁻¹ P_b + n_b log det S_b)

(Whittle 1953). Each equation adds its Jacobian from z to x. A Hermitian block is held as the sum of
its real and its imaginary part. Those are symmetric and antisymmetric, so nothing is lost, and the
trace of a product is a plain sum of products.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._base.arrays import Array, Scalar

Blocks = Float[Array, "B d d"]


def _determinants(s: Blocks) -> Float[Array, " B"]:
    if s.shape[-1] == 1:
        return s[:, 0, 0]
    return s[:, 0, 0] * s[:, 1, 1] - (s[:, 0, 1] ** 2 + s[:, 1, 0] ** 2) / 2


def inverses(s: Blocks) -> Blocks:
    if s.shape[-1] == 1:
        return 1 / s
    rows = [s[:, 1, 1], -s[:, 0, 1]], [-s[:, 1, 0], s[:, 0, 0]]
    return jnp.array(rows).transpose(2, 0, 1) / _determinants(s)[:, None, None]


def band_cost(spectrum: Blocks, powers: Blocks, shares: Float[Array, " B"]) -> Scalar:
    return ((inverses(spectrum) * powers).sum() + shares @ jnp.log(_determinants(spectrum))) / 2


def band_information(
    spectrum: Blocks,
    powers: Blocks,
    d_spectrum: Float[Array, "B*d*d N"],
    d_powers: Float[Array, "B*d*d N"],
) -> Float[Array, "N N"]:
    """The terms of the Hessian that hold a derivative of the spectrum and do not vanish on average.

    The rest, at a fixed spectrum, is the equation's.
    """
    (bands, d, _), of_inverse = spectrum.shape, jax.jacfwd(lambda s: inverses(s[None])[0])
    metric = -jax.vmap(of_inverse)(spectrum).reshape(bands, d * d, d * d, 1)
    weighed = (metric * d_spectrum.reshape(bands, 1, d * d, -1)).sum(axis=2) / 2
    shares = jnp.abs((inverses(spectrum) * powers).sum(axis=(1, 2))) / d  # as the data show them
    misfit = jnp.repeat(shares, d * d)[:, None] * d_spectrum / 2 - d_powers
    cross = weighed.reshape(d_spectrum.shape).T @ misfit
    return cross + cross.T
