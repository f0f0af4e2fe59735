"""A fit under heavy shocks, made to keep the record's distribution and the size of its changes.

Under normal shocks the likelihood keeps both by itself. Under heavy ones it listens mostly to the
quiet stretches, and to the median step. If the system relaxes faster when it is agitated, or its
shocks are skewed, that fit forecasts well but lets a simulation stray. So the drift, the level
of D2 and the noise are then moved by as little, in likelihood, as brings a simulation back.
"""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import Array
from .._base.trees import filled, layout_of
from .._likelihoods.periodogram import periodogram_of
from .._model.basis import locate, powers
from .._model.constraint import Constraint
from .._model.equation import functions_of
from .._model.kicks import Bursts
from .._model.mixture import compact
from .._model.params import Params
from .._model.sensor import Blur, Sensor
from .._model.shocks import HeavyShocks
from .._model.simulation import DivergenceError, Simulator
from .._model.splines import Splines
from .._search.candidates import Candidate
from .._series.chunks import Samples
from .._series.lanes import split_rows
from .._series.views import in_one_array
from .._solve.smoothing import positive_definite
from .._tuning import CALIBRATION_TRIES, MISMATCH, PATH_STEPS, PATHS, VARIANCE_MISMATCH
from .._uncertainty.profiles import moved_by, reordered
from .conclusion import Calibration, Estimate

QUANTILES = np.r_[0.005, 0.02, np.linspace(0.0625, 0.9375, 15), 0.98, 0.995]
"""Of the record, at which the two distributions are compared."""
AS_SHARE = MISMATCH / np.log(VARIANCE_MISMATCH)


class _Trial(NamedTuple):
    """A move is along the level of D2 and the noise's P − 1 parameters, then the drift's K."""

    move: Float[Array, " P+K"]
    mismatch: Float[Array, " M"]
    x: Float[Array, " n"]  # some of the simulated values
    features: Float[Array, "quantiles+1 n"]  # whether each is below; its square over the variance

    @property
    def worst(self) -> float:
        return float(np.abs(self.mismatch).max())


def _directions(params: Params) -> Float[Array, "P+K N"]:
    layout, still = layout_of(params), filled(params, False)
    free = still._replace(noise=params.noise.free_mask(), splines=Splines(False, True))
    return np.vstack([params.level_axis(), np.eye(layout.size)[layout.flatten(free)]])


def _movable(
    params: Params, directions: Float[Array, "P+K N"], constraint: Constraint | None
) -> Bool[Array, " P+K"]:
    """What a formula sets stays as it was fitted, and so does a θ that is held."""
    if constraint is None:
        return np.ones(len(directions), bool)
    free = layout_of(params).flatten(constraint.untied(filled(params, True)))
    return ~directions[:, ~free].any(axis=1)


def _increments(samples: Samples, lag: int) -> Float[Array, " n"]:
    """Between the samples that lie `lag` steps apart, to within a tenth of one."""
    x, beside = split_rows(samples, in_one_array(samples, lag, rows=True))
    spans = np.ones(len(x) - 1) if beside.times is None else np.diff(beside.times)
    times = np.r_[0, np.cumsum(np.nan_to_num(spans, nan=lag))]  # one clock for all tracks
    later = np.minimum(np.searchsorted(times, times + lag - 0.1), len(x) - 1)
    steps = (x[later] - x)[np.abs(times[later] - times - lag) < 0.1]
    return steps[~np.isnan(steps)]


def _variogram(samples: Samples) -> tuple[Int[Array, " L"], Float[Array, " L"]]:
    """The variance of increments at the lags 1, 2, 4, … that both record and paths can show."""
    longest = min(samples.samples / 30, samples.samples / samples.tracks / 4, PATH_STEPS / 8)
    found = {}
    for lag in 2 ** np.arange(int(np.log2(max(longest, 1))) + 1):
        steps = _increments(samples, int(lag))
        if len(steps) > samples.samples / 20 and steps.var():
            found[lag] = steps.var()
    return np.array(list(found), dtype=int), np.array(list(found.values()))


def _linear_variogram(params: Params, rate: float, lags: Float[Array, " L"]) -> Float[Array, " L"]:
    """Its logarithm, roughly and up to a constant, for a linear drift of this `rate`."""
    omega = np.geomspace(1e-8, 100, 400)
    power = omega * params.noise.spectrum(omega) / (rate**2 + omega**2)
    return (
        np.log((1 / (1 + 4 / np.outer(lags, omega) ** 2)) @ power) - 2 * params.splines.log_h.mean()
    )


