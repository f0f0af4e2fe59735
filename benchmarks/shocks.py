"""Accuracy under heavy shocks and spikes: python benchmarks/shocks.py [TABLE]

A band's coverage is the share of (seed, x) pairs, with x at 25 quantiles from 2% to 98%. The shape
of D2 is its error once its level has been set right.
"""

import argparse
import sys
from itertools import product

import numpy as np
from common import Table, central, relative_rms, with_noise
from hidden import FORMS, coverage, fitted, is_right
from independent import NOISES, SHOCKS, SYSTEMS, series
from intervals import holds


def spiked(x, seed):
    rng = np.random.default_rng([seed, 3])
    return x + np.bincount(rng.choice(len(x), 30, False), rng.choice([-0.5, 0.5], 30), len(x))


def rounded(x, seed):
    return np.round(x * 10 / x.std()) * x.std() / 10


def is_heavy(fit):
    return fit.details["shocks"] == "heavy"


def run(system, shocks, seed, noise="one OU", form=lambda x, seed: x):
    """The errors in percent, whether each band or interval holds, and the fit."""
    x = series(system, noise, seed, shocks=shocks)
    fit, at, (drift, diffusion) = fitted(form(x, seed)), central(x), SYSTEMS[system]
    shape = fit.diffusion(at) * diffusion(at).mean() / fit.diffusion(at).mean()
    theta = max(NOISES[noise], key=lambda part: part.size).theta
    errors = (
        relative_rms(fit.drift(at), drift(at)),
        abs(fit.theta / theta - 1),
        relative_rms(shape, diffusion(at)),
    )
    return (
        100 * np.array(errors),
        [holds(fit.theta_interval(), theta), *coverage(fit, system, x)],
        fit,
    )


def accuracy(args):
    columns = "D1 %", "θ %", "shape of D2 %", "target", "θ held %", "D1 held %", "D2 held %"
    table = Table("shocks", "system", *columns, "right model")
    pooled = []
    for name in (*SHOCKS, "30 spikes"):
        shocks, form = (name, FORMS["whole"]) if name in SHOCKS else (None, spiked)
        for system in args.systems:
            runs = [run(system, shocks, seed, form=form) for seed in range(args.seeds or 10)]
            errors, held, fits = zip(*runs, strict=True)
            right = sum(is_right(f, "one OU") and is_heavy(f) == bool(shocks) for f in fits)
            pooled += held
            shares = (f"{share:.0f}" for share in 100 * np.mean(held, axis=0))
            table.row(
                name, system, *table.within(errors, (6, 8, 8)), *shares, f"{right}/{len(fits)}"
            )
    shares = (table.against(share, 90 <= share <= 98) for share in 100 * np.mean(pooled, axis=0))
    table.row("all", *[""] * 5, *shares, "")
    return table


def mixed(args):
    """A strength that wanders over 50 steps, with something else as well."""
    table = Table("with", "system", "D1 %", "θ %", "shape of D2 %", "D1 held %")
    cases = {name: ("one OU", FORMS[name]) for name in ("1% noise", "2% missing", "tracks of 300")}
    cases |= {"30 spikes": ("one OU", spiked), "two OU": ("two OU", FORMS["whole"])}
    for (name, case), system in product(cases.items(), args.systems):
        runs = [run(system, "wandering over 50 steps", s, *case) for s in range(args.seeds or 3)]
        errors, held, _ = zip(*runs, strict=True)
        table.row(name, system, *table.spread(errors), f"{100 * np.mean(held, axis=0)[1]:.0f}")
    return table


def normal(args):
    table = Table("normal shocks", "series", "kept %")
    cases = {"one OU": ("one OU", FORMS["whole"], 20), "two OU": ("two OU", FORMS["whole"], 4)}
    cases |= {
        "1% noise": ("one OU", FORMS["1% noise"], 2),
        "rounded to sd/10": ("one OU", rounded, 2),
    }
    cases |= {"5% noise": ("one OU", lambda x, seed: with_noise(x, 0.05, seed), 2)}
    cases |= {"3,000 samples": ("one OU", lambda x, seed: x[:3000], 20)}
    for name, (noise, form, seeds) in cases.items():
        pairs = list(product(args.systems, range(args.seeds or seeds)))
        kept = 100 * np.mean([not is_heavy(fitted(form(series(s, noise, k), k))) for s, k in pairs])
        table.row(name, str(len(pairs)), table.against(kept, kept >= 95, "{:.0f}"))
    return table


TABLES = {"accuracy": accuracy, "mixed": mixed, "normal": normal}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of: {', '.join(TABLES)}")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    args = parser.parse_args()
    return int(any([TABLES[name](args).missed for name in args.tables or TABLES]))


if __name__ == "__main__":
    sys.exit(main())
