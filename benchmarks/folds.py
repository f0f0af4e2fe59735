"""The date of a fold, from a formula in time: `python benchmarks/folds.py FIRST LAST`.

Each record has 4,000 samples under an OU noise, and ends 45 to 80% of the way to its fold.
"""

import argparse
import time

import numpy as np
from changing import record

import jaxlangevin as jl

SAMPLES, DT = 4000, 0.1


def trial(seed):
    """Whether the interval holds the date, whether it is open, and the estimate over the date."""
    rng, t = np.random.default_rng([37, seed]), DT * (np.arange(SAMPLES) + 0.5)
    date, theta = SAMPLES * DT / rng.uniform(0.45, 0.8), rng.uniform(0.1, 0.3)
    m, a, c = rng.uniform(0.7, 1.4), rng.uniform(0.6, 1.2), rng.uniform(-3, 3)
    terms = m * (1 - t / date) - a * c**2, 2 * a * c, -a, 0
    diffusion = rng.uniform(0.01, 0.03) / theta
    x = record(SAMPLES, DT, terms, theta, diffusion, rng, c + np.sqrt(m / a))
    began = time.process_time()
    found = jl.fit(x, DT, drift="m*(1 - t/tc) - a*(x - c)^2").parameters["tc"]
    low, high = found.interval()
    ends = f"{found.value:.0f} ({low:.0f} to {high:.0f})"
    print(seed, f"{date:.0f}: {ends}, {time.process_time() - began:.0f} s", flush=True)
    return low < date < high, np.isinf(high - low), found.value / date


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    args = parser.parse_args()
    covers, is_open, ratios = np.transpose([*map(trial, range(args.first, args.last + 1))])
    print(
        f"{covers.sum():.0f} of {len(covers)} intervals hold the date, and {is_open.sum():.0f} are",
        f"open; the median error is {np.median(np.abs(ratios - 1)):.0%}",
    )
