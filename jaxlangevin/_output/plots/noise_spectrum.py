"""The spectrum of the hidden noise."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._analysis.states import states_of
from ..._base.errors import InputError
from ..._base.units import duration, per
from ..._likelihoods.periodogram import Periodogram, periodogram_of
from ..._model.inertia import SecondOrder
from ..._model.mixture import listing_order
from ..._model.sensor import SensorSpec, response_at
from ..._results.fit import Fit
from ..._series.views import excerpt, thinned
from .canvas import DATA, MODEL, label, legend, mark_cuts, panels

PART_COLOURS = ("tab:green", "tab:purple", "tab:brown", "tab:pink", "tab:olive", "tab:cyan", "0.4")


def _gain(fit: Fit, omega: np.ndarray) -> np.ndarray:
    """The power that the sensor's noise has in the hidden noise, over that which it has in x."""
    edges, rise = fit.source.edges, (2 * np.sin(omega[:, None] / 2) / fit.dt) ** 2
    h = fit.diffusion(x := (edges[1:] + edges[:-1]) / 2) ** -0.5
    gains = rise * h**2
    if fit._setting.inertia:
        u_prime = np.diff(fit.drift(edges) * fit.diffusion(edges) ** -0.5) / np.diff(edges)
        slopes = h, u_prime * fit.dt**2, fit.friction(x) * h * fit.dt
        gains = rise**2 * SecondOrder().gain(np.tan(omega[:, None] / 2) ** -2, *slopes)
    return np.average(gains, 1, fit.source.counts)


def _sensed(fit: Fit, omega: np.ndarray) -> np.ndarray:
    """The spectrum of Y's means over a step, as the sensor gives it, in the unit of dt."""
    fitted = fit._fitted
    if fitted.is_euler:
        decay = fit.dt / fit.theta
        plain = fit.dt * decay / np.abs(1 - (1 - decay) * np.exp(1j * omega)) ** 2
    else:
        reading = response_at(omega, SensorSpec(), fit._setting.domain.order)
        plain = (reading.weights * fit._hidden.spectrum(reading.aliases / fit.dt)).sum(axis=0)
    plain = plain + fitted.sensor.variance() * fit.dt * _gain(fit, omega)
    return plain * np.exp(fitted.blur.log_gain(omega))


def _periodogram(fit: Fit, data: Any, dt: Any, forcing: Any) -> Periodogram:
    if data is None:
        if fit._periodogram is None:
            raise InputError("this fit holds no spectrum; pass the series as `data`")
        return fit._periodogram
    fitted = fit._fitted
    series = thinned(*fitted.series(fitted.bound(data, dt, forcing)[1], None))
    if not series.uneven and not np.isclose(series.dt, fit.dt, rtol=1e-6, atol=0):
        raise InputError(
            f"the spectrum is drawn at the fitted step, {fit.dt:g}; these data have {series.dt:g}"
        )
    residuals = states_of(fitted, *2 * [excerpt(series)]).residuals
    if np.count_nonzero(known := np.isfinite(residuals)) < 32:
        raise InputError("the data have too few consecutive samples for a spectrum")
    return periodogram_of(residuals[known])


def spectrum(
    fit: Fit, data: Any = None, ax: Axes | None = None, *, dt: Any = None, forcing: Any = None
) -> Axes:
    """The hidden noise's spectrum from the data, with the model's and those of its parts.

    Spectra are two-sided, so at zero one OU noise has θ. The data's is measured on the residuals,
    which keeps gaps from leaking into it; its bars are two standard errors.

    Args:
        fit: Of any method.
        data: A series, as for `fit.states`. By default, the one that was fitted.
        ax: The axes to draw on.
        dt: Its step, unless it has its own times.
        forcing: The forcings beside `data`, by name, if the fit has any.

    Returns:
        The axis.
    """
    if not isinstance(fit, Fit):
        raise InputError("this plot takes a Fit")
    omega, ratios, counts = _periodogram(fit, data, dt, forcing).pooled(3)
    axis, seen, cycles = panels(ax, 1)[0], ratios * _sensed(fit, omega), 1 / (2 * np.pi * fit.dt)
    spread = np.exp(2 * np.sqrt(2 / counts))
    axis.vlines(omega * cycles, seen / spread, seen * spread, color=DATA, alpha=0.4, lw=1)
    axis.plot(omega * cycles, seen, ".", color=DATA, label="data", zorder=3)
    grid = np.geomspace(omega[0] / 1.5, np.pi, 400)
    model = _sensed(fit, grid)
    axis.plot(grid * cycles, model, color=MODEL, label="model, as sampled")
    terms, unit = fit._hidden.terms(), fit.source.time_unit
    for k, colour in zip(listing_order(fit._hidden), PART_COLOURS, strict=False):
        term = terms[k]
        name = {"white": "white", "ou": f"OU, θ = {duration(term.theta, unit, 3)}"}.get(
            term.kind, f"period {duration(term.period, unit, 3)}"
        )
        axis.plot(grid * cycles, term.spectrum(grid / fit.dt), "--", color=colour, lw=1, label=name)
    shown = np.concatenate([seen[seen > 0], model])
    axis.set(xscale="log", yscale="log", ylim=(shown.min() / 5, shown.max() * 3))
    mark_cuts(axis, omega * cycles, (seen / spread, seen * spread), DATA, len(omega))
    cycles_in = f"frequency, in cycles{per(unit) or ' a unit of time'}"
    label(axis, cycles_in, "spectrum of the hidden noise" + f" ({unit})" * bool(unit))
    legend(axis)
    return axis
