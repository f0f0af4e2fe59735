"""Each format of file is opened as a `Table`. Content, not the name, tells which it is."""

import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..._base.errors import InputError, option, plain
from ..options import Options
from ..segments import with_own_clock
from ..stamps import MonthFirst
from ..table import Table
from .colvar import is_colvar, open_colvar
from .decoding import find_encoding, text_blocks
from .excel import open_excel
from .hdf5 import open_hdf5
from .lammps import is_lammps, open_lammps
from .lvm import is_lvm, open_lvm
from .matlab import open_matlab
from .netcdf import open_netcdf
from .npy import open_npy, open_npz
from .parquet import open_parquet
from .tdms import open_tdms
from .text import text_table
from .trackers import with_tracks
from .wav import open_wav
from .xvg import is_xvg, open_xvg

_DECLARED = {is_colvar: open_colvar, is_lvm: open_lvm, is_xvg: open_xvg, is_lammps: open_lammps}
"""Texts that have rules of their own, by the test of their first block."""


def _open_text(path: Path, options: Options, stack: ExitStack) -> Table:
    encoding = find_encoding(path, options.encoding)

    def source() -> Iterator[str]:
        return text_blocks(path, encoding, lambda note: notes.append(note))

    notes: list[str] = []

    start = next(source(), "") if options.header is None and options.tracks != "rows" else ""
    opener = next((opener for test, opener in _DECLARED.items() if test(start)), text_table)
    table = opener(source, options)
    table.notes += notes
    notes = table.notes
    if encoding == "cp1252" and not options.encoding and not "".join(table.names).isascii():
        table.notes.append(
            f"The file is not UTF-8, so its names were read as Windows-1252; {option('encoding')} "
            "changes that."
        )
    return table


_FORMATS: dict[str, tuple[Callable[[Path, Options, ExitStack], Table], str]] = {
    "text": (_open_text, "all"),
    "xlsx": (open_excel, "excel"),
    "npy": (open_npy, "all"),
    "npz": (open_npz, "all"),
    "Parquet": (open_parquet, "parquet"),
    "HDF5": (open_hdf5, "hdf5"),
    "NetCDF": (open_netcdf, "netcdf"),
    "MATLAB": (open_matlab, "hdf5"),
    "TDMS": (open_tdms, "tdms"),
    "WAV": (open_wav, "all"),
}
"""How each is opened, and the extra that installs its library."""
_MAGIC = {
    rb"\x93NUMPY": "npy",
    rb"PAR1": "Parquet",
    rb"CDF[\x01\x02\x05]": "NetCDF",
    rb"MATLAB \d.{116}[\x00-\x02]{2}(IM|MI)": "MATLAB",
    rb"TDSm": "TDMS",
    rb"(RIFF|RIFX|RF64).{4}WAVE": "WAV",
}
_SUFFIXES = {".npy": "npy", ".npz": "npz", ".parquet": "Parquet", ".xlsx": "xlsx", ".wav": "WAV"}
_SUFFIXES |= {".h5": "HDF5", ".hdf5": "HDF5", ".nc": "NetCDF", ".tdms": "TDMS"}
_UNSUPPORTED = (AttributeError, KeyError, NotImplementedError, OverflowError, TypeError)


@contextmanager
def open_table(path: Path, options: Options) -> Iterator[Table]:
    """The file as a table. Whatever fails while it is open becomes a refusal that names it."""
    kind, table = "text", None
    try:
        kind = _kind(path)
        if kind not in ("text", "xlsx") and (options.rows or options.header is not None):
            raise InputError(f"header and rows are for texts and workbooks, and this is {kind}")
        with ExitStack() as stack:
            table = _FORMATS[kind][0](path, options, stack)
            yield with_tracks(with_own_clock(table, options), options)
    except MonthFirst:
        raise
    except InputError as error:
        way_out = _way_out(str(error), table) if kind in ("text", "xlsx") else ""
        raise InputError(f"{path}: {error}{way_out}") from None
    except ImportError as error:
        raise InputError(
            f"{path}: reading {kind} needs {error.name or 'a library'}, which is not installed; "
            f'add it with: pip install "jaxlangevin[{_FORMATS[kind][1]}]"'
        ) from None
    except (FileNotFoundError, PermissionError, BlockingIOError) as error:
        raise InputError(f"{path}: {plain(error.strerror, 200).lower()}") from None
    # The libraries raise errors of every class for a damaged file.
    except Exception as error:
        is_whole = isinstance(error, (MemoryError, *_UNSUPPORTED))
        cause = "it holds what is not supported" if is_whole else "it may be damaged or cut short"
        raise InputError(
            f"{path} cannot be read as {kind}; {cause} "
            f"({type(error).__name__}: {plain(error, 200)})"
        ) from error


def _way_out(refusal: str, table: Table | None) -> str:
    """Of a refusal that begins with a line: how to read the rows above that line."""
    found = re.match(r"(?:line|row) (\d+)", refusal)
    if not found or table is None or int(found[1]) < table.first_row + 5:
        return ""
    rows = option("rows", (table.first_row, int(found[1]) - 1))
    return f". If the table ends there, {rows} reads it"


def _is_hdf5(path: Path) -> bool:
    """Its signature stands at 0, or after a block of the user's of 512, 1024, ... bytes."""
    with path.open("rb") as file:
        for offset in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def _kind(path: Path) -> str:
    if path.is_dir():
        raise InputError("this is a directory; give the files in it")
    if path.exists() and not path.is_file():
        raise InputError(
            "this is a pipe or a device, which cannot be read twice; save it to a file"
        )
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise InputError("the file is empty")
    suffix = path.suffix.lower()
    for magic, kind in _MAGIC.items():
        if re.match(magic, start, re.DOTALL):
            return kind
    if _is_hdf5(path):
        return "NetCDF" if suffix in (".nc", ".nc4", ".cdf", ".netcdf") else "HDF5"
    if suffix == ".mat" and 0 in start[:4]:  # version 4 has no signature
        return "MATLAB"
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    if start.startswith(b"PK\x03\x04"):
        if not zipfile.is_zipfile(path):
            raise InputError("the archive is damaged or cut short")
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "jaxlangevin.json" in members:
            raise InputError("this is a saved fit or saved moments; open it with jaxlangevin.load")
        if "xl/workbook.xml" in members:
            return "xlsx"
        return "npz" if members and all(name.endswith(".npy") for name in members) else "text"
    if suffix in _SUFFIXES:
        raise InputError(f"this is no {_SUFFIXES[suffix]} file, despite its name")
    return "text"
