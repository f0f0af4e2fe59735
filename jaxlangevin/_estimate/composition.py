"""The search over spectral moments: which parts the noise has, and what the sensor does.

Things are added one at a time while they earn their place, and dropped when they no longer do. Each
step is one multistart, in which all forms share a compiled program.
"""

from collections.abc import Iterable

import numpy as np

from .._base.trees import pick, stack, unstack
from .._costs.kalman import BROKEN_RATE, LOST_RATE
from .._model.mixture import MOST, TURNS
from .._model.parts import Parts
from .._solve.lbfgs import Status
from .basins import Basin, basins_at, distinct, log_thetas, smoothed
from .comparison import BEYOND_DOUBT, beats, trapezoid_bias, trusted
from .forms import FILTER_ORDERS, Form, Moves, form_of
from .search import PILOT_STRENGTH, Choices, descend, no_finite_start, require_noise
from .spectral_problem import SpectralProblem

MOST_STEPS = 12
"""More than the parts, the noise and the orders of the filter together."""
SEARCH_ROUNDS = 5
"""A candidate that is still descending after so many whitenings is taken as it stands."""
SEARCH_TOLERANCE = 1e-3
"""In log-likelihood. Forms differ by whole units, and the chosen one is polished."""


class _Search:
    """Its methods take and give the minima of one form, likeliest first."""

    def __init__(self, problem: SpectralProblem, choices: Choices) -> None:
        self.problem, self.choices, self.moves = problem, choices, Moves(problem, choices)
        pilot = np.maximum(PILOT_STRENGTH / problem.count, problem.least_weights)
        self.weights = pilot if choices.smoothing is None else choices.smoothing
        self.price = np.log(problem.count) / 2  # of a parameter, as in Schwarz's criterion

    def _rings_truly(self, parts: Parts) -> bool:
        """Whether each oscillator that the data chose can be believed to be one.

        One that hardly turns is an OU part. One that outlasts the runs fits the lags that no run
        holds. Among a filter's frequencies, a broad peak is a filter; and beside a filter of many
        terms any peak is one, since the two would grow to cancel each other.
        """
        is_filtered = form_of(parts, self.choices).filter_terms > FILTER_ORDERS[0]
        for theta, period, _ in parts.noise.terms():
            if self.choices.hidden is None and period < np.inf:
                is_sensor = period < self.moves.filtered and (is_filtered or theta < period)
                is_long = max(theta, period) > self.problem.run / 4
                if is_sensor or is_long or 2 * np.pi * theta < TURNS[0] * period:
                    return False
        return True

    def _minima(self, starts: Iterable[Parts], like: Basin | None = None) -> list[list[Basin]]:
        """Of the best two forms among `starts`.

        A drift that acts within a step can fit the trapezoid rule's error. So if the sampling
        resolves the drift of `like`, it must resolve theirs.
        """
        if not (starts := list(starts)):
            return []
        forms = [form_of(start, self.choices) for start in starts]
        weights, noisy = np.tile(self.weights, (len(starts), 1)), [f.fits_noise for f in forms]
        limits = {"rounds": SEARCH_ROUNDS, "tolerance": SEARCH_TOLERANCE / self.problem.count}
        ends = descend(self.problem, stack(starts), weights, np.array(noisy), **limits)
        with np.errstate(all="ignore"):
            points = unstack(ends.parameters)
            rates = np.array([self.problem.occupancy.rate(point.splines) for point in points])
            kept = np.array([self._rings_truly(point) for point in points])
        resolved = rates <= (LOST_RATE if like and like.rate <= LOST_RATE else BROKEN_RATE)
        kept &= resolved | (like is None and not resolved.any())
        status = np.full(len(starts), Status.CONVERGED)
        ends = ends._replace(value=np.where(kept, ends.value, np.nan), status=status)
        scores = self.problem.count * ends.value + self.price * np.array([f.size for f in forms])
        ranked = dict.fromkeys(forms[k] for k in np.argsort(scores) if np.isfinite(scores[k]))
        found = []
        for form in list(ranked)[:2]:
            own = pick(ends, np.array([other == form for other in forms]))
            rows = distinct(own)
            found.append(basins_at(self.problem, pick(own, rows), weights[rows], form.fits_noise))
        return [trusted(basins, LOST_RATE) for basins in found]

    def _required(self, starts: Iterable[Parts]) -> list[Basin]:
        if not (found := self._minima(starts)):
            raise no_finite_start()
        return found[0]

    def _earns(self, larger: Basin, smaller: Basin) -> bool:
        """Whether the gain pays for the parameters, passes the moments' own error, and is sure."""
        sizes = [form_of(basin.parts, self.choices).size for basin in (larger, smaller)]
        bias = trapezoid_bias(min(larger.rate, smaller.rate)) + self.problem.unsound / 2
        least = self.price * (sizes[0] - sizes[1]) + self.problem.count * bias**2
        return larger.evidence - smaller.evidence > least and beats(larger, smaller, BEYOND_DOUBT)

    def _assigned(self, basins: list[Basin]) -> list[Basin]:
        """With each time scale tried as the drift's, for as long as that finds a better minimum."""
        for _ in range(3):
            best = basins[0]
            starts = [*(basin.parts for basin in basins), *self.moves.exchanges(best.parts)]
            found = (self._minima(starts, best) or [basins])[0]
            basins = found if found[0].evidence > best.evidence - 1 else basins
            if basins[0].evidence < best.evidence + 1:
                break
        return basins

    def _pruned(self, basins: list[Basin]) -> list[Basin]:
        while rivals := self._minima(self.moves.smaller(basins[0].parts), basins[0]):
            simpler = next((r for r in rivals if not self._earns(basins[0], r[0])), None)
            if simpler is None:
                break
            basins = self._assigned(simpler)
        return basins

    def _given(self) -> list[Basin]:
        """With the parts that the caller named, or else one OU part."""
        kinds = sorted(self.choices.hidden or ["ou"], key=list(MOST).index)
        # A coloured part sets the scale. Narrow parts are then sought in what broad ones leave.
        first = kinds.pop(kinds[0] == "white" and len(kinds) > 1)
        basins = self._required(self.moves.firsts(first))
        for kind in kinds:
            starts = (start for b in basins[:2] for start in self.moves.additions(b.parts, kind))
            basins = self._assigned(self._required(starts))
        return basins

    def run(self) -> list[Basin]:
        basins, seen = self._given(), set[Form]()
        while (
            len(seen) < MOST_STEPS and (form := form_of(basins[0].parts, self.choices)) not in seen
        ):
            seen.add(form)
            grown = self._minima(self.moves.larger(basins[0].parts), basins[0])
            # A new part may earn its place only once the drift has another time scale.
            grown[:1] = map(self._assigned, grown[:1])
            better = next((found for found in grown if self._earns(found[0], basins[0])), None)
            if better is not None:
                basins = self._pruned(better if better is grown[0] else self._assigned(better))
        return basins


def compose(problem: SpectralProblem, choices: Choices) -> list[Basin]:
    """The minima of the form that the data call for, each with its smoothing, likeliest first."""
    require_noise(problem.occupancy)
    basins = _Search(problem, choices).run()
    if (theta := choices.theta_start) is not None:
        wanted = np.log(theta / problem.moments.dt)
        basins = [min(basins, key=lambda b: np.abs(log_thetas(b.parts.noise) - wanted).min())]
    (points, weights), noisy = stack((b.parts, b.weights) for b in basins), basins[0].fits_noise
    ends = problem.solve(points, weights, points.free(True, noisy))
    return smoothed(basins_at(problem, ends, weights, noisy), 2 if choices.smoothing is None else 0)
