"""The five systems as the paper simulates them: the tables of docs/paper.md.

Usage: python benchmarks/paper.py [--seeds 10] [--first 1]
"""

import argparse
import sys

import numpy as np

import jaxlangevin as jl

SAMPLES = 1_000_000
PAPER = {  # L, Λ and the final θ
    "ou": (1.93, 1.00, 0.97),
    "multiplicative": (5.44, 1.58, 4.92),
    "nonlinear": (1.05, 0.31, 0.10),
    "intermittent": (3.04, 1.51, 1.69),
    "bistable": (6.81, 1.90, 0.91),
}


def curve_errors(fit, truth, x):
    """RMS over the central 98% of the data, relative to the true function's RMS."""
    low, high = np.quantile(x, [0.01, 0.99])
    x = x[(x >= low) & (x <= high)][::50]
    pairs = ((fit.drift(x), truth.drift(x)), (fit.diffusion(x), truth.diffusion(x)))
    return [np.sqrt(np.mean((ours - true) ** 2) / np.mean(true**2)) for ours, true in pairs]


def run(name, seed):
    truth, dt = jl.examples.SYSTEMS[name], jl.examples.STEPS[name]
    x = truth.simulate(SAMPLES, dt, seed, scheme="euler")
    bounds = (-0.8, 0.8) if name == "intermittent" else None
    linear, direct = jl.linear_estimate(x, dt), jl.fit(x, dt, method="direct", bounds=bounds)
    errors = [abs(direct.theta / truth.theta - 1), *curve_errors(direct, truth, x)]
    row = [linear.correlation_length, linear.taylor_length, direct.theta, jl.fit(x, dt).theta]
    how = [direct.details[key] for key in ("route", "decided_by")]
    codes = [finding.code for finding in direct.findings[1:]]
    print(name, seed, np.round(row + errors, 3), *how, *codes, file=sys.stderr, flush=True)
    return row + errors


def spread(values):
    return f"{np.median(values):.3g} ({values.min():.3g}–{values.max():.3g})"


def table(heads, rows):
    lines = [heads, ["---"] * len(heads), *rows]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=1)
    args = parser.parse_args()
    lengths, thetas = [], []
    for name, (length, taylor, theta) in PAPER.items():
        runs = np.array([run(name, args.first + k) for k in range(args.seeds)]).T
        lengths.append([name, f"{length:.2f}", spread(runs[0]), f"{taylor:.2f}", spread(runs[1])])
        errors = [f"{np.median(e):.0%} ({e.max():.0%})" for e in runs[4:]]
        true = f"{jl.examples.SYSTEMS[name].theta:.3g}"
        thetas.append([name, true, f"{theta:.2f}", spread(runs[2]), spread(runs[3]), *errors])
    table(["system", "L, paper", "L, here", "Λ, paper", "Λ, here"], lengths)
    heads = ["system", "true θ", "paper's θ", "direct θ", "default θ"]
    table([*heads, "direct θ error", "direct D1 error", "direct D2 error"], thetas)


if __name__ == "__main__":
    main()
