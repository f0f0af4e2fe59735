"""The likelihood over spectral moments, for any noise and any sensor."""

from copy import copy
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float
from scipy import fft

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._base.trees import joined, pick, stack
from .._costs.whiteners import whitening
from .._costs.whittle import SpectralTerms, sensor_log_gain, spectral_terms
from .._model.mixture import padded
from .._model.params import Params
from .._model.sensor import (
    FILTER_TERMS,
    SHARP_SENSOR,
    Blur,
    Sensor,
    SensorSpec,
    blur_of,
    response_at,
)
from .._model.shocks import Shocks
from .._model.steps import FirstOrder
from .._moments.compute import with_spectra
from .._moments.features import NODES
from .._moments.moments import Moments
from .._moments.spectra import EDGES, SEGMENT, Segment
from .._series.chunks import Samples
from .._series.lanes import BRIDGE
from .._series.views import pieces
from .._solve.batches import inspect
from .._tuning import BRIDGE_BIAS, DEEP_FALL, EDGE_BIAS
from .lag_likelihood import LIKELIHOOD, LagLikelihood
from .likelihood import Bias, Pointwise
from .periodogram import Periodogram

SPOILT = 8
"""Residuals at the start of a run, which the edge spoils most, and are left out."""


def _levels(terms: SpectralTerms, c: Float[Array, " P"]) -> Float[Array, " B"]:
    return np.maximum(terms.powers(c), 1e-300) / np.where(terms.shares > 0, terms.shares, np.nan)


def _increments(terms: SpectralTerms) -> Float[Array, " B"]:
    """Their spectrum, which is that of z for H(x) = x and u = 0."""
    quadrature = terms.quadrature
    return _levels(
        terms, np.r_[np.ones(quadrature.h.shape[1]), np.zeros(quadrature.u_slope.shape[1])]
    )


def _least_smoothing(terms: SpectralTerms) -> float:
    """Of log h. A wiggle that x crosses within a step or two would push power into the bands that
    are left out, where it costs nothing. This weight makes up for what they would have charged.
    """
    (share, cotangent), quadrature = terms.left_out(), terms.quadrature
    width = quadrature.weights @ np.repeat(quadrature.basis.widths, NODES)
    step = np.nansum((terms.shares * _increments(terms))[terms.counted]) / (1 - share)
    return float(share * cotangent / 32 * (step / width**2) ** 2)


