"""What loggers and restarted programs do to the order of rows, undone where that is certain.

Each step returns the track as it was unless it has something to mend, and then adds a note.
"""

import numpy as np

from .._base.errors import counted
from .._series.spacing import DT_TOLERANCE, Track, intervals, merged_pieces, simplest

_EDGE_ROWS = 64
_LONE_ROWS = 4
"""Fewer single spots between repeated frames may be those of either branch."""


def rises(track: Track) -> bool:
    return all((spans > 0).all() for _, spans, _ in intervals(track))


def by_time(track: Track) -> Track:
    whole = merged_pieces(track)
    return [whole.taken(np.argsort(whole.times(), kind="stable"))]


def resumed(runs: list[Track], notes: list[str]) -> list[Track]:
    """Runs that go on from a checkpoint replace what was written after it. Others are tracks."""
    tracks, replaced = [runs[0]], 0
    for run in runs[1:]:
        start, track = run[0].times()[0], tracks[-1]
        earliest, latest = track[0].times()[0], track[-1].times()[-1]
        if start < earliest or start == earliest < latest:
            tracks.append(run)
            continue
        while track and (times := track[-1].times())[-1] >= start:
            kept, last = np.flatnonzero(times < start), track.pop()
            replaced += len(times) - len(kept)
            if len(kept):
                track.append(last.taken(kept))
        track += run
    if replaced:
        notes.append(
            f"{counted(replaced, 'row')} gave way to what was written again after a restart."
        )
    if len(tracks) > 1:
        notes.append(f"The time starts anew, so the runs were read as {len(tracks)} tracks.")
    return tracks


def without_repeats(track: Track, notes: list[str]) -> Track:
    """Without rows that equal an earlier one in time and value."""
    whole = merged_pieces(track)
    times, values = whole.times(), whole.values()
    slack = 1e-6 * np.median(np.abs(np.diff(times)))  # files may count from different dates
    is_new = times > np.maximum.accumulate(np.r_[-np.inf, times[:-1]]) + slack
    kept, late = np.flatnonzero(is_new), np.flatnonzero(~is_new)
    twins = kept[np.searchsorted(times[kept], times[late] - slack).clip(max=len(kept) - 1)]
    # Many equal pairs are rather a held value beside times with too few digits.
    is_rare = np.count_nonzero(np.diff(late) > 1) < max(len(times) / 20, 2)
    is_same = (values[twins] == values[late]) | (np.isnan(values[twins]) & np.isnan(values[late]))
    late = late[is_same & (np.abs(times[twins] - times[late]) <= slack)]
    if not (is_rare and len(late)):
        return track
    notes.append(
        f"{counted(len(late), 'row')} (the first at {whole.place(late[0])}) only repeated earlier "
        "ones, as after a restart, and did not count."
    )
    return [whole.taken(np.delete(np.arange(len(times)), late))]


def without_branches(tracks: list[Track], notes: list[str]) -> list[Track]:
    """Sorted tracks, each without the stretches in which it is at several places at once."""
    single, count, first = [], 0, ""
    for track in tracks:
        whole = merged_pieces(track if rises(track) else without_repeats(track, notes))
        is_single = np.ones(len(whole.times()), bool)
        twice = np.flatnonzero(np.diff(whole.times()) == 0)
        stretches = np.split(twice, np.flatnonzero(np.diff(twice) > _LONE_ROWS + 1) + 1)
        for stretch in filter(len, stretches):
            is_single[stretch[0] : stretch[-1] + 2], first = False, first or whole.place(stretch[0])
        rows, count = np.flatnonzero(is_single), count + int((~is_single).sum())
        single += [[whole.taken(rows)]] if len(rows) else []
    if count:
        notes.append(
            f"Where a track branches, the table does not say which spot follows which, so "
            f"{counted(count, 'row')} (the first at {first}) were left out. To use them, give each "
            "branch an id of its own."
        )
    return single


