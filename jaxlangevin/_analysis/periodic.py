"""Findings that name the option for what goes round: `period` for an angle, and `cycle`."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy import fft

from .._base.arrays import Array
from .._base.errors import option
from .._base.units import duration
from .._model.splines import Additive
from .._model.steps import CONTINUOUS
from .._series.angles import seeming_period
from .._series.beside import places_of
from .._series.chunks import Samples
from .._series.spacing import simplest
from .._tuning import FEWEST_CYCLE_STEPS
from .findings import Finding

PADDING, LEVEL_BINS, MOST_LINES = 8, 128, 24
LONGEST_SEARCHED = 2**19


def wrapped_findings(samples: Samples) -> list[Finding]:
    if not (found := seeming_period(samples)):
        return []
    message = (
        f"The series leaps {found[1]:,} times from one end of its range to the other, as a wrapped "
        "angle does. Taken as a line it gives nonsense, so trust none of these numbers. Fit it by "
        f"the default method with {option('period', found[0])}."
    )
    return [Finding("wrapped", message)]


def _hidden_noise(samples: Samples, curves: Additive) -> Float[Array, " n"]:
    """Over each step of the longest track. A rotation makes lines in x, but none in this."""
    places, tracks, steps = places_of(samples)
    track = np.bincount(tracks).argmax()
    places, steps = (column[tracks == track][:LONGEST_SEARCHED] for column in (places, steps))
    x = samples.values[places]
    times = (samples.times[places] - samples.times[places[0]]) / samples.dt
    s = samples._drive(int(track), steps) if samples._drive else None
    z = CONTINUOUS.along(curves, np.where(np.isnan(x), curves.knots[0], x), s, np.diff(times))[0]
    z = z + 0 * np.diff(x)
    middles = (times[1:] + times[:-1]) / 2
    if not (known := np.isfinite(z) & (np.diff(steps) == 1) & (middles < LONGEST_SEARCHED)).any():
        return np.zeros(1)
    return np.bincount(middles[known].astype(int), z[known] - z[known].mean())


def _lines(steps: Float[Array, " n"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The strongest, in turns over the whole length; and their power over that around them."""
    power = np.abs(fft.rfft(steps, PADDING * len(steps))) ** 2
    edges, own = [1], power[::PADDING]
    while edges[-1] < len(own):  # narrow at first, where the spectrum may be steep
        edges.append(edges[-1] + int(np.clip(edges[-1] // 4, 16, LEVEL_BINS)))
    levels = [np.median(own[max(low - 8, 1) : high + 8]) for low, high in pairwise(edges)]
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


def line_findings(samples: Samples, curves: Additive, known: Sequence[float]) -> list[Finding]:
    """The period that has most of the sharp lines as its harmonics, but for those `known`."""
    if len(steps := _hidden_noise(samples, curves)) < 4 * LEVEL_BINS:
        return []
    (turns, heights), length = _lines(steps), len(steps) * samples.dt

    def off(fundamental: float) -> np.ndarray:
        return np.abs(turns - fundamental * np.rint(turns / fundamental))

    for period in known:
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
    message = (
        f"The spectrum has a sharp line, as from a forcing that comes every "
        f"{duration(period, samples.time_unit)}. If it is one, fit with "
        f"{option('cycle', float(f'{period:.9g}'))}."
    )
    return [Finding("sharp-lines", message)]
