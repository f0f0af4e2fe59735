"""By how long a measured forcing is late in acting on x.

The increments of x are regressed on a rough drift and on the forcing as it was a delay ago. The
errors may have any spectrum: Whittle's likelihood gets a free level in each narrow band, as in
Hannan's efficient regression. So the noise's memory cannot pass for a delay, and a forcing that
cannot tell a delay from a slower drift, as one sinusoid cannot, gets none. Time is in steps.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft
from scipy.optimize import minimize, minimize_scalar

from .._base.arrays import Array
from .._base.errors import InputError
from .._model.drive import between
from .._series.chunks import Samples
from .._series.faults import faults_of, repaired
from .._series.views import excerpt, in_one_array
from .._tuning import CHANCE, DELAY_ERROR, PARAMETER_PENALTY

FEWEST_STEPS, MOST_SAMPLES, LONGEST_DELAY = 256, 2**16, 1024
RESCANS, REACH, MOST_STRIDES = 2, 1.5, 6
"""The further scans of all delays; the range searched about a peak, and how often it moves."""
BAND = 16
"""The frequencies that share one level of the errors' spectrum."""
HARMONICS = 4
"""Of the drift of an angle; and of a cycle, for which a forcing must not stand in."""


def _levels(errors: Float[Array, " F"]) -> Float[Array, " F"]:
    """At each frequency, the mean power of its band."""
    return (np.abs(errors) ** 2).reshape(-1, BAND).mean(axis=1).repeat(BAND) + 1e-300


def _orthonormal(terms: Float[Array, "P F"], levels: Float[Array, " F"]) -> Float[Array, "R F"]:
    """Independent sums of the `terms`, which are orthonormal once whitened by these `levels`."""
    sizes, axes = np.linalg.eigh((terms.conj() / levels @ terms.T).real)
    is_independent = sizes > 1e-12 * sizes[-1]
    return (axes[:, is_independent] / sizes[is_independent] ** 0.5).T @ terms


class _Fitted(NamedTuple):
    cost: float  # −log-likelihood
    levels: Float[Array, " F"]  # of the errors


def _whittle(waves: Float[Array, "P F"], levels: Float[Array, " F"] | None = None) -> _Fitted:
    """The regression of the first of `waves` on the others, from a guess at the `levels`."""
    target, terms = waves[0], waves[1:]
    levels = _levels(target) if levels is None else levels
    for _ in range(2):  # weighted least squares give the start
        moves = _orthonormal(terms, levels)
        errors = target - (moves.conj() @ (target / levels)).real @ moves
        levels = _levels(errors)

    def cost(change: Float[Array, " R"]) -> tuple[float, Float[Array, " R"]]:
        left = errors - change @ moves
        levels = _levels(left)
        return np.log(levels).sum(), -2 * (moves @ (left.conj() / levels)).real

    end = minimize(cost, np.zeros(len(moves)), jac=True, method="BFGS", options={"gtol": 0.05})
    return _Fitted(float(end.fun), _levels(errors - end.x @ moves))


def _shapes(x: Float[Array, " n"], period: float | None) -> list[Float[Array, " n"]]:
    """Functions of x whose sum can follow a drift. The first three serve for a response."""
    if period:
        angles = np.outer(np.arange(1, HARMONICS + 1), 2 * np.pi * x / period)
        return [np.ones(len(x)), *(wave(angle) for angle in angles for wave in (np.cos, np.sin))]
    x = (x - np.nanmean(x)) / (np.nanstd(x) or 1)
    knots = np.nanquantile(x, [0.05, 0.25, 0.5, 0.75, 0.95])  # of a cubic spline
    return [np.ones(len(x)), x, x**2, x**3, *(np.abs(x - knot) ** 3 for knot in knots)]


def _without_faults(series: Samples) -> Samples:
    """Spikes and codes for a missing value would swamp the regression, so they become gaps."""
    low, high = np.nanquantile(in_one_array(series), [0.1, 0.9])
    room = np.inf if series.period else 5 * (high - low) or np.inf
    with suppress(InputError):  # too little may be left
        return repaired(series, faults_of(series), low - room, high + room)[0]
    return series


def _rivals(delay: Any) -> Any:
    """−log of its prior. A long delay has many others beside it, one of which fits by chance."""
    return 2 * np.log1p(np.abs(delay))


