"""What the search asks of a likelihood, be it of moments or of samples."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar
from .._base.trees import filled, layout_of, pick, stack, unstack
from .._costs.prior import LocalPrior, local_prior
from .._costs.quadrature import Quadrature
from .._model.params import Params
from .._model.sensor import SHARP, SHARP_SENSOR, Blur, SensorSpec
from .._solve.batches import Objective, Solution, make_limits, minimise
from .._solve.lbfgs import Limits
from .._solve.scoring import Scorer, minimise_by_scoring
from .._tuning import BLOCKS, COARSE_RATE, CONTENDING, NOISE_BIAS, STEP_BIAS
from .periodogram import Periodogram, periodogram_of


class Pointwise(NamedTuple):
    """For each sample that a likelihood scores, in order."""

    residuals: Float[Array, " n"]
    costs: Float[Array, " n"]  # −log p, up to a constant of the likelihood
    values: Float[Array, " n"]
    errors: Float[Array, " n"] | None = None  # the residuals before heavy shocks made them normal


class Tolerances(NamedTuple):
    """Gains that are not worth a step."""

    held: float  # a sample, while the curves come near and the noise is held
    search: float
    final: float


class Bias(NamedTuple):
    """The relative errors that a likelihood's approximations leave in a fit."""

    step: float = 0.0  # of the trapezoid rule
    noise: float = 0.0  # from reading the curves at noisy samples
    breaks: float = 0.0  # from gaps and the ends of tracks


def trapezoid_bias(rate: float) -> float:
    return STEP_BIAS * rate**2


FILTERS_BIAS = trapezoid_bias(COARSE_RATE)


def scatter(sums: Float[Array, "blocks N"], counts: Float[Array, " blocks"]) -> Float[Array, "N N"]:
    """The covariance a sample of a quantity, from its `sums` over blocks of `counts` samples."""
    finite = np.isfinite(sums).all(axis=1)
    sums, counts = sums[finite], counts[finite]
    centred = sums - np.outer(counts / counts.sum(), sums.sum(axis=0))
    return centred.T @ centred * len(counts) / max(len(counts) - 1, 1) / max(counts.sum(), 1)


def blocks_of(rows: Float[Array, "n k"], overlap: int) -> Iterator[Float[Array, "m k"]]:
    """Those of a `scatter`, with equal numbers of samples. Each is led by `overlap` rows."""
    present = np.flatnonzero(~np.isnan(rows[:, 0]))
    firsts = present[np.linspace(0, len(present), BLOCKS, endpoint=False, dtype=int)]
    return (rows[max(first - overlap, 0) : end] for first, end in pairwise([*firsts, len(rows)]))


