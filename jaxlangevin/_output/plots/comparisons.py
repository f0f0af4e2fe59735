"""A series beside a model or the linear estimate, and one condition beside another."""

from typing import Any

import numpy as np

from ..._analysis.formula_checks import p_words
from ..._analysis.validation import Agreement, JointValidation, Validation
from ..._api.difference import Difference
from ..._base.errors import InputError
from ..._published.linear import LinearEstimate, linear_acf
from .canvas import (
    DATA,
    DIFFUSION,
    DRIFT,
    FRICTION,
    MODEL,
    band_name,
    draw_band,
    in_time,
    label,
    legend,
    padded,
    panels,
    rate_label,
)

DECADES = 6


def _pair(ax: Any, both: Agreement, named: bool = True) -> None:
    ax.plot(both.x, both.model, color=MODEL, label="model" if named else None)
    ax.plot(both.x, both.data, "--", color=DATA, label="data" if named else None)


def difference(difference: Difference, axes: Any = None, *, level: float = 0.95) -> Any:
    """The first fit's drift and intensity less the second's, with bands, on two axes.

    With inertia the friction has a third, unless you give only two.

    Args:
        difference: The result of `difference`.
        axes: Matplotlib axes to draw on; by default, those of a new figure.
        level: Of the bands.

    Returns:
        The axes.
    """
    if not isinstance(difference, Difference):
        raise InputError("this plot takes the result of difference")
    x = np.linspace(*difference.bounds, 201)
    first = difference._fits[0]
    p_values = difference._p_values
    axes = panels(axes, 2 if np.size(axes) == 2 else len(p_values))
    for ax, (name, p_value), colour in zip(
        axes, p_values.items(), (DRIFT, DIFFUSION, FRICTION), strict=False
    ):
        band = np.array(getattr(difference, f"{name}_band")(x, level))
        ax.axhline(0, color="0.6", lw=1)
        ax.plot(
            x,
            getattr(difference, name)(x),
            color=colour,
            label=f"first − second, {p_words(p_value)}",
        )
        ax.set(xlim=difference.bounds, ylim=padded(np.append(band, 0), 0.25))
        draw_band(ax, x, band, colour, band_name(level))
        ax.locator_params(axis="x", nbins=5)
        label(ax, first.source.name or "x", rate_label(first, name))
        legend(ax)
    return axes


def validation(validation: Validation, axes: Any = None) -> Any:
    """The one-point pdf, the increment pdfs on a log scale and the ACF, on three axes.

    Args:
        validation: The result of `fit.validate`.
        axes: Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(validation, Validation):
        raise InputError(
            "this plot takes the result of fit.validate(data); for two variables, one of its `each`"
        )
    axes, name = panels(axes, 3), validation.name or "x"
    _pair(axes[0], validation.pdf)
    grid, below = validation.pdf.x, np.cumsum(validation.pdf.data)
    low, high = np.interp([0.005, 0.995], below / below[-1], grid)
    axes[0].set_xlim(np.clip(padded(np.array([low, high]), 0.4), grid[0], grid[-1]))
    label(axes[0], name, "pdf")
    legend(axes[0])

    pdfs = validation.increments
    peaks = [both.data.max() for both in pdfs.values()]
    floor = min(peaks) / 10**DECADES
    for lag, both in pdfs.items():
        _pair(axes[1], both, named=False)
        if len(pdfs) > 1:
            at = np.flatnonzero(both.data >= both.data.max() / 300)[-1]
            axes[1].text(both.x[at], both.data[at], f" {lag}", fontsize="small")
    axes[1].set(yscale="log", ylim=(floor, 3 * max(peaks)))
    steps = ", ".join(map(str, pdfs))
    label(axes[1], f"increment of {name} over {steps} step{'s' * (steps != '1')}", "pdf")

    size, lag_name = in_time("lag", validation.acf.x[-1], validation.time_unit)
    _pair(axes[2], validation.acf._replace(x=validation.acf.x / size))
    label(axes[2], lag_name, "ACF")
    for ax, parts in zip(axes, ([validation.pdf], pdfs.values(), [validation.acf]), strict=True):
        distances = ", ".join(f"{part.distance:.3f}" for part in parts)
        ax.set_title(f"distance {distances}", fontsize="medium")
    return axes


def cross_correlation(validation: JointValidation, ax: Any = None) -> Any:
    """Of two variables, in the data and in a simulation.

    Args:
        validation: The result of `validate` of a `JointFit`.
        ax: Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(validation, JointValidation):
        raise InputError("this plot takes the result of joint.validate(data)")
    (ax,), (first, second), both = panels(ax, 1), validation.each.values(), validation.cross
    size, name = in_time(f"lag of {second.name} behind {first.name}", both.x[-1], first.time_unit)
    _pair(ax, both._replace(x=both.x / size))
    label(ax, name, "cross-correlation")
    ax.set_title(f"distance {both.distance:.3f}", fontsize="medium")
    legend(ax)
    return ax


def acf(estimate: LinearEstimate, axes: Any = None) -> Any:
    """On two axes: the ACF near zero with its Taylor fit, and all of it with the linear model's.

    Args:
        estimate: The result of `linear_estimate`.
        axes: Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(estimate, LinearEstimate):
        raise InputError("this plot takes the result of linear_estimate")
    axes, last = panels(axes, 2), estimate.taylor_lags
    lags, values = estimate.lags[: 3 * last + 1], estimate.acf[: 3 * last + 1]
    t = np.linspace(0, lags[-1], 100)
    parabola = estimate.taylor_height * (1 - (t / estimate.taylor_length) ** 2 / 2)
    axes[0].plot(lags, values, "o", color=DATA, mfc="none", ms=4, label="data")
    axes[0].plot(lags[1 : last + 1], values[1 : last + 1], "o", color=DATA, ms=4, label="fitted")
    axes[0].plot(t, parabola, color=MODEL, label=f"Λ = {estimate.taylor_length:.3g}")

    model = linear_acf(estimate.lags, *estimate.branches[0][:2])
    text = f"L = {estimate.correlation_length:.3g}"
    axes[1].fill_between(estimate.lags, estimate.acf, color=DATA, alpha=0.15, lw=0, label=text)
    axes[1].plot(estimate.lags, model, color=MODEL, label="linear model")
    axes[1].plot(estimate.lags, estimate.acf, "--", color=DATA, label="data")
    for ax in axes:
        label(ax, "lag", "ACF")
        legend(ax)
    return axes
