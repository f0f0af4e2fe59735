"""The first-order equation over one step, written once for every likelihood and every pass.

With h = 1/sqrt(D2), H′ = h and u = D1 h, the equation reads dH(X)/dt = u(X) + Y. So the mean of Y
over a step, z, is linear in H and u. The same methods therefore take the values of curves, and
give z; or the columns of a basis, and give the features whose products are the moments.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, namespace
from .drive import Held, step_ends
from .splines import Additive, Forcing, SplineCurves


class FirstOrder(NamedTuple):
    """By the trapezoid rule, or by Euler's. Samples lie on the first axis of every array."""

    euler: Bool[Array, ""] = False
    held: Held = None

    def read(self, curves: SplineCurves) -> Additive:
        """What `steps` needs of them."""
        return curves.additive()

    def _either(self, stepped: Array, continuous: Array) -> Array:
        if isinstance(self.euler, bool):
            return stepped if self.euler else continuous
        return namespace(self, stepped).where(self.euler, stepped, continuous)

    def rise(self, big_h: Float[Array, "n *k"], tangent: Float[Array, "n-1 *k"]) -> Array:
        """What H adds to z. The `tangent` is h at the start of each step, times the step of x."""
        return self._either(tangent, big_h[1:] - big_h[:-1])

    def push(self, start: Float[Array, "n-1 *k"], end: Float[Array, "n-1 *k"]) -> Array:
        """What u, at both ends of each step, adds to z for each unit of time."""
        return self._either(-start, (end + start) * -0.5)

    def jacobian(self, h: Float[Array, "*n"], u_prime: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """∂z/∂x of a step's last sample. The curves are read there; for Euler, at its first."""
        return self._either(h, h - u_prime / 2)

    def gain(self, cotangent: Array, h: Array, u_prime: Array) -> Array:
        """The power of z over that of x's increments, where cot²(ω/2) is the `cotangent`."""
        return h**2 + cotangent * u_prime**2 / 4

    def steps(
        self, curves: Additive, x: Float[Array, " n"], s: Forcing = None, spans: Array = 1.0
    ) -> tuple[Float[Array, " n-1"], ...]:
        """For each step of `x`: z, and the h and u′ of its Jacobian.

        Over longer `spans`, z is the integral of Y.
        """
        big_h, h, u, u_prime = curves.at(x, s)
        start, end, u_prime = u[:-1], u[1:], u_prime[1:]
        if s is not None and self.held is not None:
            first, last = step_ends(s[:-1], s[1:], self.held)
            start, (*_, end, u_prime) = curves.at(x[:-1], first)[2], curves.at(x[1:], last)
        z = self.rise(big_h, h[:-1] * (x[1:] - x[:-1])) + spans * self.push(start, end)
        return z, self._either(h[:-1], h[1:]), spans * u_prime

    def along(
        self, curves: Additive, x: Float[Array, " n"], s: Forcing = None, spans: Array = 1.0
    ) -> tuple[Float[Array, " n-1"], Float[Array, " n-1"]]:
        """z and its Jacobian."""
        z, h, u_prime = self.steps(curves, x, s, spans)
        return z, self.jacobian(h, u_prime)

    def on_unit_curves(self, samples: int) -> tuple[Float[Array, "steps samples"], ...]:
        """The weights of H, of the tangents and of u at so many samples, in each z."""
        values, tangents = np.eye(samples), np.eye(samples - 1, samples)
        of_u = self.push(values[:-1], values[1:])
        return self.rise(values, 0 * tangents), self.rise(0 * values, tangents), of_u