class Likelihood(ABC):
    """A penalised negative log-likelihood a sample. `points` and `weights` have a row for each."""

    name: str
    scheme: str
    quadrature: Quadrature
    count: float
    tolerances: Tolerances
    profile_strides: tuple[float, float]  # the spacing and the last root that a profile is given
    objective: Objective | None = None  # its cost of the `terms`, if that is cheap enough to batch
    terms: Any
    sensor_spec = SensorSpec()
    least_weights: Float[Array, "*W"] = 0.0  # of the roughness, below which the cost misleads
    smoothed: Bool[Array, "*W"] = True  # which curves have a penalty
    is_precise = True  # whether its minima and its information are precise enough to choose any λ
    dispersion = 1.0  # by how much heavy tails that it does not know of inflate a chance gain
    slack = 0.0  # by how much it may misjudge one basin against another, in log-likelihood

    @abstractmethod
    def adopted(self, params: Params) -> Params:
        """The same model, with the leaves that this likelihood reads."""

    def minimise(
        self,
        starts: Params,
        weights: Float[Array, "M W"],
        free: Params,
        tolerance: float,
        bar: float = np.inf,
    ) -> Solution:
        """`tolerance` is a sample. A start that has no hope of a cost below `bar` may stall.

        With an `objective` the starts run in vmapped batches. Otherwise each takes scoring steps in
        its turn, and lowers the bar for the next.
        """
        if self.objective is not None:
            given: dict = {"tolerance": tolerance, "free": free, "max_step": starts.max_step()}
            return minimise(self.objective, starts, weights, self.terms, narrow=True, **given)
        layout, ends = layout_of(starts, batched=True), []
        limits = make_limits(layout, len(weights), free, starts.max_step(), tolerance)
        for k, start in enumerate(unstack(starts)):
            ends.append(self._minimum(start, weights[k], pick(limits, k), bar))
            if np.any(free.log_theta):
                bar = min(bar, ends[-1].value + CONTENDING / self.count)
        found = stack(ends)
        return found._replace(parameters=layout.unflatten(found.parameters))

    def _minimum(self, start: Params, weights: Array, limits: Limits, bar: float) -> Solution:
        """Of one start, in the flat parameters."""
        flat = layout_of(start).flatten(start)
        return minimise_by_scoring(self.scorer(start, weights), flat, limits, bar)

    @abstractmethod
    def scorer(self, like: Params, weights: Float[Array, " W"]) -> Scorer:
        """For a search from the host, among flat points of this layout."""

    @abstractmethod
    def pure(self, like: Params, weights: Float[Array, " W"]) -> Callable[[Params], Scalar]:
        """The cost as a function that JAX can transform, in the data's units."""

    @abstractmethod
    def curvature(
        self, points: Params, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        """The information with the prior's curvature; `final` if intervals will rest on it."""

    @abstractmethod
    def pointwise(self, point: Params) -> Pointwise | None:
        """None if the samples are not at hand."""

    @abstractmethod
    def scores(self, point: Params) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        """The gradient of the summed cost in each of some long blocks, and their sizes."""

    @property
    def unconstrained(self) -> "Likelihood":
        return self

    def tied(self, point: Params) -> Params:
        """The nearest model that it allows."""
        return point

    def ordered(self, point: Params) -> Params:
        """With θ that of the part that a fit names."""
        return point._replace(noise=point.noise.ordered())

    def admits(self, point: Params) -> bool:
        return True

    def sees(self, point: Params) -> bool:
        """Whether it can judge a model."""
        return True

    def directions(self, point: Params, free: Params) -> Float[Array, "N n"]:
        """The independent flat moves that the parameters in this mask can make."""
        return np.eye(len(mask := layout_of(point).flatten(free)))[:, mask]

    def smoothed_moves(self, point: Params) -> Float[Array, "N n"]:
        """Those of the coefficients that have a penalty."""
        is_smoothed = np.broadcast_to(self.smoothed, self.quadrature.penalties)
        splines = self.quadrature.roughness.penalised(is_smoothed)
        mask = layout_of(point).flatten(filled(point, False)._replace(splines=splines))
        return np.eye(len(mask))[:, mask]

    def prior(self, point: Params, weights: Float[Array, " W"]) -> LocalPrior:
        return local_prior(point, weights, self.quadrature)

    def under(self, scheme: str) -> "Likelihood | None":
        """That of the same terms under another scheme, if it has one."""
        return None

    def periodogram(self, point: Params) -> Periodogram | None:
        """The data's spectrum over the model's."""
        found = self.pointwise(point)
        return found and periodogram_of(found.residuals)

    def misfit(self, point: Params) -> float:
        """The relative error of its own spectrum, which further parameters could fit."""
        return trapezoid_bias(self.quadrature.rate(point.splines))

    def bias(self, point: Params) -> Bias:
        share, rate = self.quadrature.noise_share(point.sensor), self.quadrature.rate(point.splines)
        step = trapezoid_bias(rate) if self.scheme == "continuous" else 0.0
        return Bias(step, NOISE_BIAS * share / max(1 - share, 1e-3))

    def systematic_error(
        self, point: Params, covariance: Float[Array, "N N"]
    ) -> Float[Array, "*moves N"]:
        """One move of the parameters, or several, that its own assumptions leave open."""
        return np.zeros(len(covariance))

    def blur(self, point: Params, beyond: SensorSpec = SHARP_SENSOR) -> Blur:
        """What the sensor does to the samples, `beyond` one of that kind and but for its noise."""
        return SHARP

    def details(self) -> dict[str, Any]:
        """What a fit records of it."""
        return {}
