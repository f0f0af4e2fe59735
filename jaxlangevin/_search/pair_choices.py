"""What the caller has settled of two variables, and the forms of their models."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._base.arrays import Array
from .._model.sensor import SHARP_SENSOR, SensorSpec
from .choices import Choices, Spec


def is_ito(hidden: Any, names: Sequence[str]) -> bool:
    """As for one variable, the Markov model's drift is given only if that option asks for it."""
    each = [hidden.get(name) for name in names] if isinstance(hidden, Mapping) else [hidden]
    return all(np.ravel(hidden).tolist() == ["white"] for hidden in each)  # type: ignore[arg-type]


class JointSpec(NamedTuple):
    """A mixing of the two noises has one parameter more than a correlation of their kicks."""

    each: tuple[Spec, ...]
    is_mixed: bool
    has_driver: bool
    has_delay: bool

    @property
    def _links(self) -> dict[str, int]:
        """What ties the two beyond that correlation, with the count of its parameters."""
        counts = {"mixed": 1, "a shared driver": 3, "a delay": 1}
        return dict(compress(counts.items(), (self.is_mixed, self.has_driver, self.has_delay)))

    @property
    def size(self) -> int:
        return sum(spec.size for spec in self.each) + sum(self._links.values())

    @property
    def fits_noise(self) -> Bool[Array, "2"]:
        return np.array([spec.fits_noise for spec in self.each])

    @property
    def is_sum(self) -> bool:
        return self.has_driver or any(spec.is_sum for spec in self.each)

    @property
    def is_plain(self) -> bool:
        return all(spec.is_plain for spec in self.each) and not self._links

    def __str__(self) -> str:
        return ", ".join([" beside ".join(map(str, self.each)), *self._links])


class JointChoices(NamedTuple):
    """The search reads these as it does those of one variable. `noise` is None if both are open."""

    each: tuple[Choices, ...]
    noise: bool | None = None
    kalman: bool | None = None
    shocks: str | None = None
    sensor_spec: SensorSpec = SHARP_SENSOR
    seed: int = 0
    constraint: Any = None
    smoothing: None = None
    scheme: str = "continuous"

    @property
    def allows_delay(self) -> bool:
        """Only the spectra have one, so a fit that must end on the samples has none."""
        return not self.kalman and self.shocks != "heavy"

    @property
    def allows_driver(self) -> bool:
        """A caller who names a noise has settled it."""
        return all(choices.hidden is None for choices in self.each)

    def of_one_part(self) -> "JointChoices":
        """With one OU part for each noise that was left open."""
        return self._replace(each=(*(c._replace(hidden=c.hidden or ("ou",)) for c in self.each),))

    def spec_of(self, params: Any) -> JointSpec:
        each = (choices.spec_of(params.of(k)) for k, choices in enumerate(self.each))
        noise = params.noise
        return JointSpec((*each,), noise.is_mixed, noise.driver.is_present, bool(noise.delay))

    def lacking(self, spec: JointSpec) -> list[str]:
        pairs = zip(self.each, spec.each, strict=True)
        return [kind for choices, single in pairs for kind in choices.lacking(single)]