def filter_edge(moments: Moments) -> float:
    """The ω below a steep filter in the sensor, if the series has passed one; otherwise π.

    No noise makes the increments' spectrum fall faster than ω⁻² for more than a peak's flank. Here,
    within the last two octaves, it must fall DEEP_FALL times further than that.
    """
    terms = spectral_terms(moments, SensorSpec())
    omega = terms.response.omega
    level = _increments(terms) * np.sin(omega / 2) ** 2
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

    def __init__(
        self, moments: Moments, sensor_spec: SensorSpec, samples: Samples | None = None
    ) -> None:
        self.sensor_spec = sensor_spec
        super().__init__(moments, "continuous", samples)
        assert moments.spectra is not None
        runs, unsound = moments.spectra.breaks
        self.run, self.unsound = float(self.count / runs), float(unsound / self.count)
        self.least_weights = _least_smoothing(self.terms) * np.eye(self.quadrature.penalties)[1]

    def under(self, scheme: str) -> None:
        return None

    def adopted(self, params: Params) -> Params:
        """All sums of parts, and all filters, share one compiled program."""
        terms = np.zeros(FILTER_TERMS) if params.sensor.filter is None else params.sensor.filter
        return Params(
            padded(params.noise), Sensor(params.sensor.sd, terms), params.splines, Shocks()
        )

    def equalised(self, point: Params, seen: Periodogram, bands: int = 4) -> "SpectralLikelihood":
        """Scaled, so many `bands` at a time, to leave at `point` the residual spectrum `seen`.

        That takes out what loud stretches, edges and interpolation have done to the moments.
        """
        own, seen = self.periodogram(self.adopted(point)).pooled(bands), seen.pooled(bands)
        wanted, found = (np.interp(self.terms.response.omega, *p[:2]) for p in (seen, own))
        twin = self._scaled(wanted / found)
        twin.dispersion, twin.unsound = 1.0, 0.0
        return twin

    def shelved(self, rate: float, faster: float) -> "SpectralLikelihood":
        """Under a noise that is slower by just so much that a linear drift of the `faster` rate
        fits as well as one of this `rate` does now.
        """
        terms, nodes = self.terms, self.quadrature

        def linear(rate: float) -> tuple[Float[Array, " B"], float]:
            u = np.pad(rate * nodes.restoring(), (0, nodes.u_slope.shape[1] - nodes.u.shape[1]))
            powers = np.maximum(terms.powers(np.r_[np.ones(nodes.h.shape[1]), u]), 1e-300)
            return powers, terms.log_jacobian(np.ones(()), np.asarray(-rate))

        (old, before), (new, after) = linear(rate), linear(faster)
        return self._scaled(old / new * np.exp(2 * (after - before) / (1 - terms.left_out()[0])))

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

    def doubt(self, point: Params, covariance: Float[Array, "N N"]) -> Float[Array, " N"]:
        """By how much the minimum would move if all aliases passed a steep filter."""
        whole = self.terms._replace(
            response=response_at(self.terms.response.omega, self.sensor_spec, 1.0)
        )
        at_point = partial(
            inspect, LIKELIHOOD, stack([point]), np.zeros((1, self.quadrature.penalties))
        )
        pull = (at_point(whole).gradient - at_point(self.terms).gradient)[0]
        return self.count * covariance @ pull

    def measured(self, point: Params) -> Float[Array, " B"]:
        """The spectrum of Y's means that the data show under these curves; NaN in empty bands."""
        return _levels(self.terms, np.concatenate(point.splines.coefficients()))

    def periodogram(self, point: Params) -> Periodogram:
        terms, held = self.terms, self.terms.shares > 0
        ratios = self.measured(point) / np.exp(terms.log_spectrum(point))
        ratios = np.where(terms.counted, ratios, 1)
        return pick(Periodogram(terms.response.omega, ratios, terms.shares * self.count), held)

    def blur(self, point: Params, beyond: SensorSpec = SHARP_SENSOR) -> Blur:
        """In the bands that do not count, the sensor's gain follows the increments of x."""
        omega, counted = self.terms.response.omega, self.terms.counted
        increments = np.log(_increments(self.terms))
        seam = np.nanmean((np.log(self.measured(point)) - increments)[counted][-4:])
        lacking = np.nan_to_num(increments + seam - self.terms.log_spectrum(point)) * ~counted
        gain = sensor_log_gain(point, omega, self.sensor_spec, beyond, self.quadrature)
        return blur_of(omega, gain + lacking)

    @cached_property
    def _segments(self) -> list[Segment]:
        assert self.samples is not None
        cut = pieces(self.samples, SEGMENT, 2, BRIDGE + 1, rows=True)
        return [s for piece in cut if len((s := Segment(self.moments.grid, piece)).terms)]

    def pointwise(self, point: Params) -> Pointwise | None:
        """Bands that do not count are filled with the same white noise for every model."""
        if self.samples is None:
            return None
        terms, curves = self.terms, point.splines.curves(self.moments.grid, 1.0).additive()
        log_s, counted = terms.log_spectrum(point), terms.counted
        level, held = (terms.shares * log_s)[counted].sum(), self.moments.grid.held

        def of_segment(segment: Segment) -> Pointwise:
            z, h, u_slope = FirstOrder(held=held).steps(curves, segment.x, segment.drive)
            on_grid = np.interp(segment.omega, terms.response.omega[counted], log_s[counted])
            waves = segment.transform(z) * whitening(on_grid, length := segment.length)
            if not counted.all():
                filling = fft.rfft(np.random.default_rng(0).standard_normal(length))
                waves = np.where(segment.omega < EDGES[counted.sum()], waves, filling)
            e = fft.irfft(waves, length)[segment.places] * segment.signs
            newest = segment.terms + 2
            with np.errstate(all="ignore"):
                costs = (e**2 + level) / 2 - terms.log_jacobian(h, u_slope)[newest - 1]
            runs = segment.runs
            age = np.arange(len(e)) - np.repeat(np.cumsum(runs) - runs, runs)
            kept = segment.sound & (age >= np.repeat(np.minimum(runs // 2, SPOILT), runs))
            return Pointwise(e[kept], costs[kept], segment.x[newest][kept])

        return joined(threaded_map(of_segment, self._segments))
