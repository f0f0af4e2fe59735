"""Forms of the noise and the sensor for a measured spectrum, by non-negative regression.

With the curves held, the spectrum of the hidden noise is known from the data. With its time scales
held too, a sum of parts is linear in their weights. So a regression on a dictionary of time scales
needs no start, and most of its weights come out as zero. Time is counted in steps.
"""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

from .._base.arrays import Array
from .._likelihoods.hidden_spectrum import Spectrum
from .._model.mixture import MOST, mixture_of
from .._model.noise import Term, White
from .._model.params import Params
from .._model.sensor import FILTER_TERMS, Sensor
from .._model.splines import Splines
from .._tuning import FILTER_ORDERS, FIRST_FILTER_TERM, PARAMETER_PENALTY, PEAK_STARTS, WEAKEST_PART
from .choices import Choices

WHITE = Term(0.0, np.inf, 1.0)
NO_FILTER = np.zeros(FILTER_TERMS)
TURNS = (2.0, 8.0, 30.0)
"""Of the oscillators in the dictionary: the radians within θ."""


class Form(NamedTuple):
    """Parts of the noise and a sensor, with their spectrum and its cost."""

    terms: list[Term]
    variance: float  # of the measurement noise
    filter: Float[Array, " terms"]
    model: Float[Array, " B"]
    cost: float
    excess: float = 0.0  # of the cost, over that of the whole dictionary

    @property
    def size(self) -> int:
        """Its parameters, as `Spec` counts them."""
        of_parts = sum({"white": 1, "ou": 2, "oscillator": 3}[term.kind] for term in self.terms)
        return of_parts + 2 * (self.variance > 0) + int(np.count_nonzero(self.filter))

    def of_kind(self, kind: str) -> list[Term]:
        return [term for term in self.terms if term.kind == kind]

    def with_curves(self, splines: Splines) -> Params:
        """The level of the noise goes into D2."""
        variance = sum(term.weight for term in self.terms if term.theta)
        noise = mixture_of(self.terms, padded=True).confined() if variance else White(0.0)
        log_h = splines.log_h - np.log(variance or self.terms[0].weight) / 2
        return Params(noise, Sensor(self.variance**0.5, self.filter), splines._replace(log_h=log_h))


class _Part(NamedTuple):
    """Of the noise, while parts are merged. It accounts for so many `frequencies`."""

    log_period: float
    log_theta: float
    frequencies: float

    def loss_with(self, other: "_Part") -> float:
        apart = 4 * abs(self.log_period - other.log_period) + abs(self.log_theta - other.log_theta)
        return min(apart, 2) ** 4 / (1 / self.frequencies + 1 / other.frequencies)

    def merged_with(self, other: "_Part") -> "_Part":
        share = other.frequencies / (both := self.frequencies + other.frequencies)
        if abs(self.log_period - other.log_period) >= 0.1:  # two peaks are not one between them
            share = round(share)
        log_period = self.log_period + share * (other.log_period - self.log_period)
        return _Part(log_period, self.log_theta + share * (other.log_theta - self.log_theta), both)


