"""A user's formulas, and the tests between fits: python benchmarks/formulas.py [PART ...]

`intervals` fits three true formulas and a close rival of each. `differences` tests pairs of records
of one system, and of two that differ a little. `speed` times a formula beside the spline, and a
batch of data sets beside a loop. All records come from the independent simulator.
"""

import argparse
import time
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from common import Table, codes, with_noise
from independent import DT, SUBSTEPS, SYSTEMS, WARM_UP, Part, heun, summed

import jaxlangevin as jl


class Case(NamedTuple):
    curves: tuple
    noise: list
    options: dict
    truth: dict
    rival: str
    sensor: float = 0.0


CASES = {
    "saturating": Case(
        (lambda x: -2 * np.tanh(x / 0.7), lambda x: 9.0),
        [Part(0.25, 1.0)],
        {"drift": "-k*tanh(x/w)", "diffusion": "constant"},
        {"k": 2, "w": 0.7, "D2": 9},
        "-k*x/(w + abs(x))",
    ),
    "one-sided, white and OU": Case(
        (lambda x: 0.8 * (np.exp(-0.9 * x) - 1), lambda x: 0.5 + 0.2 * np.tanh(x)),
        [Part(0.0, 0.3), Part(3.0, 1.0)],
        {"drift": "a*(exp(-b*x) - 1)"},
        {"a": 0.8, "b": 0.9},
        "-a*x + b*x^2",
    ),
    "two wells, 2% sensor noise": Case(
        (lambda x: 0.8 * x * (1 - (x / 1.2) ** 2), lambda x: 1.5 * np.exp(0.3 * x)),
        [Part(0.6, 1.0)],
        {"drift": "k*x*(1 - (x/c)^2)", "diffusion": "s*exp(g*x)"},
        {"k": 0.8, "c": 1.2, "s": 1.5, "g": 0.3},
        "k*x*(1 - abs(x)/c)",
        0.02,
    ),
}
PAIRS = {  # the curves, the noise, and the lengths of the two records
    "bistable": (SYSTEMS["bistable"], [Part(1.0, 1.0)], (30_000, 30_000)),
    "stiffening, unequal lengths": (SYSTEMS["stiffening"], [Part(0.3, 1.0)], (10_000, 60_000)),
    "linear, white noise": ((lambda x: -x, lambda x: 1.0), [Part(0.0, 0.5)], (20_000, 20_000)),
}
compiled = cache(numba.njit)


def record(curves, noise, samples, *seed, sizes=(1.0, 1.0)):
    """`sizes` multiply the drift and the noise."""
    rng, h = np.random.default_rng([24, *seed]), DT / SUBSTEPS
    y = summed(noise, rng, (WARM_UP + samples) * SUBSTEPS, h) * sizes[1] / sizes[0]
    return heun(*map(compiled, curves), y, h * sizes[0])[WARM_UP * SUBSTEPS :: SUBSTEPS].copy()


def intervals(args):
    table = Table("formula", "95% intervals cover", "rejected", "rival: behind", "rival: rejected")
    for number, (name, case) in enumerate(CASES.items()):
        rows = []
        for seed in range(args.first, args.first + args.seeds):
            x = record(case.curves, case.noise, args.samples, number, seed)
            x = with_noise(x, case.sensor, seed)
            fit, rival = (jl.fit(x, DT, **case.options | o) for o in ({}, {"drift": case.rival}))
            ends = {key: fit.parameters[key].interval() for key in case.truth}
            rejected = ["formula-rejected" in codes(own) for own in (fit, rival)]
            covers = [low <= case.truth[key] <= high for key, (low, high) in ends.items()]
            rows.append([*covers, rejected[0], jl.compare(fit, rival).gap > 0, rejected[1]])
        *shares, rejected, behind, refuted = 100 * np.mean(rows, axis=0)
        pairs = zip(case.truth, shares, strict=True)
        each = ", ".join(f"{key} {share:.0f}%" for key, share in pairs)
        pooled = table.against(np.mean(shares), 90 <= np.mean(shares) <= 98, "{:.1f}%")
        rejected = table.against(rejected, rejected <= 10, "{:.0f}%")
        table.row(name, f"{pooled} ({each})", rejected, f"{behind:.0f}%", f"{refuted:.0f}%")


def differences(args):
    table = Table("system", "equal: drift", "equal: intensity", "drift +20%", "intensity +20%")
    for number, (name, (curves, noise, lengths)) in enumerate(PAIRS.items()):
        null, power = [], []
        for seed in range(args.first, args.first + args.pairs):

            def fitted(k, sizes=(1.0, 1.0), given=(curves, noise, lengths, number, seed)):
                x = record(*given[:2], given[2][k], 10 + given[3], given[4], k, sizes=sizes)
                return jl.fit(x, DT)

            found = jl.difference(first := fitted(0), fitted(1))
            null.append([found.p_value, found.intensity_p_value])
            if seed % 5 == 0:
                found = jl.difference(first, fitted(1, (1.2, 1.2**0.5)))
                power.append([found.p_value, found.intensity_p_value])
        null, power = (100 * np.mean(np.less(p, 0.05), axis=0) for p in (null, power))
        sizes = (table.against(share, 2 <= share <= 10, "{:.0f}%") for share in null)
        table.row(name, *sizes, *(f"{share:.0f}%" for share in power))


def seconds(work):
    work()
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def speed(args):
    table = Table("warm", "seconds", "beside", "seconds", "ratio")
    for number, (name, case) in enumerate(CASES.items()):
        x = record(case.curves, case.noise, args.samples, number, args.first)
        x = with_noise(x, case.sensor, args.first)
        own, spline = (seconds(lambda x=x, o=o: jl.fit(x, DT, **o)) for o in (case.options, {}))
        ratio = table.against(own / spline, own <= spline, "{:.2f}")
        table.row(name, f"{own:.2f}", "the spline", f"{spline:.2f}", ratio)
    curves, noise, _ = PAIRS["bistable"]
    sets = [jl.compute_moments(record(curves, noise, 10_000, 20, k), DT) for k in range(200)]
    for name, options in {
        "": {},
        ", scheme and noise given": {"scheme": "continuous", "noise": False},
    }.items():
        given = {"thetas": [0.3, 3.0], "lambdas": [1e-4, 1e-3]} | options
        batch = seconds(lambda given=given: jl.sweep(sets, **given))
        loop = 10 * seconds(lambda given=given: [jl.sweep(own, **given) for own in sets[:20]])
        ratio = table.against(loop / batch, loop >= 5 * batch)
        table.row(
            f"a loop over 200 data sets{name}", f"{loop:.1f}", "one batch", f"{batch:.1f}", ratio
        )


def main():
    parts = {part.__name__: part for part in (intervals, differences, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts])
    parser.add_argument("--seeds", type=int, default=60)
    parser.add_argument("--pairs", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--samples", type=int, default=50_000)
    args = parser.parse_args()
    for name in args.parts:
        parts[name](args)
        print()


if __name__ == "__main__":
    main()
