"""Figures. Each function takes matplotlib axes to draw on, or makes new ones, and returns them."""

from ._output.plots.comparisons import acf, cross_correlation, difference, validation
from ._output.plots.curves import curves, forcing, hidden, potential
from ._output.plots.fields import intensities, portrait
from ._output.plots.in_time import forecast, recovery, windows
from ._output.plots.noise_spectrum import spectrum
from ._output.plots.sweeps import l_curve, sweep
from ._output.plots.trends import trend

__all__ = [
    "acf",
    "cross_correlation",
    "curves",
    "difference",
    "forcing",
    "forecast",
    "hidden",
    "intensities",
    "l_curve",
    "portrait",
    "potential",
    "recovery",
    "spectrum",
    "sweep",
    "trend",
    "validation",
    "windows",
]
