"""Arrays kept for later passes: in memory while they are few, then in a temporary file."""

import tempfile
import threading
import weakref
from typing import IO

import numpy as np

from .._base.errors import InputError
from .._series.spacing import Stored

MEMORY_BYTES = 2**26


class Spool:
    """The file has no name and is private, so it goes with the last reader, even in a crash."""

    def __init__(self, memory: float | None = None) -> None:
        self._room = MEMORY_BYTES if memory is None else memory
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def keep(self, array: np.ndarray) -> Stored:
        """A function that returns the numbers of the 1-D `array`."""
        if array.nbytes <= self._room:
            self._room -= array.nbytes
            return lambda: array
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="jaxlangevin-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(array).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"a series this long needs a temporary file, which cannot be written ({error}); "
                "set TMPDIR to a folder with room for 24 bytes a sample"
            ) from None
        length, dtype = len(array), array.dtype
        return lambda: self._load(offset, length, dtype)

    def _load(self, offset: int, length: int, dtype: np.dtype) -> np.ndarray:
        assert self._file is not None
        array = np.empty(length, dtype)
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(array.data)  # type: ignore[attr-defined]
        return array
