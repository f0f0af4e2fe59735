"""Times as ratios within one run, on whatever device JAX offers: python benchmarks/speed.py

Each time is the median of repeated warm calls, with the two sides taking turns.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import independent
import jax
import matplotlib
import numpy as np
import peers
from common import Table, central, errors, relative_rms, with_noise
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

import jaxlangevin as jl

MODEL, DT, LAMBDA = jl.examples.bistable, 0.1, 1e-6
fit, sweep = partial(jl.fit, progress=False), partial(jl.sweep, progress=False)
RECORDS = {  # files, and flags
    "grid": ("grid-frequency.csv", "--column frequency"),
    "Uz": ("sonic-1245.dat sonic-1300.dat", "--column Uz"),
    "h2o": ("sonic-1245.dat sonic-1300.dat", "--column h2o"),
    "buoy": ("buoy-wind.txt", "--column WSPD"),
    "ice core": ("ice-core.csv", "--column Ca --log"),
    "cells": ("cell-tracks.txt", "--tracks rows --dt 0.25"),
    "river": ("river.parquet", "--column USGS:01581752:00060:00000 --log"),
    "double well": ("double-well.mat", "--column x --tracks rows --dt 0.01"),
    "ring": ("ring-colloid.txt", "--tracks columns --period 2pi"),
}


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def race(*functions, repeats=21):
    rounds = [[seconds(function) for function in functions] for _ in range(repeats + 1)]
    return np.median(rounds[1:], axis=0)


def series(samples=10**6):
    return MODEL.simulate(samples, DT, progress=False)


def thetas(count):
    return np.geomspace(0.05, 50, count)


def default_fit():
    x = series()
    yield (
        "default fit",
        "kramersmoyal",
        *race(lambda: fit(x, DT), lambda: peers.kramers_moyal(x, DT)),
        10,
    )


def two_parts():
    clean, mixed = series(), independent.series("bistable", "two OU", 0, 10**6)
    times = race(lambda: fit(mixed, DT), lambda: fit(clean, DT), repeats=3)
    yield "default fit, two OU parts", "one OU part", *times, 10


def black_box():
    for name in ("grid", "h2o") if FOLDER else ():
        files, flags = RECORDS[name]
        x = jl.read([FOLDER / file for file in files.split()], flags.split()[1])
        try:
            times = race(partial(fit, x), partial(peers.ar_garch, x.values), repeats=1)
        except RuntimeError as error:
            NOTES.append(f"No row for {name}: {error}")
            continue
        yield f"default fit, {name}", "arch, AR(10)-GARCH(1,1)-t", *times, 2


def moments():
    x = series()
    times = race(lambda: jl.compute_moments(x, DT), lambda: np.histogram(x, 20))
    yield "compute_moments", "numpy.histogram", *times, 10


def scipy_loop(moments, starts, whiten):
    """The seconds a start, and each start's cost, of L-BFGS-B on the public cost."""
    with jax.enable_x64(True):
        flats = [ravel_pytree(jl.costs.initial_parameters(moments, theta)) for theta in starts]
        unravel, moments = flats[0][1], jax.device_put(moments)

        def cost(flat, moments):
            parameters = unravel(flat)
            penalty = LAMBDA * jl.costs.roughness(parameters, moments)
            return jl.costs.likelihood(parameters, moments) + penalty

        both, hessian = jax.jit(jax.value_and_grad(cost)), jax.jit(jax.hessian(cost))

        def solve(start):
            basis = np.eye(len(start))
            if whiten:
                values, vectors = np.linalg.eigh(hessian(start, moments))
                basis = vectors / np.sqrt(np.abs(values) + 1e-3)

            def function(point):
                value, gradient = jax.device_get(both(start + basis @ point, moments))
                return (value, gradient @ basis) if np.isfinite(value) else (1e3, 0 * gradient)

            options = {"ftol": 1e-14, "gtol": 1e-6}
            return minimize(function, 0 * start, jac=True, method="L-BFGS-B", options=options).fun

        solve(np.asarray(flats[0][0]))
        begun = time.perf_counter()
        costs = [solve(np.asarray(flat)) for flat, _ in flats]
        return (time.perf_counter() - begun) / len(starts), np.array(costs)


def sweeps():
    moments = jl.compute_moments(series(), DT)
    counts = np.array([64, 256, 1024])
    few, some, many = (
        race(*(partial(sweep, moments, thetas(n), [LAMBDA]) for n in counts), repeats=5) / counts
    )
    ends = sweep(moments, thetas(256), [LAMBDA]).cost
    for whiten, limit in ((False, 0.01), (True, None)):
        each, costs = scipy_loop(moments, thetas(256)[8::16], whiten)
        ours, theirs = (np.mean((c - ends.min()) * moments.count < 0.01) for c in (ends, costs))
        peer = f"SciPy, {'whitened' if whiten else 'unwhitened'} ({theirs:.0%} reach the minimum)"
        yield f"sweep of 256, a start ({ours:.0%} reach the minimum)", peer, some, each, limit
    yield "a start among 1,024", "among 64", many, few, 1.5


