"""The likelihood over spectral moments, for any noise and any sensor."""

from functools import cached_property, partial

import numpy as np
from jaxtyping import Float
from scipy import fft

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._base.trees import joined, pick, stack
from .._costs.heavy import whitening
from .._costs.kalman import BROKEN_RATE
from .._costs.whittle import SpectralTerms, spectral_terms
from .._model.parts import Parts
from .._model.sensor import Blur, Sensor, Setup, blur_of, reading_at
from .._moments.compute import with_spectra
from .._moments.features import NODES
from .._moments.moments import Moments
from .._moments.spectra import EDGES, SEGMENT, Segment
from .._series.chunks import Samples
from .._series.lanes import BRIDGE
from .._series.views import pieces
from .._solve.batches import inspect
from .moment_problem import LIKELIHOOD, MomentProblem, Pointwise, Problem
from .periodogram import Periodogram

DEEP = 20
"""A full exposure lowers the power at the Nyquist frequency less than half as much."""
SPOILT = 8
"""Residuals at the start of a run, which the edge spoils most, and are left out."""


def _levels(terms: SpectralTerms, c: Float[Array, " P"]) -> Float[Array, " B"]:
    return np.maximum(terms.powers(c), 1e-300) / np.where(terms.shares > 0, terms.shares, np.nan)


def _increments(terms: SpectralTerms) -> Float[Array, " B"]:
    """Their spectrum, which is that of z for H(x) = x and u = 0."""
    occupancy = terms.occupancy
    return _levels(
        terms, np.r_[np.ones(occupancy.h.shape[1]), np.zeros(occupancy.u_slope.shape[1])]
    )


def _least_smoothing(terms: SpectralTerms) -> float:
    """Of log h. A wiggle that x crosses within a step or two would push power into the bands that
    are left out, where it costs nothing. This weight makes up for what they would have charged.
    """
    (share, cotangent), occupancy = terms.left_out(), terms.occupancy
    width = occupancy.weights @ np.repeat(occupancy.basis.widths, NODES)
    step = np.nansum((terms.shares * _increments(terms))[terms.counted]) / (1 - share)
    return float(share * cotangent / 32 * (step / width**2) ** 2)


def filter_edge(moments: Moments) -> float:
    """The ω below a steep filter in the sensor, if the series has passed one; otherwise π.

    No noise makes the increments' spectrum fall faster than ω⁻² for more than a peak's flank. Here,
    within the last two octaves, it must fall DEEP times further than that.
    """
    terms = spectral_terms(moments, Setup())
    omega = terms.reading.omega
    level = _increments(terms) * np.sin(omega / 2) ** 2
    octaves = (level[(omega > top / 2) & (omega <= top)] for top in omega[omega > np.pi / 4])
    held = max(np.quantile(octave, 0.25) for octave in octaves)
    if not level[-2:].min() < held / DEEP:
        return np.pi
    return max(0.8 * omega[level > held / 2][-1], np.pi / 4)


