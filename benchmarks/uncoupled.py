"""False couplings, on random pairs that have none: `python benchmarks/uncoupled.py FIRST LAST`.

Each variable has a drift of its own, and a white or an OU noise. A third of the pairs share kicks,
and half share a hidden driver. Each pair gives two tests at 1%.
"""

import argparse

import numpy as np
from common import relative_rms
from plane_series import DT, System, series

import jaxlangevin as jl


def drawn_system(rng):
    walls = rng.uniform(0.3, 1.2, 2) * (rng.random(2) < 0.4)
    rates = np.exp(rng.uniform(*np.log([0.5, 3]), 2)) * np.where(walls, rng.choice([-0.4, 0.5]), 1)
    thetas = np.exp(rng.uniform(*np.log([0.08, 0.8]), 2)) * (rng.random(2) < 0.4)
    shared = rng.uniform(-0.8, 0.8) * (rng.random() < 1 / 3)
    driver = (
        np.exp(rng.uniform(*np.log([0.3, 5]))),
        *rng.uniform(0.7, 3, 2) * rng.choice([-1, 1], 2),
    )
    return System(
        lambda x, y: (-rates[0] * x - walls[0] * x**3, -rates[1] * y - walls[1] * y**3),
        lambda x, y: (0.7 + 0 * x, 0.7 + 0 * y),
        (*thetas,),
        ((1.0, 0.0), (shared, (1 - shared**2) ** 0.5)),
        driver if rng.random() < 0.5 else (),
    )


def trial(seed):
    """Whether either test alarms; the drift's error; and the share that its band holds."""
    system = drawn_system(np.random.default_rng(seed))
    at = (x := series(system, True, seed, 30_000))[::60]
    found, true = jl.fit_joint(x, DT, progress=False), np.stack(system.drift(*at.T), 1)
    low, high = found.drift_band(at)
    error, held = relative_rms(found.drift(at), true), np.mean((low <= true) & (true <= high))
    least = min(coupling.p_value for coupling in found.coupling.values())
    drivers = f"driver {bool(system.driver)}, found {bool(found.driver)}"
    print(seed, f"{drivers}: p = {least:.2g}, {error:.1%} off, {held:.0%} covered", flush=True)
    return least < 0.01, error, held


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    args = parser.parse_args()
    alarms, error, held = np.transpose([*map(trial, range(args.first, args.last + 1))])
    print(
        f"{alarms.sum():.0f} of {len(alarms)} pairs have a false coupling;",
        f"median error {np.median(error):.1%}, worst {error.max():.0%}, covered {held.mean():.1%}",
    )
