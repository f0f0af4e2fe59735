"""Arrays become chunks: in memory, mapped from disk, or held by Dask.

For Dask, work goes to where the blocks are, and only results come back.
"""

import mmap
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np

from .._base.errors import InputError, Untraceable, quoted
from .chunks import CHUNK, Chunk, Samples, tally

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


def require_real(dtype: Any, what: str = "the data") -> None:
    # JAX's narrow floats, such as bfloat16, have the kind of records but cast safely.
    if dtype.kind not in "fiu" and not (dtype.kind == "V" and np.can_cast(dtype, np.float64)):
        raise InputError(f"{what} must be real numbers, not {_KINDS.get(dtype.kind, 'text')}")


def vector(data: Any) -> np.ndarray:
    """`data` as a 1-D array of real numbers, with no copy if it is one already."""
    if type(data) is np.ndarray and data.ndim == 1 and data.dtype.kind == "f":
        return data
    try:
        array = np.asanyarray(data)
    except TypeError as error:
        raise (
            Untraceable() if is_instance(error, "jax.errors", "JAXTypeError") else error
        ) from None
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


Result = TypeVar("Result")


def dask_series(array: Any, dt: float, name: str | None = None) -> Samples:
    """A series over a Dask array, which is scanned once."""
    require_real(array.dtype)
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    if array.ndim != 1:
        require_one_axis(array.shape)
        array = array.reshape(-1)
    if array.dtype != np.float64 or isinstance(array._meta, np.ma.MaskedArray):
        array = array.map_blocks(as_float, meta=np.empty(0))
    starts, blocks = block_starts(array), array.to_delayed()

    def chunks() -> Iterator[Chunk]:
        for block, start in zip(blocks, starts, strict=True):
            for values, offset, _ in array_chunks(block.compute()):
                yield Chunk(values, start + offset)

    tallies = on_blocks(array, dict.fromkeys(range(len(blocks)), tally))
    placed = [(part, start, 0) for part, start in zip(tallies, starts, strict=True)]
    series = Samples(chunks, dt, name, (), placed)
    series._dask, series._block_samples = array, tuple(part.samples for part in tallies)
    return series


def block_starts(array: Any) -> list[int]:
    return [0, *accumulate(array.chunks[0])][:-1]


def every(array: Any, stride: int) -> Any:
    """`array[::stride]`, block by block, whatever the lengths of the blocks."""
    ends = np.cumsum([0, *array.chunks[0]])
    lengths = tuple(np.diff(-(-ends // stride)).tolist())
    return array.map_blocks(_thin, stride, chunks=(lengths,), meta=np.empty(0))


def _thin(block: np.ndarray, stride: int, block_info: Any = None) -> np.ndarray:
    start = block_info[0]["array-location"][0][0]
    return block[-start % stride :: stride]


class Tasks:
    """Calls on the blocks of an array. An argument may be the key of a block or of another call.

    They form one layer of a graph: `dask.delayed` makes a layer for each call, and its time then
    grows with the square of their number.
    """

    def __init__(self, array: Any) -> None:
        self._array, self._name = array, f"jaxlangevin-{uuid4().hex}"
        self._calls: dict[Any, Any] = {}
        self.blocks = array.__dask_keys__()

    def call(self, function: Callable[..., Any], *arguments: Any) -> tuple[str, int]:
        key = (self._name, len(self._calls))
        self._calls[key] = (function, *arguments)
        return key

    def compute(self, key: tuple[str, int]) -> Any:
        from dask.delayed import Delayed
        from dask.highlevelgraph import HighLevelGraph

        graph = HighLevelGraph.from_collections(self._name, self._calls, [self._array])
        return Delayed(key, graph, layer=self._name).compute()


def on_blocks(array: Any, jobs: Mapping[int, Callable[[np.ndarray], Result]]) -> list[Result]:
    """The result of each job on the block of its number. No other block is computed."""
    tasks = Tasks(array)
    results = [tasks.call(partial(_do, job), tasks.blocks[k]) for k, job in jobs.items()]
    return tasks.compute(tasks.call(list, results))


def _do(job: Callable[[np.ndarray], Result], block: np.ndarray) -> Result:
    return job(as_float(block))


def on_chunks(series: Samples, job: Callable[[np.ndarray], Result]) -> list[Result]:
    """The result of `job` on every chunk of any series."""
    if series._dask is None:
        return [job(chunk.values) for chunk in series._chunks()]
    return on_blocks(series._dask, dict.fromkeys(range(series._dask.npartitions), job))


def from_array(data: Any, dt: float | None, name: str | None = None) -> Samples:
    """One track that has no times of its own."""
    if is_instance(data, "dask.array", "Array"):
        return dask_series(data, required_step(dt), name)
    array = vector(data)
    return Samples(lambda: array_chunks(array), required_step(dt), name)


def required_step(dt: float | None) -> float:
    if dt is None:
        raise InputError("dt is needed, as the data carry no times: pass the step, as in dt=0.1")
    return dt
