"""Any likelihood, over the models that a `Constraint` leaves.

Values, gradients and information are those of the splines, from the programs that are compiled
already. Only the steps know the formulas.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.trees import filled, layout_of
from .._costs.prior import LocalPrior
from .._model.constraint import Constraint
from .._model.mixture import names_its_first
from .._model.params import Params
from .._model.sensor import SHARP_SENSOR, Blur, SensorSpec
from .._model.splines import Splines
from .._solve.batches import Solution
from .._solve.lbfgs import Limits, Status
from .._solve.scoring import Evaluation, Scorer, damping_for, minimise_by_scoring
from .likelihood import Bias, Likelihood, Pointwise, trapezoid_bias
from .periodogram import Periodogram
from .projection import Projection, least_gain
from .tangent import directions_at, tangent_at


def _bare(params: Params) -> Params:
    return params._replace(formula=None)


class Constrained(Likelihood):
    """Its points are those of the `free` likelihood, followed by the formulas' parameters."""

    def __init__(self, free: Likelihood, constraint: Constraint) -> None:
        self.free, self.constraint = free, constraint
        self.name, self.scheme, self.sensor_spec = free.name, free.scheme, free.sensor_spec
        self.quadrature, self.count, self.dispersion = free.quadrature, free.count, free.dispersion
        self.tolerances, self.profile_strides = free.tolerances, (2.0, 1.5)
        self.smoothed = constraint.smoothed(free.quadrature.penalties)
        self.least_weights, self.is_precise = free.least_weights * self.smoothed, free.is_precise

    @property
    def unconstrained(self) -> Likelihood:
        return self.free

    def _wider(self, values: Float[Array, "..."], axes: int = 1) -> Float[Array, "..."]:
        """With zeros for the parameters, on so many last `axes`."""
        return np.pad(values, [(0, 0)] * (values.ndim - axes) + [(0, self.constraint.size)] * axes)

    def under(self, scheme: str) -> Likelihood | None:
        other = self.free.under(scheme)
        return other and Constrained(other, self.constraint)

    def adopted(self, params: Params) -> Params:
        """Its parameters are NaN unless they give its curves. `minimise` then searches for them."""
        adopted = self.free.adopted(_bare(params))
        if params.formula is not None:
            tied = self.tied(adopted._replace(formula=params.formula))
            if all(map(np.allclose, *map(jax.tree.leaves, (tied.splines, params.splines)))):
                return tied
        if self.constraint.log_theta is not None:
            adopted = adopted.at_log_theta(self.constraint.log_theta)
        return adopted._replace(formula=np.full(self.constraint.size, np.nan))

    def tied(self, point: Params) -> Params:
        return tangent_at(self.constraint, point).point

    def ordered(self, point: Params) -> Params:
        return point if self.constraint.log_theta is not None else super().ordered(point)

    def admits(self, point: Params) -> bool:
        """A θ that is held must stay that of the part which a fit names."""
        return self.constraint.log_theta is None or names_its_first(point.noise)

    def sees(self, point: Params) -> bool:
        return self.free.sees(_bare(point))

    def directions(self, point: Params, free: Params) -> Float[Array, "N n"]:
        return directions_at(self.constraint, point, free)

    def prior(self, point: Params, weights: Float[Array, " W"]) -> LocalPrior:
        prior = self.free.prior(_bare(point), weights * self.smoothed)
        derivatives = (*map(self._wider, prior.difference_jacobians),)
        curvature = self._wider(prior.curvature, 2)
        gradients = map(self._wider, (prior.gradient, prior.penalty_gradient, prior.stretch))
        return LocalPrior(prior.value, *gradients, curvature, prior.differences, derivatives)  # type: ignore[call-arg]

    def scorer(self, like: Params, weights: Float[Array, " W"]) -> Scorer:
        scorer = self.free.scorer(_bare(like), weights * self.smoothed)
        size = layout_of(_bare(like)).size
        known: list[Any] = [None, None]

        def evaluate(flat: Float[Array, " N"]) -> Evaluation:
            value, gradient, curvature = scorer.evaluate(flat[:size])
            return Evaluation(value, self._wider(gradient), self._wider(curvature, 2))

        def information(flat: Float[Array, " N"]) -> Float[Array, "N N"]:
            if (latest := scorer.information(flat[:size])) is not known[0]:
                known[:] = latest, self._wider(latest, 2)
            return known[1]

        return Scorer(evaluate, information, lambda flat: scorer.is_lost(flat[:size]))

    def _stepper(self, like: Params) -> Callable[..., Callable[[float], Float[Array, " N"]]]:
        """Steps to the minimum of the quadratic model among the formulas' curves."""
        layout, constraint = layout_of(like), self.constraint
        untied = layout.flatten(constraint.untied(filled(like, True))._replace(formula=None))

        def stepper(flat: Array, curvature: Array, gradient: Array, limits: Limits) -> Callable:
            point, moving = layout.unflatten(flat), limits.free & untied
            others = tangent_at(constraint, point).derivatives[:, moving]
            curvature, gradient = curvature * self.count, gradient * self.count
            damping = damping_for(
                others.T @ curvature @ others, gradient @ others, limits.max_step[moving]
            )[0]

            def step(share: float) -> Float[Array, " N"]:
                model = Projection(constraint, point, curvature, share * gradient, others, damping)
                moved = model.moved_to(model.solve(point.formula[None])[0][0])
                change = np.nan_to_num(layout.flatten(self.tied(moved)) - flat, nan=np.inf)
                if (
                    excess := np.max(
                        np.abs(change[np.isfinite(limits.max_step)])
                        / limits.max_step[np.isfinite(limits.max_step)]
                    )
                ) < 1.5:
                    return change
                return step(share / min(excess, 10)) if share > 1e-6 else 0 * flat

            return step

        return stepper

    def _projected(self, start: Params, scorer: Scorer) -> Params | None:
        """With the parameters that the multistart finds for its curves, and all else held."""
        here = scorer.evaluate(flat := layout_of(start).flatten(start))
        if not np.isfinite(curvature := scorer.information(flat) + here.curvature).all():
            return None
        terms = curvature * self.count, np.nan_to_num(here.gradient) * self.count, curvature[:, :0]
        return self.tied(start._replace(formula=Projection(self.constraint, start, *terms).best()))

    def _minimum(self, start: Params, weights: Array, limits: Limits, bar: float) -> Solution:
        layout, scorer = layout_of(start), self.scorer(start, weights)
        if not self.constraint.formulas:
            limits = limits._replace(free=limits.free & (start.theta_axis() == 0))
            return minimise_by_scoring(scorer, layout.flatten(self.tied(start)), limits, bar)
        first: Params | None = self.tied(start)
        if not np.isfinite(layout.flatten(first)).all():
            first = self._projected(start._replace(formula=np.nan_to_num(start.formula)), scorer)
        if first is None:
            return Solution(layout.flatten(start), np.inf, int(Status.NOT_FINITE), 1)
        least = least_gain(self.constraint) / self.count
        limits = limits._replace(tolerance=max(limits.tolerance, least))
        scorer = self.scorer(start, weights)
        return minimise_by_scoring(scorer, layout.flatten(first), limits, bar, self._stepper(start))

    def curvature(
        self, points: Params, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        return self._wider(self.free.curvature(_bare(points), weights * self.smoothed, final), 2)

    def pointwise(self, point: Params) -> Pointwise | None:
        return self.free.pointwise(_bare(point))

    def scores(self, point: Params) -> tuple[Float[Array, "blocks N"], Float[Array, " blocks"]]:
        sums, counts = self.free.scores(_bare(point))
        return self._wider(sums), counts

    def pure(self, like: Params, weights: Float[Array, " W"]) -> Callable[[Params], Any]:
        return self.free.pure(like, weights * self.smoothed)

    def periodogram(self, point: Params) -> Periodogram | None:
        return self.free.periodogram(_bare(point))

    def misfit(self, point: Params) -> float:
        return self.free.misfit(_bare(point))

    def bias(self, point: Params) -> Bias:
        return self.free.bias(_bare(point))

    def systematic_error(
        self, point: Params, covariance: Float[Array, "N N"]
    ) -> Float[Array, "moves N"]:
        """The nearest moves that the constraint allows.

        A formula's errors can be so small that the steps' own errors in the drift count too: in its
        size, and in its shape.
        """
        size, (_, velocity, _) = len(covariance) - self.constraint.size, point.splines
        of_splines = self.free.systematic_error(_bare(point), covariance[:size, :size])
        errors = [*self._wider(np.atleast_2d(of_splines))]
        if self.constraint.given[0] and self.scheme == "continuous":
            quadrature, misfit, still = self.quadrature, self.misfit(point), filled(point, 0.0)
            share = min(misfit / (trapezoid_bias(quadrature.rate(point.splines)) or 1), 1)
            for change in (velocity * misfit, quadrature.blurring(point) * share):  # by substeps
                move = still._replace(splines=Splines(0.0, change))
                errors.append(layout_of(point).flatten(move))
        moves = self.directions(point, point.free(True, True))
        return (moves @ np.linalg.lstsq(moves[:size], np.transpose(errors)[:size], rcond=None)[0]).T

    def blur(self, point: Params, beyond: SensorSpec = SHARP_SENSOR) -> Blur:
        return self.free.blur(_bare(point), beyond)

    def details(self) -> dict[str, Any]:
        return self.free.details()


def constrained(likelihood: Likelihood, constraint: Constraint | None) -> Likelihood:
    return likelihood if constraint is None else Constrained(likelihood, constraint)
