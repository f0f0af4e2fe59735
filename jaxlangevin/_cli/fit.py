"""`jaxlangevin fit`."""

import json
import os
from argparse import ArgumentParser, Namespace
from functools import partial, reduce
from operator import add
from pathlib import Path
from typing import Any

from .._base.errors import InputError, interval, quoted, whole
from .._base.files import is_saved
from .._output import results
from .parser import METHODS, MOST_BINS, add_reading_arguments, read_from_arguments
from .terminal import announce, show, tell

SHARED = ("method", "scheme", "bins", "bounds", "stride", "seed")
OF_LIKELIHOOD = METHODS["likelihood"]


def run(args: Namespace) -> None:
    options, saved = _options(args), _saved_files(args)
    if args.out is not None:
        names = results.OF_TABLE if args.each else results.NAMES
        results.require_room(args.out, args.overwrite, args.files, names)
    is_joint = len(args.column or ()) > 1 and args.tracks != "columns"
    if args.each and (is_joint or saved):
        raise InputError(
            "--each fits the tracks of one variable; for columns, add --tracks columns"
        )
    result, series = _two(args, options) if is_joint else _one(args, options, saved)
    from .._output.exports import as_csv
    from .._output.tables import table_csv
    from .._results.tables import Table

    def report() -> tuple[str, list[str]]:
        from .._output.report import report  # which imports matplotlib

        return report(result, series, reading_of(args), options.get("forcing"))

    try:
        if args.out is not None and isinstance(result, Table):
            results.write_table(result, table_csv(result), args.out, args.overwrite, args.files)
            tell(f"wrote {', '.join(results.OF_TABLE)} in {args.out}")
        elif args.out is not None:
            announce("writing the report", args.progress)
            where = args.out, args.overwrite, args.files
            for problem in results.write(result, partial(as_csv, result), report, *where):
                tell(problem)
            tell(f"wrote {', '.join(results.NAMES)} in {args.out}")
    finally:  # a full disk must not cost the result
        show_result(result, args.json)


def show_result(result: Any, is_json: bool) -> None:
    from .._output.advice import for_the_command
    from .._output.exports import as_json
    from .._output.tables import table_json
    from .._results.rows import as_text
    from .._results.tables import Table

    if is_json:
        table = table_json(result) if isinstance(result, Table) else as_json(result)
        show(json.dumps(table, allow_nan=False))
    else:
        show(as_text(result._summary(for_the_command)))


def _one(args: Namespace, options: dict[str, Any], saved: list[Path]) -> tuple[Any, list]:
    from .cluster import connected

    with connected(args.scheduler) as client:
        series = None if saved else read_from_arguments(args, args.progress)
        if args.forcing:
            options["forcing"] = dict(further_column(args, column) for column in args.forcing)
        announce("fitting", args.progress)
        from .._api.fitting import fit
        from .._api.many import fit_many

        if args.each:
            result: Any = fit_many(series, progress=args.progress, **options)
        elif series is None:
            result = fit(_moments(saved), args.dt, progress=args.progress, **options)
        else:
            series._client = client
            result = fit(series, progress=args.progress, **options)
            series._client = None
    return result, [] if series is None else [series]


def _two(args: Namespace, options: dict[str, Any]) -> tuple[Any, list]:
    if len(args.column) > 2:
        raise InputError(
            f"a fit takes one variable or two, and {len(args.column)} columns were given; if they "
            "are tracks of one, add --tracks columns"
        )
    if args.scheduler:
        raise InputError("a fit of two variables does not support --scheduler")
    each = [
        read_from_arguments(Namespace(**vars(args) | {"column": [c]}), args.progress)
        for c in args.column
    ]
    series = {
        variable.name or column: variable
        for variable, column in zip(each, args.column, strict=True)
    }
    if len(series) < 2:
        raise InputError(f"the column {quoted(args.column[0])} is given twice")
    announce("fitting", args.progress)
    from .._api.joint import fit_joint

    return fit_joint(series, progress=args.progress, **options), each


def _options(args: Namespace) -> dict[str, Any]:
    """The options of `fit` that were given; the others keep the library's defaults."""
    options = {
        name: value for name in SHARED + OF_LIKELIHOOD if (value := getattr(args, name)) is not None
    }
    method = args.method or "likelihood"
    for name in OF_LIKELIHOOD:
        if name in options and name not in METHODS[method]:
            raise InputError(f"--{name.replace('_', '-')} does not apply to --method {method}")
    if args.bounds:
        options["bounds"] = interval("--bounds", tuple(args.bounds))
    if args.bins:
        whole("--bins", args.bins, 1, MOST_BINS[method])
    return options


def further_column(args: Namespace, column: str) -> tuple[str, Any]:
    """A further column of the same files, by the same options."""
    if args.tracks in ("rows", "columns"):
        raise InputError(
            f"a --forcing or a --control cannot be combined with --tracks {args.tracks}"
        )
    one_column = Namespace(**vars(args) | {"column": [column], "log": False})
    series = read_from_arguments(one_column, args.progress)
    for note in series.notes:
        if "code for missing" in note:
            tell(f"in the forcing {quoted(column)}: {note}")
    return series.name or column, series


def _saved_files(args: Namespace) -> list[Path]:
    """The files, if they are saved moments and not data."""
    paths = [Path(os.path.expanduser(name)) for name in args.files]
    for path in paths:
        try:
            path.stat()
        except OSError as error:
            raise InputError(f"{path}: {str(error.strerror).lower()}") from None
    saved = list(filter(is_saved, paths))
    if not saved:
        return saved
    if len(saved) < len(paths):
        raise InputError(f"{saved[0]} was saved by jaxlangevin; it cannot be mixed with data files")
    if len({path.resolve() for path in saved}) < len(saved):
        raise InputError("a file is given twice, so its samples would count twice")
    for name in (*reading_of(args), "bins", "bounds", "stride", "scheduler", "forcing"):
        if name not in ("files", "dt") and getattr(args, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} does not apply to saved moments")
    return saved


def reading_of(args: Namespace) -> dict[str, Any]:
    """The files, and the reading options that were given."""
    add_reading_arguments(parser := ArgumentParser())
    unset = vars(parser.parse_args([""]))
    return {name: value for name in unset if (value := getattr(args, name)) != unset[name]}


def _moments(paths: list[Path]) -> Any:
    from .._api.loading import load
    from .._results.result import Result

    parts = [load(path) for path in paths]
    for path, part in zip(paths, parts, strict=True):
        if isinstance(part, Result):
            raise InputError(
                f"{path} is a finished fit, not data or moments; "
                "pass it to `jaxlangevin simulate`, or open it with jaxlangevin.load"
            )
        if type(part) is not type(parts[0]):
            raise InputError(f"{paths[0]} and {path} hold the moments of different methods")
    return reduce(add, parts)
