"""The profile of a cost along its first parameter."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

MOST_ROUNDS = 20
LONGEST_STEP = 0.7
FAR = 10.0


class Profile(NamedTuple):
    """Constrained minima in rising order of the first parameter.

    `roots` holds sqrt(2 Δ), with Δ the loss in log-likelihood against the minimum. An end whose
    root is small is open: the cost is flat out to the parameter's limit.
    """

    points: np.ndarray
    roots: np.ndarray


Node = tuple[np.ndarray, float]


def _next_start(
    side: list[Node], heading: np.ndarray, spacing: float, target: float
) -> np.ndarray | None:
    """Where one side needs a point: within a wide stride, past the last point, or nowhere."""
    for (near, low), (far, high) in pairwise(side):
        if low < target and high - low > 2 * spacing and abs(far[0] - near[0]) > 1e-6:
            return near + (far - near) * max(spacing / (high - low), 0.25)
    point, root = side[-1]
    if root >= target:
        return None
    if len(side) == 1:
        return point + heading * min(spacing, 0.3 / abs(heading[0]))
    stride, rise = point - side[-2][0], root - side[-2][1]
    return point + stride * min(spacing / max(rise, spacing / 3), LONGEST_STEP / abs(stride[0]))


def trace_profile(
    solve: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    centre: np.ndarray,
    covariance: np.ndarray,
    limits: tuple[float, float],
    spacing: float,
    target: float,
) -> Profile:
    """Walk out both ways, in strides of about `spacing` in the root, until it passes `target`.

    `solve` minimises from each start with the first parameter held, and returns the minima and
    their Δ. Past its last point a closed side continues in a straight line.
    """
    heading = covariance[0] / np.sqrt(covariance[0, 0])
    sides: dict[int, list[Node]] = {-1: [(centre, 0.0)], 1: [(centre, 0.0)]}
    walking = [-1, 1]
    for _ in range(MOST_ROUNDS):
        starts = {s: _next_start(sides[s], s * heading, spacing, target) for s in walking}
        ends = {s: sides[s][-1] for s in walking}
        at_limit = {s: s * (p[0] - limits[s > 0]) >= 0 and z < target for s, (p, z) in ends.items()}
        walking = [s for s in walking if starts[s] is not None and not at_limit[s]]
        if not walking:
            break
        points, losses = solve(np.array([starts[s] for s in walking]))
        for sign, point, loss in zip(walking, points, losses, strict=True):
            root = np.sqrt(2 * max(loss, 0.0)) if np.isfinite(loss) else FAR * target
            sides[sign].append((point, root))
            sides[sign].sort(key=lambda node: abs(node[0][0] - centre[0]))
    for side in sides.values():
        if side[-1][1] >= target:
            (near, low), (far, high) = side[-2:]
            extra = FAR * target / max(high - low, spacing / 3)
            side.append((far + (far - near) * extra, high + FAR * target))
    nodes = sides[-1][:0:-1] + sides[1]
    return Profile(np.array([p for p, _ in nodes]), np.array([z for _, z in nodes]))
