"""Figures. Each function takes matplotlib axes to draw on, or makes new ones, and returns them."""

from ._output.plots.comparisons import acf, difference, validation
from ._output.plots.curves import curves, forcing, hidden, potential
from ._output.plots.in_time import forecast, recovery, windows
from ._output.plots.noise_spectrum import spectrum
from ._output.plots.sweeps import l_curve, sweep

__all__ = [
    "acf",
    "curves",
    "difference",
    "forcing",
    "forecast",
    "hidden",
    "l_curve",
    "potential",
    "recovery",
    "spectrum",
    "sweep",
    "validation",
    "windows",
]
