"""Where the starts of a sweep ended, and the L-curve."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._api.sweeping import Sweep
from ..._base.errors import InputError
from ..._published.direct_cost import DirectParameters
from ..._results.fit import Fit
from .canvas import label, legend, panels

STAGES = ("linear", "coarse bins", "fine bins")
MOST_LABELS = 6
NEGLIGIBLE = 1e-6
"""Costs below this are drawn on a linear scale, so that rounding errors look like the zero."""


def sweep(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """The cost against θ: a tick where each start began, and a line to the dot where it ended.

    A cross is a start that did not converge. Likelihood costs are shown above their lowest.

    Args:
        sweep: The result of `sweep`.
        ax: A matplotlib axis to draw on; by default, that of a new figure.

    Returns:
        The axis.
    """
    if not isinstance(sweep, Sweep) or not np.isfinite(sweep.cost).any():
        raise InputError("this plot takes the result of sweep, with at least one finite start")
    axis, is_direct = panels(ax, 1)[0], sweep._method.form is DirectParameters
    costs = sweep.cost - (0 if is_direct else np.nanmin(sweep.cost))
    for k, weight in enumerate(sweep.lambdas):
        ended, colour = np.isfinite(costs[:, k]), f"C{k % 10}"
        start, end, cost = sweep.thetas[ended], sweep.theta[ended, k], costs[ended, k]
        good = sweep.status[ended, k] == "converged"
        axis.hlines(cost, start, end, color=colour, lw=0.6, alpha=0.5)
        axis.plot(start, cost, "|", color=colour, alpha=0.5)
        axis.plot(end[good], cost[good], "o", color=colour, ms=5, label=f"λ = {weight:.2g}")
        axis.plot(end[~good], cost[~good], "x", color=colour)
    axis.set_xscale("log")
    axis.set_yscale("symlog", linthresh=NEGLIGIBLE)
    axis.set_ylim(-NEGLIGIBLE / 2, 10 * max(np.nanmax(costs), NEGLIGIBLE))
    label(axis, "θ", "CF + λ L²" if is_direct else "cost above the lowest")
    if len(sweep.lambdas) <= MOST_LABELS:
        legend(axis)
    return axis


def _stages(axis: Axes, fit: Fit) -> None:
    taken = fit.details["l_curve_lambdas"]
    for name, (lambdas, misfit, penalty), weight in zip(
        STAGES, fit.details["l_curves"], taken, strict=True
    ):
        (line,) = axis.plot(misfit, penalty, ".-", lw=1, label=f"{name}, λ = {weight:.1g}")
        at = lambdas == weight
        axis.plot(misfit[at], penalty[at], "o", ms=9, mfc="none", color=line.get_color())
    legend(axis)


def l_curve(result: Any, ax: Axes | None = None) -> Axes:
    """The penalty against the cost without it, as λ varies.

    Args:
        result: A sweep over several λ, which gives a line for each start; or a direct fit that
            tried the regularised route, which gives one for each stage, with a ring at its corner.
        ax: A matplotlib axis to draw on; by default, that of a new figure.

    Returns:
        The axis.
    """
    is_staged = isinstance(result, Fit) and "l_curves" in result.details
    if not is_staged and not (isinstance(result, Sweep) and len(result.lambdas) > 1):
        raise InputError(
            'an L-curve needs a sweep over several lambdas, or a fit with route="regularised"'
        )
    axis = panels(ax, 1)[0]
    is_direct = is_staged or result._method.form is DirectParameters
    if is_staged:
        _stages(axis, result)
    else:
        order = np.argsort(result.lambdas)
        misfit = result.cost - result.lambdas * result.penalty
        axis.plot(misfit[:, order].T, result.penalty[:, order].T, ".-", lw=1)
    axis.set(xscale="log" if is_direct else "linear", yscale="log")
    label(axis, *(("CF", "L² term") if is_direct else ("cost", "roughness")))
    return axis
