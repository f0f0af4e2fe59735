"""Two variables, on random records: `python benchmarks/joint_trials.py FIRST LAST`.

Each seed draws a drift, two noises with their sizes and mixing, a sensor and a length. An error is
the drift's, over the samples. The counts are defined as in `trials.py`.
"""

import argparse

import numpy as np
from common import relative_rms
from joint import noisy
from plane_series import DT, System, series

import jaxlangevin as jl


def drawn_system(rng):
    """A third are linear. A fifth of the noises are white, and half of the pushes are mixed."""
    is_bent = rng.random() > 1 / 3
    while True:
        matrix = rng.normal(-np.eye(2) * (0.3 if is_bent else 1.2), [[0.7, 1.2], [1.2, 0.7]])
        if is_bent or np.linalg.eigvals(matrix).real.max() < -0.4:
            break
    walls = is_bent * rng.uniform(0.3, 1.2, 2)
    bends = is_bent * rng.random(3) * (rng.random(3) < 0.5)
    growth = is_bent * rng.uniform(0, 0.3, 3) * (rng.random() < 0.5)
    thetas = np.exp(rng.uniform(*np.log([0.08, 1.2]), 2)) * (rng.random(2) < 0.8)
    a, b = rng.uniform(-0.7, 0.7, 2) * (rng.random(2) < 0.5)
    mixing = rng.uniform(0.5, 1, (2, 1)) * [[np.cos(a), np.sin(a)], [np.sin(b), np.cos(b)]]

    def drift(x, y):
        of_x = bends[0] * np.sin(2 * y) - walls[0] * x**3 - bends[1] * x * y**2
        of_y = -walls[1] * y**3 - bends[2] * x**2 * y
        return (
            of_x + matrix[0, 0] * x + matrix[0, 1] * y,
            of_y + matrix[1, 0] * x + matrix[1, 1] * y,
        )

    def sizes(x, y):
        return (1 + growth[0] * x**2 + growth[1] * y**2) ** 0.5, np.exp(growth[2] * np.tanh(x))

    return System(drift, sizes, (*thetas,), (*map(tuple, mixing),))


def trial(seed):
    """The error; the share that the band holds; whether it is trusted; and without a proviso."""
    system = drawn_system(rng := np.random.default_rng(seed))
    samples, share = rng.choice([20_000, 60_000, 200_000]), rng.choice([0, 0, 0.02, 0.05])
    at = (x := series(system, True, seed, samples))[:: samples // 500]
    x = noisy(x, rng, share)
    found, true = jl.fit_joint(x, DT, progress=False), np.stack(system.drift(*at.T), 1)
    (low, high), codes = found.drift_band(at), [finding.code for finding in found.findings]
    error, held = relative_rms(found.drift(at), true), np.mean((low <= true) & (true <= high))
    trusted = found.verdict.trusted
    print(seed, f"{error:.1%} off, {held:.0%} covered", "trusted" * trusted, *codes, flush=True)
    return error, held, trusted, trusted and "assumed-noise" not in codes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    args = parser.parse_args()
    error, held, trusted, plainly = np.transpose([*map(trial, range(args.first, args.last + 1))])
    print(
        f"Median error {np.median(error):.1%}, covered {held.mean():.1%};",
        f"{trusted.sum():.0f} of {len(error)} trusted, at most {(error * trusted).max():.0%} off;",
        f"{((error > 0.15) * (held < 0.6) * plainly).sum():.0f} silently wrong",
    )
