"""`fit_many` beside a loop of `fit` and a batched `sweep`: python benchmarks/many.py [FIRST]

Each population has the drift −a x − b x³ under an OU noise, and a sensor's noise of 4%.
"""

import sys
import time

import numpy as np
from changing import record
from common import Table

import jaxlangevin as jl

DT, OPTIONS = 0.1, {"drift": "-a*x - b*x^3", "hidden": "ou"}
POPULATIONS = {  # records, samples, the mean and the spread of a, and θ
    "one well": (100, 4000, 1.0, 0.0, 0.3),
    "two wells": (100, 4000, -1.0, 0.0, 1.0),
    "one well, a spread by 0.3": (100, 4000, 1.0, 0.3, 0.3),
    "short tracks": (600, 250, 1.0, 0.2, 0.3),
}


def warm_seconds(work):
    work()
    began = time.process_time()
    return work(), time.process_time() - began


def swept(records, theta):
    """The mean of b, by a cubic through each drift of a sweep."""
    sweep, bs = jl.sweep([jl.compute_moments(x, DT) for x in records], [theta]), []
    for k, x in enumerate(records):
        bs.append(-np.polyfit(x[::10], sweep[k].model(0).drift(x[::10]), 3)[0])
    return np.mean(bs)


def population(table, name, rng):
    count, n, mean, spread, theta = POPULATIONS[name]
    a = mean + spread * rng.standard_normal(count)
    clean = np.array([record(n, DT, (0, -value, 0, -1), theta, 1.0, rng) for value in a])
    records = clean + 0.04 * clean.std() * rng.standard_normal(clean.shape)
    many, seconds = warm_seconds(lambda: jl.fit_many(records, DT, **OPTIONS))
    loop = warm_seconds(lambda: [jl.fit(x, DT, **OPTIONS) for x in records[:5]])[1] * count / 5
    ends = (*(many.parameters[key].interval() for key in "ab"), many.theta_interval())
    covers = [
        np.mean((e[0] < true) & (true < e[1])) for e, true in zip(ends, (a, 1, theta), strict=True)
    ]
    pooled = [many.pooled(key) for key in "ab"]
    table.row(
        name,
        table.against(", ".join(f"{c:.0%}" for c in covers), min(covers) >= 0.9, "{}"),
        f"{pooled[0]!r} ({a.mean():.2f}), spread {pooled[0].spread:.2f}",
        table.against(repr(pooled[1]), abs(pooled[1].value - 1) < 0.07, "{}"),
        f"{np.nanmean(many.parameters['b'].value):.2f}",
        f"{swept(records[:100], theta):.2f}, {swept(clean[:100], theta):.2f}",
        f"{seconds:.1f}",
        table.against(loop / seconds, loop > 5 * seconds, "{:.0f}×"),
    )


if __name__ == "__main__":
    names = "covered: a, b, θ", "pooled a", "pooled b", "mean of b", "sweep's b: noisy, clean"
    table = Table("population", *names, "CPU s", "faster than the loop")
    for number, name in enumerate(POPULATIONS):
        population(table, name, np.random.default_rng([39, number, *map(int, sys.argv[1:])]))
