"""Fit one half of a measured record and score the other: python benchmarks/held_out.py FOLDER

FOLDER holds grid-frequency.csv and cell-tracks.txt; docs/accuracy.md says where they come from.
"""

import argparse
from pathlib import Path

import numpy as np
from common import Table

import jaxlangevin as jl

HORIZON, ORIGINS, PAST = 5, 400, 20


def halves(folder):
    grid = jl.read(folder / "grid-frequency.csv", "frequency")
    yield "grid frequency (mHz)", grid.dt, *([1000 * half] for half in np.split(grid.values, 2))
    tracks = list(np.loadtxt(folder / "cell-tracks.txt"))
    yield "cell tracks", 0.25, tracks[::2], tracks[1::2]


def forecast_error(fit, tracks):
    """The RMS error of the ensemble's mean, HORIZON steps ahead of evenly spread origins."""
    view = np.lib.stride_tricks.sliding_window_view
    stretches = np.concatenate([view(track, PAST + HORIZON) for track in tracks])
    stretches = stretches[~np.isnan(stretches).any(axis=1)]
    stretches = stretches[:: len(stretches) // ORIGINS]
    means = [
        fit.forecast(stretch[:PAST], HORIZON, paths=200, seed=seed).ensemble[:, -1].mean()
        for seed, stretch in enumerate(stretches)
    ]
    return np.sqrt(np.mean((means - stretches[:, -1]) ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    columns = ("θ", "log-likelihood a sample", "RMS error, 1 step", f"RMS error, {HORIZON} steps")
    table = Table("record", "method", *columns)
    for name, dt, first, second in halves(parser.parse_args().folder):
        fits = [
            jl.fit(first, dt, progress=False, **o)
            for o in ({"hidden": "ou", "shocks": "normal"}, {"method": "markov"})
        ]
        states, values = [fit.states(second) for fit in fits], jl.Series(second, dt).values
        scored = np.all([~np.isnan(state.log_density) for state in states], axis=0)
        for fit, state in zip(fits, states, strict=True):
            one_step = np.sqrt(np.mean((values - state.predicted)[scored] ** 2))
            numbers = (
                fit.theta,
                state.log_density[scored].mean(),
                one_step,
                forecast_error(fit, second),
            )
            table.row(name, fit.method, *(f"{number:.3g}" for number in numbers))


if __name__ == "__main__":
    main()