def own_cost():
    moments = jl.compute_moments(series(), DT)

    def cost(parameters, moments):
        return jl.costs.likelihood(parameters, moments) + 1e-6 * parameters.log_theta**2

    both = (partial(sweep, moments, thetas(256), [LAMBDA], cost=c) for c in (cost, None))
    yield "sweep of 256, a user's cost", "the built-in cost", *race(*both, repeats=3), 2


def length():
    long = jl.compute_moments(series(10**7), DT, progress=False)
    short = jl.compute_moments(series(10**5), DT, bins=long.knots)
    yield (
        "fit to the moments of 1e7 samples",
        "of 1e5",
        *race(lambda: fit(long), lambda: fit(short)),
        1.2,
    )


def process(cache, *arguments):
    """A new process, whose compiled programs are kept in the folder `cache`."""
    env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION_CACHE")}
    env |= {"XDG_CACHE_HOME": cache, "MPLCONFIGDIR": matplotlib.get_cachedir()}
    subprocess.run(
        [sys.executable, *arguments], cwd=cache, env=env, check=True, capture_output=True
    )


def first_run(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        process(cache, *arguments)


IMPORTING = partial(first_run, "-c", "import jax, optax")


def demo():
    times = race(partial(first_run, "-m", "jaxlangevin", "demo"), IMPORTING, repeats=3)
    yield "demo, first run, whole process", "importing jax and optax", *times, 8


def records():
    for name, (files, flags) in RECORDS.items() if FOLDER else ():
        words = "-m", "jaxlangevin", "fit", *(FOLDER / f for f in files.split()), *flags.split()
        with tempfile.TemporaryDirectory() as cache:
            first, again = (seconds(partial(process, cache, *words)) for _ in range(2))
        (importing,) = race(IMPORTING, repeats=2)
        limits = (30, 30) if name == "river" else (20, 5)
        yield f"`jaxlangevin fit`, {name}, first run", "importing", first, importing, limits[0]
        yield f"`jaxlangevin fit`, {name}, again", "importing", again, importing, limits[1]


def simulate():
    loop = peers.numba_simulator()
    ours = partial(MODEL.simulate, 10**6, DT, scheme="euler", progress=False)
    yield (
        "simulate, 1e6 Euler steps",
        "numba",
        *race(ours, lambda: loop(10**6, DT, np.random.default_rng(0))),
        3,
    )


def noisy():
    x = series(10**5)
    measured, forces = with_noise(x, 0.01, 0), []
    (ours,) = race(lambda: fit(measured, DT), repeats=3)
    theirs = [seconds(lambda: forces.append(peers.force_inference(measured, DT))) for _ in range(2)]
    yield "default fit, 1e5 samples, 1% noise", "StochasticForceInference", ours, theirs[-1], 1 / 30

    at, result = central(x), fit(measured, DT)
    true, (theta, drift) = MODEL.drift(at), peers.drift_of_force(forces[-1], at)
    NOTES.append("Errors on the noisy series, in percent: θ, D1, and D1/θ (the force at rest)")
    mine = *errors(result, MODEL, x)[:2], 100 * relative_rms(result.drift(at) / result.theta, true)
    other = abs(theta - 1), relative_rms(drift, true), relative_rms(drift / theta, true)
    markov = relative_rms(peers.kramers_moyal(measured, DT)[0](at), true)
    NOTES.append("  jaxlangevin: {:.1f}, {:.1f}, {:.1f}".format(*mine))
    NOTES.append(
        "  StochasticForceInference: {:.1f}, {:.1f}, {:.1f}".format(*100 * np.array(other))
    )
    NOTES.append(f"  kramersmoyal: none, {100 * markov:.0f}, none")


def memory():
    script = (
        "import numpy as np, jaxlangevin as jl; x = jl.examples.bistable.simulate(10**6, 0.1);"
        "s = jl.sweep(jl.compute_moments(x, 0.1), np.geomspace(0.05, 50, 10_000));"
        "assert (s.status == 'converged').all()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (
        1e6 if sys.platform == "linux" else 1e9
    )
    NOTES.append(f"Peak memory of a process that sweeps 10,000 starts: {peak:.2f} GB (limit 2)")
    return []


NOTES, FOLDER = [], None
ROWS = (memory, default_fit, two_parts, moments, sweeps, own_cost, length, demo, simulate, noisy)
ROWS = {f.__name__: f for f in (*ROWS, black_box, records)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--folder", type=Path, help="of the measured records, for their rows")
    args = parser.parse_args()
    global FOLDER
    rows, FOLDER = args.only, args.folder and args.folder.resolve()
    print(f"jax {jax.__version__} on {jax.devices()}, {os.cpu_count()} cores\n")
    table = Table("what", "time", "beside", "its time", "ratio", "limit")
    for name in rows:
        for what, peer, ours, theirs, limit in ROWS[name]():
            ratio = table.against(ours / theirs, limit is None or ours / theirs <= limit, "{:.2g}")
            times = [f"{t:.3g} s" if t >= 1 else f"{1000 * t:.3g} ms" for t in (ours, theirs)]
            table.row(what, times[0], peer, times[1], ratio, f"{limit:.2g}" if limit else "")
    print("", *NOTES, sep="\n")
    return int(table.missed)


if __name__ == "__main__":
    sys.exit(main())
