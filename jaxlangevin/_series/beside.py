"""What runs beside the samples of a series: their own uneven times, and measured forcings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError, quoted
from .chunks import Samples
from .containers import array_chunks
from .spacing import DT_TOLERANCE

_STEPS = 2**40
"""More than any track has."""
_EVEN = 1e-3
"""Of a step: times that are this near to a grid lose nothing by being put on it."""


@dataclass(frozen=True)
class Tabled:
    """A `Lookup` in a table that has a row for each of the sorted `keys`."""

    keys: np.ndarray
    table: np.ndarray

    def __call__(self, track: int, steps: np.ndarray) -> np.ndarray:
        return self.table[
            np.searchsorted(self.keys, track * _STEPS + steps).clip(max=len(self.keys) - 1)
        ]


def places_of(series: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry of its chunks: its place in `values`, its track, and its step."""
    end, columns = 0, []
    for blanks, _, chunk in series._laid_out():
        count = len(chunk.values)
        columns.append([end + blanks + np.arange(count), np.full(count, chunk.track), chunk.steps])
        end += blanks + count
    return tuple(map(np.concatenate, zip(*columns, strict=True)))  # type: ignore[return-value]


def tabled(series: Samples, table: np.ndarray) -> Tabled:
    """`table` has a row for each entry of `series.values`."""
    places, tracks, steps = places_of(series)
    return Tabled(tracks * _STEPS + steps, table[places])


def are_even(times: Sequence[np.ndarray]) -> bool:
    """Whether all intervals are whole steps, and nearly all are one."""
    spans = np.concatenate([np.diff(track) for track in times])
    if not len(spans):
        return True
    ratios = spans / np.quantile(spans, 0.5, method="lower")
    return bool(
        np.abs(ratios - np.rint(ratios)).max() < _EVEN
        and np.mean(np.abs(ratios - 1) > 0.5) < 0.1
        and ratios.min() > 0.5
    )


def at_times(
    values: Sequence[np.ndarray], times: Sequence[np.ndarray], name: str | None = None
) -> Samples:
    """Tracks of float64 at rising times, taken as they are."""
    spans = np.concatenate(
        [np.diff(stamps[~np.isnan(x)]) for x, stamps in zip(values, times, strict=True)]
    )
    if not len(spans):
        raise InputError("no track has two samples, so the times give no step")
    chunks = [chunk for number, x in enumerate(values) for chunk in array_chunks(x, number)]
    series = Samples(lambda: chunks, float(f"{np.median(spans):.6g}"), name)
    keys = [number * _STEPS + np.arange(len(stamps)) for number, stamps in enumerate(times)]
    series._clock = Tabled(np.concatenate(keys), np.concatenate([t - t[:1] for t in times]))
    series._starts = np.array([stamps[0] if len(stamps) else 0.0 for stamps in times])
    return series


def true_times(series: Samples, origin: float, track: Any, steps: np.ndarray) -> np.ndarray:
    """Data that have no times of their own begin each track at the `origin`."""
    start = origin if series._starts is None else series._starts[track]
    return start + series._elapsed(track, steps)


def lined_up(series: Samples, other: Samples, name: str, ahead: int = 0) -> np.ndarray:
    """The values of `other` at each entry of `series.values`, and for so many steps `ahead`.

    They are matched by their times if both have any, and otherwise one to one.
    """
    (places, tracks, steps), size = places_of(series), len(series.values)
    matched = np.full(size + ahead, np.nan)
    if series._starts is None or other._starts is None:
        values, known = other.values, np.flatnonzero(~np.isnan(series.values))
        if len(values) == size or (ahead and len(values) > known[-1] + ahead):
            matched[: len(values)] = values[: size + ahead]
        elif len(known) <= len(values) <= len(known) + ahead:
            matched[np.r_[known, known[-1] + 1 + np.arange(ahead)][: len(values)]] = values
        else:
            raise InputError(
                f"the forcing {quoted(name)} has {len(values):,} values, and the series has "
                f"{size:,}{f', with {ahead:,} steps ahead' if ahead else ''}; give one for each"
            )
        return matched
    times = true_times(series, 0.0, tracks, steps)
    times = np.r_[times, times[-1] + series.dt * np.arange(1, ahead + 1)]
    places, tracks = np.r_[places, size + np.arange(ahead)], np.pad(tracks, (0, ahead), "edge")
    other_places, other_tracks, other_steps = places_of(other)
    other_times = true_times(other, 0.0, other_tracks, other_steps)
    if len(other._starts) > 1:  # track by track, which are set apart in time for that
        if len(other._starts) != len(series._starts):
            raise InputError(f"the forcing {quoted(name)} must have one track, or one for each")
        apart = np.ptp(np.r_[times, other_times]) + 2 * series.dt
        low = min(times.min(), other_times.min())
        times, other_times = times - low + apart * tracks, other_times - low + apart * other_tracks
    nearest: Any = np.searchsorted((other_times[1:] + other_times[:-1]) / 2, times)
    is_met = np.abs(other_times[nearest] - times) < 0.3 * min(series.dt, other.dt)
    matched[places[is_met]] = other.values[other_places[nearest[is_met]]]
    if is_met.mean() < 0.5 and not math.isclose(series.dt, other.dt, rel_tol=DT_TOLERANCE):
        raise InputError(
            f"the forcing {quoted(name)} has a step of {other.dt:.6g}, and the series one of "
            f"{series.dt:.6g}; bring it to the times of the series"
        )
    return matched