class Regression:
    """Of one `spectrum`. `sensor_sd` is that of a known measurement noise, in spans."""

    def __init__(self, spectrum: Spectrum, choices: Choices, sensor_sd: float = 0.0) -> None:
        self.spectrum, self.choices, self.known = spectrum, choices, sensor_sd**2
        hidden = ("white",) if isinstance(choices.hidden, White) else choices.hidden
        self.wanted = Counter(hidden) if isinstance(hidden, tuple) else None
        self._columns: dict[tuple[float, float], Float[Array, " B"]] = {}
        lowest, highest = spectrum.omega[min(2, len(spectrum.omega) - 1)], spectrum.omega[-1]
        thetas = np.geomspace(0.5 / highest, 1 / max(lowest, 1e-5), 16)
        self.decays = [Term(theta, np.inf, 1.0) for theta in thetas]
        self.may_be_noisy = choices.noise is None or choices.noise is True
        self.smooth = self._without_peaks(spectrum.smoothed())

    def _column(self, term: Term) -> Float[Array, " B"]:
        if term[:2] not in self._columns:
            self._columns[term[:2]] = self.spectrum.of_part(term)
        return self._columns[term[:2]]

    def fitted(
        self,
        terms: list[Term],
        noisy: bool,
        model: Float[Array, " B"],
        filter: Float[Array, " terms"] = NO_FILTER,
        least: float = 0.0,
    ) -> Form:
        """The likeliest weights, by Fisher scoring from the spectrum `model`.

        Each part makes at `least` this share of the spectrum somewhere, or else is left out.
        """
        spectrum, gain = self.spectrum, np.exp(self.spectrum.response.log_gain(filter))
        columns = [gain * self._column(term) for term in terms]
        design = np.array([*columns, spectrum.of_sensor] if noisy else columns)
        known = self.known * spectrum.of_sensor
        for _ in range(2):
            sizes, root = (design / model).max(axis=1), spectrum.counts**0.5 / model
            rows, target = design.T * root[:, None] / sizes, (spectrum.levels - known) * root
            weights = np.maximum(nnls(rows, target, maxiter=1000)[0], least) / sizes
            fitted = np.maximum(weights @ design + known, 1e-6 * model)
            model = (model * fitted**3) ** 0.25
        kept = [t._replace(weight=w) for t, w in zip(terms, weights, strict=False) if w > 0]
        variance = weights[-1] if noisy else self.known
        return Form(kept, float(variance), filter, fitted, spectrum.cost(fitted))

    def _without_peaks(
        self, model: Float[Array, " B"], filter: Float[Array, " terms"] = NO_FILTER
    ) -> Form:
        return self.fitted([WHITE, *self.decays], self.may_be_noisy, model, filter)

    def peaks(self) -> Iterator[float]:
        """Frequencies, well apart, at which the data most exceed any noise without a peak."""
        spectrum, window = self.spectrum, [1, 2, 3, 2, 1]
        excess = np.convolve((spectrum.levels / self.smooth.model - 1) * spectrum.counts, window)
        scores = (excess / np.sqrt(np.convolve(spectrum.counts, window) + 30))[2:-2]
        for _ in range(PEAK_STARTS):
            yield max(spectrum.omega[band := int(np.argmax(scores))], 1 / self.decays[-1].theta)
            scores[max(band - 6, 0) : band + 7] = -np.inf

    def _oscillators(self) -> list[Term]:
        return [Term(n / w, 2 * np.pi / w, 1.0) for w in self.peaks() for n in TURNS]

    def _with_filter(self, order: int) -> Form:
        """Of so many terms. It takes what no noise without a peak can make of the spectrum."""
        spectrum, form = self.spectrum, self.smooth
        shapes, root = spectrum.response.shapes[:, :order], spectrum.counts**0.5
        weights = np.zeros(order)  # the first is the square of its term
        for _ in range(3):
            shares = [self._column(t) * t.weight / form.model for t in form.terms]
            rows = np.column_stack([shapes, np.ones(len(root)), *shares]) * root[:, None]
            residuals = np.log(spectrum.smoothed() / form.model) * root
            weights += np.clip(np.linalg.lstsq(rows, residuals, rcond=1e-2)[0][:order], -1, 1)
            weights[0] = max(weights[0], FIRST_FILTER_TERM**2)
            terms = np.pad(np.r_[weights[0] ** 0.5, weights[1:]], (0, FILTER_TERMS - order))
            form = self._without_peaks(form.model, terms)
        return form

    def filters(self) -> list[Float[Array, " terms"]]:
        """None, and one of each order for as long as the last has earned half its penalty."""
        forms = [self.smooth]
        for order in FILTER_ORDERS if self.wanted is None and self.choices.filters else ():
            forms.append(self._with_filter(order))
        costs = [
            form.cost + PARAMETER_PENALTY / 2 * np.count_nonzero(form.filter) for form in forms
        ]
        best = int(np.argmin(costs))
        return [form.filter for form in forms[: best + 2 if best else 1]]

    def _merged(self, terms: list[Term], count: int, model: Float[Array, " B"]) -> list[Term]:
        """`count` of these parts of one kind, after the two most alike have become one in turn."""
        parts = sorted(
            _Part(math.log(min(t.period, 1e300)), math.log(t.theta), self._importance(t, model))
            for t in terms
        )
        while len(parts) > count:
            losses = [one.loss_with(other) for one, other in pairwise(parts)]
            k = losses.index(min(losses))
            parts[k : k + 2] = [parts[k].merged_with(parts[k + 1])]
        is_plain = bool(terms) and terms[0].kind == "ou"
        return [
            Term(math.exp(part.log_theta), np.inf if is_plain else math.exp(part.log_period), 1.0)
            for part in parts
        ]

    def _importance(self, term: Term, model: Float[Array, " B"]) -> float:
        """The number of frequencies that it accounts for."""
        return float(self.spectrum.counts @ (term.weight * self._column(term) / model)) + 1e-9

    def _as_decays(self, form: Form) -> list[Term]:
        """Its white part, if any, as the shortest OU part of the same intensity."""
        shortest = self.decays[0]
        ratio = self._column(WHITE)[0] / self._column(shortest)[0]
        return [shortest._replace(weight=white.weight * ratio) for white in form.of_kind("white")]

    def _reduced(self, full: Form, kinds: Counter, noisy: bool, least: float = 0.0) -> Form:
        """With so many parts of these `kinds`. Those that the `full` form lacks are spread out."""
        terms = [WHITE] * kinds["white"]
        for kind, spare in (("ou", self.decays[3::4]), ("oscillator", None)):
            if kinds[kind]:
                # The white part may take in the shortest OU parts.
                white = self._as_decays(full) if kind == "ou" and kinds["white"] else []
                parts, count = white + full.of_kind(kind), len(white) + kinds[kind]
                merged = self._merged(parts, count, full.model)[len(white) :]
                if len(merged) < kinds[kind]:
                    merged += (spare or self._oscillators()[1::3])[: kinds[kind] - len(merged)]
                terms += merged
        form = self.fitted(terms, noisy, full.model, full.filter, least)
        return form._replace(excess=max(form.cost - full.cost, 0))

    def richest(self, rings: bool) -> Form:
        """With as many parts as the data call for up to three."""
        full = self.smooth
        if rings:
            dictionary = [WHITE, *self.decays, *self._oscillators()]
            full = self.fitted(dictionary, self.may_be_noisy, full.model)
        peaks = min(len(full.of_kind("oscillator")), 1)
        decays = int(np.clip(len(full.of_kind("ou")), 1, 3 - peaks))
        kinds = Counter(white=len(full.of_kind("white")), ou=decays, oscillator=peaks)
        return self._reduced(
            full, kinds, full.variance > 0 and self.may_be_noisy, WEAKEST_PART / 10
        )

    @property
    def _noises(self) -> list[bool]:
        return [False, True] if self.choices.noise is None else [self.choices.noise is True]

    def plainest(self) -> Iterator[Form]:
        """The simplest form that the `choices` allow, with measurement noise and without."""
        plainest = "white" if self.choices.plainest == "white" else "ou"
        kinds = self.wanted or Counter([plainest])
        dictionary = [WHITE] * kinds["white"] + self.decays
        dictionary += self._oscillators() if kinds["oscillator"] else []
        for noisy in self._noises:
            full = self.fitted(dictionary, noisy, self.smooth.model)
            if full.variance or not noisy or self.choices.noise:
                yield self._reduced(full, kinds, noisy, WEAKEST_PART)

    def larger(self, filter: Float[Array, " terms"]) -> Iterator[Form]:
        """All others behind this `filter`, unless the regression leaves one of their parts out."""
        if self.wanted is not None:
            return
        smooth, peaks = self._without_peaks(self.smooth.model, filter), self._oscillators()
        ringing = self.fitted(
            [WHITE, *self.decays, *peaks], self.may_be_noisy, smooth.model, filter
        )
        each_peaks = [[], peaks] if ringing.cost + PARAMETER_PENALTY < smooth.cost else [[]]
        for white, oscillators, noisy in product(([], [WHITE]), each_peaks, self._noises):
            full = self.fitted([*white, *self.decays, *oscillators], noisy, smooth.model, filter)
            found = Counter(term.kind for term in full.terms) & MOST
            lacks_noise = self.choices.noise is None and noisy and not full.variance
            if lacks_noise or (white and not found["white"]):
                continue
            counts = range(1, found["oscillator"] + 1) if oscillators else [0]
            for decays, rings in product(range(max(found["ou"], 1) + 1), counts):
                kinds = Counter(white=len(white), ou=decays, oscillator=rings)
                is_plainest = +kinds == Counter([self.choices.plainest]) and not filter.any()
                if (decays or rings) and not is_plainest:
                    yield self._reduced(full, kinds, noisy, WEAKEST_PART)