def _in_transit(samples: Samples) -> float:
    """By what share of the probability the early halves of tracks differ from the late ones."""
    if samples.tracks == 1:
        return 0.0
    by_track = groupby(samples._chunks(), lambda chunk: chunk.track)
    tracks = (np.concatenate([chunk.values for chunk in chunks]) for _, chunks in by_track)
    halves = zip(*(np.array_split(x[~np.isnan(x)], 2) for x in tracks), strict=True)
    early, late = map(np.concatenate, halves)
    return float(
        np.abs((late <= np.quantile(early, QUANTILES)[:, None]).mean(axis=1) - QUANTILES).max()
    )


class _Comparer:
    """Holds simulations of `start`, moved this way or that, against the `samples`."""

    def __init__(self, candidate: Candidate, start: Params, samples: Samples, blur: Blur) -> None:
        self.candidate = candidate
        self.start = start
        self.blur = blur
        self.directions = _directions(start)
        self.basis, values = candidate.likelihood.quadrature.basis, in_one_array(samples)
        self.values, (self.lags, self.variogram) = values[~np.isnan(values)], _variogram(samples)
        self.firsts = np.quantile(self.values, (np.arange(PATHS) + 0.5) / PATHS)
        self.levels = np.quantile(self.values, QUANTILES)

    def moved(self, move: Float[Array, " P+K"]) -> Params:
        layout = layout_of(self.start)
        return layout.unflatten(layout.flatten(self.start) + move @ self.directions)

    def _paths(self, params: Params) -> Float[Array, "paths steps"]:
        """With the same random numbers every time, so that trials differ by their models alone."""
        assert isinstance(params.shocks, HeavyShocks)
        noise, rng = compact(params.noise), np.random.default_rng(0)
        is_euler = self.candidate.likelihood.scheme == "euler"
        hidden = rng.normal(0, 0.5**0.5, (len(noise.readout()), PATHS))
        state = (self.firsts, *hidden)
        functions = functions_of(params.splines.curves(self.basis, 1.0))
        simulator = Simulator(functions, noise, is_euler, state, Bursts(params.shocks, 1.0))
        substeps = 1 if is_euler else int(np.clip(np.ceil(self.candidate.rate / 0.2), 1, 16))
        return simulator.run(state, PATH_STEPS, 1.0, substeps, rng, hidden=False)[0].T

    def _log_density_derivatives(
        self, splines: Splines, x: Float[Array, " n"]
    ) -> Float[Array, "1+K n"]:
        """Of the density exp(∫ u dH / T) that simulated `x` show: in log T, and in the drift."""
        grid, curves = np.quantile(x, np.linspace(0, 1, 1024)), splines.curves(self.basis, 1.0)
        big_h, h, *_ = curves.additive().at(grid)
        cell, place = locate(self.basis.knots, np.clip(grid, *self.basis.knots[[0, -1]]))
        bumps = np.einsum("np,npk->kn", powers(place), self.basis.cubics[cell])
        u = curves.drift(grid) * h
        rises = np.cumsum(
            np.vstack([-u, bumps * np.exp(splines.log_h.mean())]) * np.gradient(big_h), 1
        )
        nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, x)
        return rises[:, nearest] / abs(np.cov(u, big_h)[0, 1])

    def response(self, trial: _Trial) -> Float[Array, "M P+K"]:
        """Of the mismatch to the move, roughly.

        That density says how the values answer, and a linear model how the lags follow them.
        """
        move, _, x, features = trial
        params, lags = self.moved(move), np.r_[self.lags, np.inf]
        rate = float(self.candidate.likelihood.quadrature.recovery(params.splines))
        here, nudges = _linear_variogram(params, rate, lags), 1e-3 * np.eye(len(move))
        nudged = map(self.moved, move + nudges[: -len(params.splines.velocity)])
        of_noise = 1e3 * np.array([_linear_variogram(p, rate, lags) - here for p in nudged]).T
        of_rate = 1e3 * (here - _linear_variogram(params, rate * 1.001, lags))
        centred = features - features.mean(axis=1, keepdims=True)
        derivatives = centred @ self._log_density_derivatives(params.splines, x).T / len(x)
        of_values = np.c_[
            np.outer(derivatives[:-1, 0], of_noise[-1]), of_rate[-1] * derivatives[:-1, 1:]
        ]
        return np.r_[
            of_values, AS_SHARE * np.c_[of_noise, np.outer(of_rate, derivatives[-1, 1:])][:-1]
        ]

    def trial(self, move: Float[Array, " P+K"]) -> _Trial | None:
        """None if the paths diverge."""
        try:
            paths = self._paths(params := self.moved(move))
        except DivergenceError:
            return None
        noisy = Sensor(params.sensor.sd * self.basis.span).record(paths, np.random.default_rng(1))
        seen = self.blur.applied(noisy)
        variogram = [np.var(seen[:, lag::3] - seen[:, :-lag:3]) for lag in self.lags]
        x, seen = paths[:, ::8].ravel(), seen[:, ::8].ravel()
        below = seen <= self.levels[:, None]
        of_lags = AS_SHARE * np.log(variogram / self.variogram)
        mismatch = np.r_[below.mean(axis=1) - QUANTILES, of_lags]
        features = np.vstack([below, (seen - seen.mean()) ** 2 / seen.var()])
        return _Trial(move, mismatch, x, features)


