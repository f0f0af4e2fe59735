"""The equation over one step, written once for every likelihood and every pass.

With h = 1/sqrt(D2), H′ = h and u = D1 h, the equation reads dH(X)/dt = u(X) + Y. So the mean of Y
over a step, z, is linear in H and u. The same methods therefore take the values of curves, and
give z; or the columns of a basis, and give the features whose products are the moments.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, namespace
from .splines import Additive, Forcing


class FirstOrder(NamedTuple):
    """By the trapezoid rule, or by Euler's. Samples lie on the first axis of every array."""

    euler: Bool[Array, ""] = False

    def _either(self, stepped: Array, continuous: Array) -> Array:
        if isinstance(self.euler, bool):
            return stepped if self.euler else continuous
        return namespace(self, stepped).where(self.euler, stepped, continuous)

    def rise(self, big_h: Float[Array, "n *k"], tangent: Float[Array, "n-1 *k"]) -> Array:
        """What H adds to z. The `tangent` is h at the start of each step, times the step of x."""
        return self._either(tangent, big_h[1:] - big_h[:-1])

    def push(self, u: Float[Array, "n *k"]) -> Float[Array, "n-1 *k"]:
        """What u adds to z, for each unit of time."""
        return self._either(-u[:-1], (u[1:] + u[:-1]) * -0.5)

    def jacobian(self, h: Float[Array, "*n"], u_slope: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """∂z/∂x of a step's last sample. The curves are read there; for Euler, at its first."""
        return self._either(h, h - u_slope / 2)

    def along(
        self, curves: Additive, x: Float[Array, " n"], s: Forcing = None, spans: Array = 1.0
    ) -> tuple[Float[Array, " n-1"], Float[Array, " n-1"]]:
        """z and its Jacobian for each step of `x`. Over longer `spans`, z is the integral of Y."""
        big_h, h, u, u_slope = curves.at(x, s)
        z = self.rise(big_h, h[:-1] * (x[1:] - x[:-1])) + spans * self.push(u)
        return z, self.jacobian(self._either(h[:-1], h[1:]), spans * u_slope[1:])

    def on_unit_curves(self, samples: int) -> tuple[Float[Array, "steps samples"], ...]:
        """The weights of H, of the tangents and of u at so many samples, in each z."""
        values, tangents = np.eye(samples), np.eye(samples - 1, samples)
        return self.rise(values, 0 * tangents), self.rise(0 * values, tangents), self.push(values)


CONTINUOUS = FirstOrder()
