"""Levenberg-Marquardt from many starts at once, for a small problem that is solved many times."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array

MOST_STEPS = 60
FIRST_DAMPING, MOST_DAMPING = 1e-6, 1e8
ROUNDING = 1e-14
"""The share of the largest singular value below which another may be rounding alone."""

Residuals = Callable[[Float[Array, "M P"]], tuple[Float[Array, "M R"], Float[Array, "M R P"]]]
"""From points to their residuals, with the derivatives of those."""


def _halved_squares(
    r: Float[Array, "M R"], derivatives: Float[Array, "M R P"]
) -> Float[Array, " M"]:
    values = (r * r).sum(axis=1) / 2
    return np.where(np.isfinite(values + derivatives.sum(axis=(1, 2))), values, np.inf)


def _steps(
    r: Float[Array, "M R"],
    derivatives: Float[Array, "M R P"],
    damping: Float[Array, " M"],
    trifle: Float[Array, " M"],
) -> tuple[Float[Array, "M P"], Float[Array, " M"], Float[Array, " M"]]:
    """The damped steps, the gains that they foresee, and the damping that they took.

    The powers of an x far from zero are all but dependent. So the steps come from the singular
    values, whose squares in the normal equations would be lost to rounding. And a damping that
    leaves only a `trifle` to gain falls until it frees the direction with the most.
    """
    left, sizes, right = np.linalg.svd(derivatives, full_matrices=False)
    misfits = (r[:, None] @ left)[:, 0] * (sizes > ROUNDING * sizes[:, :1])

    def foreseen(damping: Float[Array, " M"]) -> Float[Array, " M"]:
        kept = damping[:, None] / (sizes**2 + damping[:, None])
        return (misfits**2 * (1 - kept**2)).sum(axis=1) / 2

    richest = sizes[np.arange(len(r)), np.abs(misfits).argmax(axis=1)]
    damping = np.where(foreseen(damping) < trifle, np.minimum(damping, richest**2 / 100), damping)
    damping = np.maximum(damping, ROUNDING**2)
    along = -misfits * sizes / (sizes**2 + damping[:, None])
    return (along[:, None] @ right)[:, 0], foreseen(damping), damping


@np.errstate(all="ignore")
def least_squares(
    residuals: Residuals,
    starts: Float[Array, "M P"],
    tolerance: float,
    free: Bool[Array, "*M P"] = True,
    most_steps: int = MOST_STEPS,
) -> tuple[Float[Array, "M P"], Float[Array, " M"]]:
    """Where each start ends, and half its sum of squares; infinite for one that was not finite.

    A start ends at the first step that foresees less than the `tolerance`, and takes it if it
    gains.
    """
    points, (r, derivatives) = starts.astype(float), residuals(starts)
    values, free = _halved_squares(r, derivatives), np.broadcast_to(free, points.shape)
    damping, scales = np.full(len(points), FIRST_DAMPING), np.zeros(points.shape)
    active = np.flatnonzero(np.isfinite(values) & free.any(axis=1))
    has_failed = np.zeros(len(points), bool)
    for _ in range(most_steps):
        if not len(active):
            break
        # A parameter that has lost its effect for now keeps some of its scale, or it would leap.
        scales[active] = np.maximum(scales[active] / 2, np.linalg.norm(derivatives[active], axis=1))
        if points.shape[1] >= r.shape[1]:  # of many solutions, the nearest, as for a network
            scales[active] = np.maximum(scales[active], scales[active].mean(axis=1, keepdims=True))
        units = free[active] / np.maximum(scales[active], 1e-150)
        trifle = np.where(has_failed[active], 0, tolerance)
        steps, foreseen, damping[active] = _steps(
            r[active], derivatives[active] * units[:, None], damping[active], trifle
        )
        trials = points[active] + steps * units
        found = residuals(trials)
        gains = values[active] - (latest := _halved_squares(*found))
        better = gains > 0
        for whole, part in zip(
            (points, values, r, derivatives), (trials, latest, *found), strict=True
        ):
            whole[active[better]] = part[better]
        is_true = gains > foreseen / 4
        damping[active] *= np.where(
            is_true, 0.1, np.where(better, 2, np.where(damping[active] < 1e-3, 100, 8))
        )
        has_failed[active] = ~is_true
        active = active[(foreseen >= tolerance) & (damping[active] < MOST_DAMPING)]
    return points, values
