"""A series held by Dask. Work goes to where its blocks are, and only results come back."""

from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any, TypeVar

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


def on_blocks(array: Any, jobs: dict[int, Callable[[np.ndarray], Result]]) -> list[Result]:
    """The result of each job on the block of its number. No other block is computed."""
    from dask import delayed

    blocks = array.to_delayed()
    return delayed(list)([delayed(_do)(job, blocks[k]) for k, job in jobs.items()]).compute()


def _do(job: Callable[[np.ndarray], Result], block: np.ndarray) -> Result:
    return job(as_float(block))


def on_chunks(series: Series, job: Callable[[np.ndarray], Result]) -> list[Result]:
    """The result of `job` on every chunk of any series."""
    if series._dask is None:
        return [job(chunk.values) for chunk in series._chunks()]
    return on_blocks(series._dask, dict.fromkeys(range(series._dask.npartitions), job))
