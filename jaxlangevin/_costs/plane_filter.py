"""The Kalman filter of two variables: `Predictive`, with a matrix in the place of each number.

The fields are read once a substep, with their first and second derivatives. Those give the means
and the derivatives over the spread of the path, as three points do for one variable.
"""

from typing import Any

import jax.numpy as jnp
from jax.lax import rsqrt
from jaxtyping import Float

from .._base.arrays import Array, Scalar
from .._model.plane_curves import Expansion
from .._model.splines import Forcing
from .filters import STEEPEST_GROWTH, Filtered, Predictive, Shifts, Step, part_of
from .gaussian import (
    DiscreteNoise,
    Each,
    Gaussian,
    Linearisation,
    applied,
    predict,
    product,
    transposed,
    update,
)

Vector = Float[Array, "2 lanes"]
Matrix = Float[Array, "2 2 lanes"]


def _diagonal(entries: Vector) -> Matrix:
    return jnp.eye(2)[:, :, None] * entries


def _outer(a: Vector, b: Vector) -> Matrix:
    return a[:, None] * b[None]


def _growth(k: Matrix) -> Matrix:
    """(e^K − I) K⁻¹ by Padé's approximation, which is (I − K/2 + K²/12)⁻¹."""
    (a, b), (c, d) = _diagonal(jnp.ones(1)) - k / 2 + product(k, k) / 12
    return jnp.stack([jnp.stack([d, -b]), jnp.stack([-c, a])]) / (a * d - b * c)


def _over_path(expansion: Expansion, centre: Vector, spread: Matrix) -> tuple[Vector, Matrix]:
    """The means of two quadratics and of their gradients, for X of this mean and covariance."""
    value, gradient, hessian = expansion
    squares = _outer(centre, centre) + spread
    mean = value + applied(gradient, centre) + (hessian * squares).sum(axis=(1, 2)) / 2
    return mean, gradient + (hessian * centre).sum(axis=2)


class Planar(Predictive):
    """Each variable's reading updates the state in its turn, so the second residual is conditional
    on the first variable's sample.
    """

    @staticmethod
    def points(substeps: int) -> list[tuple[int, ...]]:
        return [(substeps, 2)]

    @staticmethod
    def hidden(noise: Any, rate: Scalar, swing: Any) -> tuple[Any, Any, tuple[Array, Array]]:
        """Where a track begins, S is taken as independent of X. `swing` is the mean square step."""
        return None, None, (swing, jnp.eye(noise.size) / 2)

    def start(self, value: Vector, u: Any, variance: Any) -> Gaussian:
        """X has moved on from its mean over any exposure."""
        square_step, spread = self.constants.given_x
        moved = self.constants.exposed * self.laws.last * square_step / 3
        s = 0 * spread[0]
        return Gaussian(
            value, s, _diagonal(self.constants.variance + moved), jnp.stack([s, s]), spread
        )

    def first(self, to: Step, shifts: Shifts) -> Gaussian:
        return self.start(to.value, None, None)

    def _dynamics(
        self, b: Gaussian, law: DiscreteNoise, step: Each, shifts: Shifts
    ) -> tuple[Linearisation, Vector]:
        """With the mean of sqrt(D2) over the substep."""
        keep, curves = self.keep, self.constants.curves
        drift, log_size = keep(curves.expansions(b.x, shifts))
        pushes, gain_y = keep(applied(law.gain, b.s)), law.gain[:2]
        mean_y, mean_xy = pushes[:2], keep(product(b.xs, transposed(gain_y)))
        mean_yy = keep(product(product(gain_y, b.ss), transposed(gain_y)) + law.push_cov[:2, :2])

        push = step * jnp.exp(log_size[0])
        move = keep(step * drift[0] + push * mean_y)
        pushed = _outer(push, push) * (mean_yy / 3 + 2 * law.push_cov[2:, 2:])
        spread = keep(b.xx + mean_xy * push + pushed + _outer(move, move) / 12)
        f, f_gradient = keep(_over_path(drift, move / 2, spread))
        log_g, log_gradient = keep(_over_path(log_size, move / 2, spread))
        log_g += (product(log_gradient, spread) * log_gradient).sum(axis=1) / 2
        change = jnp.clip(log_g - log_size[0], -STEEPEST_GROWTH, STEEPEST_GROWTH)
        g = keep(jnp.exp(log_size[0] + change))
        g_gradient = keep(g[:, None] * log_gradient)

        k = keep(step * (f_gradient + mean_y[:, None] * g_gradient))
        gain = keep(_growth(k))
        # The covariance of X with Y gives the drift that multiplicative noise induces.
        with_path = transposed(mean_xy) + mean_yy * push / 2
        induced = curves.is_stratonovich * (g_gradient * with_path).sum(axis=1)
        of_tilt = step**2 * (_diagonal(applied(g_gradient, f)) - f_gradient * g)
        of_push = keep(product(gain, jnp.concatenate([_diagonal(step * g), of_tilt], axis=1)))
        shift = applied(gain, step * (f + induced) - applied(k, move) / 2)
        of_x = _diagonal(jnp.ones(1)) + product(gain, k)
        return keep(Linearisation(b.x + shift + applied(of_push, pushes), of_x, of_push)), g

    def _substep(self, b: Gaussian, s: Forcing, shifts: Shifts) -> tuple[Gaussian, Array]:
        _, step, law, _, _, unseen = self.laws
        assert law is not None and unseen is not None
        law = law.with_free_moments(unseen[1])
        return predict(b, law, self._dynamics(b, law, step, shifts)[0]), b.x

    def _with_readings(
        self, b: Gaussian, end: Linearisation, tilt: Vector, push: Vector
    ) -> Linearisation:
        """With two more entries: X itself, or its mean over the exposure, as in `Predictive`."""
        exposed, identity = self.constants.exposed, _diagonal(jnp.ones(1))
        share = identity - exposed * (identity / 2 + (end.of_x - identity) / 12)
        of_tilt = jnp.pad(_diagonal(exposed * push), ((0, 0), (2, 0), (0, 0)))
        shown = Linearisation(
            b.x + applied(share, end.mean - b.x) - exposed * push * tilt,
            identity + product(share, end.of_x - identity),
            product(share, end.of_push) - of_tilt,
        )
        return Linearisation(*map(jnp.concatenate, zip(end, shown, strict=True)))

    def sample(self, b: Gaussian, to: Step, shifts: Shifts) -> tuple[Gaussian, Filtered, Array]:
        _, _, _, step, law, unseen = self.laws
        assert step is not None and law is not None and unseen is not None
        before: list[Array] = []
        if self.substeps > 1:
            b, *before = self._foreseen(b, to, part_of(shifts, slice(-1)))
        law, points = law.with_free_moments(unseen[0]), jnp.concatenate([*before, b.x[None]])
        end, g = self._dynamics(b, law, step, part_of(shifts, -1))
        dynamics = self._with_readings(b, end, applied(law.gain[2:], b.s), step * g)
        b, readings = self.keep(predict(b, law, self.keep(dynamics))), []
        for k in (0, 1):
            b, *reading = update(b, 2 + k, to.value[k], self.constants.variance[k], to.seen[k])
            readings.append(reading)
        error, variance = jnp.stack([jnp.stack(reading) for reading in readings], axis=1)
        filtered = Filtered(error * rsqrt(variance), rsqrt(variance), error, variance)
        return b.marginal(2), filtered, points
