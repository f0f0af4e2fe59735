"""Filters that turn a block of samples into errors that are uncorrelated and of unit variance.

The errors come in `groups`, and each group reads its own copy of the parameters. So one backward
pass gives each its gradient.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, namespace
from .._base.trees import pick
from .._model.inertia import SecondOrder
from .._model.noise import Slots
from .._model.params import Params
from .._model.sensor import Sensor, SensorResponse
from .._model.steps import FirstOrder
from .kalman import Lane, Stepping, System, filter_errors, system_of
from .quadrature import Quadrature
from .whittle import spectrum_of, whitening

LEAD, BODY = 64, 160
"""Entries in a lane: those from which its filter learns the noise, and those that may be scored."""
LANE_OMEGA = 2 * np.pi * np.fft.rfftfreq(LEAD + BODY)
FILTER_TAPS = 2**12
"""The most errors back that the spectrum's filter reads."""
SEGMENT = 3 * FILTER_TAPS
"""The errors that one transform gives."""
OMEGA = np.concatenate([[0], np.geomspace(1e-4, 0.2, 96)[:-1], np.linspace(0.2, np.pi, 160)])
"""Where that filter takes the spectrum."""

Errors = tuple[Float[Array, "groups n"], Float[Array, "groups n"]]
"""Of each sample: the error, and its derivative in that sample."""


def side_by_side(values: Float[Array, "groups n *variables"]) -> Float[Array, "groups m"]:
    """In each group, all those of the first variable, and then those of any second."""
    return namespace(values).moveaxis(values, 1, -1).reshape(len(values), -1)


class Whitener(Protocol):
    """All that the blocks of one record share. x is in spans of the knots."""

    @property
    def quadrature(self) -> Quadrature: ...

    def errors(self, copies: Params, samples: Any, slots: Slots) -> Errors: ...


class Stretch(NamedTuple):
    """One group of whole SEGMENTs, which FILTER_TAPS samples and the equation's order lead."""

    x: Float[Array, " n"]
    joined: Bool[Array, " steps"]  # whether all samples of each z are of one run
    drive: Float[Array, "n F"] | None


class SpectralWhitener(NamedTuple):
    """The moments' own model: the hidden noise over each step, filtered by its spectrum.

    It has their bias, but it takes a sixth of the Kalman filter's time.
    """

    equation: FirstOrder | SecondOrder
    quadrature: Quadrature
    response: SensorResponse  # at OMEGA

    def _taps(self, params: Params) -> Float[Array, " taps"]:
        places = np.interp(np.linspace(0, np.pi, FILTER_TAPS + 1), OMEGA, np.arange(len(OMEGA)))
        below = np.minimum(places.astype(int), len(OMEGA) - 2)
        at_nodes = jnp.log(spectrum_of(params, self.response, self.quadrature))
        rate = jnp.exp(-params.log_theta)
        stepped = jnp.log(rate / (rate**2 + 4 * (1 - rate) * np.sin(OMEGA / 2) ** 2))
        at_nodes = jnp.where(self.equation.euler, stepped, at_nodes)
        log_spectrum = at_nodes[below] + (places - below) * jnp.diff(at_nodes)[below]
        return jnp.fft.irfft(whitening(log_spectrum, 2 * FILTER_TAPS))[:FILTER_TAPS]

    def errors(self, copies: Params, samples: Stretch, slots: Slots) -> Errors:
        params = pick(copies, 0)
        curves: Any = self.equation.read(params.splines.curves(self.quadrature.basis, 1.0))
        z, jacobian = self.equation.along(curves, samples.x, samples.drive)
        z, taps, size = jnp.where(samples.joined, z, 0), self._taps(params), SEGMENT + FILTER_TAPS
        rows = jnp.stack([z[k : k + size] for k in range(0, len(z) - FILTER_TAPS, SEGMENT)])
        filtered = jnp.fft.irfft(jnp.fft.rfft(rows) * jnp.fft.rfft(taps[None], size))
        return filtered[:, FILTER_TAPS:].reshape(1, -1), taps[0] * jacobian[None, FILTER_TAPS:]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KalmanWhitener:
    """For noisy, coarse, uneven or broken records. Each lane is a group, less its LEAD.

    The inverse of the sensor's filter follows. Both are causal and nearly linear, so it matters
    little that the sensor's came last.
    """

    euler: Bool[Array, ""]
    exposure: Scalar
    quadrature: Quadrature
    response: SensorResponse | None  # at LANE_OMEGA; None for a sensor that can have no filter
    stepping: Stepping = field(metadata={"static": True})

    def _unfiltered(self, params: Params, errors: Errors, restart: Bool[Array, " n"]) -> Errors:
        """One lane's `errors`, without the colour that the sensor's filter gives them."""
        assert self.response is not None
        sharp = params._replace(sensor=Sensor(params.sensor.sd))
        seen, unseen = (
            jnp.log(spectrum_of(p, self.response, self.quadrature)) for p in (params, sharp)
        )
        inverse = whitening(seen - unseen, len(restart))
        filtered = jnp.fft.irfft(jnp.fft.rfft(jnp.where(restart, 0, errors[0])) * inverse)
        return filtered, errors[1] * jnp.fft.irfft(inverse)[0]

    def errors(self, copies: Params, samples: Lane, slots: Slots) -> Errors:
        def of_lane(params: Params) -> System:
            params = params._replace(noise=params.noise.narrowed(slots))
            return system_of(params, self.euler, self.quadrature)._replace(exposure=self.exposure)

        errors = filter_errors(jax.vmap(of_lane)(copies), samples, self.stepping)
        if self.response is not None:
            errors = jax.lax.cond(
                jnp.any(copies.sensor.filter != 0),
                jax.checkpoint(jax.vmap(self._unfiltered)),  # type: ignore[attr-defined]
                lambda _, errors, __: errors,
                *(copies, errors, samples.restart),
            )
        return side_by_side(errors[0][:, LEAD:]), side_by_side(errors[1][:, LEAD:])
