"""The equation with inertia, d²X/dt² = D1 − γ dX/dt + sqrt(D2) Y: over two steps, and over one.

With h = 1/sqrt(D2), u = D1 h and K′ = γ h it reads h d²X/dt² + dK(X)/dt − u = Y. So the mean of Y
under a triangle of two steps, z, is linear in h, K and u, as it is in H and u without inertia.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, namespace
from .basis import FIRST, Basis
from .drive import Held, step_ends
from .noise import Noise
from .splines import Additive, Forcing, SplineCurves
from .steps import FirstOrder


class SecondOrder(NamedTuple):
    """By Numerov's rule. It has the methods of `FirstOrder`, with K′ beside H′ and u′."""

    euler: Bool[Array, ""] = False  # never
    held: Held = None

    def read(self, curves: SplineCurves) -> tuple[Additive, Additive]:
        return curves.additive(), curves.additive(friction=True)

    def drag(self, big_k: Float[Array, "n *k"]) -> Float[Array, "n-2 *k"]:
        """What K adds to z."""
        return (big_k[2:] - big_k[:-2]) / 2

    def push(self, start: Float[Array, "n-1 *k"], end: Float[Array, "n-1 *k"]) -> Array:
        """What u, at both ends of each step, adds to z."""
        return (start[:-1] + 5 * (end[:-1] + start[1:]) + end[1:]) / -12

    def forced(self, start: Float[Array, "n-1 *k"], end: Float[Array, "n-1 *k"]) -> Array:
        """The same of a forcing's part of u. That runs straight over a step, and not smoothly."""
        return (start[:-1] + 2 * (end[:-1] + start[1:]) + end[1:]) / -6

    def jacobian(self, h: Array, u_prime: Array, w: Array) -> Array:
        """h is read at the middle sample, and the others at the last."""
        return h + w / 2 - u_prime / 12

    def gain(self, cotangent: Array, h: Array, u_prime: Array, w: Array) -> Array:
        return (h + u_prime * (cotangent / 4 + 1 / 6)) ** 2 + cotangent * w**2 / 4

    def steps(
        self, curves: tuple[Additive, Additive], x: Float[Array, " n"], s: Forcing = None
    ) -> tuple[Float[Array, " n-2"], ...]:
        (_, h, u, u_prime), (big_k, w, *_) = curves[0].at(x, s), curves[1].at(x)
        free = u if s is None else curves[0].at(x)[2]
        z = h[1:-1] * (x[2:] - 2 * x[1:-1] + x[:-2]) + self.drag(big_k)
        z += self.push(free[:-1], free[1:])
        if s is not None:
            first, last = step_ends(s[:-1], s[1:], self.held)
            start, end = curves[0].at(x[:-1], first)[2], curves[0].at(x[1:], last)[2]
            z += self.forced(start - free[:-1], end - free[1:])
        return z, h[1:-1], u_prime[2:], w[2:]

    def along(
        self, curves: tuple[Additive, Additive], x: Float[Array, " n"], s: Forcing = None
    ) -> tuple[Float[Array, " n-2"], Float[Array, " n-2"]]:
        z, *derivatives = self.steps(curves, x, s)
        return z, self.jacobian(*derivatives)


class Swing(NamedTuple):
    """The linear oscillator that is most like an equation, and how fast its record moves."""

    stiffness: Scalar
    friction: Scalar
    h: Scalar
    square_speed: Scalar

    def start(self, noise: Noise) -> tuple[Float[Array, " 1+d"], Float[Array, "1+d 1+d"]]:
        """The velocity and S, where X alone is known: their mean for each unit of u, and their
        covariance. The velocity is left all but open; S follows both as in a stationary state.
        """
        xp, (stiffness, friction, h, square) = namespace(self, noise), self
        turning = xp.sqrt(xp.abs(stiffness - friction**2 / 4) + stiffness / 100)
        response = noise.with_response(root := friction / 2 + 1j * turning)
        with_x, with_v = -response.imag / turning, (root * response).imag / turning
        linear = (noise.readout() @ with_v + noise.white() / 2) / friction
        of_v = ((square * h**2) ** 4 + (linear / 2) ** 4) ** 0.25
        of_x = of_v + xp.abs(noise.readout() @ with_x)  # times the stiffness, by the virial theorem
        explained = xp.outer(with_v, with_v) / of_v + xp.outer(with_x, with_x) * stiffness / of_x
        left = noise.stationary() - explained / xp.maximum(2.02 * xp.trace(explained), 1)
        along = xp.concatenate([xp.ones(1), with_v * h / of_v])
        spread = xp.pad(left, (1, 0)) + xp.outer(along, along) * 100 * of_v / h**2
        return xp.pad(-with_x / of_x, (1, 0)), spread


def equation_on(basis: Basis, euler: Bool[Array, ""] = False) -> FirstOrder | SecondOrder:
    return (FirstOrder if basis.order == FIRST else SecondOrder)(euler, basis.held)


def has_inertia(curves: Any) -> bool:
    """Of the curves of any method."""
    return isinstance(curves, SplineCurves) and curves.has_inertia


def tilt_variance(noise: Noise, step: Scalar) -> Scalar:
    """Of what the law's tilt leaves of ∫ (s − ½) Y ds, with s from 0 to 1 over a `step`.

    It is exact for a θ far below the step, and for one far above.
    """
    return noise.spectrum(60**0.5 / step) / (12 * step)


def nystroem(
    at: Callable[[Array, int], Callable[[Array], Array]], x: Array, v: Array, step: Scalar
) -> tuple[Array, Array]:
    """X and its velocity one `step` on, by the Runge-Kutta-Nyström rule of fourth order.

    `at(x, k)` gives the acceleration at x after k half steps, as a function of the velocity.
    """
    a = at(x, 0)(v) * step
    halfway = at(x + step * (v / 2 + a / 8), 1)
    b = halfway(v + a / 2) * step
    c = halfway(v + b / 2) * step
    d = at(x + step * (v + c / 2), 2)(v + c) * step
    return x + step * (v + (a + b + c) / 6), v + (a + 2 * (b + c) + d) / 6
