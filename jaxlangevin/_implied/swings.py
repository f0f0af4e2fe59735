"""Where an equation with inertia ends without its noise: at rest, or on a limit cycle."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from .._base.arrays import Array
from .._tuning import SPLINE_ERROR
from .._uncertainty.variants import Variants, spanning
from .ensemble import step_for
from .inertial_line import inertial_line, swung
from .stable import (
    StableState,
    certainty_words,
    chance_of_a_zero,
    frequency_words,
    rates_at,
)
from .subject import Subject

AMPLITUDES, LONGEST_SWING = 96, 2000
"""The turning points that are followed, and the steps within which a swing must come back."""


def _ringing(subject: Subject, variants: Variants, x: float) -> Float[Array, "3 M"]:
    """Under each equation, the friction, the rate and the frequency of the state near x."""
    stiffness = rates_at(variants, x, np.ptp(subject.source.quantiles([0.001, 0.999])))
    friction = np.array(
        [c._friction(x + c.drift(np.array(x)) / stiffness[0]) for c in variants.equations]
    )
    root = np.sqrt(friction**2 / 4 - stiffness + 0j)
    return np.array([friction, friction / 2 - root.real, root.imag / (2 * np.pi)])


def _interval(
    subject: Subject, values: list[Float[Array, " M"]], z: float, bias: float
) -> tuple[float, float]:
    """Of a positive quantity, from its `values` in each basin."""
    pairs = zip(subject.basins, values, strict=True)
    low, high = spanning(basin.band(values, z, (bias * values[0]) ** 2) for basin, values in pairs)
    return max(float(low), 0.0), float(high)


def at_rest(subject: Subject, zeros: list[StableState], z: float) -> Iterator[StableState]:
    """Those `zeros` of the force at which the friction is positive, with their ringing."""
    for zero in zeros:
        frictions, rates, frequencies = zip(
            *(_ringing(subject, basin, zero.x) for basin in subject.basins), strict=True
        )
        if not frictions[0][0] > 0:
            continue
        state = replace(zero, rate=float(rates[0][0]), frequency=float(frequencies[0][0]))
        if zero.certainty is not None:
            pairs = zip(subject.basins, frictions, strict=True)
            margin = min(
                values[0] / (values[0] - basin.band(values, 1.0)[0]) for basin, values in pairs
            )
            state = replace(
                state,
                rate_interval=_interval(subject, [*rates], z, subject.bias),
                frequency_interval=_interval(subject, [*frequencies], z, SPLINE_ERROR / 2),
                certainty=min(zero.certainty, float(ndtr(margin))),
            )
        yield state


class LimitCycle(NamedTuple):
    """A swing that the equation keeps up without any noise, and that nearby swings settle on.

    Attributes:
        low: The lowest X in it.
        high: The highest.
        frequency: In cycles a unit of time.
        low_interval: (low, high) at 95%; None for a fit without errors.
        high_interval: Likewise.
        frequency_interval: Likewise.
        certainty: The probability that the true equation has such a cycle.
    """

    low: float
    high: float
    frequency: float
    low_interval: tuple[float, float] | None = None
    high_interval: tuple[float, float] | None = None
    frequency_interval: tuple[float, float] | None = None
    certainty: float | None = None


def _returns(subject: Subject, variants: Variants, tops: Array) -> Float[Array, "3 M n"]:
    """Poincaré's map, under each equation. X is let go at each of the `tops`, and swings down and
    up again: to where, over which lowest X, and at what frequency. NaN if it does not.
    """
    lines = [inertial_line(equation, subject) for equation in variants.equations]
    step, first = step_for(subject, lines[0]), lines[0]
    tables = np.array([line.table(step) for line in lines])
    x = first.placed(tops) + 0 * np.c_[: len(lines)]
    v, low, found = 0 * x, x * np.nan, np.full((3, *x.shape), np.nan)
    is_going = np.ones(x.shape, bool)
    for k in range(LONGEST_SWING):
        with np.errstate(all="ignore"):
            after, speed = swung(tables, x, v)
            share = v / (v - speed)
        turning = x + v * share / 2
        is_going &= (speed < 0) | (k > 0)
        low = np.where((v < 0) & (speed >= 0), turning, low)
        is_back = is_going & (v > 0) & (speed <= 0)
        found[:, is_back] = turning[is_back], low[is_back], 1 / (step * (k + share[is_back]))
        x, v, is_going = after, speed, is_going & ~is_back
        if not is_going.any():
            break
    found[:2] = np.interp(found[:2], first.place, first.x)
    return found


def limit_cycles(subject: Subject, z: float) -> Iterator[LimitCycle]:
    """By Bendixson's criterion there are none unless the friction changes its sign."""
    if subject.equation._friction(subject.inner).min() >= 0:
        return
    tops = np.linspace(subject.inner[0], subject.inner[-1], AMPLITUDES)
    each = [_returns(subject, basin, tops) for basin in subject.basins]
    gains = [values[0] - tops for values in each]
    # The map leaps where a swing begins to end in another well.
    is_smooth = np.abs(np.diff(each[0][0, 0])) < 2 * (tops[1] - tops[0])
    for k in np.flatnonzero((gains[0][0, :-1] > 0) & (gains[0][0, 1:] <= 0) & is_smooth):
        # Under each equation the cycle lies where its own map would meet the diagonal.
        values = [
            values[..., k]
            - gain[:, k] * np.diff(each[0][:, :1, k : k + 2])[..., 0] / np.diff(gains[0][0])[k]
            for values, gain in zip(each, gains, strict=True)
        ]
        high, low, frequency = values[0][:, 0].tolist()
        if not subject.has_errors:
            yield LimitCycle(low, high, frequency)
            continue
        stretch, biases = np.r_[0, np.cumsum(~is_smooth)], [high - low, high - low, frequency]
        bands, chances = [], []
        for basin, sampled, gain in zip(subject.basins, values, gains, strict=True):
            further = (np.array(biases) * SPLINE_ERROR / 2) ** 2
            bands.append(np.nan_to_num(basin.band(sampled.T, z, further), nan=np.inf) * 1.0)
            bands[-1][0, np.isinf(bands[-1][0])] = -np.inf
            known = (stretch == stretch[k]) & np.isfinite(gain).all(axis=0)
            chances.append(chance_of_a_zero(basin, gain[:, known]))
        of_high, of_low, of_frequency = map(tuple, np.transpose(spanning(bands)).tolist())
        yield LimitCycle(low, high, frequency, of_low, of_high, of_frequency, min(chances))


def cycle_words(cycle: LimitCycle, digits: int, unit: str | None) -> str:
    ends = (
        f"{x:.{digits}g}"
        + (" ({:.{d}g} to {:.{d}g})".format(*interval, d=digits) if interval else "")
        for x, interval in ((cycle.low, cycle.low_interval), (cycle.high, cycle.high_interval))
    )
    frequency = frequency_words(cycle.frequency, cycle.frequency_interval, unit)
    return f"between x = {' and '.join(ends)}, {frequency}{certainty_words(cycle.certainty)}"
