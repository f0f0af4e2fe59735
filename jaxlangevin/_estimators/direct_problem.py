"""The published cost as a problem for the sweep.

The sweep moves log θ, D1/θ and log(D2/θ). In these the cost's flat valley is almost straight.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import AnyArray, namespace
from .._costs.direct import DirectParameters, conditions, direct_zero, sizes
from .._model.binned import BinnedCurves
from .._moments.binned import BinnedMoments
from .._moments.bins import require_bins
from .._solve.batches import Objective, minimise
from .._solve.lbfgs import Status

TOLERANCE = 1e-12
STIFFNESS = 1e4
"""The curvature lent to log θ where no L² term supplies one."""


class Ends(NamedTuple):
    """Where each start ended, with the starts on the first axis."""

    parameters: DirectParameters
    misfit: np.ndarray  # CF
    penalty: np.ndarray  # what λ multiplies
    status: np.ndarray
    evaluations: np.ndarray

    def at(self, index: Any) -> DirectParameters:
        return DirectParameters(*(part[index] for part in self.parameters))


def _unpacked(flat: AnyArray) -> DirectParameters:
    bins, log_theta = flat.shape[-1] // 2, flat[..., :1]
    drift = flat[..., 1 : bins + 1] * namespace(flat).exp(log_theta)
    return DirectParameters(drift, flat[..., bins + 1 :] + log_theta, flat[..., 0])


def _packed(p: DirectParameters, size: int) -> np.ndarray:
    parts = (p.drift * np.exp(-p.log_theta), p.log_diffusion - p.log_theta)
    return np.concatenate([[p.log_theta], *(np.pad(a, (0, size - len(a))) for a in parts)])


def _residuals(point: AnyArray, weight: AnyArray, shared: Any) -> AnyArray:
    moments, tie = shared
    p = _unpacked(tie @ point)
    return jnp.concatenate([conditions(p, moments), weight**0.5 * sizes(p, moments)]).ravel()


def _cost(point: AnyArray, weight: AnyArray, shared: Any) -> AnyArray:
    return jnp.sum(_residuals(point, weight, shared) ** 2)


def _curvature(point: AnyArray, weight: AnyArray, shared: Any) -> AnyArray:
    """Gauss-Newton. Along a flat valley it is singular, and rounding errors would then move θ."""
    jacobian = jax.jacfwd(_residuals)(point, weight, shared)
    moments, tie = shared
    is_flat = weight * jnp.sum(sizes(_unpacked(tie @ point), moments) ** 2) < 100 * TOLERANCE
    return (2 * jacobian.T @ jacobian).at[0, 0].add(jnp.where(is_flat, STIFFNESS, 0.0))


OBJECTIVE = Objective(_cost, _curvature)


def require_usable(moments: BinnedMoments) -> None:
    require_bins(moments.used, moments.edges, "pairs of successive samples")


def _padded(moments: BinnedMoments, size: int) -> BinnedMoments:
    """With empty bins added, so that all stages of a fit share one compiled program."""
    names, extra = ("edges", "sums", "offsets", "histogram"), size - len(moments.offsets)
    arrays = {name: getattr(moments, name) for name in names}
    pad = {name: [(0, extra)] + [(0, 0)] * (a.ndim - 1) for name, a in arrays.items()}
    return replace(moments, **{name: np.pad(a, pad[name]) for name, a in arrays.items()})


def _linear_tie(moments: BinnedMoments) -> np.ndarray:
    """The matrix that spreads log θ, a line for D1 and one value of D2 over all bins."""
    size, centres = len(moments.offsets), moments.centres[moments.used]
    tie = np.zeros((2 * size + 1, 2 * size + 1))
    tie[0, 0] = tie[1 : size + 1, 1] = tie[size + 1 :, size + 1] = 1
    tie[1 : size + 1, 2] = np.where(moments.used, moments.centres - centres.mean(), 0)
    return tie


def solve(
    moments: BinnedMoments,
    starts: list[DirectParameters],
    weights: np.ndarray,
    *,
    size: int = 0,
    linear: bool = False,
    progress: bool | None = False,
) -> Ends:
    """Minimise CF + λ · L² from each start, with its λ from `weights`.

    With `linear`, the starts must be linear models, and remain so.
    """
    bins = len(moments.offsets)
    wide = _padded(moments, size := max(size, bins))
    tie = _linear_tie(wide) if linear else np.diag(np.r_[1.0, wide.used, wide.used])
    norms = tie.diagonal()
    points = np.array([_packed(start, size) for start in starts])
    if linear:
        rows = np.r_[True, wide.used, wide.used]
        norms, points = (tie[rows] ** 2).sum(axis=0), points[:, rows] @ tie[rows]
        points /= np.where(norms > 0, norms, 1)
    reach = np.r_[1.0, np.full(size, np.inf), np.full(size, 2.0)]
    options: dict[str, Any] = {"free": norms > 0, "reach": reach, "progress": progress}
    found = minimise(OBJECTIVE, points, weights, (wide, tie), tolerance=TOLERANCE, **options)
    failed = found.status == Status.NOT_FINITE
    with np.errstate(all="ignore"):
        drift, log_diffusion, log_theta = _unpacked(
            np.where(failed[:, None], np.nan, found.parameters @ tie.T)
        )
        curves = (np.where(moments.used, part[:, :bins], 0.0) for part in (drift, log_diffusion))
        ends = DirectParameters(*curves, log_theta)  # type: ignore[call-arg]
        each = [DirectParameters(*parts) for parts in zip(*ends, strict=True)]
        misfit, penalty = (
            np.array([np.sum(term(p, moments) ** 2) for p in each]) for term in (conditions, sizes)
        )
    return Ends(ends, misfit, penalty, found.status, found.evaluations)


def linear_start(moments: BinnedMoments, theta: float) -> DirectParameters:
    """The linear model with this θ that lies closest to the bins' own values."""
    zero, weights = direct_zero(moments, theta), moments.counts * moments.used
    x = moments.centres - np.average(moments.centres, weights=weights)
    level, log_diffusion = (np.average(part, weights=weights) for part in zero[:2])
    slope = np.sum(weights * x * zero.drift) / np.sum(weights * x * x)
    return DirectParameters(level + slope * x, np.full(len(x), log_diffusion), zero.log_theta)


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
