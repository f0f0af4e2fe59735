"""The default estimator: moments, the search over them, and the Kalman stage where it matters."""

from typing import Any

import numpy as np

from .._data.series import Series
from .._data.stream import excerpt
from .._errors import InputError, interval, one_of, positive
from .._model.equation import SCHEMES
from .._model.splines import NOISE, THETA
from .._moments.compute import EXCERPT, choose_grid, moments_on, require_variation
from .._moments.moments import WINDOW, Moments
from .._progress import progress_bar
from .._result.fit import Fit
from .._result.source import describe_moments
from .._solve.lbfgs import Status
from .assess import assess
from .basins import COARSE_RATE, Stage, choose, rate, trusted
from .refine import refine
from .survey import Choices, survey

OPTIONS = {"noise": None, "smoothing": None, "theta_start": None, "kalman": None}
FEWEST_WINDOWS = 100
HOPELESS_RATE = 4.0


def read_choices(options: dict[str, Any]) -> Choices:
    one_of("scheme", options["scheme"], ("auto", *SCHEMES))
    noise, smoothing, start = options["noise"], options["smoothing"], options["theta_start"]
    if noise is not None:
        is_flag = isinstance(noise, bool | np.bool_) or (np.ndim(noise) == 0 and noise == 0)
        noise = bool(noise) if is_flag else positive("noise", noise)
    if smoothing is not None:
        pair = smoothing if np.shape(smoothing) == (2,) else (smoothing, smoothing)
        smoothing = np.array([0.0 if np.all(s == 0) else positive("smoothing", s) for s in pair])
    scheme = None if options["scheme"] == "auto" else options["scheme"]
    return Choices(
        scheme, noise, smoothing, None if start is None else positive("theta_start", start)
    )


def require_length(series: Series) -> None:
    if series.samples < FEWEST_WINDOWS + WINDOW - 1:
        raise InputError(
            f"the series is too short: it has {series.samples:,} valid sample(s), "
            f"and a fit needs at least {FEWEST_WINDOWS + WINDOW - 1}"
        )


def require_windows(moments: Moments) -> None:
    if moments.count < FEWEST_WINDOWS:
        raise InputError(
            f"the series is too short between its gaps, or outside the bounds: a fit needs "
            f"{FEWEST_WINDOWS} stretches of {WINDOW} consecutive samples from "
            f"{moments.knots[0]:.6g} to {moments.knots[-1]:.6g}, and there are {int(moments.count)}"
        )


def _occupied(series: Series, bounds: Any) -> tuple[float, float] | None:
    """`bounds` less any part beyond the data, where cells would be wasted."""
    if bounds is None:
        return None
    (low, high), margin = interval("bounds", bounds), 1e-3 * (series.high - series.low)
    narrowed = max(low, series.low - margin), min(high, series.high + margin)
    return narrowed if narrowed[0] < narrowed[1] else (low, high)


def _kalman_helps(found: Stage, moments: Moments, options: dict[str, Any]) -> bool:
    """Whether noise, long steps or many gaps limit a moment fit that is sound enough to refine."""
    best = choose(trusted(found))
    relaxation = rate(best.point, found.problem.terms) if found.scheme == "continuous" else 0.0
    if best.status != Status.CONVERGED or relaxation > HOPELESS_RATE:
        return False
    # A finer step cannot help where the noise's memory is far below the samples' own.
    coarse = relaxation > COARSE_RATE and best.point[THETA] > np.log(0.5)
    wasteful = moments.count < 0.4 * moments.samples and options["bounds"] is None
    return bool(best.point[NOISE] or coarse or wasteful)


def fit_likelihood(data: Series | Moments, options: dict[str, Any], progress: bool | None) -> Fit:
    choices, kalman = read_choices(options), options["kalman"]
    one_of("kalman", kalman, (None, True, False))
    series = data if isinstance(data, Series) else None
    if choices.scheme == "euler" and choices.noise and (series is None or kalman is False):
        raise InputError(
            "Euler steps with measurement noise need the Kalman stage, and the samples"
        )
    if isinstance(data, Series):
        require_length(data)
        require_variation(data)
        samples = excerpt(data, EXCERPT)
        moments = moments_on(
            choose_grid(samples, options["bins"], _occupied(data, options["bounds"])),
            data,
            progress,
        )
    elif kalman:
        raise InputError("the Kalman stage needs the samples; pass the series, not its moments")
    else:
        samples, moments = None, data
    require_windows(moments)

    found, source = survey(moments, choices, samples), describe_moments(moments, series)
    if kalman is None:
        kalman = _kalman_helps(found, moments, options)
    if samples is None or not kalman:
        return assess(found, found, "skipped", moments, samples, source, options)
    with progress_bar("Kalman stage", progress, unit="passes") as bar:
        refined = refine(found, moments, samples, choices, options["seed"], bar.update)
        outcome = "used" if refined else "failed"
        return assess(found, refined or found, outcome, moments, samples, source, options)
