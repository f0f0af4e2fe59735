"""Starts: the first ones, and those that lead from a candidate to its neighbours.

With the noise held, the cost is convex in the curves. So a start is no more than a guess at the
noise. Time is counted in steps.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations, product

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

from .._base.arrays import Array
from .._costs.quadrature import Quadrature
from .._costs.whittle import log_spectrum_of
from .._model.mixture import MOST, TURNS, mixture_of
from .._model.noise import Noise, Term, White
from .._model.params import Params
from .._model.sensor import FILTER_TERMS, FLAT, Sensor, response_at
from .._model.splines import Splines
from .._moments.spectra import EDGES, SEGMENT
from .._tuning import (
    FASTER_DRIFTS,
    FILTER_ORDERS,
    FIRST_FILTER_TERM,
    FIRST_NOISE_SHARE,
    LOST_RATE,
    NOISE_SHARES,
    PART_STARTS,
    PEAK_STARTS,
    THETA_STARTS,
)
from .candidates import Candidate
from .choices import Choices
from .likelihood import Likelihood

OMEGA, WHITE = (EDGES[1:] + EDGES[:-1]) / 2, Term(0.0, np.inf, 1.0)


def starting_steps(quadrature: Quadrature) -> Float[Array, " starts"]:
    """θ/dt from half a step to the mirror image of one step, which is well above L."""
    least = 16.0 if quadrature.basis.is_plain else 100.0  # a rotation or a forcing adds speed
    return np.geomspace(0.5, max(quadrature.taylor_squared(), least), THETA_STARTS)


def with_filter(params: Params, order: int) -> Params:
    """With so many terms of the sensor's filter set free."""
    terms = np.array(
        np.zeros(FILTER_TERMS) if params.sensor.filter is None else params.sensor.filter
    )
    terms[0] = max(abs(terms[0]), FIRST_FILTER_TERM)
    terms = np.where(terms == 0, 1e-3, terms) * (np.arange(len(terms)) < order)
    return params._replace(sensor=Sensor(params.sensor.sd, terms))


def _matching(term: Term, other: Noise | Term, omega: float) -> Term:
    """`term`, with the spectrum of the `other` at this frequency."""
    at = np.array(omega)
    return term._replace(weight=float(term.weight * other.spectrum(at) / term.spectrum(at)))


def _weighted(terms: list[Term], target: Float[Array, " B"]) -> list[Term]:
    """With the weights that come nearest to the `target` spectrum, and let none vanish."""
    rows = np.array([term._replace(weight=1.0).spectrum(OMEGA) / target for term in terms])
    sizes = rows.max(axis=1)
    shares = nnls((rows / sizes[:, None]).T, np.ones(len(target)), maxiter=1000)[0]
    weights = np.maximum(shares, 0.05) / sizes
    return [term._replace(weight=weight) for term, weight in zip(terms, weights, strict=True)]


