"""Every command and flag."""

import argparse
import os
from pathlib import Path
from typing import Any, NoReturn

from .._errors import InputError
from .._version import __version__
from .reading import add_reading_arguments
from .values import finite, positive, weights, whole

# Repeated here because their homes import JAX; a test keeps them in step.
EXAMPLES = ("ou", "multiplicative", "nonlinear", "intermittent", "bistable")
METHODS = {
    "likelihood": ("noise", "smoothing", "theta_start", "kalman"),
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

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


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
    add("--seed", type=whole(0), default=0, metavar="N", help="of the simulation (default: 0)")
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
    add("--bins", type=whole(1), metavar="N", help="the number of cells along x")
    add("--bounds", type=finite, nargs=2, metavar=("LOW", "HIGH"), help="the range of x to fit")
    add("--stride", type=whole(1), metavar="N", help="use every N-th step")
    add("--seed", type=whole(0), metavar="N", help="of every random choice (default: 0)")
    noise = group.add_mutually_exclusive_group().add_argument
    noise("--noise", action=_SWITCH, help="whether to fit white measurement noise")
    noise("--noise-sd", dest="noise", type=positive, metavar="SD", help="its known size")
    add("--smoothing", type=weights, metavar="L[,L]", help="λ, or one for D1 and one for D2")
    add("--theta-start", type=positive, metavar="T", help="search only the basin of this θ")
    add("--kalman", action=_SWITCH, help="whether to refine the fit on the raw samples")
    add("--scheduler", metavar="ADDRESS", help="spread the pass over this Dask cluster")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add("--out", type=_path, metavar="DIR", help="write fit.npz, curves.csv and report.html here")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=f"a saved fit, or one of: {', '.join(EXAMPLES)}")
    add("-n", "--n", type=whole(1), default=100_000, help="samples in a path (default: 100000)")
    add("--dt", type=positive, metavar="T", help="the step (default: the example's or the fit's)")
    add("--seed", type=whole(0), default=0, metavar="N", help="of the noise (default: 0)")
    add("--scheme", choices=SCHEMES, help="default: continuous, or that of the fit")
    add("--paths", type=whole(1), metavar="N", help="the number of independent paths")
    add("--hidden", action="store_true", help="also write the hidden noise, as column y")
    add("--out", type=_path, metavar="FILE", help="a .csv or .npy file (default: CSV on stdout)")
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def _path(text: str) -> Path:
    if not text:  # as from a shell variable that is not set
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))
