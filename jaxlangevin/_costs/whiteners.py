"""Filters that turn a block of samples into errors that are uncorrelated and of unit variance.

A whitener is a pytree that holds its samples, in spans of the knots. Its errors come in `groups`,
and each group reads its own copy of the parameters. So one backward pass gives each its gradient.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, namespace
from .._base.trees import pick
from .._model.inertia import SecondOrder
from .._model.params import Params
from .._model.sensor import SensorResponse
from .._model.steps import FirstOrder
from .kalman import Lane, Stepping, System, filter_errors, system_of
from .quadrature import Quadrature
from .whittle import log_spectrum_of

FILTER_TAPS = 2**12
"""The most errors back that the spectrum's filter reads."""
SEGMENT = 3 * FILTER_TAPS
"""The errors that one transform gives."""
OMEGA = np.concatenate([[0], np.geomspace(1e-4, 0.2, 96)[:-1], np.linspace(0.2, np.pi, 160)])
"""Where that filter takes the spectrum."""

Errors = tuple[Float[Array, "groups n"], Float[Array, "groups n"]]
"""Of each sample: the error, and its slope in that sample."""


class Whitener(Protocol):
    def errors(self, copies: Params) -> Errors: ...


def whitening(log_spectrum: Float[Array, " F"], length: int) -> Array:
    """The causal filter whose gain is 1/sqrt(S), by Kolmogorov's factorisation."""
    xp = namespace(log_spectrum)
    causal = np.sign(length / 2 - np.arange(length)).clip(0) - np.eye(1, length)[0] / 2
    return xp.exp(-xp.fft.rfft(xp.fft.irfft(log_spectrum, length) * causal))


class SpectralWhitener(NamedTuple):
    """The moments' own model: the hidden noise over each step, filtered by its spectrum.

    It has one group, of whole SEGMENTs, which FILTER_TAPS samples and the equation's order lead.
    """

    x: Float[Array, " n"]
    joined: Bool[Array, " steps"]  # whether all samples of each z are of one run
    equation: FirstOrder | SecondOrder
    response: SensorResponse  # at OMEGA
    quadrature: Quadrature
    drive: Float[Array, "n F"] | None = None

    def _taps(self, params: Params) -> Float[Array, " taps"]:
        places = np.interp(np.linspace(0, np.pi, FILTER_TAPS + 1), OMEGA, np.arange(len(OMEGA)))
        below = np.minimum(places.astype(int), len(OMEGA) - 2)
        at_nodes = log_spectrum_of(params, self.response, self.quadrature)
        rate = jnp.exp(-params.log_theta)
        stepped = jnp.log(rate / (rate**2 + 4 * (1 - rate) * np.sin(OMEGA / 2) ** 2))
        at_nodes = jnp.where(self.equation.euler, stepped, at_nodes)
        log_spectrum = at_nodes[below] + (places - below) * jnp.diff(at_nodes)[below]
        return jnp.fft.irfft(whitening(log_spectrum, 2 * FILTER_TAPS))[:FILTER_TAPS]

    def errors(self, copies: Params) -> Errors:
        params = pick(copies, 0)
        curves: Any = self.equation.read(params.splines.curves(self.quadrature.basis, 1.0))
        z, jacobian = self.equation.along(curves, self.x, self.drive)
        z, taps, size = jnp.where(self.joined, z, 0), self._taps(params), SEGMENT + FILTER_TAPS
        rows = jnp.stack([z[k : k + size] for k in range(0, len(z) - FILTER_TAPS, SEGMENT)])
        filtered = jnp.fft.irfft(jnp.fft.rfft(rows) * jnp.fft.rfft(taps[None], size))
        return filtered[:, FILTER_TAPS:].reshape(1, -1), taps[0] * jacobian[None, FILTER_TAPS:]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KalmanWhitener:
    """For noisy, coarse, uneven or broken records. Each lane is a group, less its `lead`.

    Only the `slots` of the noise, as `Noise.narrowed` takes them, get a state.
    """

    lanes: Lane
    equation: FirstOrder | SecondOrder
    quadrature: Quadrature
    stepping: Stepping = field(metadata={"static": True})
    slots: tuple[int, int] = field(metadata={"static": True})
    lead: int = field(metadata={"static": True})

    def errors(self, copies: Params) -> Errors:
        def of_lane(params: Params) -> System:
            params = params._replace(noise=params.noise.narrowed(*self.slots))
            return system_of(params, self.equation.euler, self.quadrature)

        errors, slopes = filter_errors(jax.vmap(of_lane)(copies), self.lanes, self.stepping)
        return errors[:, self.lead :], slopes[:, self.lead :]
