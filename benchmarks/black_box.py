"""Measured records against a forecaster's black box: python benchmarks/black_box.py FOLDER [NAME]

Each record is dithered by its resolution. Both models are fitted to its first half, or to every
other track, and scored on the rest. docs/accuracy.md says where the records come from.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import peers
from common import Table
from numpy.lib.stride_tricks import sliding_window_view
from scheme import records
from scipy import stats

import jaxlangevin as jl

TARGETS = ("grid frequency", "sonic, Uz", "sonic, h2o", "buoy wind")
SKIPPED = 40
PAST, SIMULATED = 2000, 2**15


def whole_records(folder):
    """As lists of tracks. The two sonic files follow each other without a gap."""
    found = dict(records(folder))
    for name, series in found.items():
        values, dt = series.values, series.dt
        if "1300" in name:
            continue
        if "1245" in name:
            values = np.r_[values, found[name.replace("1245", "1300")].values]
        tracks = np.split(values, np.flatnonzero(np.isnan(series.times)))
        yield name.replace("-1245", ""), dt, [tracks[0], *(track[1:] for track in tracks[1:])]


def dithered(tracks, rng):
    """By the step between a level and the next, which under a logarithm varies."""
    values = np.concatenate(tracks)
    levels = np.unique(values[~np.isnan(values)])
    if len(levels) > len(values) / 2:
        return tracks
    steps = np.median(sliding_window_view(np.pad(np.diff(levels), (4, 5), "edge"), 9), axis=1)
    return [x + np.interp(x, levels, steps) * rng.uniform(-0.5, 0.5, len(x)) for x in tracks]


def joined(tracks, gap):
    return np.concatenate([np.r_[np.full(gap, np.nan), track] for track in tracks])


def black_box(first, second):
    """The log density of each sample of `second`."""
    split = len(joined(first, 1))
    return peers.ar_garch(joined(first + second, 1), split)()[split + 1 :]


def increments(tracks, lag):
    steps = np.concatenate([x[lag:] - x[:-lag] if lag else x for x in tracks])
    return steps[~np.isnan(steps)]


def match(tracks, simulated):
    """The worst ratio of the increments' variances, and the distances at lags 4, 32 and 0."""
    longest = max(map(len, tracks)) / (30 if len(tracks) == 1 else 4)
    lags = 2 ** np.arange(int(np.log2(min(longest, len(simulated[0]) - 1))) + 1)
    ratios = np.array([increments(simulated, k).var() / increments(tracks, k).var() for k in lags])
    distances = [
        stats.ks_2samp(increments(tracks, k), increments(simulated, k)).statistic
        for k in (4, 32, 0)
    ]
    return ratios, distances


def held_by_forecasts(fit, tracks, origins):
    """The share of samples within the 90% interval, 1 and 10 steps ahead."""
    x, held = joined(tracks, 4), []
    whole = np.flatnonzero(~np.isnan(sliding_window_view(x, SKIPPED + 10)).any(axis=1)) + SKIPPED
    for now in whole[np.linspace(0, len(whole) - 1, origins, dtype=int)]:
        future = fit.forecast(x[max(now - PAST, 0) : now], 10, paths=400, seed=int(now))
        low, high = future.quantiles((0.05, 0.95))
        held.append((low <= x[now : now + 10]) & (x[now : now + 10] <= high))
    return np.mean(held, axis=0)[[0, -1]]


def halves(tracks):
    if len(tracks) > 1:
        return tracks[::2], tracks[1::2]
    return ([half] for half in np.array_split(tracks[0], 2))


def scores(fit, first, second):
    """The mean log density of ours and of the black box, on the samples that both score."""
    ours, theirs = fit.states(joined(second, 4)).log_density, black_box(first, second)
    valid = ~np.isnan(joined(second, 4)), ~np.isnan(joined(second, 1)[1:])
    both = np.array([ours[valid[0]], theirs[valid[1]]])
    return both[:, ~np.isnan(both).any(axis=0)].mean(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="only the records whose names hold one of these")
    parser.add_argument("--no-forecasts", action="store_true", help="they take most of the time")
    args = parser.parse_args()
    columns = "variance of increments", "KS 4", "KS 32", "KS values", "held, 1 step %", "10 steps %"
    table = Table("record", "log-likelihood", "over arch", *columns, "KS values, both halves")
    for name, dt, tracks in whole_records(args.folder):
        if args.names and not any(part in name for part in args.names):
            continue
        tracks = dithered(tracks, np.random.default_rng(0))
        first, second = halves(tracks)
        fit, is_free = jl.fit(first, dt, progress=False), name not in TARGETS
        print(name, fit, sep="\n", file=sys.stderr)
        ours, theirs = scores(fit, first, second)
        cells = [
            f"{ours:.3f}",
            table.against(ours - theirs, is_free or ours > theirs - 0.02, "{:+.3f}"),
        ]
        try:
            simulated = list(fit.simulate(SIMULATED // (1 + 3 * is_free), paths=32, progress=False))
        except jl.InputError as error:
            table.row(name, *cells, str(error).split(",")[0], *[""] * 6)
            continue
        ratios, distances = match(first, simulated)
        span = f"{ratios.min():.2f} to {ratios.max():.2f}"
        cells.append(
            table.against(span, is_free or np.abs(np.log(ratios)).max() < np.log(1.4), "{}")
        )
        for distance, limit in zip(distances, (0.07, 0.07, 0.08), strict=True):
            cells.append(table.against(distance, is_free or distance < limit, "{:.3f}"))
        cells += ["", ""] * args.no_forecasts
        origins = 150 if is_free else 500
        for share in () if args.no_forecasts else 100 * held_by_forecasts(fit, second, origins):
            cells.append(table.against(share, is_free or 86 <= share <= 94, "{:.0f}"))
        table.row(name, *cells, f"{match(tracks, simulated)[1][-1]:.3f}")
    return int(table.missed)


if __name__ == "__main__":
    sys.exit(main())