class DelayRegression:
    """Of a series with its forcings beside it, the first `count` of which are measured."""

    def __init__(self, series: Samples, count: int, order: int) -> None:
        series = _without_faults(excerpt(series, MOST_SAMPLES, parts=4))
        self.longest = min(series.samples // series.tracks // 4, LONGEST_DELAY)
        rows = in_one_array(series, self.longest + 3, rows=True)[: 4 * MOST_SAMPLES]
        x, forcings = rows[:, 0], rows[:, 1 + series.uneven :]
        self.forcings, self.order, spans = forcings[:, :count], order, np.ones(len(x))
        if series.uneven:
            spans = np.diff(rows[:, 1], append=np.nan) / series.dt
            spans = np.where(spans > 0, spans, 1)
        self.clock, self.scales = np.cumsum(spans) - spans, spans**0.5
        self.length = fft.next_fast_len(len(x), real=True)
        self.middles = self.clock + spans / 2 if order == 1 else self.clock

        velocity = np.diff(x, append=np.nan) / spans / (np.nanstd(x) or 1)
        self.shapes = _shapes(x, series.period)
        self.columns = [velocity, *self.shapes]
        if order == 2:
            before = np.r_[np.nan, velocity[:-1]]
            self.columns = [velocity - before, *self.shapes, before]
        moves = np.nan_to_num(self.columns[0])
        self.memory = max(moves[1:] @ moves[:-1] / (moves @ moves or 1), 0)
        for cosine, sine in forcings[:, count:].T.reshape(-1, 2, len(x)):
            turns = np.outer(np.arange(1, HARMONICS + 1), np.arctan2(sine, cosine))
            self.columns += [*np.cos(turns), *np.sin(turns)]

    def _earlier(self, k: int, delay: float) -> Float[Array, " n"]:
        """Forcing `k`, a `delay` before the middle of each step."""
        steps = np.arange(len(self.clock))
        places = np.interp(self.middles - delay, self.clock, steps)
        values = between(self.forcings[:, k, None], places, None)[:, 0]
        return np.where((places > 0) & (places < steps[-1]), values, np.nan)

    def _terms(self, k: int, delay: float) -> list[Float[Array, " n"]]:
        """The last leaves it open over how wide a time the forcing acts, about that middle."""
        pushed = self._earlier(k, delay)
        around = self._earlier(k, delay - 1) + self._earlier(k, delay + 1)
        return [*(pushed * shape for shape in self.shapes[:3]), around]

    def _transform(self, values: Float[Array, "*P n"]) -> Float[Array, "*P F"]:
        waves = fft.rfft(np.nan_to_num(values), self.length)
        return waves[..., : waves.shape[-1] // BAND * BAND]

    def _waves(self, columns: Any, used: Bool[Array, " n"]) -> Float[Array, "*P F"]:
        """Prewhitened, or the ends of runs would leak into the weak high frequencies."""
        values = np.where(used, np.asarray(columns) * self.scales, np.nan)
        return self._transform(values[..., 1:] - self.memory * values[..., :-1])

    def _peaks(self, k: int, columns: list[Array], guess: float) -> list[int]:
        """The whole delays that would gain most, under the errors' spectrum at a `guess`: for a
        constant response, and for one in proportion to x.
        """
        used, lags = np.isfinite(columns).all(axis=0), np.arange(-self.longest, self.longest + 1)
        waves = self._waves([*columns, *np.nan_to_num(self._terms(k, guess))], used)
        levels = _whittle(waves).levels
        drift = _orthonormal(waves[1 : len(columns)], levels)
        weighted = (waves[0] - (drift.conj() @ (waves[0] / levels)).real @ drift) / levels
        pushed = self._earlier(k, 0)
        pushes = self._waves(pushed, np.isfinite(pushed))

        def by_lag(other: Array, pushes: Array = pushes) -> Array:
            """The product of `other` with the forcing, at each of the lags."""
            return fft.irfft(other * pushes.conj(), self.length)[..., lags] * self.length / 2

        def norm(values: Array) -> float:
            return np.sum(np.abs(values) ** 2 / levels) + 1e-300

        scores = fft.irfft(weighted, self.length)[: len(pushed)]
        by_x = self._transform((np.roll(scores, 1) - self.memory * scores) * self.shapes[1])
        gains = (
            by_lag(weighted) ** 2
            / np.abs(norm(pushes) - (by_lag(drift / levels) ** 2).sum(axis=0)),
            by_lag(by_x, self._transform(pushed)) ** 2 / norm(waves[len(columns) + 1]),
        )
        return [int(lags[np.argmax(gain - _rivals(lags))]) for gain in gains]

    def _near(
        self, k: int, columns: list[Array], peak: int, prompt: tuple[float, float]
    ) -> tuple[float, float]:
        """The likeliest delay near a `peak`, after what it gains beyond its penalty."""
        read = (term for d in (peak - REACH, peak + REACH, *prompt) for term in self._terms(k, d))
        used = np.isfinite([*columns, *self._terms(k, peak), *read]).all(axis=0)
        if used.sum() < FEWEST_STEPS:
            return 0.0, peak
        fixed = self._waves(columns, used)
        share = used.sum() / self.length  # of the frequencies, that are independent

        def fitted(delay: float, levels: Array | None = None) -> _Fitted:
            terms = np.nan_to_num(self._terms(k, delay))
            return _whittle(np.r_[fixed, self._waves(terms, used)], levels)

        def cost(delay: float) -> float:
            return share * fitted(delay, levels).cost

        levels = fitted(peak).levels
        best = minimize_scalar(cost, bounds=(peak - REACH, peak + REACH), options={"xatol": 0.03})
        delay, rounded = float(best.x), round(2 * float(best.x)) / 2
        if abs(delay - rounded) < DELAY_ERROR or cost(rounded) < best.fun + PARAMETER_PENALTY:
            delay = rounded
        of_prompt = min(min(cost(delay), share * fitted(delay).cost) for delay in set(prompt))
        of_none = share * _whittle(fixed).cost
        to_beat = min(of_prompt - PARAMETER_PENALTY, of_none - CHANCE**2 / 2)
        return to_beat - best.fun - _rivals(delay), delay

    def _downhill(
        self, k: int, columns: list[Array], peak: int, prompt: tuple[float, float]
    ) -> tuple[float, float]:
        """`_near`, again and again for as long as the best delay lies at an end of its range."""
        for _ in range(MOST_STRIDES):
            gain, delay = self._near(k, columns, peak, prompt)
            if abs(delay - peak) < REACH - DELAY_ERROR:
                break
            peak += 2 if delay > peak else -2
        return gain, delay

    def _delay(self, k: int, delays: Any, prompt: tuple[float, float]) -> float | None:
        """That of forcing `k` while the others have their `delays`; negative if x moves first.

        It is None unless it is clearly likelier than those within the range `prompt`.
        """
        others = (
            self._terms(j, other_delay)[:-1] for j, other_delay in enumerate(delays) if j != k
        )
        columns = [*self.columns, *(term for terms in others for term in terms)]
        if np.isfinite(columns).all(axis=0).sum() < FEWEST_STEPS:
            return None
        peaks = self._peaks(k, columns, prompt[0])
        for _ in range(RESCANS):  # at a wrong delay, the forcing's push is among the errors
            if abs(peaks[0]) > 1:
                peaks[0] = self._peaks(k, columns, peaks[0])[0]
        gain, delay = max(self._downhill(k, columns, peak, prompt) for peak in set(peaks))
        is_prompt = prompt[0] - 2 * DELAY_ERROR < delay < prompt[1] + 2 * DELAY_ERROR
        return None if is_prompt or gain <= 0 else delay

    def lags(self, prompt: Float[Array, " count"], exposed: float) -> dict[int, float]:
        """By their numbers, the delays of the forcings that act clearly before or after `prompt`.

        Under an exposure all may seem later by up to `exposed`, which is no part of a delay.
        """
        found: dict[int, float] = {}
        count = len(prompt)
        # Until its own delay is found, a forcing can make a like one seem late.
        for k in [*range(count), *range(count - 1)]:
            delays = [found.get(j, prompt[j]) for j in range(count)]
            found.pop(k, None)
            if (delay := self._delay(k, delays, (prompt[k], prompt[k] + exposed))) is not None:
                found[k] = delay
        return {k: delay - exposed for k, delay in found.items()}
