"""The arguments that say how to read a file. Importing this loads no numerical library."""

import argparse
import re
from typing import TYPE_CHECKING

from .values import positive

if TYPE_CHECKING:
    from .._data.series import Series


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, and a flag for each option of `read`."""
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="text (also compressed), xlsx, npy, npz, Parquet, HDF5 or NetCDF",
    )
    group = parser.add_argument_group(
        "reading", "Needed only where the file cannot say. C is a name, or a position from 0."
    )
    add, switch = group.add_argument, argparse.BooleanOptionalAction
    add("--column", action="append", metavar="C", help="the column, dataset or variable to read")
    add("--dt", type=positive, metavar="T", help="the step, for a file without times")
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
    # argparse takes -9999 for a value, but -1e30 and -inf for unknown flags.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")


def read_from_arguments(args: argparse.Namespace, progress: bool | None) -> "Series":
    """The series that the arguments of `add_reading_arguments` describe."""
    from .._data.read import read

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
        progress=progress,
    )


def _flag(text: str) -> tuple[str, str]:
    column, equals, flag = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"give COLUMN=FLAG, as quality=2; got {text!r}")
    return column, flag
