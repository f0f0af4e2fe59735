"""Findings that name the option for what goes round: `period` for an angle, and `cycle`."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import fft
from scipy.special import fdtrc

from .._base.arrays import Array
from .._base.units import duration
from .._model.basis import Basis
from .._model.drive import Drive
from .._model.inertia import equation_on
from .._model.splines import Splines
from .._series.angles import seeming_period
from .._series.beside import places_of
from .._series.chunks import Samples
from .._series.spacing import simplest
from .._tuning import FEWEST_CYCLE_STEPS
from .findings import Finding
from .remedies import Remedy

PADDING, LEVEL_BINS, MOST_LINES = 8, 128, 24
LONGEST_SEARCHED = 2**19
FEWEST_TURNS, MOST_TURNS = 4.0, 128
LEAST_SHARE, FALSE_CYCLE = 0.05, 1e-5
"""Of the variance, that a slow cycle must hold; and its chance at one frequency. Some hundred
are tried, so a record without a cycle gets one about twice in a thousand."""


def wrapped_findings(samples: Samples) -> list[Finding]:
    if not (found := seeming_period(samples)):
        return []
    message = (
        f"The series leaps {found[1]:,} times from one end of its range to the other, as a wrapped "
        "angle does. Taken as a line it gives nonsense, so trust none of these numbers."
    )
    angle = Remedy("Fit it by the default method with {}.", "period", float(found[0]))
    return [Finding("wrapped", message, (angle,))]


def _hidden_noise(samples: Samples, basis: Basis, splines: Splines) -> Float[Array, " n"]:
    """Over each step of the longest track. A rotation makes lines in x, but none in this."""
    places, tracks, steps = places_of(samples)
    track = np.bincount(tracks).argmax()
    places, steps = (column[tracks == track][:LONGEST_SEARCHED] for column in (places, steps))
    x = samples.values[places]
    times = (samples.times[places] - samples.times[places[0]]) / samples.dt
    s = samples._drive(int(track), steps) if samples._drive else None
    equation: Any = equation_on(basis)
    filled, order = np.where(np.isnan(x), basis.knots[0], x), basis.order
    curves, spans = equation.read(splines.curves(basis, 1.0)), [np.diff(times)] * samples.uneven
    z = equation.along(curves, filled, s, *spans)[0] + 0 * np.diff(x, order)
    middles = (times[order:] + times[:-order]) / 2
    is_whole = steps[order:] - steps[:-order] == order
    if not (known := np.isfinite(z) & is_whole & (middles < LONGEST_SEARCHED)).any():
        return np.zeros(1)
    return np.bincount(middles[known].astype(int), z[known] - z[known].mean())


def _lines(steps: Float[Array, " n"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The strongest, in turns over the whole length; and their power over that around them."""
    power = np.abs(fft.rfft(steps, PADDING * len(steps))) ** 2
    edges, unpadded = [1], power[::PADDING]
    while edges[-1] < len(unpadded):  # narrow at first, where the spectrum may be steep
        edges.append(edges[-1] + int(np.clip(edges[-1] // 4, 16, LEVEL_BINS)))
    levels = [np.median(unpadded[max(low - 8, 1) : high + 8]) for low, high in pairwise(edges)]
    middles = np.convolve(edges, [PADDING / 2] * 2, "valid")
    excess = power / np.interp(
        np.arange(len(power)), middles, np.array(levels) / np.log(2) + 1e-300
    )
    excess[: 3 * PADDING] = 0
    lines: list[tuple[float, float]] = []
    while (
        len(lines) < MOST_LINES and excess[peak := int(excess.argmax())] > np.log(len(steps)) + 12
    ):
        lines.append((peak / PADDING, excess[peak]))
        apart = np.abs(np.arange(len(power)) - peak) / PADDING
        excess[power < 4 * power[peak] / (1 + apart**2)] = 0  # its side lobes
    return tuple(np.reshape(lines, (-1, 2)).T)  # type: ignore[return-value]


def line_findings(samples: Samples, basis: Basis, splines: Splines, drive: Drive) -> list[Finding]:
    """The period that has most of the sharp lines as its harmonics, but for the `drive`'s own."""
    if len(steps := _hidden_noise(samples, basis, splines)) < 4 * LEVEL_BINS:
        return []
    (turns, heights), length = _lines(steps), len(steps) * samples.dt

    def off(fundamental: float) -> np.ndarray:
        return np.abs(turns - fundamental * np.rint(turns / fundamental))

    for period, *_ in drive.cycles:
        turns, heights = (column[off(length / period) > 1] for column in (turns, heights))
    if not len(turns):
        return []

    def explained(order: int) -> float:
        """A longer period has more harmonics, and so meets lines by chance."""
        fundamental = turns[0] / order
        near = np.minimum(0.3 * np.maximum(turns / turns[0], 1), fundamental / 16)
        return np.sum(off(fundamental) < near) - np.sum(6 * near / fundamental) - order / 8

    order = max(range(1, int(np.clip(turns[0] / 8, 1, 24)) + 1), key=explained)
    period = length / turns[0] * order
    period = simplest(period, period / turns[0] * (1.2 * heights[0] ** -0.5 + 0.5 / PADDING))
    if period < FEWEST_CYCLE_STEPS * samples.dt:
        return []
    finding = _cycle(period, samples.time_unit, "The spectrum has a sharp line")
    if basis.order == 1:
        return [finding]
    waves = Remedy("If it is one, give its sine and its cosine, each as a {}.", "forcing")
    return [replace(finding, remedies=(waves,))]


def _cycle(period: float, unit: str | None, seen: str, caution: str = "") -> Finding:
    message = f"{seen}, as from a forcing that comes every {duration(period, unit)}. {caution}"
    cycle = Remedy("If there is such a forcing, fit with {}.", "cycle", float(f"{period:.9g}"))
    return Finding("sharp-lines", message.strip(), (cycle,))


def _levels(samples: Samples) -> tuple[Float[Array, " n"], float]:
    """The means of the longest track over equal times, and its length.

    There are none if gaps would hide or fake a cycle.
    """
    places, tracks, _ = places_of(samples)
    places = places[(tracks == np.bincount(tracks).argmax()) & ~np.isnan(samples.values[places])]
    if len(places) < 8 * FEWEST_TURNS:
        return np.zeros(0), 0.0
    x, times = samples.values[places], samples.times[places] - samples.times[places[0]]
    size, length = min(len(x) // 2, 8 * MOST_TURNS), times[-1] + samples.dt
    bins = (times * size / length).astype(int)
    counts, sums = np.bincount(bins), np.bincount(bins, x - x.mean())
    if len(known := np.flatnonzero(counts)) < 0.7 * size:
        return np.zeros(0), 0.0
    return np.interp(np.arange(size), known, sums[known] / counts[known]), length


def slow_cycle_findings(samples: Samples) -> list[Finding]:
    """A cycle of few turns, which the drift or the noise may have soaked up. So x itself is asked.

    A sinusoid's power is held against that which it leaves at the frequencies around it, by an F
    test. A red spectrum raises their mean, and so errs on the safe side.
    """
    x, length = _levels(samples)
    if len(x) < 4 * FEWEST_TURNS:
        return []
    t = np.linspace(-0.5, 0.5, len(x), endpoint=False)
    x = x - np.polyval(np.polyfit(t, x, 1), t)

    def left_by(turns: float) -> Float[Array, " n"]:
        design = np.c_[t**0, t, np.cos(2 * np.pi * turns * t), np.sin(2 * np.pi * turns * t)]
        return x - design @ np.linalg.lstsq(design, x, rcond=None)[0]

    lowest, highest = int(PADDING * FEWEST_TURNS), PADDING * len(x) // 4
    peak = lowest + np.abs(fft.rfft(x, PADDING * len(x)))[lowest:highest].argmax()
    turns = min((peak + np.linspace(-2, 2, 65)) / PADDING, key=lambda k: left_by(k).var())
    left, reach = left_by(turns), np.clip(turns / 2, 4, 8)
    share, power = 1 - left.var() / (x.var() or 1), np.abs(fft.rfft(left)) ** 2
    near = power[1:][np.abs(np.arange(1, len(power)) - turns) <= reach]
    # Fitting the sinusoid has emptied about one frequency and a half.
    freedom, line = 2 * len(near) - 3, share * x.var() * len(x) ** 2 / 2
    ratio = line / (2 * near.sum() / freedom + 1e-300)
    if share < LEAST_SHARE or fdtrc(2, freedom, ratio) > FALSE_CYCLE:
        return []
    period = simplest(length / turns, length / turns**2 * ratio**-0.5)
    seen = f"The series rises and falls {turns:.0f} times in a steady beat"
    caution = "The fit may have made that into states, or into a slow noise."
    return [_cycle(period, samples.time_unit, seen, caution)]
