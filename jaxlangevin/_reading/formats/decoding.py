"""A text file, perhaps compressed and in any encoding, as blocks of whole lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ..._base.errors import InputError, listed

BLOCK_CHARACTERS = 2**22
LONGEST_LINE = 2**24

_PADDING = re.compile(r'(?<=[^\W\d])\x00+(?=[,;\t|"\n])')
"""What exports of fixed width leave after a word."""
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
# UTF-32 comes first, as its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def find_encoding(path: Path, declared: str | None) -> str:
    with ExitStack() as stack:
        start = _unpacked(path, stack).read(2**16)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    encoding = marked or declared or _unmarked(start)
    text = _PADDING.sub("", start.decode(encoding, errors="replace"))
    controls = sum(c < " " and c not in "\t\n\r\f\x00\x1a" for c in text[:4096])
    if controls > len(text[:4096]) / 100 or text[:64].count("\x00") > 4:
        raise InputError(
            "this is a binary file of an unknown format: neither text nor xlsx, npy, npz, "
            "Parquet, HDF5, NetCDF, MATLAB, TDMS or WAV. If it is one of these compressed, "
            "unpack it"
        )
    return encoding


def _unmarked(start: bytes) -> str:
    # In UTF-16 every other byte of a digit is zero.
    for name, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if zeros.count(0) > 0.7 * len(zeros) and start.count(0) < 0.6 * len(start):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def text_blocks(path: Path, encoding: str, note: Callable[[str], None]) -> Iterator[str]:
    """Blocks that end with a line, with "\\n" for every kind of line end."""
    with ExitStack() as stack:
        # Digits are the same in every code page, so a stray byte can spoil only a name.
        file = io.TextIOWrapper(_unpacked(path, stack), encoding, errors="backslashreplace")
        stack.enter_context(file)
        line = 1
        while block := file.read(BLOCK_CHARACTERS):
            begun = len(block) - block.rfind("\n") - 1
            rest = file.readline(LONGEST_LINE + 2)
            if begun + len(rest.rstrip("\n")) > LONGEST_LINE:
                line += block.count("\n")
                raise InputError(f"line {line} is over the limit of {LONGEST_LINE:,} characters")
            block += rest
            if "\x00" in block and "\x00" in (block := _PADDING.sub("", block)):
                whole, _, rest = block.partition("\x00")
                line += whole.count("\n")
                if (rest + file.read(LONGEST_LINE)).strip("\x00\n"):
                    raise InputError(
                        f"line {line} has zero bytes, as after a power cut; delete them, and if "
                        "the file has no times, put a row of NaN where samples were lost"
                    )
                note(f"From line {line} on the file holds only zero bytes, as after a power cut.")
                yield whole[: whole.rfind("\n") + 1].replace("\ufeff", "")
                return
            line += block.count("\n")
            yield block.replace("\ufeff", "").rstrip("\x1a")


def _unpacked(path: Path, stack: ExitStack) -> IO[bytes]:
    file: Any = stack.enter_context(path.open("rb"))
    start = file.peek(8)
    if start.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        members = [member.filename for member in archive.infolist() if not member.is_dir()]
        return stack.enter_context(archive.open(_only(members)))
    for magic, packer in _PACKERS.items():
        if start.startswith(magic):
            file = stack.enter_context(packer.open(file))
    is_tar = file.read(262)[257:] == b"ustar"
    file.seek(0)
    if is_tar:
        tar = stack.enter_context(tarfile.TarFile(fileobj=file))
        file = tar.extractfile(_only([member.name for member in tar if member.isfile()]))
    return file


def _only(members: list[str]) -> str:
    # macOS adds hidden files to the archives it makes.
    members = [name for name in members if not PurePosixPath(name).name.startswith(".")]
    if len(members) != 1:
        raise InputError(f"the archive has {len(members)} files ({listed(members)}); unpack it")
    return members[0]
