"""One step of each integration scheme, on NumPy or JAX values."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import AnyArray, namespace
from .hidden import hidden_step

Function = Callable[[AnyArray], AnyArray]
State = tuple[AnyArray, AnyArray]


class Scheme(NamedTuple):
    """A step, the number of standard normals that it takes, and its constants for (dt, θ)."""

    step: Callable[[Function, Function, Any, State, AnyArray], State]
    normals: int
    constants: Callable[[float, float], Any]


def _amplitude(diffusion: Function, x: AnyArray) -> AnyArray:
    return namespace(x).sqrt(diffusion(x))


def _white(drift: Function, diffusion: Function, k: Any, state: State, n: AnyArray) -> State:
    """X ← X + D1 τ + sqrt(D2 τ) N."""
    (dt, root), (x, y) = k, state
    return x + drift(x) * dt + _amplitude(diffusion, x) * root * n[0], y


def _euler(drift: Function, diffusion: Function, k: Any, state: State, n: AnyArray) -> State:
    """X ← X + (D1 + sqrt(D2) Y) τ and Y ← Y − Y τ/θ + sqrt(τ/θ) N."""
    (dt, r, root), (x, y) = k, state
    return x + (drift(x) + _amplitude(diffusion, x) * y) * dt, y - y * r + root * n[0]


def _continuous(drift: Function, diffusion: Function, k: Any, state: State, n: AnyArray) -> State:
    """Draw Y's end and its mean over the step exactly, then move X by fourth-order Runge-Kutta.

    Within the step Y is the straight line with that mean and the expected first moment.
    """
    (dt, law, end_sd, shared, rest), (x, y) = k, state
    end = law.decay * y + end_sd * n[0]
    mean = law.mean_gain * y + shared * n[0] + rest * n[1]
    half_rise = 6 * law.tilt * (end - y)

    def move(x: AnyArray, y: AnyArray) -> AnyArray:
        return (drift(x) + _amplitude(diffusion, x) * y) * dt

    a = move(x, mean - half_rise)
    b = move(x + a / 2, mean)
    c = move(x + b / 2, mean)
    d = move(x + c, mean + half_rise)
    return x + (a + 2 * (b + c) + d) / 6, end


def _continuous_constants(dt: float, theta: float) -> Any:
    law = hidden_step(dt / theta)
    end_sd = law.end_variance**0.5
    shared = law.covariance / end_sd
    return dt, law, end_sd, shared, (law.mean_variance - shared**2) ** 0.5


WHITE = Scheme(_white, 1, lambda dt, theta: (dt, dt**0.5))
EULER = Scheme(_euler, 1, lambda dt, theta: (dt, dt / theta, (dt / theta) ** 0.5))
CONTINUOUS = Scheme(_continuous, 2, _continuous_constants)
