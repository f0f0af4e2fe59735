"""The likelihood of two variables, over their spectral moments."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import fft

from .._base.arrays import Array, Scalar
from .._base.programs import Program
from .._base.threads import threaded_map
from .._base.trees import filled, joined, layout_of, stack, unstack
from .._costs.likelihood import penalised_cost
from .._costs.plane_quadrature import plane_quadrature
from .._costs.plane_whittle import PlaneTerms, plane_terms
from .._costs.prior import LocalPrior, local_prior
from .._costs.whittle import whitening
from .._model.params import Params
from .._model.plane import Plane, node_of, surfaces
from .._model.sensor import SensorSpec
from .._model.splines import Splines
from .._moments.moments import kurtosis_within, tail_factor
from .._moments.plane import PIECE, PlaneSegment, piece_spectra
from .._moments.spectra import Spectra
from .._series.chunks import Samples
from .._series.views import in_one_array, pieces
from .._solve.batches import Objective
from .._solve.scoring import Evaluation, Scorer
from .._solve.smoothing import positive_definite
from .._tuning import EDGE_BIAS, NEAR, PLANE_TOLERANCES
from .likelihood import Bias, Pointwise, Tolerances, blocks_of
from .moment_likelihood import MomentLikelihood
from .plain_spectra import SPOILT

_information = Program(PlaneTerms.information)
_with_gradient = Program(jax.value_and_grad(PlaneTerms.cost, 1))


class JointResiduals(NamedTuple):
    """For each sample that is scored. Each residual is whitened by its own variable's spectrum."""

    residuals: Float[Array, "n 2"]
    of_drift: Float[Array, "n 2"]  # what the drift has taken from each
    nodes: Int[Array, " n"]  # where its step began
    places: Float[Array, "n 2"]  # where it ended


