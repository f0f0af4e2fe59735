"""The cost and the L² term of Willers and Kamps, in the units of the data, and their minimum.

The solver moves log θ, D1/θ and log(D2/θ). In these the cost's flat valley is almost straight.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, namespace
from .._base.errors import InputError
from .._base.trees import in_flat, layout_of, pick, stack, unstack
from .._solve.batches import Objective, minimise
from .._solve.multistart import ends_of
from .binned_moments import BinnedMoments
from .bins import BinnedCurves, require_bins

DIRECT_TOLERANCE = 1e-12
STIFFNESS = 1e4
"""The curvature lent to log θ where no L² term supplies one."""


class DirectParameters(NamedTuple):
    """A model of the direct method. The logarithms keep D2 and θ positive.

    Attributes:
        drift: D1 in each bin.
        log_diffusion: log D2 in each bin.
        log_theta: log θ.
    """

    drift: Float[Array, " B"]
    log_diffusion: Float[Array, " B"]
    log_theta: Scalar


def _require_binned(moments: BinnedMoments) -> None:
    if not isinstance(moments, BinnedMoments):
        raise InputError('this cost takes the moments of compute_moments(..., method="direct")')


def conditions(parameters: DirectParameters, moments: BinnedMoments) -> Float[Array, "2 B"]:
    """⟨χ⟩ and ⟨χ²⟩ − 1 in each bin; zero in a bin that is not used.

    χ = E (x[i+2] − x[i+1]) + F (x[i+1] − x[i]) + G, with E = 1/sqrt(D2 τ³/θ), F = (τ/θ − 1) E and
    G = −D1 sqrt(τ/(θ D2)), is a standard normal under the model.
    """
    xp, d, used = namespace(parameters, moments), moments._scaled_delta, moments.used
    speed = moments._unit / moments.dt  # D1 and D2 count in it, and so fit in float32
    drift = xp.where(used, parameters.drift / speed, 0.0)
    log_diffusion = xp.where(used, parameters.log_diffusion - 2 * xp.log(speed), 0.0)
    r = moments.dt * xp.exp(-parameters.log_theta)
    e = xp.exp(-log_diffusion / 2) / xp.sqrt(r)
    f, g = (r - 1) * e, -drift * r * e
    linear = e * d[:, 1, 0] + f * d[:, 0, 1]
    square = e * e * d[:, 2, 0] + 2 * e * f * d[:, 1, 1] + f * f * d[:, 0, 2] + g * (2 * linear + g)
    return xp.stack([xp.where(used, part, 0.0) for part in (linear + g, square - 1)])


def sizes(parameters: DirectParameters, moments: BinnedMoments) -> Float[Array, "3 B"]:
    """The numbers whose squares make up the L² term."""
    xp, used = namespace(parameters, moments), moments.used
    diffusion = xp.exp(xp.where(used, parameters.log_diffusion, 0.0))
    parts = (parameters.drift, diffusion, 2**0.5 * xp.exp(-parameters.log_theta))
    return xp.stack([xp.where(used, part, 0.0) for part in parts])


def direct(parameters: DirectParameters, moments: BinnedMoments) -> Float[Array, ""]:
    """CF = Σ_k ⟨χ⟩_k² + Σ_k (⟨χ²⟩_k − 1)², over the bins in `moments.used`.

    It has a zero for every θ (see `direct_zero`), so it cannot rank values of θ.

    Args:
        parameters: The model, as `DirectParameters`.
        moments: From `compute_moments(..., method="direct")`.

    Returns:
        One number.
    """
    _require_binned(moments)
    return jnp.sum(conditions(parameters, moments) ** 2)


def direct_l2(parameters: DirectParameters, moments: BinnedMoments) -> Float[Array, ""]:
    """Σ_k D1_k² + Σ_k D2_k² + 2 N/θ², over the N bins in `moments.used`.

    Its three parts have different units, so its minimum moves with the units of x and of time.

    Args:
        parameters: The model, as `DirectParameters`.
        moments: From `compute_moments(..., method="direct")`.

    Returns:
        One number.
    """
    _require_binned(moments)
    return jnp.sum(sizes(parameters, moments) ** 2)


def direct_zero(moments: BinnedMoments, theta: Scalar) -> DirectParameters:
    """The parameters at which CF vanishes for this θ; bins that are not used get zeros.

    With ρ = 1 − τ/θ and μ = Δ¹⁰ − ρ Δ⁰¹: D1 = θ μ/τ² and D2 = θ (Δ²⁰ − 2ρ Δ¹¹ + ρ² Δ⁰² − μ²)/τ³.

    Args:
        moments: From `compute_moments(..., method="direct")`.
        theta: The correlation time, in the unit of dt.

    Returns:
        Those `DirectParameters`.
    """
    _require_binned(moments)
    xp, d, used, dt = namespace(moments, theta), moments._scaled_delta, moments.used, moments.dt
    rho = 1 - dt / theta
    mean = d[:, 1, 0] - rho * d[:, 0, 1]
    variance = d[:, 2, 0] - 2 * rho * d[:, 1, 1] + rho**2 * d[:, 0, 2] - mean**2
    steps, speed = theta / dt, moments._unit / dt
    log_diffusion = xp.log(xp.where(used, steps * variance, 1.0)) + 2 * xp.log(speed)
    drift = xp.where(used, steps * mean * speed, 0.0)
    return DirectParameters(drift, xp.where(used, log_diffusion, 0.0), xp.log(theta))


class DirectEnds(NamedTuple):
    """Where each start ended, with the starts on the first axis."""

    parameters: DirectParameters
    misfit: np.ndarray  # CF
    penalty: np.ndarray  # what λ multiplies
    status: np.ndarray
    evaluations: np.ndarray

    def at(self, index: Any) -> DirectParameters:
        return pick(self.parameters, index)


class _Moved(NamedTuple):
    """What the sweep moves: weights of the columns of a `_Design`."""

    log_theta: Scalar
    drift: Float[Array, " B"]  # for D1/θ
    log_diffusion: Float[Array, " B"]  # for log(D2/θ)


class _Design(NamedTuple):
    """Orthogonal columns that span the values in the bins. Those that are zero are not used."""

    drift: Float[Array, "B B"]
    log_diffusion: Float[Array, "B B"]

    def parameters(self, moved: _Moved) -> DirectParameters:
        log_theta = moved.log_theta[..., None]
        drift = moved.drift @ self.drift.T * namespace(moved).exp(log_theta)
        log_diffusion = moved.log_diffusion @ self.log_diffusion.T + log_theta
        return DirectParameters(drift, log_diffusion, moved.log_theta)

    def moved(self, p: DirectParameters) -> _Moved:
        values = p.drift * np.exp(-p.log_theta), p.log_diffusion - p.log_theta
        weights = (
            np.pad(part, (0, len(columns) - len(part)))
            @ columns
            / np.maximum((columns**2).sum(axis=0), 1e-300)
            for part, columns in zip(values, self, strict=True)
        )
        return _Moved(p.log_theta, *weights)


def _design(moments: BinnedMoments, linear: bool) -> _Design:
    """A value for each bin that is used; or a line for D1 and one value of D2."""
    used, centres = 1.0 * moments.used, moments.centres
    if not linear:
        return _Design(np.diag(used), np.diag(used))
    constant, first = np.outer(used, np.eye(1, len(used))), np.eye(1, len(used), 1)
    derivative = np.where(moments.used, centres - centres[moments.used].mean(), 0)
    return _Design(constant + np.outer(derivative, first), constant)


def _residuals(moved: _Moved, weight: Scalar, shared: Any) -> Float[Array, " 5*B"]:
    moments, design = shared
    p = design.parameters(moved)
    return jnp.concatenate([conditions(p, moments), weight**0.5 * sizes(p, moments)]).ravel()


def _cost(moved: _Moved, weight: Scalar, shared: Any) -> Scalar:
    return jnp.sum(_residuals(moved, weight, shared) ** 2)


def _curvature(moved: _Moved, weight: Scalar, shared: Any) -> Float[Array, "N N"]:
    """Gauss-Newton. Along a flat valley it is singular, and rounding errors would then move θ."""
    function, flat = in_flat(partial(_residuals, weight=weight, shared=shared), moved)
    jacobian, (moments, design) = jax.jacfwd(function)(flat), shared
    is_flat = (
        weight * jnp.sum(sizes(design.parameters(moved), moments) ** 2) < 100 * DIRECT_TOLERANCE
    )
    lent = layout_of(moved).flatten(_Moved(jnp.where(is_flat, STIFFNESS, 0.0), 0.0, 0.0))
    return 2 * jacobian.T @ jacobian + jnp.diag(lent)


DIRECT = Objective(_cost, _curvature)
DIRECT_REACH = DirectParameters(drift=np.inf, log_diffusion=2.0, log_theta=1.0)
"""The longest move in one step."""


def require_usable(moments: BinnedMoments) -> None:
    require_bins(moments.used, moments.edges, "pairs of successive samples")


def _padded(moments: BinnedMoments, size: int) -> BinnedMoments:
    """With empty bins added, so that all stages of a fit share one compiled program."""
    names, extra = ("edges", "_scaled_sums", "offsets", "histogram"), size - len(moments.offsets)
    arrays = {name: getattr(moments, name) for name in names}
    pad = {name: [(0, extra)] + [(0, 0)] * (a.ndim - 1) for name, a in arrays.items()}
    return replace(moments, **{name: np.pad(a, pad[name]) for name, a in arrays.items()})


def solve_direct(
    moments: BinnedMoments,
    starts: list[DirectParameters],
    weights: Float[Array, " starts"],
    *,
    size: int = 0,
    linear: bool = False,
    progress: bool | None = False,
) -> DirectEnds:
    """Minimise CF + λ · L² from each start, with its λ from `weights`.

    With `linear`, the starts must be linear models, and remain so.
    """
    bins = len(moments.offsets)
    wide = _padded(moments, max(size, bins))
    design = _design(wide, linear)
    found = minimise(
        DIRECT,
        stack(map(design.moved, starts)),
        weights,
        (wide, design),
        tolerance=DIRECT_TOLERANCE,
        free=_Moved(True, *(columns.any(axis=0) for columns in design)),
        max_step=_Moved(**DIRECT_REACH._asdict()),
        progress=progress,
    )
    with np.errstate(all="ignore"):
        drift, log_diffusion, log_theta = design.parameters(ends_of(found).parameters)
        curves = (np.where(moments.used, part[:, :bins], 0.0) for part in (drift, log_diffusion))
        ends = DirectParameters(*curves, log_theta)  # type: ignore[call-arg]
        misfit, penalty = (
            np.array([np.sum(term(p, moments) ** 2) for p in unstack(ends)])
            for term in (conditions, sizes)
        )
    return DirectEnds(ends, misfit, penalty, found.status, found.evaluations)


def binned_start(moments: BinnedMoments, theta: float) -> DirectParameters:
    """The linear model with this θ that lies closest to the bins' own values."""
    zero, weights = direct_zero(moments, theta), moments.counts * moments.used
    x = moments.centres - np.average(moments.centres, weights=weights)
    level, log_diffusion = (np.average(part, weights=weights) for part in zero[:2])
    derivative = np.sum(weights * x * zero.drift) / np.sum(weights * x * x)
    return DirectParameters(level + derivative * x, np.full(len(x), log_diffusion), zero.log_theta)


def curves_of(p: DirectParameters, moments: BinnedMoments) -> BinnedCurves:
    """The curves through the bins that are used."""
    used = moments.used
    centres = moments.centres[used]
    diffusions = np.exp(p.log_diffusion[used])
    return BinnedCurves(centres, p.drift[used], diffusions, np.empty((2, 0)))


def spread_of_thetas(moments: BinnedMoments) -> np.ndarray:
    """From one step to its mirror image Λ²/dt, with Λ from the spread of x and of its steps."""
    mean = np.average(moments.centres, weights=moments.counts)
    taylor_squared = moments.counts @ (moments.centres - mean) ** 2 / moments.sums[:, 2, 0].sum()
    return moments.dt * np.geomspace(1, max(taylor_squared, 16), 8)
