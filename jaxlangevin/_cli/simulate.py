"""`jaxlangevin simulate`."""

import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .._base.errors import InputError
from .._base.files import replacing, require_apart, require_writable
from .parser import EXAMPLES
from .terminal import tell

if TYPE_CHECKING:
    import numpy as np

    from .._model.equation import Model
    from .._results.fit import Fit
    from .._results.joint_fit import JointFit

MOST_VALUES = 10**9
SAMPLES = 100_000
ROWS_AT_ONCE = 2**16


def run(args: Namespace) -> None:
    _check(args)
    import numpy as np

    from .._api.loading import load
    from .._results.joint_fit import JointFit

    saved = None if args.model in EXAMPLES else load(args.model)
    columns, dt = _of_two(args, saved) if isinstance(saved, JointFit) else _of_one(args, saved)
    if args.out is None:
        sys.stdout.writelines(_csv(columns, dt, args.progress and not sys.stdout.isatty()))
        return
    with replacing(args.out) as file:
        if args.out.suffix.lower() == ".npy":
            np.save(file, _records(columns, dt) if len(columns) > 1 else columns["x"])
        else:
            file.writelines(text.encode() for text in _csv(columns, dt, args.progress))
    flags = _reading_flags(args, dt, len(columns))
    tell(f"wrote {args.out}; to fit it: jaxlangevin fit {args.out}{flags}")


def _of_one(args: Namespace, saved: Any) -> tuple[dict[str, "np.ndarray"], float]:
    model, dt, fit = _model_and_step(args, saved)
    forcing = _forcings(args, model, dt)
    args.n = args.n or min((len(s) for s in forcing.values()), default=SAMPLES)
    shared = {"paths": args.paths, "forcing": forcing, "progress": args.progress}
    if not args.sensor:
        result = model.simulate(
            args.n, dt, args.seed, scheme=args.scheme, hidden=args.hidden, **shared
        )
    elif fit is None or args.scheme or not math.isclose(dt, fit.dt, rel_tol=1e-6):
        raise InputError("--sensor needs a saved fit, at its own step and in its own scheme")
    else:
        result = fit.simulate(args.n, args.seed, **shared)
    return dict(zip("xy", result if args.hidden else [result], strict=False)), dt


def _of_two(args: Namespace, joint: "JointFit") -> tuple[dict[str, "np.ndarray"], float]:
    """Always as the sensor would record them."""
    for name in (name for name in ("dt", "scheme", "forcing", "hidden") if getattr(args, name)):
        raise InputError(f"a fit of two variables does not support --{name}")
    x = joint.simulate(args.n or SAMPLES, args.seed, paths=args.paths, progress=args.progress)
    return {"x": x[..., 0], "y": x[..., 1]}, joint.dt


def _check(args: Namespace) -> None:
    if args.model not in EXAMPLES and not os.path.isfile(args.model):
        raise InputError(
            f'"{args.model}" is neither a saved fit nor an example ({", ".join(EXAMPLES)})'
        )
    if (args.n or SAMPLES) * (args.paths or 1) > MOST_VALUES:
        raise InputError(f"-n times --paths may be at most {MOST_VALUES:,}")
    if args.out is not None:
        if args.out.suffix.lower() not in (".csv", ".npy"):
            raise InputError(f"--out must end in .csv or .npy; got {args.out}")
        saved = [] if args.model in EXAMPLES else [args.model]
        require_apart(args.out, [*saved, args.forcing or ""])
        require_writable(args.out, args.overwrite)


def _model_and_step(args: Namespace, fit: Any) -> tuple["Model", float, "Fit | None"]:
    if fit is None:
        from ..examples import STEPS, SYSTEMS

        return SYSTEMS[args.model], args.dt or STEPS[args.model], None
    from .._results.fit import Fit
    from .._results.tables import Table

    if isinstance(fit, Table):
        raise InputError(f"{args.model} has parameters and no curves, so it cannot be simulated")
    if not isinstance(fit, Fit):
        raise InputError(f"{args.model} holds moments, not a fit; pass it to `jaxlangevin fit`")
    dt = args.dt or fit.dt
    if fit.scheme == "euler" and not args.scheme and not math.isclose(dt, fit.dt, rel_tol=1e-6):
        raise InputError(
            f"an Euler fit holds only for its own step, {fit.dt:g}; leave --dt out, "
            "or give --scheme to simulate its curves at another step all the same"
        )
    return fit.model, dt, fit


def _forcings(args: Namespace, model: "Model", dt: float) -> dict[str, "np.ndarray"]:
    if args.forcing is None:
        return {}
    if not (model._drive and model._drive.names):
        raise InputError("--forcing needs a fit that has forcings")
    from .._reading.read import read

    return {name: read(args.forcing, name, dt=dt).values for name in model._drive.names}


def _records(columns: dict[str, "np.ndarray"], dt: float) -> "np.ndarray":
    """The table that the CSV would hold."""
    import numpy as np

    *tracks, steps = np.indices(columns["x"].shape)
    table = dict(zip(["track"], tracks, strict=False)) | {"time": steps * dt} | columns
    layout = [(name, column.dtype) for name, column in table.items()]
    return np.rec.fromarrays([column.ravel() for column in table.values()], layout)


def _csv(columns: dict[str, "np.ndarray"], dt: float, progress: bool | None) -> Iterator[str]:
    """Values have all their digits, so that they read back exactly."""
    from .._base.progress import progress_bar

    x = columns["x"]
    length, several = x.shape[-1], x.ndim > 1
    yield ",".join(["track"] * several + ["time", *columns]) + "\n"
    with progress_bar("writing", progress, x.size, "rows") as bar:
        for track in range(x.size // length):
            row = f"{track}," * several + "%.15g" + ",%r" * len(columns) + "\n"
            for first in range(0, length, ROWS_AT_ONCE):
                last = min(first + ROWS_AT_ONCE, length)
                values = [(c[track] if several else c)[first:last] for c in columns.values()]
                times = (step * dt for step in range(first, last))
                rows = zip(times, *(part.tolist() for part in values), strict=True)
                yield "".join(row % cells for cells in rows)
                bar.update(last - first)


def _reading_flags(args: Namespace, dt: float, columns: int) -> str:
    if args.out.suffix.lower() == ".npy" and columns == 1:
        return f" --dt {dt!r}" + " --tracks rows" * bool(args.paths)
    chosen = " --column x" + " --column y" * (not args.hidden)
    return chosen * (columns > 1) + " --tracks track" * bool(args.paths)
