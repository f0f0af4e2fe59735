"""The search over moment arrays: which scheme, whether there is noise, and which minima."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.trees import filled, pick
from .._costs.occupancy import Occupancy
from .._model.equation import SCHEMES
from .._model.parts import Parts
from .._model.sensor import Sensor, Setup
from .._moments.moments import Moments
from .._series.chunks import Samples
from .._solve.batches import Solution
from .basins import Basin, basins_at, distinct, smoothed
from .comparison import BEYOND_DOUBT, are_euler_steps, beats, exceeds_scheme_error
from .moment_problem import MomentProblem

STARTS = 8
PILOT_STRENGTH = 2.0
"""λ times the number of samples while minima are sought: just enough to hold empty cells."""
FIRST_NOISE_SHARE = 0.3
"""Where a search for measurement noise begins; at zero the cost has no slope in it."""
HELD_TOLERANCE = 1e-4
"""The curves only have to come near before θ is freed."""


class Choices(NamedTuple):
    """What the caller has settled. None leaves a choice to the data."""

    scheme: str | None = None
    noise: bool | float | None = None  # whether to fit it, or its known standard deviation
    smoothing: Float[Array, " W"] | None = None  # λ for the drift, the diffusion and each response
    theta_start: float | None = None
    kalman: bool | None = None
    seed: int = 0
    hidden: tuple[str, ...] | None = None  # the kinds of the noise's parts
    setup: Setup = Setup()
    shocks: str | None = None

    @property
    def needs_spectra(self) -> bool:
        return self.hidden not in (None, ("ou",)) or self.setup != Setup()


def starting_steps(occupancy: Occupancy) -> Float[Array, " starts"]:
    """θ/dt from half a step to the mirror image of one step, which is well above L."""
    least = 16.0 if occupancy.basis.is_plain else 100.0  # a rotation or a forcing adds to the speed
    return np.geomspace(0.5, max(occupancy.taylor_squared(), least), STARTS)


def descend(
    problem: MomentProblem,
    starts: Parts,
    weights: Float[Array, "M W"],
    noise: Bool[Array, "*M"],
    **options: Any,
) -> Solution:
    """Fit the curves with θ held, then free θ. So each start ends in the basin that it began in."""
    marks = starts.free(False, noise)._replace(noise=filled(starts.noise, False))
    held = problem.solve(starts, weights, marks, tolerance=HELD_TOLERANCE, rounds=1)
    ended = problem.solve(held.parameters, weights, starts.free(True, noise), **options)
    return ended._replace(evaluations=ended.evaluations + held.evaluations)


def _minima(problem: MomentProblem, noise: bool | float, choices: Choices) -> list[Basin]:
    occupancy, moments = problem.occupancy, problem.moments
    steps = starting_steps(occupancy)
    if choices.theta_start is not None:
        steps = np.array([choices.theta_start / moments.dt])
    starts = occupancy.linear_start(steps, FIRST_NOISE_SHARE * bool(noise))
    if not isinstance(noise, bool):
        starts = starts._replace(sensor=Sensor(np.full(len(steps), noise / moments.grid.span)))
    pilot = PILOT_STRENGTH / problem.count if choices.smoothing is None else choices.smoothing
    weights = np.full((len(steps), occupancy.penalties), pilot)
    ends = descend(problem, starts, weights, noise is True)
    kept = distinct(ends)
    return basins_at(problem, pick(ends, kept), weights[kept], noise is True) if kept else []


def _continuous_minima(problem: MomentProblem, choices: Choices) -> tuple[list[Basin], list[Basin]]:
    """With the noise that is given or that the data call for; and with noise, if that was tried."""
    if choices.noise is not None:
        return _minima(problem, choices.noise, choices), []
    quiet, noisy = (_minima(problem, noise, choices) for noise in (False, True))
    if not quiet or not noisy:
        return quiet or noisy, noisy
    is_noisy = exceeds_scheme_error(noisy[0]) and beats(noisy[0], quiet[0], BEYOND_DOUBT)
    return noisy if is_noisy else quiet, noisy


def no_finite_start() -> InputError:
    return InputError("no start gave a finite likelihood; look for spikes or steps in the series")


def require_noise(occupancy: Occupancy) -> None:
    variance = occupancy.variance()
    if occupancy.bend < 1e-13 * variance or not variance > 0:  # the sums cancel to rounding errors
        raise InputError(
            "the series is too smooth to show any noise from one sample to the next: it is "
            "deterministic or heavily oversampled. If oversampled, thin it with `stride`"
        )


def pilot_minima(moments: Moments, choices: Choices, samples: Samples | None = None) -> list[Basin]:
    """The minima, barely smoothed, under the best scheme and noise that `choices` leave open.

    The moments have no noise term for Euler steps, so with noise they are always continuous.
    """
    continuous, euler = (MomentProblem(moments, scheme, samples) for scheme in SCHEMES)
    require_noise(continuous.occupancy)
    if choices.scheme == "euler" and not choices.noise:
        found = _minima(euler, False, choices)
    else:
        found, noisy = _continuous_minima(continuous, choices)
        if found and choices.scheme is None and not choices.noise:
            steps = _minima(euler, False, choices)
            # A little noise makes continuous data look like Euler steps, whatever the caller says.
            rivals = noisy or _minima(continuous, True, choices)
            best = max(found + rivals, key=lambda basin: basin.evidence)
            if are_euler_steps(steps, best, samples):
                found = steps
    if not found:
        raise no_finite_start()
    return found


def search(moments: Moments, choices: Choices, samples: Samples | None = None) -> list[Basin]:
    """The minima of the moments' likelihood, each with its own smoothing, likeliest first."""
    return smoothed(pilot_minima(moments, choices, samples), 2 if choices.smoothing is None else 0)
