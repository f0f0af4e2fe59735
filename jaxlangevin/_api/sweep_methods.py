"""What a sweep asks of a method: its cost and starts, what may move, and its curves."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int, PyTree

from .._base.arrays import Array, Scalar
from .._base.errors import InputError
from .._base.trees import joined, pick, stack, unstack
from .._costs.likelihood import Terms, cost_offset, penalised_cost, penalised_curvature
from .._costs.prior import roughness_parts
from .._costs.public import Parameters, as_parameters, as_params, likelihood, roughness, usual_terms
from .._costs.quadrature import quadrature_of_moments
from .._likelihoods.moment_likelihood import LIKELIHOOD
from .._model.params import Params
from .._model.splines import Splines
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
from .._search.choices import Choices
from .._search.on_moments import Data, propose, require_windows
from .._search.starts import starting_steps
from .._solve.batches import ROUNDS, Local, Objective, Solution, inspect, minimise
from .._solve.multistart import TOLERANCE, Ends, ends_of
from .._tuning import FIRST_NOISE_SHARE, MOMENT_TOLERANCES, PILOT_STRENGTH, TRACE_NOISE_SHARE

Term = Callable[[PyTree, Any], Scalar]
"""A cost or a penalty: (parameters, moments) → one number."""
VOTERS = 3


Numbered = tuple[Float[Array, "..."], Int[Array, "..."] | None]
"""A start's own weights, with the number of its data set if there are several."""


def set_of(stacked: PyTree, row: Numbered) -> PyTree:
    return stacked if row[1] is None else pick(stacked, row[1])


def _cost_of_one(params: Params, row: Numbered, stacked: Terms) -> Scalar:
    return penalised_cost(params, row[0], set_of(stacked, row))


def _curvature_of_one(params: Params, row: Numbered, stacked: Terms) -> Float[Array, "N N"]:
    return penalised_curvature(params, row[0], set_of(stacked, row))


_MANY = Objective(_cost_of_one, _curvature_of_one)


class _Likelihood:
    """What a sweep asks of the default method. `noise` is whether to fit it; None, as started."""

    form, held_rounds = Parameters, 1
    sets: Int[Array, " starts"] | None = None  # in a batch, the number of each start's data set

    def __init__(self, moments: Moments, scheme: str, noise: bool | None) -> None:
        self.moments, self.scheme, self.noise = moments, scheme, noise
        self.unit, self.usual_lambda = float(moments.dt), PILOT_STRENGTH / moments.count
        self.quadrature, self.drive = quadrature_of_moments(moments), moments._setting.drive
        self.penalty: Term = roughness
        self.cost: Term = partial(likelihood, scheme=scheme)

    def on(self, moments: Moments) -> "_Likelihood":
        require_windows(moments)
        return _Likelihood(moments, self.scheme, self.noise)

    def usual_thetas(self) -> Float[Array, " starts"]:
        return starting_steps(self.quadrature) * self.unit

    def starts(self, thetas: Float[Array, " starts"]) -> Parameters:
        share = FIRST_NOISE_SHARE * bool(self.noise)
        return as_parameters(self.quadrature.starts.linear_start(thetas / self.unit, share))

    def seeded(self, starts: Parameters) -> Parameters:
        """A mere trace of noise becomes a fair guess if it is to be fitted, and otherwise none."""
        is_unset = np.abs(starts.noise) < self.quadrature.sensor_with(10 * TRACE_NOISE_SHARE).sd
        if self.noise is None:
            is_unset &= starts.noise != 0
        guess = self.quadrature.sensor_with(0.0 if self.noise is False else FIRST_NOISE_SHARE)
        return starts._replace(noise=np.where(is_unset, guess.sd, starts.noise))

    def free(self, parameters: Parameters, theta: bool) -> Parameters:
        return as_parameters(as_params(parameters).free(theta, self.noise is not False))

    def max_step(self, parameters: Parameters) -> Parameters:
        return as_parameters(as_params(parameters).max_step())

    @cached_property
    def terms(self) -> Terms:
        return usual_terms(
            self.moments, self.scheme, self.quadrature if self.scheme == "continuous" else None
        )

    def _problem(self, rows: Numbered) -> tuple[Objective, Any]:
        weights = np.repeat(rows[0][:, None], self.quadrature.penalties, axis=1)
        return (LIKELIHOOD, weights) if rows[1] is None else (_MANY, (weights, rows[1]))

    def around(self, points: Parameters, rows: Numbered) -> Local:
        """The usual cost's gradient and information at these points."""
        objective, weights = self._problem(rows)
        return inspect(objective, as_params(points), weights, self.terms)

    def _penalty_and_offset(self, splines: Splines) -> tuple[Float[Array, " starts"], Array]:
        penalty = [roughness_parts(part, self.quadrature).sum() for part in unstack(splines)]
        return np.array(penalty), np.full(len(penalty), cost_offset(self.moments.grid))

    def solve(
        self, starts: Parameters, weights: Float[Array, " starts"], progress: bool | None
    ) -> tuple[Ends, Float[Array, " starts"]]:
        """θ is held at first, so that a start ends in the basin in which it began."""
        objective, arguments = self._problem((weights, self.sets))
        points = as_params(starts)
        count = 0
        for theta, tolerance in ((False, MOMENT_TOLERANCES[0]), (True, TOLERANCE)):
            limits: dict[str, Any] = {
                "free": points.free(theta, self.noise is not False),
                "max_step": points.max_step(),
            }
            end = minimise(
                objective,
                points,
                arguments,
                self.terms,
                tolerance=tolerance,
                progress=theta and progress,
                **limits,
            )
            points, count = end.parameters, count + end.evaluations
        ends = ends_of(end._replace(evaluations=count))
        penalty, offset = self._penalty_and_offset(ends.parameters.splines)
        return ends._replace(
            parameters=as_parameters(ends.parameters), cost=ends.cost + offset
        ), penalty

    def noise_sd(self, parameters: Parameters) -> Float[Array, "*n"]:
        return np.abs(parameters.noise) * self.moments.grid.span

    def curves(self, parameters: Parameters) -> tuple[Any, float]:
        curves = as_params(parameters).splines.curves(self.moments.grid, self.unit)
        return curves, float(np.median(self.moments.knots))


