"""For one of two variables: starts, and those that lead from a candidate to its neighbours.

With the noise held, the cost is convex in the curves. So a start is no more than a guess at the
noise. Time is counted in steps.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

from .._base.arrays import Array
from .._likelihoods.likelihood import Likelihood
from .._model.mixture import MOST, mixture_of
from .._model.noise import Noise, Term, White
from .._model.params import Params
from .._model.splines import Splines
from .._moments.spectra import MIDDLES, SEGMENT
from .._tuning import (
    FASTER_DRIFT,
    FIRST_NOISE_SHARE,
    LOST_RATE,
    PART_STARTS,
    PEAK_STARTS,
)
from .candidates import Candidate
from .choices import Choices
from .grid import has_credible_peaks
from .regression import WHITE
from .starts import one_part_starts, under_noise


def _matching(term: Term, other: Noise | Term, omega: float) -> Term:
    """`term`, with the spectrum of the `other` at this frequency."""
    at = np.array(omega)
    return term._replace(weight=float(term.weight * other.spectrum(at) / term.spectrum(at)))


def _weighted(terms: list[Term], target: Float[Array, " B"]) -> list[Term]:
    """With the weights that come nearest to the `target` spectrum, and let none vanish."""
    rows = np.array([term._replace(weight=1.0).spectrum(MIDDLES) / target for term in terms])
    sizes = rows.max(axis=1)
    shares = nnls((rows / sizes[:, None]).T, np.ones(len(target)), maxiter=1000)[0]
    weights = np.maximum(shares, 0.05) / sizes
    return [term._replace(weight=weight) for term, weight in zip(terms, weights, strict=True)]


class Moves:
    """Starts for a `likelihood`, within what the `choices` leave open."""

    def __init__(self, likelihood: Likelihood, choices: Choices) -> None:
        self.likelihood, self.quadrature, self.choices = likelihood, likelihood.quadrature, choices
        self.fastest = np.pi / likelihood.sensor_spec.highest
        self.slowest = float(np.clip(likelihood.count / 100, 8 * self.fastest, SEGMENT / 100))

    @property
    def may_be_white(self) -> bool:
        return self.choices.hidden is None and self.choices.plainest == "white"

    def _under(self, noise: Noise | Iterable[Term], like: Params) -> Params:
        """`like` under another noise, scaled so that the shocks keep their size."""
        noise = noise if isinstance(noise, Noise) else mixture_of(noise, padded=True).confined()
        return under_noise(self.likelihood, noise, like)

    def _with_noise(self, params: Params, share: float) -> Params:
        sd = self.quadrature.sensor_with(share).sd
        return params._replace(sensor=params.sensor._replace(sd=sd))

    def firsts(self, steps: Iterable[float]) -> Iterator[Params]:
        """Linear models with one coloured part, or with the caller's noise, at each time scale."""
        hidden = self.choices.hidden or ("ou",)
        for k, theta in enumerate(steps):
            for start in one_part_starts(self.likelihood, self.choices, [theta]):
                if isinstance(hidden, Noise) or "ou" in hidden:
                    yield start
                else:
                    yield self._under([Term(theta, 2 * theta + 2, 1.0)], start)
                if self.may_be_white and k == 0:
                    yield self._under(White(0.0), start)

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
        target = params.noise.spectrum(MIDDLES) * (new**2 + MIDDLES**2) / (old**2 + MIDDLES**2)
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
            for faster in (FASTER_DRIFT, 2.5 * FASTER_DRIFT):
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

    def noisier(self, candidate: Candidate) -> Iterator[Params]:
        """With measurement noise if it has none, and without if it has."""
        if self.choices.noise is None:
            yield self._with_noise(
                candidate.params, FIRST_NOISE_SHARE * (not candidate.spec.fits_noise)
            )

    def _simpler(self, candidate: Candidate) -> Iterator[Params]:
        """With one part less, or with a simpler one for a part or for the measurement noise."""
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
        for plain in plainer:
            for kind in filter(room.__getitem__, ("white", "ou")):
                yield next(self.additions(replace(candidate, params=plain), kind))

    def everywhere(self, candidate: Candidate) -> Iterator[Params]:
        """All moves; but first, those that add what was asked for."""
        if lacking := self.choices.lacking(candidate.spec):
            yield from self.additions(candidate, lacking[0])
            return
        yield from self.exchanges(candidate)
        yield from self.noisier(candidate)
        if self.choices.hidden is None:
            for kind in MOST - Counter(candidate.spec.kinds):
                yield from self.additions(candidate, kind)
            yield from self._simpler(candidate)

    def admits(self, params: Params) -> bool:
        highest = self.likelihood.sensor_spec.highest
        return self.choices.hidden is not None or has_credible_peaks(params, highest)
