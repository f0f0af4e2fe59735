"""Each format of file is opened as a `Table`. Content, not the name, tells which it is."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..._base.errors import InputError, plain
from ..options import Options
from ..stamps import MonthFirst
from ..table import Table
from .binary import open_hdf5, open_netcdf, open_npy, open_npz, open_parquet
from .excel import open_excel
from .text import open_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_OPENERS = {
    "text": open_text,
    "xlsx": open_excel,
    "npy": open_npy,
    "npz": open_npz,
    "Parquet": open_parquet,
    "HDF5": open_hdf5,
    "NetCDF": open_netcdf,
}
_EXTRAS = {"xlsx": "excel", "Parquet": "parquet", "HDF5": "hdf5", "NetCDF": "netcdf"}
_SUFFIXES = {".npy": "npy", ".npz": "npz", ".parquet": "Parquet", ".xlsx": "xlsx"}
_SUFFIXES |= {".h5": "HDF5", ".hdf5": "HDF5", ".nc": "NetCDF"}


@contextmanager
def open_table(path: Path, options: Options) -> Iterator[Table]:
    """The file as a table. Whatever fails while it is open becomes a refusal that names it."""
    kind = "a file"
    try:
        kind = _kind(path)
        with ExitStack() as stack:
            yield _OPENERS[kind](path, options, stack)
    except MonthFirst:
        raise
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ImportError as error:
        raise InputError(
            f"{path}: reading {kind} needs {error.name or 'a library'}, which is not installed; "
            f'add it with: pip install "jaxlangevin[{_EXTRAS.get(kind, "all")}]"'
        ) from None
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{path}: {str(error.strerror).lower()}") from None
    # The libraries raise errors of every class for a damaged file.
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind}; it may be damaged or cut short "
            f"({type(error).__name__}: {plain(error, 200)})"
        ) from error


def _kind(path: Path) -> str:
    if path.is_dir():
        raise InputError("this is a directory; give the files in it")
    if path.exists() and not path.is_file():
        raise InputError(
            "this is a pipe or a device, which cannot be read twice; save it to a file"
        )
    with path.open("rb") as file:
        start = file.read(520)
    if not start:
        raise InputError("the file is empty")
    suffix = path.suffix.lower()
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"PAR1"):
        return "Parquet"
    if start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "NetCDF"
    if _HDF5 in (start[:8], start[512:]):
        return "NetCDF" if suffix in (".nc", ".nc4", ".cdf", ".netcdf") else "HDF5"
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    if start.startswith(b"PK"):
        if not zipfile.is_zipfile(path):
            if start[2:4] == b"\x03\x04":
                raise InputError("the archive is damaged or cut short")
            return "text"
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "jaxlangevin.json" in members:
            raise InputError("this is a saved fit or saved moments; open it with jaxlangevin.load")
        if "xl/workbook.xml" in members:
            return "xlsx"
        return "npz" if members and all(name.endswith(".npy") for name in members) else "text"
    if suffix in _SUFFIXES:
        raise InputError(f"this is no {_SUFFIXES[suffix]} file, despite its name, or it is damaged")
    return "text"
