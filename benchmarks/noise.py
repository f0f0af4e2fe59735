"""Errors of the default fit on noisy and on coarse samples: python benchmarks/noise.py"""

import argparse
import sys

import numpy as np
from common import PAPER, Table, errors, with_noise

import jaxlangevin as jl

CASES = [  # system, noise as a share of the series' sd, dt, target in percent
    ("bistable", 0.03, 0.1, 6),
    ("multiplicative", 0.03, 0.1, 6),
    ("intermittent", 0.03, 0.1, 12),
    ("bistable", 0.1, 0.1, 12),
    ("bistable", 0.0, 0.5, 6),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300_000)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    columns = (
        "θ %",
        "D1 %",
        "D2 %",
        "target",
        "right scheme",
        "noise sd %",
        "moments alone: θ / D1 / D2 %",
    )
    table = Table("system", "noise", "dt", *columns)
    for name, share, dt, limit in CASES:
        model, found, rough, noise, right = PAPER[name][0], [], [], [], 0
        for seed in range(args.seeds):
            x = model.simulate(args.samples, dt, seed, progress=False)
            measured = with_noise(x, share, seed)
            fit = jl.fit(measured, dt, progress=False)
            found.append(errors(fit, model, x))
            right += fit.scheme == "continuous"
            rough.append(
                errors(jl.fit(measured, dt, kalman=False, hidden="ou", progress=False), model, x)
            )
            noise.append(100 * abs(fit.noise_sd / (share * x.std()) - 1) if share else fit.noise_sd)
        noise_error = np.median(noise)
        table.row(
            name,
            f"{share:.0%}",
            f"{dt:g}",
            *table.within(found, [limit] * 3),
            table.against(right, right == args.seeds, f"{{}}/{args.seeds}"),
            table.against(noise_error, noise_error <= 3)
            if share
            else f"found in {np.count_nonzero(noise)}",
            " / ".join(f"{error:.0f}" for error in np.median(rough, axis=0)),
        )
    return int(table.missed)


if __name__ == "__main__":
    sys.exit(main())
