"""How often 95% intervals and bands hold the truth: python benchmarks/intervals.py

A band's figure is the share of (seed, x) pairs, with x at 25 quantiles from 2% to 98%.
"""

import argparse
import sys

import numpy as np
from common import OTHERS, PAPER, Table, truth, with_noise

import jaxlangevin as jl


def holds(band, value):
    return np.mean((band[0] <= value) & (value <= band[1]))


def main():
    systems = PAPER | OTHERS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10**5)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--noise", type=float, default=0.0, help="as a share of the series' sd")
    parser.add_argument("--systems", nargs="+", choices=systems)
    args = parser.parse_args()
    table = Table("system", "θ %", "D1 %", "D2 %", "fits without a finding %")
    for name in args.systems or ["bistable", "multiplicative", "intermittent", "three wells"]:
        (model, dt), held = systems[name], []
        for seed in range(args.seeds):
            x = model.simulate(args.samples, dt, seed, progress=False)
            fit = jl.fit(with_noise(x, args.noise, seed), dt, progress=False)
            at = np.quantile(x, np.linspace(0.02, 0.98, 25))
            theta = holds(fit.theta_interval(), model.theta)
            drift = holds(fit.drift_band(at), truth(model.drift, at))
            diffusion = holds(fit.diffusion_band(at), truth(model.diffusion, at))
            held.append([theta, drift, diffusion, not fit.findings])
        *shares, quiet = 100 * np.mean(held, axis=0)
        cells = [table.against(share, 90 <= share <= 99) for share in shares]
        cells.append(
            table.against(quiet, quiet >= 90 or name != "bistable" or args.noise, "{:.0f}")
        )
        table.row(name, *cells)
    return int(table.missed)


if __name__ == "__main__":
    sys.exit(main())
