"""Figures for files. They bypass pyplot, which is slow to import and may open a window."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


def rendered(draw: Callable[[Any], Any], panels: int, kind: str = "png", title: str = "") -> bytes:
    """The file of a row of axes, after `draw` has been called on them."""
    # A user's own settings may ask for TeX, which would take a column's name for code.
    with matplotlib.rc_context({"text.usetex": False}):
        figure = Figure(figsize=(10, 3.8 if panels < 3 else 3.2), layout="constrained")
        FigureCanvasAgg(figure)
        draw(figure.subplots(1, panels))
        if title:
            figure.suptitle(title, parse_math=False)
        figure.savefig(image := io.BytesIO(), format=kind, dpi=150)
    return image.getvalue()