class SpectralProblem(MomentProblem):
    """`moments` must have their spectra.

    `run` is the mean length of an unbroken run, and `unsound` the share of the samples that were
    interpolated or lie beyond the knots.
    """

    lost_rate = BROKEN_RATE  # the search has already kept to the drifts that it trusts

    def __init__(self, moments: Moments, setup: Setup, samples: Samples | None = None) -> None:
        self.setup = setup
        super().__init__(moments, "continuous", samples)
        assert moments.spectra is not None
        runs, unsound = moments.spectra.breaks
        self.run, self.unsound = float(self.count / runs), float(unsound / self.count)
        self.least_weights = _least_smoothing(self.terms) * np.eye(self.occupancy.penalties)[1]

    def terms_of(self, moments: Moments) -> SpectralTerms:
        return spectral_terms(moments, self.setup)

    def moments_of(self, series: Samples) -> Moments:
        return with_spectra(super().moments_of(series), series)

    def curvature(
        self, points: Parts, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        terms = self.terms._replace(exact=np.asarray(final))
        return inspect(LIKELIHOOD, points, weights, terms).curvature

    def folding_pull(self, point: Parts) -> Float[Array, " N"]:
        """By how much the summed cost's gradient would change if all aliases passed the filter."""
        whole = self.terms._replace(reading=reading_at(self.terms.reading.omega, self.setup, 1.0))
        at_point = partial(
            inspect, LIKELIHOOD, stack([point]), np.zeros((1, self.occupancy.penalties))
        )
        return self.count * (at_point(whole).gradient - at_point(self.terms).gradient)[0]

    def measured(self, point: Parts) -> Float[Array, " B"]:
        """The spectrum of Y's means that the data show under these curves; NaN in empty bands."""
        return _levels(self.terms, np.concatenate(point.splines.coefficients()))

    def periodogram(self, point: Parts) -> Periodogram:
        terms, held = self.terms, self.terms.shares > 0
        ratios = self.measured(point) / np.exp(terms.log_spectrum(point))
        ratios = np.where(terms.counted, ratios, 1)
        return pick(Periodogram(terms.reading.omega, ratios, terms.shares * self.count), held)

    def blur(self, point: Parts) -> Blur:
        """In the bands that do not count, the sensor's gain follows the increments of x."""
        omega, counted = self.terms.reading.omega, self.terms.counted
        seen, increments = self.terms.log_spectrum(point), np.log(_increments(self.terms))
        seam = np.nanmean((np.log(self.measured(point)) - increments)[counted][-4:])
        seen = np.where(counted | np.isnan(increments), seen, increments + seam)
        sharp = self.terms._replace(reading=reading_at(omega, Setup()))
        plain = sharp.log_spectrum(point._replace(sensor=Sensor(point.sensor.sd)))
        return blur_of(omega, seen - plain)

    @cached_property
    def _segments(self) -> list[Segment]:
        assert self.samples is not None
        cut = pieces(self.samples, SEGMENT, 2, BRIDGE + 1, rows=True)
        return [s for piece in cut if len((s := Segment(self.moments.grid, piece)).terms)]

    def pointwise(self, point: Parts) -> Pointwise | None:
        """Bands that do not count are filled with the same white noise for every model."""
        if self.samples is None:
            return None
        terms, curves = self.terms, point.splines.curves(self.moments.grid, 1.0).additive()
        log_s, counted = terms.log_spectrum(point), terms.counted
        level = (terms.shares * log_s)[counted].sum()

        def of_segment(segment: Segment) -> Pointwise:
            (big_h, h, u, u_slope), length = curves.at(segment.x, segment.drive), segment.length
            on_grid = np.interp(segment.omega, terms.reading.omega[counted], log_s[counted])
            waves = segment.transform(np.diff(big_h) - (u[1:] + u[:-1]) / 2)
            waves *= whitening(on_grid, length)
            if not counted.all():
                filling = fft.rfft(np.random.default_rng(0).standard_normal(length))
                waves = np.where(segment.omega < EDGES[counted.sum()], waves, filling)
            e = fft.irfft(waves, length)[segment.places] * segment.signs
            newest = segment.terms + 2
            with np.errstate(all="ignore"):
                costs = (e**2 + level) / 2 - terms.log_jacobian(h, u_slope)[newest]
            runs = segment.runs
            age = np.arange(len(e)) - np.repeat(np.cumsum(runs) - runs, runs)
            kept = segment.sound & (age >= np.repeat(np.minimum(runs // 2, SPOILT), runs))
            return Pointwise(e[kept], costs[kept], segment.x[newest][kept])

        return joined(threaded_map(of_segment, self._segments))


def has_edge(problem: Problem) -> bool:
    """Whether it leaves the highest frequencies out."""
    return isinstance(problem, SpectralProblem) and bool(problem.setup.highest < np.pi)
