"""Errors of the default fit on clean series: python benchmarks/accuracy.py"""

import argparse
import sys

import numpy as np
from common import OTHERS, PAPER, Table, errors

import jaxlangevin as jl


def with_gaps(x, rng):
    return np.where(rng.random(len(x)) < 0.02, np.nan, x)


def as_tracks(x, rng):
    return list(rng.permutation(x[: len(x) // 100 * 100].reshape(-1, 100)))


FORMS = {
    "continuous": ("continuous", lambda x, rng: x),
    "euler": ("euler", lambda x, rng: x),
    "2% missing": ("continuous", with_gaps),
    "tracks of 100": ("continuous", as_tracks),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10**6)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--paper", action="store_true", help="only the paper's systems")
    args = parser.parse_args()
    systems = PAPER if args.paper else PAPER | OTHERS
    table = Table("system", "data", "θ %", "D1 %", "D2 %", "target", "right scheme")
    for name, (model, dt) in systems.items():
        limits = (15, 15, 15) if name == "ou" else (3, 6, 3) if name in PAPER else (5, 8, 5)
        for form in list(FORMS)[: 2 if name in PAPER else None]:
            (scheme, spoil), found, right = FORMS[form], [], 0
            for seed in range(args.seeds):
                x = model.simulate(args.samples, dt, seed, scheme=scheme, progress=False)
                fit = jl.fit(spoil(x, np.random.default_rng([seed, 7])), dt, progress=False)
                found.append(errors(fit, model, x))
                right += fit.scheme == scheme
            cells = table.within(found, limits)
            table.row(name, form, *cells, f"{right}/{args.seeds}")
    return int(table.missed)


if __name__ == "__main__":
    sys.exit(main())
