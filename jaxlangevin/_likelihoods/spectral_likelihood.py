"""The likelihood over spectral moments, for any noise and any sensor."""

from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._base.trees import joined, pick, stack
from .._costs.quadrature import Quadrature
from .._costs.whittle import (
    SpectralTerms,
    band_response,
    sensor_log_gain,
    spectral_terms,
    whitening,
)
from .._model.basis import FIRST
from .._model.params import Params
from .._model.sensor import (
    SHARP_SENSOR,
    Blur,
    SensorResponse,
    SensorSpec,
    blur_of,
    response_at,
)
from .._model.splines import Splines
from .._moments.compute import with_spectra
from .._moments.features import NODES
from .._moments.moments import Moments
from .._moments.spectra import EDGES, SEGMENT, Segment
from .._series.chunks import Chunk, Samples
from .._series.lanes import BRIDGE
from .._series.views import mapped, pieces
from .._solve.batches import inspect
from .._tuning import BRIDGE_BIAS, DEEP_FALL, EDGE_BIAS, LEAST_GAIN
from .hidden_spectrum import Spectrum
from .lag_likelihood import LIKELIHOOD, LagLikelihood
from .likelihood import Bias, Pointwise
from .periodogram import Periodogram

SPOILT = 8
"""Residuals at the start of a run, which the edge spoils most, and are left out."""


def _levels(terms: SpectralTerms, c: Float[Array, " P"]) -> Float[Array, " B"]:
    return np.maximum(terms.powers(c), 1e-300) / np.where(terms.shares > 0, terms.shares, np.nan)


def _increments(terms: SpectralTerms) -> Float[Array, " B"]:
    """Their spectrum, which is that of z for H(x) = x and u = 0; with inertia, theirs in turn."""
    return _levels(terms, np.concatenate(terms.quadrature.relaxing(0.0).coefficients()))


def _least_smoothing(terms: SpectralTerms) -> Float[Array, " W"]:
    """A wiggle that x crosses fast would push power into the bands that are left out, where it
    costs nothing. These weights make up for what those would have charged.

    That is a wiggle in log h, or one in a friction that x crosses at the highest frequency.
    """
    (shares, cotangents, _), nodes = terms.left_out(), terms.quadrature
    width, least = nodes.weights @ np.repeat(nodes.basis.widths, NODES), np.zeros(nodes.penalties)
    step = np.nansum((terms.shares * _increments(terms))[terms.counted]) / (1 - shares.sum())
    least[1] = shares @ cotangents / 32 * (step / width**2) ** 2
    if nodes.basis.order > FIRST:
        edge, variance = EDGES[terms.counted.sum()], nodes.variance()
        uncharged = shares @ (cotangents / 4 * min(nodes.move / variance, edge**2)) ** 2
        least[-1] = uncharged * nodes.move / edge**2 * variance**0.5 / width**3
    return least


def filter_edge(moments: Moments) -> float:
    """The ω below a steep filter in the sensor, if the series has passed one; otherwise π.

    No noise makes the increments' spectrum fall faster than ω⁻² for more than a peak's flank. Here,
    within the last two octaves, it must fall DEEP_FALL times further than that. What the equation
    itself may have made of that spectrum is taken out first.
    """
    terms = spectral_terms(moments, SensorSpec())
    omega = terms.response.omega
    actual, first = (
        (r.weights / (r.aliases**2 + 1e-30)).sum(axis=0)
        for r in (terms.response, response_at(omega, SensorSpec()))
    )
    level = _levels(terms, terms.quadrature.unswung(terms.products)) * np.sin(omega / 2) ** 2
    level *= first / actual
    octaves = (level[(omega > top / 2) & (omega <= top)] for top in omega[omega > np.pi / 4])
    held = max(np.quantile(octave, 0.25) for octave in octaves)
    if not level[-2:].min() < held / DEEP_FALL:
        return np.pi
    return max(0.8 * omega[level > held / 2][-1], np.pi / 4)


