"""Records in which there is nothing to find: python benchmarks/nulls.py

Each kind is drawn at 500 to 20,000 samples. A discovery is a sure state beyond the true number, or
a formula for the drift with a power above the first. It is unwarned if the verdict is trusted. The
last line is the converse: a true double well, cut off after ten passages.
"""

import argparse
import warnings

import numpy as np
from common import Table, codes
from scipy.signal import lfilter

import jaxlangevin as jl

SHORTEST, LONGEST, PASSAGES = 500, 20_000, 10
MOST_UNWARNED = 0.05


def ar1(random, n, jumps=0.0):
    """Its normal kicks give it unit variance, and it relaxes in 3 to 30 steps."""
    keep = np.exp(-1 / np.exp(random.uniform(np.log(3), np.log(30))))
    kicks = random.standard_normal(n + 300)
    kicks += (random.random(n + 300) < jumps) * random.exponential(8, n + 300)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], kicks)[300:]


def sine(random, n):
    turns = random.uniform(5, 20) * np.arange(n) / n + random.random()
    return random.uniform(1, 4) * np.sin(2 * np.pi * turns)


def shift(random, n):
    return random.uniform(2, 8) * (np.arange(n) > random.uniform(0.2, 0.8) * n)


# Each with its true number of states, and the findings that name its fault.
NULLS = {
    "white noise": (lambda r, n: r.standard_normal(n), 1, ()),
    "random walk": (lambda r, n: r.standard_normal(n).cumsum(), 0, ()),
    "AR(1)": (ar1, 1, ()),
    "with a trend": (
        lambda r, n: ar1(r, n) + np.linspace(0, r.uniform(2, 8), n),
        1,
        ("non-stationary",),
    ),
    "with a level shift": (lambda r, n: ar1(r, n) + shift(r, n), 1, ("non-stationary", "jumps")),
    "with a slow sine": (lambda r, n: ar1(r, n) + sine(r, n), 1, ("sharp-lines",)),
    "with one-sided jumps": (lambda r, n: ar1(r, n, r.uniform(0.01, 0.03)), 1, ("skewed", "jumps")),
}


def double_well(random):
    """D1 = x − x³ under white noise, with a barrier of 4, until the eleventh passage is near."""
    x, side, passages, path = 1.0, 1, 0, []
    while passages <= PASSAGES:
        for kick in random.normal(0, np.sqrt(0.125 * 0.02), 5):
            x += 0.02 * (x - x**3) + kick
        path.append(x)
        if x * side < -1:
            side, passages = -side, passages + 1
    path = np.array(path)
    return path[: np.flatnonzero(path * side < -0.8)[-1]]


def fitted(x, dt=1.0):
    with warnings.catch_warnings(action="ignore"):
        fit = jl.fit(x, dt, progress=False)
        drift = None if "no-errors" in codes(fit) else fit.formula().drift
    return fit, sum(state.is_sure for state in fit.stable_states), drift


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    lengths = np.geomspace(SHORTEST, LONGEST, args.seeds).astype(int)
    table = Table("record", "false state", "false term", "unwarned", "trusted", "fault named", "")
    for kind, (name, (draw, states, names)) in enumerate(NULLS.items()):
        rows = []
        for seed, n in enumerate(lengths, args.first):
            fit, sure, drift = fitted(draw(np.random.default_rng([seed, kind]), n))
            claims = sure > states, bool(drift and max(drift.terms, default=0) > 1)
            trusted = fit.verdict.trusted
            rows.append(
                [*claims, any(claims) and trusted, trusted, not codes(fit).isdisjoint(names)]
            )
        *counts, named = np.sum(rows, axis=0)
        remark = "missed" * bool(counts[2] > MOST_UNWARNED * args.seeds)
        table.row(name, *map(str, counts), str(named) if names else "", remark)
    seeds = range(args.first, args.first + args.seeds)
    found = sum(fitted(double_well(np.random.default_rng(seed)), 0.1)[1] == 2 for seed in seeds)
    print(f"A double well with {PASSAGES} passages has two sure states in {found} of {args.seeds}.")


if __name__ == "__main__":
    main()
