"""A text file, perhaps compressed and in any encoding, as blocks of whole lines."""

import bz2
import gzip
import io
import lzma
import math
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any

from charset_normalizer import from_bytes

from ..._base.errors import InputError, listed

BLOCK_CHARACTERS = 2**22
LONGEST_LINE = 2**24

_PADDING = re.compile(r'(?<=[^\W\d])\x00+(?=[,;\t|"\n])')
"""What exports of fixed width leave after a word."""
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_READ_AS = {name: name for name in _UNICODE} | {"ascii": "utf_8", "latin_1": "cp1252"}
"""The encodings that a file's start may have, each with the one that reads the whole file.

Latin-1 stands for Windows-1252. It decodes any byte, and it turns UTF-8 into control characters,
where Windows-1252 gives letters that may look likelier than a column of typographic minus signs.
"""


def find_encoding(path: Path, declared: str | None) -> str:
    """The encoding of a byte-order mark, else the `declared` one, else the likeliest."""
    with ExitStack() as stack:
        start = _unpacked(path, stack).read(2**16)
    # A threshold is for prose, and would reject a table for its many signs and separators.
    match = from_bytes(
        _whole_characters(start.rstrip(b"\x00")),
        cp_isolation=list(_READ_AS),
        threshold=math.inf,
        preemptive_behaviour=False,
    ).best()
    encoding = _READ_AS[match.encoding] if match and (match.bom or not declared) else declared
    if encoding is None or _is_binary(start.decode(encoding, errors="replace")):
        raise InputError(
            "this is a binary file of an unknown format: neither text nor xlsx, npy, npz, "
            "Parquet, HDF5, NetCDF, MATLAB, TDMS or WAV. If it is one of these compressed, "
            "unpack it"
        )
    return encoding


def _whole_characters(start: bytes) -> bytes:
    """`start`, cut where no encoding is in the middle of a character."""
    end = len(start) - len(start) % 4
    while end and start[end - 1] > 127:
        end -= 4
    return start[:end]


def _is_binary(text: str) -> bool:
    text = _PADDING.sub("", text)[:4096]
    controls = sum(c < " " and c not in "\t\n\r\f\x00\x1a" for c in text)
    return controls > len(text) / 100 or text[:64].count("\x00") > 4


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
