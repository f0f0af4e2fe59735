"""Even samples that a logger stamped as they arrived: in bursts, with repeats, or backwards.

Such stamps are a straight line in the row number, plus a delay that does not add up. So the least
delay in a window of rows stays level, and rises for good only where rows were lost. Truly uneven
times stray from any line within a few bursts, as a clock does only over many, and their longer
intervals hold larger changes of the values.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._base.errors import counted
from .spacing import (
    DRIFT,
    DT_TOLERANCE,
    FREE_GAP,
    JITTER,
    Axis,
    Track,
    are_interleaved,
    intervals,
    is_shuffled,
    merged_pieces,
    roughness,
    simplest,
)

WINDOWS = 2 ** np.arange(3, 13)
"""In rows. A window must hold a whole burst, whose length is not known."""
LEAST_WINDOWS = 8
LEVEL_WINDOWS = 16
"""Over so many windows the delay must stay level. A clock may drift over more."""
WANDER_ROWS = 128
"""Stamps that cannot be true may wander by `DRIFT` over so many rows, or a 16th of all."""
ENOUGH = 12
"""Gaps that end off a grid, to doubt that grid."""
SPARSE = 10
"""Bursts on a grid of their own that fill less than one part in so many may be packets."""


class Timeline(NamedTuple):
    """Times `start + step * places`, where `error` is that of the step."""

    start: float
    step: float
    error: float
    places: np.ndarray
    doubtful: int  # dropouts so short that they may be bursts


def as_sampled(track: Track, dt: float | None, axis: Axis, notes: list[str]) -> Track | None:
    """The rows as they stand, at the times of their line; None for other kinds of stamps."""
    if not _is_irregular(track):
        return None
    whole = merged_pieces(track)
    times, values = whole.times(), whole.values()
    if is_shuffled(times, values) or are_interleaved(times, values):
        return None
    line = _best_line(times, values)
    if line is None and np.count_nonzero(np.diff(times) < 0) > 1:
        # No row came before the one above it, and stamps that run backwards cannot be true.
        line = _best_line(np.maximum.accumulate(times), values, lenient=True)
    if line is None:
        if _are_packets(np.diff(times), values) or _go_by_rows(np.diff(times), values):
            notes.append(
                f"The values change little more over the pauses in {axis.name} than from row to "
                f"row. If a logger stamped them on arrival, the step is wrong; {axis.ignore}."
            )
        return None
    agrees = dt and abs(line.step - dt) <= DT_TOLERANCE * dt + line.error
    step = dt if dt and agrees else simplest(line.step, line.error)
    lost = np.flatnonzero(np.diff(line.places) > 1) + 1
    notes.append(
        f"The times in {axis.name} scatter about a straight line, as when a logger stamps samples "
        "on arrival. The rows were taken as evenly sampled in the order that they stand in, with "
        "the step of that line."
        + f" If the times are true, {axis.uneven} keeps them."
        * bool(np.diff(times).min() > 0)
    )
    if len(lost):
        notes.append(
            f"They fall behind that line at {counted(len(lost), 'dropout')} (the first before "
            f"{whole.place(lost[0])}). A dropout is a gap."
        )
    grid = line.start + step * line.places
    return [whole._replace(times=lambda: grid)]


def _is_irregular(track: Track) -> bool:
    """Whether the times leave a grid of their own, other than after a few gaps."""
    resumed = 0
    for piece, spans, first in intervals(track):
        if not len(spans):
            continue
        if spans.min() <= 0:
            return True
        ratios = spans / np.median(spans)
        is_off = np.abs(ratios - np.maximum(np.rint(ratios), 1)) > JITTER
        if (ratios[is_off] < FREE_GAP).any():
            return True
        # A tick a little shorter than the step makes some intervals twice as long as the rest.
        is_often_double = np.count_nonzero(np.rint(ratios) == 2) >= ENOUGH
        if is_often_double and _go_by_rows(spans[1 - first :], piece.values()):
            return True
        resumed += int((is_off | (ratios > SPARSE) & (ratios.mean() > SPARSE)).sum())
    return resumed >= ENOUGH


def _best_line(times: np.ndarray, values: np.ndarray, lenient: bool = False) -> Timeline | None:
    spans = np.diff(times)
    windows = WINDOWS[len(times) >= WINDOWS * LEAST_WINDOWS]
    may_wander = int(np.count_nonzero(spans <= 0)) >= ENOUGH or _go_by_rows(spans, values)
    found = (_line(times, window, lenient, may_wander) for window in windows)
    lines = [line for line in found if line and not _are_true(spans, values, line)]
    if not lines:
        return None
    # Too short a window takes bursts for dropouts, and too long a one takes dropouts for bursts.
    first = next(
        (line for line in lines if not line.doubtful and line.step > lines[-1].step / 2), lines[-1]
    )
    alike = [line for line in lines if abs(line.step - first.step) <= line.error + first.error]
    return min(alike, key=lambda line: line.places[-1])


def _line(times: np.ndarray, window: int, lenient: bool, may_wander: bool) -> Timeline | None:
    """None unless the least delay in each window is level between the dropouts."""
    rows = np.arange(len(times))
    step = float(np.median(times[2 * window :] - times[: -2 * window])) / (2 * window)
    for _ in range(2):  # a better step shows smaller dropouts
        if step <= 0:
            return None
        stretch = _stretches(times - step * rows, step, window)
        step, spread = _slope(times - times[0], step, stretch, window)
    sizes = np.bincount(stretch)
    delays = times - step * rows
    if step <= 0 or len(sizes) > len(times) // window / 2:
        return None
    near = LEVEL_WINDOWS * window // 2
    rises = [
        np.quantile(after[:near], 0.1) - np.quantile(before[-near:], 0.1)
        for before, after in pairwise(np.split(delays, np.cumsum(sizes)[:-1]))
    ]
    levels = np.quantile(delays[: sizes[0]], 0.1) + np.cumsum([0, *rises])
    blocks = _in_windows(delays - levels[stretch], window)
    lost = np.rint(np.diff(levels) / step).astype(np.int64)
    floors = np.lib.stride_tricks.sliding_window_view(
        blocks.min(axis=1), min(LEVEL_WINDOWS, len(blocks))
    )
    scatter = float(np.median(np.ptp(blocks, axis=1)))
    doubtful = int(np.count_nonzero(lost * step < 3 * scatter))
    # Stamps that always rise may be true, so more is asked of them.
    slack = max(scatter * (1.5 if lenient else 0.5 if np.diff(times).min() > 0 else 0.8), step / 2)
    if may_wander:
        slack += DRIFT * step * min(WANDER_ROWS, len(times) / 16)
    if (lost < 0).any() or doubtful > max(len(blocks) / LEVEL_WINDOWS, 1):
        return None
    if (wander := np.ptp(floors, axis=1).max()) > slack:
        return None
    lost[lost * step < wander] = 0  # the delay alone does as much
    least = blocks.min(axis=1, keepdims=True)
    blocks = blocks.clip(max=least + 3 * scatter + step / 2)
    error = 3 * np.sqrt(max(blocks.var(), window * blocks.mean(axis=1).var()) / spread)
    # The slow wander of a clock does not average out over a stretch.
    error = max(error, (np.ptp(least) - wander) / np.sqrt(12 * spread / len(times)))
    places = rows + np.r_[0, np.cumsum(lost)][stretch]
    return Timeline(times[0], step, error + 1e-13 * step, places, doubtful)


def _slope(times: np.ndarray, step: float, stretch: np.ndarray, window: int) -> tuple[float, float]:
    """By least squares within each stretch, without rare stalls; and the rows' sum of squares."""
    blocks = _in_windows(times - step * np.arange(len(times)), window)
    late = blocks - blocks.min(axis=1, keepdims=True)
    rows = np.flatnonzero(late <= 3 * np.median(late.max(axis=1)) + step / 2)
    of_rows = stretch[rows]
    centred = rows - (np.bincount(of_rows, rows) / np.bincount(of_rows).clip(1))[of_rows]
    spread = max(float(centred @ centred), 1.0)
    return float(centred @ times[rows]) / spread, spread


