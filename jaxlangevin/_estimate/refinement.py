"""The Kalman stage: maximum likelihood on the raw samples, started from the moment fit.

It costs some twenty times as much, so it runs only when it matters: when the moment fit's
estimated bias is a fair share of its standard error, or when gaps cost it half of the samples.
"""

from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.trees import filled, layout_of, pick, stack, unstack
from .._costs.kalman import COARSE_RATE, LOST_RATE, MOST_FILTER_STEPS, Stepping, stepping_for
from .._model.mixture import compact
from .._model.parts import Parts
from .._model.sensor import Blur, Sensor
from .._model.splines import Splines
from .._moments.compute import moments_on
from .._moments.moments import Moments
from .._series.chunks import Samples
from .._series.lanes import LEAD
from .._series.views import in_one_array, thinned
from .._solve.lbfgs import Status
from .basins import Basin, basins_at, smoothed
from .comparison import (
    BEYOND_DOUBT,
    FAR_LIKELIER,
    are_euler_steps,
    beats,
    could_be_euler,
    exceeds_scheme_error,
    trapezoid_bias,
    trusted,
)
from .heavy_problem import HeavyProblem
from .kalman_problem import KalmanProblem, lanes_within
from .search import Choices, search
from .spectral_problem import SpectralProblem

FAIR_SHARE = 0.5
"""A bias of this many standard errors adds an eighth to the RMS error."""
DROWNED = 2 / 3
"""The `noise_share` above which the moments can lose a basin, or prefer the wrong one."""


Start = tuple[Parts, Float[Array, "2"]]
"""A point, and the penalty weights that go with it."""


def noise_bias(basin: Basin) -> float:
    """The relative error of a moment fit, which reads the curves at the noisy samples.

    On the paper's systems it is at most a third of the noise's variance over the signal's.
    """
    return basin.noise_share / max(1 - basin.noise_share, 1e-3) / 3


def moment_bias(basin: Basin) -> float:
    """How far measurement noise and coarse steps colour the residuals even under the right noise.

    That is about the bias in θ for the steps, and a thirtieth of it for the noise.
    """
    return trapezoid_bias(basin.rate) + noise_bias(basin) / 30


def _memory(basin: Basin) -> float:
    """The longest θ of the noise, in steps."""
    return max(term.theta for term in basin.parts.noise.terms())


def lead_for(basin: Basin) -> int:
    """The samples that a lane must run through before it knows this noise."""
    return LEAD * 2 ** int(np.clip(np.log2(_memory(basin) / LEAD + 1e-3), 0, 3))


def break_bias(basin: Basin) -> float:
    """The relative error that gaps and the ends of tracks may leave in a fit to spectral moments.

    It goes with the share of the samples that are interpolated, and with that within a memory of
    an edge. The factors are measured, on the systems of the benchmark.
    """
    problem = basin.problem.source if isinstance(basin.problem, HeavyProblem) else basin.problem
    if not isinstance(problem, SpectralProblem):
        return 0.0
    memory = max(_memory(basin), 1 / problem.occupancy.recovery(basin.parts.splines))
    return float(2 * problem.unsound + (1 / problem.run - 1 / problem.count) * memory / 2)


def is_broken(basin: Basin) -> bool:
    """Whether that error is more than the filters' own."""
    return break_bias(basin) > trapezoid_bias(COARSE_RATE)


def _standard_error(basin: Basin) -> float:
    """The smaller relative error of θ and of the drift, since the bias falls on both."""
    parts, occupancy = basin.parts, basin.problem.occupancy
    still = filled(parts, 0.0)
    rows = layout_of(parts).flatten(still._replace(splines=Splines(0.0, occupancy.u)))
    of_drift = occupancy.weights @ ((rows @ basin.covariance) * rows).sum(axis=1)
    size = occupancy.weights @ (occupancy.u @ parts.splines.velocity) ** 2
    of_theta = parts.theta_axis() @ basin.covariance @ parts.theta_axis()
    return float(np.sqrt(min(of_theta or np.inf, of_drift / max(size, 1e-300))))


def is_biased(basin: Basin) -> bool:
    """Whether a moment fit has a bias that matters, and that a filter would remove.

    Less than the trapezoid rule leaves at short steps never counts: the filters err by as much,
    and a long, clean record would always pay for the stage.
    """
    bias = noise_bias(basin) + break_bias(basin)
    # Substeps cannot help where the noise's memory is far below the samples' own step.
    if basin.problem.scheme == "continuous" and basin.steps > 0.5:
        bias += trapezoid_bias(basin.rate)
    return bias > max(FAIR_SHARE * _standard_error(basin), trapezoid_bias(COARSE_RATE))


