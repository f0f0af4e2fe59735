"""`jaxlangevin compare`."""

import json
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._base.errors import InputError
from .._base.files import replacing, require_apart, require_writable
from .._output.results import NAMES
from .terminal import show, tell

if TYPE_CHECKING:
    from .._results.fit import Fit

POINTS = 101


def run(args: Namespace) -> None:
    paths = [path / NAMES[0] if path.is_dir() else path for path in (args.first, args.second)]
    if args.out is not None:
        if args.out.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--out must end in .png, .pdf or .svg; got {args.out}")
        require_apart(args.out, map(str, paths))
        require_writable(args.out, args.overwrite)
    from .._api.comparison import are_of_one_record

    a, b = map(_fit, paths)
    words, table = (_of_one_record if are_of_one_record(a, b) else _of_two_records)(a, b, args.out)
    show(json.dumps(table, allow_nan=False) if args.json else words)


def _fit(path: Path) -> "Fit":
    from .._api.loading import load
    from .._results.fit import Fit
    from .._results.joint_fit import JointFit
    from .._results.tables import Table

    if isinstance(found := load(path), JointFit):
        raise InputError(f"{path} is a fit of two variables, which `compare` does not support")
    if isinstance(found, Table):
        raise InputError(f"{path} has parameters and no curves, so `compare` does not support it")
    if not isinstance(found, Fit):
        raise InputError(f"{path} holds moments, not a fit; fit them first, with --out")
    return found


def _of_one_record(a: "Fit", b: "Fit", out: Path | None) -> tuple[str, dict[str, Any]]:
    from .._api.comparison import compare

    found, names = compare(a, b), ("log_likelihood", "degrees_of_freedom", "aic")
    if out is not None:
        tell("these are fits of one record, so there is no difference to draw")
    each = {
        which: {n: getattr(fit, n) for n in names} for which, fit in (("first", a), ("second", b))
    }
    row = "{:<8}log-likelihood {:,.1f}, {:.1f} degrees of freedom, AIC {:,.1f}"
    lines = [str(found), *(row.format(which, *entries.values()) for which, entries in each.items())]
    return "\n".join(lines), {"records": 1, "text": str(found), **vars(found), **each}


def _of_two_records(a: "Fit", b: "Fit", out: Path | None) -> tuple[str, dict[str, Any]]:
    import numpy as np

    from .._api.difference import difference
    from .._output.plain_values import numbers

    found = difference(a, b)
    table: dict[str, Any] = {"records": 2, "text": " ".join(repr(found).split())}
    for name in ("p_value", "intensity_p_value", "friction_p_value", "bounds", "notes"):
        table[name] = getattr(found, name)
    table["x"] = (x := np.linspace(*found.bounds, POINTS)).tolist()
    for name in found._p_values:
        columns = getattr(found, name)(x), *getattr(found, f"{name}_band")(x)
        table[name] = dict(zip(("value", "low", "high"), map(numbers, columns), strict=True))
    if out is not None:
        from .._output.plots import comparisons
        from .._output.plots.canvas import rendered

        draw = partial(comparisons.difference, found)
        image = rendered(draw, len(found._p_values), out.suffix.lower()[1:])
        with replacing(out) as file:
            file.write(image)
        tell(f"wrote {out}")
    return str(found), table
