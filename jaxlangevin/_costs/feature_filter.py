"""The features of the hidden noise, whitened by a pilot's model of it.

Without its drift, H is the integral of Y, and z is the rise of H from one sample to the next. That
is a linear system at any times. So one Kalman filter, with one covariance, serves all features.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._base.arrays import Array, select
from .._base.programs import Program
from .._model.noise import Slots
from .filters import Laws, Move, one_variable
from .gaussian import Gaussian, given_x, predict, update
from .kalman import Lane, Stepping, System, in_transitions, laws_of

STEPPING = Stepping(substeps=2)
"""The second is any exposure."""


def _observed(
    b: Gaussian, laws: Laws, exposed: Array, z: Array, sensed: Array
) -> tuple[Gaussian, Any]:
    """The belief after a rise `z`, with H counted from that sample; and the whitened error."""
    _, substep, early, last, law, unseen = laws
    assert early is not None and last is not None and law is not None and unseen is not None
    b = predict(b, early, one_variable(b, early, Move(0.0, 1.0, substep, 0.0)))
    end = Move(0.0, 1.0, last, 0.0)
    shown = Move(0.0, 1.0, last * (1 - exposed / 2), -exposed * last)
    ahead = predict(b, law, one_variable(b, law, end, shown))
    b, error, variance = update(ahead, 1, z, sensed + exposed * last**2 * unseen[0], True)
    return b._replace(x=b.x - z).marginal(1), error * jax.lax.rsqrt(variance)


@partial(Program, static=(4,))
def whitened_features(
    pilot: System,
    lanes: Lane,
    features: Float[Array, "n P lanes"],
    sensed: Float[Array, "n lanes"],
    slots: Slots,
) -> Float[Array, "n P lanes"]:
    """`sensed` is the variance of the measurement noise in H.

    Where the filter begins anew, the `features` are those of u, which says what the noise is there.
    """
    with jax.numpy_rank_promotion("allow"):
        pilot = pilot._replace(noise=pilot.noise.narrowed(slots))
        of_u, spread = (part[..., None] for part in given_x(pilot.noise, pilot.rate))
        along = jax.vmap(partial(laws_of, pilot, STEPPING), out_axes=-1)
        laws = jax.vmap(lambda spans: in_transitions(along(spans)))(lanes.spans.T)  # type: ignore[union-attr]
        exposed = 1.0 * (pilot.exposure > 0)

        def step(b: Gaussian, given: Any) -> tuple[Gaussian, Array]:
            law, restart, z, variance = given
            b, error = _observed(b, law, exposed, z, variance)
            first = Gaussian(0.0, z * of_u, variance, 0.0, spread)
            return select(restart, first, b), error

        def of_feature(feature: Float[Array, "n lanes"]) -> Float[Array, "n lanes"]:
            zero = jnp.zeros(len(lanes.restart))
            start = Gaussian(
                zero[None], zero * of_u, 1 + zero[None, None], zero * of_u[None], zero + spread
            )
            return jax.lax.scan(step, start, (laws, lanes.restart.T, feature, sensed))[1]

        return jax.vmap(of_feature, 1, 1)(features)