def _loses_samples(best: Basin, moments: Moments, samples: Samples) -> bool:
    """Whether the moments hold under half of what the filter would score within the same knots."""
    if 2 * best.problem.count >= samples.samples:
        return False
    return bool(2 * best.problem.count < lanes_within(moments.grid, samples, False)[0].scored.sum())


def refining_matters(best: Basin, moments: Moments, samples: Samples) -> bool:
    """Whether to refine the moment fit `best`, which must be sound enough to start from."""
    within_reach = best.problem.scheme == "euler" or best.rate <= MOST_FILTER_STEPS * COARSE_RATE
    return (
        best.converged
        and within_reach
        and (is_biased(best) or _loses_samples(best, moments, samples))
    )


def _stride_above_noise(values: Float[Array, " n"]) -> int:
    """The thinning at which the signal outgrows the noise within half a window of the moments."""

    def bend(lag: int) -> float:
        squares = (values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag]) ** 2
        known = squares[~np.isnan(squares)]
        # Fewer than some hundred separate terms give no mean to go by.
        return float(known.mean()) if len(known) > 300 * lag else np.inf

    # The signal has outgrown the noise once it doubles the bend. Beyond 64, too little is left.
    stride, floor = 1, bend(1)
    while stride < 64 and bend(4 * stride) < 2 * floor and np.isfinite(bend(16 * stride)):
        stride *= 2
    return stride


def _starts(
    found: list[Basin], moments: Moments, samples: Samples, choices: Choices
) -> list[Start]:
    """The trusted minima and their weights; from a thinned series, if noise drowns a window."""
    basins = trusted(found)
    starts = [(basin.parts, basin.weights) for basin in basins]
    if basins[0].noise_share < DROWNED:
        return starts
    stride, rate = _stride_above_noise(in_one_array(samples, 2)), basins[0].problem.occupancy.rate
    coarse = moments_on(moments.grid, thinned(samples, stride)) if stride > 1 else None
    if coarse is not None and coarse.count >= 1000:  # ten times what any fit needs
        thin = search(coarse, choices._replace(scheme="continuous", noise=choices.noise or True))
        per_sample = stride if choices.smoothing is None else 1
        starts = [
            (basin.parts.retimed(stride, 1 / stride, 1 / stride), basin.weights / per_sample)
            for basin in trusted(thin, LOST_RATE * stride)
        ]
    if len(starts) == 1 and choices.theta_start is None:
        # Noise can hide the mirror basin from the moments, and it may be the true one.
        parts, weights = starts[0]
        steps = np.exp(parts.log_theta)
        factor = 1 / (steps * rate(parts.splines))
        # Two time scales within a factor of three leave one basin.
        if steps > 1 / LOST_RATE and abs(np.log(factor)) > np.log(3):
            starts.append((parts.retimed(factor, factor, np.sqrt(factor)), weights))
    return starts


def _is_valid(problem: KalmanProblem, parts: Parts, status: int) -> bool:
    """Whether a Kalman stage has ended where its filter holds."""
    rate = problem.occupancy.rate(parts.splines) / problem.stepping.substeps
    return status == Status.CONVERGED and (problem.scheme == "euler" or rate < LOST_RATE)


def _climb(problem: KalmanProblem, starts: Iterable[Start], noise: bool) -> list[Basin]:
    """The maxima at which the filter is valid; none if the highest is not among them."""
    points, weights = stack(starts)
    ends = problem.solve(points, weights, points.free(True, noise))
    kept = np.array([_is_valid(problem, end.parameters, end.status) for end in unstack(ends)])
    if not kept[np.argmin(ends.value)]:
        return []
    return basins_at(problem, pick(ends, kept), weights[kept], noise)


def _climb_and_choose_noise(
    problem: KalmanProblem, starts: list[Start], was_noisy: bool
) -> list[Basin]:
    """Decide on the noise anew: on coarse samples the moments confuse it with their own error."""

    def with_share(share: float, starts: Iterable[Start]) -> list[Start]:
        sensor = problem.occupancy.sensor_with(share)
        return [(parts._replace(sensor=sensor), weights) for parts, weights in starts]

    # At zero the cost has no slope in the noise.
    noisy = _climb(problem, starts if was_noisy else with_share(0.01, starts), True)
    is_real = bool(noisy) and exceeds_scheme_error(noisy[0], problem.stepping.substeps)
    if was_noisy and (is_real or not noisy):
        return noisy
    quiet = _climb(problem, with_share(0.0, [(b.parts, b.weights) for b in noisy] or starts), False)
    return noisy if is_real and (not quiet or beats(noisy[0], quiet[0], BEYOND_DOUBT)) else quiet


