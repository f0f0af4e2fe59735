"""The search over moment arrays: which scheme, whether there is noise, and which minima."""

from typing import NamedTuple

import numpy as np

from .._costs.likelihood import terms_of
from .._costs.objective import scales_of
from .._data.series import Series
from .._errors import InputError
from .._model.splines import NOISE, THETA, coefficients, unflatten
from .._moments.moments import Moments
from .._solve.batches import Solution
from .basins import (
    PILOT_STRENGTH,
    TIE,
    Stage,
    descend,
    distinct,
    linear_starts,
    rate,
    smooth_basins,
    spread_of_starts,
)
from .problems import MomentProblem

NOISE_EVIDENCE = 6.0
"""The gain in log-likelihood that the noise term must bring."""


class Choices(NamedTuple):
    """What the caller has settled. None leaves a choice to the data."""

    scheme: str | None
    noise: bool | float | None  # whether to fit it, or its known standard deviation
    smoothing: np.ndarray | None  # λ for the drift and for the diffusion
    theta_start: float | None


def _search(moments: Moments, scheme: str, noise: bool | float, choices: Choices) -> Solution:
    problem, continuous = MomentProblem(moments, scheme), terms_of(moments, "continuous")
    steps = spread_of_starts(continuous)
    if choices.theta_start is not None:
        steps = np.array([choices.theta_start / moments.dt])
    size = noise if isinstance(noise, bool) else float(noise / moments.grid.span)
    weights = _first_weights(problem, choices, len(steps))
    return distinct(
        descend(problem, linear_starts(continuous, steps, size), weights, noise is True)
    )


def _first_weights(problem: MomentProblem, choices: Choices, count: int) -> np.ndarray:
    pilot = PILOT_STRENGTH / problem.count
    return np.full((count, 2), pilot if choices.smoothing is None else choices.smoothing)


def _exceeds_trapezoid_error(point: np.ndarray, problem: MomentProblem) -> bool:
    """The trapezoid rule's own error looks like noise with ν = r (D1′ dt)²/144."""
    h = problem.terms.h @ coefficients(unflatten(point))[0]
    nu = point[NOISE] ** 2 * (problem.terms.weights @ h**2)
    return bool(nu > 4 * min(np.exp(-point[THETA]), 1) * rate(point, problem.terms) ** 2 / 144)


def _require_precision(problem: MomentProblem) -> None:
    scales = scales_of(problem.terms)
    if scales.bend < 1e-13 * scales.variance or not scales.variance > 0:
        raise InputError(
            "the series is too smooth to show any noise from one sample to the next: it is "
            "deterministic or heavily oversampled. If oversampled, thin it with `stride`"
        )


def decide(moments: Moments, choices: Choices) -> tuple[str, bool, Solution]:
    """The best scheme that `choices` leave open, whether it fits noise, and its minima.

    A little noise makes continuous data look like Euler data, so Euler must beat the continuous
    scheme with noise; and since a measurement is never an Euler step, it must do so clearly.
    """
    problem, noise = MomentProblem(moments, "continuous"), choices.noise
    _require_precision(problem)
    found: dict[tuple[str, bool], Solution] = {}
    if choices.scheme != "euler" or noise:
        for option in (False, True) if noise is None else (noise,):
            found["continuous", option is True] = _search(moments, "continuous", option, choices)
    if choices.scheme != "continuous" and not noise:
        found["euler", False] = _search(moments, "euler", False, choices)
    scores = {key: -problem.count * ends.value[0] for key, ends in found.items() if len(ends.value)}
    if not scores:
        raise InputError(
            "no start gave a finite likelihood; look for spikes or steps in the series"
        )

    plain, noisy = ("continuous", False), ("continuous", True)
    best = max(scores, key=lambda key: scores[key] - (TIE if key[0] == "euler" else 0))
    if best == noisy and plain in scores:
        real = _exceeds_trapezoid_error(found[noisy].parameters[0], problem)
        best = noisy if real and scores[noisy] > scores[plain] + NOISE_EVIDENCE else plain
    return *best, found[best]


def survey(moments: Moments, choices: Choices, samples: Series | None = None) -> Stage:
    """The moment stage: `decide`, then smooth each minimum."""
    scheme, fits_noise, minima = decide(moments, choices)
    problem = MomentProblem(moments, scheme, samples)
    weights = _first_weights(problem, choices, len(minima.value))
    rounds = 2 if choices.smoothing is None else 0
    return Stage(
        problem, scheme, fits_noise, smooth_basins(problem, minima, weights, fits_noise, rounds)
    )