class SpectralLikelihood(LagLikelihood):
    """`moments` must have their spectra.

    `run` is the mean length of an unbroken run, and `unsound` the share of the samples that were
    interpolated or lie beyond the knots.
    """

    name = "spectra"
    pace = 1.0  # the mean length of a step

    def __init__(
        self, moments: Moments, sensor_spec: SensorSpec, samples: Samples | None = None
    ) -> None:
        self.sensor_spec = sensor_spec
        super().__init__(moments, "continuous", samples)
        assert moments.spectra is not None
        runs, unsound = moments.spectra.breaks
        self.run, self.unsound = float(self.count / runs), float(unsound / self.count)
        self.least_weights = _least_smoothing(self.terms)

    @property
    def plain(self) -> "SpectralLikelihood | None":
        """Those of the same samples, without any pilot's filter."""
        return self

    @property
    def nodes(self) -> Quadrature:
        """Where the samples lie, in steps of the usual length."""
        return self.quadrature

    @property
    def can_be_whitened(self) -> bool:
        is_first_order = self.quadrature.basis.order == FIRST
        return is_first_order and self.samples is not None and not self.sensor_spec.has_edge

    def exposed(self) -> "SpectralLikelihood":
        """As if the sensor had averaged over each whole step."""
        twin, order = copy(self), self.quadrature.basis.order
        twin.sensor_spec, twin._latest = SensorSpec(exposure=1.0), None
        response = band_response(self.terms.response.omega, twin.sensor_spec, order)
        aliases, weights = response.aliases / self.pace, response.weights * self.pace
        twin.terms = self.terms._replace(
            response=response._replace(aliases=aliases, weights=weights)
        )
        return twin

    @property
    def is_even(self) -> bool:
        return self.samples is None or not self.samples.uneven

    def sees(self, point: Params) -> bool:
        """Not a model that rings in the bands that do not count."""
        edge = EDGES[self.terms.counted.sum()] if self.sensor_spec.has_edge else np.inf
        return self.quadrature.turning(point.splines) < edge

    def under(self, scheme: str) -> None:
        return None

    def adopted(self, params: Params) -> Params:
        return params.in_slots()

    def shelved(self, fitted: Splines, rate: float, faster: float) -> "SpectralLikelihood":
        """Under a noise that is slower by just so much that a linear drift of the `faster` rate
        fits as well as one of this `rate` does now.
        """
        terms, nodes = self.terms, self.quadrature

        def linear(rate: float) -> tuple[Float[Array, " B"], float]:
            splines = nodes.linear_beside(fitted, rate)
            powers = np.maximum(terms.powers(np.concatenate(splines.coefficients())), 1e-300)
            return powers, nodes.weights @ terms.log_jacobian(*nodes.derivatives(splines))

        (old, before), (new, after) = linear(rate), linear(faster)
        factors = old / new * np.exp(2 * (after - before) / (1 - terms.left_out()[0].sum()))
        return self._scaled(factors)

    def equalised(self, point: Params, seen: Periodogram) -> "SpectralLikelihood":
        """Scaled, four bands at a time, to leave at `point` the residual spectrum that was `seen`.

        That takes out what loud stretches, edges and interpolation have done to the moments.
        """
        pair = seen.pooled(4), self.periodogram(point).pooled(4)
        wanted, found = (np.interp(self.terms.response.omega, p.omega, p.ratios) for p in pair)
        twin = self._scaled(wanted / found)
        twin.dispersion = 1.0
        return twin

    def _scaled(self, factors: Float[Array, " B"]) -> "SpectralLikelihood":
        twin = copy(self)
        twin.terms = self.terms._replace(products=self.terms.products * factors[:, None, None])
        twin.samples = twin._latest = None
        return twin

    def misfit(self, point: Params) -> float:
        return super().misfit(point) + self.unsound / 2

    def bias(self, point: Params) -> Bias:
        slowest = max(term.theta for term in point.noise.terms())
        memory = max(slowest, 1 / self.quadrature.recovery(point.splines))
        at_edges = EDGE_BIAS * (1 / self.run - 1 / self.count) * memory
        return super().bias(point)._replace(breaks=float(BRIDGE_BIAS * self.unsound + at_edges))

    def terms_of(self, moments: Moments) -> SpectralTerms:
        return spectral_terms(moments, self.sensor_spec)

    def moments_of(self, series: Samples) -> Moments:
        return with_spectra(super().moments_of(series), series)

    def curvature(
        self, points: Params, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        if not final:
            return super().curvature(points, weights, final)
        terms = self.terms._replace(exact=np.asarray(True))
        return inspect(LIKELIHOOD, points, weights, terms).curvature

    def systematic_error(
        self, point: Params, covariance: Float[Array, "N N"]
    ) -> Float[Array, " N"]:
        """By how much the minimum would move if all aliases passed a steep filter."""
        if not self.sensor_spec.has_edge:
            return np.zeros(len(covariance))
        omega, order = self.terms.response.omega, self.quadrature.basis.order
        whole = self.terms._replace(response=band_response(omega, self.sensor_spec, order, 1.0))
        at_point = partial(
            inspect, LIKELIHOOD, stack([point]), np.zeros((1, self.quadrature.penalties))
        )
        difference = (at_point(whole).gradient - at_point(self.terms).gradient)[0]
        return self.count * covariance @ difference

    def measured(self, point: Params) -> Float[Array, " B"]:
        """The spectrum of Y's means that the data show under these curves; NaN in empty bands."""
        return _levels(self.terms, np.concatenate(point.splines.coefficients()))

    @property
    def _held(self) -> Bool[Array, " B"]:
        return (self.terms.shares > 0) & self.terms.counted

    def spectrum(self, splines: Splines) -> Spectrum:
        """The hidden noise's measured spectrum under these curves, in the bands that count."""
        terms, held = self.terms, self._held
        omega, aliases, weights, shapes, noises = terms.response
        response = SensorResponse(
            omega[held], aliases[:, held], weights[:, held], shapes[held], noises[held]
        )
        return Spectrum(
            omega=response.omega / self.pace,
            counts=terms.shares[held] * self.count,
            levels=_levels(terms, np.concatenate(splines.coefficients()))[held],
            response=response,
            of_sensor=response.noises @ self.quadrature.sensed(splines),
        )

    def modelled(self, point: Params) -> Float[Array, " B"]:
        """The model's spectrum in the same bands."""
        return self.terms.spectrum(point)[self._held]

    def periodogram(self, point: Params) -> Periodogram:
        terms, held = self.terms, self.terms.shares > 0
        ratios = self.measured(point) / terms.spectrum(point)
        ratios = np.where(terms.counted, ratios, 1)
        return pick(Periodogram(terms.response.omega, ratios, terms.shares * self.count), held)

    def _beyond_edge(self, point: Params) -> tuple[Float[Array, " B"], Float[Array, " B"]]:
        """The logarithms of the increments' spectrum without the sensor's steep filter, and of its
        gain. In the bands that do not count, that follows the increments of x.
        """
        counted, increments = self.terms.counted, np.log(_increments(self.terms))
        seam = np.nanmean((np.log(self.measured(point)) - increments)[counted][-4:])
        sharp = np.log(self.terms.spectrum(point)) - seam
        return sharp, np.nan_to_num(increments - sharp) * ~counted

    def blur(self, point: Params, beyond: SensorSpec = SHARP_SENSOR) -> Blur:
        omega = self.terms.response.omega
        gain = sensor_log_gain(point, omega, self.sensor_spec, beyond, self.quadrature)
        return blur_of(omega, gain + self._beyond_edge(point)[1])

    def floored(self, point: Params, samples: Samples) -> tuple[Samples, Blur]:
        """The samples, with so much white noise that their blur can be undone; and that blur.

        Leakage hides how deeply a steep filter falls. What was left of it would pass for a
        wandering strength, and bend the curves.
        """
        (sharp, log_gain), basis = self._beyond_edge(point), self.moments.grid
        if (lacking := LEAST_GAIN - np.exp(log_gain.min())) <= 0:
            return samples, self.blur(point)
        sd = np.sqrt(lacking * np.exp(sharp[-1])) * basis.span / 2**basis.order

        def dithered(chunk: Chunk) -> Float[Array, " n"]:
            rng = np.random.default_rng([chunk.track, abs(chunk.start)])
            return chunk.values + sd * rng.standard_normal(len(chunk.values))

        samples = mapped(samples, dithered)
        twin = SpectralLikelihood(with_spectra(self.moments, samples), self.sensor_spec)
        return samples, twin.blur(point)

    @cached_property
    def _segments(self) -> list[Segment]:
        assert self.samples is not None
        cut = pieces(self.samples, SEGMENT, self.moments.grid.order + 1, BRIDGE + 1, rows=True)
        return [s for piece in cut if len((s := Segment(self.moments.grid, piece)).terms)]

    def pointwise(self, point: Params) -> Pointwise | None:
        """Bands that do not count are filled with the same white noise for every model."""
        if self.samples is None:
            return None
        terms, equation = self.terms, self.quadrature.equation
        curves: Any = equation.read(point.splines.curves(self.moments.grid, 1.0))
        log_s, counted = np.log(terms.spectrum(point)), terms.counted
        level = (terms.shares * log_s)[counted].sum()

        def of_segment(segment: Segment) -> Pointwise:
            z, *derivatives = equation.steps(curves, segment.x, segment.drive)
            on_grid = np.interp(segment.omega, terms.response.omega[counted], log_s[counted])
            waves = segment.transform(z) * whitening(on_grid, length := segment.length)
            if not counted.all():
                filling = fft.rfft(np.random.default_rng(0).standard_normal(length))
                waves = np.where(segment.omega < EDGES[counted.sum()], waves, filling)
            e = fft.irfft(waves, length)[segment.places] * segment.signs
            with np.errstate(all="ignore"):
                costs = (e**2 + level) / 2 - terms.log_jacobian(*derivatives)[segment.terms + 1]
            kept = segment.sound & segment.aged(SPOILT)
            return Pointwise(e[kept], costs[kept], segment.x[segment.newest][kept])

        return joined(threaded_map(of_segment, self._segments))
