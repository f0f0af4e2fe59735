"""The paper's two routes to a minimum, each of which yields candidates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._solve.lbfgs import Status
from .binned_moments import BinnedMoments
from .direct_cost import DirectParameters, binned_start, curves_of, sizes, solve_direct
from .linear import Branch, LinearEstimate, branches

L_CURVE_STRENGTHS = np.geomspace(1e-6, 10, 22)
"""The L-curve's λ, times the L² term's size for each bin at the start."""
NEIGHBOURS = (0, 8, 12)
"""Places after the last corner whose λ are tried as well."""
LADDER_RATIO, MOST_RUNGS = 1.3, 16


SHALLOWEST = 0.05
"""In decades: a bend that lies closer to its chord than this is not a corner."""


class RouteEnd(NamedTuple):
    """A minimum, the θ from which its route set out, and λ at each stage of that route."""

    route: str
    start: float
    lambdas: tuple[float, ...]
    parameters: DirectParameters
    misfit: float
    status: int

    @property
    def converged(self) -> bool:
        """A search that stalls within rounding of the cost's zero has arrived too."""
        return bool(self.status == Status.CONVERGED or self.misfit < 1e-8)

    @property
    def theta(self) -> float:
        return float(np.exp(self.parameters.log_theta))


def _on_bins(branch: Branch, moments: BinnedMoments) -> DirectParameters:
    drift = (branch.fixed_point - moments.centres) / branch.alpha
    return DirectParameters(drift, np.full(len(drift), np.log(branch.beta)), np.log(branch.theta))


def _descend(route: str, moments: BinnedMoments, starts: list[DirectParameters]) -> list[RouteEnd]:
    ends = solve_direct(moments, starts, np.zeros(len(starts)))
    return [
        RouteEnd(route, np.exp(s.log_theta), (0.0,), ends.at(k), ends.misfit[k], ends.status[k])
        for k, s in enumerate(starts)
    ]


def from_linear(moments: BinnedMoments, linear: LinearEstimate) -> list[RouteEnd]:
    """From both branches; and from α = θ = L/2 where a small error in Λ could have split them."""
    models, half = list(dict.fromkeys(linear.branches)), linear.correlation_length / 2
    if 0.9 * half < linear.taylor_length < half:
        models.append(branches(half, half, linear.variance, linear.mean)[0])
    return _descend("linear", moments, [_on_bins(model, moments) for model in models])


def from_thetas(moments: BinnedMoments, thetas: Sequence[float] | np.ndarray) -> list[RouteEnd]:
    """From the linear model with each of these θ."""
    return _descend("start", moments, [binned_start(moments, theta) for theta in thetas])


def ladder(linear: LinearEstimate, dt: float) -> np.ndarray:
    """Starts for θ from half the smaller branch's to twice the larger's."""
    low = max(linear.branches[0].theta / 2, dt)
    high = max(2 * linear.branches[1].theta, 2 * low)
    rungs = int(np.ceil(np.log(high / low) / np.log(LADDER_RATIO))) + 1
    return np.geomspace(low, high, min(rungs, MOST_RUNGS))


def _carried(p: DirectParameters, old: BinnedMoments, new: BinnedMoments) -> DirectParameters:
    curves = curves_of(p, old)
    log_diffusion = np.log(curves.diffusion(new.centres))
    return DirectParameters(curves.drift(new.centres), log_diffusion, p.log_theta)


def regularised(
    coarse: BinnedMoments, fine: BinnedMoments, theta: float, lambdas: Sequence[float | None]
) -> tuple[list[RouteEnd], np.ndarray]:
    """A linear model, then the coarse bins, then the fine ones, each from the one before.

    A λ of None is taken from that stage's L-curve. Also returns the curves as (stage, 3, points),
    which hold λ, CF and the L² term.
    """
    point, previous, chosen, curves = binned_start(coarse, theta), coarse, [], []
    for stage, (moments, given) in enumerate(zip((coarse, coarse, fine), lambdas, strict=True)):
        point = _carried(point, previous, moments) if stage else point
        weights = L_CURVE_STRENGTHS * moments.used.sum() / np.sum(sizes(point, moments) ** 2)
        tried = weights if given is None else np.append(weights, given)
        ends = solve_direct(
            moments, [point] * len(tried), tried, size=len(fine.counts), linear=not stage
        )
        curves.append(np.array([tried, ends.misfit, ends.penalty])[:, : len(weights)])
        best = corner(ends.misfit, ends.penalty) if given is None else len(weights)
        point, previous = ends.at(best), moments
        chosen.append(float(tried[best]))
    candidates = [
        RouteEnd(
            "regularised",
            theta,
            (*chosen[:2], float(tried[k])),
            ends.at(k),
            ends.misfit[k],
            ends.status[k],
        )
        for k in best + np.array(NEIGHBOURS)
        if k < len(tried)  # a λ that was given is the last, and has no neighbours
    ]
    return candidates, np.array(curves)


def corner(misfit: np.ndarray, penalty: np.ndarray) -> int:
    """The index of the corner of log penalty against log misfit, both in rising order of λ.

    It is the point furthest below a chord from the first point to a later one. A curve that never
    bends that way has no steep arm: the problem needs no regularising, and the first λ is taken.
    """
    known = np.flatnonzero((misfit > 0) & (penalty > 0) & np.isfinite(misfit + penalty))
    if len(known) < 3:
        return int(known[0]) if len(known) else 0
    x, y = (np.log10(a[known] / a[known[0]]) for a in (misfit, penalty))
    # Row i, column j: how far point i lies below the chord that ends at the later point j.
    below = np.triu(np.outer(x, y) - np.outer(y, x), 1) / np.maximum(np.hypot(x, y), 1e-300)
    depth = below.max(axis=1)
    return int(known[depth.argmax() if depth.max() > SHALLOWEST else 0])
