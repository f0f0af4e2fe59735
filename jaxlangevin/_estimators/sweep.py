"""Many starts times many λ, for the user to look at."""

from typing import Any

import numpy as np

from .._costs.direct import DirectParameters
from .._costs.likelihood import terms_of
from .._costs.penalty import roughness_parts
from .._errors import InputError, one_of
from .._model.equation import SCHEMES, Model
from .._model.splines import NOISE, THETA, Parameters, spline_curves, unflatten
from .._moments.binned import BinnedMoments
from .._moments.moments import Moments
from .._result.fit import model_of
from .._result.sweep import Sweep
from .._solve.lbfgs import Status
from .basins import PILOT_STRENGTH, descend, linear_starts, spread_of_starts
from .direct_problem import curves_of, linear_start, require_usable, solve, spread_of_thetas
from .likelihood import require_windows
from .problems import MomentProblem
from .survey import Choices, decide

MOST_STARTS = 1_000_000


def status_names(codes: np.ndarray) -> np.ndarray:
    return np.array([status.name.lower().replace("_", "-") for status in Status])[codes]


def sweep_axes(thetas: Any, lambdas: Any) -> tuple[np.ndarray, np.ndarray]:
    """Both as 1-D arrays. A θ that is not positive and finite fails as a start, not here."""
    try:
        thetas, lambdas = (np.atleast_1d(np.asarray(a, dtype=float)) for a in (thetas, lambdas))
    except (TypeError, ValueError):
        raise InputError("thetas and lambdas must be lists of numbers") from None
    if thetas.ndim > 1 or lambdas.ndim > 1 or not thetas.size or not lambdas.size:
        raise InputError("thetas and lambdas must each be a flat list of at least one number")
    if (lambdas < 0).any():
        raise InputError(f"lambdas cannot be negative; got {lambdas[lambdas < 0][0]:g}")
    if thetas.size * lambdas.size > MOST_STARTS:
        raise InputError(
            f"{thetas.size:,} thetas × {lambdas.size:,} lambdas pass the limit of "
            f"{MOST_STARTS:,} starts; split the sweep"
        )
    return thetas, lambdas


def _sweep_likelihood(
    moments: Moments,
    thetas: Any,
    lambdas: Any,
    scheme: str,
    noise: bool | None,
    progress: bool | None,
) -> Sweep:
    require_windows(moments)
    continuous = terms_of(moments, "continuous")
    if noise and scheme == "euler":
        raise InputError("the moments have a noise term only for the continuous scheme")
    thetas, lambdas = sweep_axes(
        spread_of_starts(continuous) * moments.dt if thetas is None else thetas,
        PILOT_STRENGTH / continuous.count if lambdas is None else lambdas,
    )
    if scheme == "auto" or (scheme == "continuous" and noise is None):
        open_choices = Choices(None if scheme == "auto" else scheme, noise, None, None)
        scheme, noise, _ = decide(moments, open_choices)
    problem, noise = MomentProblem(moments, scheme), bool(noise)
    shape, grid, dt = (len(thetas), len(lambdas)), moments.grid, float(moments.dt)
    weights = np.tile(lambdas[:, None], (len(thetas), 2))
    with np.errstate(all="ignore"):
        starts = np.repeat(linear_starts(continuous, thetas / dt, noise), len(lambdas), axis=0)
        ends = descend(problem, starts, weights, noise, progress)
        failed = ends.status == Status.NOT_FINITE
        points = np.where(failed[:, None], np.nan, ends.parameters)
        penalty = [roughness_parts(unflatten(point), continuous).sum() for point in points]
    cost = np.where(failed, np.nan, ends.value) + np.log(np.sqrt(2 * np.pi) * grid.span)
    points = points.reshape(*shape, -1)
    theta, middle = np.exp(points[..., THETA]) * dt, float(np.median(grid.knots))

    def model(start: int, weight: int) -> Model:
        parameters: Parameters = unflatten(points[start, weight])
        return model_of(spline_curves(grid, parameters, dt), theta[start, weight], scheme, middle)

    return Sweep(
        scheme,
        thetas,
        lambdas,
        cost.reshape(shape),
        np.reshape(penalty, shape),
        theta,
        np.abs(points[..., NOISE]) * grid.span,
        status_names(ends.status).reshape(shape),
        ends.evaluations.reshape(shape),
        unflatten(points),
        model,
    )


def _sweep_direct(
    moments: BinnedMoments, thetas: Any, lambdas: Any, progress: bool | None
) -> Sweep:
    require_usable(moments)
    thetas, lambdas = sweep_axes(
        spread_of_thetas(moments) if thetas is None else thetas, 0.0 if lambdas is None else lambdas
    )
    shape, weights = (len(thetas), len(lambdas)), np.tile(lambdas, len(thetas))
    with np.errstate(all="ignore"):
        starts = [start for theta in thetas for start in [linear_start(moments, theta)] * shape[1]]
        ends = solve(moments, starts, weights, progress=progress)
        cost = ends.misfit + weights * ends.penalty
    parameters = DirectParameters(*(a.reshape(shape + a.shape[1:]) for a in ends.parameters))
    theta, middle = np.exp(parameters.log_theta), float(moments.centres[moments.counts.argmax()])

    def model(start: int, weight: int) -> Model:
        curves = curves_of(DirectParameters(*(a[start, weight] for a in parameters)), moments)
        return model_of(curves, theta[start, weight], "euler", middle)

    return Sweep(
        "euler",
        thetas,
        lambdas,
        cost.reshape(shape),
        ends.penalty.reshape(shape),
        theta,
        np.zeros(shape),
        status_names(ends.status).reshape(shape),
        ends.evaluations.reshape(shape),
        parameters,
        model,
    )


def sweep(
    moments: Moments | BinnedMoments,
    thetas: Any = None,
    lambdas: Any = None,
    *,
    method: str | None = None,
    scheme: str = "auto",
    noise: bool | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Minimise cost + λ · penalty from every θ in `thetas`, for every λ in `lambdas`.

    The cost is that of the `method` for which the moments were computed. Each start is the linear
    model with that θ. By default `thetas` spread from about a step to beyond the correlation
    length, and λ is zero or barely above. For the likelihood, the `scheme` and whether to fit
    measurement `noise` are chosen as `fit` does, unless given. All starts run in one compiled
    program, and one that fails spoils no other.
    """
    one_of("method", method, (None, "likelihood", "direct"))
    one_of("scheme", scheme, ("auto", *SCHEMES))
    one_of("noise", noise, (None, True, False))
    cure = f'get them from compute_moments(data, dt, method="{method or "likelihood"}")'
    if not isinstance(moments, Moments | BinnedMoments):
        raise InputError(f"sweep takes moments; {cure}")
    if method not in (None, "likelihood" if isinstance(moments, Moments) else "direct"):
        raise InputError(f'method="{method}" needs moments of its own; {cure}')
    if isinstance(moments, Moments):
        noise = noise if noise is None else bool(noise)
        return _sweep_likelihood(moments, thetas, lambdas, scheme, noise, progress)
    if noise or scheme == "continuous":
        raise InputError("the direct cost assumes Euler steps without measurement noise")
    return _sweep_direct(moments, thetas, lambdas, progress)
