"""WAV files, as oscilloscopes and sound cards write them: a column for each channel."""

import io
import re
import struct
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..._series.containers import detached
from ..options import Options
from ..table import Facts, Table
from .variables import Variable, variables_table


def open_wav(path: Path, options: Options, stack: ExitStack) -> Table:
    from scipy.io import wavfile

    mended = _mended(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each chunk that SciPy skips
        try:
            rate, samples = wavfile.read(mended or path, mmap=not mended)
        except ValueError as error:  # 24 bits cannot be mapped
            if re.search("Unknown wave file format|Unsupported bit depth", str(error)):
                raise NotImplementedError(f"{error}".partition(".")[0]) from None
            rate, samples = wavfile.read(path)
    half, is_integer = 2.0 ** (8 * samples.itemsize - 1), samples.dtype.kind != "f"

    def load(index: tuple[Any, ...]) -> np.ndarray:
        part = detached(samples[index])
        return part / half - (samples.dtype.kind == "u") if is_integer else part

    note = "The values are in units of the full scale, from -1 to 1." if is_integer else None
    facts = Facts(dt=1 / rate, dt_unit="s", note=note)
    table = variables_table({"": Variable(samples.shape, np.dtype(float), load, facts)}, options)
    table.timeless = True
    if mended:
        table.notes.append("The file is cut short or was never closed; all whole frames count.")
    return table


def _mended(path: Path) -> io.BytesIO | None:
    """The whole frames under a true header, if the writer was stopped before it wrote one."""
    with path.open("rb") as file:
        magic, size, frame = file.read(4), path.stat().st_size, 1
        order = ">" if magic == b"RIFX" else "<"
        (total,), long, name, length = struct.unpack(order + "I4x", file.read(8)), None, b"", 0
        while name != b"data":
            file.seek(length + length % 2, 1)
            name, length = struct.unpack(order + "4sI", file.read(8))
            body = file.peek(16)[:16].ljust(16)
            if name == b"fmt ":
                (frame,) = struct.unpack(order + "12xH2x", body)
            elif name == b"ds64":
                long, (total, stated) = file.tell(), struct.unpack("<QQ", body)
        start, length = file.tell(), stated if long else length
        file.seek(min(start + length + length % 2, size))
        # Only a named chunk, or a tag, may follow the samples.
        after = file.read(4)
        is_closed = size - start - length < 8 or re.fullmatch(rb"ID3.|TAG.|[\w ]{4}", after, re.S)
        if start + length <= size and is_closed and total:
            return None
        file.seek(0)
        length = (size - start) // frame * frame
        content = bytearray(file.read(start + length))
    if long:
        struct.pack_into("<QQ", content, long, len(content) - 8, length)
    else:
        struct.pack_into(order + "I", content, 4, len(content) - 8)
        struct.pack_into(order + "I", content, start - 4, length)
    return io.BytesIO(content)
