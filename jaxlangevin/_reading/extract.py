"""The blocks of one table become values, times and tracks."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import InputError, counted, listed, option, quoted
from .._series import names
from .._series.spacing import Piece, Stored, Track
from .cells import MISSING, Place, as_label, as_numbers
from .clock import Clock
from .options import Options
from .roles import Roles
from .spool import Spool
from .table import Table

_SAYS_MISSING = re.compile(r"(?<![a-z])(?<!not.)missing(?![a-z])", re.I)
_NO_TRACK = {"ø", "∅", "-1", *MISSING}
_PIECE_ROWS = 1024
"""A piece of a track costs about as much time as reading this many rows."""


@dataclass
class Extraction:
    """Reads one table. `prefix` goes before the number of a row in messages that come later."""

    table: Table
    roles: Roles
    options: Options
    prefix: str = ""
    _dropped: Counter[tuple[int, str]] = field(default_factory=Counter)
    _kept: Counter[str] = field(default_factory=Counter)
    _ids: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))
    _skipped_frames: list[str] = field(default_factory=list)
    _untracked: int = 0

    def blocks(self) -> Iterator[tuple[pd.DataFrame, list[np.ndarray]]]:
        """Each block, with the numbers of each column of values."""
        blocks = self.table.blocks(self.roles.columns)
        if self.roles.track is not None:
            blocks = _gathered(blocks, self.roles.track)
        for block in blocks:
            self._watch_ids(block)
            dropped = self._flagged(block)
            columns = []
            for k in self.roles.values:
                place = self._place(block, k)
                cells = block[k].mask(dropped) if dropped.any() else block[k]
                columns.append(checked_values(cells, self.table, self.options, place))
            yield block, columns

    def tracks(self, clock: Clock, spool: Spool, bar: Any) -> list[Track]:
        """In the file's order. Each of a table's `runs` gives tracks of its own."""
        tracks: dict[tuple[int, Any], Track] = {}
        for block, columns in self.blocks():
            bar.update(len(block))
            usable, times = np.ones(len(block), dtype=bool), None
            if timing := self.roles.timing:
                place = self._place(block, timing.columns[0])
                times = clock.times(block, self.table, timing, place)
                usable &= self._require(~np.isnan(times), block, columns, timing.columns[0])
            lines = block.index.to_numpy()
            for label, rows in self._groups(block, columns, usable):
                stored_times = spool.keep(np.empty(0) if times is None else times[rows])
                numbers = _keep_numbers(lines[rows], spool)
                prefix = self.prefix + f"track {label}, " * self.table.stacked
                place = partial(_name_row, prefix + self.table.row_word, numbers)
                if times is not None and self.roles.frame is not None:
                    self._watch_frames(block[self.roles.frame].to_numpy()[rows], times[rows], place)
                for k, values in enumerate(columns):
                    if not self.table.runs or not np.isnan(values[rows]).all():
                        piece = Piece(spool.keep(values[rows]), stored_times, place)
                        tracks.setdefault((k, label), []).append(piece)
        return list(tracks.values())

    def notes(self) -> list[str]:
        notes = [
            f"{counted(count, 'row')} marked {quoted(flag)} in {self.table.title(k)} "
            f"{'was' if count == 1 else 'were'} taken as missing."
            for (k, flag), count in self._dropped.items()
        ]
        notes += [
            f"No row is marked {quoted(flag)} in {self.table.title(k)}."
            for k, flags in self.roles.drop.items()
            for flag in sorted(flags)
            if (k, flag) not in self._dropped
        ]
        if self.roles.qualifier is not None and len(self._kept) > 1:
            flags = listed([f"{quoted(flag)} ({n:,})" for flag, n in self._kept.most_common()], 6)
            notes.append(
                f"Rows with the flags {flags} in {self.table.title(self.roles.qualifier)} were "
                f"all used; {option('drop')} leaves some out."
            )
        if self._untracked:
            notes.append(f"{counted(self._untracked, 'row')} of no track did not count.")
        return notes + self._skipped_frames

    def _watch_frames(self, frames: np.ndarray, times: np.ndarray, place: Place) -> None:
        if len(times) < 4 or self._skipped_frames or frames.dtype.kind not in "fiu":
            return
        order = np.argsort(times)
        strides, spans = np.abs(np.diff(frames[order].astype(float))), np.diff(times[order])
        skips = (strides > 1.5 * np.median(strides)) & (spans < 1.25 * np.median(spans))
        if skips.any():
            self._skipped_frames.append(
                f"At {place(order[skips.argmax() + 1])} the frames in "
                f"{self.table.title(self.roles.frame or 0)} leap while the time does not. The "
                "time was trusted, so the rows there were joined."
            )

    def _place(self, block: pd.DataFrame, k: int) -> Place:
        def place(at: int) -> str:
            is_stacked = self.table.stacked and self.table.track in block
            track = f"track {block[self.table.track].iloc[at]}, " if is_stacked else ""
            return f"{track}{self.table.row_word} {block.index[at]}, {self.table.title(k)}"

        return place

    def _flagged(self, block: pd.DataFrame) -> np.ndarray:
        dropped = np.zeros(len(block), dtype=bool)
        for k in [*self.roles.drop, self.roles.qualifier]:
            if k is None:
                continue
            codes, flags = _labels(block[k])
            counts = np.bincount(codes[codes >= 0], minlength=len(flags))
            declared = self.roles.drop.get(k)
            unwanted = []
            for code, (flag, count) in enumerate(zip(flags, counts.tolist(), strict=True)):
                if flag in (declared or ()) or _SAYS_MISSING.search(flag):
                    unwanted.append(code)
                    self._dropped[k, flag] += count
                elif declared is None and len(self._kept) < 100:
                    self._kept[flag] += count
            dropped |= np.isin(codes, unwanted)
        return dropped

    def _watch_ids(self, block: pd.DataFrame) -> None:
        for k in self.roles.maybe_tracks:
            codes, labels = _ids(block[k])
            for at in np.sort(np.unique(codes, return_index=True)[1]):
                self._ids[k].update([labels[codes[at]]] if codes[at] >= 0 else ())
                if len(self._ids[k]) < 2:
                    continue
                raise InputError(
                    f"{self.table.title(k)} seems to tell tracks apart "
                    f"({listed(sorted(self._ids[k]))}), "
                    f"as it changes at {self.table.row_word} {block.index[at]}; "
                    f"say so with {option('tracks', self.table.label(k))}, or read all rows "
                    f"as one track with {option('tracks', 'one')}"
                )

    def _require(
        self, present: np.ndarray, block: pd.DataFrame, columns: list[np.ndarray], k: int
    ) -> np.ndarray:
        """`present`, once it is known that no value lacks its time or its id."""
        if not present.all():
            orphans = ~present & ~np.isnan(columns).all(axis=0)
            if orphans.any():
                place = self._place(block, k)(int(orphans.argmax()))
                raise InputError(f"{place} has no entry, but the row has a value; complete it")
        return present

    def _groups(
        self, block: pd.DataFrame, columns: list[np.ndarray], usable: np.ndarray
    ) -> Iterator[tuple[Any, Any]]:
        """The id of each track in the block, and its rows."""
        track, runs = self.roles.track, self.table.runs
        if track is not None:
            codes, labels = _ids(block[track])
            # Where no id repeats, it may have been written once for the rows below it.
            is_loose = names.is_linked(self.table.names[track]) and (codes >= 0).sum() > len(labels)
            if track != self.table.track and not is_loose:
                usable = usable & self._require(codes >= 0, block, columns, track)
            if track == self.table.track or names.is_track_id(self.table.names[track]):
                marks = [k for k, label in enumerate(labels) if label.lower() in _NO_TRACK]
                loose = usable & np.isin(codes, [-1, *marks])
                self._untracked += int((loose & ~np.isnan(columns).all(axis=0)).sum())
                usable = usable & ~loose
        elif len(runs) > 1:
            codes = np.searchsorted([first for first, _ in runs], block.index, "right") - 1
            labels = list(map(str, range(len(runs))))
        else:
            if usable.any():
                yield "", slice(None) if usable.all() else usable
            return
        rows = np.flatnonzero(usable)
        rows = rows[np.argsort(codes[rows], kind="stable")]
        for group in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1):
            if len(group):
                yield labels[codes[group[0]]], group


def checked_values(cells: pd.Series, table: Table, options: Options, place: Place) -> np.ndarray:
    """The cells as numbers that are finite, and positive if their logarithm is to be taken."""
    values = as_numbers(cells, table.decimal, options, place)
    bad = np.isinf(values) | (values <= 0) if options.log else np.isinf(values)
    if bad.any():
        at = int(bad.argmax())
        value = float(values[at])
        fault = "is infinite" if np.isinf(value) else "has no logarithm"
        raise InputError(
            f"{place(at)}: the value {value:.9g} {fault}; to make it a gap, declare it with "
            f"{option('missing', value)}"
        )
    return values


def _gathered(blocks: Iterator[pd.DataFrame], track: int) -> Iterator[pd.DataFrame]:
    """Blocks, joined until there are `_PIECE_ROWS` rows for each track that their end would cut.

    In a table in the order of frames, each block holds a few rows of every track. The number of
    pieces would then grow with the square of the number of tracks.
    """
    held: list[pd.DataFrame] = []
    seen: set[Any] = set()
    for block in blocks:
        ids = set(block[track].dropna().unique().tolist())
        if held and sum(map(len, held)) >= _PIECE_ROWS * len(ids & seen):
            yield pd.concat(held)
            held = []
        held.append(block)
        seen |= ids
    if held:
        yield pd.concat(held)


def _labels(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """A code for each cell (-1 if it is empty), and the label of each code."""
    codes, found = pd.factorize(cells)
    merged, labels = pd.factorize(np.array([as_label(cell) for cell in found], dtype=object))
    return np.append(merged, -1)[codes], list(labels)


def _ids(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """As `_labels`, where a cell of spaces is empty too."""
    codes, labels = _labels(cells)
    return np.where(codes == labels.index(""), -1, codes) if "" in labels else codes, labels


def _keep_numbers(index: np.ndarray, spool: Spool) -> Stored:
    first, last = int(index[0]), int(index[-1])
    if last - first + 1 == len(index):
        return lambda: np.arange(first, last + 1)
    return spool.keep(index)


def _name_row(unit: str, numbers: Stored, at: int) -> str:
    return f"{unit} {numbers()[at]}"
