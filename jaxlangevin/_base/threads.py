"""Compiled programs release the interpreter, so a few threads keep every core busy."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

import jax
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_THREADS = 8


def serial_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` in float64."""
    for item in items:
        with jax.enable_x64(True):
            result = function(item)
        yield result


def threaded_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` in float64, in order, with only a few items under way at once."""
    items = iter(items)
    first = list(islice(items, 2))
    if len(first) < 2:
        yield from serial_map(function, first)
        return
    threads = min(os.cpu_count() or 1, MOST_THREADS)
    # Settings such as the default device belong to the caller's thread.
    device, on_errors = jax.config.jax_default_device, np.geterr()  # type: ignore[attr-defined]

    def call_on_device(item: Item) -> Result:
        with jax.default_device(device), jax.enable_x64(True), np.errstate(**on_errors):
            return function(item)

    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in chain(first, items):
            pending.append(pool.submit(call_on_device, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
