"""The parts of a fitted noise: as users read them, in words, and what is doubtful about each."""

import math
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.units import duration, durations
from .._model.mixture import TURNS, listing_order, part_table
from .._model.noise import Noise
from .._uncertainty.curves import Uncertainty
from .._uncertainty.posterior import Posterior, normal_quantile
from .findings import UNRESOLVED_STEPS, Finding

Interval = tuple[float, float]
QUANTITIES = ("theta", "period", "share")
FEWEST_CYCLES = 20
"""Of a part's θ in the record. With fewer, even its variance is uncertain by a third."""


@dataclass(frozen=True)
class HiddenPart:
    """One part of the hidden noise Y, in the unit of dt.

    Attributes:
        kind: "white", "ou" or "oscillator".
        theta: The time in which its autocorrelation decays by e; 0 for the white part.
        period: Of an oscillator; otherwise None.
        share: Of Var Y = ½. A white part has no variance, so its share is that of the intensity.
    """

    kind: str
    theta: float
    period: float | None
    share: float
    _limits: Callable[[float], Float[Array, "3 2"]] = field(repr=False, compare=False)

    def _interval(self, quantity: str, level: float) -> Interval:
        z = normal_quantile(level)
        if not getattr(self, quantity):
            raise InputError(f'a part of the kind "{self.kind}" has no {quantity}')
        low, high = self._limits(z)[QUANTITIES.index(quantity)]
        return float(low), float(high)

    def theta_interval(self, level: float = 0.95) -> Interval:
        """The interval of `theta`.

        Args:
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high).
        """
        return self._interval("theta", level)

    def period_interval(self, level: float = 0.95) -> Interval:
        """The interval of `period`.

        Args:
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high).
        """
        return self._interval("period", level)

    def share_interval(self, level: float = 0.95) -> Interval:
        """The interval of `share`.

        Args:
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high).
        """
        return self._interval("share", level)


def _limits_of(uncertainty: Uncertainty | Posterior, place: int, z: float) -> Float[Array, "3 2"]:
    return uncertainty.part_intervals(z)[place]


def parts_of(noise: Noise, uncertainty: Uncertainty | Posterior) -> tuple[HiddenPart, ...]:
    """`noise` is in the unit of dt."""
    terms, table, parts = noise.terms(), part_table(noise).tolist(), []
    for place, k in enumerate(listing_order(noise)):
        (theta, period, share), limits = table[k], partial(_limits_of, uncertainty, place)
        parts.append(
            HiddenPart(terms[k].kind, theta, period if period < math.inf else None, share, limits)
        )
    return tuple(parts)


def known_intervals(part: HiddenPart) -> dict[str, Interval]:
    """The 95% intervals that the part has, and that the method gives."""
    intervals = {}
    for quantity in QUANTITIES:
        with suppress(InputError):
            intervals[quantity] = part._interval(quantity, 0.95)
    return intervals


class Unresolved(NamedTuple):
    """About a part, in words; and the quantities of it that are `unresolved`."""

    words: str
    unresolved: tuple[str, ...] = ()


def unresolved_in(part: HiddenPart, dt: float, run: float, record: float) -> Unresolved | None:
    """`run` is the mean duration of a track, and `record` that of all together."""
    if not part.theta:
        return None
    is_slow = part.theta > min(run, record / FEWEST_CYCLES)
    if part.period and part.period > np.pi * part.theta:
        return Unresolved("dies away before it has turned, so its period means little", ("period",))
    if part.period and (is_slow or 2 * np.pi * part.theta / part.period > TURNS[1] / 2):
        words = "is a line too sharp to measure, such as a cycle that drives the system"
        return Unresolved(words, ("theta",))
    if is_slow:
        words = (
            "is too slow for these data to measure, and acts as a trend. Its θ and its share are "
            "not to be reported, and the level of D2 and the intensity depend on both"
        )
        return Unresolved(words, ("theta", "share"))
    if part.theta < UNRESOLVED_STEPS * dt:
        words = "is not clearly slower than a step. It may be white, or the sensor's averaging"
        return Unresolved(words, ("theta", "share"))
    return None


def in_words(part: HiddenPart, unit: str | None, unresolved: Collection[str] = ()) -> str:
    said, intervals = [], known_intervals(part)
    for quantity in QUANTITIES:
        if not (value := getattr(part, quantity)):
            continue
        ends = None if quantity in unresolved else intervals.get(quantity)
        if quantity != "share":
            words = f"{quantity} {duration(value, unit)}"
            words += f" ({durations(*ends, unit, value)})" if ends else ""
        else:
            words = f"{value:.1%} of the {'intensity' if part.kind == 'white' else 'variance'}"
            words += " ({:.1%} to {:.1%})".format(*ends) if ends and ends[0] < 1 else ""
        said.append(words + " (not resolved)" * (quantity in unresolved))
    return f"{'OU' if part.kind == 'ou' else part.kind}: {', '.join(said)}"


def unresolved_parts(
    parts: Iterable[HiddenPart],
    dt: float,
    unit: str | None,
    run: float,
    record: float,
    is_narrow: bool,
) -> list[Finding]:
    """A part that is only vague needs nothing more if the drift's band `is_narrow` all the same."""
    findings = []
    for part in (part for part in parts if part.theta):
        name = f"OU part with θ = {duration(part.theta, unit)}"
        name = f"oscillator of period {duration(part.period, unit)}" if part.period else name
        if caveat := unresolved_in(part, dt, run, record):
            findings.append(Finding("unresolved-part", f"The {name} {caveat.words}."))
        elif (ends := part.theta_interval())[1] > 3 * ends[0]:
            message = f"The {name} has a θ anywhere from {durations(*ends, unit, part.theta)}."
            findings.append(Finding("unresolved-part", message, handled=is_narrow))
    return findings
