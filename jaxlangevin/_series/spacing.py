"""Rows with times become chunks: their step, their gaps, and the refusal of uneven times."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError, counted, option
from .._base.units import with_unit
from .chunks import CHUNK, LONGEST_GAP_IN_CHUNK, Chunk

DT_TOLERANCE = 2e-3  # lets 0.0333 stand for 1/30
JITTER = 0.3  # of a step, in one interval
DRIFT = 0.03  # of a step, in the mean over DRIFT_ROWS
DRIFT_ROWS = 32
LEAST_INTERVALS = 7  # of a track, to show its own step
FREE_GAP = 4  # steps, after which a restarted logger may resume off the grid

Stored = Callable[[], np.ndarray]


class Piece(NamedTuple):
    """Successive rows of one track. `place` words where the row at a position came from."""

    values: Stored
    times: Stored
    place: Callable[[int], str]

    def flipped(self) -> "Piece":
        """The same rows, last first."""
        return Piece(
            lambda: self.values()[::-1],
            lambda: self.times()[::-1],
            lambda at: self.place(len(self.values()) - 1 - at),
        )

    def taken(self, rows: np.ndarray) -> "Piece":
        """The rows at these positions."""
        return Piece(
            lambda: self.values()[rows], lambda: self.times()[rows], lambda at: self.place(rows[at])
        )

    def negated(self) -> "Piece":
        """The same rows, for a column that counts down as time goes on."""
        return self._replace(times=lambda: -self.times())


Track = list[Piece]


def flipped(track: Track) -> Track:
    return [piece.flipped() for piece in reversed(track)]


def merged_pieces(track: Track) -> Piece:
    """A track as one piece, in memory."""
    if len(track) == 1:
        return track[0]
    values = np.concatenate([piece.values() for piece in track])
    times = [piece.times() for piece in track]
    firsts, whole = np.cumsum([0, *map(len, times)]), np.concatenate(times)

    def place(at: int) -> str:
        k = int(np.searchsorted(firsts, at, "right")) - 1
        return track[k].place(at - firsts[k])

    return Piece(lambda: values, lambda: whole, place)


def intervals(track: Track) -> Iterator[tuple[Piece, np.ndarray, int]]:
    """Each piece, the times from row to row, and the position of the row that ends the first."""
    last = None
    for piece in track:
        times = piece.times()
        spans = np.diff(times) if last is None else np.diff(times, prepend=last)
        yield piece, spans, int(last is None)
        last = times[-1]


def falls(tracks: list[Track]) -> bool:
    """Whether the times go down from row to row more often than up, and not just within bursts."""
    signs = net = back = 0.0
    for _, spans, _ in _all_intervals(tracks):
        signs, net = signs + np.sign(spans).sum(), net + spans.sum()
        back = max(back, np.abs(spans).max(initial=0))
    return bool(signs < 0 and net < 4 * back)


def on_grid(track: Track, step: float, number: int) -> Iterator[Chunk]:
    """The rows at their steps. A short gap is filled with NaN, and a long one ends the chunk."""
    position = 0
    for piece, spans, first in intervals(track):
        values = piece.values()
        # Rounding each interval, not each time, keeps a clock's slow drift from adding up.
        strides = np.concatenate([np.zeros(first), np.rint(spans / step)]).astype(np.int64)
        steps = position + np.cumsum(strides)
        position = int(steps[-1])
        ends = (strides[1:] > LONGEST_GAP_IN_CHUNK) | (np.diff((steps - steps[0]) // CHUNK) > 0)
        edges = [0, *(np.flatnonzero(ends) + 1), len(values)]
        for low, high in pairwise(edges):
            start = int(steps[low])
            filled = np.full(steps[high - 1] - start + 1, np.nan)
            filled[steps[low:high] - start] = values[low:high]
            yield Chunk(filled, start, number)


class Axis(NamedTuple):
    """How messages speak of the times: their name and unit, and the cures that the caller has."""

    name: str
    unit: str | None
    ignore: str
    uneven: str = ""
    tracks: str = ""
    timezone: str = ""

    def say(self, time: float) -> str:
        return with_unit(f"{time:.9g}", self.unit)


def find_step(tracks: list[Track], dt: float | None, axis: Axis) -> tuple[float, list[str]]:
    """The step of rising times, with notes. A given `dt` is checked and then returned."""
    typical = typical_interval(tracks, axis)
    if typical is None:
        if dt is None:
            raise InputError(f"no track has two rows, so {axis.name} gives no step")
        return dt, []
    notes = _compare_tracks(tracks, dt, axis) if len(tracks) > 1 else []
    step, error = _mean_step(tracks, dt or typical)
    if dt is not None and not abs(step - dt) <= DT_TOLERANCE * dt + error:
        found = simplest(*_mean_step(tracks, typical))
        piece, _, first = next(part for part in _all_intervals(tracks) if len(part[1]))
        raise InputError(
            f"dt = {dt:.9g} contradicts {axis.name}, whose step is {axis.say(found)} "
            f"(from {piece.place(first)} on); leave dt out, or {axis.ignore}"
        )
    step = dt or simplest(step, error)
    try:
        return step, notes + _check_even(tracks, step, dt is not None, axis)
    except _Uneven as uneven:
        place, fault = uneven.args
    cures = []
    if axis.uneven:
        cures.append(f"fit each step with its own length by {axis.uneven}{' and no dt' * bool(dt)}")
    least = min(spans.min() for _, spans, _ in _all_intervals(tracks) if len(spans))
    finest = simplest(*_mean_step(tracks, least))
    with suppress(_Uneven):
        if dt is None and typical < 16 * finest:
            _check_even(tracks, finest, True, axis)
            cures.append(f"give {option('dt', finest)} to take the absent rows as gaps")
    raise InputError(
        f"{place}: the times in {axis.name} are uneven: {fault}, while the usual step is "
        f"{axis.say(typical)}; {', or '.join([*cures, axis.ignore])}"
    )


def _compare_tracks(tracks: list[Track], dt: float | None, axis: Axis) -> list[str]:
    """Refuses tracks with steps of their own. A multiple of another's step only gets a note."""
    found = []
    for track in tracks:
        spans = np.diff(track[0].times())
        if len(spans) >= LEAST_INTERVALS:
            usual = np.sort(spans)[len(spans) // 2]
            single = spans[np.abs(spans - usual) < 0.55 * usual]
            if len(single) >= 0.8 * len(spans):
                runs = 1 + len(spans) - len(single)
                error = (JITTER + np.ptp(single) / usual * math.sqrt(runs)) / len(single)
                found.append((float(single.mean()), error, track[0]))
    if not found:
        return []
    step, own_error, model = min(
        found, key=lambda entry: entry[1] + abs(entry[0] / (dt or entry[0]) - 1)
    )
    notes: list[str] = []
    for other, error, piece in found:
        ratio = max(other / step, step / other)
        is_off = abs(ratio / round(ratio) - 1) > DRIFT + error + own_error
        if is_off or (ratio > 1.5 and not notes):
            this, usual = (axis.say(float(f"{value:.6g}")) for value in (other, step))
            fault = f"this track has a step of {this}, and the one at {model.place(0)} of {usual}"
            cure = f"fit each step with its own length by {axis.uneven}{' and no dt' * bool(dt)}"
            if is_off and ratio < FREE_GAP:
                cures = [cure] if axis.uneven else []
                cures.append("read the tracks one by one")
                raise InputError(f"{piece.place(0)}: {fault}; {', or '.join(cures)}")
            notes = [f"At {piece.place(0)} {fault}." + f" To use both, {cure}." * bool(axis.uneven)]
    return notes


class _Uneven(Exception):
    """With the place of a row, and what is wrong there."""


def _all_intervals(tracks: list[Track]) -> Iterator[tuple[Piece, np.ndarray, int]]:
    for track in tracks:
        yield from intervals(track)


def typical_interval(tracks: list[Track], axis: Axis) -> float | None:
    """The median interval, once every interval is known to be positive."""
    sample, weights = [], []
    for track, spans in ((piece, part[1]) for piece in tracks for part in intervals(piece)):
        if not len(spans):
            continue
        if spans.min() <= 0:
            raise _disorder(merged_pieces(track), axis)
        ranked = np.sort(spans)[:: 1 + len(spans) // 1000].copy()
        sample.append(ranked)
        weights.append(np.full(len(ranked), len(spans) / len(ranked)))
    if not sample:
        return None
    merged, weight = np.concatenate(sample), np.concatenate(weights)
    return float(np.quantile(merged, 0.5, weights=weight, method="inverted_cdf"))


def roughness(values: np.ndarray, lag: int = 1) -> float:
    """The mean change over so many rows, which is least where neighbours in time are compared."""
    changes = np.abs(values[lag:] - values[:-lag])
    return float(np.nansum(changes)) / max(int(np.isfinite(changes).sum()), 1)


def is_smooth(values: np.ndarray) -> bool:
    """Whether the values show that each row follows the one before it in time."""
    return roughness(values) < 0.9 * roughness(values, 2)


def are_interleaved(times: np.ndarray, values: np.ndarray) -> bool:
    """Whether rows that share a stamp are several tracks: each is then nearest to its own next."""
    count = round(len(times) / (1 + np.count_nonzero(np.diff(times))))
    if not 1 < count < len(times) / 2:
        return False
    return roughness(values, count) < 0.8 * roughness(values)


def is_shuffled(times: np.ndarray, values: np.ndarray) -> bool:
    """Whether the stamps are true, and the rows out of order.

    Sorting then makes the values smoother, or at least puts the stamps on a grid.
    """
    if not (falls := np.count_nonzero(np.diff(times) < 0)):
        return False
    order = np.argsort(times, kind="stable")
    # Three standard errors, if the changes at the rows that move were independent.
    if roughness(values[order]) < roughness(values) * (1 - 3 * math.sqrt(falls) / len(times)):
        return True
    spans = np.diff(times[order])
    if np.count_nonzero(spans == 0) > len(spans) / 50:
        return False
    ratios = spans[spans > 0] / np.median(spans)
    return bool(np.abs(ratios - np.maximum(np.rint(ratios), 1)).max() < JITTER / 3)


def _disorder(piece: Piece, axis: Axis) -> InputError:
    """Names the first row that is not later than the one before, and the cure that fits."""
    times, values = piece.times(), piece.values()
    spans = np.diff(times)
    at = int(np.argmax(spans <= 0))
    back, usual = -float(spans[at]), float(np.median(np.abs(spans)))
    repeats, faults = len(times) - len(np.unique(times)), np.count_nonzero(spans <= 0)
    several = [f"if the rows are of several tracks, {axis.tracks}"] if axis.tracks else []
    is_frequent = repeats > max(len(times) / 10, 2)
    is_local = faults >= 4 and -spans.min() < np.ptp(times) / 4
    if axis.timezone and back + 1.5 * usual >= 3600 and back < 3600:
        cures = [f"give {axis.timezone} if summer time ends here"]
    elif is_frequent and (are_interleaved(times, values) or not (is_local and is_smooth(values))):
        cures = several
    elif back and times[at + 1] <= times[0] and faults < len(times) / 10 and not is_local:
        cures = several if repeats else [*several, "sort the rows by time"]
    elif back and (faults > 1 or not repeats) and is_shuffled(times, values):
        cures = ["sort the rows by time"]
    elif is_local and (is_frequent or spans.min() < 0):  # the rows are in order, and the stamps off
        cures = [axis.ignore, *several]
    elif back and faults == 1 and len(times) > at + 2 and times[at + 2] > times[at]:
        cures = ["correct that time"]
    else:
        cures = ["correct that time" if repeats else "sort the rows by time"]
    fault = (
        f"is out of order, by {axis.say(back)}"
        if back
        else "repeats that of the row next to it (a duplicate)"
    )
    return InputError(
        f"{piece.place(at + 1)}: the time in {axis.name} {fault}; "
        f"{', or '.join(dict.fromkeys([*cures, axis.ignore]))}"
    )


def _mean_step(tracks: list[Track], guess: float) -> tuple[float, float]:
    """The mean of the intervals near `guess` (NaN if there are none), and its uncertainty."""
    total, count, runs, low, high = 0.0, 0, len(tracks), math.inf, -math.inf
    for _, spans, _ in _all_intervals(tracks):
        single = spans[np.abs(spans - guess) < 0.55 * guess]
        if len(single):
            total, count = total + float(single.sum()), count + len(single)
            low, high = min(low, float(single.min())), max(high, float(single.max()))
        runs += len(spans) - len(single)
    if not count:
        return math.nan, 0.0
    # Within a run of rows, errors of the stamps cancel in the sum but for those at its ends.
    step = total / count
    return step, min((high - low) * math.sqrt(runs) / count, 0.02 * step) + 1e-13 * step


def simplest(step: float, error: float) -> float:
    """The step or rate with the fewest digits that the times allow: 0.05, or 1/30."""
    for digits in range(1, 16):
        candidates = float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")
        for candidate in candidates:
            if abs(candidate - step) <= error:
                return candidate
    return step


def _check_even(tracks: list[Track], step: float, given: bool, axis: Axis) -> list[str]:
    worst, rows, singles, restarts = 0.0, 0, 0, 0
    for piece, spans, first in _all_intervals(tracks):
        ratio = spans / step
        whole = np.maximum(np.rint(ratio), 1)
        off = np.abs(ratio - whole)
        bad = ((off > JITTER) & (ratio < FREE_GAP)) | (ratio > 2.0**53)
        if bad.any():
            at = int(bad.argmax())
            fault = f"this row is {axis.say(spans[at])} from its neighbour"
            raise _Uneven(piece.place(at + first), fault)
        single = np.flatnonzero(whole == 1)
        drifts = _window_means(ratio[single] - 1)
        if len(drifts) and np.abs(drifts).max() > DRIFT:
            at = int(np.abs(drifts).argmax())
            mean = axis.say(float(f"{step * (1 + drifts[at]):.4g}"))
            fault = f"the next {DRIFT_ROWS} rows are {mean} apart on average"
            raise _Uneven(piece.place(int(single[at]) + first), fault)
        sparse = _window_means(whole > 1) == 1
        if sparse.any() and not given:
            at = int(sparse.argmax())
            least = axis.say(spans[at:][:DRIFT_ROWS].min())
            fault = f"the next {DRIFT_ROWS} rows are {least} or more apart"
            raise _Uneven(piece.place(at + first), fault)
        worst = max(worst, float(off[single].max(initial=0)))
        rows, singles = rows + len(spans), singles + len(single)
        restarts += int(np.count_nonzero(off > JITTER))
    notes = []
    if worst > 0.01:
        notes.append(
            f"Intervals in {axis.name} differ from the step by up to {worst:.0%}. This was taken "
            "as rounding or jitter of the stamps, and the samples as evenly spaced."
        )
    if restarts:
        notes.append(f"After {counted(restarts, 'gap')} the times resume off the earlier grid.")
    if singles < 0.75 * rows:
        notes.append(f"Only {singles / rows:.0%} of the rows follow the one before by one step.")
    return notes


def _window_means(values: np.ndarray) -> np.ndarray:
    sums = np.concatenate([[0], np.cumsum(values)])
    return (sums[DRIFT_ROWS:] - sums[:-DRIFT_ROWS]) / DRIFT_ROWS


def counter_step(tracks: list[Track]) -> float:
    """The stride of a column of row numbers: 1, unless every interval is a multiple of more."""
    strides = [np.gcd.reduce(spans.astype(np.int64)) for _, spans, _ in _all_intervals(tracks)]
    return float(np.gcd.reduce(strides) or 1)
