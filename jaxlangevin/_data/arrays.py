"""Arrays in memory or mapped from disk become chunks."""

import mmap
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import InputError
from .series import CHUNK, Chunk
from .wording import quoted

_KINDS = {
    "c": "complex numbers; pass their real part, modulus or phase",
    "b": "true and false, not measured numbers",
    "M": "time stamps; pass the measured values",
    "m": "time spans; pass the measured values",
    "V": "records with several fields; pass one field",
}


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` that imports nothing: no object can be of a library that is not loaded."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def require_real(dtype: np.dtype, what: str = "the data") -> None:
    # JAX's narrow floats, such as bfloat16, have the kind of records but cast safely.
    if dtype.kind not in "fiu" and not (dtype.kind == "V" and np.can_cast(dtype, np.float64)):
        raise InputError(f"{what} must be real numbers, not {_KINDS.get(dtype.kind, 'text')}")


def vector(data: Any) -> np.ndarray:
    """`data` as a 1-D array of real numbers, with no copy if it is one already."""
    if type(data) is np.ndarray and data.ndim == 1 and data.dtype.kind == "f":
        return data
    try:
        array = np.asanyarray(data)
    except ValueError:
        raise InputError("the data mix numbers and sequences; pass one or the other") from None
    if array.ndim == 0:
        raise InputError(
            f"the data must be an array, a list of tracks or a Series; got {type(data).__name__}"
        )
    if array.dtype.kind == "O":
        array = _from_objects(array)
    require_real(array.dtype)
    if array.ndim == 1:
        return array
    require_one_axis(array.shape)
    return (np.asarray(array) if isinstance(array, np.matrix) else array).reshape(-1)


def require_one_axis(shape: tuple[int, ...]) -> None:
    if 0 not in shape and sum(length != 1 for length in shape) > 1:
        raise InputError(
            f"an array of shape {shape} is ambiguous: pass one column, such as data[:, 0], or a "
            "list of tracks: list(data) if they are its rows, list(data.T) if they are its columns"
        )


def _from_objects(array: np.ndarray) -> np.ndarray:
    numbers = np.full(array.size, np.nan)
    for position, item in enumerate(array.flat):
        if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
            continue
        is_real = hasattr(item, "__float__") and not np.ndim(item) and not np.iscomplexobj(item)
        if not is_real or isinstance(item, str | bytes):
            kind = "text" if isinstance(item, str | bytes) else type(item).__name__
            raise InputError(
                f"the data must be real numbers, but position {position} holds {kind}: "
                f"{quoted(item)}"
            )
        numbers[position] = float(item)
    return numbers.reshape(array.shape)


def as_float(array: np.ndarray) -> np.ndarray:
    """Plain float64, with NaN for masked entries; `array` itself if it is that already."""
    if isinstance(array, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(array), np.nan, np.asarray(array, dtype=np.float64))
    return np.asarray(array, dtype=np.float64)


def rises_evenly(array: np.ndarray) -> bool:
    """Whether an array begins as times do, and as no measurement does."""
    first = as_float(array[:1000])
    if len(first) < 6 or not np.isfinite(first).all():
        return False
    steps = np.diff(first)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def detached(part: np.ndarray) -> np.ndarray:
    """A slice of a mapped file as a copy, with the pages it touched given back to the system."""
    if not isinstance(part, np.memmap):
        return part
    copy = np.array(part)
    mapping = getattr(part, "_mmap", None)
    # In copy-on-write mode the pages are the only home of the caller's edits.
    if mapping is not None and part.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
    return copy


def array_chunks(array: np.ndarray, track: int = 0) -> Iterator[Chunk]:
    """Chunks of a `vector`. Other types than float64 are converted one chunk at a time."""
    if type(array) is np.ndarray and 0 < len(array) <= CHUNK:  # the many short tracks of a list
        yield Chunk(array.astype(np.float64, copy=False), 0, track)
        return
    for start in range(0, len(array), CHUNK):
        yield Chunk(as_float(detached(array[start : start + CHUNK])), start, track)
