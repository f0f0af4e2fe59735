"""States, densities, passage times, formulas and recovery rates, against independent answers.

python benchmarks/implied.py [TABLE ...] [--seeds N] [--folder FOLDER]
"""

import argparse
import sys
import time
from functools import cache
from pathlib import Path

import numba
import numpy as np
from common import Table
from independent import DT, NOISES, SUBSTEPS, SYSTEMS, WARM_UP, Part, compiled, heun, series, summed
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq
from scipy.stats import linregress

import jaxlangevin as jl

H = DT / SUBSTEPS
WAYS = {"bistable": (-1.0, 1.0), "stiffening": (-0.4, 0.8), "three wells": (0.0, 1.7)}
EDGES = np.linspace(-6, 6, 601)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2


@numba.njit
def waiting(path, a, b):
    """The steps for which a was the last of the two, and the passages from there to b."""
    steps, passages, waits = 0, 0, False
    for x in path:
        steps += waits
        if x <= a:
            waits = True
        elif x >= b and waits:
            waits, passages = False, passages + 1
    return steps, passages


def closed_forms(system):
    (drift, diffusion), (a, b), x = SYSTEMS[system], WAYS[system], np.linspace(-6, 6, 60_001)
    d2 = NOISES["white"][0].size * diffusion(x)
    scale = cumulative_trapezoid(-2 * drift(x) / d2, x, initial=0)
    density = np.exp(scale.min() - scale) / np.sqrt(d2)
    below, way = cumulative_trapezoid(density, x, initial=0), (x >= a) & (x <= b)
    mean = np.trapezoid(2 * below[way] / (density * d2)[way], x[way])
    return np.interp(MIDDLES, x, density) / below[-1], mean


@cache
def truth(system, noise):
    """The density and the mean passage time, from 4e7 samples' worth of steps of 0.01."""
    if noise == "white":
        return closed_forms(system)
    (a, b), counts, steps = WAYS[system], 0, np.zeros(2)
    white = sum(part.size for part in NOISES[noise] if not part.theta)
    # What steps of this length miss of a white part.
    ahead, behind = (0.5826 * np.sqrt(white * H * SYSTEMS[system][1](x)) for x in (a, b))
    for seed in range(40):
        y = summed(NOISES[noise], np.random.default_rng([seed, 14]), 10**7, H)
        path = heun(*compiled(system), y, H)[WARM_UP * SUBSTEPS :]
        counts += np.histogram(path[::SUBSTEPS], 600, (-6, 6))[0]
        steps += waiting(path, a + ahead, b - behind)
    return counts / counts.sum() / 0.02, H * steps[0] / steps[1]


def fitted(system, noise, seed, samples):
    x = series(system, noise, seed, samples)
    return x, jl.fit(x, DT, hidden="white" if noise == "white" else "auto")


def accuracy(args):
    table = Table("noise", "system", "misplaced %", "passage %", "the record's own", "seconds")
    for noise in ("white", "one OU", "two OU", "white and OU"):
        for system in SYSTEMS:
            (density, mean), rows = truth(system, noise), []
            for seed in range(args.seeds or 3):
                x, fit = fitted(system, noise, seed, 10**6)
                start = time.perf_counter()
                found, passage = fit.density(MIDDLES), fit.passage_time(*WAYS[system])
                own = np.histogram(x, EDGES, density=True)[0]
                rows.append(
                    [
                        np.abs(found - density).sum(),  # half the sum over bins of 0.02, in percent
                        100 * abs(passage.mean / mean - 1),
                        np.abs(own - density).sum(),
                        time.perf_counter() - start,
                    ]
                )
            table.row(noise, system, *table.spread(rows, (2, 10, np.inf, np.inf)))
    return table


def true_state(system):
    drift = SYSTEMS[system][0]
    x = brentq(drift, 0.5, 1.5) if system == "bistable" else 0.0
    return x, (drift(x - 1e-5) - drift(x + 1e-5)) / 2e-5


def coverage(args):
    table = Table("noise", "system", "density %", "passage %", "place %", "rate %")
    for noise, system in (
        ("one OU", "bistable"),
        ("one OU", "three wells"),
        ("white", "stiffening"),
    ):
        if args.system not in (None, system):
            continue
        (density, mean), (place, rate), rows = truth(system, noise), true_state(system), []
        at = np.searchsorted(np.cumsum(density) * 0.02, np.linspace(0.02, 0.98, 25))
        if noise == "white":  # Itô's drift has its zero elsewhere
            drift, diffusion = SYSTEMS[system]

            def ito(x, drift=drift, diffusion=diffusion):
                slope = (diffusion(x + 1e-5) - diffusion(x - 1e-5)) / 2e-5
                return drift(x) + NOISES["white"][0].size * slope / 4

            place = brentq(ito, place - 0.5, place + 0.5)
            rate = (ito(place - 1e-3) - ito(place + 1e-3)) / 2e-3
        for seed in range(args.seeds or 60):
            fit = fitted(system, noise, seed, args.samples)[1]
            state = min(fit.stable_states, key=lambda state: abs(state.x - place))
            pairs = (
                (fit.density_band(MIDDLES[at]), density[at]),
                (fit.passage_time(*WAYS[system]).interval, mean),
                (state.x_interval, place),
                (state.rate_interval, rate),
            )
            rows.append([np.mean((low <= true) & (true <= high)) for (low, high), true in pairs])
        shares = 100 * np.mean(rows, axis=0)
        table.row(noise, system, *(table.against(s, 90 <= s <= 98) for s in shares))
    return table


