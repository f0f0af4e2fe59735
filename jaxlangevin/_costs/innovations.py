"""The innovations of a block of samples: errors that are uncorrelated and of unit variance.

Each lane reads its own copy of the parameters. So one backward pass gives each lane its gradient.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar
from .._model.params import Params
from .._model.sensor import Sensor, SensorResponse
from .kalman import Lane, Stepping, System, filter_errors, system_of
from .quadrature import Quadrature
from .whittle import log_spectrum_of, whitening

LEAD, BODY = 64, 160
"""Entries in a lane: those from which its filter learns the noise, and those that may be scored."""
OMEGA = 2 * np.pi * np.fft.rfftfreq(LEAD + BODY)

Errors = tuple[Float[Array, "lanes n"], Float[Array, "lanes n"]]
"""Of each sample: the error, and its slope in that sample."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Whitener:
    """The Kalman filter of one record, followed by the inverse of the sensor's filter.

    Both are causal and nearly linear, so it matters little that the sensor's came last.
    """

    euler: Bool[Array, ""]
    exposure: Scalar
    quadrature: Quadrature  # in spans of the knots
    response: SensorResponse  # at OMEGA
    stepping: Stepping = field(metadata={"static": True})

    def _unfiltered(self, params: Params, errors: Errors, restart: Bool[Array, " n"]) -> Errors:
        """One lane's `errors`, without the colour that the sensor's filter gives them."""
        sharp = params._replace(sensor=Sensor(params.sensor.sd))
        seen, unseen = (log_spectrum_of(p, self.response, self.quadrature) for p in (params, sharp))
        inverse = whitening(seen - unseen, len(restart))
        filtered = jnp.fft.irfft(jnp.fft.rfft(jnp.where(restart, 0, errors[0])) * inverse)
        return filtered, errors[1] * jnp.fft.irfft(inverse)[0]

    def errors(self, copies: Params, lanes: Lane, wide: bool) -> Errors:
        """Of the BODY of each lane. `wide` is as in `Noise.narrowed`."""

        def of_lane(params: Params) -> System:
            params = params._replace(noise=params.noise.narrowed(wide))
            return system_of(params, self.euler, self.quadrature)._replace(exposure=self.exposure)

        errors = filter_errors(jax.vmap(of_lane)(copies), lanes, self.stepping)
        errors, slopes = jax.lax.cond(
            jnp.any(copies.sensor.filter != 0),
            jax.checkpoint(jax.vmap(self._unfiltered)),  # type: ignore[attr-defined]
            lambda _, errors, __: errors,
            *(copies, errors, lanes.restart),
        )
        return errors[:, LEAD:], slopes[:, LEAD:]
