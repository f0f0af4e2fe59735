"""Every command and flag. Importing this loads no numerical library."""

import argparse
import math
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from .._base.errors import InputError
from .._version import __version__

if TYPE_CHECKING:
    from .._series.series import Series

# Repeated here because their homes import JAX; a test keeps them in step.
EXAMPLES = ("ou", "multiplicative", "nonlinear", "intermittent", "bistable")
METHODS = {
    "likelihood": (
        "noise",
        "smoothing",
        "theta_start",
        "kalman",
        "hidden",
        "shocks",
        "exposure",
        "max_frequency",
        "period",
        "forcing",
        "cycle",
        "calibrate",
        "drift",
        "diffusion",
        "start",
        "theta",
        "inertia",
        "friction",
    ),
    "direct": ("theta_start",),
    "markov": (),
}
MOST_BINS = {"likelihood": 64, "direct": 200, "markov": 200}
SCHEMES = ("continuous", "euler")

_SWITCH = argparse.BooleanOptionalAction


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would stop working when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A formula may begin with a minus, which argparse would take for a flag."""
        joined: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            last = joined[-1] if joined else ""
            if last in ("--drift", "--diffusion", "--friction", "--start") and not word.startswith(
                "--"
            ):
                joined[-1] += f"={word}"
            elif last.startswith("--start=") and re.fullmatch(r"\w+=[-+.\de]+,?", word):
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_known_args(joined, namespace)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


class _Merge(argparse.Action):
    def __call__(self, _: Any, namespace: Any, values: Any, flag: Any = None) -> None:  # type: ignore[override]
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or {}) | values)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxlangevin",
        description="Estimate dX/dt = D1(X) + sqrt(D2(X)) Y from a measured series of X, where Y "
        "is a hidden noise with correlation time θ.",
        epilog="Start with `jaxlangevin demo`.",
    )
    parser.add_argument("--version", action="version", version=f"jaxlangevin {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add_arguments, summary in (
        ("demo", _demo, "simulate an example, fit it, and show the estimate beside the truth"),
        ("fit", _fit, "estimate D1, D2 and θ from a file"),
        ("trend", _trend, "test whether a system recovers more slowly than it did"),
        ("compare", _compare, "compare two saved fits: of one record, or of two conditions"),
        ("simulate", _simulate, "simulate an example or a saved fit"),
    ):
        command = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        add_arguments(command)
        add = command.add_argument_group("running").add_argument
        add("--progress", action=_SWITCH, help="show progress (default: on a terminal)")
        add("--no-cache", action="store_true", help="do not keep compiled programs between runs")
    return parser


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "example",
        nargs="?",
        choices=EXAMPLES,
        default="bistable",
        metavar="EXAMPLE",
        help=f"{', '.join(EXAMPLES)} (default: %(default)s)",
    )
    add("--seed", type=_whole(0), default=0, metavar="N", help="of the simulation (default: 0)")
    add(
        "--out",
        type=_path,
        default=Path("jaxlangevin-demo.png"),
        metavar="FILE",
        help="the figure, as png, pdf or svg; it is replaced if it exists (default: %(default)s)",
    )


def _fit(parser: argparse.ArgumentParser) -> None:
    add_reading_arguments(parser)
    group = parser.add_argument_group("fitting", "What is not given is decided from the data.")
    add = group.add_argument
    add("--method", choices=METHODS, help="the estimator (default: likelihood)")
    add("--scheme", choices=("auto", *SCHEMES), help="samples of a process, or Euler steps")
    add("--bins", type=_whole(1), metavar="N", help="the number of cells along x")
    add("--bounds", type=_finite, nargs=2, metavar=("LOW", "HIGH"), help="the range of x to fit")
    add("--stride", type=_whole(1), metavar="N", help="use every N-th step")
    add("--seed", type=_whole(0), metavar="N", help="of every random choice (default: 0)")
    add(
        "--hidden",
        type=_kinds,
        metavar="KIND[,KIND]",
        help="the noise's parts, of white, ou and oscillator; or auto",
    )
    add(
        "--shocks",
        choices=("auto", "normal", "heavy"),
        help="heavy: Student's t of a wandering strength; normal also keeps any spikes",
    )
    add("--exposure", type=_finite, metavar="T", help="the time over which the sensor averages")
    add(
        "--max-frequency",
        type=_positive,
        metavar="F",
        help="in cycles a unit of time; above it the sensor filters",
    )
    angle = group.add_mutually_exclusive_group().add_argument
    angle("--period", type=_turn, metavar="P", help="x is an angle with this period, as 360 or 2pi")
    angle("--no-period", dest="period", action="store_const", const=False, help="ignore the file's")
    add("--forcing", action="append", metavar="C", help="a column that drives x; may be repeated")
    add(
        "--cycle",
        action="append",
        type=_positive,
        metavar="T",
        help="the period of a forcing of unknown shape; may be repeated",
    )
    noise = group.add_mutually_exclusive_group().add_argument
    noise("--noise", action=_SWITCH, help="whether to fit white measurement noise")
    noise("--noise-sd", dest="noise", type=_positive, metavar="SD", help="its known size")
    add("--smoothing", type=_weights, metavar="L[,L]", help="λ, or one for D1 and one for D2")
    add("--theta-start", type=_positive, metavar="T", help="search only the basin of this θ")
    add("--inertia", action=_SWITCH, help="fit a force and a friction to the acceleration of x")
    add("--kalman", action=_SWITCH, help="whether to refine the fit on the raw samples")
    add("--calibrate", action=_SWITCH, help="whether to match a heavy fit's simulation to the data")
    add("--each", action="store_true", help="fit each track by itself, and pool the parameters")
    add("--scheduler", metavar="ADDRESS", help="spread the pass over this Dask cluster")
    add = parser.add_argument_group("a formula", "In place of a spline.").add_argument
    add("--drift", metavar="F", help="linear, constant, or a formula in x, as '-k*tanh(x/w)'")
    add("--diffusion", metavar="F", help="the same for D2; the two may share parameters")
    add("--friction", metavar="F", help="the same for the friction, with --inertia")
    add(
        "--start",
        action=_Merge,
        type=_values,
        metavar="NAME=V[,...]",
        help="values from which the parameters are sought; may be repeated",
    )
    add("--theta", type=_positive, metavar="T", help="hold θ at this value")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add("--out", type=_path, metavar="DIR", help="write fit.npz, curves.csv and report.html here")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")


def _trend(parser: argparse.ArgumentParser) -> None:
    add_reading_arguments(parser)
    add = parser.add_argument_group("fitting").add_argument
    add("--control", metavar="C", help="a column with a measured cause, in the place of the time")
    add("--cycle", action="append", type=_positive, metavar="T", help="the period of a season")
    add("--noise", action=_SWITCH, help="whether to fit white measurement noise")
    add("--theta-start", type=_positive, metavar="T", help="about θ at the start")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add(
        "--out",
        action="append",
        type=_path,
        metavar="FILE",
        help="a map (nc), a table (csv) or a figure",
    )
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "first", type=_path, metavar="FIT", help="a saved fit, or the folder that `fit --out` wrote"
    )
    add("second", type=_path, metavar="OTHER", help="of the same record, or of another")
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add("--out", type=_path, metavar="FILE", help="for two records: a figure, as png, pdf or svg")
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=f"a saved fit, or one of: {', '.join(EXAMPLES)}")
    add("-n", "--n", type=_whole(1), help="samples in a path (default: 100000, or the forcing's)")
    add("--dt", type=_positive, metavar="T", help="the step (default: the example's or the fit's)")
    add("--seed", type=_whole(0), default=0, metavar="N", help="of the noise (default: 0)")
    add("--scheme", choices=SCHEMES, help="default: continuous, or that of the fit")
    add("--paths", type=_whole(1), metavar="N", help="the number of independent paths")
    add("--forcing", metavar="FILE", help="for a forced fit: a file with its forcings as columns")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--hidden", action="store_true", help="also write the hidden noise, as column y")
    either(
        "--sensor", action="store_true", help="with a fit's measurement noise, exposure and filter"
    )
    add("--out", type=_path, metavar="FILE", help="a .csv or .npy file (default: CSV on stdout)")
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def _path(text: str) -> Path:
    if not text:  # as from a shell variable that is not set
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, and a flag for each option of `read`."""
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="text (also compressed; xvg, COLVAR, LAMMPS, lvm), xlsx, npy, npz, Parquet, HDF5, "
        "NetCDF, mat, TDMS or WAV",
    )
    group = parser.add_argument_group(
        "reading", "Needed only where the file cannot say. C is a name, or a position from 0."
    )
    add, switch = group.add_argument, argparse.BooleanOptionalAction
    add(
        "--column",
        action="append",
        metavar="C",
        help="the column, dataset or variable to read; twice for a fit of two variables",
    )
    add("--dt", type=_positive, metavar="T", help="the step, for a file without times")
    timing = group.add_mutually_exclusive_group()
    timing.add_argument(
        "--time", action="append", metavar="C", help="the column of times; repeat it for several"
    )
    timing.add_argument("--no-time", action="store_true", help="take the rows as they stand")
    add("--time-format", metavar="F", help="the layout of the stamps, as '%%d.%%m.%%Y %%H:%%M'")
    add("--dayfirst", action=switch, help="whether 01/02/2024 is in February")
    add("--timezone", metavar="ZONE", help="the zone of local stamps, as Europe/Berlin")
    add("--reverse", action=switch, help="whether the last row is the earliest, as for an age")
    add("--missing", action="append", metavar="CODE", help="a code such as -9999; may be repeated")
    add(
        "--drop",
        action="append",
        type=_flag,
        metavar="C=FLAG",
        help="take rows with FLAG in column C as missing; may be repeated",
    )
    add("--tracks", metavar="HOW", help="rows, columns, files, one, or the column of track ids")
    add("--log", action="store_true", help="take the natural logarithm of the values")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="the encoding of a text file, as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    heading = group.add_mutually_exclusive_group().add_argument
    heading("--header", type=_whole(1), metavar="N", help="the line of names, counted from 1")
    heading("--no-header", dest="header", action="store_const", const=False, help="there is none")
    add(
        "--rows",
        type=lambda text: None if text == "end" else _whole(1)(text),
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="the lines to read, counted from 1; LAST may be 'end'",
    )
    add("--time-unit", metavar="U", help="of --dt or a plain time, as ms or day; results are in s")
    add("--uneven", action="store_true", help="keep times that lie on no grid")
    # argparse takes -9999 for a value, but -1e30 and -inf for unknown flags.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")


