"""The cost function and the L² term of Willers and Kamps, in the units of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import AnyArray, namespace
from .._errors import InputError
from .._moments.binned import BinnedMoments


class DirectParameters(NamedTuple):
    """D1 and log D2 in each bin, and log θ. The logarithms keep D2 and θ positive."""

    drift: AnyArray
    log_diffusion: AnyArray
    log_theta: AnyArray


def _require_binned(moments: BinnedMoments) -> None:
    if not isinstance(moments, BinnedMoments):
        raise InputError('this cost takes the moments of compute_moments(..., method="direct")')


def conditions(parameters: DirectParameters, moments: BinnedMoments) -> Float[Array, "2 B"]:
    """⟨χ⟩ and ⟨χ²⟩ − 1 in each bin; zero in a bin that is not used.

    χ = E (x[i+2] − x[i+1]) + F (x[i+1] − x[i]) + G, with E = 1/sqrt(D2 τ³/θ), F = (τ/θ − 1) E and
    G = −D1 sqrt(τ/(θ D2)), is a standard normal under the model.
    """
    xp, d, used = namespace(parameters, moments), moments.delta, moments.used
    drift, log_diffusion = (xp.where(used, part, 0.0) for part in parameters[:2])
    r = moments.dt * xp.exp(-parameters.log_theta)
    e = xp.exp(-log_diffusion / 2) / (moments.dt * xp.sqrt(r))
    f, g = (r - 1) * e, -drift * moments.dt * r * e
    linear = e * d[:, 1, 0] + f * d[:, 0, 1]
    square = e * e * d[:, 2, 0] + 2 * e * f * d[:, 1, 1] + f * f * d[:, 0, 2] + g * (2 * linear + g)
    return xp.stack([xp.where(used, part, 0.0) for part in (linear + g, square - 1)])


def sizes(parameters: DirectParameters, moments: BinnedMoments) -> Float[Array, "3 B"]:
    """The numbers whose squares make up the L² term."""
    xp, used = namespace(parameters, moments), moments.used
    diffusion = xp.exp(xp.where(used, parameters.log_diffusion, 0.0))
    parts = (parameters.drift, diffusion, 2**0.5 * xp.exp(-parameters.log_theta))
    return xp.stack([xp.where(used, part, 0.0) for part in parts])


def direct(parameters: DirectParameters, moments: BinnedMoments) -> Float[Array, ""]:
    """CF = Σ_k ⟨χ⟩_k² + Σ_k (⟨χ²⟩_k − 1)², over the bins in `moments.used`.

    It has a zero for every θ (see `direct_zero`), so it cannot rank values of θ.
    """
    _require_binned(moments)
    return jnp.sum(conditions(parameters, moments) ** 2)


def direct_l2(parameters: DirectParameters, moments: BinnedMoments) -> Float[Array, ""]:
    """Σ_k D1_k² + Σ_k D2_k² + 2 N/θ², over the N bins in `moments.used`.

    Its three parts have different units, so its minimum moves with the units of x and of time.
    """
    _require_binned(moments)
    return jnp.sum(sizes(parameters, moments) ** 2)


def direct_zero(moments: BinnedMoments, theta: AnyArray) -> DirectParameters:
    """The parameters at which CF vanishes for this θ; bins that are not used get zeros.

    With ρ = 1 − τ/θ and μ = Δ¹⁰ − ρ Δ⁰¹: D1 = θ μ/τ² and D2 = θ (Δ²⁰ − 2ρ Δ¹¹ + ρ² Δ⁰² − μ²)/τ³.
    """
    _require_binned(moments)
    xp, d, used, dt = namespace(moments, theta), moments.delta, moments.used, moments.dt
    rho = 1 - dt / theta
    mean = d[:, 1, 0] - rho * d[:, 0, 1]
    variance = d[:, 2, 0] - 2 * rho * d[:, 1, 1] + rho**2 * d[:, 0, 2] - mean**2
    diffusion = xp.where(used, theta * variance / dt**3, 1.0)
    drift = xp.where(used, theta * mean / dt**2, 0.0)
    return DirectParameters(drift, xp.log(diffusion), xp.log(theta))