def _calibration_of(
    candidate: Candidate, start: Params, samples: Samples, blur: Blur, constraint: Constraint | None
) -> Calibration | None:
    """From `start`, which is near the `candidate`'s minimum. None if nothing is to be mended.

    Tracks that were set off out of balance, and bounds that cut off much, do not show the
    distribution of the long run. The theory behind the moves is that of an unforced line.
    """
    if not candidate.likelihood.quadrature.basis.is_plain:
        return None
    comparer = _Comparer(candidate, start, samples, blur)
    knots = candidate.likelihood.quadrature.basis.knots
    if np.mean((comparer.values < knots[0]) | (comparer.values > knots[-1])) > MISMATCH / 2:
        return None
    directions, stride = comparer.directions, 0.7
    best = comparer.trial(np.zeros(len(directions)))
    if best is None or best.worst < max(MISMATCH, _in_transit(samples)):
        return None
    # Where the likelihood is flat in the noise, a move by a factor of e still counts for a little.
    timid = 1e-3 * (np.arange(len(directions)) < len(directions) - len(start.splines.velocity))
    curvature = positive_definite(directions @ candidate.curvature @ directions.T)
    metric, movable = curvature + np.diag(timid), _movable(start, directions, constraint)
    if not movable.any():
        return Calibration(0 * directions[0], 0.0, best.worst)

    def cost(trial: _Trial) -> float:
        return float(trial.move @ metric @ trial.move / 2 + trial.mismatch @ trial.mismatch)

    def step_from(trial: _Trial) -> Float[Array, " P+K"]:
        weighted = 2 * (response := comparer.response(trial)).T
        step, gradient = np.zeros(len(movable)), metric @ trial.move + weighted @ trial.mismatch
        step[movable] = np.linalg.solve(
            (metric + weighted @ response)[np.ix_(movable, movable)], gradient[movable]
        )
        return step / max(np.abs(step[timid > 0]).max(), 1)

    step = step_from(best)
    for _ in range(CALIBRATION_TRIES):
        trial = comparer.trial(best.move - stride * step)
        if trial is None or not (gain := cost(best) - cost(trial)) > 0:
            stride /= 2
            continue
        best, stride = trial, min(1.5 * stride, 1)
        if best.worst < MISMATCH / 2 or gain < stride * cost(best) / 30:
            break
        step = step_from(best)
    loss = best.move @ curvature @ best.move / 2 * candidate.likelihood.count
    return Calibration(best.move @ directions, float(loss), best.worst)


def calibrated(found: Estimate) -> Estimate:
    """`found`, moved if its shocks are heavy and its simulation strays. Its bands span the move."""
    if not found.params.shocks.is_heavy or found.samples is None:
        return found
    if not (
        calibration := _calibration_of(
            found.best, found.params, found.samples, found.blur, found.constraint
        )
    ):
        return found
    first, *others = found.uncertainty.profiles
    if not found.best.likelihood.admits((moved := moved_by(first, calibration.move)).centre):
        return found._replace(calibration=Calibration(0 * calibration.move, 0.0, np.inf))
    first = reordered(moved)
    pointwise = found.best.likelihood.pointwise(first.centre)
    return found._replace(
        uncertainty=replace(found.uncertainty, profiles=(first, *others)),
        calibration=calibration,
        pointwise=pointwise,
        periodogram=pointwise and periodogram_of(pointwise.residuals),
    )
