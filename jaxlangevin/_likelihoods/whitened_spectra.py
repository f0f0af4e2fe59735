"""Spectral moments for any sampling and any shocks: the features are first whitened by a pilot.

Gaps, ends of tracks and uneven times bias a plain transform, and loud stretches swamp it. A filter
that knows of them leaves errors that are nearly white. Their products in each band are then
multiplied by the pilot's spectrum, so the cost sees only the ratio of a model's spectrum to that.
It is exact for the pilot's noise, and the rougher the further a model lies from it.
"""

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import fft

from .._base.arrays import Array
from .._base.threads import threaded_map
from .._costs.feature_filter import whitened_features
from .._costs.innovations import BODY, LEAD
from .._costs.kalman import Lane, System
from .._costs.quadrature import Quadrature, quadrature_of_samples
from .._costs.whittle import SpectralTerms
from .._model.basis import Basis
from .._model.mixture import padded
from .._model.params import Params
from .._model.sensor import SHARP_SENSOR, Sensor, SensorSpec, response_at
from .._model.splines import Splines
from .._moments.features import noise_features
from .._moments.spectra import BANDS, MIDDLES, SEGMENT, in_bands, real_products
from .._series.chunks import Samples
from .._series.lanes import BRIDGE, Batch, Beside, Lanes, usual_spans, with_beside
from .._tuning import EDGE_SLACK, LOST_RATE, UNEVEN_SLACK
from .blocks import block_width
from .likelihood import Bias, Pointwise
from .spectral_likelihood import SpectralLikelihood


def _errors(basis: Basis, pilot: Params, system: System, batch: Batch) -> Float[Array, "P scored"]:
    """Of one block. The last column of its `drive` is the strength of the shocks."""
    assert batch.drive is not None and batch.spans is not None
    rows = np.concatenate([batch.values[..., None], batch.drive[..., :-1]], axis=-1)
    rows, first_u = rows.reshape(-1, rows.shape[-1]), basis.integral.shape[1]
    steps = np.pad(noise_features(basis, rows), ((1, 1), (0, 0)))
    of_u = np.arange(steps.shape[1]) >= first_u
    at_start = (steps[1:-1].mean(axis=0) - steps[1:]) * of_u
    features = steps[:-1] * np.where(of_u, batch.spans.reshape(-1, 1), 1)
    features = np.where(batch.restart.reshape(-1, 1), at_start, features)
    features = features.reshape(*batch.values.shape, -1).transpose(1, 2, 0)
    strength, h = batch.drive[..., -1], pilot.splines.curves(basis, 1.0).values(batch.values)[0]
    lanes = Lane(batch.values, batch.restart, batch.spans)
    sensed = pilot.sensor.variance(h / strength).T
    errors = whitened_features(system, lanes, features, sensed, pilot.noise.slots)
    return np.asarray(errors).transpose(1, 2, 0)[:, batch.scored] / strength[batch.scored]


class _Relaxation:
    """The straight part of the drift, u = −r H, which trades places with the noise's time scales.

    Between even samples a change of r only filters z, and another spectrum undoes that exactly. So
    that mirror images stay equal here too, this one feature is made such a filter of the errors.
    """

    def __init__(self, nodes: Quadrature, pilot: Splines, pace: float) -> None:
        (h, u), self.pace = pilot.coefficients(), pace
        big_h, size = nodes.basis.integral @ h, len(nodes.basis.sites)
        big_h -= nodes.weights @ nodes.u @ big_h
        regression = nodes.weights * (nodes.u @ big_h) @ nodes.u / nodes.variance(nodes.u @ big_h)
        self.rate = max(-regression @ u[:size], 1 / nodes.count)
        of_forcings = np.zeros(len(u) - size)
        self.of_rise, self.of_integral = np.r_[h, 0 * u], np.r_[0 * h, -big_h, of_forcings]
        of_h = self.rate * regression @ nodes.basis.integral
        self.change = -np.r_[of_h, regression, of_forcings]  # c → its r, less the pilot's
        self.derivative = np.outer(nodes.h @ h, self.change)  # c → what that takes from u′

    def evened(self, errors: Float[Array, "P n"]) -> Float[Array, "P n"]:
        from scipy.signal import lfilter  # which takes a third of a second to import

        rise, integral = self.of_rise @ errors, self.of_integral @ errors
        uneven = self.pace * (rise + np.roll(rise, 1)) / 2 - (integral - np.roll(integral, 1))
        half = self.rate * self.pace / 2
        lacking = lfilter([1], [1 + half, half - 1], uneven)
        return errors + np.outer(self.change, lacking)


