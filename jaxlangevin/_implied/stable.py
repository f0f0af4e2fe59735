"""The stable zeros of the drift, and whether the density has its peaks there."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.units import per, readable
from .._uncertainty.variants import REACH, Variants, spanning
from .stationary import Landscape
from .subject import Subject

DRAWS = 1000
SURE = 0.95
DEPTH = 0.25
"""In the potential: what makes a well, and how far above its bottom a state may lie."""
BULK = 5.0
"""A well that lies higher than this above the deepest holds too little to speak of."""


@dataclass(frozen=True)
class StableState:
    """A place at which D1 falls through zero; with inertia, where the friction is positive too.

    Attributes:
        x: The place.
        rate: How fast a small push dies away, in the inverse unit of dt. It is −D1′; with
            inertia, γ/2 if the state rings, and otherwise the slower of its two rates.
        x_interval: (low, high) at 95%; None for a method without errors.
        rate_interval: Likewise for the rate.
        certainty: The probability that the true drift has such a zero between the
            unstable ones on either side. It is low for a state at a wall, or with few passages to
            the others. Otherwise it is None for a method without errors.
        frequency: With inertia, that at which a small push rings, in cycles a unit of time; 0 if it
            does not. Without inertia, None.
        frequency_interval: Likewise for the frequency.
    """

    x: float
    rate: float
    x_interval: tuple[float, float] | None
    rate_interval: tuple[float, float] | None
    certainty: float | None
    frequency: float | None = None
    frequency_interval: tuple[float, float] | None = None

    @property
    def is_sure(self) -> bool:
        """Whether nothing puts its `certainty` below 95%."""
        return self.certainty is None or self.certainty >= SURE


def falling_zeros(x: Float[Array, " n"], drift: Float[Array, " n"]) -> Float[Array, " m"]:
    """Where it falls."""
    at = np.flatnonzero((drift[:-1] > 0) & (drift[1:] <= 0))
    return x[at] + (x[at + 1] - x[at]) * drift[at] / (drift[at] - drift[at + 1])


def rates_at(variants: Variants, x: float, span: float) -> Float[Array, " M"]:
    """Under each equation, the recovery rate of the state that the first has at x.

    The state moves with the drift, which is allowed for to first order.
    """
    near, far = span / 1000, span / 30
    places = x + np.array([-near, 0, near])
    below, at, above = np.array([e.drift(places) for e in variants.equations]).T
    curvature = np.diff(variants.equations[0].drift(x + np.array([-far, 0, far])), 2) / far**2
    rates = (below - above) / (2 * near)
    return rates - curvature * (at - at[0]) / rates[0]


def chance_of_a_zero(variants: Variants, drifts: Float[Array, "M n"]) -> float:
    """The share of drifts, drawn by the errors, that fall through zero somewhere."""
    rng, moves = np.random.default_rng(0), variants.moves(drifts)
    steps = np.clip(rng.standard_normal(DRAWS), -REACH, REACH)[:, None]
    drawn = drifts[0] + np.abs(steps) * np.where(steps < 0, *variants.along(drifts))
    drawn += rng.standard_normal((DRAWS, len(moves))) @ moves
    return float((np.maximum.accumulate(drawn > 0, axis=1) & (drawn < 0)).any(axis=1).mean())


def basin_of(subject: Subject, at: float) -> tuple[float, float]:
    """The unstable zeros on either side of a stable one; or else the ends of the fitted range."""
    x, turn = subject.inner, subject.period
    rising = falling_zeros(x, -subject.equation.drift(x))
    rising = np.r_[rising - turn, rising, rising + turn] if turn else rising
    low, high = (at - turn, at + turn) if turn else (x[0], x[-1])
    return rising[rising < at].max(initial=low), rising[rising > at].min(initial=high)


def _state(subject: Subject, at: float, z: float) -> StableState:
    span = np.ptp(subject.source.quantiles([0.001, 0.999]))
    rates = [rates_at(basin, at, span) for basin in subject.basins]
    if not subject.has_errors:
        return StableState(at, float(rates[0][0]), None, None, None)
    low, high = basin_of(subject, at)
    # Dense near the state, where its interval ends.
    reach = np.linspace(0, 1, 60) ** 3
    places = np.r_[at + (low - at) * reach[:0:-1], at + (high - at) * reach]
    drifts = [np.array([e.drift(places) for e in b.equations]) for b in subject.basins]
    pairs = list(zip(subject.basins, drifts, strict=True))
    lower, upper = spanning([basin.band(values, z, subject.slack**2) for basin, values in pairs])
    # The interval holds the places at which the drift's band holds zero.
    first, last = falling_zeros(places, lower), falling_zeros(places, upper)
    interval = float(first[first <= at].max(initial=low)), float(last[last >= at].min(initial=high))
    slowest, fastest = spanning(
        b.band(r, z, (subject.bias * r[0]) ** 2) for b, r in zip(subject.basins, rates, strict=True)
    )
    rate_interval = max(float(slowest), 0.0), float(fastest)
    certainty = min(chance_of_a_zero(*pair) for pair in pairs)
    return StableState(at, float(rates[0][0]), interval, rate_interval, certainty)


def recovery_near(
    variants: Variants, low: float, middle: float, high: float, z: float
) -> tuple[float, float, float]:
    """The rate of the state within these limits that is nearest the `middle`, and its interval."""
    x = np.linspace(low, high, 257)
    if not len(zeros := falling_zeros(x, variants.equations[0].drift(x))):
        return np.nan, np.nan, np.nan
    rates = rates_at(variants, zeros[np.abs(zeros - middle).argmin()], high - low)
    slowest, fastest = variants.band(rates, z)
    return float(rates[0]), max(float(slowest), 0.0), float(fastest)


def states_of(subject: Subject, z: float) -> list[StableState]:
    """Within the fitted range, by rising x."""
    x = subject.inner
    return [_state(subject, float(at), z) for at in falling_zeros(x, subject.equation.drift(x))]


def _wells(potential: Float[Array, " n"], circle: bool) -> list[int]:
    """The minima from which it rises by DEPTH on both sides before it falls any lower."""
    size, wells = len(potential) - circle, []
    around = np.tile(potential[:size], 3) if circle else np.r_[np.inf, potential, np.inf]
    first = size if circle else 1
    for index in range(first, first + size):
        level = around[index]
        if around[index - 1] > level <= around[index + 1] and level < potential.min() + BULK:
            sides = around[index::-1], around[index:]
            if all(
                side[np.logical_and.accumulate(side >= level)].max() > level + DEPTH
                for side in sides
            ):
                wells.append(index - first)
    return wells


def _peaks_elsewhere(
    subject: Subject, states: list[StableState], x: Array, potential: Array
) -> list[float] | None:
    """The peaks, unless each has a state at it and each sure state has its own peak."""
    wells, matched = _wells(potential, bool(subject.period)), set()
    for state in states:
        level = np.interp(state.x, x, potential)
        turn = subject.period or np.inf
        apart = np.minimum(gaps := np.abs(x[wells] - state.x), turn - gaps)
        well = wells[apart.argmin()] if wells else None
        if well is not None and (level < potential[well] + DEPTH or apart.min() < np.ptp(x) / 200):
            matched.add(well)
        elif state.is_sure and level < potential.min() + BULK:
            return x[wells].tolist()
    return None if len(matched) == len(wells) else x[wells].tolist()


def _of_the_record(subject: Subject) -> tuple[Array, Array]:
    """−log of the data's histogram, smoothed."""
    edges, counts = subject.source.edges, subject.source.counts
    size = max(len(counts) // 32, 1)
    window = np.hanning(2 * size + 1)
    mode = "wrap" if subject.period else "constant"
    smooth = [np.convolve(np.pad(a, size, mode), window, "valid") for a in (counts, np.diff(edges))]  # type: ignore[call-overload]
    return (edges[1:] + edges[:-1]) / 2, -np.log((smooth[0] + 0.5) / smooth[1])


def noise_made(subject: Subject, states: list[StableState]) -> str | None:
    """What there is to say if the density's peaks are not at the drift's zeros.

    The model's density takes a simulation, so it is asked only if the record's own suggests that.
    """
    if subject.period and not states:  # X goes round, and lingers where it is slow
        return None
    if _peaks_elsewhere(subject, states, *_of_the_record(subject)) is None:
        return None
    try:
        potential = Landscape(subject, subject.basins[0], glance=True).potential
    except InputError:
        return None
    x = subject.inner
    if not (peaks := _peaks_elsewhere(subject, states, x, np.interp(x, subject.grid, potential))):
        return None
    digits = digits_for(subject, 0.02)
    return (
        f"The density peaks at {', '.join(f'{peak:.{digits}g}' for peak in peaks)}, and not at the "
        "stable zeros of D1: the noise makes or moves the states in which X is found."
    )


def digits_for(subject: Subject, share: float) -> int:
    """Significant digits that show this `share` of the fitted range."""
    x = subject.inner
    return int(np.clip(np.ceil(np.log10(np.abs(x).max() / np.ptp(x) / share)), 2, 16))


def frequency_words(value: float, interval: tuple[float, float] | None, unit: str | None) -> str:
    size, best = readable(1 / value, unit)
    ends = " ({:.4g} to {:.4g})".format(*np.multiply(interval, size)) if interval else ""
    return f"frequency {value * size:.4g}{per(best)}{ends}"


def certainty_words(certainty: float | None) -> str:
    return "" if certainty is None or certainty >= 0.995 else f"; {certainty:.0%} sure to exist"


def state_words(state: StableState, digits: int, unit: str | None) -> str:
    size, best = readable(1 / state.rate, unit)
    name = "decay rate" if state.frequency else "recovery rate"
    x, rate = f"x = {state.x:.{digits}g}", f"{name} {state.rate * size:.3g}{per(best)}"
    if state.x_interval and state.rate_interval:
        x += " ({:.{d}g} to {:.{d}g})".format(*state.x_interval, d=digits)
        rate += " ({:.3g} to {:.3g})".format(*np.multiply(state.rate_interval, size))
    if state.frequency:
        x += f", {frequency_words(state.frequency, state.frequency_interval, unit)}"
    return f"{x}, {rate}{certainty_words(state.certainty)}"


class StableStates(tuple[StableState, ...]):
    """A tuple of the stable states.

    Attributes:
        note: What there is to say if the density peaks elsewhere; else None.
        limit_cycles: With inertia, each `LimitCycle`.
    """

    note: str | None = None
    limit_cycles: tuple[Any, ...] = ()
    _rows: tuple[tuple[str, str], ...] = ()  # for the summary

    def __repr__(self) -> str:
        words = (text if name == "stable state" else f"{name}: {text}" for name, text in self._rows)
        return "\n".join([*words, *filter(None, [self.note])])


def neighbours(x: list[float], period: float | None) -> list[tuple[float, float]]:
    """Both ways between each two of these states. On a circle, one state is its own."""
    if period and len(x) == 1:
        return [(x[0], x[0] + period)]
    pairs = list(pairwise([*x, x[0] + period] if period and len(x) > 2 else x))
    return [way for a, b in pairs for way in ((a, b), (b, a))]