def read_from_arguments(args: argparse.Namespace, progress: bool | None) -> "Series":
    """The series that the arguments of `add_reading_arguments` describe."""
    from .._reading.read import read

    drop: dict[str | int, list[str]] = {}
    for column, flag in args.drop or ():
        drop.setdefault(column, []).append(flag)
    return read(
        args.files,
        args.column,
        dt=args.dt,
        time=False if args.no_time else args.time,
        time_format=args.time_format,
        dayfirst=args.dayfirst,
        timezone=args.timezone,
        reverse=args.reverse,
        missing=args.missing,
        drop=drop,
        tracks=args.tracks,
        log=args.log,
        decimal=args.decimal,
        encoding=args.encoding,
        sheet=args.sheet,
        header=args.header,
        rows=args.rows,
        time_unit=args.time_unit,
        uneven=args.uneven,
        progress=progress,
    )


def _flag(text: str) -> tuple[str, str]:
    column, equals, flag = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"give COLUMN=FLAG, as quality=2; got {text!r}")
    return column, flag


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _finite(text: str) -> float:
    if not math.isfinite(number := _number(text)):
        raise argparse.ArgumentTypeError(f"must be a finite number; got {text!r}")
    return number


def _positive(text: str) -> float:
    if not 0 < (number := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive, finite number; got {text!r}")
    return number


def _turn(text: str) -> float:
    factor, pi, rest = text.lower().replace("π", "pi").partition("pi")
    return _positive(factor.rstrip("* ") or "1") * math.pi if pi and not rest else _positive(text)


def _whole(low: int) -> Callable[[str], int]:
    """A whole number of at least `low`, also written as 1e6."""

    def parse(text: str) -> int:
        number = _number(text)
        if not number.is_integer() or number < low:
            raise argparse.ArgumentTypeError(
                f"must be a whole number of at least {low}; got {text!r}"
            )
        return int(text) if text.isdecimal() else int(number)

    return parse


def _values(text: str) -> dict[str, float]:
    pairs = re.findall(r"([^\s=,]+)\s*=\s*([^\s=,]+)", text)
    is_whole = re.sub(r"[\s,]", "", text) == "".join(map("=".join, pairs))
    if not pairs or not is_whole:
        raise argparse.ArgumentTypeError(f"give NAME=VALUE, as k=2,w=0.5; got {text!r}")
    return {name: _finite(value) for name, value in pairs}


def _kinds(text: str) -> str | list[str]:
    kinds = [kind.strip() for kind in text.split(",")]
    return kinds if len(kinds) > 1 else kinds[0]


def _weights(text: str) -> float | tuple[float, ...]:
    numbers = tuple(map(_number, text.split(",")))
    if len(numbers) > 2 or not all(0 <= number < math.inf for number in numbers):
        raise argparse.ArgumentTypeError(
            f"must be a number from 0 up, or two as in 1,0.1; got {text!r}"
        )
    return numbers if len(numbers) == 2 else numbers[0]