def _as_euler_steps(basin: Basin) -> Parts:
    """A start for them. To the continuous model they look like a measurement noise of r/18."""
    sensor, splines = basin.parts.sensor, basin.parts.splines
    nu = sensor.variance() * basin.problem.occupancy.square_slope(splines)
    left = max(1 - 1 / (18 * basin.steps * nu), 0.1) if basin.fits_noise else 1
    return basin.parts._replace(sensor=Sensor(sensor.sd * left**0.5))


def _finished(problem: KalmanProblem, basins: list[Basin], choices: Choices) -> list[Basin]:
    basins = smoothed(basins, int(choices.smoothing is None)) if basins else []
    valid = [basin for basin in basins if _is_valid(problem, basin.parts, basin.status)]
    return valid if valid[:1] == basins[:1] else []


def refine(
    found: list[Basin],
    moments: Moments,
    samples: Samples,
    choices: Choices,
    tick: Callable[[], object],
) -> list[Basin]:
    """Follow each trusted minimum to the maximum of the likelihood of `samples`.

    Nothing is returned if the likeliest does not settle where the filter is valid. That happens on
    data far from the model, where extreme curves can mimic heavy tails.
    """
    first, scheme = trusted(found)[0], choices.scheme or found[0].problem.scheme
    starts = _starts(found, moments, samples, choices)
    fastest = max(first.problem.occupancy.rate(parts.splines) for parts, _ in starts)
    stepping = stepping_for(fastest, first.noise_share, scheme == "euler")
    data = lanes_within(moments.grid, samples, stepping.guided)
    problem = KalmanProblem(*data, scheme, stepping, choices.seed, tick)
    if choices.smoothing is None:
        starts = [
            (parts, weights * first.problem.count / problem.count) for parts, weights in starts
        ]

    if stepping.guided and choices.noise is None:
        basins = _climb_and_choose_noise(problem, starts, first.fits_noise)
    else:
        basins = _climb(problem, starts, first.fits_noise)
    # The moments have no noise term for Euler steps, so with noise the filter has to compare.
    is_open = choices.scheme is None and not stepping.guided
    if basins and is_open and basins[0].noise_share and could_be_euler(basins[0], samples):
        euler = KalmanProblem(*data, "euler", Stepping(), choices.seed, tick)
        euler.bar = basins[0].value
        tried = _climb(euler, [(_as_euler_steps(basins[0]), basins[0].weights)], first.fits_noise)
        euler.bar = np.inf
        if are_euler_steps(tried, basins[0], samples):
            starts = [(b.parts, b.weights) for b in tried + basins[1:]]
            problem, basins = euler, _climb(euler, starts, first.fits_noise)
    return _finished(problem, basins, choices)


def followed(found: list[Basin]) -> list[Basin]:
    """The minima that the Kalman stage is given. With a wider noise a pass costs far more, so
    there they must also lie within a hundredth of FAR_LIKELIER.
    """
    given, problem = trusted(found), found[0].problem
    if not isinstance(problem, SpectralProblem):
        return given
    return [b for b in given if b.evidence > given[0].evidence - FAR_LIKELIER / 100 * problem.count]


def for_kalman(parts: Parts) -> Parts:
    """Without absent parts, which would each cost states, and without the sensor's filter."""
    return parts._replace(noise=compact(parts.noise), sensor=Sensor(parts.sensor.sd))


def refine_composed(
    found: list[Basin], blur: Blur, samples: Samples, choices: Choices, tick: Callable[[], object]
) -> list[Basin]:
    """`refine` for minima of the spectral moments. Their form stays, and so does the `blur`."""
    first, near, basis = found[0], followed(found), found[0].problem.occupancy.basis
    stepping = stepping_for(max(b.rate for b in near), first.noise_share, False)
    data = lanes_within(basis, samples, stepping.guided, blur, lead_for(first))
    if data[0].scored.sum() < first.problem.count / 100:
        return []
    problem = KalmanProblem(*data, "continuous", stepping, choices.seed, tick)
    scale = first.problem.count / problem.count if choices.smoothing is None else 1
    starts = [(for_kalman(basin.parts), basin.weights * scale) for basin in near]
    return _finished(problem, _climb(problem, starts, first.fits_noise), choices)