def _in_windows(values: np.ndarray, window: int) -> np.ndarray:
    return values[: len(values) // window * window].reshape(-1, window)


def _stretches(delays: np.ndarray, step: float, window: int) -> np.ndarray:
    """For each row, the number of dropouts before it."""
    from scipy.ndimage import minimum_filter1d

    padded = np.pad(delays, (window, 0), constant_values=np.inf)
    least = minimum_filter1d(padded, window, origin=-(window // 2), mode="nearest")
    rises = (least[window:] - least[:-window])[1:]  # ahead of each later row, over behind it
    rises -= np.median(rises)
    scatter = np.median(np.ptp(_in_windows(delays, window), axis=1))
    # As a coarse clock wanders, a tick now and then holds a row less.
    bar = np.full(len(rises), max(step / 2, scatter / 4, 8 * np.median(np.abs(rises))))
    bar[-window:] += 2 * scatter  # they may all be late
    edges = np.flatnonzero(np.diff(rises > bar, prepend=False, append=False))
    begins = np.zeros(len(delays), np.int64)
    for first, end in edges.reshape(-1, 2):
        # A rise shows from the last prompt row on, and the dropout is a long wait soon after it.
        waits = np.diff(delays[first : end + 1]) - step / 2 * np.arange(end - first)
        begins[first + 1 + waits.argmax()] = 1
    return np.cumsum(begins)


def _are_packets(spans: np.ndarray, values: np.ndarray) -> bool:
    """Whether sparse bursts follow on: over a true pause, values change as over many rows."""
    changes = np.abs(np.diff(values))
    is_pause, is_known = spans > spans.mean(), np.isfinite(changes)
    long, short = changes[is_known & is_pause], changes[is_known & ~is_pause]
    if not 0 < SPARSE * np.median(spans) < spans.mean() or min(len(long), len(short)) < ENOUGH:
        return False
    steady, far = short.mean(), roughness(values, SPARSE)
    return bool(far > 1.5 * steady and long.mean() < steady + (far - steady) / 3)


def _go_by_rows(spans: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values change clearly less over the longer intervals than true times would ask.

    How the changes grow with time is known from those over one row and over two.
    """
    changes = np.abs(np.diff(values))
    is_usual = np.isfinite(changes) & (spans > 0) & (spans < FREE_GAP * np.median(spans))
    long, short = is_usual & (spans > spans.mean()), is_usual & (spans <= spans.mean())
    if min(np.count_nonzero(changes[long]), np.count_nonzero(changes[short])) < ENOUGH:
        return False
    power = np.log2(max(roughness(values, 2) / roughness(values), 1))
    expected = power * np.log(spans[long].mean() / spans[short].mean())
    growth = np.log(changes[long].mean() / changes[short].mean())
    variance = sum(
        group.var() / group.mean() ** 2 / len(group) for group in (changes[long], changes[short])
    )
    return bool(max(growth, 0) < min(expected / 2, expected - 4 * np.sqrt(variance)))


def _are_true(spans: np.ndarray, values: np.ndarray, line: Timeline) -> bool:
    """Whether the stamps tell when the samples were taken, though they lie about a line."""
    from scipy.stats import mannwhitneyu

    is_joined, changes = np.diff(line.places) == 1, np.abs(np.diff(values))
    if np.abs(spans[is_joined] / line.step - 1).max() <= JITTER:
        return True
    if spans.min() < 0 and np.count_nonzero(spans < (1 - JITTER) * line.step) < 4:
        return True  # a clock that was set back, as when summer time ends
    is_known = is_joined & np.isfinite(changes)
    long, short = changes[is_known & (spans > line.step)], changes[is_known & (spans < line.step)]
    is_larger = len(long) and len(short) and long.mean() > 1.1 * short.mean()
    chance = 1e-2 if spans.min() > 0 else 1e-4
    if is_larger and mannwhitneyu(long, short, alternative="greater").pvalue < chance:
        return True
    # Most rows may be one step of a finer grid apart: weekdays, or hours of work.
    usual = float(np.median(spans))
    if usual <= 0 or np.mean(np.abs(spans / usual - 1) < JITTER) < 0.7:
        return False
    is_coarse = np.count_nonzero(spans == 0) > len(spans) / 50
    if is_coarse or _are_packets(spans, values) or _go_by_rows(spans, values):
        return False
    is_off = np.abs(spans / usual - np.rint(spans / usual)) > JITTER
    return bool(abs(usual / line.step - 1) > JITTER / 3 and np.count_nonzero(is_off) < ENOUGH)
