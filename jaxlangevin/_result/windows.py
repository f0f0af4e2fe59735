"""The result of a fit in moving windows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._model.splines import SplineCurves
from .fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class Windows:
    """One entry for each window, NaN where its `status` is "no-data".

    `times` are the windows' centres, from the first sample. `theta_low` and `theta_high` are a 95%
    interval from the likelihood's curvature. `overall` is the moment fit to the whole series: its
    scheme and basin hold for every window, so read its findings.
    """

    times: np.ndarray
    theta: np.ndarray
    theta_low: np.ndarray
    theta_high: np.ndarray
    noise_sd: np.ndarray
    status: np.ndarray
    overall: Fit
    _curves: dict[int, tuple[SplineCurves, float, float]]  # with the range that the window covers

    @property
    def bounds(self) -> tuple[float, float]:
        return self.overall.bounds

    def drift(self, x: Any) -> np.ndarray:
        """D1 at `x`, a row for each window; NaN outside the values that the window holds."""
        return self._evaluate(SplineCurves.drift, x)

    def diffusion(self, x: Any) -> np.ndarray:
        """D2 at `x`, laid out as `drift` is."""
        return self._evaluate(SplineCurves.diffusion, x)

    def _evaluate(self, function: Any, x: Any) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        values = np.full((len(self.times), *x.shape), np.nan)
        for index, (curves, low, high) in self._curves.items():
            values[index] = np.where((x >= low) & (x <= high), function(curves, x), np.nan)
        return values

    def __repr__(self) -> str:
        low, high = np.nanmin(self.theta), np.nanmax(self.theta)
        return f"Windows({len(self.times)} windows, theta from {low:.4g} to {high:.4g})"
