"""The likelihood over spectral moments, for any noise and any sensor."""

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._base.trees import pick
from .._costs.quadrature import Quadrature
from .._costs.whittle import (
    SpectralTerms,
    band_response,
    sensor_log_gain,
)
from .._model.basis import FIRST
from .._model.params import Params
from .._model.sensor import (
    SHARP_SENSOR,
    Blur,
    SensorResponse,
    SensorSpec,
    blur_of,
)
from .._model.splines import Splines
from .._moments.spectra import EDGES
from .._solve.batches import inspect
from .hidden_spectrum import Spectrum
from .moment_likelihood import LIKELIHOOD, MomentLikelihood
from .periodogram import Periodogram


def band_levels(terms: SpectralTerms, c: Float[Array, " P"]) -> Float[Array, " B"]:
    return np.maximum(terms.powers(c), 1e-300) / np.where(terms.shares > 0, terms.shares, np.nan)


def increment_levels(terms: SpectralTerms) -> Float[Array, " B"]:
    """Their spectrum, which is that of z for H(x) = x and u = 0; with inertia, theirs in turn."""
    return band_levels(terms, np.concatenate(terms.quadrature.starts.relaxing(0.0).coefficients()))


class SpectralLikelihood(MomentLikelihood):
    """`unsound` is the share of the samples that were interpolated or lie beyond the knots."""

    name = "spectra"
    pace = 1.0  # the mean length of a step

    def __init__(
        self, terms: SpectralTerms, sensor_spec: SensorSpec, dispersion: float, unsound: float = 0.0
    ) -> None:
        super().__init__(terms, dispersion)
        self.sensor_spec, self.unsound = sensor_spec, unsound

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
        spec = SensorSpec(exposure=1.0)
        response = band_response(self.terms.response.omega, spec, self.quadrature.basis.order)
        aliases, weights = response.aliases / self.pace, response.weights * self.pace
        response = response._replace(aliases=aliases, weights=weights)
        twin = self.on(self.terms._replace(response=response))
        twin.sensor_spec = spec
        return twin

    @property
    def is_even(self) -> bool:
        return self.samples is None or not self.samples.uneven

    def sees(self, point: Params) -> bool:
        """Not a model that rings in the bands that do not count."""
        edge = EDGES[self.terms.counted.sum()] if self.sensor_spec.has_edge else np.inf
        return self.quadrature.turning(point.splines) < edge

    def shelved(self, fitted: Splines, rate: float, faster: float) -> "SpectralLikelihood":
        """Under a noise that is slower by just so much that a linear drift of the `faster` rate
        fits as well as one of this `rate` does now.
        """
        terms, nodes = self.terms, self.quadrature

        def linear(rate: float) -> tuple[Float[Array, " B"], float]:
            splines = nodes.starts.linear_beside(fitted, rate)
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
        twin = self.on(self.terms._replace(products=self.terms.products * factors[:, None, None]))
        twin.samples = None
        return twin

    def misfit(self, point: Params) -> float:
        return super().misfit(point) + self.unsound / 2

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
        difference = self.gradient(point, whole) - self.gradient(point, self.terms)
        return self.count * covariance @ difference

    def measured(self, point: Params) -> Float[Array, " B"]:
        """The spectrum of Y's means that the data show under these curves; NaN in empty bands."""
        return band_levels(self.terms, np.concatenate(point.splines.coefficients()))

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
            levels=band_levels(terms, np.concatenate(splines.coefficients()))[held],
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
        counted, increments = self.terms.counted, np.log(increment_levels(self.terms))
        seam = np.nanmean((np.log(self.measured(point)) - increments)[counted][-4:])
        sharp = np.log(self.terms.spectrum(point)) - seam
        return sharp, np.nan_to_num(increments - sharp) * ~counted

    def blur(self, point: Params, beyond: SensorSpec = SHARP_SENSOR) -> Blur:
        omega = self.terms.response.omega
        gain = sensor_log_gain(point, omega, self.sensor_spec, beyond, self.quadrature)
        return blur_of(omega, gain + self._beyond_edge(point)[1])
