"""Time and peak memory of the default fit on long series from disk.

    python benchmarks/size.py [--format npy|parquet|hdf5|text] [--samples 1e7 1e8] [--heavy]

Each fit is a whole run of `jaxlangevin fit`, in its own process. A short fit fills a temporary
cache of compiled programs first, so that compilation does not flatter the ratio of the times.
Needs Linux or macOS, and in TMPDIR 8 bytes a sample (20 for text).
"""

import argparse
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DT, BLOCK = 0.1, 10**6
MOST_BYTES, MOST_SLOWDOWN = 1.5e9, 1.2  # the second, in time per sample


def blocks(samples):
    """One unbroken path of the bistable system, whose θ is 1; or heavy ones with gaps between."""
    import jaxlangevin as jl

    if "--heavy" in sys.argv:
        from independent import series

        for seed, first in enumerate(range(0, samples, BLOCK)):
            x = series("bistable", "two OU", seed, min(BLOCK, samples - first), 0, "t, 4 degrees")
            x[-8:] = float("nan")
            yield x
        return
    x0 = y0 = None
    for seed, first in enumerate(range(0, samples, BLOCK)):
        n = min(BLOCK, samples - first) + 1
        x, y = jl.examples.bistable.simulate(n, DT, seed, hidden=True, x0=x0, y0=y0, progress=False)
        x0, y0 = x[-1], y[-1]
        yield x[:-1]


def write_npy(path, samples):
    from numpy.lib.format import write_array_header_1_0

    with path.open("wb") as file:
        write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (samples,)})
        file.writelines(block.astype("<f8").tobytes() for block in blocks(samples))


def write_parquet(path, samples):
    import pyarrow.parquet

    with pyarrow.parquet.ParquetWriter(path, pyarrow.schema({"x": pyarrow.float64()})) as writer:
        for block in blocks(samples):
            writer.write_table(pyarrow.table({"x": block}))


def write_hdf5(path, samples):
    import h5py

    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("x", (samples,), "f8")
        for number, block in enumerate(blocks(samples)):
            dataset[number * BLOCK : number * BLOCK + len(block)] = block


def write_text(path, samples):
    with path.open("w") as file:
        file.write("x\n")
        file.writelines("%.8f\n" * len(block) % tuple(block.tolist()) for block in blocks(samples))


WRITERS = {"npy": write_npy, "parquet": write_parquet, "hdf5": write_hdf5, "text": write_text}


def measure(kind, samples, folder):
    """Seconds, peak resident bytes and the summary of one fit."""
    path = folder / "series"
    # A child's peak memory starts from its parent's size, so this process stays small.
    writer = multiprocessing.get_context("spawn").Process(
        target=WRITERS[kind], args=(path, samples)
    )
    writer.start()
    writer.join()
    if writer.exitcode:
        sys.exit("the series could not be written")
    cache = {"XDG_CACHE_HOME": str(folder)}
    command = [sys.executable, "-m", "jaxlangevin", "fit", path, "--dt", str(DT)]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | cache) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit("the fit failed")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), output.decode()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--format", choices=WRITERS, default="npy")
    parser.add_argument("--samples", type=float, nargs=2, default=(1e7, 1e8))
    parser.add_argument("--heavy", action="store_true", help="two OU parts, and heavy tails")
    args = parser.parse_args()
    few, many = sorted(map(int, args.samples))
    print("| Format | Samples | Time (s) | Peak memory (GB) | θ, 95% interval |")
    print("|---|---|---|---|---|")
    times, peaks = [], []
    with tempfile.TemporaryDirectory() as folder:
        measure(args.format, min(few, BLOCK), Path(folder))
        for samples in (few, many):
            seconds, peak, fit = measure(args.format, samples, Path(folder))
            times.append(seconds)
            peaks.append(peak)
            theta = re.search(r"^theta .*95%: (.*)\)", fit, re.M)[1]
            cells = f"{samples:,} | {seconds:.1f} | {peak / 1e9:.2f} | {theta}"
            print(f"| {args.format} | {cells} |", flush=True)
    ratio, allowed = times[1] / times[0], MOST_SLOWDOWN * many / few
    print(f"\n{many / few:g} times the samples took {ratio:.1f} times as long (limit {allowed:g})")
    print(f"peak memory {max(peaks) / 1e9:.2f} GB (limit {MOST_BYTES / 1e9:g})")
    return int(ratio > allowed or max(peaks) >= MOST_BYTES)


if __name__ == "__main__":
    sys.exit(main())
