"""Levenberg-Marquardt from many starts at once, for a small problem that is solved many times."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array

MOST_STEPS = 60
LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 1e-12, 1e-6, 1e8

Residuals = Callable[[Float[Array, "M P"]], tuple[Float[Array, "M R"], Float[Array, "M R P"]]]
"""From points to their residuals, with the derivatives of those."""


def _halved_squares(r: Float[Array, "M R"], slopes: Float[Array, "M R P"]) -> Float[Array, " M"]:
    values = (r * r).sum(axis=1) / 2
    return np.where(np.isfinite(values + slopes.sum(axis=(1, 2))), values, np.inf)


def _steps(
    r: Float[Array, "M R"], slopes: Float[Array, "M R P"], damping: Float[Array, " M"]
) -> tuple[Float[Array, "M P"], Float[Array, " M"]]:
    """With the gains that they foresee. The smaller of two equal systems is solved."""
    across, ridge = slopes.swapaxes(1, 2), damping[:, None, None] * np.eye(min(slopes.shape[1:]))
    if slopes.shape[2] <= slopes.shape[1]:
        steps = -np.linalg.solve(across @ slopes + ridge, across @ r[..., None])
    else:
        steps = -across @ np.linalg.solve(slopes @ across + ridge, r[..., None])
    change = (slopes @ steps)[..., 0]
    return steps[..., 0], -(change * (r + change / 2)).sum(axis=1)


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
    points, (r, slopes) = starts.astype(float), residuals(starts)
    values, free = _halved_squares(r, slopes), np.broadcast_to(free, points.shape)
    damping, scales = np.full(len(points), FIRST_DAMPING), np.full(points.shape, 1e-300)
    active = np.flatnonzero(np.isfinite(values) & free.any(axis=1))
    for _ in range(most_steps):
        if not len(active):
            break
        # A parameter that has lost its effect for now keeps some of its scale, or it would leap.
        scales[active] = np.maximum(scales[active] / 2, np.linalg.norm(slopes[active], axis=1))
        if points.shape[1] >= r.shape[1]:  # of many solutions, the nearest, as for a network
            scales[active] = np.maximum(scales[active], scales[active].mean(axis=1, keepdims=True))
        units = free[active] / scales[active]
        steps, foreseen = _steps(r[active], slopes[active] * units[:, None], damping[active])
        trials = points[active] + steps * units
        found = residuals(trials)
        gains = values[active] - (latest := _halved_squares(*found))
        better = gains > 0
        for whole, part in zip((points, values, r, slopes), (trials, latest, *found), strict=True):
            whole[active[better]] = part[better]
        is_true = gains > foreseen / 4
        damping[active] *= np.where(
            is_true, 0.1, np.where(better, 2, np.where(damping[active] < 1e-3, 100, 8))
        )
        damping[active] = np.maximum(damping[active], LEAST_DAMPING)
        is_spent = (foreseen < tolerance) & ((damping[active] < FIRST_DAMPING) | ~is_true)
        active = active[~is_spent & (damping[active] < MOST_DAMPING) & np.isfinite(foreseen)]
    return points, values
