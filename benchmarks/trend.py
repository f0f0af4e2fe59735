"""`fit_trend`: python benchmarks/trend.py [PART ...]

`roc` scores it beside ewstools on the scenarios of Morr and Boers. `nulls` counts its alarms where
the rate is constant. `field` times 10,000 records in Dask chunks.
"""

import argparse
import resource
import time

import numpy as np
from changing import linear, morr_boers
from common import Table
from scipy.stats import mannwhitneyu

import jaxlangevin as jl

BEST_PUBLISHED = {1200: 0.744, 8400: 0.942}


def kendall_taus(x):
    """Of the lag-1 autocorrelation and of the variance, in windows of a quarter of the record."""
    import ewstools
    import pandas as pd

    series = ewstools.TimeSeries(pd.Series(x))
    series.compute_auto(rolling_window=0.25, lag=1)
    series.compute_var(rolling_window=0.25)
    series.compute_ktau()
    return series.ktau["ac1"], series.ktau["variance"]


def roc(args):
    table = Table("samples", "pairs", "area", "lag 1", "variance", "false alarms", "found")
    for n, best in BEST_PUBLISHED.items():
        seeds = range(args.first, args.first + args.pairs * 1200 // n)
        records = np.array([[morr_boers(n, falls, seed) for seed in seeds] for falls in (0, 1)])
        trend = jl.fit_trend(records, 1.0)
        taus = np.apply_along_axis(kendall_taus, 2, records[:, : len(seeds) // 4])  # it is slow
        area, *others = (
            mannwhitneyu(rising, null).statistic / len(null) ** 2
            for null, rising in (-trend.p_value, taus[..., 0], taus[..., 1])
        )
        false, found = np.mean(trend.p_value < 0.05, axis=1)
        areas = table.against(area, area > best, "{:.3f}"), *(f"{a:.3f}" for a in others)
        table.row(
            f"{n:,}",
            f"{len(seeds):,}",
            *areas,
            table.against(false, false <= 0.05, "{:.1%}"),
            f"{found:.0%}",
        )


def nulls(args):
    table, s = (
        Table("the rate is constant, and", "alarms", "withheld", "lag 1"),
        np.linspace(0, 1, 1200),
    )
    cases = {  # θ, the kicks, the level in standard deviations, and the sensor's noise likewise
        "nothing changes": (0.7, 1, 0, 0),
        "the level bends by 5 sd": (0.7, 1, 5 * s**2, 0),
        "the level swings by 3 sd": (0.7, 1, 3 * np.sin(5 * s), 0),
        "the noise grows fourfold": (0.7, 1 + 3 * s**2, 0, 0),
        "it grows threefold behind a noisy sensor": (0.7, 1 + 2 * s, 0, 0.5),
        "θ passes the relaxation time": (17**s, 1, 0, 0),
        "the level shifts by 4 sd in 100 steps": (0.7, 1, 2 * np.tanh((s - 0.8) / 0.04), 0),
        "the level jumps by 3 sd": (0.7, 1, 3 * (s > 0.8), 0),
    }
    for number, (name, (theta, kick, level, sensor)) in enumerate(cases.items()):
        rng = np.random.default_rng([38, number, args.first])
        records = np.array([linear(len(s), 0.2, theta, kick, rng) for _ in range(args.pairs // 2)])
        records += records[:, :100].std() * (level + sensor * rng.standard_normal(records.shape))
        trend = jl.fit_trend(records, 1.0)
        is_sound = trend.status == "converged"
        alarms = np.mean(is_sound & (trend.p_value < 0.05))
        tau = np.median([kendall_taus(x)[0] for x in records[:20]])
        shown = table.against(alarms, alarms <= 0.05, "{:.1%}")
        table.row(name, shown, f"{1 - is_sound.mean():.0%}", f"{tau:+.2f}")


def field(args):
    import dask.array as da
    import xarray as xr

    def block(block_id):
        seeds = args.first + 500 * block_id[0] + np.arange(500)
        return np.reshape([morr_boers(1200, seed % 2, seed) for seed in seeds], (5, 100, 1200))

    values = da.map_blocks(block, chunks=((5,) * 20, 100, 1200), dtype=float).persist()
    data = xr.DataArray(values, dims=("lat", "lon", "time"))
    jl.fit_trend(data[:5], 1.0)
    began = time.process_time()
    print(jl.fit_trend(data, 1.0, progress=True))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{(time.process_time() - began) / 10:.1f} ms of CPU a record; at most {peak:.1f} GB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (roc, nulls, field)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts])
    parser.add_argument("--first", type=int, default=10_001)
    parser.add_argument("--pairs", type=int, default=2000)
    args = parser.parse_args()
    for name in args.parts:
        parts[name](args)
