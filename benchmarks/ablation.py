"""Does a tuned number earn its place? python benchmarks/ablation.py FIRST LAST NAME=VALUE ...

The trials are run as they are, and then with each of these values in place of the one in
`jaxlangevin/_tuning.py`.
"""

import argparse
import ast
import io
import sys
from contextlib import ExitStack, redirect_stdout
from functools import partial
from unittest.mock import patch

import numpy as np
import trials
from common import Table

import jaxlangevin as jl
from jaxlangevin import _tuning

SHOWN = "median error", "median score", "covered", "useless", "median seconds"


def outcomes(seeds, change=""):
    name, _, value = change.partition("=")
    with ExitStack() as stack, redirect_stdout(io.StringIO()):
        for module in [m for key, m in sys.modules.items() if key.startswith("jaxlangevin.")]:
            if name and vars(module).get(name) is getattr(_tuning, name) and module is not _tuning:
                stack.enter_context(patch.object(module, name, ast.literal_eval(value)))
        return [trials.run(seed) for seed in seeds]


def has_moments(seed):
    return not {"uneven", "runs of five"} & set(trials.draw(seed).label.split("; "))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("changes", nargs="+", metavar="NAME=VALUE")
    parser.add_argument("--moments", action="store_true", help="stop before the samples: faster")
    args = parser.parse_args()
    seeds = range(args.first, args.last + 1)
    if args.moments:
        seeds = list(filter(has_moments, seeds))
        jl.fit = partial(jl.fit, kalman=False, shocks="normal")
    table, usual = Table("change", *SHOWN, "scores worse by half", "better by half"), None
    for change in ("", *args.changes):
        found = outcomes(seeds, change)
        usual, pooled = usual or found, trials.pooled(found)
        ratios = np.array([new.score / old.score for new, old in zip(found, usual, strict=True)])
        moved = (str(np.array(seeds)[which]) for which in (ratios > 1.5, ratios < 1 / 1.5))
        table.row(change or "none", *(f"{pooled[name]:.3f}" for name in SHOWN), *moved)


if __name__ == "__main__":
    main()
