"""The equation with inertia, on 2e5 positions from a simulator of its own.

An error is the RMS over the central 98% of the samples, over the RMS of the truth, in percent: the
median of the seeds, and in brackets the worst.
"""

import argparse
import sys
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import peers
from common import Table, central, codes, relative_rms, with_noise
from inertial_series import SYSTEMS, positions

import jaxlangevin as jl

fit = partial(jl.fit, inertia=True, progress=False)
CURVES = {"drift": "force", "friction": "friction", "intensity": "intensity"}
SAMPLINGS = {  # the sensor's noise, the samples a period, and the limits
    "clean": (0.0, None, (4, 6, 6, 8)),
    "noisy": (0.02, None, (10,) * 4),
    "coarse": (0.0, 9, (10,) * 4),
}


def scored(name, coloured, samples, noise, per_period, seed):
    """The errors of the three curves and of θ; and the shares that their bands hold."""
    system = SYSTEMS[name]
    dt = system.period / per_period if per_period else system.dt
    x = positions(name, coloured, seed, dt, samples)
    found, at = fit(with_noise(x, noise, seed), dt), central(x)[::20]
    errors, held = [], []
    for curve, true in CURVES.items():
        true, (low, high) = getattr(system, true)(at), getattr(found, f"{curve}_band")(at)
        errors.append(100 * relative_rms(getattr(found, curve)(at), true))
        held.append(np.mean((low <= true) & (true <= high)))
    low, high = found.theta_interval() if found.theta else (0, 0)
    theta = system.theta * coloured
    errors.append(100 * abs(found.theta / theta - 1) if coloured else 0)
    return [*errors, *held, low <= theta <= high, found.verdict.trusted]


def accuracy(args, sampling):
    noise, per_period, limits = SAMPLINGS[sampling]
    table = Table(sampling, "noise", "force", "friction", "intensity", "θ", "bands hold", "trusted")
    every = []
    for name, coloured in product(args.systems, (False, True)):
        seeds = range(args.first, args.first + args.seeds)
        one = partial(scored, name, coloured, args.samples, noise, per_period)
        every.append(rows := np.array([*map(one, seeds)]))
        held = " / ".join(f"{share:.0%}" for share in rows[:, 4:8].mean(axis=0))
        row = *table.spread(rows[:, :4], limits), held, f"{rows[:, 8].sum():.0f}"
        table.row(name, "OU" if coloured else "white", *row)
    shares = np.mean(every, axis=(0, 1))[4:7]
    print("In all, bands hold", *(table.against(s, 0.9 <= s <= 0.98, "{:.1%}") for s in shares))
    return table


def beside(args):
    """StochasticForceInference fits F(x, v) as a cubic, which holds each of these exactly."""
    table = Table("system", "noise", "force", "its", "friction", "its", "seconds", "its")
    for name, coloured in product(args.systems, (False, True)):
        system = SYSTEMS[name]
        x = positions(name, coloured, args.first, dt := system.dt)
        fit(x, dt)
        begun, ours, between = time.perf_counter(), fit(x, dt), time.perf_counter()
        theirs, ended, at = peers.force_inference(x, dt), time.perf_counter(), central(x)
        friction = (theirs(at, -1e-3) - theirs(at, 1e-3)) / 2e-3
        row = [
            f"{100 * relative_rms(found, true(at)):.1f}"
            for true, both in (
                (system.force, (ours.drift(at), theirs(at, 0.0))),
                (system.friction, (ours.friction(at), friction)),
            )
            for found in both
        ]
        own, its = between - begun, ended - between
        times = table.against(own, 10 * own <= its), f"{its:.1f}"
        table.row(name, "OU" if coloured else "white", *row, *times)
    return table


def cells(args):
    """Every other track is fitted, and the rest is scored on the samples that all fits score."""
    x = np.loadtxt(args.folder / "cell-tracks.txt")
    fitted, others, logs = [*x[::2]], [*x[1::2]], {}
    for name, options in {
        "first order": {},
        "inertia": {"inertia": True},
        "inertia, one OU noise": {"inertia": True, "hidden": "ou"},
    }.items():
        found = jl.fit(fitted, 0.25, progress=False, **options)
        print(name, [part.kind for part in found.hidden], *codes(found))
        each = found.states(others).log_density  # the tracks lie end to end
        logs[name] = np.array_split(each, len(others))
    table, every = Table("model", "held out, a sample", "over the first order"), [*logs.values()]
    scored = [np.isfinite(each).all(axis=0) for each in zip(*every, strict=True)]
    sums = np.array([[a[s].sum() for a, s in zip(own, scored, strict=True)] for own in every])
    count = sum(map(np.sum, scored))
    for name, own in zip(logs, sums, strict=True):
        error = (own - sums[0]).std() * np.sqrt(len(own))
        table.row(name, f"{own.sum() / count:.4f}", f"{(own - sums[0]).sum():.0f} ± {error:.0f}")
    return table


def differences(args):
    """The share of pairs with p < 0.05: of one system, and with a fifth more friction."""
    table = Table("second record", "force", "friction", "intensity")

    def fitted(friction, seed):
        model = jl.Model(lambda x: x - x**3, lambda x: 0.25, 0, friction=lambda x: friction)
        return jl.fit(model.simulate(30_000, 0.2, seed), 0.2, inertia=True, hidden="white")

    seeds = range(args.first, args.first + args.seeds)
    alike = [fitted(0.5, seed) for seed in seeds]
    damped = [fitted(0.6, seed + args.seeds) for seed in seeds[:20]]
    pairings = {
        "alike": [(a, alike[k - lag]) for k, a in enumerate(alike) for lag in (1, 2, 3, 4)],
        "more friction": zip(alike, damped, strict=False),
    }
    for name, pairs in pairings.items():
        found = [jl.difference(*pair) for pair in pairs]
        p_values = np.array([(d.p_value, d.friction_p_value, d.intensity_p_value) for d in found])
        table.row(name, *(f"{share:.0%}" for share in np.mean(p_values < 0.05, axis=0)))
    return table


TABLES = {name: partial(accuracy, sampling=name) for name in SAMPLINGS}
TABLES |= {"beside": beside, "differences": differences}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", choices=[[], *TABLES, "cells"])
    parser.add_argument("--folder", type=Path, help="of the measured records, for `cells`")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=[*SYSTEMS])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--samples", type=int, default=200_000)
    parser.add_argument("--first", type=int, default=100)
    args = parser.parse_args()
    sys.exit(any([TABLES.get(name, cells)(args).missed for name in args.tables or TABLES]))