FORMULAS = {  # D1, D2, θ, dt, and the true powers of each; None if there are none
    "ou": (lambda x: -x, lambda x: 1.0 + 0 * x, 1.0, 0.1, {1}, {0}),
    "nonlinear": (lambda x: -x - x**3, lambda x: 0.2 * (x + 2) ** 2, 0.1, 0.01, {1, 3}, {0, 1, 2}),
    "bistable": (*SYSTEMS["bistable"], 1.0, 0.1, {1, 3}, {0, 2}),
    "kink, slopes 1 and 3": (
        lambda x: -2 * x - np.abs(x),
        lambda x: 1 + 0 * x,
        0.2,
        0.05,
        None,
        {0},
    ),
    "kink, two wells": (
        lambda x: 2 * np.minimum(np.maximum(x, -0.5), 0.5) - x,
        lambda x: 1.5 + 0 * x,
        0.5,
        0.1,
        None,
        {0},
    ),
    "dry friction": (
        lambda x: -np.minimum(np.maximum(3 * x, -1), 1),
        lambda x: 2 + 0 * x,
        0.5,
        0.1,
        None,
        {0},
    ),
}


def formula_fits(name, seeds):
    *curves, theta, dt, _, _ = FORMULAS[name]
    curves = [*map(numba.njit, curves)]
    for seed in range(seeds):
        rng, h = np.random.default_rng([seed, *name.encode()]), dt / SUBSTEPS
        y = summed([Part(theta, 1.0)], rng, (10**6 + WARM_UP) * SUBSTEPS, h)
        yield jl.fit(heun(*curves, y, h)[WARM_UP * SUBSTEPS :: SUBSTEPS], dt)


def formulas(args):
    table, seeds = Table("system", "D1 right", "D2 right"), args.seeds or 10
    for name, (*_, drift, diffusion) in FORMULAS.items():
        found = [[e and set(e.terms) for e in fit.formula()] for fit in formula_fits(name, seeds)]
        right = np.sum([[d1 == drift, d2 == diffusion] for d1, d2 in found], axis=0)
        table.row(name, *(table.against(n, n >= 0.9 * seeds, f"{{}}/{seeds}") for n in right))
    return table


@numba.njit
def changing(rates, thetas, cubic, kicks, h):
    out, x, y = np.empty(len(kicks)), 0.0, 0.0
    for i in range(len(kicks)):
        pole = np.exp(-h / thetas[i])
        y, before = pole * y + np.sqrt((1 - pole**2) / 2) * kicks[i], y
        slope = -rates[i] * x - cubic * x**3 + before
        ahead = x + h * slope
        x += h * (slope - rates[i] * ahead - cubic * ahead**3 + y) / 2
        out[i] = x
    return out


def windows(args):
    table = Table("change", "drift", "trend in the rate %", "rate off %", "held %", "lag-1 ACF")
    n = 10**6 * SUBSTEPS
    cases = {
        "θ from 0.2 to 0.8": (np.full(n, 0.5), np.linspace(0.2, 0.8, n)),
        "θ from 0.5 to 2": (np.full(n, 1.0), np.linspace(0.5, 2, n)),
        "rate from 1 to 0.5": (np.linspace(1, 0.5, n), np.full(n, 0.3)),
    }
    for name, (rates, thetas) in cases.items():
        for cubic in (0.0, 1.0):
            rows = []
            for seed in range(args.seeds or 10):
                kicks = np.random.default_rng([seed, *name.encode()]).standard_normal(n)
                x = changing(rates, thetas, cubic, kicks, H)[::SUBSTEPS]
                found = jl.fit_windows(x, DT, window=100_000, step=100_000)
                true = np.interp(found.times, H * np.arange(n), rates)
                trend = linregress(np.linspace(0, 1, len(true)), np.log(found.rate / true)).slope
                held = np.mean((found.rate_low <= true) & (true <= found.rate_high))
                ends = [np.corrcoef(part[1:], part[:-1])[0, 1] for part in np.split(x, 10)[::9]]
                off = np.median(np.abs(found.rate / true - 1))
                rows.append([100 * abs(trend), 100 * off, 100 * held, *ends])
            held, *ends = np.mean(rows, axis=0)[2:]
            cells = table.spread(np.array(rows)[:, :2], (15, 15))
            acf = "{:.3f} to {:.3f}".format(*ends)
            table.row(name, "cubic" if cubic else "linear", *cells, f"{held:.0f}", acf)
    return table


def measured(args):
    table = Table("from", "to", "barrier", "passage, s", "counted")
    fit = jl.fit(jl.read(args.folder / "double-well.mat", "x", tracks="rows", dt=0.01))
    wells = [state.x for state in fit.stable_states]
    for a, b in (wells, wells[::-1], (-1.6, 1.6), (1.6, -1.6)):
        height, passage = fit.barrier(a, b).height, fit.passage_time(a, b)
        table.row(
            f"{a:.2f}",
            f"{b:.2f}",
            table.against(height, abs(height - 1.61) < 0.25, "{:.2f}"),
            table.against(passage.mean, abs(passage.mean / 8.2 - 1) < 0.25),
            "{} of {:.1f} s".format(*passage.counted),
        )
    return table


TABLES = {f.__name__: f for f in (accuracy, coverage, formulas, windows, measured)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--samples", type=int, default=10**6, help="of each series for coverage")
    parser.add_argument("--system", choices=SYSTEMS, help="the only one for coverage")
    parser.add_argument("--folder", type=Path, help="of the measured records")
    args = parser.parse_args()
    names = args.tables or [name for name in TABLES if name != "measured" or args.folder]
    sys.exit(any([TABLES[name](args).missed for name in names]))