def _lanes(
    basis: Basis, samples: Samples, rate: float, strength: Float[Array, " n"] | None
) -> tuple[Lanes, Quadrature]:
    """A gap is a longer step."""
    x, beside = with_beside(samples)
    inside, x = basis.holds(x), np.where(basis.holds(x, 1), x, np.nan)
    columns = np.ones((len(x), 1))
    if strength is not None:
        columns[~np.isnan(x), 0] = strength
    if beside.drive is not None:
        columns = np.c_[beside.drive, columns]
    times, longest = beside.times, max(LOST_RATE / rate, 1.5)
    if times is None:
        times, longest = np.arange(len(x), dtype=float), min(longest, BRIDGE + 1.5)
    lanes = Lanes(basis.to_spans(x), inside=inside, beside=Beside(times, columns), longest=longest)
    lanes.body, lanes.lead, lanes.width = BODY, LEAD, block_width()
    is_scored = np.zeros(len(x), bool)
    is_scored[lanes.origin] = lanes.scored
    return lanes, quadrature_of_samples(basis, x, beside, is_scored)


def _whitened_terms(
    nodes: Quadrature,
    samples: Samples,
    pilot: Params,
    spec: SensorSpec,
    strength: Float[Array, " n"] | None,
) -> tuple[SpectralTerms, float, float]:
    """With their `pace` and their `slack`."""
    basis, pilot = nodes.basis, pilot._replace(noise=padded(pilot.noise), formula=None)
    rate = float(nodes.recovery(pilot.splines))
    lanes, quadrature = _lanes(basis, samples, nodes.rate(pilot.splines) + 1e-9, strength)
    system = System(None, pilot.noise, Sensor(0.0), 1.0, False, rate, exposure=spec.exposure)
    system = jax.tree.map(np.float64, system)
    spans = usual_spans(lanes.spans[lanes.scored])  # type: ignore[index]
    pace, derivative_rows = spans.mean(), quadrature.derivative_rows()[1]
    relaxation = _Relaxation(quadrature, pilot.splines, pace) if basis.ring is None else None

    def of_block(numbers: Int[Array, " lanes"]) -> Float[Array, "P scored"]:
        return _errors(basis.in_spans(), pilot, system, lanes.batch(numbers))

    products, bands = np.zeros((BANDS, 1, 1)), np.zeros((2, BANDS))
    for segment in np.array_split([*lanes.groups()], -(-lanes.size // SEGMENT)):
        errors = np.hstack([*threaded_map(of_block, segment)])
        if errors.size:
            errors = relaxation.evened(errors) if relaxation else errors
            length = fft.next_fast_len(errors.shape[1], real=True)
            waves, more_bands = in_bands(fft.rfft(errors, length), length, errors.shape[1])
            products, bands = products + real_products(waves), bands + more_bands

    # The bands are those of even steps of the mean length, which is the `pace`.
    counts, sums = bands
    omega = np.where(counts > 0, sums / np.maximum(counts, 1e-300), MIDDLES)
    response = response_at(omega, SHARP_SENSOR._replace(exposure=min(spec.exposure / pace, 1)))
    terms = SpectralTerms(
        products=products / quadrature.count,
        shares=counts / quadrature.count,
        counted=np.ones(BANDS, bool),
        response=response._replace(
            aliases=response.aliases / pace, weights=response.weights * pace
        ),
        quadrature=quadrature._replace(u_prime=quadrature.u_prime * pace),
        exact=np.asarray(False),
        jitter=(derivative_rows + (relaxation.derivative if relaxation else 0)) * spans.std() / 2,
    )
    colour = terms.spectrum(pilot._replace(sensor=Sensor(pilot.sensor.sd)))
    slack = UNEVEN_SLACK * quadrature.count * spans.std() / pace + EDGE_SLACK * lanes.restart.sum()
    return terms._replace(products=terms.products * colour[:, None, None]), pace, slack


class WhitenedSpectra(SpectralLikelihood):
    """`nodes` are those of the samples, and `strength` is that of each one's shock.

    Residuals, errors and biases are those of the `plain` spectra. A record that has none gets only
    its starts from here.
    """

    def __init__(
        self,
        nodes: Quadrature,
        samples: Samples,
        pilot: Params,
        sensor_spec: SensorSpec,
        plain: SpectralLikelihood | None = None,
        strength: Float[Array, " n"] | None = None,
    ) -> None:
        terms, self.pace, self.slack = _whitened_terms(nodes, samples, pilot, sensor_spec, strength)
        dispersion = plain.dispersion if plain and strength is None else 1.0
        super().__init__(terms, sensor_spec, dispersion)
        self._nodes, self.samples, self._plain = nodes, samples, plain

    @property
    def plain(self) -> SpectralLikelihood | None:
        return self._plain

    @property
    def nodes(self) -> Quadrature:
        return self._nodes

    def bias(self, point: Params) -> Bias:
        return self.plain.bias(point) if self.plain else Bias()

    def pointwise(self, point: Params) -> Pointwise | None:
        return self.plain.pointwise(point) if self.plain else None

    def scores(self, point: Params) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        assert self.plain is not None
        return self.plain.scores(point)


def whitened(
    spectra: SpectralLikelihood, pilot: Params, strength: Float[Array, " n"] | None = None
) -> WhitenedSpectra:
    """The same samples, after a pass through the filter of this `pilot`."""
    assert spectra.samples is not None
    given = pilot, spectra.sensor_spec, spectra.plain, strength
    return WhitenedSpectra(spectra.nodes, spectra.samples, *given)
