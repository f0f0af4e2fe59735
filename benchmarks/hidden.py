"""Accuracy under noises other than one OU, and behind a sensor: python benchmarks/hidden.py [TABLE]

A band's coverage is the share of (seed, x) pairs, with x at 25 quantiles from 2% to 98%.
"""

import argparse
import sys
from itertools import product
from pathlib import Path

import numpy as np
from common import Table, central, codes, relative_rms, with_noise
from independent import DT, NOISES, SYSTEMS, level, series, trap
from intervals import holds
from scheme import records

import jaxlangevin as jl

PAIRS = ("two OU", "white and OU", "OU and oscillator")
DISTRUST = {"correlated-residuals", "long-memory", "not-converged"}
FORMS = {
    "whole": lambda x, seed: x,
    "2% missing": lambda x, seed: np.where(
        np.random.default_rng(seed).random(len(x)) < 0.02, np.nan, x
    ),
    "tracks of 300": lambda x, seed: list(
        np.random.default_rng(seed).permutation(x.reshape(-1, 300))
    ),
    "1% noise": lambda x, seed: with_noise(x, 0.01, seed),
}


def fitted(data, **options):
    return jl.fit(data, DT, progress=False, **options)


def is_right(fit, noise):
    kinds = [
        "white" if not p.theta else "ou" if np.isinf(p.period) else "oscillator"
        for p in NOISES[noise]
    ]
    return [part.kind for part in fit.hidden] == kinds and not fit.details["sensor_filter"]


def times(fit, noise):
    """Each true θ and period, with the fitted one and its interval. The parts must be right."""
    for part, true in zip(fit.hidden, NOISES[noise], strict=True):
        if true.theta:
            yield true.theta, part.theta, part.theta_interval()
        if part.period:
            yield true.period, part.period, part.period_interval()


def curve_errors(fit, system, x):
    at, pairs = central(x), zip((fit.drift, fit.diffusion), SYSTEMS[system], strict=True)
    return [100 * relative_rms(estimate(at), true(at)) for estimate, true in pairs]


def coverage(fit, system, x):
    at, pairs = np.quantile(x, np.linspace(0.02, 0.98, 25)), (fit.drift_band, fit.diffusion_band)
    return [holds(band(at), true(at)) for band, true in zip(pairs, SYSTEMS[system], strict=True)]


def accuracy(args, form, noises):
    table = Table(
        "noise", "system", "data", "D1 %", "D2 %", "worst θ or period %", "target", "right parts"
    )
    for noise, system in product(noises, args.systems):
        found, right = [], 0
        for seed in range(args.seeds or 10):
            x = series(system, noise, seed)
            fit = fitted(FORMS[form](x, seed))
            right += (has_parts := is_right(fit, noise))
            worst = (
                max(abs(t / true - 1) for true, t, _ in times(fit, noise)) if has_parts else np.inf
            )
            found.append([*curve_errors(fit, system, x), 100 * worst])
        limits = (8, 6, 20) if form == "whole" else (10, 10, 20)
        limits = (12, np.inf, np.inf) if noise == "three OU" else limits
        table.row(noise, system, form, *table.within(found, limits), f"{right}/{len(found)}")
    return table


def exposures(args):
    table = Table("noise", "system", "exposure / dt", "D1 %", "intensity %", "target")
    for noise, system, share in product(("one OU", "white"), args.systems, (0.5, 1)):
        found = []
        for seed in range(args.seeds or 10):
            at = central(x := series(system, noise, seed, exposure=share))
            fit, true = (
                fitted(x, exposure=share * DT),
                level(NOISES[noise]) * SYSTEMS[system][1](at),
            )
            found.append(
                [curve_errors(fit, system, x)[0], 100 * relative_rms(fit.intensity(at), true)]
            )
        table.row(noise, system, f"{share:g}", *table.within(found, (6, 5)))
    return table


