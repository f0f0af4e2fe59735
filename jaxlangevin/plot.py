"""Figures. Each function takes matplotlib axes to draw on, or makes new ones, and returns them."""

from ._output.plots.curves import curves, hidden
from ._output.plots.statistics import validation

__all__ = ["curves", "hidden", "validation"]
