"""The spectra of a series as its transform gives them, with its residuals."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import fft

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._base.trees import joined
from .._costs.whittle import (
    SpectralTerms,
    spectral_terms,
    whitening,
)
from .._model.basis import FIRST
from .._model.params import Params
from .._model.sensor import (
    Blur,
    SensorSpec,
    response_at,
)
from .._moments.compute import moments_on, with_spectra
from .._moments.features import NODES
from .._moments.moments import Moments, difference_kurtosis, tail_factor
from .._moments.spectra import EDGES, SEGMENT, Segment
from .._series.chunks import Chunk, Samples
from .._series.lanes import BRIDGE
from .._series.views import mapped, pieces
from .._tuning import BRIDGE_BIAS, DEEP_FALL, EDGE_BIAS, LEAST_GAIN
from .likelihood import Bias, Pointwise
from .spectral_likelihood import SpectralLikelihood, band_levels, increment_levels

SPOILT = 8
"""Residuals at the start of a run, which the edge spoils most, and are left out."""


def _least_smoothing(terms: SpectralTerms) -> Float[Array, " W"]:
    """A wiggle that x crosses fast would push power into the bands that are left out, where it
    costs nothing. These weights make up for what those would have charged.

    That is a wiggle in log h, or one in a friction that x crosses at the highest frequency.
    """
    (shares, cotangents, _), nodes = terms.left_out(), terms.quadrature
    width, least = nodes.weights @ np.repeat(nodes.basis.widths, NODES), np.zeros(nodes.penalties)
    step = np.nansum((terms.shares * increment_levels(terms))[terms.counted]) / (1 - shares.sum())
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
    level = (
        band_levels(terms, terms.quadrature.starts.unswung(terms.products)) * np.sin(omega / 2) ** 2
    )
    level *= first / actual
    octaves = (level[(omega > top / 2) & (omega <= top)] for top in omega[omega > np.pi / 4])
    held = max(np.quantile(octave, 0.25) for octave in octaves)
    if not level[-2:].min() < held / DEEP_FALL:
        return np.pi
    return max(0.8 * omega[level > held / 2][-1], np.pi / 4)


class PlainSpectra(SpectralLikelihood):
    """`moments` must have their spectra. `run` is the mean length of an unbroken run."""

    def __init__(
        self, moments: Moments, sensor_spec: SensorSpec, samples: Samples | None = None
    ) -> None:
        assert moments.spectra is not None
        terms, (runs, unsound) = spectral_terms(moments, sensor_spec), moments.spectra.breaks
        dispersion, count = tail_factor(difference_kurtosis(moments)), terms.quadrature.count
        super().__init__(terms, sensor_spec, dispersion, float(unsound / count))
        self.moments, self.samples, self.run = moments, samples, float(count / runs)
        self.least_weights = _least_smoothing(terms)

    def bias(self, point: Params) -> Bias:
        slowest = max(term.theta for term in point.noise.terms())
        memory = max(slowest, 1 / self.quadrature.recovery(point.splines))
        at_edges = EDGE_BIAS * (1 / self.run - 1 / self.count) * memory
        return super().bias(point)._replace(breaks=float(BRIDGE_BIAS * self.unsound + at_edges))

    def terms_of(self, series: Samples) -> SpectralTerms | None:
        moments = with_spectra(moments_on(self.moments.grid, series), series)
        return spectral_terms(moments, self.sensor_spec) if moments.count else None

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
        twin = PlainSpectra(with_spectra(self.moments, samples), self.sensor_spec)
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