def traps(args):
    table = Table("filter", "max_frequency", "relaxation time %", "θ %", "target")
    for digital, highest in product((True, False), (0.25, None)):
        found = []
        for seed in range(args.seeds or 10):
            at = central(x := trap(seed, digital))
            fit = jl.fit(x, 1.0, max_frequency=highest, progress=False)
            relaxation = -1 / np.polyfit(at, fit.drift(at), 1)[0]
            found.append([100 * abs(relaxation / 20 - 1), 100 * abs(fit.theta / 2 - 1)])
        place = "after the sampling" if digital else "before the sampling"
        table.row(place, str(highest or "not given"), *table.within(found, (10, 20)))
    return table


def intervals(args):
    table = Table("noise", "system", "θ and period %", "D1 %", "D2 %", "right parts %")
    pairs = [*zip(PAIRS, SYSTEMS, strict=True), *product(["one OU"], SYSTEMS)]
    for noise, system in (pair for pair in pairs if pair[1] in args.systems):
        held = []
        for seed in range(args.seeds or 60):
            fit = fitted(x := series(system, noise, seed))
            right = is_right(fit, noise)
            own = (
                np.mean([holds(ends, true) for true, _, ends in times(fit, noise)]) if right else 0
            )
            held.append([own, *coverage(fit, system, x), right])
        *shares, right = 100 * np.mean(held, axis=0)
        cells = [table.against(share, 90 <= share <= 98) for share in shares]
        table.row(noise, system, *cells, table.against(right, right >= 95, "{:.0f}"))
    return table


def outside(args):
    """A run passes if its band holds D1 at 80% of the places, or a finding says not to trust it."""
    table = Table("noise", "system", "D1 %", "within the band", "warned", "neither")
    for noise, system in product(("1/f", "echo"), args.systems):
        found, verdicts = [], []
        for seed in range(args.seeds or 10):
            fit = fitted(x := series(system, noise, seed))
            found.append(curve_errors(fit, system, x)[:1])
            verdicts.append([coverage(fit, system, x)[0] >= 0.8, bool(DISTRUST & codes(fit))])
        neither = int(np.sum(~np.any(verdicts, axis=1)))
        cells = [*map(str, np.sum(verdicts, axis=0)), table.against(neither, not neither, "{}")]
        table.row(noise, system, *table.spread(found, [np.inf]), *cells)
    return table


def measured(args):
    """The paper's model beside the default, on the records in --folder that it does not fit."""
    table = Table(
        "record",
        "hidden",
        "parts",
        "residuals correlated",
        "log-likelihood a sample",
        "ACF",
        "increments, 32 steps",
    )
    for name, data in records(args.folder) if args.folder else ():
        for hidden in ("ou", "auto") if "grid" in name or "h2o" in name else ():
            fit = jl.fit(data, hidden=hidden, shocks="normal", progress=False)
            check, is_left = (
                fit.validate(data, lags=32),
                "correlated-residuals" in codes(fit),
            )
            parts = [part.kind for part in fit.hidden] + ["filter"] * fit.details["sensor_filter"]
            figures = (
                np.nanmean(fit.states(data).log_density),
                check.acf.distance,
                check.increments[32].distance,
            )
            left = table.against("yes" if is_left else "no", hidden == "ou" or not is_left, "{}")
            table.row(name, hidden, ", ".join(parts), left, *(f"{value:.3f}" for value in figures))
    return table


TABLES = {
    "whole": lambda args: accuracy(args, "whole", (*PAIRS, "three OU")),
    "gaps": lambda args: accuracy(args, "2% missing", PAIRS),
    "tracks": lambda args: accuracy(args, "tracks of 300", PAIRS),
    "noisy": lambda args: accuracy(args, "1% noise", PAIRS),
    "exposure": exposures,
    "trap": traps,
    "coverage": intervals,
    "outside": outside,
    "measured": measured,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of: {', '.join(TABLES)}")
    parser.add_argument("--seeds", type=int, help="default: 10, and 60 for the coverage")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--folder", type=Path, help="of the measured records")
    args = parser.parse_args()
    return int(any([TABLES[name](args).missed for name in args.tables or TABLES]))


if __name__ == "__main__":
    sys.exit(main())
