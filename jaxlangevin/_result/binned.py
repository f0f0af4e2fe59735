"""What the binned methods know of their errors."""

from typing import NamedTuple

import numpy as np

from .._data.series import Series
from .._errors import InputError
from .source import Source, describe
from .uncertainty import Band


def binned_source(
    series: Series | None,
    edges: np.ndarray,
    counts: np.ndarray,
    samples: int,
    notes: tuple[str, ...],
) -> Source:
    """What a binned fit remembers of its data, with `notes` of its own after the reader's."""
    if series is None:
        return Source(None, samples, None, None, notes, edges, counts)
    return describe(series, edges, counts)._replace(notes=series.notes + notes)


def _undetermined() -> InputError:
    return InputError(
        'method="direct" has no intervals or bands: its cost is zero for every θ, and D1 and D2 '
        "scale with θ. The default method has them."
    )


class DirectUncertainty(NamedTuple):
    """The published cost does not determine θ, so it says nothing of any error."""

    def theta_interval(self, z: float) -> tuple[float, float]:
        raise _undetermined()

    def drift_band(self, x: np.ndarray, z: float) -> Band:
        raise _undetermined()

    def diffusion_band(self, x: np.ndarray, z: float) -> Band:
        raise _undetermined()


class MarkovUncertainty(NamedTuple):
    """The value in each bin, and its standard error. Beyond the outermost bins nothing is known."""

    centres: np.ndarray
    drifts: np.ndarray
    drift_errors: np.ndarray
    diffusions: np.ndarray
    diffusion_errors: np.ndarray

    def theta_interval(self, z: float) -> tuple[float, float]:
        raise InputError('method="markov" assumes white noise, so it has no θ to give limits for')

    def drift_band(self, x: np.ndarray, z: float) -> Band:
        room = z * self.drift_errors
        return self._at(x, self.drifts - room, -np.inf), self._at(x, self.drifts + room, np.inf)

    def diffusion_band(self, x: np.ndarray, z: float) -> Band:
        # Symmetric in log D2, which keeps the band positive.
        with np.errstate(over="ignore"):
            factor = np.exp(z * self.diffusion_errors / self.diffusions)
        low, high = self.diffusions / factor, self.diffusions * factor
        return self._at(x, low, 0.0), self._at(x, high, np.inf)

    def _at(self, x: np.ndarray, values: np.ndarray, beyond: float) -> np.ndarray:
        return np.interp(x, self.centres, values, left=beyond, right=beyond)