def without_partial_ends(track: Track, notes: list[str]) -> Track:
    """Without a first or last row that covers a part of a step, as in a week that is not over."""
    for end, word in ((-1, "last"), (0, "first")):
        near = track[-2:] if end else track[:2]
        times = np.concatenate([piece.times() for piece in near])
        spans = np.diff(times[-_EDGE_ROWS:])[::-1] if end else np.diff(times[:_EDGE_ROWS])
        if len(spans) < 8 or spans.min() <= 0 or spans[0] >= spans[1:].min():
            continue
        ratios = spans / np.median(spans)
        off = np.abs(ratios - np.maximum(np.rint(ratios), 1))
        if off[0] > 2 * off[1:].max() + 0.02:
            piece, rows = track[end], np.arange(len(track[end].times()))
            notes.append(
                f"The {word} row in time ({piece.place(rows[end])}) is only {ratios[0]:.0%} of a "
                "step from the next, and was left out."
            )
            rest = [piece.taken(np.delete(rows, end))] if len(rows) > 1 else []
            track = track[:-1] + rest if end else rest + track[1:]
    return track


def may_be_rounded(track: Track) -> bool:
    """Whether many intervals are 0, or twice the least."""
    rows = odd = 0
    for _, spans, _ in intervals(track):
        if len(spans):
            rows, least = rows + len(spans), spans.min()
            odd += int(np.sum((spans == 0) | (np.abs(spans - 2 * least) < 0.01 * least)))
    return odd >= max(10, rows / 200)


def is_coarse(track: Track) -> bool:
    """Whether a clock with too few digits explains the times, or at least one half of them."""
    whole = merged_pieces(track)
    leaps = np.diff(np.unique(whole.times()))
    if len(leaps) < 8 or np.abs(leaps / leaps.min() - np.rint(leaps / leaps.min())).max() > 0.01:
        return False
    halves = np.array_split(np.arange(len(whole.times())), 2)
    is_steady = np.mean(np.abs(np.diff(leaps)) < 0.01 * leaps.min()) > 0.9
    return bool(is_steady) and any(unrounded([whole.taken(rows)], None) for rows in halves)


def unrounded(track: Track, dt: float | None) -> tuple[Track, float] | None:
    """The track on the even grid that, rounded, gives its times; and that grid's step.

    Rounding moves no time by more than half the way to the next that can be written. A row that
    is absent would shift all later ones by more. Only a longer pause can be placed.
    """
    whole = merged_pieces(track)
    times = whole.times()
    changes = np.flatnonzero(spans := np.diff(times)) + 1
    if spans.min() < 0 or len(changes) < 8:
        return None
    leaps = np.pad(spans[changes - 1], 4, "edge")
    around = np.lib.stride_tricks.sliding_window_view(leaps, 9)
    is_pause = around[:, 4] > 2.5 * np.sort(around)[:, -3]
    # Where digits are lost as the time grows, the coarser side counts.
    grain = np.maximum(around[:, :4].min(axis=1), around[:, 5:].min(axis=1))
    grain = grain[np.searchsorted(changes, np.arange(len(times))).clip(max=len(changes) - 1)]
    stretches = np.split(np.arange(len(times)), changes[is_pause])
    longest = max(stretches, key=len)
    slope = float(np.polyfit(longest - longest[0], times[longest], 1)[0])
    if dt and abs(slope / dt - 1) > DT_TOLERANCE + grain.max() / (dt * len(longest)):
        return None
    for step in (simplest(slope, grain.max() / len(longest) / 2), slope):
        grid, end = np.empty(len(times)), -np.inf
        for rows in stretches:
            offsets, half = times[rows] - step * rows, 0.5 * grain[rows] + 0.02 * step
            low, high = (offsets - half).max(), (offsets + half).min()
            if low > high or (spans.min() > 0 and len(rows) < 32):
                break
            grid[rows] = np.maximum(step * np.rint((low + high) / 2 / step), end) + step * rows
            end = float(grid[rows[-1]] - step * rows[-1])
        else:
            return [whole._replace(times=lambda grid=grid: grid)], step  # type: ignore[misc]
    return None