class JointLikelihood(MomentLikelihood):
    """`samples` are some or all of the series, with the second variable beside the first."""

    name = "spectra"
    objective: Objective | None = None  # its information costs too much for a batch
    quadrature: Any  # a `PlaneQuadrature`, which is no subtype of that of one variable
    samples: Samples
    tolerances, profile_strides = Tolerances(*PLANE_TOLERANCES), (2.0, 1.5)

    def __init__(
        self, plane: Plane, spectra: Spectra, sensor_spec: SensorSpec, ito: bool, samples: Samples
    ) -> None:
        counts, squares = spectra.histogram.counts, spectra.histogram.squares
        each = (kurtosis_within(counts, *column[2:]) for column in squares.T)
        nodes = plane_quadrature(plane, spectra.histogram, ito)
        super().__init__(plane_terms(nodes, spectra, sensor_spec), tail_factor(max(each)))
        self.plane, self.sensor_spec, self.samples = plane, sensor_spec, samples
        self.sizes = spectra.sizes / self.count  # type: ignore[operator]
        self.ends = (samples.gaps + samples.tracks - 1) / samples.samples

    @property
    def _on_device(self) -> PlaneTerms:
        with jax.enable_x64(True):
            return self._remembered("on device", None, partial(jax.device_put, self.terms))

    def _informed(self, point: Any, near: float) -> Float[Array, "N N"]:
        """The information there, or at an earlier point that is so `near` in log-likelihood."""
        layout = layout_of(point := point.led_by(0))
        flat, free = layout.flatten(point), layout.flatten(point.free(True, point.sensor.sd != 0))
        known = self._memo.setdefault("informations", [])
        for other, mask, information in known[::-1]:
            is_alike = (mask == free).all() and (other == flat)[~free].all()
            if is_alike and (flat - other) @ information @ (flat - other) * self.count <= 2 * near:
                return information
        with jax.enable_x64(True):
            information = np.array(_information(self._on_device, point))
        if np.isfinite(fitted := information[np.ix_(free, free)]).all():
            information[np.ix_(free, free)] = positive_definite(fitted, reflect=True)
        known[:] = [*known[-8:], (flat, free, information)]
        return information

    def curvature(
        self, points: Params, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        pairs, near = zip(unstack(points), weights, strict=True), self.tolerances.search
        return np.array([self._informed(p, near) + self.prior(p, w).curvature for p, w in pairs])

    def _evaluated(self, point: Params, terms: PlaneTerms) -> tuple[float, Float[Array, " N"]]:
        with jax.enable_x64(True):
            value, gradient = jax.device_get(_with_gradient(terms, point))
        return float(value), layout_of(point).flatten(gradient)

    def prior(self, point: Params, weights: Float[Array, " W"]) -> LocalPrior:
        return local_prior(point, weights, self._on_device.quadrature)  # type: ignore[arg-type]

    def scorer(self, like: Params, weights: Float[Array, " W"]) -> Scorer:
        layout = layout_of(like)

        def evaluate(flat: Float[Array, " N"]) -> Evaluation:
            value, gradient = self._evaluated(point := layout.unflatten(flat), self._on_device)
            prior = self.prior(point, weights)
            return Evaluation(value + prior.value, gradient + prior.gradient, prior.curvature)

        def information(flat: Float[Array, " N"]) -> Float[Array, "N N"]:
            return self._informed(layout.unflatten(flat), NEAR[1] * self.count)

        return Scorer(evaluate, information)

    def pure(self, like: Params, weights: Float[Array, " W"]) -> Callable[[Params], Scalar]:
        return partial(penalised_cost, weights=weights, terms=self.terms)  # type: ignore[arg-type]

    def ratios(self, point: Params) -> tuple[Float[Array, "B 2 2"], Float[Array, "B 2 2"]]:
        """The data's spectrum and the model's, both over the root of the model's diagonal."""
        model, shares = self.terms.spectrum(point), np.maximum(self.terms.shares, 1e-300)
        root = model.diagonal(0, 1, 2) ** 0.5
        scale = root[:, None] * root[:, :, None]
        return self.terms.powers(point) / shares[:, None, None] / scale, model / scale

    def misfit(self, point: Params) -> float:
        """Each end of a run spoils about one sample."""
        return super().misfit(point) + self.ends

    def bias(self, point: Any) -> Bias:
        """The products are made up for the pairs that edges take, but not at the longest lags."""
        memory = max(term.theta for term in point.noise.terms())
        return super().bias(point)._replace(breaks=EDGE_BIAS * self.ends * memory)

    def systematic_error(
        self, point: Params, covariance: Float[Array, "N N"]
    ) -> Float[Array, " N"]:
        """An exposure blurs the drift half as much as a step may."""
        blur = Splines(0.0, self.quadrature.blurring(point) * self.sensor_spec.exposure / 2)
        return layout_of(point).flatten(filled(point, 0.0)._replace(splines=blur))

    def whitened(self, point: Params) -> JointResiduals:
        """The latest are kept, for the findings read those of the best again."""
        key = layout_of(point).flatten(point).tobytes()
        return self._remembered("residuals", key, partial(self._whitened, point))

    def _whitened(self, point: Params) -> JointResiduals:
        terms, nodes = self.terms, self.quadrature
        (h, u), log_s = nodes.coefficients(point), np.log(terms.spectrum(point).diagonal(0, 1, 2))

        def of_piece(piece: Float[Array, "m 2"]) -> JointResiduals:
            segment = PlaneSegment(self.plane.box, piece)
            t, kept = segment.rows, segment.aged(SPOILT)
            level, push = surfaces(h, t.clip(0, 1)), surfaces(u, t)
            level, push = (level[1:] + level[:-1]) / 2, (push[1:] + push[:-1]) / 2
            on_grid = (np.interp(segment.omega, terms.response.omega, row) for row in log_s.T)
            filters = [whitening(spectrum, segment.length) for spectrum in on_grid]

            def white(z: Float[Array, "steps 2"]) -> Float[Array, "n 2"]:
                waves = [segment.transform(z[:, k]) * filters[k] for k in (0, 1)]
                each = fft.irfft(waves, segment.length)[:, segment.places] * segment.signs
                return each.T[kept]

            steps = segment.terms[kept] + 1
            e, taken = white(level * np.diff(t, axis=0) - push), white(push)
            return JointResiduals(e, taken, node_of(t[steps]), t[steps + 1])

        return joined(threaded_map(of_piece, pieces(self.samples, PIECE, 2, rows=True)))

    def pointwise(self, point: Params) -> Pointwise:
        """The residuals of the first variable, and then those of the second."""
        e, _, nodes, places = self.whitened(point)
        log_j = np.linalg.slogdet(self.terms.jacobians(*self.quadrature.coefficients(point)))[1]
        costs = ((e @ np.linalg.inv(e.T @ e / len(e))) * e).sum(axis=1) / 2 - log_j[nodes]
        return Pointwise(e.T.ravel(), costs, self.plane.box.points(places).T.ravel())

    def scores(self, point: Params) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        """The moments of the blocks are too large to keep."""

        def of_block(rows: Float[Array, "m 2"]) -> tuple[Array, float]:
            spectra = piece_spectra(self.plane, rows)
            if not (count := (sums := spectra.histogram).counts.sum()):
                return np.zeros(layout_of(point).size), 0.0
            nodes = self.quadrature._replace(
                count=count, weights=sums.counts / count, means=sums.means()
            )
            terms = plane_terms(nodes, spectra, self.sensor_spec)
            return self._evaluated(point, terms)[1] * count, count

        blocks = blocks_of(in_one_array(self.samples, rows=True), 2)
        sums, counts = stack(threaded_map(of_block, blocks))
        return sums[counts > 0], counts[counts > 0]