class DataSets(_Likelihood):
    """Some data sets, with so many `rows` of starts for each. Their arrays are stacked to one
    `size`, so that all batches share a program.
    """

    def __init__(self, each: list[Any], rows: int, size: int) -> None:
        vars(self).update(vars(each[0]))
        self.each, self.sets = each, np.arange(len(each)).repeat(rows)
        self._padded = each + each[:1] * (size - len(each))
        self.terms = stack(method.terms for method in self._padded)
        for method in each:
            del method.terms
        del self.moments

    @cached_property
    def moments(self) -> Moments:  # type: ignore[override]
        """For a user's cost."""
        if any(method.moments._held != self.each[0].moments._held for method in self.each):
            raise InputError(
                "these moments differ in their period, or in the scales of their forcings and the "
                "shapes of their cycles; with a cost of your own, sweep them one by one"
            )
        spectra = all(method.moments.spectra for method in self.each)
        return stack(
            method.moments if spectra else replace(method.moments, spectra=None)
            for method in self._padded
        )

    def _penalty_and_offset(self, splines: Splines) -> tuple[Float[Array, " starts"], Array]:
        pairs = enumerate(self.each)
        return joined(
            method._penalty_and_offset(pick(splines, self.sets == k)) for k, method in pairs
        )


class _Direct:
    """The same of the published method. Its cost is flat in θ, so θ is held to the very end."""

    form, held_rounds, scheme, unit, usual_lambda = DirectParameters, ROUNDS, "euler", 1.0, 0.0
    around, drive, sets = None, None, None

    def __init__(self, moments: BinnedMoments) -> None:
        self.moments = moments
        self.penalty: Term = direct_l2
        self.cost: Term = direct

    def on(self, moments: BinnedMoments) -> "_Direct":
        require_usable(moments)
        return _Direct(moments)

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
    moments: Any, scheme: str, noise: bool | None, has_cost: bool, has_starts: bool
) -> SweepMethod:
    if isinstance(moments, BinnedMoments):
        if noise or scheme == "continuous":
            raise InputError("the direct cost assumes Euler steps without measurement noise")
        require_usable(moments)
        return _Direct(moments)
    require_windows(moments)
    if noise and scheme == "euler":
        raise InputError("the moments have a noise term only for the continuous scheme")
    if has_cost and scheme == "auto":  # which scheme a user's cost takes, the data cannot say
        scheme = "continuous"
    if scheme == "auto" or (scheme == "continuous" and noise is None and not has_starts):
        pilot = np.full(2 + moments.grid.responses, PILOT_STRENGTH / moments.count)
        choices = Choices(None if scheme == "auto" else scheme, noise, pilot, hidden=("ou",))
        choices = choices.with_inertia() if moments._setting.inertia else choices
        best = propose(Data(moments), choices).best
        scheme, noise = best.likelihood.scheme, noise if has_starts else best.spec.fits_noise
    return _Likelihood(moments, scheme, noise)


def sweep_methods(sets: list[Any], *choices: Any) -> list[SweepMethod]:
    """One for each data set, all with one scheme and one answer on the sensor's noise.

    A few sets vote on what the `choices` leave open. Euler steps need all votes, and noise one.
    """
    stride = -(-len(sets) // VOTERS)
    voters = [*_each(lambda one_set: sweep_method(one_set, *choices), sets, stride)]
    first: Any = max(
        voters, key=lambda voter: (voter.scheme != "euler", bool(getattr(voter, "noise", 0)))
    )
    return voters if len(sets) == 1 else [*_each(first.on, sets)]


def _each(
    method: Callable[[Any], SweepMethod], sets: list[Any], step: int = 1
) -> Iterator[SweepMethod]:
    """An error names the data set."""
    for k in range(0, len(sets), step):
        try:
            yield method(sets[k])
        except InputError as error:
            raise (InputError(f"data set {k}: {error}") if len(sets) > 1 else error) from None
