"""What a sweep asks of a method: its cost and starts, what may move, and its curves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, PyTree

from .._base.arrays import Array, Scalar
from .._base.errors import InputError
from .._base.trees import stack, unstack
from .._costs.likelihood import cost_offset, terms_of
from .._costs.prior import roughness_parts
from .._costs.public import Parameters, as_parameters, as_params, likelihood, roughness
from .._costs.quadrature import quadrature_of_moments
from .._estimate.choices import Choices
from .._estimate.lag_likelihood import LIKELIHOOD, LagLikelihood
from .._estimate.moves import starting_steps
from .._estimate.proposal import on_lags, require_windows
from .._estimate.select import descend
from .._moments.moments import Moments
from .._published.binned_moments import BinnedMoments
from .._published.direct_cost import (
    DIRECT_REACH,
    DirectParameters,
    binned_start,
    curves_of,
    direct,
    direct_l2,
    require_usable,
    solve_direct,
    spread_of_thetas,
)
from .._solve.batches import ROUNDS, Local, Solution, inspect
from .._solve.multistart import TOLERANCE, Ends, ends_of
from .._tuning import FIRST_NOISE_SHARE, PILOT_STRENGTH

Term = Callable[[PyTree, Any], Scalar]
"""A cost or a penalty: (parameters, moments) → one number."""


class _Likelihood:
    """What a sweep asks of the default method. `noise` is whether to fit it; None, as started."""

    form, held_rounds = Parameters, 1

    def __init__(self, moments: Moments, scheme: str, noise: bool | None) -> None:
        self.moments, self.scheme, self.noise = moments, scheme, noise
        self.unit, self.usual_lambda = float(moments.dt), PILOT_STRENGTH / moments.count
        self.quadrature, self.drive = quadrature_of_moments(moments), moments._setting.drive
        self.penalty: Term = roughness
        self.cost: Term = partial(likelihood, scheme=scheme)

    def usual_thetas(self) -> Float[Array, " starts"]:
        return starting_steps(self.quadrature) * self.unit

    def starts(self, thetas: Float[Array, " starts"]) -> Parameters:
        share = FIRST_NOISE_SHARE * bool(self.noise)
        return as_parameters(self.quadrature.linear_start(thetas / self.unit, share))

    def seeded(self, starts: Parameters) -> Parameters:
        """With some noise where it is to be fitted, since at zero the cost has no slope in it."""
        some = self.quadrature.sensor_with(FIRST_NOISE_SHARE * bool(self.noise))
        return starts._replace(noise=np.where(starts.noise == 0, some.sd, starts.noise))

    def free(self, parameters: Parameters, theta: bool) -> Parameters:
        return as_parameters(as_params(parameters).free(theta, self.noise is not False))

    def max_step(self, parameters: Parameters) -> Parameters:
        return as_parameters(as_params(parameters).max_step())

    def _each(self, weights: Float[Array, " starts"]) -> Float[Array, "starts W"]:
        return np.repeat(weights[:, None], self.quadrature.penalties, axis=1)

    def around(self, points: Parameters, weights: Float[Array, " starts"]) -> Local:
        """The usual cost's gradient and information at these points."""
        terms = terms_of(self.moments, self.scheme)
        return inspect(LIKELIHOOD, as_params(points), self._each(weights), terms)

    def solve(
        self, starts: Parameters, weights: Float[Array, " starts"], progress: bool | None
    ) -> tuple[Ends, Float[Array, " starts"]]:
        own, pairs = LagLikelihood(self.moments, self.scheme), self._each(weights)
        noisy = self.noise is not False
        ends = ends_of(descend(own, as_params(starts), pairs, noisy, TOLERANCE, progress=progress))
        penalty = [
            roughness_parts(part, self.quadrature).sum()
            for part in unstack(ends.parameters.splines)
        ]
        cost = ends.cost + cost_offset(self.moments.grid)
        ends = ends._replace(parameters=as_parameters(ends.parameters), cost=cost)
        return ends, np.array(penalty)

    def noise_sd(self, parameters: Parameters) -> Float[Array, "*n"]:
        return np.abs(parameters.noise) * self.moments.grid.span

    def curves(self, parameters: Parameters) -> tuple[Any, float]:
        curves = as_params(parameters).splines.curves(self.moments.grid, self.unit)
        return curves, float(np.median(self.moments.knots))


class _Direct:
    """The same of the published method. Its cost is flat in θ, so θ is held to the very end."""

    form, held_rounds, scheme, unit, usual_lambda = DirectParameters, ROUNDS, "euler", 1.0, 0.0
    around, drive = None, None

    def __init__(self, moments: BinnedMoments) -> None:
        self.moments = moments
        self.penalty: Term = direct_l2
        self.cost: Term = direct

    def usual_thetas(self) -> Float[Array, " starts"]:
        return spread_of_thetas(self.moments)

    def starts(self, thetas: Float[Array, " starts"]) -> DirectParameters:
        drift, log_diffusion, log_theta = stack(binned_start(self.moments, t) for t in thetas)
        used = self.moments.used
        return DirectParameters(drift * used, log_diffusion * used, log_theta)

    def seeded(self, starts: DirectParameters) -> DirectParameters:
        return starts

    def free(self, parameters: DirectParameters, theta: bool) -> DirectParameters:
        return DirectParameters(True, True, theta)

    def max_step(self, parameters: DirectParameters) -> DirectParameters:
        return DIRECT_REACH

    def solve(
        self, starts: DirectParameters, weights: Float[Array, " starts"], progress: bool | None
    ) -> tuple[Ends, Float[Array, " starts"]]:
        ends = solve_direct(self.moments, unstack(starts), weights, progress=progress)
        cost = ends.misfit + weights * ends.penalty
        return ends_of(Solution(ends.parameters, cost, ends.status, ends.evaluations)), ends.penalty

    def noise_sd(self, parameters: DirectParameters) -> Float[Array, "*n"]:
        return np.zeros_like(parameters.log_theta)

    def curves(self, parameters: DirectParameters) -> tuple[Any, float]:
        fullest = self.moments.centres[self.moments.counts.argmax()]
        return curves_of(parameters, self.moments), float(fullest)


SweepMethod = _Likelihood | _Direct


def sweep_method(
    moments: Any, scheme: str, noise: bool | None, own_cost: bool, own_starts: bool
) -> SweepMethod:
    if isinstance(moments, BinnedMoments):
        if noise or scheme == "continuous":
            raise InputError("the direct cost assumes Euler steps without measurement noise")
        require_usable(moments)
        return _Direct(moments)
    require_windows(moments)
    if noise and scheme == "euler":
        raise InputError("the moments have a noise term only for the continuous scheme")
    if own_cost and scheme == "auto":  # which scheme a user's cost takes, the data cannot say
        scheme = "continuous"
    if scheme == "auto" or (scheme == "continuous" and noise is None and not own_starts):
        pilot = np.full(2 + moments.grid.forcings, PILOT_STRENGTH / moments.count)
        choices = Choices(None if scheme == "auto" else scheme, noise, pilot)
        best = on_lags(moments, None, choices).candidates[0]
        scheme, noise = best.likelihood.scheme, noise if own_starts else best.spec.fits_noise
    return _Likelihood(moments, scheme, noise)
