"""Two variables, on 3e5 samples from a simulator of its own.

An error is the RMS over the samples, over the RMS of the truth, in percent: the median of the
seeds, and in brackets the worst.
"""

import argparse
import resource
import sys
import time
from functools import partial
from itertools import product

import numpy as np
import peers
from common import Table, relative_rms
from plane_series import DT, SYSTEMS, series

import jaxlangevin as jl

fit = partial(jl.fit_joint, dt=DT, progress=False)


def noisy(x, rng, share=0.02):
    return x + share * x.std(axis=0) * rng.standard_normal(x.shape)


SAMPLINGS = {  # what is done to the samples; the exposure; the limits of drift, intensity and θ
    "clean": (lambda x, _: x, 0.0, (6, 6, 10)),
    "noisy": (noisy, 0.0, (10,) * 3),
    "exposed": (lambda x, _: x, 1.0, (10,) * 3),
    "gaps": (lambda x, rng: np.where(rng.random(x.shape) < 0.02, np.nan, x), 0.0, (10,) * 3),
    "tracks": (lambda x, rng: rng.permutation(x.reshape(-1, 100, 2)), 0.0, (10,) * 3),
    "noisier": (partial(noisy, share=0.1), 0.0, (np.inf,) * 3),
}


def scored(system, coloured, sampling, samples, seed):
    """The errors of drift, intensity and θ; the shares that their bands hold; the verdict."""
    change, exposure, _ = SAMPLINGS[sampling]
    x = series(system, coloured, seed, samples, exposure)
    found = fit(change(x, np.random.default_rng([seed, 7])), exposure=exposure * DT or None)
    at, errors, held = x[:: len(x) // 1000], [], []
    for field, true in (
        ("drift", np.stack(system.drift(*at.T), 1)),
        ("intensity", system.intensity(at)),
    ):
        low, high = getattr(found, f"{field}_band")(at)
        errors.append(100 * relative_rms(getattr(found, field)(at), true))
        held.append(np.mean((low <= true) & (true <= high)))
    misses, inside = [0], []
    for name, theta in zip("xy", system.thetas, strict=True) if coloured else ():
        part = max(found.hidden[name], key=lambda part: (part.theta > 0, part.share))
        low, high = part.theta_interval() if part.theta else (0, 0)
        misses.append(100 * abs(part.theta / theta - 1))
        inside.append(low <= theta <= high)
    if warnings := [f.code for f in found.findings if f._is_warning]:
        print("seed", seed, *warnings, file=sys.stderr)
    is_coupled = any(own.is_coupled for own in found.coupling.values())
    flags = found.verdict.trusted, is_coupled, found.circulation.circulates
    return [*errors, max(misses), *held, np.mean(inside or np.nan), *flags]


def accuracy(args, sampling):
    columns = "drift", "intensity", "θ", "bands hold", "trusted", "coupled", "circulates"
    table, every = Table(sampling, "noise", *columns), []
    for name, coloured in product(args.systems, (False, True)):
        one = partial(scored, SYSTEMS[name], coloured, sampling, args.samples)
        every.append(rows := np.array([*map(one, range(args.first, args.first + args.seeds))]))
        held = " / ".join(f"{share:.0%}" for share in rows[:, 3 : 5 + coloured].mean(axis=0))
        counts = (f"{count:.0f}" for count in rows[:, 6:].sum(axis=0))
        errors = table.spread(rows[:, :3], SAMPLINGS[sampling][2])
        table.row(name, "OU" if coloured else "white", *errors, held, *counts)
    shares = np.nanmean(every, axis=(0, 1))[3:6]  # white noise has no θ
    print("In all, bands hold", *(table.against(s, 0.9 <= s <= 0.98, "{:.1%}") for s in shares))
    return table


def timed(function, *arguments):
    begun = time.perf_counter()
    return function(*arguments), time.perf_counter() - begun


def ito_drift(system, at):
    """Under white noise, if the two variables share no kicks or the intensity is constant."""
    moves = 1e-4 * np.eye(2)
    slopes = [(system.intensity(at + m) - system.intensity(at - m)) / 2e-4 for m in moves]
    return np.stack([d + slopes[k][:, k, k] / 4 for k, d in enumerate(system.drift(*at.T))], axis=1)


def beside(args):
    """StochasticForceInference fits a cubic, which holds each drift exactly. Its drift is Itô's."""
    table = Table("system", "noise", "drift", "its", "seconds", "one variable's", "its")
    for name, coloured in product(args.systems, (False, True)):
        system, rows = SYSTEMS[name], []
        for seed in range(args.first, args.first + args.seeds):
            at = (x := series(system, coloured, seed, args.samples))[::100]
            true, one = np.stack(system.drift(*at.T), 1), partial(jl.fit, progress=False)
            (ours, own), (theirs, its) = timed(fit, x), timed(peers.field_inference, x, DT)
            errors = (
                relative_rms(ours.drift(at), true),
                relative_rms(theirs(at), true if coloured else ito_drift(system, at)),
            )
            rows.append([*np.multiply(errors, 100), own, timed(one, x[:, 0], DT)[1], its])
        rows = np.array(rows)
        errors, (own, one, its) = np.median(rows[:, :2], axis=0), rows[:, 2:].min(axis=0)  # warm
        times = table.against(own, own <= 10 * one), f"{one:.1f}", f"{its:.1f}"
        table.row(name, "OU" if coloured else "white", *(f"{e:.1f}" for e in errors), *times)
    return table


def size(args):
    """Run it alone: the memory is the peak of the whole process."""
    system = SYSTEMS["Hopf"]
    x = np.concatenate([series(system, True, seed, 250_000) for seed in range(40)]).reshape(
        40, -1, 2
    )
    (found, seconds), at, table = (
        timed(fit, x),
        x[0, ::100],
        Table("samples", "GB", "seconds", "drift"),
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    error = 100 * relative_rms(found.drift(at), np.stack(system.drift(*at.T), 1))
    table.row(
        f"{found.samples:,}",
        table.against(peak, peak < 2, "{:.2f}"),
        f"{seconds:.0f}",
        f"{error:.2f}",
    )
    print(found)
    return table


TABLES = {name: partial(accuracy, sampling=name) for name in SAMPLINGS}
TABLES |= {"beside": beside, "size": size}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", choices=[[], *TABLES])
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=[*SYSTEMS][:3])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--samples", type=int, default=300_000)
    parser.add_argument("--first", type=int, default=400)
    args = parser.parse_args()
    sys.exit(any([TABLES[name](args).missed for name in args.tables or [*SAMPLINGS][:3]]))