class Moves:
    """Starts for a `likelihood`, within what the `choices` leave open."""

    def __init__(self, likelihood: Likelihood, choices: Choices) -> None:
        self.quadrature, self.choices = likelihood.quadrature, choices
        sensor_spec = likelihood.sensor_spec
        self.response = response_at(OMEGA, sensor_spec, self.quadrature.basis.order)
        self.shares = np.diff(EDGES) * (sensor_spec.highest > OMEGA)
        self.fastest = np.pi / sensor_spec.highest
        self.filtered = 2 * self.fastest / FLAT  # the period below which a filter can have a shape
        self.slowest = float(np.clip(likelihood.count / 100, 8 * self.fastest, SEGMENT / 100))

    @property
    def may_be_white(self) -> bool:
        return self.choices.hidden is None and self.choices.plainest == "white"

    def _under(self, noise: Noise | Iterable[Term], like: Params) -> Params:
        """`like` under another noise, scaled so that the shocks keep their size."""
        noise = noise if isinstance(noise, Noise) else mixture_of(noise, padded=True).confined()
        new, old = (
            log_spectrum_of(Params(own, Sensor(0.0), like.splines), self.response, self.quadrature)
            for own in (noise, like.noise)
        )
        log_h = like.splines.log_h + np.average(new - old, weights=self.shares) / 2
        return like._replace(noise=noise, splines=like.splines._replace(log_h=log_h))

    def _with_noise(self, params: Params, share: float) -> Params:
        sd = self.quadrature.sensor_with(share).sd
        return params._replace(sensor=params.sensor._replace(sd=sd))

    def firsts(self, steps: Iterable[float] | None = None) -> Iterator[Params]:
        """Linear models with one coloured part, or with the caller's noise, at each time scale."""
        hidden, noise = self.choices.hidden or ("ou",), self.choices.noise
        for k, theta in enumerate(starting_steps(self.quadrature) if steps is None else steps):
            for noisy in (False, True) if noise is None else (bool(noise),):
                start = self.quadrature.linear_start(theta, FIRST_NOISE_SHARE * noisy)
                if isinstance(noise, float):
                    start = start._replace(sensor=Sensor(noise / self.quadrature.basis.span))
                if isinstance(hidden, Noise):
                    own = np.log(theta) if hidden.free_mask().log_theta else hidden.log_theta
                    yield self._under(replace(hidden, log_theta=own), start)
                elif "ou" in hidden:
                    yield start
                    yield from (
                        [self._under(White(0.0), start)] if self.may_be_white and not k else ()
                    )
                else:
                    yield self._under([Term(theta, 2 * theta + 2, 1.0)], start)

    def _peaks(self, candidate: Candidate) -> Iterator[float]:
        """Frequencies, well apart, at which the data most exceed the model."""
        found, window = candidate.likelihood.periodogram(candidate.params), [1, 2, 3, 2, 1]
        assert found is not None
        excess = np.convolve((found.ratios - 1) * found.counts, window, "same")
        scores = excess / np.sqrt(np.convolve(found.counts, window, "same") + 30)
        for _ in range(PEAK_STARTS):
            yield max(found.omega[band := int(np.argmax(scores))], 1 / self.slowest)
            scores[max(band - 6, 0) : band + 7] = -np.inf

    def _rates(self, splines: Splines) -> Float[Array, " n"]:
        """The equation's decays; of two that are near each other, the first."""
        rates = np.clip(self.quadrature.decays(splines), 0.1 / self.slowest, 2 * LOST_RATE)
        return rates[: 1 + (np.abs(np.diff(np.log(rates))).sum() > 0.5)]

    def _at_rate(self, params: Params, terms: list[Term], old: float, new: float) -> Params:
        """With these `terms` under a drift of a `new` rate, weighted to keep the spectrum of X.

        For a linear drift of rate k, that is Y's over k² + ω².
        """
        target = params.noise.spectrum(OMEGA) * (new**2 + OMEGA**2) / (old**2 + OMEGA**2)
        linear = self.quadrature.hastened(params.splines, old, new)
        return self._under(_weighted(terms, target), params._replace(splines=linear))

    def additions(self, candidate: Candidate, kind: str) -> Iterator[Params]:
        """With one more part, which doubles the spectrum at its own frequency."""
        params, terms = candidate.params, candidate.params.noise.terms()
        if kind == "white":
            new = [(WHITE, np.pi / self.fastest)]
        elif kind == "ou":
            thetas = np.geomspace(self.fastest, self.slowest, PART_STARTS)
            new = [(Term(theta, np.inf, 1.0), 1 / theta) for theta in thetas]
        else:
            new = [(Term(4 / w, 2 * np.pi / w, 1.0), w) for w in self._peaks(candidate)]
        for term, omega in new:
            yield self._under([*terms, _matching(term, params.noise, omega)], params)
        yield from self.slower_noises(candidate) if kind == "ou" else ()

    def slower_noises(self, candidate: Candidate) -> Iterator[Params]:
        """With an OU part that takes over the drift's time scale, and leaves it a faster one."""
        params, terms = candidate.params, candidate.params.noise.terms()
        for rate in self._rates(params.splines)[: 2 * (MOST - Counter(candidate.spec.kinds))["ou"]]:
            for faster in FASTER_DRIFTS:
                slow = Term(1 / rate, np.inf, 1.0)
                yield self._at_rate(params, [*terms, slow], rate, faster * rate)

    def exchanges(self, candidate: Candidate) -> Iterator[Params]:
        """With the drift's time scale traded for that of an OU part."""
        params, terms = candidate.params, candidate.params.noise.terms()
        for rate in () if isinstance(self.choices.hidden, Noise) else self._rates(params.splines):
            for k, term in enumerate(terms):
                if term.kind == "ou" and term.theta > 1 / LOST_RATE:
                    traded = [*terms[:k], term._replace(theta=1 / rate), *terms[k + 1 :]]
                    yield self._at_rate(params, traded, rate, 1 / term.theta)

    def _ringing(self, params: Params, omegas: Iterable[float]) -> Iterator[Params]:
        """With the equation itself ringing at each frequency, as it can with inertia."""
        params = params._replace(noise=White(0.0)) if self.may_be_white else params
        noisy = [self._with_noise(params, NOISE_SHARES[-1])] * (self.choices.noise is None)
        for omega, own in product(omegas, [params, *noisy]):
            level = np.log(own.noise.spectrum(np.array(omega))) / 2
            for splines in self.quadrature.ringing(omega, own.sensor):
                yield own._replace(splines=splines._replace(log_h=splines.log_h + level))

    def resonances(self, candidate: Candidate) -> Iterator[Params]:
        """At the peaks that are left, and at those that the noise has taken."""
        if self.quadrature.ringing(1.0, Sensor(0.0)) and not self.choices.theta_start:
            params = candidate.params._replace(formula=None)
            taken = [2 * np.pi / t.period for t in params.noise.terms() if t.kind == "oscillator"]
            yield from self._ringing(params, [*self._peaks(candidate), *taken])

    def noises(self, params: Params) -> Iterator[Params]:
        """As they are, and with each of several amounts of measurement noise."""
        yield params
        for share in () if isinstance(self.choices.noise, float) else NOISE_SHARES:
            yield self._with_noise(params, share)

    def noisier(self, candidate: Candidate) -> Iterator[Params]:
        """With measurement noise if it has none, and without if it has."""
        if self.choices.noise is None:
            yield self._with_noise(
                candidate.params, FIRST_NOISE_SHARE * (not candidate.spec.fits_noise)
            )

    def _filters(self, candidate: Candidate) -> Iterator[Params]:
        """With a filter of another order. One of many terms takes the place of fast oscillators."""
        params, terms = candidate.params, candidate.params.noise.terms()
        slow = [term for term in terms if term.period >= self.filtered]
        for order in {0, *FILTER_ORDERS} - {candidate.spec.filter_terms}:
            is_short = order <= FILTER_ORDERS[0] or len(slow) == len(terms)
            if is_short or any(term.theta for term in slow):
                yield with_filter(params if is_short else self._under(slow, params), order)

    def _simpler(self, candidate: Candidate) -> Iterator[Params]:
        """With one part less, or with a simpler one for a part, the noise or the filter."""
        params, spec, terms = candidate.params, candidate.spec, candidate.params.noise.terms()
        room = MOST - Counter(spec.kinds)
        for k, term in enumerate(terms):
            rest = terms[:k] + terms[k + 1 :]
            if term.kind == "oscillator" and room["ou"]:
                theta = 1 / (1 / term.theta + 2 * np.pi / term.period)
                yield self._under([*rest, Term(theta, np.inf, term.weight)], params)
            if any(other.theta for other in rest):  # a part with a θ always stays
                yield self._under(rest, params)
                if term.kind == "ou" and term.theta < 2 * self.fastest and room["white"]:
                    yield self._under([*rest, _matching(WHITE, term, 0)], params)
        if self.may_be_white:  # which is as near to one fast OU part as that is to it
            fast = [Term(self.fastest, np.inf, 1.0)]
            yield self._under(fast if spec.kinds == ("white",) else White(0.0), params)
        plainer = [*self.noisier(candidate)] * spec.fits_noise
        plainer += [with_filter(params, 0)] * (bool(spec.filter_terms) and self.choices.filters)
        for plain in plainer:
            for kind in filter(room.__getitem__, ("white", "ou")):
                yield next(self.additions(replace(candidate, params=plain), kind))

    def everywhere(self, candidate: Candidate) -> Iterator[Params]:
        """All moves; but first, those that add what was asked for."""
        if lacking := self.choices.lacking(candidate.spec):
            yield from self.additions(candidate, lacking[0])
            return
        yield from self.exchanges(candidate)
        yield from self.resonances(candidate)
        yield from self.noisier(candidate)
        if self.choices.hidden is None:
            for kind in MOST - Counter(candidate.spec.kinds):
                yield from self.additions(candidate, kind)
            yield from self._filters(candidate) if self.choices.filters else ()
            yield from self._simpler(candidate)

    def admits(self, params: Params) -> bool:
        """Whether each oscillator that the data chose can be believed to be one.

        One that hardly turns is an OU part. Among a filter's frequencies, a broad peak is a filter;
        and beside a filter of many terms any peak is one, since the two would grow to cancel. Two
        peaks that overlap in the bands are one, whose shape the bands have blurred.
        """
        if self.choices.hidden is not None:
            return True
        is_filtered = self.choices.spec_of(params).filter_terms > FILTER_ORDERS[0]
        peaks = [term for term in params.noise.terms() if term.kind == "oscillator"]
        for pair in combinations(peaks, 2):
            low, high = sorted(2 * np.pi / term.period for term in pair)
            band = np.interp(low, OMEGA, np.diff(EDGES))
            if high - low < band + sum(1 / term.theta for term in pair):
                return False
        return not any(
            (period < self.filtered and (is_filtered or theta < period))
            or 2 * np.pi * theta < TURNS[0] * period
            for theta, period, _ in peaks
        )
