"""The profile of a cost along one of its parameters."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array

MOST_ROUNDS, LONGEST_STEP = 20, 0.7
"""Steps short enough to stay in one basin, and enough of them to cross the whole range."""
BEYOND = 10.0
"""How many times its last root a closed side is continued, so that any level finds an end."""


class Profile(NamedTuple):
    """Constrained minima in rising order of that parameter.

    `roots` holds sqrt(2 Δ), with Δ the loss in log-likelihood against the minimum. An end whose
    root is small is open: the cost is flat out to the parameter's limit.
    """

    points: Float[Array, "M N"]
    roots: Float[Array, " M"]


Stop = tuple[np.ndarray, float]


def _next_start(
    side: list[Stop],
    axis: Float[Array, " N"],
    heading: Float[Array, " N"],
    spacing: float,
    target: float,
) -> np.ndarray | None:
    """Where one side needs a point: within a wide stride, past the last point, or nowhere."""
    for (near, low), (far, high) in pairwise(side):
        if low < target and high - low > 2 * spacing and abs((far - near) @ axis) > 1e-6:
            return near + (far - near) * max(spacing / (high - low), 0.25)
    point, root = side[-1]
    if root >= target:
        return None
    if len(side) == 1:
        return point + heading * min(spacing, 0.3 / abs(heading @ axis))
    stride, rise = point - side[-2][0], root - side[-2][1]
    return point + stride * min(spacing / max(rise, spacing / 3), LONGEST_STEP / abs(stride @ axis))


def trace_profile(
    solve: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    centre: Float[Array, " N"],
    axis: Float[Array, " N"],
    covariance: Float[Array, "N N"],
    limits: tuple[float, float],
    spacing: float,
    target: float,
) -> Profile:
    """Walk out both ways, in strides of about `spacing` in the root, until it passes `target`.

    `axis` picks the parameter. `solve` minimises from each start with it held, and returns the
    minima and their Δ. Past its last point a closed side continues in a straight line.
    """
    heading = covariance @ axis / np.sqrt(axis @ covariance @ axis)
    sides: dict[int, list[Stop]] = {-1: [(centre, 0.0)], 1: [(centre, 0.0)]}
    walking = [-1, 1]
    for _ in range(MOST_ROUNDS):
        starts = {s: _next_start(sides[s], axis, s * heading, spacing, target) for s in walking}
        ends = {s: sides[s][-1] for s in walking}
        at_limit = {
            s: s * (p @ axis - limits[s > 0]) >= 0 and z < target for s, (p, z) in ends.items()
        }
        walking = [s for s in walking if starts[s] is not None and not at_limit[s]]
        if not walking:
            break
        points, losses = solve(np.array([starts[s] for s in walking]))
        for sign, point, loss in zip(walking, points, losses, strict=True):
            root = np.sqrt(2 * max(loss, 0.0)) if np.isfinite(loss) else BEYOND * target
            sides[sign].append((point, root))
            sides[sign].sort(key=lambda node: abs((node[0] - centre) @ axis))
    for side in sides.values():
        if side[-1][1] >= target:
            (near, low), (far, high) = side[-2:]
            extra = BEYOND * target / max(high - low, spacing / 3)
            side.append((far + (far - near) * extra, high + BEYOND * target))
    nodes = sides[-1][:0:-1] + sides[1]
    return Profile(np.array([p for p, _ in nodes]), np.array([z for _, z in nodes]))


WALK, MOST_WALKED = 1.5, 18
"""In the root of a profile; and the most strides on a side."""
OPEN_REACH = 100
"""In standard errors. A profile that is still flat so far out is open."""


def reaches_of(
    solve: Callable[[Array, Array], tuple[Array, Array]],
    centre: Float[Array, " N"],
    least: float,
    covariance: Float[Array, "N N"],
    roots: Float[Array, "Z P"],
    has_walls: bool = True,
) -> Float[Array, "2 Z P"]:
    """How far each of the last P parameters may fall, and rise, before its profile attains these
    `roots`. `solve` takes points and a mask of what is free, and gives their ends and costs.

    All sides are walked at once. A stride that rises too steeply is tried again, shorter.
    Unless it `has_walls`, a side that does not get so far is open.
    """
    size, wanted = roots.shape[1], np.tile(roots, 2).T
    errors = np.sqrt(np.diag(covariance))[-size:]
    held = np.tile(np.eye(len(centre), dtype=bool)[-size:], (2, 1))
    headings = WALK * covariance[-size:] / np.where(errors > 0, errors, 1)[:, None]
    strides, places = np.r_[-headings, headings], np.tile(centre, (2 * size, 1))
    last = np.zeros(2 * size)
    sides, is_walled = [[(0.0, 0.0)] for _ in last], np.zeros(2 * size, bool)
    for _ in range(MOST_WALKED if has_walls else MOST_WALKED // 2):
        is_near = np.array([side[-1][1] for side in sides]) <= OPEN_REACH * np.tile(errors, 2)
        if not len(going := np.flatnonzero((last < wanted[:, -1]) & is_near)):
            break
        ends, values = solve((places + strides)[going], ~held[going])
        for k, end, root in zip(
            going, ends, np.sqrt(2 * np.maximum(values - least, 0)), strict=True
        ):
            if not root - last[k] < 1.5 * WALK:
                strides[k], is_walled[k] = strides[k] / 2.5, True
                continue
            longer = WALK / max(root - last[k], WALK / (1 if is_walled[k] else 4))
            strides[k], places[k], last[k] = (end - places[k]) * longer, end, max(root, last[k])
            sides[k].append((last[k], abs(end - centre)[held[k]][0]))
            is_walled[k] = False
    # A side that has kept within a few errors has run into a wall, such as a D2 of zero.
    reaches = [
        np.interp(
            target,
            side[:, 0],
            side[:, 1],
            right=np.inf if side[-1, 1] > OPEN_REACH * error * has_walls else None,
        )
        for target, side, error in zip(
            wanted, map(np.array, sides), np.tile(errors, 2), strict=True
        )
    ]
    return np.reshape(reaches, (2, size, -1)).swapaxes(1, 2)
