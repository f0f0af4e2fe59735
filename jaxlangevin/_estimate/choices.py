"""What the caller has settled, and which of the things left open a model has."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import counted
from .._base.trees import layout_of
from .._model.noise import Noise
from .._model.params import Params
from .._model.sensor import SensorSpec


class Choices(NamedTuple):
    """None leaves a choice to the data."""

    scheme: str | None = None
    noise: bool | float | None = None  # whether to fit it, or its known standard deviation
    smoothing: Float[Array, " W"] | None = None  # λ for the drift, the diffusion and each response
    theta_start: float | None = None  # in steps
    kalman: bool | None = None
    seed: int = 0
    hidden: tuple[str, ...] | Noise | None = None  # the kinds of its parts, or a noise of one form
    sensor_spec: SensorSpec = SensorSpec()
    shocks: str | None = None
    calibrate: bool = True
    filters: bool = True  # whether a search for the noise may fit the sensor a filter

    @property
    def needs_spectra(self) -> bool:
        return self.hidden not in (None, ("ou",)) or self.sensor_spec != SensorSpec()

    def lacking(self, spec: "Spec") -> list[str]:
        """The parts that were asked for, and that a model does not have yet."""
        wanted = Counter(self.hidden if isinstance(self.hidden, tuple) else ())
        return sorted((wanted - Counter(spec.kinds)).elements(), reverse=True)


class Spec(NamedTuple):
    """The form of a model, whatever its numbers."""

    kinds: tuple[str, ...]
    fits_noise: bool
    filter_terms: int
    size: int  # the parameters of all three, with D2's level

    @property
    def is_plain(self) -> bool:
        return self.kinds == ("ou",) and not self.filter_terms

    def __str__(self) -> str:
        noise = ["measurement noise"] * self.fits_noise
        terms = [f"a filter of {counted(self.filter_terms, 'term')}"] * bool(self.filter_terms)
        return " + ".join([*self.kinds, *noise, *terms])


def spec_of(params: Params, choices: Choices) -> Spec:
    """Measurement noise counts twice. A white part can do much the same, and needs no filter."""
    kinds = tuple(sorted(term.kind for term in params.noise.terms()))
    fits_noise = bool(params.sensor.sd) and (choices.noise is None or choices.noise is True)
    terms = 0 if params.sensor.filter is None else int(np.count_nonzero(params.sensor.filter))
    of_noise = int(layout_of(params.noise).flatten(params.noise.free_mask()).sum())
    return Spec(kinds, fits_noise, terms, 1 + of_noise + 2 * fits_noise + terms)
