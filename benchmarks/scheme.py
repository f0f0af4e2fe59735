"""How often the default fit takes the wrong scheme: python benchmarks/scheme.py [FOLDER]

The series come from a simulator of their own, which shares no code with the package. FOLDER holds
measured records, none of which is Euler data; docs/accuracy.md says where they come from.
"""

import argparse
import sys
from pathlib import Path

import numba
import numpy as np
import scipy.io
from common import Table, errors, with_noise

import jaxlangevin as jl

SYSTEMS = {  # D1, D2, θ, dt and a first value
    "bistable": (lambda x: x - x**3, lambda x: 0.9 + 0.2 * x**2, 1.0, 0.1, 0.0),
    "multiplicative": (lambda x: -2 * x, lambda x: np.exp(-0.5 * (x - 1) ** 2), 5.0, 0.1, 0.0),
    "three wells": (lambda x: -0.5 * x - np.sin(3 * x), lambda x: 3 + np.cos(x), 0.5, 0.05, 0.0),
    "positive and skewed": (lambda x: x * (1 - x), lambda x: 0.4 * x**2, 0.3, 0.05, 1.0),
}
SUBSTEPS, WARM_UP = 40, 2000


@numba.njit
def path(drift, diffusion, theta, dt, x, samples, euler, rng):
    """Euler steps; or Heun's rule in short substeps, with Y moved exactly."""
    out, y, h = np.empty(WARM_UP + samples), 0.0, dt / SUBSTEPS
    decay = np.exp(-h / theta)
    for i in range(len(out)):
        out[i] = x
        if euler:
            x += (drift(x) + np.sqrt(diffusion(x)) * y) * dt
            y += -y * dt / theta + np.sqrt(dt / theta) * rng.standard_normal()
            continue
        for _ in range(SUBSTEPS):
            slope = drift(x) + np.sqrt(diffusion(x)) * y
            y = decay * y + np.sqrt((1 - decay**2) / 2) * rng.standard_normal()
            ahead = x + h * slope
            x += h * (slope + drift(ahead) + np.sqrt(diffusion(ahead)) * y) / 2
    return out[WARM_UP:]


def rounded(x, share, seed):
    step = share * x.std()
    return step * np.round(x / step)


KINDS = {  # the true scheme, what the sensor does, and its size in each run as a share of the sd
    "noisy": ("continuous", with_noise, [0.003, 0.01, 0.01, 0.03, 0.03, 0.05, 0.1, 0.1, 0.1, 0.1]),
    "rounded": ("continuous", rounded, [0.02, 0.05, 0.1, 0.1, 0.2]),
    "Euler steps": ("euler", with_noise, [0.0, 0.0, 0.0, 0.01]),
}


def records(folder):
    yield "grid frequency", jl.read(folder / "grid-frequency.csv", "frequency")
    for name in ("sonic-1245", "sonic-1300"):
        for column in ("Uz", "h2o"):
            yield f"{name}, {column}", jl.read(folder / f"{name}.dat", column)
    yield "buoy wind", jl.read(folder / "buoy-wind.txt", "WSPD")
    yield "ice core", jl.read(folder / "ice-core.csv", "Ca", log=True)
    yield "cell tracks", jl.read(folder / "cell-tracks.txt", tracks="rows", dt=0.25)
    yield "river", jl.read(folder / "river.parquet", "USGS:01581752:00060:00000", log=True)
    yield "double well", jl.Series(list(scipy.io.loadmat(folder / "double-well.mat")["x"]), 0.01)
    yield "ring", jl.Series(list(np.loadtxt(folder / "ring-colloid.txt")[:, :-1].T), 1 / 150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--samples", type=int, default=300_000)
    args = parser.parse_args()
    table = Table("system", "data", "series", "wrong scheme", "θ %", "D1 %", "D2 %")
    for number, (name, (drift, diffusion, theta, dt, first)) in enumerate(SYSTEMS.items()):
        model, compiled = jl.Model(drift, diffusion, theta), [*map(numba.njit, (drift, diffusion))]
        for place, (kind, (scheme, sensor, shares)) in enumerate(KINDS.items()):
            found, wrong = [], 0
            for seed, share in enumerate(shares):
                rng = np.random.default_rng([number, place, seed])
                x = path(*compiled, theta, dt, first, args.samples, scheme == "euler", rng)
                fit = jl.fit(sensor(x, share, seed), dt, progress=False)
                found.append(errors(fit, model, x))
                wrong += fit.scheme != scheme
            cells = [table.against(wrong, not wrong, "{}"), *table.spread(found)]
            table.row(name, kind, str(len(shares)), *cells)
    for name, series in records(args.folder) if args.folder else ():
        wrong = int(jl.fit(series, progress=False).scheme != "continuous")
        table.row(name, "measured", "1", table.against(wrong, not wrong, "{}"), "", "", "")
    return int(table.missed)


if __name__ == "__main__":
    sys.exit(main())
