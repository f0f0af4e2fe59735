"""A series held by Dask. Work goes to where its blocks are, and only results come back."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np

from .arrays import array_chunks, as_float, require_one_axis, require_real
from .scan import tally
from .series import Chunk, Series

Result = TypeVar("Result")


def dask_series(
    array: Any, dt: float, name: str | None = None, notes: tuple[str, ...] = ()
) -> Series:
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
    series = Series._from_chunks(chunks, dt, name, notes, placed)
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


def on_chunks(series: Series, job: Callable[[np.ndarray], Result]) -> list[Result]:
    """The result of `job` on every chunk of any series."""
    if series._dask is None:
        return [job(chunk.values) for chunk in series._chunks()]
    return on_blocks(series._dask, dict.fromkeys(range(series._dask.npartitions), job))
